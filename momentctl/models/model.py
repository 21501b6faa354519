"""The one interface behind which every closure stands."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_instance, as_positive, as_times, as_weights
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.files import PathLike
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.kernels.base import Kernels
from momentctl.kernels.outputs import Output, as_output
from momentctl.models import c_export, control_export
from momentctl.models.equilibrium import Equilibrium, find_equilibrium, linearize
from momentctl.models.response import ModelResponse
from momentctl.models.rollout import compile_rollout
from momentctl.models.simulation import simulate_model
from momentctl.tables.signals import entry_names

SPAN_TOLERANCE = 1e-6
MISMATCH_TOLERANCE = 2e-5


class Parts(NamedTuple):
    """What a closure's equations depend on, as CasADi columns."""

    population: Any
    constants: Any
    positions: Any
    common: Any


class Reduced(NamedTuple):
    """A population as a closure holds it, and by how much that misses the moments given, relatively."""

    population: Array
    constants: Array
    mismatch: float = 0.0


class MomentModel(Immutable, ABC):
    """A small system of ordinary differential equations for the moments of `swarm` in `kernels`.

    The state is the population's `size` moving entries, then the leaders' states, then entries that stay
    constant. Build one with `state`, and read it with `moments` or `output`.

    Attributes:
        state_size, input_size: The lengths of the state and of the input.
        leader_rows: Where the leaders' states stand in the state.
    """

    def __init__(self, swarm: Swarm, kernels: Kernels, size: int, constants: int = 0) -> None:
        self.swarm, self.kernels, self.domain, self.size = swarm, kernels, swarm.domain, size
        self.leader_rows = slice(size, size + swarm.team.state_size)
        self.state_size, self.input_size = self.leader_rows.stop + constants, swarm.input_size

    # What a closure defines.

    @abstractmethod
    def _rate(self, parts: Parts) -> Any:
        """Return the rate of the population."""

    @abstractmethod
    def _linearize(self, parts: Parts) -> tuple[Any, Any, Any, Any]:
        """Return that rate, and its Jacobians in the population, the positions and the common input."""

    @abstractmethod
    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        """Return the means of `features`, and the relative error with which the closure spans them."""

    @abstractmethod
    def from_agents(self, agents: Array, weights: Array) -> Reduced:
        """Reduce checked `agents` `(N, d)` with `weights` `(N,)` that sum to 1."""

    @abstractmethod
    def from_moments(self, moments: Array, project: bool) -> Reduced:
        """Reduce the `moments` `(M,)` of `kernels.orthonormal`."""

    @abstractmethod
    def population_scale(self, state: Array) -> Array:
        """Return the size of a change that matters in each of the population's entries, `(size,)`."""

    def particles(self, state: Array) -> tuple[Array, Array] | None:
        """Return the points `(n, d)` and weights `(n,)` that `state` stands for, if the closure has any."""
        return None

    def _simplify(self, function: ca.Function) -> ca.Function:
        return function

    # What follows from that.

    @cached_property
    def dynamics(self) -> ca.Function:
        """The function (state, input) → rate of the state."""
        state, inputs, parts = self._symbols()
        rest = ca.MX.zeros(parts.constants.shape)
        rate = ca.densify(ca.vertcat(self._rate(parts), self._leader_rate(state, inputs), rest))
        return self._simplify(ca.Function("dynamics", [state, inputs], [rate], ["state", "input"], ["rate"]))

    @cached_property
    def moments(self) -> ca.Function:
        """The function state → moments `(M,)`."""
        return self.output(self.kernels)

    @cached_property
    def flow(self) -> tuple[ca.Function, ca.Function]:
        """Two functions of (state, input) for integrators, on the n entries of the state that move.

        The first gives their rate. The second also gives the Jacobian `(n, n + inputs)` in them and the input.
        """
        state, inputs, parts = self._symbols()
        team, leaders = self.swarm.team, self._leader_rate(state, inputs)
        rate, by_population, by_positions, by_common = self._linearize(parts)
        y, u = ca.SX.sym("y", team.state_size), ca.SX.sym("u", self.input_size)
        slopes = ca.Function("leaders", [y, u], [ca.jacobian(team.rate(y, u[: team.input_size, 0]), ca.vertcat(y, u))])
        # Blocks are assigned, as stacking them would transpose the whole matrix twice in every call.
        size, n = self.size, self.leader_rows.stop
        jacobian = ca.MX.zeros(n, n + self.input_size)
        for rows, columns, block in (
            (range(size), range(size), by_population),
            (range(size), size + team.position_rows, by_positions),
            (range(size), range(n + team.input_size, n + self.input_size), by_common),
            (range(size, n), range(size, n + self.input_size), slopes(state[self.leader_rows, 0], inputs)),
        ):
            if block.numel():
                jacobian[list(rows), list(map(int, columns))] = ca.densify(block)
        return (
            ca.Function("rate", [state, inputs], [ca.densify(ca.vertcat(self._rate(parts), leaders))]),
            ca.Function("linearize", [state, inputs], [ca.densify(ca.vertcat(rate, leaders)), jacobian]),
        )

    @cached_property
    def native_rollout(self) -> Any:
        """The compiled integrator that controllers on this model share, or `None` without a compiler."""
        return compile_rollout(self)

    def output(self, output: Output) -> ca.Function:
        """Return the function state → `output`, flat. It warns if the model spans it only approximately."""
        state, _, parts = self._symbols()
        means, error = self._means(as_output(output).features(self.domain), parts)
        if error > SPAN_TOLERANCE:
            warn_accuracy(
                f"{self.kernels!r} span {output!r} only approximately, with a relative error of up to {error:.2g} "
                "on the domain. Add kernels that span it, or use Quadrature()."
            )
        value = ca.densify(output.combine(means, self.domain))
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
    ) -> Array:
        """Return the state vector, `(state_size,)`.

        Args:
            population: The agents or the moments, told apart by their shape.
            leaders: The leaders' states `(count, states)`, or positions `(count, d)` with the rest zero.
            agents: Positions `(N, d)`, with optional `weights` `(N,)`.
            moments: `(M,)`, in the model's kernels.
            project: Replace moments that the closure cannot hold by the nearest that it can.
        """
        if population is not None and agents is None and moments is None:
            agents, moments = (None, population) if np.shape(population) == (self.kernels.size,) else (population, None)
        leaders = self.swarm.team.as_states(leaders)
        closure = self.close(
            None if agents is None else self.domain.inside("agents", agents), moments, weights, project
        )
        if closure.mismatch > MISMATCH_TOLERANCE and not project:
            warn_accuracy(f"{self!r} holds the moments given to a relative error of {closure.mismatch:.2g}. Add nodes.")
        return np.concatenate([closure.population, leaders.ravel(), closure.constants])

    def close(
        self, agents: Array | None, moments: ArrayLike | None, weights: ArrayLike | None, project: bool
    ) -> Reduced:
        """Reduce `agents`, whose shape is checked already but which may have left the domain, or `moments`."""
        if agents is not None and moments is None:
            return self.from_agents(self.domain.wrap(agents), as_weights(weights, len(agents)))
        if agents is not None or moments is None or weights is not None:
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got "
                f"{'neither' if moments is None else 'both'}. Pass agents= or moments=."
            )
        return self.from_moments(self.kernels.to_orthonormal(moments), project)

    def scale(self, state: Array) -> Array:
        """Return the size of a change that matters in each moving entry of `state`."""
        team = self.swarm.team
        leaders = np.ones((team.count, team.states))
        leaders[:, : team.dimension] = self.domain.half_widths
        return np.append(self.population_scale(state), leaders)

    def simulate(
        self,
        time: ArrayLike,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: Path | ArrayLike | None = None,
        inputs: Inputs | None = None,
        weights: ArrayLike | None = None,
        project: bool = False,
        tolerance: float = 1e-10,
    ) -> ModelResponse:
        """Integrate the model, by a method for stiff systems. It raises if the model diverges.

        `time`, `leaders` and `inputs` are as in `Swarm.simulate`; the population is given as in `state`.
        `tolerance` is the local error, relative to the state's scale.
        """
        times = as_times(time)
        drive = Drive(self.swarm, times[0], leaders, inputs)
        start = self.state(agents=agents, moments=moments, leaders=drive.start, weights=weights, project=project)
        return simulate_model(self, times, start, drive, as_positive("tolerance", tolerance))

    @property
    def state_names(self) -> list[str]:
        """A name for each entry of the state."""
        team, constants = self.swarm.team, self.state_size - self.leader_rows.stop
        shapes = {"population": (self.size,), "leader": (team.count, team.states), "constant": (constants,)}
        return [name for stem, shape in shapes.items() for name in entry_names(stem, shape)]

    def equilibrium(
        self,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Equilibrium:
        """Search for a state of rest under constant `inputs`, zero by default, from a start given as in `state`."""
        start = self.state(agents=agents, moments=moments, leaders=leaders, weights=weights)
        return find_equilibrium(self, start, inputs)

    def linearize(
        self,
        at: Equilibrium | ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        output: Output | None = None,
        full: bool = False,
        tolerance: float = 1e-7,
        name: str = "model",
    ) -> Any:
        """Return the `control.StateSpace` of small deviations from an equilibrium.

        Args:
            at, inputs: The result of `equilibrium`; or a state `(state_size,)` and an input, zero by default.
            output: What comes before the leaders' positions in the outputs; by default the moments.
            full: Keep every state. By default conserved ones, such as the mass, are dropped, as LQR requires.
            tolerance: The rate that still counts as rest, relative to the model's fastest.
        """
        return linearize(self, at, inputs, output, full, tolerance, name)

    def to_control(self, *, dt: float | None = None, name: str = "model") -> Any:
        """Return a python-control system over the state, whose outputs are the moments, then the leaders' positions.

        It is a `StateSpace` if the model is linear. With `dt` it is sampled, each input being held that long.
        """
        return control_export.to_control(self, dt, name)

    def save(self, path: PathLike) -> None:
        """Write the model, with its laws, to the .npz file `path`, for `load` to open."""
        from momentctl.models.stored import save_model

        save_model(self, path)

    def to_c(self, path: PathLike | None = None, *, name: str = "model") -> str:
        """Return C source that defines `<name>_dynamics` and `<name>_moments`, and write it to `path` if given."""
        return c_export.to_c(self, path, name)

    def _symbols(self) -> tuple[ca.MX, ca.MX, Parts]:
        state, inputs = ca.MX.sym("state", self.state_size), ca.MX.sym("input", self.input_size)
        team = self.swarm.team
        positions = state[(self.size + team.position_rows).tolist(), 0]
        constants, common = state[self.leader_rows.stop :, 0], inputs[team.input_size :, 0]
        return state, inputs, Parts(state[: self.size, 0], constants, positions, common)

    def _leader_rate(self, state: ca.MX, inputs: ca.MX) -> ca.MX:
        return self.swarm.team.rate(state[self.leader_rows, 0], inputs[: self.swarm.team.input_size, 0])


def as_model(value: Any) -> MomentModel:
    """Return the argument `model` if it is one."""
    return as_instance("model", value, MomentModel, "the result of reduce(swarm, kernels)")
