"""Goals and penalties as the arrays that a task needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_instance, as_vector
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Output
from momentctl.plotting.overview import Trace
from momentctl.problem.goals import Goal, Track, signal_scale


class Objective(Immutable):
    """`goals` checked against `swarm`, with the penalties on the input, each `(inputs,)`."""

    def __init__(self, swarm: Swarm, goals: Sequence[Goal], effort: ArrayLike, smoothness: ArrayLike) -> None:
        if not goals:
            raise InputError("goals must hold at least one goal, got none. Pass [Track(output, reference)].")
        self.goals = tuple(as_instance("each goal", goal, Goal, "Track or Reach objects") for goal in goals)
        self.references = tuple(goal.bind(swarm) for goal in goals)
        self._roots = tuple(goal.root(r.shape) for goal, r in zip(goals, self.references, strict=True))
        self.effort = _penalty("effort", effort, swarm.input_size)
        self.smoothness = _penalty("smoothness", smoothness, swarm.input_size)

    def targets(self, times: Array) -> Array:
        """Return every reference at `times` `(T,)`, side by side, `(T, r)`."""
        return np.hstack([reference(times) for reference in self.references])

    def roots(self, steps: int, unweighted: Sequence[Array]) -> Array:
        """Return Rₖ `(steps, r, r)`. A goal without a weight takes its row of `unweighted`, `(steps,)`."""
        profiles = [
            default if goal.weight is None else np.ones(steps) if isinstance(goal, Track) else np.eye(steps)[-1]
            for goal, default in zip(self.goals, unweighted, strict=True)
        ]
        factors = np.repeat(np.sqrt(profiles), [len(root) for root in self._roots], axis=0)
        return factors.T[:, :, None] * block_diag(*self._roots)

    def scales(self, swarm: Swarm, times: Array) -> list[float]:
        """Return the size that each goal's errors are judged by."""
        return [signal_scale(goal.output, swarm, r(times)) for goal, r in zip(self.goals, self.references, strict=True)]

    def typical_cost(self, scales: Sequence[float], steps: int, inputs: Array) -> float:
        """Return what `steps` of `inputs` `(inputs,)` cost, with each weighted goal a tenth of its scale off."""
        goals = zip(self.goals, self._roots, scales, strict=True)
        errors = sum(np.sum(root**2) * (scale / 10) ** 2 for goal, root, scale in goals if goal.weight is not None)
        return float(steps * (errors + (self.effort + self.smoothness) @ inputs**2)) or 1.0


def trace_goals(goals: Sequence[Goal], swarm: Swarm, run: AgentResponse) -> tuple[Trace, ...]:
    """Return the output of each goal in `run`, beside its reference for `swarm`."""
    values = [run.measure(goal.output) if isinstance(goal.output, Output) else run.leaders for goal in goals]
    return tuple(
        Trace(repr(goal.output), value, goal.bind(swarm)(run.time).T.reshape(value.shape))
        for goal, value in zip(goals, values, strict=True)
    )


def as_list(value: Any) -> list[Any]:
    """Return the items of a list or a tuple, or else a list of the one object `value`."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _penalty(name: str, value: ArrayLike, size: int) -> Array:
    penalty = as_vector(name, value, size, spread=True)
    if (penalty < 0).any():
        raise InputError(f"{name} must not be negative, got {penalty.min():g}. Pass zero or more.")
    return penalty
