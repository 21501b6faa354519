"""Exits: an agent that enters one stays there, at rest, and adds nothing to any sum."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from momentctl.clouds.points import box_struct
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box, Region
from momentctl.core.regions.base import TINY
from momentctl.dynamics.walls.collider import Collider, Reflection
from momentctl.dynamics.walls.geometry import Walls
from momentctl.dynamics.walls.planes import region_planes
from momentctl.kernels.outputs import exit_rounding, has_left, region_distance
from momentctl.native import Struct
from momentctl.native.laws import law

# Random points of an exit's bounding box among which a free one is sought.
_CANDIDATES = 4096


class Exits(Immutable):
    """The exits of the box `states`, beside `walls`. It is false if there are none."""

    def __init__(self, states: Box, walls: Walls, inertia: bool) -> None:
        self.regions = states.exits
        self._states = states
        self._walls = walls
        self._dimension = d = walls.domain.dimension
        self._velocities = slice(d, d + d * inertia)
        for region in self.regions:
            self._require_reachable(region)

    def _require_reachable(self, region: Region) -> None:
        points = np.vstack([region.deepest_point, Box(*region.bounds).sample(_CANDIDATES)])
        points = np.vstack([points, np.clip(points, *self._walls.domain.bounds)])
        depths = np.minimum(-region.distance(points), self._walls.clearance(points))
        if depths.max() <= exit_rounding(region, self._states):
            raise InputError(
                f"each exit must reach out of the walls, got {region!r}, which no agent can enter. "
                "Extend it into the room."
            )

    def __bool__(self) -> bool:
        return bool(self.regions)

    @cached_property
    def presence(self) -> Graph:
        """A whole state → 1, or 0 if the agent has left."""
        x = ca.SX.sym("x", self._states.dimension)
        return Graph.of([x], 1 - has_left(self._states, x))

    def present(self, points: Array) -> Array:
        """Return which of `points` `(..., n)` have not left, `(...)`."""
        return self.presence(points)[..., 0] > 0

    @cached_property
    def place(self) -> Graph:
        """A whole state → 0 if the agent is present, and else the number of its exit, from 1."""
        (x,) = self.distances.symbols()
        distances = self.distances.function(x)
        number = ca.SX(0)
        for k in reversed(range(len(self.regions))):
            number = ca.if_else(distances[k] == ca.mmin(distances), 1 + k, number)
        return Graph.of([x], has_left(self._states, x) * number)

    def terrain(self) -> Struct:
        """Return the `Terrain` of `terrain.c`: these exits, the walls and the box."""
        box = box_struct(self._states, self._velocities.stop)
        terrain = Struct("Terrain", box=box, walls=self._walls.struct() if self._walls else None)
        if self:
            terrain.exits = self.geometry.struct(self._collider.inset)
            terrain.exit_count = len(self.regions)
            terrain.place = law(self.place, hot=True)
            terrain.within = [law(graph) for graph in self._projections]
        return terrain

    @cached_property
    def distances(self) -> Graph:
        """A whole state → its signed distance from each exit."""
        x = ca.SX.sym("x", self._states.dimension)
        return Graph.of([x], ca.vertcat(*(region_distance(region, self._states, x) for region in self.regions)))

    def within(self, index: int) -> Graph:
        """Return a whole state → the nearest one that is in the exit of that `index`."""
        return self._projections[index]

    @cached_property
    def _projections(self) -> list[Graph]:
        (x,) = self.distances.symbols()
        pairs = zip(self.regions, ca.vertsplit(self.distances.function(x)), strict=True)
        return [
            Graph.of([x], x - ca.fmax(distance + exit_rounding(region, self._states), 0) * ca.gradient(distance, x))
            for region, distance in pairs
        ]

    def unless_left(self, state: ca.SX, value: ca.SX) -> ca.SX:
        """Return `value`, or exactly zero if the agent with the whole `state` has left."""
        return ca.if_else(has_left(self._states, state), 0, value) if self and value.numel() else value

    def rested(self, state: ca.SX) -> ca.SX:
        """Return the whole `state` with no velocity if the agent has left."""
        rested = ca.SX(state)
        if self and self._velocities.stop > self._dimension:
            rested[self._velocities] *= self.presence.function(state)
        return rested

    @cached_property
    def geometry(self) -> Walls:
        """The exits as convex solids."""
        return Walls(self._walls.domain, self.regions, closed=False)

    def absorb(self, starts: Array, ends: Array, reflection: Reflection | None = None) -> None:
        """Change the states `ends` `(N, n)` so that whoever meets an exit on the way from `starts` rests there."""
        gone = ~self.present(starts)
        self._collider(starts, ends, reflection)
        ends[gone] = starts[gone]
        ends[~self.present(ends), self._velocities] = 0

    @cached_property
    def _collider(self) -> Collider:
        return Collider(self.geometry, inertia=False, absorbing=True)

    def slowed(self, slide: Any, state: ca.SX, rate: ca.SX, layer: ca.SX) -> ca.SX:
        """Return the rate of `slide`, or zero in an exit. The point has counted as having left a little earlier."""
        return ca.if_else(ca.mmin(self.distances.function(state)) > 0, slide(state, rate, layer), 0)

    def stopped(self, confine: Any, before: ca.SX, after: ca.SX, layer: ca.SX) -> ca.SX:
        """Return the state of `confine`, but no farther than the first exit on the way from `before`."""
        d = self._dimension
        end = confine(before, after, layer)
        for region in self.regions:
            for plane in region_planes(region, self._walls.domain):
                gap, normal = plane(before[:d], before[:d])
                move = end - before
                share = (gap + exit_rounding(region, self._states)) / ca.fmax(-ca.dot(normal, move[:d]), TINY)
                entry = before + ca.fmin(ca.fmax(share, 0), 1) * move
                end = ca.if_else(has_left(self._states, entry), entry, end)
        return ca.if_else(has_left(self._states, before), before, end)
