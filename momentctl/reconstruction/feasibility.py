"""Refuse impossible moments, with the least tolerance that would make them possible."""

import numpy as np
from scipy.optimize import linprog

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.kernels import Kernels
from momentctl.reconstruction.minimum import lower_bound
from momentctl.reconstruction.patches import Patch
from momentctl.reconstruction.possible import Atoms, rounding

# Presolving is slow on dense rows, and the default tolerances would hide the last stages of a search.
LP_OPTIONS = {"presolve": False, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}

_ROUNDS = 40
# Point masses this near to the moments leave nothing that a linear program could resolve.
_UNRESOLVED_GAP = 1e-7
# The least tolerance is found to half a percent. The searches behind its proof are this accurate: the first as a
# share of the gap, and the later ones as a share of the tolerance.
_PROVED_SHARE = 0.995
_FIRST_ACCURACY = 0.01
_LATER_ACCURACY = 0.002
_FIRST_POINTS = 1000
# The program's rows are scaled to the excess, but by no more than this factor from their own size. Its unknown may
# turn this far negative, which finds moments safely within the tolerance.
_MOST_ROW_SCALING = 1e6
_LEAST_EXCESS = -1e-3
# A tolerance is advised to three digits, and at least this share of the last above the least that would do.
_ADVICE_MARGIN = 0.01
_TINY = 1e-300


def feasible_points(kernels: Kernels, moments: Array, tolerance: Array, nearest: Atoms, support: Patch) -> Array:
    """Return points `(K, n)` of `support` that can carry moments within `tolerance` `(M,)` of `moments` `(M,)`.

    The error for impossible moments is raised only with a proof: a combination of the kernels whose mean is
    below its own least value on the support. The excess over the tolerance is bracketed between what such
    combinations prove to be `needed` and what some points have `attained`.
    """
    allowed = tolerance + rounding(kernels)

    def excess(points: Array, weights: Array) -> float:
        return float((np.abs(weights @ kernels(points) - moments) - allowed).max())

    def proof(direction: Array, points: Array, accuracy: float) -> tuple[float, Array]:
        """Return an excess that no distribution stays below, and where the combination is lower than at `points`."""
        direction = direction / max(np.abs(direction).sum(), _TINY)
        goal = (kernels(points) @ direction).min()
        least, lower = lower_bound(lambda x: kernels(x) @ direction, support, goal, accuracy)
        return float(least - direction @ moments - np.abs(direction) @ allowed), lower

    best = nearest.points
    attained = excess(best, nearest.weights)
    if attained <= 0 or nearest.gap < _UNRESOLVED_GAP:
        return best
    direction = -nearest.residual @ kernels.inverse_coordinates
    needed, _ = proof(direction, best, _FIRST_ACCURACY * nearest.gap**2 / np.abs(direction).sum())
    centers = support.centers[:: 1 + len(support.centers) // _FIRST_POINTS]
    points = np.vstack([best, centers[support.holds(centers)]])
    for _ in range(_ROUNDS):
        if needed > _PROVED_SHARE * attained:
            break
        if (found := _least_excess(kernels(points) - moments, allowed, attained)) is None:
            break
        weights, direction = found
        if (reached := excess(points, weights)) < attained:
            best = points[weights > 0]
            attained = reached
        if attained <= 0:
            break
        proved, lower = proof(direction, points, _LATER_ACCURACY * attained)
        needed = max(needed, proved)
        points = np.vstack([points, lower])
        if len(lower) == 0:
            break
    if min(needed, attained) > 0:
        raise impossible_moments(kernels, tolerance, attained)
    return best


def impossible_moments(kernels: Kernels, tolerance: Array, excess: float) -> InputError:
    """Return the error for moments that need `excess` more than `tolerance`."""
    if np.ptp(tolerance) == 0:
        within = f"within the tolerance {tolerance[0]:g}"
        remedy = f"The least that would do is tolerance={_rounded_up(tolerance[0] + excess):.3g}"
    else:
        within = "within their tolerances"
        remedy = f"The least that would do is to add {_rounded_up(excess):.3g} to each"
    return InputError(
        f"moments must be those of a distribution on {kernels.domain}, but these are impossible {within}. {remedy}; "
        "pass that or more, such as the model's error."
    )


def _least_excess(errors: Array, allowed: Array, scale: float) -> tuple[Array, Array] | None:
    """Return the weights with the least t in |weights·errors| ≤ allowed + t, and the dual direction."""
    sizes = np.abs(errors).max(axis=0) + allowed
    sizes = np.clip(scale, sizes / _MOST_ROW_SCALING, sizes * _MOST_ROW_SCALING)
    rows = (errors / sizes).T
    column = -scale / sizes[:, None]
    solution = linprog(
        np.append(np.zeros(len(errors)), 1),
        A_ub=np.block([[rows, column], [-rows, column]]),
        b_ub=np.tile(allowed / sizes, 2),
        A_eq=[np.append(np.ones(len(errors)), 0)],
        b_eq=[1],
        bounds=[(0, None)] * len(errors) + [(_LEAST_EXCESS, None)],
        options=LP_OPTIONS,
    )
    if not solution.success:
        return None
    weights = np.maximum(solution.x[:-1], 0)
    above, below = np.split(solution.ineqlin.marginals, 2)
    return weights / weights.sum(), (below - above) / sizes


def _rounded_up(value: float) -> float:
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return float(np.ceil(value / unit + _ADVICE_MARGIN) * unit)
