"""Shrink a weighted cloud of points: by its shape, or keeping its moments exactly."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import logsumexp, ndtri, softmax

from momentctl.core.checks import Array
from momentctl.kernels.base import Kernels

_MOST_CLUSTERED = 2000
_SWEEPS = 6


def cluster(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the centres `(n, d)` and weights `(n,)` of at most `count` compact clusters, deterministically."""
    if len(points) > _MOST_CLUSTERED:
        points, weights = _merged(points, weights, _cells(points))
    rows, mean = np.ascontiguousarray(points.T), weights @ points
    rows = rows - mean[:, None]
    lengths = np.einsum("in,in->n", rows, rows)
    # Seeds by quantiles of the weighted squared distance, which spreads them as k-means++ does at random.
    seeds: list[int] = []
    distances = lengths + lengths.mean() + 1e-300
    for k in range(count):
        cumulative = np.cumsum(weights * distances)
        if cumulative[-1] <= 1e-14 * (weights @ lengths) and seeds:
            break
        seeds.append(seed := int(np.searchsorted(cumulative, (k + 0.5) * 0.6180339887 % 1 * cumulative[-1])))
        distances = np.minimum(distances, np.maximum(lengths - 2 * rows[:, seed] @ rows + lengths[seed], 0))
    centers, lifted = rows.T[seeds], np.vstack([rows, np.ones(len(points))]).T
    for _ in range(_SWEEPS):
        closeness = lifted @ np.vstack([centers.T, -np.einsum("ni,ni->n", centers, centers) / 2])
        centers, shares = _merged(rows.T, weights, closeness.argmax(axis=1))
    return centers + mean, shares


def caratheodory(kernels: Kernels, points: Array, weights: Array) -> tuple[NDArray[np.intp], Array]:
    """Return the indices and new weights of at most M + 1 of `points` with the same moments.

    Each round keeps at most half of 2(M + 1) groups of points, so the work is linear in their number.
    """
    kept = np.arange(len(points))
    while True:
        groups = np.array_split(np.arange(len(kept)), min(len(kept), max(2 * kernels.size + 2, 64)))
        masses = np.array([weights[group].sum() for group in groups])
        means = np.array([kernels.weighted_sum(points[kept[group]], weights[group]) for group in groups])
        means = np.column_stack([means, masses]) / masses[:, None]
        # Orthonormal columns give every moment that the points resolve the same say.
        left, singular, _ = np.linalg.svd(means, full_matrices=False)
        left = left[:, singular > 1e-13 * singular[0]]
        factors = nnls(left.T, masses @ left, maxiter=50 * len(groups))[0] / masses
        weights = weights * np.repeat(factors, [len(group) for group in groups])
        finished = len(groups) == len(kept)
        kept, weights = kept[weights > 0], weights[weights > 0]
        if finished:
            return kept, weights / weights.sum()


def tilted_weights(values: Array, moments: Array) -> Array:
    """Return the weights `(P,)` of most entropy under which `values` `(P, M)` have means near `moments`."""
    left, singular, right = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    features = (left[:, kept] - right[kept] @ (moments - values.mean(axis=0)) / singular[kept]) * len(values) ** 0.5
    ridge, tilt = 1e-6, np.zeros(kept.sum())

    def dual(tilt: Array) -> float:
        return float(logsumexp(features @ tilt) + ridge * tilt @ tilt / 2)

    for _ in range(60):
        weights = softmax(features @ tilt)
        mean = weights @ features
        curvature = ((features - mean).T * weights) @ (features - mean) + ridge * np.eye(len(tilt))
        step, current = np.linalg.solve(curvature, mean + ridge * tilt), dual(tilt)
        if step @ (mean + ridge * tilt) < 1e-6:
            break
        while dual(tilt - step) > current:
            step /= 2
        tilt -= step
    return np.maximum(weights, 1e-200)


def nonnegative_fit(kernels: Kernels, moments: Array, candidates: Array) -> tuple[Array, Array, float]:
    """Return points of the domain and weights whose moments are nearest to `moments`, and the relative gap.

    The search starts from `candidates` `(P, d)`, and goes on around the points that it has used.
    """
    box, size = kernels.domain, np.linalg.norm(moments) + 1e-300
    stencil = np.vstack([np.eye(box.dimension), -np.eye(box.dimension)])
    table, mass = kernels(candidates), 10 * size
    points = candidates[:: max(1, len(candidates) // 300)]
    for reach in np.tile(0.1 * 0.5 ** np.arange(12), 4):
        values = np.vstack([kernels(points).T, np.full(len(points), mass)])
        weights = nnls(values, np.append(moments, mass), maxiter=50 * len(points))[0]
        used, weights = points[weights > 0], weights[weights > 0] / weights.sum()
        residual = moments - weights @ kernels(used)
        if (gap := float(np.linalg.norm(residual) / size)) < 1e-8:
            break
        around = (used[:, None] + reach * box.half_widths * stencil).reshape(-1, box.dimension)
        wanted = candidates[np.argsort(table @ residual)[-2 * kernels.size :]]
        points = np.vstack([used, np.clip(box.wrap(around), box.lower, box.upper), wanted])
    return used, weights, gap


def round_cloud(count: int, dimension: int) -> Array:
    """Return `count` evenly spread points of a round cloud of mean zero and variance near 1, `(count, d)`."""
    root = 2.0
    for _ in range(30):
        root = (1 + root) ** (1 / (dimension + 1))
    cube = (0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1, dimension + 1.0))) % 1
    cloud = 2 * np.tanh(ndtri(cube) / 1.6)
    return cloud - cloud.mean(axis=0)


def _cells(points: Array) -> NDArray[np.intp]:
    """Return the cell of each point in a grid of about `_MOST_CLUSTERED` cells over them."""
    side = round(_MOST_CLUSTERED ** (1 / points.shape[1]))
    cells = np.zeros(len(points), dtype=np.intp)
    for axis in points.T:
        low = axis.min()
        cells = cells * side + ((axis - low) * (side * (1 - 1e-9) / (axis.max() - low + 1e-300))).astype(np.intp)
    return cells


def _merged(points: Array, weights: Array, labels: NDArray[np.intp]) -> tuple[Array, Array]:
    """Return the centre and the weight of the points of each label that has any."""
    shares = np.bincount(labels, weights)
    sums = np.array([np.bincount(labels, weights * axis) for axis in points.T])
    return (sums[:, shares > 0] / shares[shares > 0]).T, shares[shares > 0]
