"""What a pass of the filter finds out about the laws and the time step, besides the likelihood."""

import numpy as np

from momentctl.core.checks import Array

LAGS = 10
"""Innovations are checked for correlation over this many samples."""

# Sampling alone gives correlations of up to this many standard errors, and adding this much to that is harmless.
_BY_CHANCE = 4.0
_HARMLESS = 0.03
# A crowd's summed innovation may have this much more variance than independent agents would give it.
_HARMLESS_SHARED = 0.5


class Diagnostics:
    """Sums over one pass. Under the right laws, innovations are independent in time and between agents."""

    def __init__(self) -> None:
        self._squared_rates = 0.0
        self._steps = 0
        # The first row is for single agents, and the second for the sums over their crowds.
        self._products = np.zeros((2, LAGS + 1))
        self._counts = np.zeros((2, LAGS + 1))

    def add_slopes(self, own: Array, d: int) -> None:
        """Count the derivatives `own` `(K, m, m)` of some agents' rates in their own states."""
        squares = np.sum(own[:, -d:, -d:] ** 2, axis=(1, 2)) / d
        if own.shape[1] > d:
            # A spring's stiffness is the square of a rate already.
            squares += np.sqrt(np.sum(own[:, d:, :d] ** 2, axis=(1, 2)) / d)
        self._squared_rates += squares.sum()
        self._steps += len(squares)

    def add_residuals(self, history: Array, scored: Array) -> None:
        """Count the agents `scored` `(W, N)`. Their residuals `(W, N, LAGS + 1, d)` are newest first, or zero."""
        own = history * scored[..., None, None]
        shared = own.sum(axis=1) / np.sqrt(np.maximum(scored.sum(axis=1), 1))[:, None, None]
        for row, residuals in enumerate((own[scored], shared)):
            self._products[row] += np.einsum("kd,kld->l", residuals[:, 0], residuals)
            self._counts[row] += np.count_nonzero(residuals, axis=(0, 2))

    @property
    def stiffness(self) -> float:
        """The typical rate at which the laws damp or turn an agent's move."""
        return float(np.sqrt(self._squared_rates / max(self._steps, 1)))

    @property
    def correlated(self) -> bool:
        """Whether the innovations are correlated, in time or between agents, by more than chance."""
        counts = np.maximum(self._counts, 1)
        means = self._products / counts
        chance = _BY_CHANCE / np.sqrt(counts)
        in_time = np.abs(means[:, 1:]) > means[:, :1] * (_HARMLESS + chance[:, 1:])
        # A weak correlation that lasts shows only in the mean over all lags.
        lasting = np.abs(means[:, 1:].mean(axis=1)) > means[:, 0] * (_HARMLESS + chance[:, 1:].mean(axis=1) / LAGS**0.5)
        # The variance of a mean of squares is twice that of a mean of products.
        between_agents = means[1, 0] > means[0, 0] * (1 + _HARMLESS_SHARED + np.sqrt(2) * chance[1, 0])
        return bool(in_time.any() or lasting.any() or between_agents)
