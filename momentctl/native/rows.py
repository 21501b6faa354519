"""Evaluate a graph on a few hundred rows, where NumPy would spend its time between the operations."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.native.laws import law
from momentctl.native.library import installed

# On more rows than this, NumPy is as fast.
_MOST_ROWS = 2000


class Interpreted(Immutable):
    """Is called as `graph` is, and runs it by `rows.c`."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def __call__(self, *arguments: Array) -> Array:
        shape = np.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
        results = np.empty((*shape, self.graph.size))
        count = int(np.prod(shape))
        if count > _MOST_ROWS:
            return self.graph(*arguments)
        parts = [np.broadcast_to(argument, (*shape, argument.shape[-1])) for argument in arguments]
        each_row = installed("reduction").function("each_row")
        each_row(law(self.graph), count, np.ascontiguousarray(np.concatenate(parts, axis=-1), dtype=float), results)
        return results
