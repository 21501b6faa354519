"""From moments to a density."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_count, as_instance, as_points, check_memory
from momentctl.core.domains import Box
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.tracing import point_text
from momentctl.kernels import Kernels
from momentctl.plotting.density import plot_density
from momentctl.reconstruction.cells import Cells
from momentctl.reconstruction.methods import DensityMethod, MaxEntropy
from momentctl.reconstruction.possible import (
    EXACT,
    as_kernels,
    nearest_atoms,
    nearest_weights,
    orthonormal_rounding,
)

MAX_CELLS = 100_000
_CELLS = (400, 48, 14, 7)
_FAR_FROM_POSSIBLE = 0.5
_LOST_TO_ROUNDING = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A distribution on a grid of equal cells.

    Attributes:
        domain: The kernels' box. The grid covers it, or the part of it that holds a small crowd.
        points: The cells' centres `(P, d)`, the last axis running fastest.
        mass: The share of the population in each cell, `(P,)`, summing to 1.
        edges: The cells' edges on each axis.
        mismatch: The distance from the moments of this density to those given, in orthonormal kernels.
    """

    domain: Box
    points: Array
    mass: Array
    edges: tuple[Array, ...]
    mismatch: float

    @property
    def values(self) -> Array:
        """The mass for each unit of volume, with one array axis for each axis of the grid."""
        volume = prod(edge[1] - edge[0] for edge in self.edges)
        return self.mass.reshape([len(edge) - 1 for edge in self.edges]) / volume

    def plot(self, ax: Any = None, *, agents: ArrayLike | None = None, axes: tuple[int, int] = (0, 1)) -> Any:
        """Draw the density, or its marginal on two `axes`, with `agents` `(N, d)` to compare. Return the axes."""
        shown = None if agents is None else as_points("agents", agents, self.domain.dimension)
        return plot_density(ax, self.edges, self.values, shown, axes)

    def __repr__(self) -> str:
        return (
            f"Density({' x '.join(map(str, self.values.shape))} cells, centroid "
            f"{point_text(self.mass @ self.points)}, mismatch {self.mismatch:.2g})"
        )


def reconstruct(
    kernels: Kernels,
    moments: ArrayLike,
    method: DensityMethod | None = None,
    *,
    cells: int | Sequence[int] | None = None,
) -> Density:
    """Return a density on the kernels' domain that has `moments` `(M,)`, as nearly as is possible.

    Args:
        kernels: The kernels that the moments belong to.
        moments: Those of agents or of a model. Impossible ones give way to the nearest possible ones.
        method: `MaxEntropy()`, which is the default, `TotalVariation()` or `Functional(function)`.
        cells: How many cells cover the domain on each axis. By default 400, 48², 14³ or 7⁴ cells cover the
            domain, or the crowd alone if it is too small for them.
    """
    target = as_kernels(kernels).to_orthonormal(moments)
    method = as_instance("method", MaxEntropy() if method is None else method, DensityMethod, "TotalVariation()")
    basis, grid = kernels.orthonormal, Cells(kernels.domain, _shape(kernels, cells))
    known = orthonormal_rounding(kernels) < _LOST_TO_ROUNDING  # `to_orthonormal` warns of the others
    errors = (basis(grid.points) - target)[:, known]
    shift = _shift(errors)
    if cells is None and known.all() and np.linalg.norm(shift) > EXACT:
        for window in _windows(basis, target):
            close = Cells(window, grid.shape)
            close_errors = basis(close.points) - target
            close_shift = _shift(close_errors)
            if np.linalg.norm(close_shift) < np.linalg.norm(shift) / 2 and np.linalg.norm(shift) > 1e-12:
                grid, errors, shift = close, close_errors, close_shift
    gap = float(np.linalg.norm(shift))
    mass = method.solve(grid, (errors - shift) @ _whitening(errors, gap), gap)
    mismatch = float(np.linalg.norm(mass @ errors))
    if gap > _FAR_FROM_POSSIBLE * max(1.0, float(np.linalg.norm(target[known]))):
        warn_accuracy(
            f"The moments are far from those of any density on this grid: the mismatch is {mismatch:.3g}. "
            "Check that they belong to these kernels, and that they are means and not sums."
        )
    return Density(kernels.domain, grid.points, mass, tuple(grid.edges), mismatch)


def _shape(kernels: Kernels, cells: int | Sequence[int] | None) -> tuple[int, ...]:
    d = kernels.domain.dimension
    if cells is None:
        cells = max(_CELLS[d - 1], min(2 * kernels.resolution, 2 * _CELLS[d - 1]))
    counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells] * d
    shape = tuple(as_count("cells", count, least=2) for count in counts)
    if len(shape) != d or prod(shape) > MAX_CELLS:
        raise InputError(
            f"cells must be one number or {d}, with at most {MAX_CELLS} cells in all, got {shape}. "
            "Pass the count on each axis."
        )
    check_memory(
        f"{prod(shape)} cells for {kernels.size} kernels", 12 * prod(shape) * kernels.size, "Pass fewer cells."
    )
    return shape


def _shift(errors: Array) -> Array:
    """Return the least change `(M,)` of the moments that lets a mass on the cells have them."""
    return nearest_weights(errors, np.zeros(errors.shape[1])) @ errors


def _windows(basis: Kernels, target: Array) -> Iterator[Box]:
    """Yield ever smaller parts of the domain around the distribution that is nearest to `target`."""
    box = basis.domain
    points, weights, _ = nearest_atoms(basis, target, enough=1e-10)
    mean = weights @ points
    bulk = np.maximum(5 * np.sqrt(weights @ (points - mean) ** 2), 1e-4 * box.half_widths)
    strays = 1.2 * np.abs(points - mean)[weights >= 1e-4].max(axis=0)
    for reach in (np.maximum(bulk, strays), bulk):
        lower, upper = np.maximum(mean - reach, box.lower), np.minimum(mean + reach, box.upper)
        whole = box.periodic & ((lower == box.lower) | (upper == box.upper))
        yield Box(np.where(whole, box.lower, lower), np.where(whole, box.upper, upper), periodic=whole.tolist())


def _whitening(errors: Array, gap: float) -> Array:
    """Return the matrix `(M, M)` that makes the kernels orthonormal on the grid, as far as `gap` allows.

    It is about the identity on the whole domain. On a small window it magnifies the moments that tell the
    crowd's shape, but never so much that their own error would count.
    """
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(errors.T, bias=True)))
    floor = np.clip(1e3 * gap, 1e-6, 1)
    return axes / np.sqrt(np.maximum(variances, floor**2)) @ axes.T
