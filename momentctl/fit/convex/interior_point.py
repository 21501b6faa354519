"""A primal-dual interior-point method, with Mehrotra's corrector, for fits of up to a few thousand unknowns.

It follows the path S Z = μ I of slacks S and multipliers Z towards μ = 0. A general solver would expand the
grid's Kronecker structure into tens of millions of entries.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from momentctl.core.checks import Array
from momentctl.fit.convex.cones import Cone

MAX_UNKNOWNS = 5000
"""The normal equations are dense: 200 MB and a few seconds for each step at this size."""

GAP = 1e-6
"""The relative gap at which it stops."""

# A fit takes 15 to 60 steps.
_STEPS = 150
# Once the gap is this small, so many steps without a better one mean that rounding has taken over.
_NEARLY_DONE = 1e-3
_PATIENCE = 12
# A step goes this share of the way to the boundary, so that the next starts well inside.
_STEP_SHARE = 0.95
# The shares of the diagonal that are added, in turn, until the normal equations can be factored.
_JITTERS = (1e-15, 1e-13, 1e-11)
# With fewer unknowns, the threads of NumPy's and SciPy's BLAS only get in each other's way.
_FEWEST_FOR_THREADS = 2000


class _Direction(NamedTuple):
    """Newton's step of x, the slacks and the multipliers, and how far the first two and the last may go."""

    x: Array
    slacks: list[Array]
    multipliers: list[Array]
    primal_length: float
    dual_length: float


def minimize(
    cones: Sequence[Cone], multipliers: Sequence[Array], x: Array, bounds: int, report: Callable[[float], None]
) -> tuple[Array, float]:
    """Minimise the sum of the last `bounds` entries of x, or ‖x‖²/2 if that is 0, within `cones`.

    `x` starts strictly inside and stays there. Return the best x, and the share of its objective by which it
    may exceed the least, which `report` also gets at each step.
    """
    quadratic = bounds == 0
    best = x
    least_gap = np.inf
    idle_steps = 0
    threads = 1 if len(x) < _FEWEST_FOR_THREADS else None
    # A failed factorisation or a NaN means that rounding has taken over; the caller judges the best gap by then.
    with threadpool_limits(threads, "blas"), suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slacks = [cone.slack(x) for cone in cones]
            gradient = x if quadratic else np.append(np.zeros(len(x) - bounds), np.ones(bounds))
            objective = float(x @ x / 2 if quadratic else x[-bounds:].sum())
            # The gap is the complementarity, and what the multipliers leave of the gradient.
            dual_residual = float(np.linalg.norm(_adjoint(cones, multipliers, len(x)) - gradient))
            gap = _inner(slacks, multipliers) / objective
            gap += dual_residual**2 / 2 / objective if quadratic else dual_residual
            idle_steps = 0 if gap < least_gap or least_gap > _NEARLY_DONE else idle_steps + 1
            if gap < least_gap:
                best = x
                least_gap = gap
                report(gap)
            if not gap > GAP or idle_steps > _PATIENCE:
                break
            x, multipliers = _step(cones, slacks, multipliers, x, gradient, quadratic)
    return best, float(least_gap)


def _step(
    cones: Sequence[Cone], slacks: list[Array], multipliers: Sequence[Array], x: Array, gradient: Array, quadratic: bool
) -> tuple[Array, list[Array]]:
    """Return x and the multipliers after one predictor and one corrector, which share a factorisation."""
    inverses = [cone.invert(slack) for cone, slack in zip(cones, slacks, strict=True)]
    matrix = np.eye(len(x)) if quadratic else np.zeros((len(x), len(x)))
    for cone, multiplier, inverse in zip(cones, multipliers, inverses, strict=True):
        cone.add_curvature(matrix, multiplier, inverse)
    factor = _factor(matrix)

    def products(first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        return [cone.product(*factors) for cone, *factors in zip(cones, first, second, inverses, strict=True)]

    def direction(targets: list[Array] | None) -> _Direction:
        """Return the step after which the multipliers are `targets`, or zero, but for the slacks' change."""
        descent = -gradient if targets is None else _adjoint(cones, targets, len(x)) - gradient
        move = cho_solve(factor, descent, check_finite=False)
        slack_steps = [cone.change(move) for cone in cones]
        steps = [-z - product for z, product in zip(multipliers, products(multipliers, slack_steps), strict=True)]
        if targets is not None:
            steps = _moved(steps, targets, 1.0)
        primal = _length(cones, slacks, slack_steps)
        dual = _length(cones, multipliers, steps)
        if quadratic:
            # The gradient depends on x, so both sides have to go equally far.
            primal = dual = min(primal, dual)
        return _Direction(move, slack_steps, steps, primal, dual)

    predictor = direction(None)
    now = _inner(slacks, multipliers)
    predicted = _inner(
        _moved(slacks, predictor.slacks, predictor.primal_length),
        _moved(multipliers, predictor.multipliers, predictor.dual_length),
    )
    # Mehrotra's rule: the farther the predictor gets, the smaller the μ that the corrector aims at.
    mu = np.clip(predicted / now, 0, 1) ** 2 * now / sum(cone.degree for cone in cones)
    second_order = products(predictor.multipliers, predictor.slacks)
    corrector = direction([mu * inverse - term for inverse, term in zip(inverses, second_order, strict=True)])
    return x + corrector.primal_length * corrector.x, _moved(multipliers, corrector.multipliers, corrector.dual_length)


def _factor(matrix: Array) -> tuple[Array, bool]:
    """Factor the lower triangle of `matrix`, with as little added to the diagonal as rounding demands."""
    diagonal = matrix.diagonal().copy()
    for jitter in _JITTERS:
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        with suppress(np.linalg.LinAlgError):
            return cho_factor(matrix.T, check_finite=False)
    raise np.linalg.LinAlgError


def _length(cones: Sequence[Cone], values: Sequence[Array], changes: Sequence[Array]) -> float:
    approach = max(cone.approach(value, change) for cone, value, change in zip(cones, values, changes, strict=True))
    return 1 / max(1.0, approach / _STEP_SHARE)


def _adjoint(cones: Sequence[Cone], values: Sequence[Array], size: int) -> Array:
    total = np.zeros(size)
    for cone, value in zip(cones, values, strict=True):
        cone.add_adjoint(total, value)
    return total


def _inner(first: Sequence[Array], second: Sequence[Array]) -> float:
    return float(sum(np.vdot(one, other) for one, other in zip(first, second, strict=True)))


def _moved(values: Sequence[Array], changes: Sequence[Array], length: float) -> list[Array]:
    return [value + length * change for value, change in zip(values, changes, strict=True)]
