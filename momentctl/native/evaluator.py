"""Have CasADi's interpreter evaluate a function on NumPy arrays in place, for Python or for C."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.native.binding import Hook, Struct


def bind(function: ca.Function, arguments: Sequence[Array], results: Sequence[Array]) -> Callable[[], None]:
    """Return a call of `function` that reads `arguments` and writes `results`, and keeps them all alive."""
    for array, size in zip((*arguments, *results), _sizes(function), strict=True):
        if array.size != size or array.dtype != float or not array.flags.c_contiguous:
            raise TypeError(f"{function.name()} needs {size} contiguous floats, got {array.dtype} {array.shape}.")
    return _Interpreted(function, arguments, results)


class _Interpreted:
    """CasADi's buffer holds bare addresses of the function and the arrays, so this holds them all."""

    def __init__(self, function: ca.Function, arguments: Sequence[Array], results: Sequence[Array]) -> None:
        buffer, self._run = function.buffer()
        self._held = (function, buffer, *arguments, *results)
        for index, array in enumerate(arguments):
            buffer.set_arg(index, array.reshape(-1).data)
        for index, array in enumerate(results):
            buffer.set_res(index, array.reshape(-1).data)

    def __call__(self) -> None:
        self._run()


def routine(function: ca.Function) -> Struct:
    """Return `function` as a `Routine` of `routine.c`."""
    return python_routine(lambda *parts: bind(function, *parts), _sizes(function), function.n_in(), function)


def python_routine(
    bound: Callable[..., Callable[[], None]], sizes: list[int], arity: int, origin: Any = None
) -> Struct:
    """Return the `Routine` whose hook is `bound(arguments, results)`, for flat arrays of `sizes`."""
    buffer = np.zeros(sum(sizes))
    parts = np.split(buffer, np.cumsum(sizes[:-1]))
    counts = {"argument_count": arity, "result_count": len(sizes) - arity, "entries": len(buffer)}
    return Struct(
        "Routine", origin, **counts, hook=Hook(bound(parts[:arity], parts[arity:])), sizes=sizes, buffer=buffer
    )


def _sizes(function: ca.Function) -> list[int]:
    """Return the entries of each argument and then of each result."""
    return [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]


class Evaluator:
    """A function of dense matrices, with buffers of its own: make one for each thread or task.

    CasADi stores by columns, so a matrix `(r, c)` goes in and comes out as its transpose `(c, r)`, and a
    column as `(r,)`. A function mapped over K points thus takes and gives one row for each point.
    """

    def __init__(self, function: ca.Function) -> None:
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        shapes = [function.size_out(i) for i in range(function.n_out())]
        self._outputs = [np.zeros(rows if columns == 1 else (columns, rows)) for rows, columns in shapes]
        self._run = bind(function, self._inputs, self._outputs)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Return the outputs, which the next call overwrites."""
        for target, argument in zip(self._inputs, arguments, strict=True):
            target[:] = argument.ravel() if isinstance(argument, np.ndarray) else argument
        self._run()
        return self._outputs
