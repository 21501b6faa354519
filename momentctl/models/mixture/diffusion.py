"""Let noise push overlapping components apart, instead of widening each of them.

If each component took the noise alone, Ṗ = σσᵀ, all would forget their start and merge into one Gaussian. But
diffusion is also the flow down the gradient of the entropy, with the velocity −D ∇log ρ and D = σσᵀ/2. The
components follow that flow for the entropy H = −Σ wₐ log cₐ, with the crowding cₐ = Σ w_b N(mₐ − m_b; Pₐ + P_b).
This H is a lower bound on the mixture's, by Jensen's inequality. An affine map changes it as it does the true
one, so the population's centroid and covariance move exactly as under the noise.
"""

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import round_cloud
from momentctl.core.checks import Array
from momentctl.core.degree import degree
from momentctl.core.graph import Graph
from momentctl.core.regions import Box
from momentctl.models.mixture.components import Factor, Gaussian
from momentctl.models.mixture.layout import SourceLayout
from momentctl.models.mixture.terms import Items, MappedSum, Staged, Term
from momentctl.native import Struct
from momentctl.native.laws import law

LEAST_SPREAD = 1e-6
"""In half widths, for a population that has no spread at all."""

# With more axes the Jacobian of a pair takes too long to build, and each component takes the noise alone.
_MOST_AXES = 3

# The share of the noise that acts through H. The rest keeps each component from collapsing. Less leaves them so wide
# that some stay on a ridge which the agents have left, and below about 3/4 they merge.
_SHARE = 0.99
# Overlaps are taken at a resolution of this share of the population's spread. The flow among narrower components
# would be arbitrarily stiff.
_RESOLUTION = 0.02
_TINY = 1e-300


def exchanges(swarm: Swarm, count: int) -> bool:
    """Tell whether noise acts through H. Under affine laws each component stays Gaussian, and needs nothing more.

    Nor does it if the noise varies, which is no gradient flow of H.
    """
    axes = range(swarm.states.dimension)
    if not isinstance(swarm.noise, np.ndarray) or count == 1 or len(axes) > _MOST_AXES:
        return False
    if swarm.equations.bounded or not swarm.equations.additive:
        return True
    return any(degree(rate, axes) > 1 for rate in (swarm.own_rate, swarm.pair_rate) if rate is not None)


def outweighing(swarm: Swarm) -> Graph:
    """Return (a point, a distance along the noise, the context) → whether the laws outweigh the noise that far off."""
    assert swarm.diffusion is not None
    equations = swarm.equations
    team = swarm.team
    point, _, _, common, context = equations.rate.symbols()
    distance = ca.SX.sym("distance")
    given = (ca.DM.zeros(common.numel()), context)
    # The leaders are not known yet. Beside the crowd they give the shortest distance.
    beside = ca.repmat(ca.vertcat(point[: team.dimension], ca.DM.zeros(team.states - team.dimension)), team.count)

    def rate(x: ca.SX) -> ca.SX:
        crowd = ca.SX(0, 1) if equations.pair_term is None else equations.pair_term.function(x, point, *given)
        return equations.rate.function(x, crowd, beside, *given)

    directions = swarm.diffusion.T / np.linalg.norm(swarm.diffusion)
    changes = [ca.norm_2(rate(point + distance * ca.DM(step)) - rate(point)) for step in (*directions, *-directions)]
    return Graph.of([point, distance, context], distance * ca.mmax(ca.vertcat(*changes)) > np.sum(swarm.diffusion**2))


def parting_struct(swarm: Swarm, count: int, outweighed: Graph) -> Struct:
    """Return the `Parting` of `parting.c` for `count` components."""
    assert swarm.diffusion is not None
    directions = swarm.diffusion / np.linalg.norm(swarm.diffusion)
    return Struct(
        "Parting",
        sources=directions.shape[1],
        farthest=np.linalg.norm(swarm.states.half_widths @ np.abs(directions)),
        directions=directions,
        offsets=round_cloud(count, directions.shape[1]) @ directions.T,
        outweighed=law(outweighed),
    )


def exchange(layout: SourceLayout, box: Box, noise: Array, openness: MappedSum | None) -> Term:
    """Return what the entropy's flow adds to the rates, given that each Ṗ includes σσᵀ = `noise` `(n, n)` already.

    H knows nothing of walls, so the flow between two components is scaled by the `openness` `(K,)` of both.
    """
    own, a = layout.symbolic("a")
    other, b = layout.symbolic("b")
    weights = ca.SX.sym("weights", 2)
    crowding = ca.SX.sym("crowding", 2)
    spreads = ca.SX.sym("spreads", layout.axes)
    blur = ca.diag((_RESOLUTION * spreads) ** 2)
    a = Gaussian(a.mean, a.covariance + blur)
    b = Gaussian(b.mean, b.covariance + blur)
    overlap, pull, precision = _overlap(a, b, box)

    first, second = np.triu_indices(layout.count)
    items = layout.pairs(first, second, layout.spreads)._replace(writes=np.column_stack([first, second]))
    inputs = ca.vertcat(own, other, weights, spreads)
    stages: list[Term] = [MappedSum(inputs, overlap * weights[[1, 0]], items, layout.count, layout.columns)]
    staged = crowding
    share = _SHARE
    if openness is not None:
        stages.append(openness)
        staged = ca.vertcat(crowding, ca.SX.sym("openness", 2))
        share = _SHARE * staged[2] * staged[3]

    # The derivatives of H in the mean and the covariance of each component of a pair.
    shares = share * overlap / (crowding + _TINY)
    diffusivity = ca.sum1(shares) * ca.sparsify(ca.DM(noise / 2))
    velocity = diffusivity @ pull
    slope = diffusivity @ (precision - pull @ pull.T)
    rates = []
    for k, (component, sign) in enumerate([(a, 1), (b, -1)]):
        mean, covariance = component.carried(sign * velocity, slope)
        rates.append(weights[1 - k] * Gaussian(mean, covariance - shares[k] * noise).entries)

    # The source of this term has the results of the stages in front.
    front = layout.count * len(stages)
    first, second = np.triu_indices(layout.count, 1)
    reads, writes, factors = layout.pairs(first, second, layout.spreads)
    pair = np.column_stack([first, second])
    reads = np.hstack([*(start + pair for start in range(0, front, layout.count)), front + reads])
    items = Items(reads, writes, factors)
    exchanged = MappedSum(ca.vertcat(staged, inputs), ca.vertcat(*rates), items, layout.size, front + layout.columns)
    return Staged(stages, exchanged)


def _overlap(a: Gaussian, b: Gaussian, box: Box) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return N(Δ; Σ) up to a constant factor, Σ⁻¹Δ and Σ⁻¹, for Δ = mₐ − m_b and Σ = Pₐ + P_b."""
    n = box.dimension
    factor = Factor.of(a.covariance + b.covariance, box.half_widths, n)
    inverse = factor.divide(ca.SX.eye(n))
    offset = box.nearest_image(a.mean, b.mean) - b.mean
    whitened = inverse @ offset
    overlap = ca.exp(-ca.sumsqr(whitened) / 2)
    for axis in range(n):
        overlap *= factor.reciprocals[axis] * box.half_widths[axis]
        if box.periodic[axis]:
            # It fades towards the far side of a ring, where the nearest copy changes.
            overlap *= 1 - (offset[axis] / box.half_widths[axis]) ** 4
    return overlap, inverse.T @ whitened, inverse.T @ inverse
