"""What a controller is after, as the `Goals` of `goals.c`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.mpc.signals import Signals
from momentctl.native import Struct
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.goals import Goal
from momentctl.problem.objective import Objective
from momentctl.trajectory.result import OUTPUT_WEIGHT, Plan


class RecedingObjective(Immutable):
    """`objective` over a receding horizon of `steps` steps of length `dt`.

    Attributes:
        roots, prices: Those of a `Task`, before a plan's end makes any lighter.
        plans: For each goal, the plan that is its reference, or `None`.
        end: When the shortest of those ends; infinite if there is none.
    """

    def __init__(self, swarm: Swarm, objective: Objective, steps: int, dt: float, time: float) -> None:
        self.objective = objective
        self._swarm = swarm
        self._steps = steps
        self._dt = dt
        # The end of the horizon keeps receding, so a goal for the end alone would be put off for ever.
        rising = (np.arange(1, steps + 1) / steps) ** 2
        self.roots = objective.roots(steps, [rising] * len(objective.goals))
        self.prices = objective.prices(steps)
        self.plans = tuple(goal.reference if isinstance(goal.reference, Plan) else None for goal in objective.goals)
        self.end = min((plan.duration for plan in self.plans if plan is not None), default=np.inf)
        # A reference that is a function is checked now, rather than in the middle of a run.
        objective.targets(np.array([time]))

    def struct(self, conditions: ConstraintSet, signals: Signals) -> Struct:
        """Return the `Goals` for the w of `conditions`."""
        objective = self.objective
        path = next((plan for plan in self.plans if is_path(plan)), None)
        guide = next((plan for plan in self.plans if plan is not None and _same_inputs(plan.swarm, self._swarm)), None)
        goals = []
        fixed = []
        first = 0
        for goal, reference, plan in zip(objective.goals, objective.references, self.plans, strict=True):
            # What a goal names whatever its reference is, it names for good.
            places = goal.places(self._swarm, np.full((1, reference.size), np.nan))
            fixed += [place for place in places if np.isfinite(place).all()]
            on_path = plan is not None and plan is path
            goals.append(
                Struct(
                    "Goal",
                    first=first,
                    on_path=on_path,
                    names_places=np.isnan(places).any(),
                    settable=goal.attainable and not goal.gathered and not on_path,
                    end=np.inf if plan is None else plan.duration,
                    reference=signals(reference, self._steps),
                )
            )
            first += reference.size
        return Struct(
            "Goals",
            steps=self._steps,
            count=len(goals),
            size=first,
            end=self.end,
            goals=goals,
            roots=self.roots,
            prices=self.prices,
            places=[np.min(fixed, axis=0), np.max(fixed, axis=0)] if fixed else None,
            guide=guide and _inputs_of(guide),
            **({} if path is None else self._path_fields(path, conditions)),
        )

    def _path_fields(self, path: Plan, conditions: ConstraintSet) -> dict[str, Any]:
        objective = self.objective
        on_path = np.repeat([plan is path for plan in self.plans], [each.size for each in objective.references])
        root = objective.roots(1, [np.ones(1)] * len(self.plans))[0][np.ix_(on_path, on_path)] / np.sqrt(OUTPUT_WEIGHT)
        entries = np.concatenate([np.asarray(conditions.entries(signal)) for signal in objective.signals])[on_path]
        return {
            "path_count": len(path.time),
            "path_size": len(root),
            "path_times": path.time,
            "path": objective.targets(path.time)[:, on_path] @ root,
            "metric": np.eye(conditions.size)[:, entries] @ root,
        }

    def updated(
        self, goal: Any, reference: Any, weight: ArrayLike | None, time: float, **penalties: ArrayLike | None
    ) -> "RecedingObjective":
        """Return this objective with whichever of `goal`'s `reference` and `weight`, and the `penalties`, are given."""
        objective = self.objective.with_penalties(**penalties)
        if reference is not None or weight is not None:
            objective = objective.changed(_index_of(goal, objective.goals), reference, weight)
        return RecedingObjective(self._swarm, objective, self._steps, self._dt, time)


def is_path(reference: object) -> bool:
    """Return whether `reference` is a plan that is followed at the plant's pace, and not by the clock."""
    return isinstance(reference, Plan) and bool(reference.targets)


def _same_inputs(planned: Swarm, controlled: Swarm) -> bool:
    """Return whether an input vector drives the two swarms' leaders alike."""
    same_dynamics = planned.team.graph.steps == controlled.team.graph.steps
    return same_dynamics and planned.input_names == controlled.input_names


def _inputs_of(plan: Plan) -> Struct:
    """Return `plan.input` as a `Signal`. A time that is a step's start but for rounding belongs to that step."""
    times = np.append(-np.inf, plan.time - 1e-9 * plan.duration)
    points = np.vstack([plan.swarm.rest, plan.inputs.T[:-1], plan.swarm.rest])
    return Struct("Signal", size=plan.swarm.input_size, count=len(times), times=times, points=points)


def _index_of(goal: Any, goals: Sequence[Goal]) -> int:
    """Return where `goal` stands. An update replaces a goal, so the user's own is known by its kind and output."""
    output = getattr(goal, "output", None)
    alike = [k for k, own in enumerate(goals) if own.output is output and type(own) is type(goal)]
    found = [k for k, own in enumerate(goals) if own is goal or k == goal] or alike
    if len(found) != 1:
        raise InputError(f"goal must name one of {list(goals)}, got {goal!r}. Pass its index.")
    return found[0]
