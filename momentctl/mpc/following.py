"""What a controller makes of goals whose reference is a plan."""

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.problem.objective import Objective
from momentctl.trajectory.result import OUTPUT_WEIGHT, Plan

# After a running plan ends, its goals' weights are multiplied by this.
_WEIGHT_PAST_THE_END = 1e-3


class Following(Immutable):
    """The plans among the references of `objective`.

    A plan that gathers the agents is followed as a path, not as a timetable: its clock reads the time at which the
    plan was most like the present. Leaders that kept to the timetable would overtake a slow flock, and drive it back.

    Attributes:
        guide: The first plan whose inputs mean the same to `swarm`, if any. Starting from its inputs takes each
            leader past each obstacle on the planned side.
        end: When the shortest plan ends; infinite if there is none.
    """

    def __init__(self, objective: Objective, swarm: Swarm) -> None:
        self._objective = objective
        self._plans = tuple(goal.reference if isinstance(goal.reference, Plan) else None for goal in objective.goals)
        plans = [plan for plan in self._plans if plan is not None]
        self.guide = next((plan for plan in plans if _same_inputs(plan.swarm, swarm)), None)
        sizes = [reference.size for reference in objective.references]
        self._ends = np.repeat([np.inf if plan is None else plan.duration for plan in self._plans], sizes)
        self._any = bool(plans)
        self.end = min((plan.duration for plan in plans), default=np.inf)
        self._path = next((plan for plan in plans if is_path(plan)), None)
        self._on_path = np.repeat([plan is not None and plan is self._path for plan in self._plans], sizes)
        if self._path is not None:
            self._samples = objective.targets(self._path.time)[:, self._on_path]
            root = objective.roots(1, [np.ones(1)] * len(sizes))[0]
            self._metric = root[np.ix_(self._on_path, self._on_path)]

    def lead(self, time: float, signals: Array) -> float:
        """Return how far along a path the plant is ahead of `time`, given its `signals` `(r,)` at a first step."""
        if self._path is None:
            return 0.0
        return max(float(self._path.time[self._distances(signals).argmin()]) - time, 0.0)

    def lag(self, time: float, signals: Array, lead: float) -> float:
        """Return how far the plant is behind `time` on a path, given its `signals` `(r,)` and its first `lead`."""
        if self._path is None:
            return 0.0
        times = self._path.time
        passed = max(int(np.searchsorted(times, time + lead, side="right")), 1)
        # Of equal costs the latest counts, so that a pause in the plan holds nothing up.
        nearest = passed - 1 - int(self._distances(signals)[:passed][::-1].argmin())
        return -lead if nearest == passed - 1 else time - float(times[nearest])

    def departure(self, signals: Array) -> float:
        """Return about how far the plant with `signals` `(r,)` is from the nearest place on a path, as a length."""
        return 0.0 if self._path is None else float(np.sqrt(self._distances(signals).min() / OUTPUT_WEIGHT))

    def _distances(self, signals: Array) -> Array:
        """Return the cost `(T,)` of `signals` against each sample of the path."""
        return np.sum(((self._samples - signals[self._on_path]) @ self._metric) ** 2, axis=1)

    def references(self, times: Array, lag: float) -> Array:
        """Return the references `(N, r)` at `times` `(N,)`, with those of a path `lag` behind."""
        if lag == 0:
            return self._objective.targets(times)
        pairs = zip(self._objective.references, self._plans, strict=True)
        return np.hstack([reference(times - lag * (plan is self._path)) for reference, plan in pairs])

    def roots(self, roots: Array, times: Array) -> Array:
        """Return `roots` `(N, r, r)` for steps about `times` `(N,)`, made light past the end of a running plan.

        A plan may end in motion while its references stop dead, and braking for that would make the arrival late.
        """
        if not self._any:
            return roots
        past = (times[:, None] > self._ends) & (times[0] <= self._ends) & ~self._on_path
        return roots * np.where(past, _WEIGHT_PAST_THE_END**0.5, 1)[:, :, None]


def is_path(reference: object) -> bool:
    """Return whether `reference` is a plan that is followed at the plant's pace, and not by the clock."""
    return isinstance(reference, Plan) and bool(reference.targets)


def _same_inputs(planned: Swarm, controlled: Swarm) -> bool:
    """Return whether an input vector drives the two swarms' leaders alike."""
    same_dynamics = planned.team.graph.steps == controlled.team.graph.steps
    return same_dynamics and planned.input_names == controlled.input_names
