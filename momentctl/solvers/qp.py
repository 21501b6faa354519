"""A dense quadratic program with many rows, few of which matter."""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError

_MOST_ADDED = 60


def solve_qp(hessian: Array, gradient: Array, matrix: Any, values: Array, give: Array, compliance: Array) -> Array:
    """Return the x that minimises ½ xᵀ`hessian` x + `gradient`ᵀx, with `values` + `matrix` x ≥ 0 but for slack.

    `matrix` need only offer `@` and the indexing of rows. Row i yields like a spring, by
    λᵢ·(`compliance`ᵢ + `give`ᵢ·aᵢᵀH⁻¹aᵢ) under its multiplier λᵢ. A tiny `give` makes a row hard whatever its
    units, while a program whose rows conflict still has the solution that breaks them least. The dual is a
    non-negative least-squares problem on the rows that were found broken.
    """
    factor, failed = lapack.dpotrf(hessian.T, lower=True, overwrite_a=True, clean=False)
    free = -lapack.dpotrs(factor, gradient, lower=True)[0]
    if failed or not np.isfinite(free).all():
        raise SolverError(
            "The quadratic program has no finite solution. Raise effort, or check the model with validate."
        )
    at_free = values + matrix @ free
    step, current, active = free, at_free.copy(), np.zeros(0, dtype=int)
    settled, whitened = np.zeros(len(values), dtype=bool), np.zeros((len(free), 0))
    for _ in range(200):
        current[active] = 0
        broken = np.flatnonzero((current < -1e-9 * (1 + np.abs(values))) & ~settled)
        if not broken.size:
            return step
        broken = broken[np.argsort(current[broken])[:_MOST_ADDED]]
        rows = matrix[broken]
        added = lapack.dtrtrs(factor, rows.T, lower=True)[0]
        # No input moves these rows.
        settled[broken] = stuck = np.abs(rows).max(axis=1) < 1e-12 * np.abs(current[broken])
        active, whitened = np.append(active, broken[~stuck]), np.hstack([whitened, added[:, ~stuck]])
        if not active.size:
            continue
        sizes = np.sqrt(np.einsum("ij,ij->j", whitened, whitened) + compliance[active])
        gram = (whitened / sizes).T @ (whitened / sizes)
        gram.flat[:: len(active) + 1] += give[active] + compliance[active] / sizes**2
        root = lapack.dpotrf(gram)[0]
        target = lapack.dtrtrs(root, -at_free[active] / sizes, trans=1)[0]
        multipliers = nnls(root, target, maxiter=50 * len(active))[0] / sizes
        step = free + lapack.dtrtrs(factor, whitened @ multipliers, lower=True, trans=1)[0]
        current = values + matrix @ step
        settled[active[(multipliers == 0) & (current[active] < 0)]] = True
        active, whitened = active[multipliers > 0], whitened[:, multipliers > 0]
    raise SolverError("The quadratic program did not converge. Raise effort, or relax the constraints.")
