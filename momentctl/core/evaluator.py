"""Call a CasADi function on NumPy arrays without the cost of converting them."""

import casadi as ca
import numpy as np

from momentctl.core.checks import Array


class Evaluator:
    """A function of dense matrices, with buffers of its own: make one for each thread or task.

    CasADi stores by columns, so a matrix `(r, c)` goes in and comes out as its transpose `(c, r)`, and a
    column as `(r,)`. A function mapped over K points thus takes and gives one row for each point.
    """

    def __init__(self, function: ca.Function) -> None:
        self._function = function  # The buffer does not keep it alive.
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        shapes = [function.size_out(i) for i in range(function.n_out())]
        self._outputs = [np.zeros(rows if columns == 1 else (columns, rows)) for rows, columns in shapes]
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate(self._outputs):
            assert function.nnz_out(i) == array.size, "outputs must be dense"
            self._buffer.set_res(i, array.reshape(-1).data)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Return the outputs, which the next call overwrites."""
        for target, argument in zip(self._inputs, arguments, strict=True):
            target[:] = argument.ravel() if isinstance(argument, np.ndarray) else argument
        self._run()
        return self._outputs
