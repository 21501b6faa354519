"""Split weighted points into compact clusters, by `clustering.c`."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.native import Struct, installed

MOST_CLUSTERED = 2000
"""Of more points a sample is clustered, which changes the centres little."""


def clusters_struct(width: int, capacity: int, points: int = MOST_CLUSTERED) -> Struct:
    """Return the `Clusters` for at most that many `points` of `width` states."""
    return Struct("Clusters", width=width, capacity=capacity, most_points=min(points, MOST_CLUSTERED))


def cluster(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Return the centres `(n, d)` and weights `(n,)` of at most `count` clusters."""
    found = clusters_struct(points.shape[1], count, len(points))
    installed("reduction").function("cluster")(found, *as_rows(points, weights))
    return found.centers[: found.count], found.shares[: found.count]


def as_rows(points: Array, weights: Array | None) -> tuple[int, Array, Array | None]:
    """Return the count, the states and the weights as the C of `points.c` takes them."""
    shares = None if weights is None else np.ascontiguousarray(weights, dtype=float)
    return len(points), np.ascontiguousarray(points, dtype=float), shares
