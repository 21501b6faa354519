"""Sum one small expression over all components, or over all pairs, with its Jacobian.

The expression is differentiated once, in scalars, and then mapped. So the size of the graph, and the time to
compile it, do not grow with the number of components.
"""

from typing import NamedTuple, Protocol

import casadi as ca
import numpy as np

from momentctl.core.checks import Array


class Items(NamedTuple):
    """Where the B copies of an expression read and write.

    Attributes:
        reads: The entries of the source vector that each copy reads, `(B, inputs)`.
        writes: The entries of the result that it adds to, `(B, outputs)`.
        factors: What it is multiplied by, `(B,)`.
    """

    reads: Array
    writes: Array
    factors: Array


class Sums(Protocol):
    """Symbols in an expression that stand for sums over cubature points, which are computed for all copies at once."""

    symbols: ca.SX
    slope_symbols: ca.SX

    def jacobian(self, variables: ca.SX) -> ca.SX:
        """Return the derivative of `symbols` in `variables`, in terms of `slope_symbols`."""

    def evaluate(self, inputs: ca.MX, slopes: bool) -> ca.MX:
        """Return `symbols`, and then `slope_symbols` if `slopes`, with a column for each column of `inputs`."""


class Term:
    """The vector `(size,)` that adds up the expression `value` of the symbols `inputs` over `items`.

    Its Jacobian is that in the first `columns` entries of the source. The others are constants.
    """

    def __init__(
        self, inputs: ca.SX, value: ca.SX, items: Items, size: int, columns: int, sums: Sums | None = None
    ) -> None:
        self._inputs = inputs
        self._value = ca.densify(value)
        self._items = items
        self._size = size
        self._columns = columns
        self._sums = sums

    def __call__(self, source: ca.MX) -> ca.MX:
        """Return the sum, `(size,)`."""
        (values,) = self._mapped(source, [self._value])
        return _added(values, self._items.writes, self._size)

    def linearize(self, source: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the sum and its dense Jacobian `(size, columns)`."""
        reads, writes, _ = self._items
        moving = np.flatnonzero(reads[0] < self._columns)
        variables = self._inputs[moving.tolist()]
        local = ca.jacobian(self._value, variables)
        if self._sums is not None and self._sums.symbols.numel():
            local += ca.jacobian(self._value, self._sums.symbols) @ self._sums.jacobian(variables)
        local = ca.sparsify(local)
        if local.nnz() == 0:
            return self(source), ca.MX.zeros(self._size, self._columns)
        rows, columns = local.sparsity().get_triplet()
        values, slopes = self._mapped(source, [self._value, local.nz[:]])
        places = writes[:, rows] + self._size * reads[:, moving[columns]]
        jacobian = _added(slopes, places, self._size * self._columns)
        return _added(values, writes, self._size), ca.reshape(jacobian, self._size, self._columns)

    def _mapped(self, source: ca.MX, results: list[ca.SX]) -> list[ca.MX]:
        """Return each of `results` with a column for each item. A second result may use the slopes of the sums."""
        reads = self._items.reads
        factor = ca.SX.sym("factor")
        if (self._items.factors != 1).any():
            results = [factor * result for result in results]
        symbols = [self._inputs, factor]
        arguments = [ca.reshape(source[reads.ravel().tolist()], -1, len(reads)), ca.DM(self._items.factors).T]
        if self._sums is not None and self._sums.symbols.numel():
            slopes = len(results) > 1
            symbols.append(ca.vertcat(self._sums.symbols, *[self._sums.slope_symbols] * slopes))
            arguments.append(self._sums.evaluate(arguments[0], slopes))
        function = ca.Function("term", symbols, [ca.vec(result) for result in results], {"cse": True})
        return function.map(len(reads)).call(arguments)


def _added(values: ca.MX, places: Array, size: int) -> ca.MX:
    """Return the vector `(size,)` to whose entries `places` `(B, k)` the `values` `(k, B)` are added."""
    # CasADi offers that single loop only as the adjoint of reading those entries.
    target = ca.MX.sym("target", size)
    return ca.densify(ca.jtimes(target[places.ravel().tolist()], target, ca.vec(values), True))
