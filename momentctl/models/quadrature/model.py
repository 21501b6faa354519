"""The quadrature closure: a few weighted nodes that share the population's moments and move by its laws."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, check_memory
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.kernels.base import Kernels
from momentctl.models.closure import Parts, Reduced, shared_property
from momentctl.models.quadrature.equations import NodeEquations
from momentctl.models.quadrature.nodes import NodeFinder, Nodes
from momentctl.models.quadrature.space import joined_axes
from momentctl.models.reduction import NativeClosure
from momentctl.models.stored import saved_as
from momentctl.native import Struct
from momentctl.storage.container import Record, Since, Tree

MAX_NODES = 400
"""The Jacobian is dense, and its cost grows with the square of this number."""

# Up to this many nodes the dynamics are scalar expressions, whose number grows with their square.
_MOST_NODES_EXPANDED = 48
# CasADi holds the Jacobian and the indices of its blocks about this often.
_JACOBIAN_COPIES = 40
# A node's typical magnitude is the crowd's width, taken as this many standard deviations. It is kept between
# this share of the box and the whole.
_WIDTH = 4
_LEAST_SCALE = 1e-3


@saved_as("quadrature", since=1)
class QuadratureModel(NativeClosure):
    """A model that reads the moments m = Σ wₐ φ(zₐ) off `nodes` points zₐ, each moved as an agent is:

        żₐ = f(zₐ) + Σ_b w_b g(zₐ, z_b) + the leaders' terms, less its part into a wall.

    A `response` takes the place of the sums, as it does for an agent, and a node that enters an exit rests there.

    The population's block of the state holds each node's position and any velocity. The constants are the weights
    `(nodes,)`, and then each node's traits. A population that needs fewer nodes leaves the others at weight zero,
    where they rest.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> swarm = mc.Swarm(mc.Box(-2, 2), traits=mc.Box(1, 2), drift=lambda x: -x[1] * x[0])
        >>> model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Quadrature())
        >>> agents = np.column_stack([np.linspace(-1, 1, 100), np.tile([1, 2], 50)])
        >>> nodes, weights = model.particles(model.state(agents=agents))
        >>> np.unique(nodes[:, 1])
        array([1., 2.])
    """

    def __init__(self, swarm: Swarm, kernels: Kernels, nodes: int) -> None:
        traits = swarm.states.dimension - swarm.moving_states
        super().__init__(swarm, kernels, nodes * swarm.moving_states, constants=nodes * (1 + traits))
        self.nodes = nodes
        check_memory(f"{nodes} nodes of {swarm.moving_states} states", _JACOBIAN_COPIES * self.size**2, "Use fewer.")

    @property
    def position_rows(self) -> NDArray[np.intp]:
        return np.arange(self.size).reshape(self.nodes, -1)[:, : self.domain.dimension]

    def reduction(self, agents: int) -> Struct:
        nodes = Struct(
            "Nodes", points=np.zeros((self.nodes, self.swarm.states.dimension)), weights=np.zeros(self.nodes)
        )
        terrain = self.swarm.equations.exits.terrain()
        return Struct("Reduction", terrain=terrain, finder=self._finder.struct(agents), nodes=nodes)

    def check_reduction(self, reduction: Struct, mismatch: float) -> None:
        if np.isnan(mismatch):
            raise InputError(
                f"nodes must be at least {1 + len(self.swarm.exits)}, for the crowd and for each exit in use, got "
                f"{self.nodes}. Pass Quadrature(nodes=...) with more."
            )

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        return self._reduced(self._moment_finder.from_moments(moments, project))

    def particles(self, state: Array) -> tuple[Array, Array]:
        constants = state[self.constant_rows]
        weights = constants[: self.nodes]
        points = np.hstack(
            [state[: self.size].reshape(self.nodes, -1), constants[self.nodes :].reshape(self.nodes, -1)]
        )
        if self.swarm.exits:
            points[~self.swarm.equations.exits.present(points), self.domain.dimension : self.swarm.moving_states] = 0
        return points[weights > 0], weights[weights > 0]

    def _symbolic_scale(self, parts: Parts, half_widths: ca.SX) -> ca.SX:
        half_widths = half_widths[: self.swarm.moving_states]
        points = ca.diag(1 / half_widths) @ ca.reshape(parts.population, -1, self.nodes)
        weights = parts.constants[: self.nodes]
        spread = ca.sqrt(ca.mmax((points - ca.repmat(points @ weights, 1, self.nodes)) ** 2 @ ca.fmax(weights, 0)))
        share = ca.if_else(spread > 0, ca.fmin(ca.fmax(_WIDTH * spread, _LEAST_SCALE), 1), 1)
        return ca.repmat(share * half_widths, self.nodes)

    def record(self) -> Tree:
        """Return what a saved file holds of this model besides its swarm and kernels."""
        # A reader of format 1 would let nodes cross a seam at which the kernels jump.
        jumps = (self.swarm.states.periodic & ~joined_axes(self.kernels)).any()
        return {"nodes": Since(2 if jumps else 1, self.nodes)}

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm, kernels: Kernels) -> "QuadratureModel":
        """Return the model that `record` wrote."""
        if swarm.noise is not None:
            raise record.fault("swarm/noise", "be absent from a quadrature model")
        return cls(swarm, kernels, record.count("nodes", 1, MAX_NODES))

    def _rate(self, parts: Parts) -> Any:
        return self._equations.rate(parts)

    def _linearize(self, parts: Parts) -> tuple[Any, ...]:
        return self._equations.linearize(parts)

    def _confined(self, before: Parts, after: Parts) -> Any:
        return self._equations.confined(before, after)

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        (x,) = features.symbols()
        state = self.swarm.equations.exits.rested(self.swarm.states.nearest_image(x))
        wrapped = ca.Function("features", [x], [features.function(state)])
        return wrapped.map(self.nodes)(self._equations.points(parts)) @ self._equations.weights(parts), 0.0

    def _weighted_points(self, parts: Parts) -> tuple[Any, Any]:
        return self._equations.points(parts), self._equations.weights(parts)

    def _simplify(self, function: ca.Function) -> ca.Function:
        # Scalar expressions give optimisers sparse, cheap second derivatives.
        return function.expand() if self.nodes <= _MOST_NODES_EXPANDED else function

    @shared_property
    def _equations(self) -> NodeEquations:
        return NodeEquations(self.swarm, self.nodes)

    @shared_property
    def _finder(self) -> NodeFinder:
        return NodeFinder(self.kernels, self.nodes, self.swarm.fenced)

    @shared_property
    def _moment_finder(self) -> NodeFinder:
        """Moments count those who have left too, so this one may put nodes in the exits."""
        return NodeFinder(self.kernels, self.nodes, self.swarm.replace(exits=())) if self.swarm.exits else self._finder

    def _reduced(self, found: Nodes) -> Reduced:
        """Return the blocks of the state for these nodes. Spare ones stand on the first, where the laws are finite."""
        count = len(found.points)
        points = np.empty((self.nodes, found.points.shape[1]))
        points[:count] = found.points
        points[count:] = found.points[0]
        moving = self.swarm.moving_states
        constants = np.concatenate([found.weights, np.zeros(self.nodes - count), points[:, moving:].ravel()])
        return Reduced(points[:, :moving].ravel(), constants, found.mismatch)

    def __repr__(self) -> str:
        return f"QuadratureModel({self.kernels!r}: {self.nodes} nodes; {self.state_size} states)"
