"""The parameters, inputs and time that a set of laws reads, laid out as flat vectors."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.parameters import Curve, External, Input, Parameter, Time, duplicate_name


class Externals(Immutable):
    """Everything that some graphs read besides their arguments.

    The *context* is the flat parameters, followed by the time if a graph reads it.

    Attributes:
        members: Name → `Parameter` or `Curve`, sorted by name, each holding its present value.
        slices: Name → its entries in `vector`, an array's row by row.
        vector: The values of all parameters, `(p,)`.
        lower: Their least values, `(p,)`. The fixed last value of a curve has `lower == upper`.
        upper: Their greatest values, `(p,)`.
        inputs: The `Input`s, sorted by name.
        timed: Whether the time is read.
        context_size: p, and one more if `timed`.
    """

    def __init__(self, externals: Iterable[External] = ()) -> None:
        named: dict[str, External] = {}
        for external in externals:
            first = named.setdefault(external.name, external)
            if not first.same_as(external):
                raise duplicate_name(first, external)
        ordered = [named[name] for name in sorted(named)]
        self.members = {each.name: each for each in ordered if isinstance(each, Parameter | Curve)}
        self.inputs = tuple(each for each in ordered if isinstance(each, Input))
        self.timed = any(isinstance(each, Time) for each in ordered)
        self.slices: dict[str, slice] = {}
        start = 0
        for name, member in self.members.items():
            self.slices[name] = slice(start, start + member.array.size)
            start += member.array.size
        self.vector = _joined(member.array for member in self.members.values())
        self.lower = _joined(member.lower for member in self.members.values())
        self.upper = _joined(member.upper for member in self.members.values())
        self.context_size = start + self.timed

    @classmethod
    def of(cls, graphs: Iterable[Graph | None]) -> "Externals":
        """Collect what `graphs` read, skipping `None`. Two different things of one name are refused."""
        return cls(external for graph in graphs if graph is not None for external in graph.reads)

    @property
    def parameters(self) -> dict[str, Any]:
        """Name → value, a float or a read-only array, in a new dict."""
        return self.unpack(self.vector)

    @property
    def curves(self) -> dict[str, Curve]:
        """Name → `Curve`, for the members that are one."""
        return {name: member for name, member in self.members.items() if isinstance(member, Curve)}

    @property
    def input_bounds(self) -> Array:
        """The lower and upper bounds of `inputs`, `(2, len(inputs))`."""
        return np.array([[each.lower for each in self.inputs], [each.upper for each in self.inputs]], dtype=float)

    def unpack(self, vector: Array) -> dict[str, Any]:
        """Return name → float or array for any `vector` `(p,)`, such as estimates or their errors."""
        arrays = {name: vector[self.slices[name]].reshape(each.array.shape) for name, each in self.members.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def context(self, time: float = 0.0) -> Array:
        """Return the last argument of an opened graph, `(context_size,)`."""
        return np.append(self.vector, time) if self.timed else self.vector

    def check_names(self, names: Iterable[str], argument: str = "parameters") -> None:
        """Refuse any of `names` that is not a parameter's."""
        for name in names:
            if name in self.members:
                continue
            if any(each.name == name for each in self.inputs):
                remedy = "It is an Input: pass its value in the input vector."
            elif close := difflib.get_close_matches(str(name), self.members, n=1):
                remedy = f"Pass {close[0]!r}."
            else:
                remedy = "A Parameter counts only if the body of a law uses it."
            raise InputError(
                f"{argument} must name parameters of the laws, which have {list(self.members) or 'none'}, "
                f"got the unknown name {name!r}. {remedy}"
            )

    def replace(self, values: Mapping[str, ArrayLike]) -> "Externals":
        """Return the same layout with some `values` changed, after checking names, shapes and bounds."""
        if not isinstance(values, Mapping):
            raise InputError(
                f"parameters must map names to values, got {type(values).__name__}. Pass a dict, as in {{'gain': 2}}."
            )
        self.check_names(values)
        members = [each.with_value(values[name]) if name in values else each for name, each in self.members.items()]
        return Externals([*members, *self.inputs, *([Time()] if self.timed else [])])

    def bind(self, graph: Graph) -> Graph:
        """Return `graph` acting at the values held here. Nothing is traced: it shares the steps."""
        reads = [self.members.get(external.name, external) for external in graph.reads]
        if all(new is old for new, old in zip(reads, graph.reads, strict=True)):
            return graph
        return Graph(graph.sizes, graph.size, graph.steps, reads)

    def open(self, graph: Graph) -> Graph:
        """Return `graph` with two more arguments, which may be empty: the values of `inputs`, and the context."""
        count = len(graph.sizes)
        places = {name: (count + 1, entries.start) for name, entries in self.slices.items()}
        places |= {each.name: (count, k) for k, each in enumerate(self.inputs)}
        if self.timed:
            places[Time().name] = (count + 1, len(self.vector))
        steps = []
        for step in graph.steps:
            if step.operation == "input" and step.first >= count:
                argument, start = places[graph.reads[step.first - count].name]
                step = step._replace(first=argument, second=start + step.second)
            steps.append(step)
        return Graph((*graph.sizes, len(self.inputs), self.context_size), graph.size, steps)

    def __repr__(self) -> str:
        return f"Externals({self.parameters}, inputs={[each.name for each in self.inputs]}, timed={self.timed})"


def _joined(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
