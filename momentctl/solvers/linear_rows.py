"""The constraints of one Gauss–Newton step, as a linear map that is never formed in full."""

import numpy as np
from numpy.typing import NDArray

from momentctl.core.checks import Array


class LinearRows:
    """The change of every row with the step δ in the flat inputs.

    The rows are those of the conditions, interval by interval; then +δ, −δ and, if `slewed`, ± the change of δ
    from one step to the next.

    Args:
        slopes: The derivative of w, transposed: `(K + 1, N·inputs, size)`.
        row_slopes: That of the conditions in (w, u, w⁺), `(K, q, 2·size + inputs)`.
    """

    def __init__(self, slopes: Array, row_slopes: Array, steps: int, slewed: bool) -> None:
        self._slopes, self._row_slopes, self._slewed = slopes, row_slopes, slewed
        self._checks, self._width, self._inputs = len(row_slopes) // steps, slopes.shape[1], slopes.shape[1] // steps

    def observed(self, step: Array) -> Array:
        """Return the change of w, `(K + 1, size)`."""
        return step @ self._slopes

    def conditions(self, step: Array) -> Array:
        """Return the change of the conditions, `(K, q)`."""
        w, held = self.observed(step), step.reshape(-1, self._inputs).repeat(self._checks, axis=0)
        return (self._row_slopes @ np.concatenate([w[:-1], held, w[1:]], axis=1)[:, :, None])[:, :, 0]

    def __matmul__(self, step: Array) -> Array:
        parts = [self.conditions(step).ravel(), step, -step]
        if self._slewed:
            changes = step - np.concatenate([np.zeros(self._inputs), step[: -self._inputs]])
            parts += [changes, -changes]
        return np.concatenate(parts)

    def __getitem__(self, chosen: NDArray[np.intp]) -> Array:
        """Return the `chosen` rows of the matrix, `(len(chosen), N·inputs)`."""
        (intervals, q, _), size, m = self._row_slopes.shape, self._slopes.shape[2], self._inputs
        matrix, general = np.zeros((len(chosen), self._width)), chosen < intervals * q
        if (at := np.flatnonzero(general)).size:
            k, i = np.divmod(chosen[at], q)
            before, held, after = np.split(self._row_slopes[k, i][:, :, None], [size, size + m], axis=1)
            matrix[at] = (self._slopes[k] @ before + self._slopes[k + 1] @ after)[:, :, 0]
            matrix[at[:, None], (k // self._checks * m)[:, None] + np.arange(m)] += held[:, :, 0]
        at = np.flatnonzero(~general)
        kind, column = np.divmod(chosen[at] - intervals * q, self._width)
        sign, later = 1 - 2 * (kind % 2), (kind >= 2) & (column >= m)
        matrix[at, column] = sign
        matrix[at[later], column[later] - m] = -sign[later]
        return matrix
