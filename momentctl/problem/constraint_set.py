"""All constraints of a problem as one vector of rows, and the observed vector w that they are written in."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InfeasibleError, InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions.base import TINY
from momentctl.kernels.outputs import Centroid, Covariance, Output
from momentctl.problem.constraints import Constraint, Interval, as_constraints
from momentctl.problem.leader_limits import LeaderLimits
from momentctl.problem.lengths import Lengths
from momentctl.problem.signals import LeaderPositions, Signal

TOLERANCE = 5e-4
"""A hard row aims for this share of its scale as its margin, and is broken once it is as far below zero."""


class ConstraintSet(Immutable):
    """The q rows c(w, u, w⁺, h, data) ≥ 0 of `constraints`, over an interval of length h from w to w⁺.

    w holds the outputs, then the leaders' flat states. u is the input, which is held over the interval. `data`
    holds whatever moves or can be changed, so that one `graph` serves a controller for its whole life.

    Attributes:
        constraints: Those given, and then the limits on the leaders that every problem has.
        outputs: The outputs in w, each once: those among `signals`, and those that the constraints need.
        size, output_size, data_size: The length of w, of its outputs, and of one interval's data.
        labels, owners, soft, on_followers: For each row: its name, the index of its constraint, its weight if soft,
            and whether it is on the followers.
        reads_context: Whether the data end with the parameters and the time, which the leaders' dynamics read.
        lengths: What the scales follow from. They are the domain's until the set is `scaled` to a task.
    """

    def __init__(self, swarm: Swarm, signals: Sequence[Signal], constraints: Sequence[Constraint]) -> None:
        self.swarm = swarm
        self.signals = tuple(signals)
        self._originals = as_constraints(constraints)
        self.constraints = (*self._originals, LeaderLimits())
        wanted = [*signals, *(output for constraint in constraints for output in constraint.outputs)]
        self.outputs = tuple({_key(signal): signal for signal in wanted if isinstance(signal, Output)}.values())
        self._ends = tuple(accumulate((int(np.prod(output.shape(swarm.states))) for output in self.outputs), initial=0))
        self.output_size = self._ends[-1]
        self.size = self.output_size + swarm.team.state_size
        self.reads_context = bool(swarm.team.graph.reads)
        widths = [part.shape[1] for part in self._data_parts(np.zeros(1))]
        self.data_size = 2 * sum(widths)

        symbols = [ca.SX.sym("s", size) for size in (self.size, swarm.input_size, self.size, 1, self.data_size)]
        intervals = self._intervals(*symbols, widths=widths)
        rows = [(k, row) for k, interval in enumerate(intervals) for row in self.constraints[k].rows(interval)]
        self.graph = Graph.of(symbols, ca.vertcat(ca.SX(0, 1), *(row.value for _, row in rows)))
        self.labels = tuple(row.label for _, row in rows)
        self.owners = np.array([k for k, _ in rows], dtype=int)
        self._row_scales = tuple(row.scale for _, row in rows)
        self.lengths = Lengths.unknown(swarm)
        self.soft = np.array([self.constraints[k].soft for k, _ in rows], dtype=float)
        self.on_followers = np.array([row.on_followers for _, row in rows], dtype=bool)

    def scaled(self, lengths: Lengths) -> "ConstraintSet":
        """Return this set for a task of these `lengths`. Every function that was built on `graph` stays valid."""
        return self._with(lengths=lengths)

    @cached_property
    def scales(self) -> Array:
        """The size of a large violation of each row, `(q,)`."""
        return np.array(self.scales_for(self.lengths), dtype=float)

    def scales_for(self, lengths: Lengths) -> list[Any]:
        """Return those for other `lengths`, which may be in CasADi symbols."""
        sizes = {scale: scale(lengths) if callable(scale) else scale for scale in dict.fromkeys(self._row_scales)}
        return [sizes[scale] for scale in self._row_scales]

    @cached_property
    def margins(self) -> Array:
        """What each row aims for in a plan, `(q,)`."""
        return TOLERANCE * self.scales * (self.soft == 0)

    @cached_property
    def _violation_factors(self) -> Array:
        return -1.0 * (self.soft == 0) / self.scales

    def entries(self, signal: Signal) -> NDArray[np.intp] | None:
        """Return where `signal` stands in w, or `None` if it does not."""
        if isinstance(signal, LeaderPositions):
            return self.output_size + self.swarm.team.position_rows
        for k, output in enumerate(self.outputs):
            if _key(output) == _key(signal):
                return np.arange(self._ends[k], self._ends[k + 1])
        return None

    def limits(self) -> dict[str, Array]:
        """Return a signal's `repr` → its tightest limits `(2, k)`, unless two outputs have that name."""
        names = [repr(output) for output in self.outputs]
        table: dict[str, Array] = {}
        for constraint in self.constraints:
            for name, sides in constraint.limits(self.swarm).items():
                if names.count(name) <= 1:
                    lower, upper = table.get(name, sides)
                    table[name] = np.array([np.maximum(lower, sides[0]), np.minimum(upper, sides[1])])
        return table

    def observe(self, run: AgentResponse) -> Array:
        """Return w of the agents in `run`, `(T, size)`."""
        parts = [*(run.measure(output) for output in self.outputs), run.leader_states]
        return np.vstack([part.reshape(-1, len(run.time)) for part in parts]).T

    def data(self, times: Array) -> Array:
        """Return the data of each interval between `times` `(K + 1,)`, as `(K, data_size)`."""
        values = np.hstack(self._data_parts(times))
        return np.hstack([values[:-1], values[1:]])

    def _data_parts(self, times: Array) -> list[Array]:
        """Return each constraint's data at `times`, and then the parameters and the time that leaders read."""
        parts = [constraint.data(self.swarm, times) for constraint in self.constraints]
        if self.reads_context:
            return [*parts, np.array([self.swarm.context(t) for t in times])]
        return [*parts, np.zeros((len(times), 0))]

    def replace(self, constraint: Constraint | int, **changes: Any) -> "ConstraintSet":
        """Return this set with `changes` to one constraint, given as it was first passed, as it is now, or by index.

        Only the data change, so every function that was built on `graph` stays valid.
        """
        pairs = enumerate(zip(self._originals, self.constraints, strict=False))
        found = [k for k, (first, now) in pairs if constraint is first or constraint is now or constraint == k]
        if not found:
            raise InputError(
                f"constraint must be one of {list(self._originals)}, got {constraint!r}. Pass the object that the "
                "controller was built with."
            )
        return self._with(
            constraints=tuple(old.changed(**changes) if k in found else old for k, old in enumerate(self.constraints))
        )

    def for_swarm(self, swarm: Swarm) -> "ConstraintSet":
        """Return this set for `swarm`, which differs from its own only in the values of parameters."""
        return self._with(swarm=swarm)

    def at_instants(self, times: Array, observed: Array) -> Array:
        """Return the rows `(T, q)` at the single instants `times` `(T,)`, where w is `observed` `(T, size)`."""
        data = np.tile(np.hstack(self._data_parts(times)), 2)
        return self.graph(observed, np.zeros(self.swarm.input_size), observed, np.zeros(1), data)

    def on_agents(self, run: AgentResponse, observed: Array) -> Array:
        """Return the rows `(T, q)` of `run`, whose w is `observed`, but no better than a count of its agents gives."""
        rows = self.at_instants(run.time, observed).copy()
        for k, constraint in enumerate(self.constraints):
            own = (self.owners == k) & self.on_followers
            if own.any():
                counted = [constraint.clearance(run.agents[..., i], run.domain, t) for i, t in enumerate(run.time)]
                rows[:, own] = np.minimum(rows[:, own], np.array(counted)[:, None])
        return rows

    def broken(self, rows: Array) -> float:
        """Return the most, in scales, by which `rows` `(T, q)` break a hard row."""
        return float((rows * self._violation_factors).max(initial=0))

    def worst(self, times: Array, rows: Array) -> InfeasibleError | None:
        """Return the error for the hard row that `rows` `(T, q)` break the most, if they break any."""
        if self.broken(rows) <= TOLERANCE:
            return None
        violations = rows * self._violation_factors
        k, i = np.unravel_index(violations.argmax(), violations.shape)
        return InfeasibleError(self.labels[i], float(times[k]), float(-rows[k, i]))

    def _intervals(
        self, before: ca.SX, inputs: ca.SX, after: ca.SX, length: ca.SX, data: ca.SX, *, widths: list[int]
    ) -> list[Interval]:
        """Return the interval as each constraint sees it."""
        team = self.swarm.team
        parts = ca.vertsplit(data, list(accumulate(2 * widths, initial=0)))
        *own_data, contexts = zip(parts[: len(widths)], parts[len(widths) :], strict=True)
        if not self.reads_context:
            contexts = (ca.SX(self.swarm.context(0.0)),) * 2
        start = before[self.output_size :, 0]
        end = after[self.output_size :, 0]
        own = inputs[: team.input_size, 0]
        common = inputs[team.input_size :, 0]
        sensed = ca.SX.sym("sensed", self.swarm.equations.sensed_size)
        start_rate = team.rate(start, own, common, contexts[0], sensed)
        end_rate = team.rate(end, own, common, contexts[1], sensed)
        # What the crowd does to a state between the ends is not known here, so that state is taken to move evenly.
        for k in np.flatnonzero(ca.which_depends(start_rate, sensed, 1, True)).tolist() if sensed.numel() else ():
            start_rate[k] = end_rate[k] = (end[k] - start[k]) / ca.fmax(length, TINY)
        hull = [start, end]
        if ca.depends_on(start_rate, ca.vertcat(start, data)):
            # The Bézier points of the cubic with these ends and rates: exact for chains of integrators.
            hull[1:1] = [start + length / 3 * start_rate, end - length / 3 * end_rate]
        states = [ca.reshape(point, team.states, team.count) for point in hull]

        def reader(observed: ca.SX) -> Any:
            return lambda output: observed[np.asarray(self.entries(output)).tolist(), 0]

        return [Interval(self.swarm, reader(before), reader(after), states, ends) for ends in own_data]


def _key(signal: Signal) -> Any:
    """Return what tells signals apart. Every centroid is the same one, and so is every covariance."""
    return type(signal) if type(signal) in (Centroid, Covariance) else id(signal)
