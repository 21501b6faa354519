"""What a controller is after, in the arrays that each step's task needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.mpc.following import Following
from momentctl.problem.goals import Goal
from momentctl.problem.lengths import Lengths
from momentctl.problem.objective import Objective


class RecedingObjective(Immutable):
    """`objective` over a receding horizon of `steps` steps of length `dt`.

    Attributes:
        following: The plans among its references.
        prices: The linear cost of each signal at each step, `(N, r)`, or zero.
    """

    def __init__(self, swarm: Swarm, objective: Objective, steps: int, dt: float, time: float) -> None:
        self.objective = objective
        self.following = Following(objective, swarm)
        prices = objective.prices(steps)
        self.prices = prices if prices.any() else 0.0
        self._swarm = swarm
        self._dt = dt
        self._ends = dt * np.arange(1, steps + 1)
        # The end of the horizon keeps receding, so a goal for the end alone would be put off for ever.
        rising = (self._ends / self._ends[-1]) ** 2
        self._roots = objective.roots(steps, [rising] * len(objective.goals))
        # A reference that is a function is checked now, rather than in the middle of a run.
        objective.targets(np.array([time]))

    def over_horizon(self, time: float, lag: float) -> tuple[Array, Array]:
        """Return the references `(N, r)` and the weights' roots `(N, r, r)` of a horizon that starts at `time`."""
        ends = time + self._ends
        return self.following.references(ends, lag), self.following.roots(self._roots, ends - self._dt / 2)

    def lengths(self, start: Lengths, time: float) -> Lengths:
        """Return the lengths of the task from `start`: over the horizon at `time`, and to the end of any plan."""
        times = time + self._ends
        if time < self.following.end < np.inf:
            times = np.append(times, np.linspace(time, self.following.end, len(times)))
        return self.objective.lengths(start, times)

    def guess(self, time: float, inputs: Array | None, shift: int) -> Array:
        """Return the last `inputs` `(N, inputs)` without their first `shift`, to start a solve at `time` from.

        They are continued by those of a followed plan, or else held.
        """
        steps = len(self._ends)
        guess = np.zeros((steps, self._swarm.input_size))
        kept = 0
        if inputs is not None:
            shift = max(shift, 0)
            kept = max(steps - shift, 0)
            guess[:kept] = inputs[shift:]
            guess[kept:] = inputs[-1]
        if (plan := self.following.guide) is not None:
            for k in range(kept, steps):
                guess[k] = plan.input(time + (k + 0.5) * self._dt)
        return guess

    def updated(
        self, goal: Any, reference: Any, weight: ArrayLike | None, time: float, **penalties: ArrayLike | None
    ) -> "RecedingObjective":
        """Return this objective with whichever of `goal`'s `reference` and `weight`, and the `penalties`, are given."""
        objective = self.objective.with_penalties(**penalties)
        if reference is not None or weight is not None:
            objective = objective.changed(_index_of(goal, objective.goals), reference, weight)
        return RecedingObjective(self._swarm, objective, len(self._ends), self._dt, time)


def _index_of(goal: Any, goals: Sequence[Goal]) -> int:
    """Return where `goal` stands. An update replaces a goal, so the user's own is known by its kind and output."""
    output = getattr(goal, "output", None)
    alike = [k for k, own in enumerate(goals) if own.output is output and type(own) is type(goal)]
    found = [k for k, own in enumerate(goals) if own is goal or k == goal] or alike
    if len(found) != 1:
        raise InputError(f"goal must name one of {list(goals)}, got {goal!r}. Pass its index.")
    return found[0]
