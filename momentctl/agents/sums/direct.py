"""The interaction summed over every pair: quadratic in time, linear in memory, and the reference."""

import ctypes
from collections.abc import Callable
from functools import cached_property

import numpy as np

from momentctl.agents.row_map import shared_library
from momentctl.core.checks import Array
from momentctl.core.graph import Graph, Instruction
from momentctl.core.grids import blocks
from momentctl.core.immutable import Immutable
from momentctl.core.native import will_compile

PAIRS_WORTH_COMPILING = 200**2
"""A typical run of this many pairs takes NumPy about as long as the compiler needs."""

# NumPy's temporary arrays stay in the cache at this many pairs.
_PAIRS_IN_A_BLOCK = 2**14

_SOURCE = """
void direct_sum(long long n, long long m, const double *x, const double *y, const double *values, double *out) {{
  (void)x;
  (void)y;
  (void)values;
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


class PairSum(Immutable):
    """The compiled loops of a law g(x, y), which serve for all values of the parameters that it reads."""

    def __init__(self, law: Graph) -> None:
        self.law = law

    def at(self, values: Array) -> Graph:
        """Return the law with the flat `values` as constants, in place of what it reads."""
        law = self.law
        if not law.reads:
            return law
        starts = np.cumsum([0, *law.opened.sizes[2:]])
        steps = [
            Instruction("constant", step.target, value=values[starts[step.first - 2] + step.second])
            if step.operation == "input" and step.first >= 2
            else step
            for step in law.steps
        ]
        return Graph(law.sizes, law.size, steps)

    @cached_property
    def kernel(self) -> Callable[..., None] | None:
        """The C function, or `None` without a compiler."""
        law = self.law.opened
        if not will_compile("the interaction", [law.function]):
            return None
        width = law.sizes[0]
        starts = np.cumsum([0, *law.sizes[2:]])
        values = [[f"values[{k}]" for k in range(starts[i], starts[i + 1])] for i in range(len(starts) - 1)]
        pair = [[f"x[{width} * i + {k}]" for k in range(width)], [f"y[{k} * m + j]" for k in range(width)]]
        lines, results = law.c_statements([*pair, *values])
        axes = range(law.size)
        source = _SOURCE.format(
            zeros=", ".join(f"s{k} = 0" for k in axes),
            sums=", ".join(f"s{k}" for k in axes),
            body="\n".join(lines + [f"s{k} += {results[k]};" for k in axes]),
            stores=" ".join(f"out[{law.size} * i + {k}] = s{k};" for k in axes),
        )
        if (library := shared_library(source, "the interaction")) is None:
            return None
        library.direct_sum.argtypes = [ctypes.c_longlong] * 2 + [ctypes.c_void_p] * 4
        library.direct_sum.restype = None
        return library.direct_sum


class DirectSum(Immutable):
    """The mean of a law g(x, y) over all y, at given `values` of the parameters, inputs and time that it reads.

    It is compiled from `least_compiled` pairs on.
    """

    def __init__(self, pair_sum: PairSum, values: Array, least_compiled: int = PAIRS_WORTH_COMPILING) -> None:
        self._pair_sum = pair_sum
        self.values = values
        self._least_compiled = least_compiled

    @cached_property
    def law(self) -> Graph:
        """g, of two whole states."""
        return self._pair_sum.at(self.values)

    def __call__(self, agents: Array, targets: Array | None = None) -> Array:
        """Return (1/N) Σⱼ g(x, agentsⱼ) `(P, d)` for each x of `targets` `(P, n)`, by default the `agents` `(N, n)`."""
        targets = agents if targets is None else targets
        total = np.empty((len(targets), self._pair_sum.law.size))
        if len(agents) * len(targets) >= self._least_compiled and (kernel := self._pair_sum.kernel) is not None:
            x = np.ascontiguousarray(targets, dtype=float)
            y = np.ascontiguousarray(agents.T, dtype=float)
            kernel(len(x), len(agents), x.ctypes.data, y.ctypes.data, self.values.ctypes.data, total.ctypes.data)
            return total / len(agents)
        sources = np.asfortranarray(agents)[None]
        for rows in blocks(len(targets), len(agents), _PAIRS_IN_A_BLOCK):
            for k, terms in enumerate(self.law.components(targets[rows, None], sources)):
                total[rows, k] = np.atleast_2d(terms).mean(axis=1)
        return total
