"""Limited least squares of any size, by ADMM: each step scales the correction and clips eigenvalues."""

from collections.abc import Callable

import numpy as np

from momentctl.core.checks import Array
from momentctl.fit.convex.correction import Correction

GAP = 1e-4
_ROUNDS = 300
_STEPS_IN_ROUND = 40
_MEMORY = 10


def least_correction(correction: Correction, limits: Array, report: Callable[[float], None]) -> tuple[Array, float]:
    """Return the least z that keeps `limits` `(R,)`, and the share of ‖z‖² by which it may exceed the least.

    `report` gets that share after each round.
    """
    upper = limits[:, None]
    lower = -upper if len(correction.signs) == 2 else np.full_like(upper, -np.inf)
    squared_gains, base = correction.gains**2, correction.base
    inside = correction.inside(limits)
    room = limits - correction.log_norms(inside)

    def excess(matrices: Array) -> Array:
        """Return `matrices` less the nearest ones that keep the limits."""
        values, vectors = np.linalg.eigh((matrices + matrices.transpose(0, 2, 1)) / 2)
        return vectors * (values - np.clip(values, lower, upper))[:, None] @ vectors.transpose(0, 2, 1)

    def nearest(matrices: Array) -> Array:
        return correction.adjoint(matrices - base) / (1 / penalty + squared_gains)

    def advance(state: Array) -> Array:
        over = excess(state)
        return base + correction.matrices(nearest(state - 2 * over)) + over

    def dual_bound(multiplier: Array) -> float:
        """Return a lower bound on ‖z‖², from the best multiple of `multiplier`."""
        sizes = np.abs(np.linalg.eigvalsh(multiplier)).sum(axis=1)
        gain = np.vdot(multiplier, base) - np.where(np.isfinite(limits), limits, 0) @ sizes
        return float(max(gain, 0) ** 2 / max(np.sum(correction.adjoint(multiplier) ** 2), 1e-300))

    penalty = float(np.exp(-np.log(squared_gains).mean()))
    state, best, floor, gap = base - excess(base), inside, 0.0, 1.0
    for _ in range(_ROUNDS):
        state = _accelerated(advance, state)
        over = excess(state)
        z = nearest(state - 2 * over)
        broken = np.maximum(correction.log_norms(z) - limits, 0)
        kept = z + (broken / (broken + room)).max() * (inside - z)
        best, bound = min(best, kept, key=np.linalg.norm), dual_bound(over)
        floor = max(floor, bound)
        gap = 1 - floor / np.sum(best**2)
        report(gap)
        if gap <= GAP:
            break
        # A greater penalty favours the limits, and a smaller one the objective: serve whichever lags.
        size = np.sum(z**2)
        lag = (abs(np.sum(kept**2) - size) + 1e-9 * size) / (abs(size - bound) + 1e-9 * size)
        factor = float(np.clip(lag**0.25, 0.5, 2))
        penalty, state = penalty * factor, state - over + over / factor
    return best, max(float(gap), 0.0)


def _accelerated(advance: Callable[[Array], Array], state: Array) -> Array:
    """Iterate `advance` from `state` with Anderson's mixing, which is dropped whenever it does harm."""
    moves, turns = np.zeros((2, _MEMORY, state.size))
    products = np.zeros((_MEMORY, _MEMORY))
    image, count = advance(state), 0
    residual = (image - state).ravel()
    for _ in range(_STEPS_IN_ROUND):
        n = min(count, _MEMORY)
        damped = products[:n, :n] + (1e-10 * np.trace(products[:n, :n]) + 1e-300) * np.eye(n)
        trial = image - (np.linalg.solve(damped, turns[:n] @ residual) @ moves[:n]).reshape(state.shape)
        following = advance(trial)
        left = (following - trial).ravel()
        if n and left @ left > residual @ residual:
            count = 0
            continue
        k = count % _MEMORY
        moves[k], turns[k] = (following - image).ravel(), left - residual
        products[k] = products[:, k] = turns @ turns[k]
        image, residual, count = following, left, count + 1
    return image
