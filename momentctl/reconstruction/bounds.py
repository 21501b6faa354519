"""The least and the greatest mass that moments allow in a region."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import as_vector
from momentctl.core.domains import Ball, Box, Region
from momentctl.core.errors import InputError
from momentctl.kernels import Kernels
from momentctl.reconstruction.certificates import greatest_mass
from momentctl.reconstruction.patches import inside, outside
from momentctl.reconstruction.possible import as_kernels, nearest_atoms, rounding
from momentctl.reconstruction.tolerance import impossible, possible_points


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
    doubt = kernels.inverse_coordinates * (tolerance + rounding(kernels))
    upper = greatest_mass(basis, target, doubt, inside(kernels, regions), seeds)
    lower = 1 - greatest_mass(basis, target, doubt, outside(kernels, regions), seeds)
    if lower > upper + 1e-6:
        raise impossible(kernels, tolerance, np.abs(nearest.weights @ kernels(nearest.points) - moments).max())
    lower, upper = sorted(np.clip([lower, upper], 0, 1).tolist())
    return MassBounds(lower, upper)


def _as_regions(value: Any, dimension: int) -> list[Region]:
    regions = list(value) if isinstance(value, list | tuple) else [value]
    if not regions or not all(isinstance(region, Box | Ball) for region in regions):
        raise InputError(f"region must be a Box, a Ball or a list of them, got {value!r}. Pass Box(lower, upper).")
    for region in regions:
        if region.dimension != dimension:
            raise InputError(f"region must have {dimension} axes, as the domain has, got {region!r}. Match them.")
    return regions
