"""Hand a graph to C: as a function of numbers, as one of vectors of lanes, or as data for `interpreter.c`."""

import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph, Instruction
from momentctl.core.lookup import Lookup
from momentctl.native.binding import Struct, aligned_zeros
from momentctl.native.evaluator import python_routine, routine
from momentctl.native.programs import with_includes
from momentctl.native.source import ROW_UNIT

# Laws guard their divisions with constants such as 1e-60. In single precision these must not become zero.
_SINGLE_RANGE = (1e-24, 1e30)
# GCC's time grows with the square of a stretch of code without a label, so there is one after this many statements.
_BLOCK = 400

_FIELDS: WeakKeyDictionary[Graph, dict[type, dict[str, Any]]] = WeakKeyDictionary()


class LawOrigin(NamedTuple):
    """The graph of a `Law`, if it has one, and whether that is worth compiling."""

    graph: Graph | None
    hot: bool


def scalar_function(name: str, graph: Graph) -> str:
    """Return C that defines `void name(double *result, const double *argument, ...)`."""
    return _function(name, graph, "double", *graph.c_statements(_entries(graph)))


def lane_functions(graphs: dict[str, Graph], dtype: type) -> str:
    """Return C that defines `void name(V *result, const V *argument, ...)` for each of `graphs`."""
    head = f'{"#define SINGLE 1" * (dtype is np.float32)}\n#include "native/lanes.c"\n'
    tables = {table.name: table for graph in graphs.values() for table in graph.tables}
    head += "".join(_lookup(table, dtype) for table in tables.values())
    return head + "".join(_function(name, graph, "V", *_on_lanes(graph, dtype)) for name, graph in graphs.items())


def interpreted(graph: Graph, dtype: type = np.float64, hot: bool = False) -> Struct:
    """Return `graph` as a `Law` of `interpreter.c` in the precision `dtype`, which threads may share.

    One that is `hot` is worth compiling.
    """
    known = _FIELDS.setdefault(graph, {})
    if dtype not in known:
        known[dtype] = _fields(graph, dtype)
    return Struct("Law", LawOrigin(graph, hot), **known[dtype])


def law(graph: Graph, hot: bool = False) -> Struct:
    """Return `graph` as a `Law` with its own work, for `rows.c`."""
    return _with_work(interpreted(graph, hot=hot))


def law_of(function: ca.Function, hot: bool = False) -> Struct:
    """The same for a CasADi function of columns. If that has operations which no graph has, CasADi evaluates it."""
    symbols = [ca.SX.sym("argument", function.numel_in(k)) for k in range(function.n_in())]
    try:
        return law(Graph.of(symbols, function(*symbols)), hot)
    except (InputError, RuntimeError):
        return _calling(routine(function))


def python_law(function: Callable[..., Array], sizes: Sequence[int], size: int) -> Struct:
    """The same for a Python function of flat arrays."""

    def bound(arguments: list[Array], results: list[Array]) -> Callable[[], None]:
        return lambda: np.copyto(results[0], function(*(argument.copy() for argument in arguments)))

    return _calling(python_routine(bound, [*sizes, size], len(sizes)))


def _calling(called: Struct) -> Struct:
    *sizes, size = called.sizes.tolist()
    fields = {"arity": len(sizes), "width": sum(sizes), "size": size, "sizes": sizes}
    return _with_work(Struct("Law", LawOrigin(None, False), **fields, routine=called))


def _with_work(struct: Struct) -> Struct:
    struct.work = aligned_zeros(struct.register_count + struct.width + 2 * struct.size, ROW_UNIT)
    return struct


def _fields(graph: Graph, dtype: type) -> dict[str, Any]:
    if graph.reads:
        graph = Graph.of(symbols := graph.symbols(), graph.function(*symbols))
    steps = []
    tables: list[Struct] = []
    for step in graph.steps:
        if step.choice is None:
            steps.append(step)
            continue
        table, operands, targets = step.choice
        steps += [Instruction("operand", k, register) for k, register in enumerate(operands)]
        steps.append(Instruction("lookup", 0, len(tables)))
        steps += [Instruction("entry", register, k) for k, register in enumerate(targets) if register >= 0]
        count, width = table.rows.shape
        key = interpreted(table.key, dtype)
        tables.append(Struct("Table", count=count, width=width, rows=np.array(table.rows, dtype, order="C"), key=key))
    return {
        "arity": len(graph.sizes),
        "width": sum(graph.sizes),
        "size": graph.size,
        "sizes": np.array(graph.sizes, dtype=np.longlong),
        "length": len(steps),
        "register_count": 1 + max((step.target for step in steps if step.operation != "output"), default=0),
        "steps": np.array([(_codes()[step.operation], *step[1:4]) for step in steps], dtype=np.intc),
        "values": np.array([in_range(step.value, dtype) for step in steps], dtype=dtype),
        "tables": tables,
    }


def compiled_functions(graphs: dict[str, Graph], qualifier: str = "") -> str:
    """Return C that defines each of `graphs` as a `Compiled` function of `interpreter.c`."""
    source = lane_functions({f"{name}_body": graph for name, graph in graphs.items()}, np.float64)
    for name, graph in graphs.items():
        given = "".join(f", arguments[{k}]" for k in range(len(graph.sizes)))
        source += f"{qualifier}void {name}(V *result, const V *const *arguments) {{ {name}_body(result{given}); }}\n"
    return source


def c_entries(array: str, sizes: Sequence[int]) -> list[list[str]]:
    """Return C expressions for the entries of vectors of `sizes` that follow each other in `array`."""
    return [[f"{array}[{k}]" for k in range(start, stop)] for start, stop in pairwise(np.cumsum([0, *sizes]))]


def in_range(value: float, dtype: type) -> float:
    """Return the constant `value` as a law in the precision `dtype` uses it."""
    if dtype is not np.float32 or value == 0 or not np.isfinite(value):
        return value
    return float(np.sign(value) * np.clip(abs(value), *_SINGLE_RANGE))


@cache
def _codes() -> dict[str, int]:
    listed = re.findall(r"\b(?:ONE|TWO)\((\w+)\)", with_includes('#include "native/interpreter.c"\n'))
    return {
        name: code for code, name in enumerate(["input", "constant", "output", "operand", "lookup", "entry", *listed])
    }


def _entries(graph: Graph) -> list[list[str]]:
    return [[f"a{i}[{j}]" for j in range(size)] for i, size in enumerate(graph.sizes)]


def _on_lanes(graph: Graph, dtype: type) -> tuple[list[str], list[str]]:
    """Return statements on vectors that evaluate `graph`, and the results' names."""
    lines: list[str] = []

    def declare(expression: str) -> str:
        if len(lines) % _BLOCK == _BLOCK - 1:
            lines.append(f"END_BLOCK(block{len(lines)})")
        lines.append(f"const V v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def constant(value: float) -> str:
        text = repr(float(in_range(value, dtype))).replace("inf", "INFINITY").replace("nan", "NAN")
        return declare(f"all((REAL){text})")

    def apply(operation: str, values: Sequence[str]) -> str:
        return declare(f"lanes_{operation}({', '.join(values)})")

    def choose(table: Lookup, values: Sequence[str]) -> list[str]:
        row = f"row{len(lines)}"
        width = table.rows.shape[1]
        lines.append(f"V {row}[{width}]; {table.name}({row}, (V[]){{{', '.join(values)}}});")
        return [f"{row}[{k}]" for k in range(width)]

    return lines, graph.run(_entries(graph), constant, apply, choose)


def _lookup(table: Lookup, dtype: type) -> str:
    """Return C that defines `void name(V *row, const V *operands)` for `table`."""
    name = table.name
    count, width = table.rows.shape
    return (
        _function(f"{name}_key", table.key, "V", *_on_lanes(table.key, dtype))
        + f"static const REAL {name}_rows[] = {{{', '.join(map(repr, table.rows.ravel().tolist()))}}};\n"
        + f"static __attribute__((noinline)) void {name}(V *result, const V *operands)\n"
        + f"  LEAST_ROW(result, {name}_rows, {count}, {width}, {name}_key(&key, row, operands))\n"
    )


def _function(name: str, graph: Graph, number: str, lines: list[str], results: list[str]) -> str:
    arguments = [f"a{i}" for i in range(len(graph.sizes))]
    signature = ", ".join([f"{number} *restrict result", *(f"const {number} *restrict {each}" for each in arguments)])
    unused = " ".join(f"(void){each};" for each in ["result", *arguments])
    stores = [f"result[{k}] = {result};" for k, result in enumerate(results)]
    body = "\n  ".join([unused, *lines, *stores])
    return f"static inline __attribute__((always_inline, unused)) void {name}({signature}) {{\n  {body}\n}}\n"
