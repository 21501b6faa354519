"""The kernels among some that read only a few axes. Their moments are those of the marginal distribution."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.regions import Box
from momentctl.kernels import Kernels
from momentctl.kernels.products import ProductKernels


class MarginalKernels(Kernels):
    """The `rows` of `parent`, which read no other axes than `axes`, as kernels on those."""

    def __init__(self, parent: Kernels, axes: Sequence[int], rows: Array) -> None:
        self.parent = parent
        self.axes = tuple(axes)
        self.rows = rows
        self.domain = box_on(parent.domain, axes)
        self.size = len(rows)

    @cached_property
    def graph(self) -> Graph:  # type: ignore[override]
        x = ca.SX.sym("x", len(self.axes))
        state = ca.SX(self.parent.domain.center)
        state[list(self.axes)] = x
        return Graph.of([x], self.parent.graph.function(state)[self.rows.tolist()])


class _MarginalProducts(MarginalKernels):
    """A family of products is the same family on fewer axes, so it keeps its exact change of basis."""

    @cached_property
    def coordinates(self) -> Array:
        return self.parent.coordinates[np.ix_(self.rows, self.rows)]

    @cached_property
    def orthonormal(self) -> Kernels:
        return _MarginalProducts(self.parent.orthonormal, self.axes, self.rows)

    @property
    def resolution(self) -> int:
        return self.parent.resolution


def marginal_kernels(kernels: Kernels, axes: Sequence[int]) -> MarginalKernels:
    """Return those of `kernels` that read only `axes`, or refuse kernels that say nothing of those alone."""
    others = [axis for axis in range(kernels.domain.dimension) if axis not in axes]
    if isinstance(kernels, ProductKernels):
        return _MarginalProducts(kernels, axes, np.flatnonzero(~kernels.indices[:, others].any(axis=1)))
    (x,) = kernels.graph.symbols()
    values = kernels.graph.function(x)
    rows = [row for row in range(kernels.size) if not ca.depends_on(values[row], x[others])]
    if not rows or not ca.depends_on(values[rows], x):
        raise InputError(
            f"kernels must include some that read only the axes {tuple(axes)}, as no grid can cover all "
            f"{kernels.domain.dimension}, got {kernels!r}. Use Legendre or Fourier kernels: a run of Quadrature() or "
            "Mixture() gives their moments too, by run.measure(kernels)."
        )
    return MarginalKernels(kernels, axes, np.array(rows))


def box_on(box: Box, axes: Sequence[int]) -> Box:
    """Return the part of `box` that lies on `axes`."""
    if len(axes) == box.dimension:
        return box
    kept = list(axes)
    return Box(box.lower[kept], box.upper[kept], box.periodic[kept].tolist())
