"""Let noise push overlapping components apart, instead of widening each of them.

If each component took the noise alone, Ṗ = σσᵀ, all would forget their start and merge into one Gaussian. But
diffusion is also the flow down the gradient of the entropy, with the velocity −D ∇log ρ and D = σσᵀ/2. The
components follow that flow for the entropy H = −Σ wₐ log cₐ, with the crowding cₐ = Σ w_b N(mₐ − m_b; Pₐ + P_b).
This H is a lower bound on the mixture's, by Jensen's inequality. An affine map changes it as it does the true
one, so the population's centroid and covariance move exactly as under the noise.
"""

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.models.mixture.components import Factor, Gaussian
from momentctl.models.mixture.layout import Layout
from momentctl.models.mixture.terms import Items, Term

MOST_AXES = 3
"""With more axes the Jacobian of a pair takes too long to build, and each component takes the noise alone."""

# The share of the noise that acts through H. Near 1, the components cut off the population's tails. Below
# about 3/4 they merge again.
_SHARE = 0.85
# Overlaps are taken at a resolution of this share of each half width. The flow among narrower components would
# be arbitrarily stiff.
_RESOLUTION = 3e-3
_TINY = 1e-300


class Exchange:
    """What the entropy's flow adds to the rates, given that each Ṗ includes σσᵀ = `noise` `(n, n)` already.

    H knows nothing of walls, so the flow between two components is scaled by the `openness` `(K,)` of both.
    """

    def __init__(self, layout: Layout, box: Box, noise: Array, openness: Term | None) -> None:
        self._layout = layout
        own, a = layout.symbolic("a")
        other, b = layout.symbolic("b")
        weights = ca.SX.sym("weights", 2)
        crowding = ca.SX.sym("crowding", 2)
        blur = np.diag((_RESOLUTION * box.half_widths) ** 2)
        a = Gaussian(a.mean, a.covariance + blur)
        b = Gaussian(b.mean, b.covariance + blur)
        overlap, pull, precision = _overlap(a, b, box)

        first, second = np.triu_indices(layout.count)
        items = layout.pairs(first, second, np.zeros(0, dtype=int))._replace(writes=np.column_stack([first, second]))
        inputs = ca.vertcat(own, other, weights)
        self._stages = [Term(inputs, overlap * weights[[1, 0]], items, layout.count, layout.size)]
        staged = crowding
        share = _SHARE
        if openness is not None:
            self._stages.append(openness)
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
        front = layout.count * len(self._stages)
        first, second = np.triu_indices(layout.count, 1)
        reads, writes, factors = layout.pairs(first, second, np.zeros(0, dtype=int))
        pair = np.column_stack([first, second])
        reads = np.hstack([*(start + pair for start in range(0, front, layout.count)), front + reads])
        items = Items(reads, writes, factors)
        self._rates = Term(ca.vertcat(staged, inputs), ca.vertcat(*rates), items, layout.size, front + layout.size)

    def __call__(self, source: ca.MX) -> ca.MX:
        """Return the rates, `(size,)`."""
        return self._rates(ca.vertcat(*(stage(source) for stage in self._stages), source))

    def linearize(self, source: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the rates and their Jacobian `(size, columns)`."""
        layout = self._layout
        staged, slopes = zip(*(stage.linearize(source) for stage in self._stages), strict=True)
        rates, jacobian = self._rates.linearize(ca.vertcat(*staged, source))
        total = jacobian[:, -layout.size :] + jacobian[:, : -layout.size] @ ca.vertcat(*slopes)
        return rates, ca.horzcat(total, ca.MX.zeros(layout.size, layout.columns - layout.size))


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
