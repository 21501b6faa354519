"""The measure that a least-squares fit is taken in: uniform, or mostly where the agents go."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array, density_values
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.grids import gauss_grid
from momentctl.core.immutable import Immutable
from momentctl.kernels.base import Kernels
from momentctl.models.response import ModelResponse

# The share of the weight that stays uniform. It keeps the fit well posed and tame away from the agents.
FLOOR = 1e-3
# More samples cost time in every grid of a fit, and change it by less than a percent or two.
_MOST_SAMPLES = 3000
# The points at which a density is checked to be positive somewhere.
_DENSITY_PROBES = 4000


class Measure(Immutable):
    """A probability on `domain`: uniform, or but for `FLOOR` given by a `density` or by weighted `samples`."""

    def __init__(
        self, domain: Box, density: Callable[[Array], Any] | None = None, samples: tuple[Array, Array] | None = None
    ) -> None:
        self.domain = domain
        self.density = density
        self.samples = samples

    def rule(self, count: int) -> tuple[Array, Array]:
        """Return points `(P, d)` and weights `(P,)` that integrate against it, from `count` points an axis."""
        points, weights = gauss_grid(self.domain, count)
        if self.samples is not None:
            samples, shares = self.samples
            return np.vstack([points, samples]), np.append(FLOOR * weights, (1 - FLOOR) * shares)
        if self.density is not None:
            mass = weights * density_values("weight", self.density, points)
            return points, FLOOR * weights + (1 - FLOOR) * mass / max(mass.sum(), np.finfo(float).tiny)
        return points, weights

    def projector(self, kernels: Kernels, count: int) -> tuple[Array, Array]:
        """Return points `(P, d)` and the matrix `(P, M)` that turns values there into the best coefficients."""
        points, weights = self.rule(count)
        # Weighted least squares by QR: the coefficients are R⁻¹ Qᵀ √w · values.
        root = np.sqrt(weights)[:, None]
        q, r = np.linalg.qr(root * kernels.orthonormal(points))
        return points, root * solve_triangular(r, q.T).T


def measures(domain: Box, weight: Any) -> tuple[Measure, Measure]:
    """Return the measures for the agents and for the leaders that the argument `weight` stands for.

    `domain` is the box of the agents' whole states, and the leaders' measure is on its positions.
    """
    uniform = Measure(domain.positions)
    if weight is None:
        return Measure(domain), uniform
    if callable(weight):
        count = round(_DENSITY_PROBES ** (1 / domain.dimension))
        if not density_values("weight", weight, gauss_grid(domain, count)[0]).any():
            raise InputError(
                "weight must be positive somewhere, got zero all over the domain. Widen it, or pass samples."
            )
        return Measure(domain, density=weight), uniform
    if isinstance(weight, AgentResponse | ModelResponse):
        leaders = weight.leaders.transpose(0, 2, 1).reshape(-1, weight.leaders.shape[1])
        points, shares = _occupancy(weight)
        return _sampled(domain, points, shares), _sampled(domain.positions, leaders) if len(leaders) else uniform
    if hasattr(weight, "mass"):
        return _sampled(domain, weight.points, weight.mass), uniform
    points = weight.points() if hasattr(weight, "points") else weight
    return _sampled(domain, domain.inside("weight", points)), uniform


def _occupancy(run: AgentResponse | ModelResponse) -> tuple[Array, Array | None]:
    if isinstance(run, AgentResponse):
        return run.agents.transpose(0, 2, 1).reshape(-1, run.agents.shape[1]), None
    snapshots = [particles for state in run.states.T if (particles := run.model.particles(state)) is not None]
    if not snapshots:
        raise InputError(
            f"weight must be a run that has positions, got one of {run.model!r}. "
            "Pass a run of the swarm or of a Quadrature model."
        )
    return np.vstack([points for points, _ in snapshots]), np.concatenate([shares for _, shares in snapshots])


def _sampled(domain: Box, points: Array, shares: Array | None = None) -> Measure:
    if points.shape[1] != domain.dimension:
        raise InputError(f"weight must have {domain.dimension} axes, got {points.shape[1]}. Pass a run of this swarm.")
    points = np.clip(domain.wrap(points), domain.lower, domain.upper)
    shares = np.full(len(points), 1 / len(points)) if shares is None else shares / shares.sum()
    if len(points) > _MOST_SAMPLES:
        chosen = np.random.default_rng(0).choice(len(points), _MOST_SAMPLES, p=shares)
        return Measure(domain, samples=(points[chosen], np.full(_MOST_SAMPLES, 1 / _MOST_SAMPLES)))
    return Measure(domain, samples=(points, shares))
