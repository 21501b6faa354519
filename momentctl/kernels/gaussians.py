"""The Gaussian kernels of the paper's first example, in any dimension."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_points, as_positive
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.regions import Box, as_domain
from momentctl.kernels.base import MAX_GRID_DIMENSION, Kernels, check_size

# A bell is below rounding, exp(−36), this many widths from its centre.
_REACH = 6
# Gauss points that resolve one width, and the most that each axis may have, by the number of axes.
_POINTS_PER_WIDTH = 4
_MOST_POINTS = (4000, 200, 40, 16)


class Gaussians(Kernels):
    """A bell at each of c `centers`, each bell times each coordinate, and last the constant.

    The bell at ρ is exp(−‖x − ρ‖²/width²) / (2π width²)^(n/2), and M = c (n + 1) + 1. `centers` is
    `(c, n)`, or a flat list for n = 1. Along a periodic axis each kernel is summed over the copies of x,
    which makes it periodic.

    Example:
        >>> import momentctl as mc
        >>> len(mc.Gaussians(mc.Box(-2, 2), centers=[-1, 0, 1], width=0.7))
        7
    """

    def __init__(self, domain: Box, centers: ArrayLike, width: float) -> None:
        n = as_domain(domain).dimension
        points = as_array("centers", centers)
        self.centers = as_points("centers", points.reshape(-1, 1) if n == 1 and points.ndim < 2 else points, n)
        self.width = as_positive("width", width)
        check_size(domain, len(self.centers) * (n + 1) + 1)
        if (self.width > 2 * domain.half_widths[domain.periodic]).any():
            raise InputError(f"width must be at most the length of a periodic axis, got {self.width:g}. Lower it.")
        x = ca.SX.sym("x", n)
        # One row for each centre: the bell, then the bell times each coordinate.
        table = ca.vertcat(*(self._bell(domain, x, center) for center in self.centers))
        table /= (2 * np.pi * self.width**2) ** (n / 2)
        super().__init__(domain, Graph.of([x], ca.vertcat(ca.vec(table), 1)))

    def _bell(self, domain: Box, x: ca.SX, center: Array) -> ca.SX:
        """Return the bell at `center`, unnormalised, and its product with each coordinate, as a row."""
        plain = ca.DM(1.0 * ~domain.periodic)
        bell = ca.exp(-ca.sumsqr(plain * (x - center)) / self.width**2)
        row = bell * ca.horzcat(1, (plain * x + 1 - plain).T)
        nearest = domain.nearest_image(x, ca.DM(center))
        # The bell is a product over the axes, so the sum over the copies along one acts on its factor alone.
        for axis in np.flatnonzero(domain.periodic).tolist():
            period = 2 * domain.half_widths[axis]
            turns = round(_REACH * self.width / period)
            copies = nearest[axis] + ca.DM(period * np.arange(-turns, turns + 1))
            bells = ca.exp(-((copies - center[axis]) ** 2) / self.width**2)
            factors = ca.repmat(ca.sum1(bells), 1, row.numel())
            factors[axis + 1] = ca.dot(bells, copies)
            row *= factors
        return row

    def _scattered(self, count: int) -> Array:
        # Among many axes, uniform points miss a narrow bell, so half of them are drawn around the centres.
        rng = np.random.default_rng(0)
        around = np.resize(self.centers, (count // 2, self.domain.dimension))
        around = self.domain.wrap(around + self.width * rng.normal(size=around.shape) / 2)
        return np.vstack([np.clip(around, self.domain.lower, self.domain.upper), super()._scattered(count // 2)])

    @property
    def resolution(self) -> int:
        widths_across = 2 * self.domain.half_widths.max() / self.width
        most = _MOST_POINTS[min(self.domain.dimension, MAX_GRID_DIMENSION) - 1]
        return max(super().resolution, min(int(_POINTS_PER_WIDTH * widths_across), most))
