"""A lower bound on a function over a patch, which holds between grid points too. It is found by branch and bound."""

from collections.abc import Callable

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.grids import blocks, tensor_points
from momentctl.reconstruction.patches import Patch

PointFunction = Callable[[Array], Array]

# After this many halvings a cell is 1e-9 of its first size. A level takes at most this many samples, and the
# cells that are left over keep the bound that they have.
_DEPTH = 30
_MAX_SAMPLES = 200_000
# A cell is settled once its bound is within this factor of the deepest shortfall seen.
_SHORTFALL_MARGIN = 1.1
# Halving a cell divides a parabola's dip by 4, and a cubic's by 8.
_INHERITED_SHARE = 1 / 8
# The most points that a level reports, and how many half widths of a first cell lie between two of them.
_MOST_REPORTED = 40
_SEPARATION = 4
_BLOCK_POINTS = 2**13
_TINY = 1e-300


def lower_bound(function: PointFunction, patch: Patch, goal: float, accuracy: float) -> tuple[float, Array]:
    """Return a number that `function` stays above on `patch`, and points `(K, n)` where it is below `goal`.

    A cell's bound is the least of 3ⁿ samples, less a margin for the curvature. Cells are halved until their
    bound is within `accuracy` of the goal, or within a tenth of the deepest shortfall that was seen.
    """
    n = patch.centers.shape[1]
    stencil = tensor_points([np.array([-1.0, 0, 1])] * n)
    children = tensor_points([np.array([-0.5, 0.5])] * n)
    inherited = np.zeros(len(patch.centers))
    result = np.inf
    shortfall = 0.0
    found = []
    for depth in range(_DEPTH):
        points = patch.centers[:, None] + patch.halves[:, None] * stencil
        values = _evaluate(function, points)
        # A cell centred on an inflection shows no curvature of its own, so it keeps some of its parent's.
        margins = np.maximum(_margin(values, n), inherited)
        bounds = values.min(axis=1) - margins
        for side in patch.sides:
            for constraint in side.constraints(patch.centers, points):
                bounds = np.maximum(bounds, _lagrangian_bound(values, constraint, inherited, n))

        lowest, levels = _lowest_points(function, patch, points, values)
        found.append(_spread_out(lowest[levels < goal], levels[levels < goal], patch.halves.max(axis=0)))
        shortfall = max(shortfall, goal - levels.min())

        split = bounds < goal - _SHORTFALL_MARGIN * shortfall - accuracy
        most_split = 0 if depth == _DEPTH - 1 else _MAX_SAMPLES // (len(stencil) * len(children))
        split[np.argsort(bounds)[most_split:]] = False
        result = min(result, bounds[~split].min(initial=np.inf))

        centers = (patch.centers[split, None] + patch.halves[split, None] * children).reshape(-1, n)
        patch = patch._replace(centers=centers, halves=np.repeat(patch.halves[split] / 2, len(children), axis=0))
        kept = patch.meets()
        patch = patch.only(kept)
        inherited = np.repeat(_INHERITED_SHARE * margins[split], len(children))[kept]
        if len(patch.centers) == 0:
            break
    return result, np.vstack(found)


def _evaluate(function: PointFunction, points: Array) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    values = [function(flat[rows]) for rows in blocks(len(flat), 1, _BLOCK_POINTS)]
    return np.concatenate(values).reshape(points.shape[:-1])


def _margin(values: Array, n: int) -> Array:
    """Return how far a function may dip between its samples `(C, 3**n)`.

    A parabola dips by an eighth of its second difference, and a kink by up to a half. This takes the half.
    """
    cube = values.reshape(-1, *[3] * n)
    differences = [np.abs(np.diff(cube, 2, axis=k + 1)).reshape(len(cube), -1).max(axis=1) for k in range(n)]
    return np.sum(differences, axis=0) / 2


def _lagrangian_bound(values: Array, constraint: Array, inherited: Array, n: int) -> Array:
    """Return each cell's bound on f + μ·constraint, which is at most f on the patch for any μ ≥ 0.

    μ is fitted to cancel the slope of f across the patch's edge, which the cell's part beyond it would count.
    """
    centered = constraint - constraint.mean(axis=1, keepdims=True)
    slope = ((values - values[:, :1]) * centered).sum(axis=1) / np.maximum((centered**2).sum(axis=1), _TINY)
    lagrangian = values + np.maximum(-slope, 0)[:, None] * constraint
    return lagrangian.min(axis=1) - np.maximum(_margin(lagrangian, n), inherited)


def _lowest_points(function: PointFunction, patch: Patch, points: Array, values: Array) -> tuple[Array, Array]:
    """Return each cell's lowest sample on the patch `(C, n)` and its value, trying the patch's edges too."""
    values = np.where(patch.holds(points), values, np.inf)
    lowest = points[np.arange(len(points)), values.argmin(axis=1)]
    levels = values.min(axis=1)
    for side in patch.sides:
        edge = side.nearest_edge(patch.centers)
        cut = np.flatnonzero((np.abs(edge - patch.centers) <= patch.halves).all(axis=1) & patch.holds(edge))
        if cut.size:
            on_edge = _evaluate(function, edge[cut])
            lower = on_edge < levels[cut]
            lowest[cut[lower]] = edge[cut[lower]]
            levels[cut[lower]] = on_edge[lower]
    return lowest, levels


def _spread_out(points: Array, levels: Array, halves: Array) -> Array:
    """Return the lowest of `points`, leaving out those within a few cells of a lower one."""
    points = points[np.argsort(levels)]
    chosen: list[Array] = []
    while len(points) and len(chosen) < _MOST_REPORTED:
        chosen.append(points[0])
        points = points[(np.abs(points - points[0]) > _SEPARATION * halves).any(axis=1)]
    return np.reshape(chosen, (-1, len(halves)))
