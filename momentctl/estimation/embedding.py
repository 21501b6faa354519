"""The summary of a cloud of particles that the Kalman filter estimates. `cloud.c` computes it.

Whole states are first embedded as e: a plain axis is scaled to [−1, 1], and a periodic one becomes a cosine and a
sine. The *summary* z of a cloud is the mean of e, then the upper triangle of its covariance, both without the entries
that involve traits alone. So z is the mean of features φ that are linear and quadratic in e, and the least motion
that changes it is a combination of their gradients: on plain axes, a symmetric affine map.
"""

from typing import Any

import casadi as ca
import numpy as np

from momentctl.clouds.points import box_struct
from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box
from momentctl.native import Struct


class Embedding(Immutable):
    """The embedding of whole states in `box`, of which the first `moving` axes are not traits.

    Attributes:
        axes: The axis behind each of the m entries of e, `(m,)`.
        mean_size, size: The number of means in z, and its length k.
        rows, columns: Where the other entries of z stand in the covariance of e.
    """

    def __init__(self, box: Box, moving: int) -> None:
        self.box = box
        self.moving = moving
        self.axes = np.repeat(np.arange(box.dimension), np.where(box.periodic, 2, 1))
        self._waves = np.flatnonzero(box.periodic[self.axes])
        # The second entry of a periodic axis lags the first by a quarter turn, which makes it the sine.
        self._lags = np.tile([0, np.pi / 2], len(self._waves) // 2)
        self.mean_size = int(np.count_nonzero(self.axes < moving))
        rows, columns = np.triu_indices(len(self.axes))
        self.rows = rows[rows < self.mean_size]
        self.columns = columns[rows < self.mean_size]
        self.size = self.mean_size + len(self.rows)
        self.incidence = 1.0 * (self.axes[:, None] == np.arange(box.dimension))

    def struct(self) -> Struct:
        """Return a `Cloud` of `cloud.c`."""
        lags = np.zeros(len(self.axes))
        lags[self._waves] = self._lags
        fields = {name: getattr(self, name) for name in ("mean_size", "size", "moving", "axes", "rows", "columns")}
        return Struct("Cloud", **fields, entries=len(self.axes), lags=lags, box=box_struct(self.box, self.moving))

    def matrix(self, summary: Array) -> Array:
        """Return the symmetric matrix `(m, m)` that `summary` holds, with zeros where it holds nothing."""
        matrix = np.zeros((len(self.axes), len(self.axes)))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = summary[self.mean_size :]
        return matrix

    def graphs(self) -> tuple[Graph, Graph]:
        """Return e, and the products of its entries that z holds, as functions of one state."""
        x = ca.SX.sym("x", self.box.dimension)
        embedded: Any = ((x - self.box.center) / self.box.half_widths)[self.axes.tolist()]
        for entry, lag in zip(self._waves.tolist(), self._lags, strict=True):
            embedded[entry] = ca.cos(np.pi * embedded[entry] - lag) / np.pi
        return Graph.of([x], embedded), Graph.of([x], embedded[self.rows.tolist()] * embedded[self.columns.tolist()])
