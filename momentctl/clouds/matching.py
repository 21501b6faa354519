"""Nodes, and the `Matching` by which `matching.c` moves them to given moments."""

from functools import cached_property
from typing import NamedTuple

import casadi as ca

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.kernels import Kernels
from momentctl.native import Struct
from momentctl.native.laws import law

MATCHED = 1e-9
"""The relative error of moments that counts as none."""


class Nodes(NamedTuple):
    """Points `(n, d)`, positive weights `(n,)` that sum to 1, and the relative error of their moments."""

    points: Array
    weights: Array
    mismatch: float


class Matcher(Immutable):
    """The kernels `basis` in a frame, with their slopes."""

    def __init__(self, basis: Kernels) -> None:
        self.basis = basis

    def struct(self, capacity: int, **fields: Array | int) -> Struct:
        """Return a `Matching` for at most `capacity` nodes."""
        kernels, with_slopes = (law(graph, hot=True) for graph in self._graphs)
        sizes = {"width": self.basis.domain.dimension, "size": self.basis.size, "capacity": capacity}
        return Struct("Matching", **sizes, kernels=kernels, with_slopes=with_slopes, **fields)

    @cached_property
    def _graphs(self) -> tuple[Graph, Graph]:
        d = self.basis.domain.dimension
        x = ca.SX.sym("x", d)
        frame = ca.SX.sym("frame", d + d * d)
        values = self.basis.graph.function(ca.reshape(frame[d:], d, d) @ (x - frame[:d]))
        return Graph.of([x, frame], values), Graph.of([x, frame], ca.vertcat(values, ca.vec(ca.jacobian(values, x).T)))
