"""The models that selection tries, from the cheapest up."""

from collections.abc import Sequence
from typing import NamedTuple

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.domains import Box
from momentctl.fit import Projection, Quadrature, reduce
from momentctl.kernels import Fourier, Legendre
from momentctl.kernels.products import ProductKernels
from momentctl.models import MomentModel

CLOSURES = ("projection", "weighted", "quadrature")

_DEGREES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32)
_NODES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 400)
# A leader's law is sharper than the crowd's moments, and kernels for it add no state.
_LEADER_DEGREES_MORE = 3
# The finest grids of a sharp law take most of a fit's time, and a trial measures the error that is left.
_FIT_TOLERANCE = 1e-2
# Node searches past these degrees, in 1 to 4 dimensions, take longer and gain nothing.
_MOST_MATCHED_DEGREE = (16, 14, 7, 5)


class Candidate(NamedTuple):
    """A recipe for a model with `states` moving states; `nodes` is zero for a projection."""

    states: int
    closure: str
    degree: int
    nodes: int = 0

    def build(self, swarm: Swarm, occupancy: AgentResponse) -> MomentModel:
        """Return the model. A weighted projection fits best where `occupancy` has agents and leaders."""
        kernels = standard_kernels(swarm.domain, self.degree)
        if self.closure == "quadrature":
            return reduce(swarm, kernels, Quadrature(self.nodes))
        psi = None if swarm.leader_law is None else standard_kernels(swarm.domain, self.degree + _LEADER_DEGREES_MORE)
        weight = occupancy if self.closure == "weighted" else None
        return reduce(swarm, kernels, Projection(leader_kernels=psi, weight=weight, tolerance=_FIT_TOLERANCE))

    def __str__(self) -> str:
        nodes = f", {self.nodes} node{'s' * (self.nodes > 1)}" if self.nodes else ""
        return f"{'weighted projection' if self.closure == 'weighted' else self.closure}, degree {self.degree}{nodes}"


def ladder(domain: Box, closures: Sequence[str], max_states: int) -> list[Candidate]:
    """Return the candidates of at most `max_states`, by their states and then in the order of `CLOSURES`."""
    candidates = []
    for degree in _DEGREES:
        if (size := standard_kernels(domain, degree).size) > max_states:
            break
        candidates += [Candidate(size, closure, degree) for closure in CLOSURES[:2] if closure in closures]
    d = domain.dimension
    for nodes in _NODES:
        if "quadrature" in closures and nodes * d <= max_states:
            # The search for nodes is reliable while a third of their positions and weights stays free.
            degree = kernels_within(domain, 2 * nodes * (d + 1) // 3).degree
            enough_for_spread = nodes > d and not domain.periodic.any()
            candidates.append(Candidate(nodes * d, "quadrature", max(degree, 1 + enough_for_spread), nodes))
    return sorted(candidates, key=lambda candidate: (candidate.states, CLOSURES.index(candidate.closure)))


def standard_kernels(domain: Box, degree: int) -> ProductKernels:
    """Return Legendre polynomials, or Fourier kernels if an axis of `domain` is periodic."""
    return (Fourier if domain.periodic.any() else Legendre)(domain, degree)


def kernels_within(domain: Box, size: int) -> ProductKernels:
    """Return the standard kernels of the highest useful degree that number at most `size`, or else degree 1."""
    kernels = standard_kernels(domain, 1)
    while kernels.degree < _MOST_MATCHED_DEGREE[domain.dimension - 1]:
        if (higher := standard_kernels(domain, kernels.degree + 1)).size > size:
            break
        kernels = higher
    return kernels
