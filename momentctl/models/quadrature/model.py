"""The quadrature closure: a few weighted nodes that share the population's moments and move by its laws."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.kernels.base import Kernels
from momentctl.models.model import MomentModel, Parts, Reduced
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.models.stored import saved_as
from momentctl.storage.container import Record, Tree

MAX_NODES = 400
_MOST_NODES_EXPANDED = 48


@saved_as("quadrature", since=1)
class QuadratureModel(MomentModel):
    """A model that reads the moments m = Σ wₐ φ(zₐ) off `nodes` points zₐ, each moved as an agent is.

    The state holds the nodes `(nodes, d)`, the leaders, and the weights `(nodes,)`, which stay constant. A
    population that needs fewer nodes leaves the others at weight zero, where they rest.
    """

    def __init__(self, swarm: Swarm, kernels: Kernels, nodes: int) -> None:
        super().__init__(swarm, kernels, nodes * swarm.domain.dimension, constants=nodes)
        self.nodes = nodes

    @cached_property
    def _finder(self) -> NodeFinder:
        return NodeFinder(self.kernels, self.nodes)

    def _own(self, parts: Parts, slopes: bool) -> list[Any]:
        """Return each node's velocity from everything but the other nodes, and its Jacobians if `slopes`."""
        x, ys, u = self.swarm.field.symbols()
        weight, velocity = ca.SX.sym("weight"), self.swarm.field.function(x, ys, u)
        if self.swarm.interaction is not None:
            velocity += weight * self.swarm.interaction.function(x, x)
        results = [velocity, *(ca.jacobian(velocity, v).T for v in (x, ys, u) if slopes)]
        own = ca.Function("own", [x, weight, ys, u], [_unless_zero(weight, result) for result in results])
        return own.map(self.nodes).call([self._points(parts), parts.constants.T, parts.positions, parts.common])

    def _pairs(self, parts: Parts, slopes: bool) -> list[Any]:
        """Return w_b g(zₐ, z_b) for all a ≠ b, a running fastest, and its Jacobians in zₐ and z_b if `slopes`."""
        law, n, d = self.swarm.interaction, self.nodes, self.domain.dimension
        assert law is not None
        (x, y), weight = law.symbols(), ca.SX.sym("weight")
        velocity = weight * law.function(x, y)
        results = [velocity, *(ca.jacobian(velocity, v).T for v in (x, y) if slopes)]
        pair = ca.Function("pair", [x, y, weight], [_unless_zero(weight, r) for r in results], {"cse": True})
        weights = ((parts.constants > 0) @ parts.constants.T) * ca.DM(1 - np.eye(n))
        points = self._points(parts)
        others = ca.reshape(ca.repmat(points, n, 1), d, -1)
        return pair.map(n * n).call([ca.repmat(points, 1, n), others, ca.vec(weights).T])

    def _points(self, parts: Parts) -> Any:
        return ca.reshape(parts.population, self.domain.dimension, self.nodes)

    def _rate(self, parts: Parts) -> Any:
        (velocity,) = self._own(parts, slopes=False)
        if self.swarm.interaction is not None:
            velocity += ca.repsum(self._pairs(parts, slopes=False)[0], 1, self.nodes)
        return ca.vec(velocity)

    def _linearize(self, parts: Parts) -> tuple[Any, Any, Any, Any]:
        n, d = self.nodes, self.domain.dimension
        velocity, diagonal, by_positions, by_common = self._own(parts, slopes=True)
        by_others = ca.MX(self.size, self.size)
        if self.swarm.interaction is not None:
            pairs, by_self, by_other = self._pairs(parts, slopes=True)
            velocity, diagonal = velocity + ca.repsum(pairs, 1, n), diagonal + ca.repsum(by_self, 1, n)
            by_others = ca.horzcat(*(block.T for block in ca.horzsplit(by_other, n * d)))
        by_nodes = by_others + ca.diagcat(*ca.horzsplit(diagonal, d)).T
        return (
            ca.vec(velocity),
            by_nodes,
            *(v.T if v.numel() else ca.MX(self.size, 0) for v in (by_positions, by_common)),
        )

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        (x,) = features.symbols()
        wrapped = ca.Function("features", [x], [features.function(self.domain.nearest_image(x))])
        return wrapped.map(self.nodes)(self._points(parts)) @ parts.constants, 0.0

    def _simplify(self, function: ca.Function) -> ca.Function:
        # Scalar expressions give optimisers sparse, cheap second derivatives.
        return function.expand() if self.nodes <= _MOST_NODES_EXPANDED else function

    def from_agents(self, agents: Array, weights: Array) -> Reduced:
        return self._padded(*self._finder.from_agents(agents, weights))

    def from_sample(self, agents: Array) -> Reduced:
        return self._padded(*self._finder.from_agents(agents, None))

    def compile_reduction(self) -> bool:
        return self._finder.compile()

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        return self._padded(*self._finder.from_moments(moments, project))

    def _padded(self, points: Array, weights: Array, mismatch: float) -> Reduced:
        spare = self.nodes - len(points)
        return Reduced(np.append(points, np.tile(points[0], spare)), np.append(weights, np.zeros(spare)), mismatch)

    def particles(self, state: Array) -> tuple[Array, Array]:
        weights = state[self.constant_rows]
        return state[: self.size].reshape(self.nodes, -1)[weights > 0], weights[weights > 0]

    def population_scale(self, state: Array) -> Array:
        points, weights = self.particles(state)
        half_widths = self.domain.half_widths
        spread = np.sqrt(weights @ ((points - weights @ points) / half_widths) ** 2).max()
        return np.tile(half_widths * np.clip(4 * spread, 1e-3, 1) if spread > 0 else half_widths, self.nodes)

    def record(self) -> Tree:
        """Return what a saved file holds of this model besides its swarm and kernels."""
        return {"nodes": self.nodes}

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm, kernels: Kernels) -> "QuadratureModel":
        """Return the model that `record` wrote."""
        if swarm.noise is not None:
            raise record.fault("swarm/noise", "be absent from a quadrature model")
        return cls(swarm, kernels, record.count("nodes", 1, MAX_NODES))

    def __repr__(self) -> str:
        return f"QuadratureModel({self.kernels!r}: {self.nodes} nodes; {self.state_size} states)"


def _unless_zero(weight: ca.SX, value: ca.SX) -> ca.SX:
    return ca.densify(ca.if_else(weight, value, 0)) if value.numel() else value
