"""The mixture closure: a few weighted Gaussians, whose means and covariances move by the agents' laws."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_vector
from momentctl.core.graph import Graph
from momentctl.kernels.base import Kernels
from momentctl.models.closure import Parts, Reduced, shared_property
from momentctl.models.mixture.components import Gaussian, triangle_places
from momentctl.models.mixture.diffusion import exchanges, outweighing, parting_struct
from momentctl.models.mixture.equations import MixtureEquations, repaired
from momentctl.models.mixture.exits import departed_component, departed_moments
from momentctl.models.mixture.inversion import ComponentsFromMoments
from momentctl.models.mixture.layout import SourceLayout
from momentctl.models.mixture.means import component_means, component_points
from momentctl.models.mixture.partition import Gaussians, partition_struct, warn_of_mixed_kinds
from momentctl.models.mixture.structure import nonlinear_axes
from momentctl.models.mixture.walls import confined_mean
from momentctl.models.reduction import NativeClosure
from momentctl.models.stored import saved_as
from momentctl.native import Evaluator, Struct
from momentctl.storage.container import Record, Tree

MAX_COMPONENTS = 64
MAX_ORDER = 12

# The means' scale is this many standard deviations of the population, as for nodes, and the covariances' scale
# this many of its variances.
_MEAN_SCALE = 4.0
_COVARIANCE_SCALE = 2.0
# The least spread that scales assume, in half widths. Velocities and traits often start with none.
_LEAST_POSITION_SPREAD = 1e-3
_LEAST_OTHER_SPREAD = 0.05


@saved_as("mixture")
class MixtureModel(NativeClosure):
    """A model that takes the population to be Σ wₐ N(mₐ, Pₐ), with `components` Gaussians on n axes.

    Each follows ṁ = E[f] and Ṗ = J P + P Jᵀ + σσᵀ, where f is an agent's rate and J = E[∇f]. The population's
    block of the state holds, for each component, m `(n,)` and then the lower triangle of P by rows. The weights
    are the constants. Read them with `gaussians`. With exits the weights drain, so the block goes on with their
    present values, and then with the mass and the moments of the agents in each exit.

    Attributes:
        components: The number K of Gaussians.
        order: The order of the cubature that gives the means E.
    """

    def __init__(self, swarm: Swarm, kernels: Kernels, components: int, order: int) -> None:
        super().__init__(swarm, kernels, SourceLayout(swarm, components).size, constants=components)
        self.components = components
        self.order = order

    def gaussians(self, state: Array) -> Gaussians:
        """Return the weights `(K,)`, means `(K, n)` and covariances `(K, n, n)` that `state` stands for.

        After the components comes one more Gaussian for the agents in each exit.
        """
        state = as_vector("state", state, self.state_size)
        n = self.swarm.states.dimension
        entries, weights = (
            each.copy() for each in Evaluator(self._gaussians)(state[: self.size], state[self.constant_rows])
        )
        entries = entries.reshape(weights.size, -1)
        return Gaussians(np.maximum(weights.ravel(), 0), entries[:, :n], entries[:, n + triangle_places(n)])

    def particles(self, state: Array) -> tuple[Array, Array]:
        """Return cubature points of all components, and their weights. None lies in a wall or behind one."""
        points, weights = Evaluator(self._particles)(state[: self.size], state[self.constant_rows])
        return points.reshape(weights.size, -1), np.maximum(weights.ravel(), 0)

    def reduction(self, agents: int) -> Struct:
        within = self.swarm.fenced
        return Struct(
            "Reduction",
            terrain=self.swarm.equations.exits.terrain(),
            partition=partition_struct(within, self.components, agents),
            parting=self._outweighing and parting_struct(within, self.components, self._outweighing),
        )

    def check_reduction(self, reduction: Struct, mismatch: float) -> None:
        warn_of_mixed_kinds(self.swarm.fenced, reduction.partition)

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        (weights, means, covariances), mismatch = self._inversion(moments, project)
        entries = np.hstack([means, covariances[:, np.tri(means.shape[1], dtype=bool)]]).ravel()
        if not self.swarm.exits:
            return Reduced(entries, weights, mismatch)
        places = self.swarm.equations.exits.place(means)[:, 0]
        members = [places == 1 + k for k in range(len(self.swarm.exits))]
        departed = [departed_moments(self.swarm.states, means[own], weights[own]) for own in members]
        return Reduced(np.concatenate([entries, (places == 0) * weights, *departed]), weights / weights.sum(), mismatch)

    def _symbolic_scale(self, parts: Parts, half_widths: ca.SX) -> ca.SX:
        box = self.swarm.states
        n = box.dimension
        d = self.domain.dimension
        entries = ca.reshape(parts.population[: self._layout.components.size], -1, self.components)
        offsets = entries[:n, :] - ca.repmat(entries[:n, :] @ parts.constants, 1, self.components)
        variances = entries[(n + triangle_places(n).diagonal()).tolist(), :] + offsets**2
        spreads = ca.sqrt(ca.fmax(variances @ parts.constants, 0)) / half_widths
        # A crowd may turn, so all position axes share the largest spread. A point has none to go by.
        largest = ca.mmax(spreads[:d])
        spreads = ca.fmax(spreads, _LEAST_OTHER_SPREAD)
        spreads[:d] = ca.if_else(largest > 0, ca.fmax(largest, _LEAST_POSITION_SPREAD), _LEAST_OTHER_SPREAD)
        spreads = half_widths * ca.fmin(spreads, 1 / _MEAN_SCALE)
        own = Gaussian(_MEAN_SCALE * spreads, _COVARIANCE_SCALE * spreads @ spreads.T).entries
        departed = np.tile(departed_moments(box, box.upper[None], np.ones(1)), len(self.swarm.exits))
        return ca.vertcat(
            ca.repmat(own, self.components), ca.DM.ones(self.components * bool(self.swarm.exits)), departed
        )

    @property
    def position_rows(self) -> Array:
        return self._layout.components[:, : self.domain.dimension]

    def record(self) -> Tree:
        """Return what a saved file holds besides the swarm and the kernels."""
        return {"components": self.components, "order": self.order}

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm, kernels: Kernels) -> Self:
        """Return the model that `record` describes."""
        return cls(swarm, kernels, record.count("components", 1, MAX_COMPONENTS), record.count("order", 2, MAX_ORDER))

    def __repr__(self) -> str:
        return f"MixtureModel({self.kernels!r}: {self.components} Gaussians; {self.state_size} states)"

    def _rate(self, parts: Parts) -> Any:
        return self._rate_function(SourceLayout.source(parts))

    def _linearize(self, parts: Parts) -> tuple[Any, ...]:
        rate, jacobian = self._equations.linearization()(SourceLayout.source(parts))
        widths = [self.size, parts.leaders.numel(), parts.common.numel(), parts.clock.numel()]
        return rate, *ca.horzsplit(jacobian, np.cumsum([0, *widths]).tolist())

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        means = self._of_each(parts, partial(component_means, features, self.swarm.fenced, self.order))
        return means @ self._gaussians(parts.population, parts.constants)[1], 0.0

    def _weighted_points(self, parts: Parts) -> tuple[Any, Any]:
        return self._cubature(parts, nonlinear_axes(self.swarm.equations.sensing))

    def _cubature(self, parts: Parts, axes: list[int]) -> tuple[Any, Any]:
        """Return the points `(n, Q)` and the weights `(Q,)` of a rule for the `axes` of every Gaussian."""
        points_of = partial(component_points, self.swarm.fenced, axes, self.order, None)
        weights = ca.DM(points_of(None)[1].weights) @ self._gaussians(parts.population, parts.constants)[1].T
        return self._of_each(parts, lambda placed: points_of(placed)[0]), ca.vec(weights)

    def _of_each(self, parts: Parts, reader: Callable[[Graph | None], ca.Function]) -> Any:
        """Return what is read off each Gaussian, side by side. `reader` is told how to keep points in an exit."""
        entries = self._gaussians(parts.population, parts.constants)[0]
        exits = self.swarm.equations.exits
        departed = [reader(exits.within(k))(entries[:, self.components + k]) for k in range(len(exits.regions))]
        return ca.horzcat(reader(None).map(self.components)(entries[:, : self.components]), *departed)

    def _confined(self, before: Parts, after: Parts) -> Any:
        if not self.swarm.geometry:
            return after.population
        rows = self.position_rows.ravel().tolist()
        means = [ca.reshape(parts.population[rows], -1, self.components) for parts in (before, after)]
        population = ca.MX(after.population)
        population[rows] = ca.vec(confined_mean(self.swarm).map(self.components)(*means))
        return population

    @shared_property
    def _outweighing(self) -> Graph | None:
        return outweighing(self.swarm.fenced) if exchanges(self.swarm, self.components) else None

    @shared_property
    def _equations(self) -> MixtureEquations:
        return MixtureEquations(self.swarm, self.components, self.order)

    @shared_property
    def _rate_function(self) -> ca.Function:
        return self._equations.rate()

    @shared_property
    def _layout(self) -> SourceLayout:
        return SourceLayout(self.swarm, self.components)

    @shared_property
    def _gaussians(self) -> ca.Function:
        """The function (population, constants) → the entries of each Gaussian as a column, and their weights."""
        layout = self._layout
        box = self.swarm.states
        population = ca.MX.sym("population", self.size)
        constants = ca.MX.sym("constants", self.components)
        entries = population
        weights = constants
        if self.swarm.exits:
            moments = ca.SX.sym("moments", layout.departed.shape[1])
            read = ca.Function("departed", [moments], [departed_component(box, moments)])
            departed = [read(population[rows]) for rows in layout.departed.tolist()]
            entries = ca.vertcat(population[: layout.components.size], *departed)
            weights = population[[*layout.weights.tolist(), *layout.departed[:, 0].tolist()]]
        columns = repaired(entries, weights.numel(), box.half_widths)
        return ca.Function("components", [population, constants], [columns, weights])

    @shared_property
    def _particles(self) -> ca.Function:
        population = ca.MX.sym("population", self.size)
        constants = ca.MX.sym("constants", self.components)
        parts = Parts(population, constants, *[None] * (len(Parts._fields) - 2))
        return ca.Function("particles", [population, constants], self._cubature(parts, list(range(self._layout.axes))))

    @shared_property
    def _inversion(self) -> ComponentsFromMoments:
        return ComponentsFromMoments(self.swarm, self.kernels.orthonormal, self.components, self.order)
