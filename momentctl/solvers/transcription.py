"""The one transcription of goals and constraints, which `plan` and `MPC` share and every solver reads.

Inputs are held over N steps. Each step has `checks` intervals, K in all. At the K + 1 nodes the problem sees
only the observed vector w: the outputs that matter, each corrected by an offset, then the leaders' states.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from momentctl.core.checks import Array, check_memory
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.models.model import MomentModel
from momentctl.native.declarations import declared
from momentctl.problem.constraint_set import TOLERANCE, ConstraintSet
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import Signal
from momentctl.solvers.task import Solution, Task

__all__ = ["Solution", "Task", "Transcription"]

# A controller's margin on the followers' rows grows by this share of their scale, over this many steps. Each solve
# then inherits a plan with some slack in its first steps, where the inputs can hardly move the followers any more.
_RESERVE = 0.02
_RESERVE_STEPS = 5

# Beside its matrices, the solver keeps about this many numbers for each row: its slopes, values and multipliers.
_NUMBERS_PER_ROW = 40


class Transcription(Immutable):
    """What stays the same from solve to solve: the model, what is observed, the constraints and the grid.

    Attributes:
        conditions: The rows c(w, u, w⁺, h, data) ≥ 0 of each interval, and the layout of w.
        tracked: Where the entries of `signals` stand in w, `(r,)`.
        steps, checks, intervals: N, the intervals in a step, and K.
        moving: The number n of states that move.
        input_bounds: The lowest and the highest input, `(2, inputs)`.
        max_input, max_rate: The largest size of each input and of its change in unit time, `(inputs,)`.
        slewed: Whether any rate is limited.
    """

    def __init__(
        self, model: MomentModel, signals: Sequence[Signal], constraints: Sequence[Constraint], steps: int
    ) -> None:
        if model.input_size == 0:
            raise InputError(
                "model must have an input, got a swarm with none. Give the Swarm leaders or an input_matrix."
            )
        self.model = model
        self.steps = steps
        self.conditions = ConstraintSet(model.swarm, signals, constraints)
        self.tracked = np.concatenate([np.asarray(self.conditions.entries(signal)) for signal in signals])
        # The leaders' path between nodes is known, but the followers' is not, so theirs is checked in the middle too.
        self.checks = 2 if self.conditions.on_followers.any() else 1
        self.intervals = steps * self.checks
        self.moving = model.moving_size
        check_memory(f"Optimising over {steps} steps", steps * self._numbers_per_step(), "Use fewer, longer steps.")
        self.input_bounds = model.swarm.input_bounds
        # Clipping is quicker when nothing has to be broadcast.
        self._bounds_by_step = tuple(np.tile(bound, (steps, 1)) for bound in self.input_bounds)
        self.max_input = np.abs(self.input_bounds).max(axis=0)
        self.max_rate = model.swarm.max_input_rate
        self.slewed = bool(np.isfinite(self.max_rate).any())
        self.observe  # noqa: B018 (warns now about outputs outside the span)

    @cached_property
    def observe(self) -> ca.Function:
        """The function state → w without offsets, in scalar operations."""
        state = ca.MX.sym("state", self.model.state_size)
        outputs = [self.model.output(output)(state) for output in self.conditions.outputs]
        return ca.Function("observe", [state], [ca.vertcat(*outputs, state[self.model.leader_rows, 0])]).expand()

    def sizes(self, kind: str) -> dict[str, int]:
        """Return those of its sizes that the C struct `kind` has as fields."""
        conditions = self.conditions
        sizes = {
            **{name: getattr(self, name) for name in ("steps", "checks", "intervals", "moving")},
            **{name: getattr(self.model, name) for name in ("state_size", "input_size")},
            **{name: getattr(conditions, name) for name in ("output_size", "data_size")},
            "observed_size": conditions.size,
            "row_count": len(conditions.labels),
            "tracked": len(self.tracked),
        }
        return {name: size for name, size in sizes.items() if name in declared(kind)}

    def over(self, steps: int) -> "Transcription":
        """Return this problem over another number of `steps`."""
        bounds = tuple(np.tile(bound, (steps, 1)) for bound in self.input_bounds)
        return self._with(steps=steps, intervals=steps * self.checks, _bounds_by_step=bounds)

    def without_goals(self, task: Task) -> Task:
        """Return `task` with nothing to track over the steps of this problem."""
        shape = (self.steps, len(self.tracked))
        return replace(task, references=np.zeros(shape), roots=np.broadcast_to(0.0, (*shape, shape[1])), prices=0.0)

    def margin_shares(self) -> Array:
        """Return a controller's margins `(K, q)` in scales, wider than a plan's on the followers' hard rows."""
        conditions = self.conditions
        growth = np.minimum(np.arange(self.intervals) / (_RESERVE_STEPS * self.checks), 1)
        standing = np.array([conditions.constraints[k].reserve for k in conditions.owners])
        return (TOLERANCE + (standing + _RESERVE * growth[:, None]) * conditions.on_followers) * (conditions.soft == 0)

    def allowed_changes(self, dt: float, elapsed: float | None = None) -> Array:
        """Return the most by which each input may differ from the one before, `(N, inputs)`.

        The first has the time `elapsed`, which is `dt` by default.
        """
        changes = np.full((self.steps, len(self.max_rate)), dt * self.max_rate)
        if elapsed is not None:
            np.multiply(elapsed, self.max_rate, out=changes[0], where=np.isfinite(self.max_rate))
        return changes

    def admissible(self, inputs: Array, previous: Array, dt: float, elapsed: float | None = None) -> Array:
        """Return `inputs` `(N, inputs)` clipped so that their bounds and `allowed_changes` hold exactly.

        If `previous` is so far out of bounds that both cannot hold, the bounds do.
        """
        lower, upper = self._bounds_by_step
        inputs = np.minimum(np.maximum(inputs, lower), upper)
        if not self.slewed:
            return inputs
        for row, change in zip(inputs, self.allowed_changes(dt, elapsed), strict=True):
            previous = np.minimum(np.maximum(row, previous - change), previous + change, out=row)
        return np.minimum(np.maximum(inputs, lower), upper)

    def _numbers_per_step(self) -> int:
        """Return about how many numbers Gauss–Newton holds for each step."""
        conditions = self.conditions
        m = self.model.input_size
        width = self.moving + 2 * m
        transitions = (self.checks + 1) * (self.moving + m)
        readouts = (self.checks + 1) * conditions.output_size
        dense_rows = self.checks * int(conditions.on_followers.sum()) + len(self.tracked)
        rows = self.checks * len(conditions.labels) + 4 * m
        return width * (transitions + readouts + dense_rows + 4 * m) + _NUMBERS_PER_ROW * rows
