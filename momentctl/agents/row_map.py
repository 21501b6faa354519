"""Evaluate a graph for every row of an array, in NumPy or compiled."""

import ctypes
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.native import compile_library, will_compile

_SOURCE = """
void row_map(long long count, const double *restrict x, const double *restrict shared, double *restrict out) {{
  (void)x;
  (void)shared;
  #pragma omp simd
  for (long long i = 0; i < count; i++) {{
    {body}
  }}
}}
"""


class RowMap(Immutable):
    """A graph whose first argument differs from row to row, while all rows share the others."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph

    def __call__(self, rows: Array, *shared: Array, compiled: bool = False) -> Array:
        """Return the graph at `rows` `(N, sizes[0])`, as a new array `(N, size)`. `compiled` asks for C."""
        if not compiled or self._kernel is None:
            return self._graph(rows, *shared)
        rows = np.ascontiguousarray(rows, dtype=float)
        flat = np.concatenate(shared, dtype=float)
        result = np.empty((len(rows), self._graph.size))
        self._kernel(len(rows), rows.ctypes.data, flat.ctypes.data, result.ctypes.data)
        return result

    @cached_property
    def _kernel(self) -> Callable[..., None] | None:
        graph = self._graph
        if not will_compile("the agents' laws", [graph.function]):
            return None
        width = graph.sizes[0]
        starts = np.cumsum([0, *graph.sizes[1:]])
        shared = [[f"shared[{k}]" for k in range(starts[i], starts[i + 1])] for i in range(len(starts) - 1)]
        lines, results = graph.c_statements([[f"x[{width} * i + {k}]" for k in range(width)], *shared])
        stores = [f"out[{graph.size} * i + {k}] = {result};" for k, result in enumerate(results)]
        library = shared_library(_SOURCE.format(body="\n".join(lines + stores)), "the agents' laws")
        if library is None:
            return None
        library.row_map.argtypes = [ctypes.c_longlong] + [ctypes.c_void_p] * 3
        library.row_map.restype = None
        return library.row_map


class _NotCompiled(Exception):
    """Keeps a failure out of the cache, since the next call may find a compiler."""


def shared_library(source: str, what: str) -> ctypes.CDLL | None:
    """Compile `source`, unless it was compiled lately: swarms that differ in noise or walls have the same laws."""
    try:
        return _library(source, what)
    except _NotCompiled:
        return None


@lru_cache(maxsize=32)
def _library(source: str, what: str) -> ctypes.CDLL:
    if (library := compile_library(source, what)) is None:
        raise _NotCompiled
    return library
