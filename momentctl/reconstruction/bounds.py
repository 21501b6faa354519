"""The least and the greatest mass that moments allow in a region."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from momentctl.core.checks import Array, as_vector
from momentctl.core.domains import Ball, Box, Region
from momentctl.core.errors import InputError, SolverError, warn_accuracy
from momentctl.core.progress import progress
from momentctl.kernels import Kernels
from momentctl.reconstruction.floor import floor
from momentctl.reconstruction.patches import Patch, inside, outside, whole
from momentctl.reconstruction.possible import as_kernels, nearest_atoms, rounding, to_orthonormal_matrix
from momentctl.reconstruction.tolerance import LP_OPTIONS, impossible, possible_points

_ROUNDS = 60
_LOOSE = 0.01
_STEEPEST = (1e6, 1e4, 1e2)
"""Limits on a certificate's coefficients. The lower ones serve when the solver fails at the higher."""


class MassBounds(NamedTuple):
    """The least and the greatest share of the population in a region."""

    lower: float
    upper: float


def mass_bounds(
    kernels: Kernels, moments: ArrayLike, region: Region | Sequence[Region], tolerance: ArrayLike = 0.0
) -> MassBounds:
    """Return bounds on the mass in `region` that hold for every distribution on the domain with `moments`.

    Args:
        kernels: The kernels that the moments belong to.
        moments: `(M,)`. Impossible ones raise an error that gives the least tolerance that would do.
        region: A `Box`, a `Ball` or a list of them, for their union. Edges count as inside. A region may
            stick out of the domain, and on a periodic axis it wraps.
        tolerance: By how much each true moment may differ from `moments`: one number, or `(M,)`.
    """
    moments = as_vector("moments", moments, as_kernels(kernels).size)
    regions = _as_regions(region, kernels.domain.dimension)
    tolerance = as_vector("tolerance", tolerance, kernels.size, spread=True)
    if tolerance.min() < 0:
        raise InputError(f"tolerance must be zero or positive, got {tolerance.min():g}. Pass the size of the error.")
    basis, target = kernels.orthonormal, kernels.to_orthonormal(moments)
    nearest = nearest_atoms(basis, target)
    seeds = possible_points(kernels, moments, tolerance, nearest)
    doubt = to_orthonormal_matrix(kernels) * (tolerance + rounding(kernels))
    upper = _greatest_mass(basis, target, doubt, inside(kernels, regions), seeds)
    lower = 1 - _greatest_mass(basis, target, doubt, outside(kernels, regions), seeds)
    if lower > upper + 1e-6:
        raise impossible(kernels, tolerance, np.abs(nearest.weights @ kernels(nearest.points) - moments).max())
    lower, upper = sorted(np.clip([lower, upper], 0, 1).tolist())
    return MassBounds(lower, upper)


def _greatest_mass(basis: Kernels, target: Array, doubt: Array, patches: list[Patch], seeds: Array) -> float:
    """Return a bound on the mass in `patches`, for moments `target + doubt @ e` with every |eₖ| ≤ 1.

    A function p = c + λ·(χ − target) that is at least 1 on the patches and 0 elsewhere has a mean above
    that mass. A linear program on finitely many points proposes p. It is then raised by its deepest
    shortfall anywhere, which makes it a proof, and the points where it fell short join the program.
    """
    if not patches:
        return 0.0
    parts = [(whole(basis), 0.0)] + [(patch, 1.0) for patch in patches]
    starts = [_sample(patch, 300 // (len(patches) if height else 1)) for patch, height in parts]
    starts[0] = np.vstack([starts[0], seeds])
    offsets = basis(np.vstack(starts)) - target
    heights = np.repeat([height for _, height in parts], [len(points) for points in starts])
    bound, reached = 1.0, 0.0
    with progress("Mass bounds", _ROUNDS) as bar:
        for _ in range(_ROUNDS):
            constant, slopes = _certificate(offsets, heights, doubt)
            reached = constant + np.abs(slopes @ doubt).sum()
            accuracy = (1e-5 + 1e-3 * min(abs(reached), abs(1 - reached), 0.2)) * basis.domain.dimension
            if bound - reached < 2 * accuracy:
                break

            def certificate(points: Array, constant: float = constant, slopes: Array = slopes) -> Array:
                return constant + (basis(points) - target) @ slopes

            shortfall, known = 0.0, len(heights)
            for patch, height in parts:
                least, points = floor(certificate, patch, height, accuracy)
                shortfall = max(shortfall, height - least)
                if len(points):
                    offsets = np.vstack([offsets, basis(points) - target])
                    heights = np.append(heights, np.full(len(points), height))
            bound = min(bound, reached + shortfall + 1e-14 * np.abs(slopes).sum())
            if bound - reached < 2 * accuracy or len(heights) == known:
                break
            bar.update(1)
    if bound - reached > _LOOSE:
        warn_accuracy(f"A mass bound is safe, but up to {bound - reached:.2g} from the tightest. Use fewer kernels.")
    return bound


def _certificate(offsets: Array, heights: Array, doubt: Array) -> tuple[float, Array]:
    """Return the c and λ with the least c + ‖λ·doubt‖₁, such that c + offsets·λ ≥ heights."""
    size, lengths = len(doubt), np.maximum(np.linalg.norm(doubt, axis=0), 1e-300)
    rows = np.hstack([offsets.T, -doubt / lengths, np.eye(size), -np.eye(size)])
    total = np.append(np.ones(len(heights)), np.zeros(3 * size))
    limits = [(0, None)] * len(heights) + [(-length, length) for length in lengths] + [(0, None)] * (2 * size)
    for steepest in _STEEPEST:
        solution = linprog(
            np.concatenate([-heights, np.zeros(size), np.full(2 * size, steepest)]),
            A_eq=np.vstack([total, rows]),
            b_eq=np.append(1, np.zeros(size)),
            bounds=limits,
            options=LP_OPTIONS,
        )
        if solution.success:
            return -solution.eqlin.marginals[0], -solution.eqlin.marginals[1:]
    raise SolverError(f"The mass bounds failed: {solution.message} Use fewer kernels, or a larger tolerance.")


def _sample(patch: Patch, count: int) -> Array:
    """Return up to `count` points of `patch`, `(K, d)`."""
    chosen = np.random.default_rng(0).permutation(patch.centers)[:count]
    return chosen[patch.holds(chosen)]


def _as_regions(value: Region | Sequence[Region], dimension: int) -> list[Region]:
    regions = list(value) if isinstance(value, list | tuple) else [value]
    if not regions or not all(isinstance(region, Box | Ball) for region in regions):
        raise InputError(f"region must be a Box, a Ball or a list of them, got {value!r}. Pass Box(lower, upper).")
    for region in regions:
        if region.dimension != dimension:
            raise InputError(f"region must have {dimension} axes, as the domain has, got {region!r}. Match them.")
    return regions
