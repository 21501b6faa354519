"""The mixture's differential equations, put together from the laws, the noise and the walls."""

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.models.mixture.components import Gaussian, semidefinite
from momentctl.models.mixture.diffusion import MOST_AXES, Exchange
from momentctl.models.mixture.laws import LawTerms
from momentctl.models.mixture.layout import Layout
from momentctl.models.mixture.structure import degree
from momentctl.models.mixture.terms import Term
from momentctl.models.mixture.walls import WallTerm, openness


class Equations:
    """The rate of `count` components under `swarm`, as functions of the source vector of `layout`."""

    def __init__(self, swarm: Swarm, count: int, order: int) -> None:
        self.layout = layout = Layout(swarm, count)
        self._box = swarm.states
        n = self._box.dimension
        laws = LawTerms(swarm, layout, order)
        self._terms: list[Term | Exchange] = [laws.own()]
        if swarm.pair_rate is not None:
            self._terms.append(laws.interaction(swarm.pair_rate))
        self._walls = WallTerm(swarm, layout) if swarm.geometry else None
        noise = np.zeros((n, n)) if swarm.diffusion is None else swarm.diffusion @ swarm.diffusion.T
        self._noise = np.tile(np.append(np.zeros(n), noise[np.tril_indices(n)]), count)
        # Under affine laws each component stays Gaussian, and the plain equations are exact.
        exact = self._walls is None and _is_affine(swarm)
        if noise.any() and count > 1 and n <= MOST_AXES and not exact:
            self._terms.append(Exchange(layout, self._box, noise, openness(swarm, layout) if swarm.geometry else None))

    def rate(self) -> ca.Function:
        """Return source → the components' rate."""
        given, source = self._source()
        rate = sum((term(source) for term in self._terms), ca.MX(ca.DM(self._noise)))
        return ca.Function("mixture_rate", [given], [rate if self._walls is None else self._walls(source, rate)])

    def linearization(self) -> ca.Function:
        """Return source → that rate, and its Jacobian in the first `layout.columns` entries of the source."""
        given, source = self._source()
        rates, jacobians = zip(*(term.linearize(source) for term in self._terms), strict=True)
        rate = sum(rates, ca.MX(ca.DM(self._noise)))
        jacobian = sum(jacobians)
        if self._walls is not None:
            rate, jacobian = self._walls.linearize(source, rate, jacobian)
        return ca.Function("mixture_linearization", [given], [rate, jacobian])

    def _source(self) -> tuple[ca.MX, ca.MX]:
        """Return a symbolic source, and the same with semidefinite covariances.

        The Jacobian leaves out the second's derivative in the first, which is the identity at any valid state.
        """
        layout = self.layout
        given = ca.MX.sym("source", layout.length)
        components = repaired(given[: layout.size], layout.count, self._box.half_widths)
        return given, ca.vertcat(ca.vec(components), given[layout.size :])


def repaired(population: ca.MX, count: int, half_widths: np.ndarray) -> ca.MX:
    """Return the components of `population` as columns, each with a semidefinite covariance."""
    entries = ca.SX.sym("component", population.numel() // count)
    mean, covariance = Gaussian.of(entries, len(half_widths))
    repair = ca.Function("repair", [entries], [Gaussian(mean, semidefinite(covariance, half_widths)).entries])
    return repair.map(count)(ca.reshape(population, -1, count))


def _is_affine(swarm: Swarm) -> bool:
    """Return whether an agent's rate is affine in its own state, whatever the others do."""
    axes = range(swarm.states.dimension)
    return all(degree(law, axes) <= 1 for law in (swarm.own_rate, swarm.pair_rate) if law is not None)
