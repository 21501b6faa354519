"""What one step of the controller returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.core.tracing import point_text
from momentctl.estimation.uncertainty import Uncertainty
from momentctl.kernels.outputs import Output
from momentctl.models.model import MomentModel
from momentctl.mpc.prediction import Prediction, SteeredPrediction, held_steps
from momentctl.mpc.receding import RecedingObjective
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.lengths import Lengths

STATUSES = ("solved", "violated", "fallback", "stopped")


class Planned(NamedTuple):
    """Copies of a plan's arrays, from which its `Prediction` is made only if it is asked for.

    Attributes:
        receding, conditions: The goals and the constraints, before those are scaled to the task's `lengths`.
        times: When it begins, and its nodes' times from then on.
        fading, previous: The factors `(N, r)` on the goals' roots, and the input before it.
        steered: The points that a steering law has predicted, if it rests on one.
    """

    model: MomentModel
    receding: RecedingObjective
    conditions: ConstraintSet
    lengths: tuple[Array, float]
    times: tuple[float, Array]
    states: Array
    inputs: Array
    observed: Array
    references: Array
    fading: Array
    previous: Array
    steered: WeightedPoints | None

    def prediction(self) -> Prediction:
        """Return it as a response of the model."""
        times = self.times[0] + self.times[1]
        inputs = self.inputs[held_steps(len(times), len(self.inputs))]
        conditions = self.conditions.scaled(Lengths(self.conditions.swarm, *self.lengths))
        found = Prediction(self.model, times, self.states.T, inputs.T, conditions, self.observed.T, self.references)
        return found if self.steered is None else SteeredPrediction(found, self.steered)


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """One decision.

    Attributes:
        time: When it was made.
        input: What to apply until the next step, `(inputs,)`. Under a `delay`, what to send now.
        status: "solved" if every hard constraint holds now and along the prediction; "violated" if one does
            not; "fallback" if no new plan was found and `input` comes from the last good one; or "stopped" if
            nothing has been measured for longer than `max_blind`, and the leaders brake.
        failure: What is wrong, or "". It also names a reading that was not believed.
        prediction: The plan that `input` is part of. It starts when `input` takes effect.
        outside: How many of the agents seen were outside the domain, where the model knows nothing.
        mismatch: How far the model's state is from the moments measured, relatively; large for impossible ones.
        seconds: The time from the call to the result.
        restarted: Whether the call was not later than the last one, so that the controller started afresh,
            but for what a filter has learnt.
        timed_out: Whether the deadline cut the solve short.
        lost: Whether the population's measurement was missing, or was not believed.
        state: The model's state as estimated at `time`, `(state_size,)`.
        parameters: Name → the value that the prediction used: the estimate, if there is one.
        uncertainty: The standard deviations of the estimate's errors; `None` from the default estimator.
        particles: The points `(N, states)` that a filter takes the population to be like; else `None`.
        progress: The share of the way to the `Gather`s that is done, which is 1 while they are met; else `None`.
        stalled: Whether that has stopped improving.
        steered: Whether `input` rests on a steering law, rather than on the goals' cost.
    """

    time: float
    input: Array
    status: str
    failure: str
    prediction: Prediction
    outside: int
    mismatch: float
    seconds: float
    restarted: bool = False
    timed_out: bool = False
    lost: bool = False
    state: Array = field(default_factory=lambda: np.zeros(0))
    parameters: dict[str, Any] = field(default_factory=dict)
    uncertainty: Uncertainty | None = None
    particles: Array | None = None
    progress: float | None = None
    stalled: bool = False
    steered: bool = False
    _planned: Planned | None = None

    @classmethod
    def _of(cls, **fields: Any) -> "Step":
        """Return the step with those `fields`. They lack the prediction, which few steps are asked for."""
        step = object.__new__(cls)
        vars(step).update(fields)
        return step

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name != "prediction":
                raise AttributeError(f"'Step' object has no attribute {name!r}")
            return vars(self).setdefault(name, self._planned.prediction())

    @property
    def costs(self) -> dict[str, float]:
        """The cost of `prediction`: that of each goal by its `repr`, then the "effort" and the "smoothness"."""
        if self._planned is None:
            return {}
        receding, fading, previous = self._planned.receding, self._planned.fading, self._planned.previous
        objective = receding.objective
        prediction = self.prediction
        checks = (len(prediction.time) - 1) // len(fading)
        signals = np.vstack([prediction.signal(signal) for signal in objective.signals])[:, checks::checks].T
        residuals = fading * (receding.roots @ (signals - prediction.references)[:, :, None])[:, :, 0]
        inputs = prediction.inputs[:, :-1:checks].T
        changes = np.diff(inputs, axis=0, prepend=previous[None])
        penalties = (float(np.sum(objective.effort * inputs**2)), float(np.sum(objective.smoothness * changes**2)))
        return objective.itemised(np.sum(residuals**2 + receding.prices * signals, axis=0), *penalties)

    @property
    def success(self) -> bool:
        """Whether this step was solved."""
        return self.status == "solved"

    def plot(self, ax: Any = None, *, output: Output | None = None) -> Any:
        """Draw the predicted `output`, by default that of the first goal, and return the axes drawn on."""
        return self.prediction.plot(ax, output=output or next(iter(self.prediction.conditions.outputs), None))

    def __repr__(self) -> str:
        flags = {
            "stalled": self.stalled,
            "restarted": self.restarted,
            "timed out": self.timed_out,
            "measurement lost": self.lost,
            f"{self.outside} agents outside": self.outside,
        }
        parts = [f"t = {self.time:g}", f"input {point_text(np.round(self.input, 4))}", self.status]
        parts += [] if self.progress is None else [f"{self.progress:.0%} of the way"]
        parts += [text for text, raised in flags.items() if raised]
        return f"Step({', '.join(parts)}{': ' if self.failure else ''}{self.failure})"
