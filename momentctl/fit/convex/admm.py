"""Limited least squares of any size, by ADMM.

It minimises ‖z‖² subject to X = base + L z and limits on the eigenvalues of each matrix of X. LᵀL is diagonal,
so the step in z is a scaling, and the step in X clips eigenvalues. The iteration is written in its
Douglas–Rachford form, on one array of matrices, which lets Anderson's method accelerate it.
"""

from collections.abc import Callable

import numpy as np

from momentctl.core.checks import Array
from momentctl.fit.convex.correction import Correction

GAP = 1e-4
"""The relative gap at which it stops. ADMM gains further digits slowly, and they change no model."""

# After each round the gap is bounded and the penalty adapted, which restarts the acceleration.
_ROUNDS = 300
_STEPS_IN_ROUND = 40
# The penalty changes by this root of the imbalance, and at most by this factor, so that it does not oscillate.
_PENALTY_EXPONENT = 0.25
_MOST_PENALTY_CHANGE = 2.0
# Differences below this share of the objective are no sign of imbalance.
_NEGLIGIBLE = 1e-9
# The steps that Anderson's method combines, and the relative ridge of its normal equations.
_MEMORY = 10
_RIDGE = 1e-10
_TINY = 1e-300


def least_correction(correction: Correction, limits: Array, report: Callable[[float], None]) -> tuple[Array, float]:
    """Return the least z that keeps `limits` `(R,)`, and the share of ‖z‖² by which it may exceed the least.

    `report` gets that share after each round.
    """
    splitting = _Splitting(correction, limits)
    interior = correction.inside(limits)
    margins = limits - correction.log_norms(interior)
    state = correction.base - splitting.excess(correction.base)
    best = interior
    lower_bound = 0.0
    gap = 1.0
    for _ in range(_ROUNDS):
        state = _accelerated(splitting.advance, state)
        multiplier = splitting.excess(state)
        z = splitting.nearest(state - 2 * multiplier)
        # An iterate breaks the limits slightly. They are convex, so a short move towards the interior keeps them.
        violations = np.maximum(correction.log_norms(z) - limits, 0)
        feasible = z + (violations / (violations + margins)).max() * (interior - z)
        best = min(best, feasible, key=np.linalg.norm)
        bound = splitting.dual_bound(multiplier)
        lower_bound = max(lower_bound, bound)
        gap = 1 - lower_bound / np.sum(best**2)
        report(gap)
        if gap <= GAP:
            break
        factor = _penalty_change(float(np.sum(feasible**2)), float(np.sum(z**2)), bound)
        splitting.penalty *= factor
        state = state - multiplier + multiplier / factor
    return best, max(float(gap), 0.0)


class _Splitting:
    """The two halves of a step, for a `penalty` that the caller adapts."""

    def __init__(self, correction: Correction, limits: Array) -> None:
        self._correction = correction
        self._limits = limits
        self._upper = limits[:, None]
        self._lower = -self._upper if len(correction.signs) == 2 else np.full_like(self._upper, -np.inf)
        self._squared_gains = correction.gains**2
        # The geometric mean balances the directions that L magnifies most and least.
        self.penalty = float(np.exp(-np.log(self._squared_gains).mean()))

    def excess(self, matrices: Array) -> Array:
        """Return `matrices` less the nearest ones that keep the limits."""
        values, vectors = np.linalg.eigh((matrices + matrices.transpose(0, 2, 1)) / 2)
        beyond = values - np.clip(values, self._lower, self._upper)
        return vectors * beyond[:, None] @ vectors.transpose(0, 2, 1)

    def nearest(self, matrices: Array) -> Array:
        """Return the z of least ‖z‖² + penalty·‖base + L z − matrices‖²."""
        correction = self._correction
        return correction.adjoint(matrices - correction.base) / (1 / self.penalty + self._squared_gains)

    def advance(self, state: Array) -> Array:
        """Return the next state. Its excess is the scaled multiplier, and the rest is X."""
        multiplier = self.excess(state)
        return self._correction.base + self._correction.matrices(self.nearest(state - 2 * multiplier)) + multiplier

    def dual_bound(self, multiplier: Array) -> float:
        """Return a lower bound on ‖z‖²: the Lagrange dual, at the best multiple of `multiplier`."""
        nuclear_norms = np.abs(np.linalg.eigvalsh(multiplier)).sum(axis=1)
        finite_limits = np.where(np.isfinite(self._limits), self._limits, 0)
        gain = np.vdot(multiplier, self._correction.base) - finite_limits @ nuclear_norms
        return float(max(gain, 0) ** 2 / max(np.sum(self._correction.adjoint(multiplier) ** 2), _TINY))


def _penalty_change(feasible: float, current: float, bound: float) -> float:
    """Return the penalty's factor. A greater penalty serves the limits, and a smaller one the objective."""
    noise = _NEGLIGIBLE * current
    imbalance = (abs(feasible - current) + noise) / (abs(current - bound) + noise)
    return float(np.clip(imbalance**_PENALTY_EXPONENT, 1 / _MOST_PENALTY_CHANGE, _MOST_PENALTY_CHANGE))


def _accelerated(advance: Callable[[Array], Array], state: Array) -> Array:
    """Iterate `advance` from `state` with Anderson's mixing, whose history is dropped whenever it does harm."""
    image_changes = np.zeros((_MEMORY, state.size))
    residual_changes = np.zeros((_MEMORY, state.size))
    gram = np.zeros((_MEMORY, _MEMORY))
    image = advance(state)
    residual = (image - state).ravel()
    stored = 0
    for _ in range(_STEPS_IN_ROUND):
        n = min(stored, _MEMORY)
        damped = gram[:n, :n] + (_RIDGE * np.trace(gram[:n, :n]) + _TINY) * np.eye(n)
        mixing = np.linalg.solve(damped, residual_changes[:n] @ residual)
        trial = image - (mixing @ image_changes[:n]).reshape(state.shape)
        next_image = advance(trial)
        next_residual = (next_image - trial).ravel()
        if n and next_residual @ next_residual > residual @ residual:
            stored = 0
            continue
        slot = stored % _MEMORY
        image_changes[slot] = (next_image - image).ravel()
        residual_changes[slot] = next_residual - residual
        gram[slot] = gram[:, slot] = residual_changes @ residual_changes[slot]
        image = next_image
        residual = next_residual
        stored += 1
    return image
