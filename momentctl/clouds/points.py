"""Weighted points, and how to pick or place a few without a period."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from momentctl.core.checks import Array

Indices = NDArray[np.intp]

# The multiples of this number, less their whole part, spread over [0, 1) as evenly as any, and never repeat.
_GOLDEN = 0.6180339887
# Long rows let NumPy vectorise a minimum over a few columns.
_POINTS_PER_ROW = 512
# A round cloud is normal but for its tails, which are cut at 2. The width then gives it a variance near 1.
_CLOUD_RADIUS = 2.0
_CLOUD_WIDTH = 1.6
_ROOT_STEPS = 30


class WeightedPoints(NamedTuple):
    """Whole states `(n, states)` and weights `(n,)` that stand for a population."""

    points: Array
    weights: Array

    @classmethod
    def equal(cls, points: Array) -> "WeightedPoints":
        """Return `points` with equal weights."""
        return cls(points, np.full(len(points), 1 / len(points)))


def picked(count: int, weights: Array | None, size: int) -> Indices:
    """Return `size` of `count` points, each about as often as its weight says. No order of the points can bias that."""
    quantiles = (np.arange(size) + np.arange(1, size + 1) * _GOLDEN % 1) / size
    if weights is None:
        return (quantiles * count).astype(np.intp)
    cumulative = weights.cumsum()
    return cumulative.searchsorted(quantiles * cumulative[-1])


def thinned(points: Array, weights: Array | None, size: int) -> tuple[Array, Array]:
    """Return about `size` weighted points with the shape of the cloud and its extent. `None` weighs all alike.

    They are a sample, and the outermost points.
    """
    if len(points) <= size:
        return points, np.full(len(points), 1 / len(points)) if weights is None else weights
    outermost = _outermost(points)
    own = np.full(len(outermost), 1 / len(points)) if weights is None else weights[outermost]
    chosen = picked(len(points), weights, size)
    shares = np.append(np.full(size, 1 / size), np.minimum(own, 1 / size))
    return points.take(np.append(chosen, outermost), axis=0), shares / shares.sum()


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


def round_cloud(count: int, dimension: int) -> Array:
    """Return `count` evenly spread points of a round cloud of mean zero and variance near 1, `(count, d)`."""
    # The steps are the powers of 1/g, where g^(d+1) = g + 1. For d = 1 that is the golden ratio.
    ratio = 2.0
    for _ in range(_ROOT_STEPS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    cube = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1, dimension + 1.0))) % 1
    cloud = _CLOUD_RADIUS * np.tanh(ndtri(cube) / _CLOUD_WIDTH)
    return cloud - cloud.mean(axis=0)
