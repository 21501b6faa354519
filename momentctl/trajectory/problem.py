"""The one transcription of goals and constraints, which `plan` and `MPC` share and every solver reads.

Inputs are held over N steps. Each step has `checks` intervals, K in all. At the K + 1 nodes the problem sees
only the observed vector w: the outputs that matter, each corrected by an offset, then the leaders' states.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_instance, check_memory
from momentctl.core.errors import InfeasibleError, InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Centroid, Covariance, Output
from momentctl.models.model import MomentModel
from momentctl.trajectory.constraints import Constraint, Interval, LeaderLimits
from momentctl.trajectory.goals import LeaderPositions, Signal

TOLERANCE = 5e-4
"""A hard row aims for this share of its scale as room, and is broken once it is as far below zero."""


class Conditions(Immutable):
    """The rows c(w, u, w⁺, h) ≥ 0 of `constraints`, over an interval of length h from w to w⁺.

    Attributes:
        outputs: The outputs in w, each once: those among `signals`, and those that the constraints need.
        size, output_size: The length of w, and of its outputs.
        labels, owners, scales, soft, on_followers: For each of the q rows.
    """

    def __init__(self, swarm: Swarm, signals: Sequence[Signal], constraints: Sequence[Constraint]) -> None:
        example = "Avoid, Separation or Limit objects"
        self.swarm = swarm
        self.constraints = (
            *(as_instance("each constraint", c, Constraint, example) for c in constraints),
            LeaderLimits(),
        )
        wanted = [*signals, *(output for constraint in constraints for output in constraint.outputs)]
        self.outputs = tuple({_key(signal): signal for signal in wanted if isinstance(signal, Output)}.values())
        self._ends = np.cumsum([0, *(int(np.prod(output.shape(swarm.domain))) for output in self.outputs)])
        self.output_size = int(self._ends[-1])
        self.size = self.output_size + swarm.team.state_size
        symbols = [ca.SX.sym("s", size) for size in (self.size, swarm.input_size, self.size, 1)]
        interval = self._interval(*symbols)
        rows = [(k, row) for k, constraint in enumerate(self.constraints) for row in constraint.rows(interval)]
        self.graph = Graph.of(symbols, ca.vertcat(ca.SX(0, 1), *(row.value for _, row in rows)))
        self.labels = tuple(row.label for _, row in rows)
        self.owners = np.array([k for k, _ in rows], dtype=int)
        self.scales = np.array([row.scale for _, row in rows], dtype=float)
        self.soft = np.array([self.constraints[k].soft for k, _ in rows], dtype=float)
        self.on_followers = np.array([row.on_followers for _, row in rows], dtype=bool)
        self.margins = TOLERANCE * self.scales * (self.soft == 0)

    def entries(self, signal: Signal) -> NDArray[np.intp] | None:
        """Return where `signal` stands in w, or `None` if it does not."""
        if isinstance(signal, LeaderPositions):
            return self.output_size + self.swarm.team.position_rows
        keys = [_key(output) for output in self.outputs]
        return np.arange(*self._ends[keys.index(_key(signal)) :][:2]) if _key(signal) in keys else None

    def at_instants(self, observed: Array) -> Array:
        """Return the rows `(T, q)` at the single instants `observed` `(T, size)`."""
        return self.graph(observed, np.zeros(self.swarm.input_size), observed, np.zeros(1))

    def worst(self, times: Array, rows: Array) -> InfeasibleError | None:
        """Return the error for the hard row that `rows` `(T, q)` break the most, if they break any."""
        excess = np.where(self.soft == 0, -rows / self.scales, 0)
        if not excess.size or excess.max() <= TOLERANCE:
            return None
        k, i = np.unravel_index(excess.argmax(), excess.shape)
        return InfeasibleError(self.labels[i], float(times[k]), float(-rows[k, i]))

    def _interval(self, before: ca.SX, inputs: ca.SX, after: ca.SX, length: ca.SX) -> Interval:
        team = self.swarm.team
        start, end, own = before[self.output_size :, 0], after[self.output_size :, 0], inputs[: team.input_size, 0]
        hull = [start, end]
        if ca.depends_on(team.rate(start, own), start):
            # The control points of the cubic with these ends and rates: exact for chains of integrators.
            hull[1:1] = [start + length / 3 * team.rate(start, own), end - length / 3 * team.rate(end, own)]

        def reader(observed: ca.SX) -> Any:
            return lambda output: observed[np.asarray(self.entries(output)).tolist(), 0]

        return Interval(
            self.swarm, reader(before), reader(after), [ca.reshape(y, team.states, team.count) for y in hull]
        )


class Problem(Immutable):
    """What stays the same from solve to solve: the model, what is observed, the constraints and the grid."""

    def __init__(
        self, model: MomentModel, signals: Sequence[Signal], constraints: Sequence[Constraint], steps: int
    ) -> None:
        if model.input_size == 0:
            raise InputError(
                "model must have an input, got a swarm with none. Give the Swarm leaders or an input_matrix."
            )
        self.model, self.steps = model, steps
        self.conditions = Conditions(model.swarm, signals, constraints)
        self.tracked = np.concatenate([np.asarray(self.conditions.entries(signal)) for signal in signals])
        self.checks = 2 if self.conditions.on_followers.any() else 1
        self.intervals, self.moving = steps * self.checks, model.leader_rows.stop
        width = self.moving + self.conditions.size + 3 * len(self.conditions.labels) + 9 * model.input_size
        floats = self.intervals * (steps * model.input_size * width + 4 * self.moving**2)
        check_memory(f"Optimising over {steps} steps", floats, "Use fewer, longer steps.")
        team = model.swarm.team
        self.max_input = model.swarm.input_limits
        self.max_rate = np.append(np.tile(team.max_input_rate, team.count), np.full(len(model.swarm.max_input), np.inf))
        self.observe  # noqa: B018 (warns now about outputs outside the span)

    @cached_property
    def observe(self) -> ca.Function:
        """The function state → w without offsets."""
        state = ca.MX.sym("state", self.model.state_size)
        outputs = [self.model.output(output)(state) for output in self.conditions.outputs]
        return ca.Function("observe", [state], [ca.vertcat(*outputs, state[self.model.leader_rows, 0])]).expand()

    def admissible(self, inputs: Array, previous: Array, dt: float) -> Array:
        """Return `inputs` `(N, inputs)` clipped so that the limits on their size and their rate hold exactly."""
        inputs = np.clip(inputs, -self.max_input, self.max_input)
        if np.isfinite(self.max_rate).any():
            for row in inputs:
                previous = np.clip(row, previous - dt * self.max_rate, previous + dt * self.max_rate, out=row)
        return inputs


@dataclass(frozen=True, eq=False)
class Task:
    """What changes from solve to solve. The cost is

    Σₖ ‖Rₖ (wₖ[tracked] − referenceₖ)‖² + effort·uₖ² + smoothness·(uₖ − uₖ₋₁)² + pull·(uₖ − anchorₖ)².

    Attributes:
        start: The model's state, at `time`; a step lasts `dt`.
        references: `(N, r)`, at the end of each step.
        roots: Rₖ, `(N, r, r)`.
        effort, smoothness, pull: `(inputs,)`.
        previous: The input before the first, `(inputs,)`.
        offsets: Added to the model's w, `(K + 1, size)`.
        margins: The room that each row is to leave, `(q,)`.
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
    pull: Array | float = 0.0
    anchor: Array | float = 0.0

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
        return float(residuals @ residuals + np.sum(penalties + self.pull * (inputs - self.anchor) ** 2)), residuals


class Solution(NamedTuple):
    """Inputs `(N, inputs)` and what they lead to: moving states `(K + 1, n)`, w `(K + 1, size)`, rows `(K, q)`."""

    inputs: Array
    states: Array
    observed: Array
    rows: Array
    cost: float
    dt: float


def _key(signal: Signal) -> Any:
    return type(signal) if type(signal) in (Centroid, Covariance) else id(signal)
