"""Shrink a weighted cloud of points: by its shape, or keeping its moments exactly."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from momentctl.core.checks import Array

Indices = NDArray[np.intp]

GOLDEN = 0.6180339887
"""The multiples of this number, less their whole part, spread over [0, 1) as evenly as any, and never repeat."""

SWEEPS = 6
"""Lloyd's iterations. The centres only start a Newton iteration, so they need not have settled."""

COINCIDENT = 1e-14
"""Seeding ends when the seeds leave this share of the cloud's variance: they then cover every distinct point."""

# More points than this are first merged on a grid, which changes the centres little.
_MOST_CLUSTERED = 2000
# A grid with fewer occupied cells for each cluster has not resolved the cloud, as when one point lies far off.
_CELLS_PER_CLUSTER = 4
# Beyond this many axes, a grid of that size has too few cells on each.
_MOST_GRID_AXES = 3
# Long rows let NumPy vectorise a minimum over a few columns.
_POINTS_PER_ROW = 512
# More groups make a round of Carathéodory's reduction dearer, and fewer make more rounds.
_FEWEST_GROUPS = 64
# Singular values below this share of the largest are rounding.
_RANK = 1e-13
_NNLS_STEPS_PER_GROUP = 50
_TINY = 1e-300


def cluster(
    points: Array, weights: Array, count: int, method: Callable[[Array, Array, int], tuple[Array, Array]] | None = None
) -> tuple[Array, Array]:
    """Return the centres `(n, d)` and weights `(n,)` of at most `count` compact clusters, deterministically.

    `method` is `k_means`, or its compiled form.
    """
    if len(points) > _MOST_CLUSTERED:
        points, weights = _coarsened(points, weights, count)
    return (method or k_means)(points, weights, count)


def k_means(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return centres and weights by Lloyd's iteration. `matching.c` is the same algorithm, compiled.

    The seeds stand at fixed quantiles of the weighted squared distance from the seeds so far. That spreads
    them as k-means++ does at random.
    """
    mean = weights @ points
    rows = np.ascontiguousarray((points - mean).T)
    lengths = np.einsum("in,in->n", rows, rows)
    covered = COINCIDENT * (weights @ lengths)
    distances = lengths + lengths.mean() + _TINY
    seeds: list[int] = []
    for k in range(count):
        cumulative = (weights * distances).cumsum()
        if seeds and cumulative[-1] <= covered:
            break
        seed = int(cumulative.searchsorted((k + 0.5) * GOLDEN % 1 * cumulative[-1]))
        seeds.append(seed)
        distances = np.minimum(distances, np.maximum(lengths - 2 * rows[:, seed] @ rows + lengths[seed], 0))
    centers = rows.T[seeds]
    # The nearest centre c has the largest x·c − ‖c‖²/2, which is one matrix product for all points.
    lifted = np.vstack([rows, np.ones(len(points))]).T
    for _ in range(SWEEPS):
        closeness = lifted @ np.vstack([centers.T, -np.einsum("ni,ni->n", centers, centers) / 2])
        centers, shares = _merged(rows.T, weights, closeness.argmax(axis=1))
    return centers + mean, shares


def thinned(points: Array, weights: Array | None, size: int) -> tuple[Array, Array]:
    """Return about `size` weighted points with the shape of the cloud and its extent. `None` weighs all alike.

    They are a sample without a period, so that no order of the points can bias it, and the outermost points.
    """
    if len(points) <= size:
        return points, np.full(len(points), 1 / len(points)) if weights is None else weights
    quantiles = (np.arange(size) + np.arange(1, size + 1) * GOLDEN % 1) / size
    outermost = _outermost(points)
    if weights is None:
        chosen = (quantiles * len(points)).astype(np.intp)
        own = np.full(len(outermost), 1 / len(points))
    else:
        cumulative = weights.cumsum()
        chosen = cumulative.searchsorted(quantiles * cumulative[-1])
        own = weights[outermost]
    shares = np.append(np.full(size, 1 / size), np.minimum(own, 1 / size))
    return points.take(np.append(chosen, outermost), axis=0), shares / shares.sum()


def caratheodory(
    sums: Callable[[Array, Array, Indices], Array], size: int, points: Array, weights: Array
) -> tuple[Indices, Array]:
    """Return the indices and new weights of at most `size` + 1 of `points` with the same `size` moments.

    Each round keeps at most half of 2(`size` + 1) groups of points, so the work is linear in their number.
    `sums(points, weights, starts)` gives the weighted sums `(groups, size)` of the runs that begin at `starts`.
    """
    kept = np.arange(len(points))
    while True:
        groups = min(len(kept), max(2 * size + 2, _FEWEST_GROUPS))
        edges = np.arange(groups + 1) * len(kept) // groups
        masses = np.add.reduceat(weights, edges[:-1])
        means = np.column_stack([sums(points, weights, edges[:-1]), masses]) / masses[:, None]
        # In orthonormal columns, every moment that the points resolve counts alike.
        left, singular, _ = np.linalg.svd(means, full_matrices=False)
        left = left[:, singular > _RANK * singular[0]]
        # A basic solution of non-negative least squares has no more entries than there are equations.
        new_masses, _ = nnls(left.T, masses @ left, maxiter=_NNLS_STEPS_PER_GROUP * groups)
        weights = weights * np.repeat(new_masses / masses, np.diff(edges))
        finished = groups == len(kept)
        used = np.flatnonzero(weights > 0)
        kept = kept[used]
        points = points.take(used, axis=0)
        weights = weights[used]
        if finished:
            return kept, weights / weights.sum()


def _outermost(points: Array) -> Indices:
    """Return the indices of the least and the greatest point on each axis, among a few others."""
    d = points.shape[1]
    whole = len(points) // _POINTS_PER_ROW * _POINTS_PER_ROW
    found = []
    if whole:
        table = points[:whole].reshape(-1, _POINTS_PER_ROW * d)
        for extreme, place in ((np.min, np.argmin), (np.max, np.argmax)):
            columns = place(extreme(table, axis=0).reshape(-1, d), axis=0)
            rows = place(table[:, columns * d + np.arange(d)], axis=0)
            found.append(rows * _POINTS_PER_ROW + columns)
    if whole < len(points):
        found += [whole + points[whole:].argmin(axis=0), whole + points[whole:].argmax(axis=0)]
    return np.unique(found)


def _coarsened(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return about `_MOST_CLUSTERED` points with the shape of the cloud, and with its centroid."""
    if points.shape[1] <= _MOST_GRID_AXES:
        centers, shares = _merged(points, weights, _cells(points))
        if len(centers) >= min(_CELLS_PER_CLUSTER * count, _MOST_CLUSTERED // _CELLS_PER_CLUSTER):
            return centers, shares
    sample, shares = thinned(points, weights, _MOST_CLUSTERED)
    return sample + (weights @ points - shares @ sample), shares


def _cells(points: Array) -> Indices:
    """Return the cell of each point in a grid of about `_MOST_CLUSTERED` cells over them."""
    side = round(_MOST_CLUSTERED ** (1 / points.shape[1]))
    cells = np.zeros(len(points), dtype=np.intp)
    for axis in np.ascontiguousarray(points.T):
        low = axis.min()
        along = ((axis - low) * (side / (axis.max() - low + _TINY))).astype(np.intp)
        cells = cells * side + np.minimum(along, side - 1)
    return cells


def _merged(points: Array, weights: Array, labels: Indices) -> tuple[Array, Array]:
    """Return the centre and the weight of the points of each label that has any."""
    shares = np.bincount(labels, weights)
    sums = np.array([np.bincount(labels, weights * axis) for axis in points.T])
    used = shares > 0
    return (sums[:, used] / shares[used]).T, shares[used]
