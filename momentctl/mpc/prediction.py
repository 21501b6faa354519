"""What a step expects over its horizon: by the model, or by points under a steering law."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.kernels.outputs import Centroid, Output, as_output
from momentctl.models.leaders_alone import whole_model
from momentctl.models.model import MomentModel
from momentctl.models.response import ModelResponse
from momentctl.plotting.series import plot_signal
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.signals import Signal
from momentctl.solvers.transcription import Solution, Task


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(ModelResponse):
    """The model over the horizon. The outputs that goals and constraints use carry the offset correction.

    Attributes:
        conditions: The controller's constraints, which know where each output stands in `observed`.
        observed: Those outputs, then the leaders' states, with time as the last axis.
        references: Those of all goals side by side, at the end of each of the N steps, `(N, r)`.
    """

    model: MomentModel
    conditions: ConstraintSet
    observed: Array
    references: Array

    @classmethod
    def of(
        cls, model: MomentModel, conditions: ConstraintSet, task: Task, solution: Solution, start: float = 0.0
    ) -> "Prediction":
        """Return `solution` as a response of `model`, on a clock that reads `start` at the task's time zero."""
        nodes, moving = solution.states.shape
        states = np.empty((len(task.start), nodes))
        states[:moving] = solution.states.T
        states[moving:] = task.start[moving:, None]
        inputs = solution.inputs.T.take(held_steps(nodes, len(solution.inputs)), axis=1)
        observed = solution.observed.T.copy()
        return cls(model, start + task.nodes(), states, inputs, conditions, observed, task.references)

    def measure(self, output: Output) -> Array:
        entries = self.conditions.entries(output)
        if entries is None:
            return super().measure(output)
        return self.observed[entries].reshape(*output.shape(self.model.swarm.states), -1)

    @property
    def centroid(self) -> Array | None:
        """The centroid `(d, T)`, if the step has predicted it anyway."""
        return None if self.conditions.entries(Centroid()) is None else self.measure(Centroid())

    def signal(self, signal: Signal) -> Array:
        """Return the `signal` of a goal, flat, `(k, T)`."""
        values = self.measure(signal) if isinstance(signal, Output) else self.leaders
        return values.reshape(-1, len(self.time))

    def plot(self, ax: Any = None, *, output: Output | None = None) -> Any:
        """Draw the moments, or else `output` with its reference and its limits. Return the axes drawn on."""
        if output is None or (entries := self.conditions.entries(output)) is None:
            return super().plot(ax, output=output)
        values = self.measure(output)
        reference = None
        tracked = [entry for signal in self.conditions.signals for entry in np.asarray(self.conditions.entries(signal))]
        if entries[0] in tracked:
            ends = np.linspace(self.time[0], self.time[-1], len(self.references) + 1)[1:]
            columns = self.references.T[[tracked.index(entry) for entry in entries]]
            reference = np.array([np.interp(self.time, ends, column, left=np.nan) for column in columns])
        limits = self.conditions.limits().get(repr(output))
        return plot_signal(ax, self.time, repr(output), values, reference=reference, limits=limits)


class SteeredPrediction(Prediction):
    """The prediction of a step under a steering law: the `cloud`, with points `(T, n, states)`, by the agents' laws.

    `solved` is what the local solver found. The model's `states` are reduced from the points when first asked for.
    """

    _cloud: WeightedPoints
    _solved: Prediction

    def __init__(self, solved: Prediction, cloud: WeightedPoints) -> None:
        fields = {name: value for name, value in vars(solved).items() if name != "states"}
        vars(self).update(fields, model=whole_model(solved.model), _solved=solved, _cloud=cloud)

    @cached_property
    def states(self) -> Array:  # type: ignore[override]
        solved = self._solved
        points, weights = self._cloud
        clock = solved.states[solved.model.clock_rows].sum(axis=0)
        states = [
            self.model.assemble(
                self.model.close(points[k], None, weights, project=True),
                self.leader_states[..., k],
                clock[k],
                solved.states[solved.model.parameter_rows, k],
            )
            for k in range(len(self.time))
        ]
        return np.column_stack(states)

    @property
    def leader_states(self) -> Array:
        return self._solved.leader_states

    @property
    def centroid(self) -> Array:
        points, weights = self._cloud
        return (weights @ points[..., : self.model.domain.dimension]).T

    def measure(self, output: Output) -> Array:
        points, weights = self._cloud
        return as_output(output).of_history(points.transpose(1, 2, 0), self.model.swarm.states, weights)

    def plot(self, ax: Any = None, *, output: Output | None = None) -> Any:
        return ModelResponse.plot(self, ax, output=output)


@lru_cache
def held_steps(nodes: int, steps: int) -> Array:
    """Return the step whose input is held from each node on. The last node repeats the last step."""
    return np.minimum(np.arange(nodes) * steps // (nodes - 1), steps - 1)
