"""What the steering laws know of a task: where the agents are to go, and what the leaders must keep clear of."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Region
from momentctl.dynamics.walls.planes import wall_planes
from momentctl.kernels.outputs import has_left, region_distance
from momentctl.problem.constraints import Constraint
from momentctl.problem.gathering import DistanceToGo, Gather, aimed_share
from momentctl.problem.objective import Objective
from momentctl.search.roadmap import Roadmap
from momentctl.storage.container import Record, Tree, listed
from momentctl.storage.regions import read_region, region_tree

# An edge of the pen counts as fenced if a wall is within this share of the pen's depth behind it.
_FENCED = 0.15


class Course(Immutable):
    """The task of bringing `share` of the agents of `swarm` along `way`. With no `way`, only waypoints can serve.

    Attributes:
        closed: The regions beside the walls that the leaders keep out of.
        spacing: The least distance between the centres of two leaders.
        aim: The share that the leaders go on to, as a reserve.
    """

    def __init__(
        self,
        swarm: Swarm,
        way: DistanceToGo | None = None,
        share: float = 1.0,
        closed: Sequence[Region] = (),
        spacing: float = 0.0,
    ) -> None:
        self.swarm = swarm
        self.way = way
        self.share = share
        self.aim = aimed_share(share, share, 1)
        self.closed = tuple(closed)
        self.spacing = max(spacing, 2 * swarm.team.radius)

    @classmethod
    def of(cls, objective: Objective, constraints: Sequence[Constraint]) -> "Course":
        """Return the course of `objective`. It has a way if gathering is the only goal, and leaders can do that."""
        swarm = objective.swarm
        goal, *others = objective.goals
        way = objective.signals[0]
        if others or not isinstance(way, DistanceToGo) or not swarm.team.count or swarm.team.swings:
            return cls(swarm)
        hard = [constraint for constraint in constraints if not constraint.soft]
        closed = [region for constraint in hard for region in constraint.closed_to_leaders]
        return cls(swarm, way, goal.gathered, closed, max((constraint.spacing for constraint in hard), default=0.0))

    @cached_property
    def survey(self) -> Graph:
        """A whole state → the entries of `way.route`, with one that cannot escape counted as deep in the pen."""
        states = self.swarm.states
        x = ca.SX.sym("x", states.dimension)
        if self.way is None:
            return Graph.of([x], ca.SX.zeros(1 + 2 * self.swarm.domain.dimension))
        route = self.way.route.function(x)
        position = x[: self.swarm.domain.dimension]
        walls = [plane(position, position)[0] for plane in wall_planes(self.swarm.geometry)]
        depth = -region_distance(self.way.region, states, x)
        fenced = ca.mmin(ca.vertcat(np.inf, *walls)) <= depth + _FENCED * self.way.depth
        distance = ca.if_else(depth > 0, ca.if_else(fenced, -self.way.depth, -depth), route[0])
        if self.swarm.exits:
            distance = ca.if_else(has_left(states, x), -self.way.depth, distance)
        return Graph.of([x], ca.vertcat(distance, route[1:]))

    @cached_property
    def roadmaps(self) -> tuple[Roadmap, Roadmap]:
        """That of the agents, and that of the leaders."""
        swarm = self.swarm
        if self.way is None:
            return (Roadmap.of((), swarm.domain),) * 2
        ours = Roadmap.of([*swarm.walls, *self.closed], swarm.domain, swarm.team.radius)
        return Roadmap.of(self.way.obstacles, swarm.domain), ours

    def record(self) -> Tree:
        """Return the entries of a course with a way, in a saved file that holds the swarm already."""
        assert self.way is not None
        barriers = self.way.obstacles[len(self.swarm.walls) :]
        return {
            "region": region_tree(self.way.region),
            "share": self.share,
            "barriers": listed([region_tree(region) for region in barriers]),
            "closed": listed([region_tree(region) for region in self.closed]),
            "spacing": float(self.spacing),
        }

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm) -> "Course":
        """Return the course that `record` wrote."""
        barriers, closed = (
            [read_region(item, swarm.states) for item in record.items(n)] for n in ("barriers", "closed")
        )
        goal = Gather(read_region(record["region"], swarm.states), record.number("share"))
        return cls(swarm, goal.signal(swarm, [*swarm.walls, *barriers]), goal.share, closed, record.number("spacing"))
