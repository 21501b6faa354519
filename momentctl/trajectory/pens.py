"""What the search and the choice among plans make of the goals that gather the agents."""

from typing import Any, NamedTuple

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.native import Struct
from momentctl.native.laws import law
from momentctl.problem.gathering import MARGIN, aimed_share
from momentctl.problem.goals import Goal
from momentctl.problem.objective import Objective
from momentctl.trajectory.spread import Spread


class _Pen(NamedTuple):
    """A goal, its place among the goals, its signal, and the share that is aimed for."""

    goal: Goal
    place: int
    way: Any
    aim: float


class Pens:
    """The goals of `objective` that gather a share of the agents. It is true if there are any."""

    def __init__(self, objective: Objective) -> None:
        found = [
            (goal, place, way)
            for place, (goal, way) in enumerate(zip(objective.goals, objective.signals, strict=True))
            if goal.gathered
        ]
        total = sum(goal.gathered for goal, _, _ in found)
        self._pens = [
            _Pen(goal, place, way, aimed_share(goal.gathered, total, len(found))) for goal, place, way in found
        ]
        self.goals = [pen.goal for pen in self._pens]
        # Those that are no exits, where there is no hurry and no wall to fear.
        self.enclosures = [pen for pen in self._pens if not pen.way.is_exit]

    def __len__(self) -> int:
        return len(self._pens)

    def shortfall(self, points: Array, weights: Array) -> Array:
        """Return how far clouds `(S, n, states)` with `weights` `(n,)` end from being gathered, `(S,)`."""
        return np.sum([pen.goal.way_left(pen.way, points, weights, pen.aim) for pen in self._pens], axis=0)

    def missed_in(self, run: AgentResponse, swarm: Swarm) -> bool:
        """Return whether `run` ends with too few agents in some pen."""
        return any(goal.shortfall(swarm, run, 0.0) for goal in self.goals)

    def structs(self, hot: bool) -> list[Struct]:
        """Return each as a `Pen` of `supervisor.c`."""
        structs = []
        for goal, _, way, aim in self._pens:
            distance = law(way.route.transformed(lambda route, x: route(x)[0]), hot)
            structs.append(Struct("Pen", share=goal.gathered, aim=aim, margin=MARGIN * way.depth, distance=distance))
        return structs

    def close_calls(self, spread: Spread) -> float:
        """Return in what share of the replays of `spread` a pen has less than the share that is aimed for."""
        short = [spread.ends[pen.place].ravel() < pen.aim for pen in self._pens]
        return float(np.any(short, axis=0).mean())
