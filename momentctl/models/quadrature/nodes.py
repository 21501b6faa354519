"""Find a few weighted nodes that share the moments of many agents. `nodes.c` has the method."""

from functools import cached_property

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.clustering import MOST_CLUSTERED, as_rows, clusters_struct
from momentctl.clouds.kinds import kinds_struct
from momentctl.clouds.matching import Matcher, Nodes
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box
from momentctl.kernels import Fourier, Kernels, Legendre
from momentctl.kernels.products import ProductKernels
from momentctl.models.quadrature.inversion import POSSIBLE, NodesFromMoments
from momentctl.models.quadrature.space import Space
from momentctl.native import Struct, installed

__all__ = ["POSSIBLE", "NodeFinder", "Nodes"]

# In the crowd's own frame, the polynomials are orthonormal within this many standard deviations.
_POLYNOMIAL_REACH = 2.5


class NodeFinder(Immutable):
    """Finds at most `count` nodes zₐ and weights wₐ > 0 with Σ wₐφ(zₐ) = m, for the `kernels` φ.

    Given the `swarm`, it keeps nodes out of the walls, and the values of discrete traits exact.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> line = mc.Box(-1, 1)
        >>> agents = np.linspace(-1, 1, 2001)[:, None]
        >>> nodes = NodeFinder(mc.Legendre(line, 3), 2).from_agents(agents, None)
        >>> np.sort(nodes.points[:, 0]).round(2)  # Gauss's rule, at ±1/√3
        array([-0.58,  0.58])
    """

    def __init__(self, kernels: Kernels, count: int, swarm: Swarm | None = None) -> None:
        self.kernels = kernels
        self.count = count
        self.space = Space(kernels, swarm)
        # Polynomials span the same space in any affine coordinates, so they are taken in the crowd's own,
        # where a crowd of any size is resolved.
        self._local = isinstance(kernels, ProductKernels) and not isinstance(kernels, Fourier)

    def from_agents(self, agents: Array, weights: Array | None) -> Nodes:
        """Return nodes for `agents` `(N, d)` with `weights` `(N,)`, or equal ones for `None`, in time linear in N."""
        nodes = Struct("Nodes", points=np.zeros((self.count, agents.shape[1])), weights=np.zeros(self.count))
        find = installed("reduction").function("nodes_of", float)
        mismatch = find(self.struct(len(agents)), *as_rows(agents, weights), self.count, nodes)
        return Nodes(nodes.points[: nodes.count], nodes.weights[: nodes.count], mismatch)

    def struct(self, agents: int = MOST_CLUSTERED) -> Struct:
        """Return the `NodeFinder` of `nodes.c`, for at most that many `agents`; by default for any number."""
        n = self.space.box.dimension
        basis = self._matcher.basis
        return Struct(
            "NodeFinder",
            width=n,
            capacity=self.count,
            local=self._local,
            level_count=len(self._levels),
            levels=self._levels,
            degrees=basis.indices if isinstance(basis, ProductKernels) else None,
            space=self.space.struct(self.count),
            matching=self._matcher.struct(self.count),
            clusters=clusters_struct(n, self.count, agents),
            kinds=kinds_struct(n, self.space.first_trait),
        )

    def from_moments(self, moments: Array, project: bool) -> Nodes:
        """Return nodes for the `moments` `(M,)` of the orthonormal kernels, or refuse impossible ones."""
        return self._inversion(moments, project)

    @cached_property
    def _inversion(self) -> NodesFromMoments:
        return NodesFromMoments(self.kernels.orthonormal, self.count, self.space)

    @cached_property
    def _matcher(self) -> Matcher:
        if not self._local:
            return Matcher(self.kernels.orthonormal)
        corner = np.full(self.space.box.dimension, _POLYNOMIAL_REACH)
        return Matcher(Legendre(Box(-corner, corner), self.kernels.degree))  # type: ignore[attr-defined]

    @cached_property
    def _levels(self) -> list[int]:
        """The number of kernels up to each degree, from the highest down. Other families have just one."""
        basis = self._matcher.basis
        if not isinstance(basis, ProductKernels):
            return [basis.size]
        return [type(basis)(basis.domain, degree).size for degree in range(basis.degree, 0, -1)] or [basis.size]
