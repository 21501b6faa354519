"""Call a CasADi function on NumPy arrays in place, as C if it is large enough for compiling to pay."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import casadi as ca
import numpy as np

from momentctl.core.c_source import code_size
from momentctl.core.checks import Array
from momentctl.core.native import compile_library, generate_c, will_compile
from momentctl.models.rollout_native import gcc_options

# On straight-line code, more optimisation than this multiplies the compiler's time and gains nothing.
_QUICK_BUILD = gcc_options("Og")

# Longer code takes the compiler many seconds, and saves too little of a step that has so many rows.
_MOST_INSTRUCTIONS = 16_000

_WHAT = "the goals and constraints"


def source_of(function: ca.Function) -> str | None:
    """Return the C of `function`, or `None` if it will not be compiled."""
    if code_size([function]).instructions > _MOST_INSTRUCTIONS:
        return None
    return _QUICK_BUILD + generate_c("bound", [function]) if will_compile(_WHAT, [function]) else None


@lru_cache(maxsize=16)
def build(source: str) -> ctypes.CDLL | None:
    """Return the library of `source`. Solvers of the same problem share it."""
    return compile_library(source, _WHAT)


def bind(
    function: ca.Function, arguments: Sequence[Array], results: Sequence[Array], library: ctypes.CDLL | None
) -> Callable[[], object]:
    """Return a call of `function` that reads `arguments` and writes `results`, through its `library` if it has one."""
    assert [array.size for array in arguments] == [function.nnz_in(index) for index in range(function.n_in())]
    assert [array.size for array in results] == [function.nnz_out(index) for index in range(function.n_out())]
    if library is None:
        buffer, run = function.buffer()
        for index, array in enumerate(arguments):
            buffer.set_arg(index, array.reshape(-1).data)
        for index, array in enumerate(results):
            buffer.set_res(index, array.reshape(-1).data)
        # CasADi's `run` does not keep its buffer alive, so the call does.
        return partial(lambda _: run(), buffer)
    counts = [ctypes.c_longlong() for _ in range(4)]
    getattr(library, f"{function.name()}_work")(*map(ctypes.byref, counts))
    argument_count, result_count, integers, reals = (count.value for count in counts)
    return partial(
        getattr(library, function.name()),
        (ctypes.c_void_p * argument_count)(*(array.ctypes.data for array in arguments)),
        (ctypes.c_void_p * result_count)(*(array.ctypes.data for array in results)),
        np.ctypeslib.as_ctypes(np.zeros(integers + 1, dtype=np.longlong)),
        np.ctypeslib.as_ctypes(np.zeros(reals + 1)),
        0,
    )
