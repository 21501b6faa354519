"""The norm that an error is measured in, and the log-norm that goes with it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_lyapunov

from momentctl.core.checks import Array, as_array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.models.projection.algebra import complement, log_norm, mass_weights
from momentctl.models.projection.model import ProjectedModel

# An entry or an eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-14
# A pole that is nearer to the imaginary axis than this share of the fastest cannot be told from one on it.
_STABILITY_MARGIN = 1e-9
_TINY = 1e-300


class ErrorNorm(Immutable):
    """The `order`-norm of `weight` `(M, M)` times an error in the moments of `model`.

    With `same_mass`, errors leave the total mass alone, and log-norms are taken on such errors only.

    Attributes:
        rows: `weight`, for errors in the orthonormal kernels.
        without_mass: Whether the mass is left out of the log-norms.
    """

    def __init__(self, model: ProjectedModel, order: float, weight: Array, same_mass: bool) -> None:
        self.order = order
        self.weight = weight
        self.rows = weight @ model.kernels.coordinates
        inverse_weight = np.linalg.inv(weight)
        mass = mass_weights(model.kernels) if same_mass else None
        if mass is not None:
            mass = mass @ inverse_weight
            # The 1- and ∞-norms keep their form on a subspace only if that is spanned by axes.
            if order != 2 and np.count_nonzero(np.abs(mass) > _ROUNDING * np.abs(mass).max()) > 1:
                mass = None
        self.without_mass = mass is not None
        basis = complement(mass, model.size)
        self._left = basis.T @ self.rows
        self._right = model.kernels.inverse_coordinates @ inverse_weight @ basis

    def __call__(self, vectors: Array) -> Array:
        """Return the norm along the first axis of `vectors` that are weighted already."""
        return np.linalg.norm(vectors, self.order, axis=0)

    def restrict(self, matrices: Array) -> Array:
        """Return `matrices` `(..., M, M)` of the orthonormal kernels as they act on weighted errors."""
        return self._left @ matrices @ self._right

    def rate(self, restricted: Array) -> float:
        """Return the greatest log-norm of the `restricted` matrices."""
        return float(log_norm(restricted, self.order).max())


def as_norm(model: ProjectedModel, norm: float | str, weight: ArrayLike | None, same_mass: bool) -> ErrorNorm:
    """Return the norm that the arguments `norm` and `weight` of `error_bound` stand for."""
    if isinstance(norm, str) and norm == "lyapunov":
        if weight is not None:
            raise InputError('weight must be left out with norm="lyapunov", which finds its own. Drop one of them.')
        return ErrorNorm(model, 2, _lyapunov_weight(model, same_mass), same_mass)
    if np.ndim(norm) or norm not in (1, 2, np.inf):
        raise InputError(f'norm must be 1, 2, np.inf or "lyapunov", got {norm!r}. Pass one of them.')
    matrix = np.eye(model.size) if weight is None else as_array("weight", weight)
    if matrix.shape not in ((model.size,), (model.size, model.size)):
        raise InputError(
            f"weight must have shape ({model.size},) or ({model.size}, {model.size}), got {matrix.shape}. "
            "Pass one factor for each moment, or a matrix."
        )
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    # The columns are scaled first, as weights for raw powers differ by many orders of magnitude.
    if np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), _TINY)) < model.size:
        raise InputError("weight must be invertible, got one that ignores some errors. Give every moment a weight.")
    return ErrorNorm(model, float(norm), matrix, same_mass)


def _lyapunov_weight(model: ProjectedModel, same_mass: bool) -> Array:
    """Return a W with ‖W e‖ ≥ ‖e‖ in which A contracts: WᵀW solves Lyapunov's equation, the mass aside."""
    basis = complement(mass_weights(model.kernels) if same_mass else None, model.size)
    matrix = basis.T @ model.A @ basis
    poles = np.linalg.eigvals(matrix)
    if not poles.size or poles.real.max() >= -_STABILITY_MARGIN * np.abs(poles).max():
        raise InputError(
            'norm="lyapunov" needs a stable A, the mass aside, got one with an eigenvalue of real part '
            f"{max(poles.real, default=0):.3g}. Use norm=2."
        )
    values, vectors = np.linalg.eigh(solve_continuous_lyapunov(matrix.T, -np.eye(len(matrix))))
    if values[0] < _ROUNDING * values[-1]:
        raise InputError('norm="lyapunov" is lost to rounding in these kernels. Use Legendre kernels, or norm=2.')
    # W is the root of the solution, scaled to a least eigenvalue of 1, and the identity along the mass.
    axes = basis @ vectors
    return np.eye(model.size) + axes * (np.sqrt(values / values[0]) - 1) @ axes.T
