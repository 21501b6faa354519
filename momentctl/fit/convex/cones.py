"""The two kinds of inequality in a fit, with the algebra that an interior-point method needs of them.

The unknown x is flat: a correction's rows one after another, and then any bounds on residuals. Each kind
states slack(x) ≥ 0 for an affine slack, entry by entry or as symmetric matrices.
"""

import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.fit.convex.correction import Correction


class Band:
    """|residualₖ − (rows · z)ₖ| ≤ tₖ at every pair of points of two grids.

    `residual` is `(k, P, Q)` and `rows` `(k, K)`. `first` `(P, M)` and `second` `(Q, R)` are the functions
    that z multiplies. Slacks and multipliers are `(2, k, P, Q)`.
    """

    def __init__(self, residual: Array, rows: Array, first: Array, second: Array) -> None:
        self.residual, self.rows, self.first, self.second = residual, rows, first, second
        self.shape = (rows.shape[1], first.shape[1], second.shape[1])
        self.size, self.degree = int(np.prod(self.shape)), 2 * residual.size

    def fitted(self, x: Array) -> Array:
        """Return what the correction in `x` takes off the residual, `(k, P, Q)`."""
        return self.first @ np.tensordot(self.rows, x[: self.size].reshape(self.shape), axes=1) @ self.second.T

    def slack(self, x: Array) -> Array:
        return self.change(x) + np.array([-self.residual, self.residual])

    def change(self, x: Array) -> Array:
        fitted, bounds = self.fitted(x), x[self.size :, None, None]
        return np.array([bounds + fitted, bounds - fitted])

    def add_adjoint(self, total: Array, values: Array) -> None:
        total[: self.size] += (self.rows.T @ self._gather(values[0] - values[1])).ravel()
        total[self.size :] += values.sum(axis=(0, 2, 3))

    def add_curvature(self, matrix: Array, multiplier: Array, inverse: Array) -> None:
        weights, (_, m, r) = multiplier * inverse, self.shape
        crossed, n = self._gather(weights[0] - weights[1]), m * r
        for k, (row, weight) in enumerate(zip(self.rows, weights.sum(axis=0), strict=True)):
            if r == 1:
                block = (self.first * (weight @ self.second**2)).T @ self.first
            else:
                block = _squares(self.first).T @ (weight @ _squares(self.second))
                block = block.reshape(m, m, r, r).transpose(0, 2, 1, 3).reshape(n, n)
            for i in np.flatnonzero(row):
                matrix[self.size + k, i * n : (i + 1) * n] += row[i] * crossed[k]
                for j in np.flatnonzero(row[: i + 1]):
                    matrix[i * n : (i + 1) * n, j * n : (j + 1) * n] += row[i] * row[j] * block
            matrix[self.size + k, self.size + k] += weight.sum()

    def _gather(self, values: Array) -> Array:
        return (self.first.T @ (values @ self.second)).reshape(len(values), -1)

    @staticmethod
    def invert(slack: Array) -> Array:
        return 1 / slack

    @staticmethod
    def product(first: Array, second: Array, inverse: Array) -> Array:
        return first * second * inverse

    @staticmethod
    def approach(value: Array, change: Array) -> float:
        """Return one over the longest step along `change` that keeps `value` positive, or less than 0."""
        return -float((change / value).min())


class Spectra:
    """ν[±matrix] ≤ limit for each of a correction's matrices that has a finite limit.

    With `symmetric`, x holds only the symmetric part of each row of z, as nothing else moves the matrices of an
    interaction. Slacks and multipliers are `(signs, J, M, M)`.
    """

    def __init__(self, correction: Correction, limits: Array, symmetric: bool = False) -> None:
        self.correction, self.limited = correction, np.isfinite(limits)
        count, m, r = correction.shape
        self._room = limits[self.limited, None, None] * np.eye(m) - self._signed(correction.base)
        self.basis = self._fold = sparse.eye_array(m * r, format="csr")
        if correction.doubled:
            self._fold = self.basis + self.basis[np.arange(m * m).reshape(m, m).T.ravel()]
        if symmetric:
            upper = self._fold[:, np.ravel_multi_index(np.triu_indices(m), (m, m))]
            self.basis = upper @ sparse.diags_array((upper * upper).sum(axis=0) ** -0.5)
            self._fold = 2 * self.basis
        self.size, self.degree = count * self.basis.shape[1], self._room.size // m

    def pack(self, z: Array) -> Array:
        """Return the x nearest to the correction `z`."""
        return (z.reshape(len(z), -1) @ self.basis).ravel()

    def unpack(self, x: Array) -> Array:
        """Return the correction in `x`."""
        shape = self.correction.shape
        return (x[: self.size].reshape(shape[0], -1) @ self.basis.T).reshape(shape)

    def slack(self, x: Array) -> Array:
        return self._room + self.change(x)

    def change(self, x: Array) -> Array:
        return -self._signed(self.correction.matrices(self.unpack(x)))

    def add_adjoint(self, total: Array, values: Array) -> None:
        matrices = np.zeros(self.correction.base.shape)
        matrices[self.limited] = (self.correction.signs * values).sum(axis=0)
        total[: self.size] -= self.pack(self.correction.adjoint(matrices))

    def add_curvature(self, matrix: Array, multiplier: Array, inverse: Array) -> None:
        (count, m, r), n = self.correction.shape, self.basis.shape[1]
        rows, first = self.correction.rows, self.correction.first.in_user
        one, other = np.concatenate([multiplier, inverse]), np.concatenate([inverse, multiplier])
        by_rows, by_columns = rows.T @ one @ rows, first.T @ other @ first
        mixed_one, mixed_other = rows.T @ one @ first, rows.T @ other @ first
        second = _squares(self.correction.second.in_user[self.limited]) / 4
        for k in range(count):
            each = np.einsum("sjq,sjac->qacj", by_rows[:, :, k, : k + 1], by_columns)
            each += np.einsum("sjc,sjqa->qacj", mixed_one[:, :, k], mixed_other[:, :, : k + 1])
            strip = (each.reshape(-1, len(second)) @ second).reshape(k + 1, m, m, r, r)
            strip = self._fold.T @ strip.transpose(2, 4, 0, 1, 3).reshape(m * r, -1)
            strip = self._fold.T @ strip.reshape(n, k + 1, m * r).transpose(2, 1, 0).reshape(m * r, -1)
            matrix[k * n : (k + 1) * n, : (k + 1) * n] += strip

    def _signed(self, matrices: Array) -> Array:
        return self.correction.signs * _symmetric(matrices[self.limited])

    @staticmethod
    def invert(slack: Array) -> Array:
        return _symmetric(np.linalg.inv(slack))

    @staticmethod
    def product(first: Array, second: Array, inverse: Array) -> Array:
        return _symmetric(first @ second @ inverse)

    @staticmethod
    def approach(value: Array, change: Array) -> float:
        """Return one over the longest step along `change` that keeps `value` positive definite."""
        root = np.linalg.inv(np.linalg.cholesky(value))
        return -float(np.linalg.eigvalsh(root @ change @ root.swapaxes(-1, -2)).min())


def _squares(values: Array) -> Array:
    return (values[:, :, None] * values[:, None, :]).reshape(len(values), -1)


def _symmetric(matrices: np.ndarray) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2
