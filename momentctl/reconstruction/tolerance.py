"""Refuse impossible moments, with the least tolerance that would make them possible."""

import numpy as np
from scipy.optimize import linprog

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.kernels import Kernels
from momentctl.reconstruction.floor import floor
from momentctl.reconstruction.patches import whole
from momentctl.reconstruction.possible import Atoms, rounding

LP_OPTIONS = {"presolve": False, "primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}

_ROUNDS = 40


def possible_points(kernels: Kernels, moments: Array, tolerance: Array, nearest: Atoms) -> Array:
    """Return points `(K, d)` that can carry moments within `tolerance` `(M,)` of `moments` `(M,)`.

    The error for impossible moments is raised only with a proof: a combination of the kernels whose mean is
    below its own least value on the domain.
    """
    domain, allowed = whole(kernels), tolerance + rounding(kernels)

    def excess(points: Array, weights: Array) -> float:
        return float((np.abs(weights @ kernels(points) - moments) - allowed).max())

    def proof(direction: Array, accuracy: float) -> tuple[float, Array]:
        """Return an excess that no distribution stays below, and the points that limit it."""
        direction = direction / max(np.abs(direction).sum(), 1e-300)
        goal = (kernels(points) @ direction).min()
        least, lower = floor(lambda x: kernels(x) @ direction, domain, goal, accuracy)
        return float(least - direction @ moments - np.abs(direction) @ allowed), lower

    points = best = nearest.points
    enough = excess(points, nearest.weights)
    if enough <= 0 or nearest.gap < 1e-7:
        return points
    direction = -nearest.residual @ kernels.inverse_coordinates
    needed, _ = proof(direction, 0.01 * nearest.gap**2 / np.abs(direction).sum())
    points = np.vstack([points, domain.centers[:: 1 + len(domain.centers) // 1000]])
    for _ in range(_ROUNDS):
        if needed > 0.995 * enough or (found := _least_excess(kernels(points) - moments, allowed, enough)) is None:
            break
        weights, direction = found
        if (reached := excess(points, weights)) < enough:
            best, enough = points[weights > 0], reached
        if enough <= 0:
            break
        proved, lower = proof(direction, 0.002 * enough)
        needed, points = max(needed, proved), np.vstack([points, lower])
        if len(lower) == 0:
            break
    if min(needed, enough) > 0:
        raise impossible(kernels, tolerance, enough)
    return best


def impossible(kernels: Kernels, tolerance: Array, excess: float) -> InputError:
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
    sizes = np.clip(scale, 1e-6 * sizes, 1e6 * sizes)
    rows, column = (errors / sizes).T, -scale / sizes[:, None]
    solution = linprog(
        np.append(np.zeros(len(errors)), 1),
        A_ub=np.block([[rows, column], [-rows, column]]),
        b_ub=np.tile(allowed / sizes, 2),
        A_eq=[np.append(np.ones(len(errors)), 0)],
        b_eq=[1],
        bounds=[(0, None)] * len(errors) + [(-1e-3, None)],
        options=LP_OPTIONS,
    )
    if not solution.success:
        return None
    weights, (above, below) = np.maximum(solution.x[:-1], 0), np.split(solution.ineqlin.marginals, 2)
    return weights / weights.sum(), (below - above) / sizes


def _rounded_up(value: float) -> float:
    unit = 10 ** (np.floor(np.log10(value)) - 2)
    return float(np.ceil(value / unit + 0.01) * unit)
