"""The one transcription of goals and constraints, which `plan` and `MPC` share and every solver reads.

Inputs are held over N steps. Each step has `checks` intervals, K in all. At the K + 1 nodes the problem sees
only the observed vector w: the outputs that matter, each corrected by an offset, then the leaders' states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array, check_memory
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.models.model import MomentModel
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import Signal

_RESERVE, _RESERVE_STEPS = 0.02, 5


class Transcription(Immutable):
    """What stays the same from solve to solve: the model, what is observed, the constraints and the grid."""

    def __init__(
        self, model: MomentModel, signals: Sequence[Signal], constraints: Sequence[Constraint], steps: int
    ) -> None:
        if model.input_size == 0:
            raise InputError(
                "model must have an input, got a swarm with none. Give the Swarm leaders or an input_matrix."
            )
        self.model, self.steps = model, steps
        self.conditions = ConstraintSet(model.swarm, signals, constraints)
        self.tracked = np.concatenate([np.asarray(self.conditions.entries(signal)) for signal in signals])
        self.checks = 2 if self.conditions.on_followers.any() else 1
        self.intervals, self.moving = steps * self.checks, model.flow[0].numel_out(0)
        width = 8 + 3 * self.conditions.size + 6 * model.input_size
        floats = self.intervals * (steps * model.input_size * width + 4 * self.moving**2)
        check_memory(f"Optimising over {steps} steps", floats, "Use fewer, longer steps.")
        team = model.swarm.team
        self.max_input = model.swarm.input_limits
        self.input_bounds = np.array([-self.max_input, self.max_input])
        self.max_rate = np.append(np.tile(team.max_input_rate, team.count), np.full(len(model.swarm.max_input), np.inf))
        self.slewed = bool(np.isfinite(self.max_rate).any())
        self.observe  # noqa: B018 (warns now about outputs outside the span)

    @cached_property
    def observe(self) -> ca.Function:
        """The function state → w without offsets."""
        state = ca.MX.sym("state", self.model.state_size)
        outputs = [self.model.output(output)(state) for output in self.conditions.outputs]
        return ca.Function("observe", [state], [ca.vertcat(*outputs, state[self.model.leader_rows, 0])]).expand()

    def receding_margins(self) -> Array:
        """Return the room `(K, q)` that a controller leaves on each row.

        For hard rows on the followers it grows over the first steps, so that the next solve has room for what
        this one did not foresee.
        """
        conditions, ahead = self.conditions, np.arange(self.intervals) / (_RESERVE_STEPS * self.checks)
        standing = np.array([conditions.constraints[k].reserve for k in conditions.owners])
        shares = (standing + _RESERVE * np.minimum(ahead, 1)[:, None]) * conditions.on_followers
        return conditions.margins + shares * conditions.scales * (conditions.soft == 0)

    def allowed_changes(self, dt: float, elapsed: float | None = None) -> Array:
        """Return the most by which each input may differ from the one before, `(N, inputs)`."""
        changes = np.tile(dt * self.max_rate, (self.steps, 1))
        if elapsed is not None:
            np.multiply(elapsed, self.max_rate, out=changes[0], where=np.isfinite(self.max_rate))
        return changes

    def admissible(self, inputs: Array, previous: Array, dt: float, elapsed: float | None = None) -> Array:
        """Return `inputs` `(N, inputs)` clipped so that the limits on their size and their rate hold exactly.

        The first may differ from `previous` by the rate limit times `elapsed`, which is `dt` by default.
        """
        inputs = np.minimum(np.maximum(inputs, self.input_bounds[0]), self.input_bounds[1])
        if self.slewed:
            for row, change in zip(inputs, self.allowed_changes(dt, elapsed), strict=True):
                previous = np.clip(row, previous - change, previous + change, out=row)
        return inputs


@dataclass(frozen=True, eq=False)
class Task:
    """What changes from solve to solve. The cost is

    Σₖ ‖Rₖ (wₖ[tracked] − referenceₖ)‖² + effort·uₖ² + smoothness·(uₖ − uₖ₋₁)² + pull·(uₖ − anchorₖ)²
       + pricesₖ·wₖ[tracked].

    Attributes:
        start: The model's state, at `time`; a step lasts `dt`.
        references: `(N, r)`, at the end of each step.
        roots: Rₖ, `(N, r, r)`.
        effort, smoothness, pull: `(inputs,)`.
        previous: The input before the first, `(inputs,)`.
        offsets: Added to the model's w, `(K + 1, size)`.
        margins: The room that each row is to leave, `(q,)` or `(K, q)`.
        data: What moves or changes in the constraints, for each interval: `(K, data_size)`.
        prices: A linear cost on the tracked outputs, `(N, r)`. With it the cost may be negative.
        elapsed: The time since `previous` began to act, over which the first rate limit holds; `dt` by default.
    """

    start: Array
    time: float
    dt: float
    references: Array
    roots: Array
    effort: Array
    smoothness: Array
    previous: Array
    offsets: Array
    margins: Array
    data: Array
    pull: Array | float = 0.0
    anchor: Array | float = 0.0
    prices: Array | float = 0.0
    elapsed: float | None = None

    def nodes(self, dt: float | None = None) -> Array:
        """Return the times of the nodes, `(K + 1,)`."""
        intervals = len(self.offsets) - 1
        return self.time + np.arange(intervals + 1) * ((dt or self.dt) * len(self.references) / intervals)

    def changes(self, inputs: Array) -> Array:
        """Return uₖ − uₖ₋₁, `(N, inputs)`."""
        return inputs - np.concatenate([self.previous[None], inputs[:-1]])

    def cost(self, tracked: Array, inputs: Array) -> tuple[float, Array]:
        """Return the cost of `tracked` `(N, r)` and `inputs` `(N, inputs)`, and the goals' flat residuals."""
        residuals = (self.roots @ (tracked - self.references)[:, :, None]).ravel()
        penalties = self.effort * inputs**2 + self.smoothness * self.changes(inputs) ** 2
        squares = residuals @ residuals + np.sum(penalties + self.pull * (inputs - self.anchor) ** 2)
        return float(squares + np.sum(self.prices * tracked)), residuals

    def magnitude(self, cost: float, tracked: Array) -> float:
        """Return a positive size for the `cost` of `tracked` `(N, r)`, for tolerances to be relative to."""
        priced = self.prices * tracked
        return float(cost - priced.sum() + np.abs(priced).sum())


class Solution(NamedTuple):
    """Inputs `(N, inputs)` and what they lead to: moving states `(K + 1, n)`, w `(K + 1, size)`, rows `(K, q)`.

    `converged` says that the solver found a local optimum, and `timed_out` that a deadline cut it short.
    """

    inputs: Array
    states: Array
    observed: Array
    rows: Array
    cost: float
    dt: float
    converged: bool = False
    timed_out: bool = False
