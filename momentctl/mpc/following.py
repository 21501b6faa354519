"""What a controller makes of goals whose reference is a plan."""

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.problem.objective import Objective
from momentctl.trajectory.result import Plan

_WEIGHT_PAST_THE_END = 1e-3


class Following(Immutable):
    """The plans among the references of `objective`.

    Attributes:
        guide: The first that has as many inputs as `swarm`, if any. Starting from its inputs takes
            each leader past each obstacle on the planned side.
    """

    def __init__(self, objective: Objective, swarm: Swarm) -> None:
        plans = [goal.reference if isinstance(goal.reference, Plan) else None for goal in objective.goals]
        fitting = (plan for plan in plans if plan is not None and plan.swarm.input_size == swarm.input_size)
        self.guide = next(fitting, None)
        ends = [np.inf if plan is None else plan.duration for plan in plans]
        self._ends = np.repeat(ends, [reference.size for reference in objective.references])
        self._any = any(plan is not None for plan in plans)

    def roots(self, roots: Array, times: Array) -> Array:
        """Return `roots` `(N, r, r)` for steps about `times` `(N,)`, made light past the end of a running plan.

        A plan may end in motion while its references stop dead, and braking for that would make the arrival late.
        """
        if not self._any:
            return roots
        past = (times[:, None] > self._ends) & (times[0] <= self._ends)
        return roots * np.where(past, _WEIGHT_PAST_THE_END**0.5, 1)[:, :, None]
