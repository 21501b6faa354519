"""A floor under a function on a patch, which holds between grid points too."""

from collections.abc import Callable

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.grids import blocks, tensor_points
from momentctl.reconstruction.patches import Patch

_DEPTH = 30
_MAX_SAMPLES = 200_000


def floor(function: Callable[[Array], Array], patch: Patch, goal: float, accuracy: float) -> tuple[float, Array]:
    """Return a number that `function` stays above on `patch`, and points `(K, d)` where it is below `goal`.

    A cell's floor is the least of 3ᵈ samples, less a margin for the curvature. Cells are halved until their
    floor is within `accuracy` of the goal, or within a tenth of the deepest shortfall that was seen.
    """
    d = patch.centers.shape[1]
    stencil, children = tensor_points([np.array([-1.0, 0, 1])] * d), tensor_points([np.array([-0.5, 0.5])] * d)
    inherited = np.zeros(len(patch.centers))
    result, shortfall, found = np.inf, 0.0, []
    for depth in range(_DEPTH):
        points = patch.centers[:, None] + patch.halves[:, None] * stencil
        values = _evaluate(function, points)
        # A cell centred on an inflection shows no curvature of its own, so it keeps some of its parent's.
        margins = np.maximum(_margin(values, d), inherited)
        floors = values.min(axis=1) - margins
        for excess in patch.excesses(points):
            floors = np.maximum(floors, _floor_along_edge(values, excess, inherited, d))
        lowest, levels = _lowest_points(function, patch, points, values)
        found.append(_spread_out(lowest[levels < goal], levels[levels < goal], patch.halves.max(axis=0)))
        shortfall = max(shortfall, goal - levels.min())
        open_ = floors < goal - 1.1 * shortfall - accuracy
        room = 0 if depth == _DEPTH - 1 else _MAX_SAMPLES // (len(stencil) * len(children))
        open_[np.argsort(floors)[room:]] = False
        result = min(result, floors[~open_].min(initial=np.inf))
        centers = (patch.centers[open_, None] + patch.halves[open_, None] * children).reshape(-1, d)
        patch = patch._replace(centers=centers, halves=np.repeat(patch.halves[open_] / 2, len(children), axis=0))
        inherited = np.repeat(margins[open_] / 8, len(children))
        kept = patch.meets()
        patch, inherited = patch.only(kept), inherited[kept]
        if len(patch.centers) == 0:
            break
    return result, np.vstack(found)


def _evaluate(function: Callable[[Array], Array], points: Array) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    return np.concatenate([function(flat[rows]) for rows in blocks(len(flat), 1, 2**13)]).reshape(points.shape[:-1])


def _margin(values: Array, d: int) -> Array:
    """Return how far a function may dip between its samples `(C, 3**d)`.

    A parabola dips by an eighth of its second difference, and a kink by up to a half. This takes the half.
    """
    cube = values.reshape(-1, *[3] * d)
    return np.sum([np.abs(np.diff(cube, 2, axis=k + 1)).reshape(len(cube), -1).max(axis=1) for k in range(d)], 0) / 2


def _floor_along_edge(values: Array, excess: Array, inherited: Array, d: int) -> Array:
    """Return the floor of f + μ·excess, which is below f on the patch, for the μ ≥ 0 that levels it best."""
    centered = excess - excess.mean(axis=1, keepdims=True)
    slope = -((values - values[:, :1]) * centered).sum(axis=1) / np.maximum((centered**2).sum(axis=1), 1e-300)
    levelled = values + np.maximum(slope, 0)[:, None] * excess
    return levelled.min(axis=1) - np.maximum(_margin(levelled, d), inherited)


def _lowest_points(
    function: Callable[[Array], Array], patch: Patch, points: Array, values: Array
) -> tuple[Array, Array]:
    """Return each cell's lowest sample on the patch `(C, d)` and its value, trying the balls' edges too."""
    values = np.where(patch.holds(points), values, np.inf)
    lowest, levels = points[np.arange(len(points)), values.argmin(axis=1)], values.min(axis=1)
    for ball in patch.balls:
        rays = patch.centers - ball.center
        edge = ball.center + ball.radius * rays / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-300)
        cut = np.flatnonzero((np.abs(edge - patch.centers) <= patch.halves).all(axis=1) & patch.holds(edge))
        if cut.size:
            on_edge = _evaluate(function, edge[cut])
            lower = on_edge < levels[cut]
            lowest[cut[lower]], levels[cut[lower]] = edge[cut[lower]], on_edge[lower]
    return lowest, levels


def _spread_out(points: Array, levels: Array, halves: Array, most: int = 40) -> Array:
    """Return the lowest of `points`, leaving out those within a few cells of a lower one."""
    points, chosen = points[np.argsort(levels)], list[Array]()
    while len(points) and len(chosen) < most:
        chosen.append(points[0])
        points = points[(np.abs(points - points[0]) > 4 * halves).any(axis=1)]
    return np.reshape(chosen, (-1, len(halves)))
