"""The two kinds of inequality in a fit, with the algebra that an interior-point method needs of them.

The unknown x is flat: a correction's rows one after another, and then any bounds on residuals. Each kind
states S(x) = S₀ + G x ≥ 0 for a slack S, entry by entry or as symmetric matrices.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.fit.convex.correction import Correction


class Cone(Protocol):
    """An inequality S₀ + G x ≥ 0. Slacks S and multipliers Z share one shape.

    Attributes:
        degree: The number of scalar inequalities, or of eigenvalues.
    """

    degree: int

    def slack(self, x: Array) -> Array:
        """Return S₀ + G x."""

    def change(self, x: Array) -> Array:
        """Return G x."""

    def add_adjoint(self, total: Array, values: Array) -> None:
        """Add Gᵀ `values` to `total`."""

    def add_curvature(self, matrix: Array, multiplier: Array, inverse: Array) -> None:
        """Add the map x → Gᵀ(Z · G x · S⁻¹) to the lower triangle of `matrix`."""

    def invert(self, slack: Array) -> Array:
        """Return S⁻¹."""

    def product(self, first: Array, second: Array, inverse: Array) -> Array:
        """Return the symmetric part of the product of all three."""

    def approach(self, value: Array, change: Array) -> float:
        """Return one over the longest step along `change` that keeps `value` positive, or at most 0 if any does."""


class ResidualBounds:
    """|residualₖ − (rows · z)ₖ| ≤ tₖ at every pair of points of two grids.

    `residual` is `(k, P, Q)` and `rows` `(k, K)`. `first` `(P, M)` and `second` `(Q, R)` are the functions
    that z multiplies. Slacks and multipliers are `(2, k, P, Q)`.
    """

    def __init__(self, residual: Array, rows: Array, first: Array, second: Array) -> None:
        self.residual = residual
        self.rows = rows
        self.first = first
        self.second = second
        self.shape = (rows.shape[1], first.shape[1], second.shape[1])
        self.size = int(np.prod(self.shape))
        self.degree = 2 * residual.size

    def fitted(self, x: Array) -> Array:
        """Return what the correction in `x` takes off the residual, `(k, P, Q)`."""
        coefficients = np.tensordot(self.rows, x[: self.size].reshape(self.shape), axes=1)
        return self.first @ coefficients @ self.second.T

    def slack(self, x: Array) -> Array:
        return self.change(x) + np.array([-self.residual, self.residual])

    def change(self, x: Array) -> Array:
        fitted = self.fitted(x)
        bounds = x[self.size :, None, None]
        return np.array([bounds + fitted, bounds - fitted])

    def add_adjoint(self, total: Array, values: Array) -> None:
        total[: self.size] += (self.rows.T @ self._onto_coefficients(values[0] - values[1])).ravel()
        total[self.size :] += values.sum(axis=(0, 2, 3))

    def add_curvature(self, matrix: Array, multiplier: Array, inverse: Array) -> None:
        weights = multiplier * inverse
        with_bound = self._onto_coefficients(weights[0] - weights[1])
        n = with_bound.shape[1]
        for k, (row, weight) in enumerate(zip(self.rows, weights.sum(axis=0), strict=True)):
            gram = self._gram(weight)
            for i in np.flatnonzero(row):
                own = slice(i * n, (i + 1) * n)
                matrix[self.size + k, own] += row[i] * with_bound[k]
                for j in np.flatnonzero(row[: i + 1]):
                    matrix[own, j * n : (j + 1) * n] += row[i] * row[j] * gram
            matrix[self.size + k, self.size + k] += weight.sum()

    def invert(self, slack: Array) -> Array:
        return 1 / slack

    def product(self, first: Array, second: Array, inverse: Array) -> Array:
        return first * second * inverse

    def approach(self, value: Array, change: Array) -> float:
        return -float((change / value).min())

    def _onto_coefficients(self, values: Array) -> Array:
        return (self.first.T @ (values @ self.second)).reshape(len(values), -1)

    def _gram(self, weight: Array) -> Array:
        """Return the Gram matrix of first ⊗ second under `weight` `(P, Q)`, without forming that product."""
        _, m, r = self.shape
        if r == 1:
            return (self.first * (weight @ self.second**2)).T @ self.first
        gram = _outer_squares(self.first).T @ (weight @ _outer_squares(self.second))
        return gram.reshape(m, m, r, r).transpose(0, 2, 1, 3).reshape(m * r, m * r)


class EigenvalueBounds:
    """ν[±matrix] ≤ limit for each of a correction's matrices that has a finite limit.

    With `symmetric`, x holds only the symmetric part of each row of z, as nothing else moves the matrices of an
    interaction. Slacks and multipliers are `(signs, J, M, M)`.
    """

    def __init__(self, correction: Correction, limits: Array, symmetric: bool = False) -> None:
        self.correction = correction
        self.limited = np.isfinite(limits)
        count, m, r = correction.shape
        self._slack_at_zero = limits[self.limited, None, None] * np.eye(m) - self._signed(correction.base)
        # `basis` turns a row's part of x into that row of z, and `_fold` also adds its transpose where that acts.
        self.basis = sparse.eye_array(m * r, format="csr")
        self._fold = self.basis
        if correction.doubled:
            self._fold = self.basis + self.basis[np.arange(m * m).reshape(m, m).T.ravel()]
        if symmetric:
            upper = self._fold[:, np.ravel_multi_index(np.triu_indices(m), (m, m))]
            self.basis = upper @ sparse.diags_array((upper * upper).sum(axis=0) ** -0.5)
            self._fold = 2 * self.basis
        self.size = count * self.basis.shape[1]
        self.degree = self._slack_at_zero.size // m

    def pack(self, z: Array) -> Array:
        """Return the x nearest to the correction `z`."""
        return (z.reshape(len(z), -1) @ self.basis).ravel()

    def unpack(self, x: Array) -> Array:
        """Return the correction in `x`."""
        shape = self.correction.shape
        return (x[: self.size].reshape(shape[0], -1) @ self.basis.T).reshape(shape)

    def slack(self, x: Array) -> Array:
        return self._slack_at_zero + self.change(x)

    def change(self, x: Array) -> Array:
        return -self._signed(self.correction.matrices(self.unpack(x)))

    def add_adjoint(self, total: Array, values: Array) -> None:
        matrices = np.zeros(self.correction.base.shape)
        matrices[self.limited] = (self.correction.signs * values).sum(axis=0)
        total[: self.size] -= self.pack(self.correction.adjoint(matrices))

    def add_curvature(self, matrix: Array, multiplier: Array, inverse: Array) -> None:
        # The entry z[k, l, j] adds sym(rowₖ firstₗᵀ)·second[i, j] to matrix i. So the trace of Z · G x · S⁻¹ · G x′
        # splits into products of small forms: rows with rows and columns with columns, or one with the other.
        count, m, r = self.correction.shape
        n = self.basis.shape[1]
        rows = self.correction.rows
        first = self.correction.first.in_user
        one = np.concatenate([multiplier, inverse])
        other = np.concatenate([inverse, multiplier])
        by_rows = rows.T @ one @ rows
        by_columns = first.T @ other @ first
        mixed_one = rows.T @ one @ first
        mixed_other = rows.T @ other @ first
        second = _outer_squares(self.correction.second.in_user[self.limited]) / 4
        for k in range(count):
            each = np.einsum("sjq,sjac->qacj", by_rows[:, :, k, : k + 1], by_columns)
            each += np.einsum("sjc,sjqa->qacj", mixed_one[:, :, k], mixed_other[:, :, : k + 1])
            strip = (each.reshape(-1, len(second)) @ second).reshape(k + 1, m, m, r, r)
            strip = self._fold.T @ strip.transpose(2, 4, 0, 1, 3).reshape(m * r, -1)
            strip = self._fold.T @ strip.reshape(n, k + 1, m * r).transpose(2, 1, 0).reshape(m * r, -1)
            matrix[k * n : (k + 1) * n, : (k + 1) * n] += strip

    def invert(self, slack: Array) -> Array:
        return _symmetric(np.linalg.inv(slack))

    def product(self, first: Array, second: Array, inverse: Array) -> Array:
        return _symmetric(first @ second @ inverse)

    def approach(self, value: Array, change: Array) -> float:
        whitening = np.linalg.inv(np.linalg.cholesky(value))
        return -float(np.linalg.eigvalsh(whitening @ change @ whitening.swapaxes(-1, -2)).min())

    def _signed(self, matrices: Array) -> Array:
        return self.correction.signs * _symmetric(matrices[self.limited])


def _outer_squares(values: Array) -> Array:
    """Return each row's outer product with itself, flat."""
    return (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def _symmetric(matrices: np.ndarray) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2
