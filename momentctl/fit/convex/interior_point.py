"""A primal-dual interior-point method, with Mehrotra's corrector, for fits of up to a few thousand unknowns.

A general solver would expand the grid's Kronecker structure into tens of millions of entries.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from threadpoolctl import threadpool_limits

from momentctl.core.checks import Array
from momentctl.fit.convex.cones import Band, Spectra

MAX_UNKNOWNS = 5000
GAP = 1e-6
_STEPS = 150
_PATIENCE = 12
# With fewer unknowns, the threads of NumPy's and SciPy's BLAS only get in each other's way.
_FEWEST_FOR_THREADS = 2000

Cone = Band | Spectra


def minimize(
    cones: Sequence[Cone], multipliers: Sequence[Array], x: Array, bounds: int, report: Callable[[float], None]
) -> tuple[Array, float]:
    """Minimise the sum of the last `bounds` entries of x, or ‖x‖²/2 if that is 0, within `cones`.

    `x` starts strictly inside and stays there. Return the best x, and the share of its objective by which it
    may exceed the least, which `report` also gets at each step.
    """
    best, least, idle = x, np.inf, 0
    threads = 1 if len(x) < _FEWEST_FOR_THREADS else None
    # A failed factorisation or a NaN means that rounding has taken over; the caller judges the best gap by then.
    with threadpool_limits(threads, "blas"), suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            slacks = [cone.slack(x) for cone in cones]
            gradient = np.append(np.zeros(len(x) - bounds), np.ones(bounds)) if bounds else x
            missing = float(np.linalg.norm(_adjoint(cones, multipliers, len(x)) - gradient))
            value = float(x[-bounds:].sum() if bounds else x @ x / 2)
            gap = _inner(slacks, multipliers) / value + (missing if bounds else missing**2 / 2 / value)
            idle = 0 if gap < least or least > 1e-3 else idle + 1
            if gap < least:
                best, least = x, gap
                report(gap)
            if not gap > GAP or idle > _PATIENCE:
                break
            x, multipliers = _step(cones, slacks, multipliers, x, gradient, quadratic=not bounds)
    return best, float(least)


def _step(
    cones: Sequence[Cone], slacks: list[Array], multipliers: Sequence[Array], x: Array, gradient: Array, quadratic: bool
) -> tuple[Array, list[Array]]:
    inverses = [cone.invert(slack) for cone, slack in zip(cones, slacks, strict=True)]
    matrix = np.eye(len(x)) if quadratic else np.zeros((len(x), len(x)))
    for cone, multiplier, inverse in zip(cones, multipliers, inverses, strict=True):
        cone.add_curvature(matrix, multiplier, inverse)
    factor = _factor(matrix)

    def direction(aims: list[Array] | None) -> tuple[Array, list[Array], list[Array], float, float]:
        """Return Newton's step of x, the slacks and the multipliers towards `aims`, and how far each may go."""
        pull = -gradient if aims is None else _adjoint(cones, aims, len(x)) - gradient
        move = cho_solve(factor, pull, check_finite=False)
        changes = [cone.change(move) for cone in cones]
        shifts = [
            -z - cone.product(z, s, w) for cone, z, s, w in zip(cones, multipliers, changes, inverses, strict=True)
        ]
        if aims is not None:
            shifts = [shift + aim for shift, aim in zip(shifts, aims, strict=True)]
        primal, dual = _length(cones, slacks, changes), _length(cones, multipliers, shifts)
        if quadratic:
            primal = dual = min(primal, dual)
        return move, changes, shifts, primal, dual

    _, changes, shifts, primal, dual = direction(None)
    now = _inner(slacks, multipliers)
    then = _inner(_moved(slacks, changes, primal), _moved(multipliers, shifts, dual))
    target = np.clip(then / now, 0, 1) ** 2 * now / sum(cone.degree for cone in cones)
    move, _, shifts, primal, dual = direction(
        [target * w - cone.product(z, s, w) for cone, z, s, w in zip(cones, shifts, changes, inverses, strict=True)]
    )
    return x + primal * move, _moved(multipliers, shifts, dual)


def _factor(matrix: Array) -> tuple[Array, bool]:
    """Factor the lower triangle of `matrix`, with as little added to the diagonal as rounding demands."""
    diagonal = matrix.diagonal().copy()
    for jitter in (1e-15, 1e-13, 1e-11):
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        with suppress(np.linalg.LinAlgError):
            return cho_factor(matrix.T, check_finite=False)
    raise np.linalg.LinAlgError


def _length(cones: Sequence[Cone], values: Sequence[Array], changes: Sequence[Array]) -> float:
    approach = max(cone.approach(value, change) for cone, value, change in zip(cones, values, changes, strict=True))
    return 1 / max(1.0, approach / 0.95)


def _adjoint(cones: Sequence[Cone], values: Sequence[Array], size: int) -> Array:
    total = np.zeros(size)
    for cone, value in zip(cones, values, strict=True):
        cone.add_adjoint(total, value)
    return total


def _inner(first: Sequence[Array], second: Sequence[Array]) -> float:
    return float(sum(np.vdot(one, other) for one, other in zip(first, second, strict=True)))


def _moved(values: Sequence[Array], changes: Sequence[Array], length: float) -> list[Array]:
    return [value + length * change for value, change in zip(values, changes, strict=True)]
