"""The Gaussian kernels of the paper's first example, in any dimension."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import as_array, as_points, as_positive
from momentctl.core.domains import Box, as_domain
from momentctl.core.graph import Graph
from momentctl.kernels.base import Kernels, check_size


class Gaussians(Kernels):
    """A bell at each of n `centers`, each bell times each coordinate, and last the constant.

    The bell at ρ is exp(−‖x − ρ‖²/width²) / (2π width²)^(d/2), and M = n (d + 1) + 1. `centers` is
    `(n, d)`, or a flat list for d = 1.
    """

    def __init__(self, domain: Box, centers: ArrayLike, width: float) -> None:
        d = as_domain(domain).dimension
        points = as_array("centers", centers)
        self.centers = as_points("centers", points.reshape(-1, 1) if d == 1 and points.ndim < 2 else points, d)
        self.width = as_positive("width", width)
        check_size(domain, len(self.centers) * (d + 1) + 1)
        x = ca.SX.sym("x", d)
        bells = ca.vertcat(*(ca.exp(-ca.sumsqr(x - ca.DM(c)) / self.width**2) for c in self.centers))
        bells /= (2 * np.pi * self.width**2) ** (d / 2)
        super().__init__(domain, Graph.of([x], ca.vertcat(bells, *(x[k] * bells for k in range(d)), 1)))

    @property
    def resolution(self) -> int:
        across = 2 * self.domain.half_widths.max() / self.width
        return max(super().resolution, min(int(4 * across), (4000, 200, 40, 16)[self.domain.dimension - 1]))
