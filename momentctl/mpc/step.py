"""What one step of the controller returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.tracing import point_text
from momentctl.kernels.outputs import Output
from momentctl.models.response import ModelResponse
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.solvers.transcription import Solution, Task, Transcription


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(ModelResponse):
    """The model over the horizon. The outputs that goals and constraints use carry the offset correction."""

    conditions: ConstraintSet
    observed: Array

    def measure(self, output: Output) -> Array:
        entries = self.conditions.entries(output)
        if entries is None:
            return super().measure(output)
        return self.observed[entries].reshape(*output.shape(self.model.domain), -1)


def predict(problem: Transcription, task: Task, solution: Solution) -> Prediction:
    """Return `solution` as a response of the model."""
    states = np.repeat(task.start[:, None], len(solution.states), axis=1)
    states[: problem.moving] = solution.states.T
    held = solution.inputs[np.minimum(np.arange(len(solution.states)) // problem.checks, problem.steps - 1)]
    return Prediction(problem.model, task.nodes(), states, held.T, problem.conditions, solution.observed.T.copy())


@dataclass(frozen=True, eq=False, repr=False)
class Step:
    """One decision.

    Attributes:
        time: When it was made.
        input: What to apply until the next step, `(inputs,)`.
        status: "solved"; "violated" if it was solved but the measured population already breaks a hard
            constraint; or "fallback" if the solve failed and `input` comes from the last good plan.
        failure: What is wrong, or "".
        prediction: The plan that `input` is part of.
        outside: How many of the agents seen were outside the domain, where the model knows nothing.
        mismatch: How far the model's state is from the moments measured, relatively; large for impossible ones.
        seconds: The time from the call to the result.
    """

    time: float
    input: Array
    status: str
    failure: str
    prediction: Prediction
    outside: int
    mismatch: float
    seconds: float

    @property
    def success(self) -> bool:
        """Whether this step was solved."""
        return self.status == "solved"

    def plot(self, ax: Any = None, *, output: Output | None = None) -> Any:
        """Draw the predicted `output`, by default that of the first goal, and return the axes drawn on."""
        return self.prediction.plot(ax, output=output or next(iter(self.prediction.conditions.outputs), None))

    def __repr__(self) -> str:
        flags = (f", {self.outside} agents outside" if self.outside else "") + (
            f": {self.failure}" if self.failure else ""
        )
        return f"Step(t = {self.time:g}, input {point_text(np.round(self.input, 4))}, {self.status}{flags})"
