"""Evaluate a sparse matrix of expressions at many points, in NumPy or compiled."""

import ctypes
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.native import compile_library, will_compile

_FUNCTION = """
void matrix{index}(long long count, const double *restrict at, const double *restrict values, double *restrict out) {{
  (void)at;
  (void)values;
  #pragma omp simd
  for (long long i = 0; i < count; i++) {{
    {body}
  }}
}}
"""
_SUBJECT = "the laws that are being learnt"


class SparseMatrix:
    """The E nonzero entries of `matrix`, as functions of a `point` that varies and of `values` that do not.

    Attributes:
        rows: The row of each entry, `(E,)`.
        columns: Its column.
    """

    def __init__(self, point: ca.SX, values: ca.SX, matrix: ca.SX) -> None:
        matrix = ca.sparsify(matrix)
        self.graph = Graph.of([point, values], ca.vertcat(ca.SX(0, 1), *matrix.nonzeros()))
        self.rows, self.columns = np.array(matrix.sparsity().get_triplet(), int)
        self.kernel: Callable[..., None] | None = None

    def __call__(self, points: Array, values: Array) -> Array:
        """Return the entries `(E, ...)` at the contiguous `points` `(k, ...)`."""
        entries = np.empty((self.graph.size, *points.shape[1:]))
        if self.kernel is None:
            for k, entry in enumerate(self.graph.components(np.moveaxis(points, 0, -1), values)):
                entries[k] = entry
        else:
            values = np.ascontiguousarray(values, dtype=float)
            self.kernel(points[0].size, points.ctypes.data, values.ctypes.data, entries.ctypes.data)
        return entries

    def source(self, index: int) -> str:
        """Return the C function `matrix<index>`."""
        point = [f"at[{k} * count + i]" for k in range(self.graph.sizes[0])]
        lines, results = self.graph.c_statements([point, [f"values[{k}]" for k in range(self.graph.sizes[1])]])
        stores = [f"out[{k} * count + i] = {result};" for k, result in enumerate(results)]
        return _FUNCTION.format(index=index, body="\n".join(lines + stores))


def compile_matrices(matrices: Sequence[SparseMatrix]) -> None:
    """Give each of `matrices` a compiled kernel, if there is a compiler."""
    if not will_compile(_SUBJECT, [matrix.graph.function for matrix in matrices]):
        return
    library = compile_library("".join(matrix.source(k) for k, matrix in enumerate(matrices)), _SUBJECT)
    if library is None:
        return
    for k, matrix in enumerate(matrices):
        kernel = getattr(library, f"matrix{k}")
        kernel.argtypes = [ctypes.c_longlong] + [ctypes.c_void_p] * 3
        kernel.restype = None
        matrix.kernel = kernel
