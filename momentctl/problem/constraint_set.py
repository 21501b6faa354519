"""Constraints as rows that must not be negative, and the observed vector w that they are written in."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_instance
from momentctl.core.errors import InfeasibleError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Centroid, Covariance, Output
from momentctl.problem.constraints import Constraint, Interval, LeaderLimits
from momentctl.problem.goals import LeaderPositions, Signal

TOLERANCE = 5e-4
"""A hard row aims for this share of its scale as room, and is broken once it is as far below zero."""


class ConstraintSet(Immutable):
    """The rows c(w, u, w⁺, h, data) ≥ 0 of `constraints`, over an interval of length h from w to w⁺.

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
        self.data_size = 0
        symbols.append(ca.SX.sym("data", self.data_size))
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

    def data(self, times: Array) -> Array:
        """Return what may move or change in each interval between `times` `(K + 1,)`, as `(K, data_size)`."""
        return np.zeros((len(times) - 1, self.data_size))

    def at_instants(self, times: Array, observed: Array) -> Array:
        """Return the rows `(T, q)` at the single instants `observed` `(T, size)`."""
        return self.graph(observed, np.zeros(self.swarm.input_size), observed, np.zeros(1), np.zeros(self.data_size))

    def broken(self, rows: Array) -> float:
        """Return the most, in scales, by which `rows` `(T, q)` break a hard row."""
        return float((-rows * ((self.soft == 0) / self.scales)).max(initial=0))

    def worst(self, times: Array, rows: Array) -> InfeasibleError | None:
        """Return the error for the hard row that `rows` `(T, q)` break the most, if they break any."""
        if self.broken(rows) <= TOLERANCE:
            return None
        excess = np.where(self.soft == 0, -rows / self.scales, 0)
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


def _key(signal: Signal) -> Any:
    return type(signal) if type(signal) in (Centroid, Covariance) else id(signal)
