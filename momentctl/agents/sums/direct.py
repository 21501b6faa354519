"""The interaction summed over every pair: quadratic in time, linear in memory, and the reference."""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks
from momentctl.core.immutable import Immutable
from momentctl.core.native import compile_library

_PAIRS_WORTH_COMPILING = 200**2

_SOURCE = """
void direct_sum(long long n, long long m, const double *x, const double *y, double *out) {{
  for (long long i = 0; i < n; i++) {{
    double {zeros};
    #pragma omp simd reduction(+: {sums})
    for (long long j = 0; j < m; j++) {{
      {body}
    }}
    {stores}
  }}
}}
"""


class DirectSum(Immutable):
    """The mean of a law g(x, y) over all y, compiled where that is possible and worth it."""

    def __init__(self, law: Graph) -> None:
        self.law = law

    def __call__(self, agents: Array, targets: Array | None = None) -> Array:
        """Return (1/N) Σⱼ g(x, agentsⱼ) for each x of `targets` `(P, d)`, by default the `agents` `(N, d)`."""
        targets = agents if targets is None else targets
        total = np.empty(targets.shape)
        if len(agents) * len(targets) >= _PAIRS_WORTH_COMPILING and self._compiled is not None:
            x, y = np.ascontiguousarray(targets, dtype=float), np.ascontiguousarray(agents.T, dtype=float)
            self._compiled(len(x), len(agents), x.ctypes.data, y.ctypes.data, total.ctypes.data)
            return total / len(agents)
        sources = np.asfortranarray(agents)[None]
        for rows in blocks(len(targets), len(agents), 2**14):
            for k, values in enumerate(self.law.components(targets[rows, None], sources)):
                total[rows, k] = np.atleast_2d(values).mean(axis=1)
        return total

    @cached_property
    def _compiled(self) -> Any:
        axes = range(d := self.law.size)
        lines, results = self.law.c_statements([[f"x[{d} * i + {k}]" for k in axes], [f"y[{k} * m + j]" for k in axes]])
        library = compile_library(
            _SOURCE.format(
                zeros=", ".join(f"s{k} = 0" for k in axes),
                sums=", ".join(f"s{k}" for k in axes),
                body="\n".join(lines + [f"s{k} += {results[k]};" for k in axes]),
                stores=" ".join(f"out[{d} * i + {k}] = s{k};" for k in axes),
            )
        )
        if library is None:
            return None
        library.direct_sum.argtypes = [ctypes.c_longlong] * 2 + [ctypes.c_void_p] * 3
        library.direct_sum.restype = None
        return library.direct_sum
