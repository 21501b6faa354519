"""Goals and input penalties, as the arrays that a solver needs."""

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
from momentctl.plotting.overview import Trace
from momentctl.problem.constraints import Constraint, as_constraints
from momentctl.problem.goals import Goal
from momentctl.problem.lengths import Lengths
from momentctl.problem.signals import signal_scale, signal_shape

# A typical cost is that of errors of this share of each goal's scale.
_TYPICAL_ERROR = 0.1


class Objective(Immutable):
    """The cost Σₖ ‖Rₖ (yₖ − referenceₖ)‖² + pricesₖ·yₖ + effort·uₖ² + smoothness·(uₖ − uₖ₋₁)².

    y holds the signals of `goals` side by side, r entries in all. They may depend on what stands in the
    followers' way: the walls of `swarm`, and the regions that `constraints` close to them.

    Attributes:
        signals, references: One of each for each goal.
        effort, smoothness: `(inputs,)`.
    """

    def __init__(
        self,
        swarm: Swarm,
        goals: Sequence[Goal],
        effort: ArrayLike,
        smoothness: ArrayLike,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        if not goals:
            raise InputError("goals must hold at least one goal, got none. Pass [Track(output, reference)].")
        self.swarm = swarm
        self.goals = tuple(as_instance("each goal", goal, Goal, "Track, Reach, Gather or Minimize") for goal in goals)
        barriers = [region for constraint in as_constraints(constraints) for region in constraint.barriers]
        self.signals = tuple(goal.signal(swarm, [*swarm.walls, *barriers]) for goal in goals)
        self.references = tuple(goal.bind(swarm) for goal in goals)
        shapes = [signal_shape(signal, swarm) for signal in self.signals]
        self._roots = tuple(goal.root(shape) for goal, shape in zip(goals, shapes, strict=True))
        self._prices = tuple(goal.price(shape) for goal, shape in zip(goals, shapes, strict=True))
        self.effort = _penalty("effort", effort, swarm.input_size)
        self.smoothness = _penalty("smoothness", smoothness, swarm.input_size)

    def with_penalties(self, **penalties: ArrayLike | None) -> "Objective":
        """Return this objective with whichever of `effort` and `smoothness` are given."""
        size = self.swarm.input_size
        return self._with(
            **{name: _penalty(name, value, size) for name, value in penalties.items() if value is not None}
        )

    def changed(self, index: int, reference: Any = None, weight: ArrayLike | None = None) -> "Objective":
        """Return this objective on the same signals, with the goal of that `index` changed."""
        goal = self.goals[index].changed(reference, weight)
        bound = goal.bind(self.swarm)
        entries = {
            "goals": goal,
            "references": bound,
            "_roots": goal.root(bound.shape),
            "_prices": goal.price(bound.shape),
        }
        changes: dict[str, Any] = {
            name: tuple(entry if k == index else old for k, old in enumerate(getattr(self, name)))
            for name, entry in entries.items()
        }
        return self._with(**changes)

    def itemised(self, entries: Array, effort: float, smoothness: float) -> dict[str, float]:
        """Return name → cost, given that of each of the r `entries`. A goal that is named twice gets its index."""
        costs: dict[str, float] = {}
        parts = np.split(entries, np.cumsum([reference.size for reference in self.references]))
        for k, goal in enumerate(self.goals):
            costs[f"{goal!r} {k}" if repr(goal) in costs else repr(goal)] = float(parts[k].sum())
        return costs | {"effort": effort, "smoothness": smoothness}

    def targets(self, times: Array) -> Array:
        """Return every reference at `times` `(T,)`, side by side, `(T, r)`."""
        return np.concatenate([reference(times) for reference in self.references], axis=1)

    def roots(self, steps: int, unweighted: Sequence[Array]) -> Array:
        """Return Rₖ `(steps, r, r)`. A goal without a weight takes its row of `unweighted`, `(steps,)`."""
        profiles = [
            default if goal.weight is None else goal.profile(steps)
            for goal, default in zip(self.goals, unweighted, strict=True)
        ]
        factors = np.repeat(np.sqrt(profiles), [len(root) for root in self._roots], axis=0)
        return factors.T[:, :, None] * block_diag(*self._roots)

    def prices(self, steps: int) -> Array:
        """Return the cost of one unit of each signal at each step, `(steps, r)`."""
        pairs = zip(self.goals, self._prices, strict=True)
        return np.hstack([np.outer(goal.profile(steps), price) for goal, price in pairs])

    def lengths(self, start: Lengths, times: Array) -> Lengths:
        """Return the lengths of the task from `start` to the places that the goals name at `times` `(T,)`."""
        pairs = zip(self.goals, self.references, strict=True)
        return start.including(np.vstack([goal.places(self.swarm, reference(times)) for goal, reference in pairs]))

    def scales(self, start: Lengths, times: Array) -> list[float]:
        """Return the magnitude that errors in each goal's signal are judged by, for a task from `start`."""
        scales = []
        for goal, signal, reference in zip(self.goals, self.signals, self.references, strict=True):
            values = reference(times)
            scales.append(signal_scale(signal, values, start.including(goal.places(self.swarm, values))))
        return scales

    def typical_cost(self, scales: Sequence[float], steps: int, inputs: Array) -> float:
        """Return what `steps` of `inputs` `(inputs,)` cost, with each weighted goal a tenth of its scale off."""
        cost = (self.effort + self.smoothness) @ inputs**2
        for goal, root, price, scale in zip(self.goals, self._roots, self._prices, scales, strict=True):
            if goal.weight is not None:
                error = _TYPICAL_ERROR * scale
                cost += np.sum(root**2) * error**2 + np.abs(price).sum() * error
        return float(steps * cost) or 1.0


def trace_goals(goals: Sequence[Goal], swarm: Swarm, run: AgentResponse) -> tuple[Trace, ...]:
    """Return the output of each goal in `run`, beside its reference for `swarm`."""
    return tuple(goal.trace(swarm, run) for goal in goals)


def as_list(value: Any) -> list[Any]:
    """Return the items of a list or a tuple, or else a list of the one object `value`."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _penalty(name: str, value: ArrayLike, size: int) -> Array:
    penalty = as_vector(name, value, size, spread=True)
    if (penalty < 0).any():
        raise InputError(f"{name} must not be negative, got {penalty.min():g}. Pass zero or more.")
    return penalty
