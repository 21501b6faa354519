"""The grid of equal cells that a density lives on."""

import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.core.domains import Box
from momentctl.core.grids import tensor_points
from momentctl.core.immutable import Immutable


class Cells(Immutable):
    """The box `window`, cut into `shape` cells.

    Attributes:
        points: The cells' centres `(P, d)`, the last axis running fastest.
    """

    def __init__(self, window: Box, shape: tuple[int, ...]) -> None:
        self.window, self.shape = window, shape
        self.points = tensor_points([(edge[1:] + edge[:-1]) / 2 for edge in self.edges])

    @property
    def edges(self) -> list[Array]:
        """The cells' edges on each axis."""
        box = self.window
        return [np.linspace(box.lower[k], box.upper[k], count + 1) for k, count in enumerate(self.shape)]

    def derivative(self, axis: int) -> sparse.csr_array:
        """Return the forward difference `(P, P)` along `axis`, with the window scaled to unit length.

        It is zero in the last cell, unless the axis is periodic.
        """
        index = np.arange(len(self.points)).reshape(self.shape)
        mode = "wrap" if self.window.periodic[axis] else "clip"
        ahead = np.take(index, np.arange(self.shape[axis]) + 1, axis=axis, mode=mode)  # type: ignore[call-overload]
        identity = sparse.eye_array(index.size, format="csr")
        return self.shape[axis] * (identity[ahead.ravel()] - identity)
