"""The models that `select_model` tries, from the cheapest up."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.analysis.standard_kernels import kernels_within, rising_kernels, standard_kernels
from momentctl.core.errors import InputError
from momentctl.fit import Mixture, Projection, Quadrature, reduce
from momentctl.fit.projection import check_swarm
from momentctl.fit.separated_laws import separate_laws
from momentctl.models import MomentModel
from momentctl.models.mixture.components import entry_count

CLOSURES = ("projection", "weighted", "quadrature", "mixture")
"""Of candidates with equally many states, the one whose closure comes first here is tried first."""

# Each list grows by about a third from entry to entry, so that a winner is at most that much larger than needed.
_DEGREES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32)
_NODES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 400)
_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
# A mixture's kernels only say which moments are read, and these hold the centroid and the covariance.
_MIXTURE_DEGREE = 2
# A leader's law is sharper than the crowd's moments, and kernels for it add no state.
_LEADER_DEGREES_MORE = 3
# The finest grids of a sharp law take most of a fit's time, and a trial measures the error that is left.
_FIT_TOLERANCE = 1e-2


class Candidate(NamedTuple):
    """A recipe for a model with `states` moving states, on `parts` nodes or components; zero for a projection."""

    states: int
    closure: str
    degree: int
    parts: int = 0

    def build(self, swarm: Swarm, occupancy: AgentResponse) -> MomentModel:
        """Return the model. A weighted projection fits best where `occupancy` has agents and leaders."""
        kernels = standard_kernels(swarm.states, self.degree)
        if self.closure == "quadrature":
            return reduce(swarm, kernels, Quadrature(self.parts))
        if self.closure == "mixture":
            return reduce(swarm, kernels, Mixture(self.parts))
        psi = None if swarm.leader_law is None else standard_kernels(swarm.domain, self.degree + _LEADER_DEGREES_MORE)
        weight = occupancy if self.closure == "weighted" else None
        return reduce(swarm, kernels, Projection(leader_kernels=psi, weight=weight, tolerance=_FIT_TOLERANCE))

    def __str__(self) -> str:
        plural = "s" if self.parts > 1 else ""
        return {
            "projection": f"projection, degree {self.degree}",
            "weighted": f"weighted projection, degree {self.degree}",
            "quadrature": f"quadrature, degree {self.degree}, {self.parts} node{plural}",
            "mixture": f"mixture, {self.parts} component{plural}",
        }[self.closure]


def default_closures(swarm: Swarm) -> list[str]:
    """Return the projections if they can serve, and the nodes, or with noise the mixture in their place."""
    on_points = "quadrature" if swarm.noise is None else "mixture"
    try:
        check_swarm(swarm)
        separate_laws(swarm, rigid=())
    except InputError:
        return [on_points]
    return ["projection", "weighted", on_points]


def standard_candidates(swarm: Swarm, closures: Sequence[str], max_states: int) -> list[Candidate]:
    """Return the candidates of at most `max_states` under `closures`, the cheapest first."""
    every = [*_projections(swarm, max_states), *_quadratures(swarm, max_states), *_mixtures(swarm, max_states)]
    allowed = [candidate for candidate in every if candidate.closure in closures]
    return sorted(allowed, key=lambda candidate: (candidate.states, CLOSURES.index(candidate.closure)))


def _projections(swarm: Swarm, max_states: int) -> Iterator[Candidate]:
    for kernels in rising_kernels(swarm.states, _DEGREES, max_states):
        yield Candidate(kernels.size, "projection", kernels.degree)
        yield Candidate(kernels.size, "weighted", kernels.degree)


def _quadratures(swarm: Swarm, max_states: int) -> Iterator[Candidate]:
    box = swarm.states
    for nodes in _NODES:
        if (states := nodes * swarm.moving_states) > max_states:
            return
        # The search for nodes is reliable while a third of their coordinates and weights stays free.
        degree = kernels_within(box, 2 * nodes * (box.dimension + 1) // 3).degree
        spans_covariance = nodes > box.dimension and not box.periodic.any()
        yield Candidate(states, "quadrature", max(degree, 2 if spans_covariance else 1), nodes)


def _mixtures(swarm: Swarm, max_states: int) -> Iterator[Candidate]:
    for components in _COMPONENTS:
        if (states := components * entry_count(swarm.states.dimension)) <= max_states:
            yield Candidate(states, "mixture", _MIXTURE_DEGREE, components)
