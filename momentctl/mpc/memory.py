"""What a controller carries from step to step, and how it brings that up to the present."""

from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.estimation.estimator import Estimate, Observer, Past
from momentctl.models.rollout import Rollout
from momentctl.mpc.step import Prediction
from momentctl.mpc.supervisor import Herding
from momentctl.problem.lengths import Lengths
from momentctl.problem.objective import Objective
from momentctl.solvers.transcription import Solution, Task, Transcription

# Within this share of dt a call is on time, and the last plan's first step is the prediction for it.
_ON_TIME = 1e-3
# A call later than this share of dt has missed a sample, and the error of so long a prediction is no guide.
_LATE = 0.2


class ExpectedOutputs(NamedTuple):
    """The model's w, without an offset, as predicted for `time`."""

    time: float
    observed: Array


class Memory(NamedTuple):
    """The controller after a step.

    Attributes:
        time: That of the step.
        estimate: The plant at that time.
        sent: The last `delay + 1` inputs that were returned, oldest first. The first is the one that acts.
        solution: The last good plan, which `prediction` presents.
        current: Whether the step made that plan, rather than fell back on it.
        forecasts: From each of the last `delay + 1` steps that made a plan, the end of the plan's first step.
        lengths: Those of the task, or `None` if they are to be taken anew.
        lead: How far a plan that is followed as a path was ahead of the clock at the first step.
        explored: Whatever the explorer keeps.
        herding: The progress towards the `Gather`s, if there are any.
        seen: When the population was last measured.
        posed: The objective and the task that `solution` is judged by.
        fresh: Whether the step had no memory to go on from.
    """

    time: float
    estimate: Estimate
    sent: tuple[Array, ...]
    solution: Solution
    prediction: Prediction
    current: bool
    forecasts: tuple[ExpectedOutputs, ...]
    lengths: Lengths | None
    lead: float
    explored: Any = None
    herding: Herding | None = None
    seen: float = 0.0
    posed: tuple[Objective, Task] | None = None
    fresh: bool = False


class Predictor:
    """Rolls the model of `problem` forward under inputs that are already decided."""

    def __init__(self, problem: Transcription, observer: Observer, dt: float, delay: int) -> None:
        self._problem = problem
        self._observer = observer
        self._dt = dt
        self._delay = delay
        self._one_step = Rollout(problem.model, 1, 1)
        self._over_delay = Rollout(problem.model, delay, 1) if delay else None

    def past(self, memory: Memory, time: float, applied: Array) -> Past:
        """Return what is known at `time` before measuring, if `applied` has acted since `memory` was made."""
        dt = self._dt
        elapsed = time - memory.time
        if elapsed <= 0:
            return Past(memory.estimate, 0.0, applied, memory.estimate.state, None, 1.0)
        as_sent = applied is memory.sent[0] or np.array_equal(applied, memory.sent[0])
        if self._delay == 0 and as_sent and memory.current and abs(elapsed - dt) <= _ON_TIME * dt:
            expected = memory.estimate.state.copy()
            expected[: self._problem.moving] = memory.solution.states[self._problem.checks]
            return Past(memory.estimate, elapsed, applied, expected, memory.forecasts[0].observed, 1.0)
        try:
            expected = self._coast(memory, applied, elapsed)
        except DivergenceError:
            # The measurement can still be used. If the model diverges from that too, the solve says so.
            return Past(memory.estimate, elapsed, applied, memory.estimate.state, None, 1.0)
        if self._delay == 0 and elapsed < (1 + _LATE) * dt:
            return Past(memory.estimate, elapsed, applied, expected, self._observer.outputs(expected), elapsed / dt)
        # Under a delay the offset is the error of the whole prediction, from a measurement to its input's effect.
        due = (each.observed for each in memory.forecasts if as_sent and abs(each.time - time) < _LATE * dt)
        return Past(memory.estimate, elapsed, applied, expected, next(due, None), 1.0)

    def after_delay(self, state: Array, time: float, pending: tuple[Array, ...], length: float) -> Array:
        """Return the state once the `pending` inputs, which are sent but have yet to act, have each acted."""
        if self._over_delay is None:
            return state
        self._over_delay(state, np.array(pending), time, self._dt, length)
        return self._over_delay.states[-1].copy()

    def _coast(self, memory: Memory, applied: Array, span: float) -> Array:
        """Return the state `span` after `memory` under a held input, in steps of about dt but at most a horizon's."""
        state = memory.estimate.state
        length = memory.prediction.conditions.lengths.task
        steps = min(max(round(span / self._dt), 1), self._problem.steps)
        for k in range(steps):
            self._one_step(state, applied[None], memory.time + k * span / steps, span / steps, length)
            state = self._one_step.states[-1].copy()
        return state
