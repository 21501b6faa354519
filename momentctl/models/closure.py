"""What a closure supplies, and the layout of the state that it works on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.parameters import External
from momentctl.kernels.base import Kernels
from momentctl.tables.signals import entry_names

Value = TypeVar("Value")


class Parts(NamedTuple):
    """What a closure's equations depend on, as CasADi columns.

    Attributes:
        population: The closure's moving entries.
        constants: The closure's constant entries.
        positions: The leaders' flat positions.
        common: The common inputs.
        leaders: The leaders' flat whole states, as `Swarm.own_rate` takes them.
        parameters: The flat parameters.
        clock: The time, or nothing if no law reads it.
    """

    population: Any
    constants: Any
    positions: Any
    common: Any
    leaders: Any
    parameters: Any
    clock: Any

    @property
    def context(self) -> Any:
        """The parameters and then the time, as `Swarm.own_rate` and `Swarm.pair_rate` take them."""
        return ca.vertcat(self.parameters, self.clock)


class Reduced(NamedTuple):
    """A population as a closure holds it, and the relative error of its moments."""

    population: Array
    constants: Array
    mismatch: float = 0.0


class shared_property(cached_property[Value]):
    """A cached property that does not depend on the parameters' values.

    It is computed once for a model and all that `replace` has made of it.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        original = None if instance is None else vars(instance).get("_original")
        if original is None:
            return super().__get__(instance, owner)
        return super().__get__(original, owner)


class ClosedMoments(Immutable, ABC):
    """The state of a closure and the methods that define one. Subclass `MomentModel`, which adds the rest.

    The state has five blocks, of which any but the first may be empty:

        population | leaders | clock | constants | parameters

    The first three move. The clock is there if a law reads the time, and it moves at the rate 1.

    Attributes:
        size: The number of the population's entries.
        moving_size: That of all entries that move.
        state_size, input_size: The lengths of the state and of the input.
        leader_rows, clock_rows, constant_rows, parameter_rows: Where those blocks stand in the state.
    """

    def __init__(self, swarm: Swarm, kernels: Kernels, size: int, constants: int = 0) -> None:
        self.swarm = swarm
        self.kernels = kernels
        self.domain = swarm.domain
        self.size = size
        self.leader_rows = slice(size, size + swarm.team.state_size)
        self.clock_rows = _following(self.leader_rows, int(swarm.externals.timed))
        self.constant_rows = _following(self.clock_rows, constants)
        self.parameter_rows = _following(self.constant_rows, len(swarm.externals.vector))
        self.moving_size = self.clock_rows.stop
        self.state_size = self.parameter_rows.stop
        self.input_size = swarm.input_size

    # What every closure supplies.

    @abstractmethod
    def _rate(self, parts: Parts) -> Any:
        """Return the rate of the population, a CasADi column `(size,)`."""

    @abstractmethod
    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        """Return the means of `features` of whole states, and the relative error with which they are spanned."""

    @abstractmethod
    def from_agents(self, agents: Array, weights: Array) -> Reduced:
        """Reduce checked `agents` `(N, states)` with `weights` `(N,)` that sum to 1."""

    # What a closure may supply.

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        """Reduce the `moments` `(M,)` of `kernels.orthonormal`."""
        raise InputError(f"{type(self).__name__} cannot start from moments alone. Pass agents=.")

    def from_sample(self, agents: Array) -> Reduced:
        """Reduce `agents` of equal weight. A closure overrides this if it can save the pass over the weights."""
        return self.from_agents(agents, np.full(len(agents), 1 / len(agents)))

    def compile_reduction(self) -> bool:
        """Make reducing agents run as C from now on, and return whether it does. That pays for a controller."""
        return False

    def _weighted_points(self, parts: Parts) -> tuple[Any, Any]:
        """Return points `(states, Q)` and weights `(Q,)` whose sum gives what the leaders sense."""
        raise InputError(
            f"{type(self).__name__} cannot serve leaders with senses, as it has no _weighted_points. Supply that, or "
            "use Projection(), Quadrature() or Mixture()."
        )

    def _linearize(self, parts: Parts) -> tuple[Any, ...] | None:
        """Return the rate and its Jacobians, if the closure has faster ones than CasADi would derive.

        They are those in the population, in `parts.leaders` or else `parts.positions`, in the leading common
        inputs, and optionally in the clock. CasADi derives the columns that are left out.
        """
        return None

    def _simplify(self, function: ca.Function) -> ca.Function:
        """Return `function` in the form that optimisers should differentiate, such as `function.expand()`."""
        return function

    def population_scale(self, state: Array) -> Array:
        """Return the typical magnitude of each of the population's entries, `(size,)`. It scales tolerances."""
        return np.maximum(np.abs(state[: self.size]), 1.0)

    def _population_scale(self, state: Array, half_widths: Array) -> Array:
        """Return `population_scale` for a population that stays within a box of these `half_widths` `(states,)`."""
        return self.population_scale(state)

    def particles(self, state: Array) -> tuple[Array, Array] | None:
        """Return points `(n, states)` and weights `(n,)` that stand for `state`, if the closure has any."""
        return None

    @property
    def position_rows(self) -> NDArray[np.intp]:
        """The entries of the state that are positions of points, `(points, d)`. Steps keep those from leaping walls."""
        return np.zeros((0, self.domain.dimension), dtype=np.intp)

    def _confined(self, before: Parts, after: Parts) -> Any:
        """Return the population of `after`, moved so that it has crossed no wall since `before`."""
        return after.population

    def check_adjustable(self, names: Iterable[str]) -> None:
        """Raise an `InputError` if the model holds only for the present value of one of these parameters."""

    # What follows from the layout.

    def assemble(self, reduced: Reduced, leaders: Array, time: float = 0.0, parameters: Array | None = None) -> Array:
        """Return the state `(state_size,)` from checked blocks.

        Args:
            reduced: The population.
            leaders: The leaders' whole states, `(count, states)` or flat.
            time: The clock's reading.
            parameters: Their flat vector; by default the swarm's.
        """
        state = np.empty(self.state_size)
        state[: self.size] = reduced.population
        state[self.leader_rows] = leaders.ravel()
        state[self.clock_rows] = time
        state[self.constant_rows] = reduced.constants
        state[self.parameter_rows] = self.swarm.externals.vector if parameters is None else parameters
        return state

    def context(self, state: Array) -> Array:
        """Return the parameters and then the time in `state`, as the laws take them."""
        return np.append(state[self.parameter_rows], state[self.clock_rows])

    def replace(self, *, parameters: Mapping[str, ArrayLike]) -> Self:
        """Return this model with other values of some parameters. Nothing is traced, fitted or compiled again."""
        swarm = self.swarm.replace(parameters=parameters)
        changed = swarm.externals.vector != self.swarm.externals.vector
        self.check_adjustable(name for name in parameters if changed[swarm.externals.slices[name]].any())
        # The copy leaves every cached property behind, and finds the shared ones on the original.
        return self._with(swarm=swarm, _original=vars(self).get("_original", self))

    def scale(self, state: Array, length: float | None = None) -> Array:
        """Return the typical magnitude of each moving entry of `state`, `(moving_size,)`.

        `length` is the half width of the part of the domain that is in use, if that is known.
        """
        team = self.swarm.team
        half_widths = self.swarm.states.half_widths.copy()
        if length is not None:
            half_widths[: team.dimension] = length
        scale = np.ones(self.moving_size)
        scale[: self.size] = self._population_scale(state, half_widths)
        of_leaders = scale[self.leader_rows].reshape(team.count, team.states)
        of_leaders[:, : team.dimension] = half_widths[: team.dimension]
        return scale

    @property
    def state_names(self) -> list[str]:
        """A name for each entry of the state."""
        team = self.swarm.team
        return [
            *entry_names("population", (self.size,)),
            *entry_names("leader", (team.count, team.states)),
            *["time"] * row_count(self.clock_rows),
            *entry_names("constant", (row_count(self.constant_rows),)),
            *(label for member in self.swarm.externals.members.values() for label in _parameter_labels(member)),
        ]

    def _parts(self, state: Any, inputs: Any) -> Parts:
        """Return the blocks of the CasADi columns `state` and `inputs`."""
        team = self.swarm.team
        return Parts(
            population=state[: self.size, 0],
            constants=state[self.constant_rows, 0],
            positions=state[(self.size + team.position_rows).tolist(), 0],
            common=inputs[team.input_size :, 0],
            leaders=state[self.leader_rows, 0],
            parameters=state[self.parameter_rows, 0],
            clock=state[self.clock_rows, 0],
        )


def row_count(rows: slice) -> int:
    """Return the length of a block of the state."""
    return rows.stop - rows.start


def _parameter_labels(parameter: External) -> list[str]:
    # python-control reads a dot as the end of a system's name.
    stem = "parameter_" + parameter.name.replace(".", "_")
    return [f"{stem}[{k}]" for k in range(parameter.array.size)] if parameter.array.ndim else [stem]


def _following(rows: slice, count: int) -> slice:
    return slice(rows.stop, rows.stop + count)
