"""The goal of bringing the agents into a region, by the way round whatever is in between."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_positive
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.regions import Box, Region, as_region
from momentctl.kernels.outputs import NearlyQuadratic, Output, Share, exit_rounding, has_left, region_distance
from momentctl.native.rows import Interpreted
from momentctl.plotting.overview import Trace
from momentctl.problem.detours import Detours
from momentctl.problem.goals import Goal, last_step
from momentctl.problem.references import Reference

# Agents are driven this share of the way from the region's edge to its deepest point. A model's few points do
# not reach as far out as the agents do, so a goal that ended at the edge would leave the stragglers outside.
_DEPTH = 0.6
# The search's points must end this share of the region's depth inside it, for the same reason.
MARGIN = 0.1
# Of the agents that may stay outside, this share is aimed for too, as a reserve against other noise.
_RESERVE = 0.5
# No bound on a mean can promise that all are inside, so none tries for fewer outside than this.
_FEWEST_OUTSIDE = 0.02
# Under the root of the mean square, as a share of the region's depth. It keeps the slope finite at zero.
_ROOT_FLOOR = 1e-2
# Random points of the region among which a free one is sought, if obstacles or the domain's edge cut into it.
_CANDIDATES = 4096


class Gather(Goal):
    """Bring the agents into `region`, and keep them there.

    Each step costs weight·mean(s²), where s is an agent's distance from the inner part of the region, measured
    round the swarm's walls and the regions that the followers must avoid. The last step counts as much again
    as all steps together. At an exit, s² is zero for those who have left. In a closed room it has the square of the
    room's least half width added for the others, which hurries the last ones too.

    Args:
        region: A `Box`, a `Ball`, a `Polygon`, a Shapely geometry or a GeoJSON mapping. An exit is evacuated.
        share: A plan raises `InfeasibleError` unless this share of the agents is inside at the end of its replay.
        weight: A positive number, which sets this goal against the others and the effort.

    Example:
        >>> import momentctl as mc
        >>> mc.Gather(mc.Ball([6, 0], 1.5))
        Gather(Ball([6.0, 0.0], 1.5))
    """

    def __init__(self, region: Region, share: float = 0.95, *, weight: float = 1) -> None:
        self.region = as_region(region)
        self.share = as_positive("share", share)
        if self.share > 1:
            raise InputError(f"share must be at most 1, got {self.share:g}. Pass a fraction, such as 0.95.")
        super().__init__(Share(self.region), self.share, as_positive("weight", weight))
        self.regions = (self.region,)
        self.gathered = self.share

    @property
    def required(self) -> bool:
        return True

    def signal(self, swarm: Swarm, obstacles: Sequence[Region]) -> DistanceToGo:
        return DistanceToGo(self.region, obstacles, swarm.states, _waiting(swarm))

    def bind(self, swarm: Swarm) -> Reference:
        return Reference(repr(self), 0.0, (1,))

    def places(self, swarm: Swarm, references: Array) -> Array:
        # Only the part of the region that lies in the domain, on the axes that the region has.
        axes = slice(self.region.dimension)
        corners = np.tile(swarm.domain.center, (2, 1))
        corners[:, axes] = np.clip(self.region.bounds, *swarm.domain.bounds[:, axes])
        return corners

    def profile(self, steps: int) -> Array:
        return 1 + steps * last_step(steps)

    def way_left(self, signal: Any, points: Array, weights: Array, share: float) -> Array:
        return signal.shortfall(points, weights, share, MARGIN)

    def changed(self, reference: Any = None, weight: ArrayLike | None = None) -> Self:
        if reference is not None:
            raise InputError(f"reference must be left out, as {self!r} has none. Build an MPC for the new region.")
        return super().changed(weight=None if weight is None else as_positive("weight", weight))

    def inside(self, swarm: Swarm, agents: Array) -> Array:
        """Return the share of `agents` `(N, n, T)` that is in the region, counted exactly, `(T,)`."""
        edge = max((exit_rounding(door, swarm.states) for door in swarm.exits), default=0.0)
        return np.mean(_distance_graph(self.region, swarm.states)(agents.transpose(0, 2, 1))[..., 0] <= edge, axis=0)

    def trace(self, swarm: Swarm, run: AgentResponse) -> Trace:
        shares = self.inside(swarm, run.agents)[None]
        return Trace(repr(self.output), shares, np.full(shares.shape, self.share))

    def shortfall(self, swarm: Swarm, run: AgentResponse, tolerance: float = 0.0) -> float:
        """Return the share of the agents that is lacking in the region at the end of `run`."""
        return max(self.share - float(self.inside(swarm, run.agents[..., -1:])[0]), 0.0)

    def missed(self, swarm: Swarm, run: AgentResponse) -> str:
        lacking = self.shortfall(swarm, run)
        return f"{self!r} is missed, with {self.share - lacking:.1%} inside at the end" if lacking else ""

    def __repr__(self) -> str:
        return f"Gather({self.region!r})"


class DistanceToGo(Output):
    """The root mean square `(1,)` of the agents' distances from the inner part of `region`, round `obstacles`.

    An agent's distance is the straight one, plus what the obstacles add to its way to the region's deepest point.
    That is continuous for any region, and exact for a ball. If the region is an exit, the square of `waiting` is added
    to that of each distance until the agent has left.

    Attributes:
        depth: How far `detours` end from the region's edge, the obstacles and the domain's edge.
        detours: The shortest ways.
        is_exit: Whether the region is one.
        route: A whole state → its distance from the region, negative inside; its position; and where its way bends.
    """

    # Its features are squares, so they do not tell its scale.
    is_distance = True

    def __init__(self, region: Region, obstacles: Sequence[Region], states: Box, waiting: float = 0.0) -> None:
        self.region = region
        self.obstacles = tuple(obstacles)
        domain = states.positions
        d = domain.dimension
        destination, self.depth = _deepest_free_point(region, obstacles, states)
        self.detours = Detours(destination[:d], obstacles, domain)
        x = ca.SX.sym("x", states.dimension)
        position = domain.nearest_image(x[:d], ca.DM(destination[:d]))
        detour, corner = self.detours.way(position)
        distance = region_distance(region, states, x) + detour
        squared = ca.fmax(distance + _DEPTH * self.depth, 0) ** 2
        self.is_exit = any(door.contains(destination[None, :d])[0] for door in states.exits)
        if self.is_exit:
            # Whoever has left by this region has arrived, though only at its edge.
            arrived = ca.logic_and(has_left(states, x), region_distance(region, states, x) <= MARGIN * self.depth)
            distance = ca.if_else(arrived, -self.depth, distance)
            squared = ca.if_else(arrived, 0, squared + waiting**2)
        self.route = Graph.of([x], ca.vertcat(distance, position, corner))
        self._route_rows = Interpreted(self.route)
        self._features = (NearlyQuadratic if obstacles else Graph).of([x], squared)

    def shortfall(self, points: Array, weights: Array, share: float, margin: float) -> Array:
        """Return the RMS way that the nearest `share` of each cloud still has to go, `(S,)`.

        `points` is `(S, n, states)` and `weights` `(n,)`. A way ends `margin` times `depth` inside the region.
        """
        ways = np.maximum(self._route_rows(points)[..., 0] + margin * self.depth, 0)
        order = np.argsort(ways, axis=1)
        counted = np.diff(np.minimum(np.cumsum(weights[order], axis=1), share), axis=1, prepend=0)
        return np.sqrt(np.sum(counted * np.take_along_axis(ways, order, axis=1) ** 2, axis=1) / share)

    def bound(self, share: float) -> float:
        """Return a value of this output below which `share` of any crowd is inside, by Markov's inequality."""
        return _DEPTH * self.depth * np.sqrt(max(1 - share, _FEWEST_OUTSIDE))

    def features(self, domain: Box) -> Graph:
        return self._features

    def combine(self, means: Any, domain: Box) -> Any:
        # A projected model can give a negative mean of a square.
        return ca.sqrt(ca.fmax(means, 0) + (_ROOT_FLOOR * self.depth) ** 2)

    def __repr__(self) -> str:
        return f"DistanceToGo({self.region!r})"


def aimed_share(share: float, total: float, pens: int) -> float:
    """Return what to aim for in a pen that needs `share`, if all `pens` together need `total`."""
    return share + _RESERVE * max(1 - total, 0) / pens


def _waiting(swarm: Swarm) -> float:
    """Return the distance that waiting at an exit counts as. Without one the last few would cost next to nothing."""
    return swarm.geometry.size if np.isfinite(swarm.geometry.size) else 0.0


def _distance_graph(region: Region, states: Box) -> Graph:
    """Return the signed distance of one agent's whole state from `region`."""
    x = ca.SX.sym("x", states.dimension)
    return Graph.of([x], region_distance(region, states, x))


def _deepest_free_point(region: Region, obstacles: Sequence[Region], states: Box) -> tuple[Array, float]:
    """Return the state `(n,)` in `region` that is farthest from its edge, the obstacles and the domain's edge."""
    distance = _distance_graph(region, states)
    axes = slice(region.dimension)
    joined = states.periodic[axes]
    lower = np.where(joined, region.bounds[0], np.maximum(region.bounds[0], states.lower[axes]))
    upper = np.where(joined, region.bounds[1], np.minimum(region.bounds[1], states.upper[axes]))
    points = np.tile(states.center, (_CANDIDATES, 1))
    points[:, axes] = lower + (upper - lower) * np.random.default_rng(0).random((_CANDIDATES, region.dimension))
    points[0, axes] = region.deepest_point
    to_edge = np.where(states.periodic, np.inf, states.half_widths - np.abs(points - states.center))[:, axes]
    depths = np.minimum(-distance(points)[:, 0], to_edge.min(axis=1))
    for obstacle in obstacles:
        depths = np.minimum(depths, _distance_graph(obstacle, states)(points)[:, 0])
    if depths.max() <= 0:
        raise InputError(
            f"region must have a part in the domain {states} that no wall or avoided region covers, got {region!r}. "
            "Move it."
        )
    return points[depths.argmax()], float(depths.max())
