"""A closure as a CasADi system: its dynamics, Jacobians and outputs, and its state from a population."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_number, as_weights
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.graph import Graph
from momentctl.kernels.outputs import Centroid, Covariance, Output, as_output
from momentctl.models.closure import ClosedMoments, Parts, Reduced, row_count, shared_property

SPAN_TOLERANCE = 1e-6
"""An output that the kernels miss by less than this share is spanned, up to the rounding of the fit."""

MISMATCH_TOLERANCE = 2e-5
"""Moments that a closure misses by less than this share are held. The nearest possible ones are found no better."""


class MomentSystem(ClosedMoments):
    """The functions ż = f(z, u) and y = h(z) of a closure's state z. Simulation, export and solvers need no more."""

    @shared_property
    def dynamics(self) -> ca.Function:
        """The function (state, input) → rate of the state."""
        state, inputs, parts = self._symbols()
        at_rest = ca.MX.zeros(self.state_size - self.moving_size, 1)
        rate = ca.densify(ca.vertcat(self._rate(parts), self._driven_rate(parts, inputs), at_rest))
        return self._simplify(ca.Function("dynamics", [state, inputs], [rate], ["state", "input"], ["rate"]))

    @shared_property
    def moments(self) -> ca.Function:
        """The function state → moments `(M,)`."""
        return self.output(self.kernels)

    @shared_property
    def flow(self) -> tuple[ca.Function, ca.Function]:
        """Two functions of (state, input) for integrators, on the n = `moving_size` entries that move.

        The first gives their rate. The second also gives the Jacobian `(n, n + inputs)` in them and the input.
        """
        state, inputs, parts = self._symbols()
        driven = self._driven_rate(parts, inputs)
        rate, blocks = self._population_jacobian(state, inputs, parts)
        # Blocks are assigned, as stacking them would transpose the whole matrix twice in every call.
        width = self.moving_size + self.input_size
        jacobian = ca.MX.zeros(self.moving_size, width)
        for columns, block in blocks:
            if block.numel():
                jacobian[list(range(self.size)), columns] = ca.densify(block)
        rows = list(range(self.size, self.moving_size))
        if self.swarm.team.senses is not None:
            slopes = self._derived_jacobian(self._driven_rate, list(range(width)))
            jacobian[rows, list(range(width))] = ca.densify(slopes(state, inputs))
        elif self.swarm.team.count:
            jacobian[rows, list(range(self.size, width))] = self._driven_jacobian(state, inputs)
        return (
            ca.Function("rate", [state, inputs], [ca.densify(ca.vertcat(self._rate(parts), driven))]),
            ca.Function("linearize", [state, inputs], [ca.densify(ca.vertcat(rate, driven)), jacobian]),
        )

    @shared_property
    def confine(self) -> ca.Function:
        """The function (state before a step, state after it) → the latter, moved so that no point crossed a wall.

        An integrator whose steps may be longer than the walls' layer applies it after each.
        """
        before, inputs, start = self._symbols()
        after = ca.MX.sym("after", self.state_size)
        population = self._confined(start, self._parts(after, inputs))
        return ca.Function("confine", [before, after], [ca.densify(ca.vertcat(population, after[self.size :, 0]))])

    @shared_property
    def centroid_and_covariance(self) -> ca.Function:
        """The function state → those two, flat, as well as the closure can tell them and with no warning."""
        state, _, parts = self._symbols()
        box = self.swarm.states
        outputs = [each.combine(self._means(each.features(box), parts)[0], box) for each in (Centroid(), Covariance())]
        return ca.Function("extent", [state], [ca.densify(output) for output in outputs])

    @shared_property
    def mean_state(self) -> ca.Function:
        """The same for the mean of the agents' whole states."""
        state, _, parts = self._symbols()
        x = ca.SX.sym("x", self.swarm.states.dimension)
        return ca.Function("mean", [state], [ca.densify(self._means(Graph.of([x], x), parts)[0])])

    def output(self, output: Output) -> ca.Function:
        """Return the function state → `output`, flat. It warns if the model spans it only approximately."""
        state, _, parts = self._symbols()
        box = self.swarm.states
        means, error = self._means(as_output(output).features(box), parts)
        if error > SPAN_TOLERANCE:
            warn_accuracy(
                f"{self.kernels!r} span {output!r} only approximately, with a relative error of up to {error:.2g} "
                "on the domain. Add kernels that span it, or use Quadrature() or Mixture()."
            )
        value = ca.densify(output.combine(means, box))
        return ca.Function("output", [state], [value], ["state"], ["output"])

    def state(
        self,
        population: ArrayLike | None = None,
        /,
        leaders: ArrayLike | None = None,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        project: bool = False,
        time: float = 0.0,
    ) -> Array:
        """Return the state vector, `(state_size,)`.

        Args:
            population: The agents or the moments, told apart by their shape.
            leaders: The leaders' states `(count, states)`, or positions `(count, d)` with the rest zero.
            agents: Their whole states `(N, states)`, with optional `weights` `(N,)`.
            moments: `(M,)`, in the model's kernels.
            project: Replace moments that the closure cannot hold by the nearest that it can.
            time: The time of this state. It matters only if a law reads it.
        """
        if population is not None and agents is None and moments is None:
            if np.shape(population) == (self.kernels.size,):
                moments = population
            else:
                agents = population
        leaders = self.swarm.as_leaders(leaders)
        if agents is not None and weights is not None and np.ma.is_masked(agents):
            raise InputError("agents must have no masked entries if weights are given. Leave those rows out of both.")
        inside = None if agents is None else self.swarm.as_agents(agents)
        reduced = self.close(inside, moments, weights, project)
        if reduced.mismatch > MISMATCH_TOLERANCE and not project:
            warn_accuracy(
                f"{self!r} holds the moments given to a relative error of {reduced.mismatch:.2g}. "
                "Add nodes or components."
            )
        return self.assemble(reduced, leaders, as_number("time", time))

    def close(
        self, agents: Array | None, moments: ArrayLike | None, weights: ArrayLike | None, project: bool
    ) -> Reduced:
        """Reduce `agents`, whose shape is checked already but which may have left the domain, or `moments`."""
        if agents is not None and moments is None:
            agents = self.swarm.states.wrap(agents)
            if weights is None:
                return self.from_sample(agents)
            return self.from_agents(agents, as_weights(weights, len(agents)))
        if agents is not None or moments is None or weights is not None:
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got "
                f"{'neither' if moments is None else 'both'}. Pass agents= or moments=."
            )
        return self.from_moments(self.kernels.to_orthonormal(moments), project)

    def _symbols(self) -> tuple[ca.MX, ca.MX, Parts]:
        state = ca.MX.sym("state", self.state_size)
        inputs = ca.MX.sym("input", self.input_size)
        return state, inputs, self._parts(state, inputs)

    def _driven_rate(self, parts: Parts, inputs: Any) -> Any:
        """Return the rate of the leaders and the clock."""
        team = self.swarm.team
        sensed = None
        if team.senses is not None:
            points, weights = self._weighted_points(parts)
            sensing = self.swarm.equations.sensing.function.map(points.shape[1])
            sensed = sensing(points, parts.leaders, parts.common, parts.context) @ weights
        leaders = team.rate(parts.leaders, inputs[: team.input_size, 0], parts.common, parts.context, sensed)
        return ca.vertcat(leaders, ca.DM.ones(row_count(self.clock_rows), 1))

    def _driven_jacobian(self, state: ca.MX, inputs: ca.MX) -> ca.MX:
        """Return the Jacobian of that rate in the leaders, the clock and the input, for leaders that sense nothing."""
        tail = ca.SX.sym("tail", self.state_size - self.size)
        u = ca.SX.sym("u", self.input_size)
        rate = self._driven_rate(self._parts(ca.vertcat(ca.SX(self.size, 1), tail), u), u)
        jacobian = ca.jacobian(rate, ca.vertcat(tail[: self.moving_size - self.size], u))
        return ca.Function("leaders", [tail, u], [ca.densify(jacobian)])(state[self.size :], inputs)

    def _population_jacobian(self, state: ca.MX, inputs: ca.MX, parts: Parts) -> tuple[Any, list[tuple[list, Any]]]:
        """Return the population's rate, and blocks of its Jacobian, each with its columns in that of `flow`."""
        team = self.swarm.team
        leaders = list(range(self.size, self.leader_rows.stop))
        positions = (self.size + team.position_rows).tolist()
        common = list(range(self.moving_size + team.input_size, self.moving_size + self.input_size))
        population = list(range(self.size))
        clock = list(range(self.leader_rows.stop, self.moving_size))
        if (supplied := self._linearize(parts)) is None:
            rate = self._rate(parts)
            blocks = []
            read = leaders
        else:
            rate, *jacobians = supplied
            seen = leaders if jacobians[1].shape[1] == len(leaders) else positions
            blocks = list(zip([population, seen, common[: jacobians[2].shape[1]], clock], jacobians, strict=False))
            read = positions if self.swarm.velocity is None else leaders
        covered = {column for columns, _ in blocks for column in columns}
        missing = [column for column in population + read + clock + common if column not in covered]
        if missing:
            blocks.append((missing, self._derived_jacobian(lambda parts, _: self._rate(parts), missing)(state, inputs)))
        return rate, blocks

    def _derived_jacobian(self, rate_of: Callable[[Parts, Any], Any], columns: list[int]) -> ca.Function:
        """Return (state, input) → the given `columns` of the Jacobian of a rate, by automatic differentiation."""
        state, inputs, parts = self._symbols()
        rate = self._simplify(ca.Function("population", [state, inputs], [rate_of(parts, inputs)]))
        kind = ca.SX if rate.is_a("SXFunction") else ca.MX
        # Only the entries wanted become the variable, so that no sweep is spent on constants and parameters.
        rows = [k if k < self.moving_size else k + self.state_size - self.moving_size for k in columns]
        point = kind.sym("point", self.state_size + self.input_size)
        varied = kind.sym("varied", len(rows))
        merged = kind(point)
        merged[rows] = varied
        jacobian = ca.jacobian(rate(merged[: self.state_size], merged[self.state_size :, 0]), varied)
        both = ca.vertcat(state, inputs)
        derived = ca.Function("derived", [point, varied], [jacobian])(both, both[rows])
        return ca.Function("jacobian", [state, inputs], [derived])
