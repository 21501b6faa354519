"""Where nodes may stand, and the metric in which they are moved."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import box_struct
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.kernels.base import Kernels
from momentctl.native import Struct

Mask = NDArray[np.bool_]

# An axis on which all agents agree has a variance of this many squared half widths.
_LEAST_VARIANCE = 1e-18
# Orthonormal kernels are of size 1, so ends that agree this well agree to within the basis's own rounding.
_JOINED = 1e-6
_SEAM_SAMPLES = 20
# In half widths. A node on the upper end of a periodic axis would be read at the lower one.
_SEAM_MARGIN = 1e-9


class Space(Immutable):
    """The box of whole states that `kernels` are on, with the walls and traits of `swarm`, if one is given.

    Attributes:
        box: The whole states.
        positions: How many of its leading axes are positions.
        first_trait: Where its traits begin.
        walled: Whether there are walls, besides the edge of a closed domain, which `bounds` keep.
    """

    def __init__(self, kernels: Kernels, swarm: Swarm | None) -> None:
        self._kernels = kernels
        self._swarm = swarm
        self.box = kernels.domain if swarm is None else swarm.states
        self.positions = self.box.positions.dimension
        self.first_trait = self.box.dimension if swarm is None else swarm.moving_states
        self.walled = swarm is not None and len(swarm.walls) > 0

    @cached_property
    def circular(self) -> Mask:
        """The periodic axes along which the kernels are periodic too, so that a node may cross the seam."""
        return joined_axes(self._kernels)

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest value of a node on each axis, `(2, d)`."""
        box = self.box
        bounds = np.array([box.lower, box.upper - _SEAM_MARGIN * box.half_widths * box.periodic])
        return np.where(self.circular, [[-np.inf], [np.inf]], bounds)

    def units(self, covariance: Array) -> Array:
        """Return a unit for each axis `(d,)`: 1 for positions, and for the rest one that gives them a like spread."""
        widths = self.box.half_widths
        variances = np.maximum(covariance.diagonal(), _LEAST_VARIANCE * widths**2)
        units = np.sqrt(variances / variances[: self.positions].mean())
        units[: self.positions] = 1
        return units

    def expelled(self, points: Array) -> Array:
        """Return `points` `(n, d)`, with any that is inside a wall put on its face."""
        return points if self._swarm is None else self._swarm.expelled(points)

    def confined(self, start: Array, end: Array) -> Array:
        """Return `end` `(n, d)`, but where the way from `start` meets a wall, the place where that leads instead."""
        if self._swarm is None or not self._swarm.geometry:
            return end
        return np.hstack([self._swarm.moved(start, end)[:, : self.positions], end[:, self.positions :]])

    def struct(self, capacity: int) -> Struct:
        """Return the `Space` of `space.c`, for at most `capacity` nodes."""
        if self._swarm is None:
            terrain = Struct("Terrain", box=box_struct(self.box, self.first_trait))
        else:
            terrain = self._swarm.equations.exits.terrain()
        fields = {"walled": self.walled, "circular": self.circular, "bounds": self.bounds}
        return Struct("Space", width=self.box.dimension, capacity=capacity, terrain=terrain, **fields)


def joined_axes(kernels: Kernels) -> Mask:
    """Return which axes of their domain are periodic, with `kernels` equal at both ends, `(d,)`."""
    box = kernels.domain
    joined = box.periodic.copy()
    for axis in np.flatnonzero(box.periodic):
        ends = np.array([box.sample(_SEAM_SAMPLES)] * 2)
        ends[:, :, axis] = box.bounds[:, axis, None]
        joined[axis] = np.allclose(kernels.orthonormal(ends[0]), kernels.orthonormal(ends[1]), atol=_JOINED)
    return joined
