"""Log-norms, and the direction of the total mass among the moments."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.kernels.base import Kernels

# A kernel that varies by less than this share of its norm is the constant.
_CONSTANT = 1e-7
# Weights below this share of the largest are rounding. Zeroing them keeps unrelated kernels uncoupled.
_NEGLIGIBLE = 1e-11


def log_norm(matrices: Array, norm: float = 2) -> Array:
    """Return for each of `matrices` `(..., M, M)` the least rate r with ‖exp(matrix·t)‖ ≤ exp(r·t) for t ≥ 0."""
    if matrices.shape[-1] == 0:
        return np.zeros(matrices.shape[:-2])
    if norm == 2:
        return np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2))[..., -1] / 2
    # The diagonal entry plus the sizes of the others, in the worst column (norm 1) or row (norm ∞).
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    return (np.abs(matrices).sum(axis=-2 if norm == 1 else -1) - np.abs(diagonal) + diagonal).max(axis=-1)


def mass_weights(kernels: Kernels) -> Array | None:
    """Return the unit vector c `(M,)` for which cᵀφ is constant, or `None` if the kernels span no constant."""
    constant = kernels.constant
    if constant is None:
        return None
    matrix = kernels.coordinates
    varying = np.linalg.norm(matrix - np.outer(matrix @ constant, constant), axis=1) / np.linalg.norm(matrix, axis=1)
    if varying.min() < _CONSTANT:
        return np.eye(kernels.size)[varying.argmin()]
    weights = kernels.inverse_coordinates.T @ constant
    weights[np.abs(weights) < _NEGLIGIBLE * np.abs(weights).max()] = 0
    return weights / np.linalg.norm(weights)


def complement(vector: Array | None, size: int) -> Array:
    """Return an orthonormal basis `(size, n)` of all that is normal to `vector`, keeping the axes that are."""
    if vector is None:
        return np.eye(size)
    # Householder's reflection takes the axis of the largest entry to `vector`, and the other axes to the basis.
    pivot = int(np.abs(vector).argmax())
    mirror = vector / np.linalg.norm(vector) * np.sign(vector[pivot]) + np.eye(size)[pivot]
    return np.delete(np.eye(size) - np.outer(mirror, mirror) / mirror[pivot], pivot, axis=1)
