"""Weighted points, and how to pick or place a few without a period."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.native import Struct

Indices = NDArray[np.intp]

# The multiples of this number, less their whole part, spread over [0, 1) as evenly as any, and never repeat.
_GOLDEN = 0.6180339887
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


def box_struct(box: Box, moving: int) -> Struct:
    """Return the `StateBox` of `points.c`, for a `box` of whole states whose first `moving` axes are not traits."""
    d = box.positions.dimension
    arrays = {name: getattr(box, name) for name in ("lower", "upper", "center", "half_widths", "periodic")}
    return Struct("StateBox", width=box.dimension, dimension=d, moving=moving, inertia=moving > d, **arrays)


def round_cloud(count: int, dimension: int) -> Array:
    """Return `count` evenly spread points of a round cloud of mean zero and variance near 1, `(count, d)`."""
    # The steps are the powers of 1/g, where g^(d+1) = g + 1. For d = 1 that is the golden ratio.
    ratio = 2.0
    for _ in range(_ROOT_STEPS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    cube = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1, dimension + 1.0))) % 1
    cloud = _CLOUD_RADIUS * np.tanh(ndtri(cube) / _CLOUD_WIDTH)
    return cloud - cloud.mean(axis=0)
