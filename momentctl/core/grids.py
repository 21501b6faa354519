"""Tensor grids on a box, and blocks that keep temporary arrays small."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import roots_legendre

from momentctl.core.checks import Array
from momentctl.core.regions import Box

# A few temporary arrays of this many floats fit in a processor's second cache.
_BLOCK_FLOATS = 2**15


def tensor_points(axes: Sequence[Array]) -> Array:
    """Return every combination of the coordinates in `axes`, `(P, d)`, the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def gauss_grid(domain: Box, counts: int | Sequence[int]) -> tuple[Array, Array]:
    """Return points `(P, d)` and weights `(P,)` that integrate against the uniform probability.

    Each axis has `counts` points: Gauss–Legendre ones, or evenly spaced ones if it is periodic.
    """
    axes = []
    weights = []
    for k, count in enumerate(np.broadcast_to(counts, domain.dimension)):
        if domain.periodic[k]:
            nodes = (2 * np.arange(count) + 1) / count - 1
            shares = np.full(count, 2 / count)
        else:
            nodes, shares = roots_legendre(count)
        axes.append(domain.center[k] + domain.half_widths[k] * nodes)
        weights.append(shares / 2)
    return tensor_points(axes), tensor_points(weights).prod(axis=1)


def even_grid(domain: Box, count: int) -> Array:
    """Return `count` evenly spaced points on each axis, the ends included, `(count**d, d)`."""
    return tensor_points([np.linspace(low, high, count) for low, high in zip(domain.lower, domain.upper, strict=True)])


def blocks(count: int, width: int, floats: int = _BLOCK_FLOATS) -> Iterator[slice]:
    """Split `count` rows of `width` entries into slices of about `floats` entries."""
    rows = max(1, floats // max(1, width))
    return (slice(start, min(start + rows, count)) for start in range(0, count, rows))
