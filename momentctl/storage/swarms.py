"""Graphs, leaders and swarms in a saved file.

A graph may be turned into C and compiled. So one is built here only from integers and floats that are checked,
and from this package's own names of operations: no text of a file gets any further.
"""

from collections.abc import Sequence

import numpy as np

from momentctl.agents.leaders import DoubleIntegrator, Leaders, SingleIntegrator, Unicycle
from momentctl.agents.swarm import Swarm
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph, Instruction
from momentctl.core.operations import OPERATIONS
from momentctl.kernels.base import MAX_DIMENSION
from momentctl.storage.container import Record, Tree, text_array

MAX_STEPS = 1_000_000
MAX_REGISTERS = 20_000
MAX_ENTRIES = 10_000
"""The longest vector that a law takes or gives, and the most states or inputs of a swarm."""

_NAMES = {name: name for name in ("input", "constant", "output", *OPERATIONS)}
_STANDARD = {kind.__name__: kind for kind in (SingleIntegrator, DoubleIntegrator, Unicycle)}
_LAWS = ("drift", "interaction", "leader_law", "leader_field")


def graph_tree(graph: Graph) -> Tree:
    """Return the entries of `graph`."""
    operands = np.array([step[1:4] for step in graph.steps], dtype=np.int32)
    if len(operands) > MAX_STEPS or operands.max() >= MAX_REGISTERS or max(graph.size, *graph.sizes) > MAX_ENTRIES:
        raise InputError(
            f"a saved function must have at most {MAX_STEPS} steps, {MAX_REGISTERS} registers and {MAX_ENTRIES} "
            f"entries, got {graph!r}. Simplify it."
        )
    return {
        "sizes": np.array(graph.sizes),
        "size": graph.size,
        "operations": text_array([step.operation for step in graph.steps]),
        "operands": operands,
        "values": np.array([step.value for step in graph.steps], dtype=float),
    }


def read_graph(record: Record, sizes: Sequence[int | None], size: int | None = None) -> Graph:
    """Return a graph whose arguments have `sizes` and whose result has `size`; `None` is any length."""
    found = record.array("sizes", (len(sizes),), "i").tolist()
    if any(want not in (None, n) or not 1 <= n <= MAX_ENTRIES for want, n in zip(sizes, found, strict=True)):
        raise record.fault("sizes", f"be {[want or f'1 to {MAX_ENTRIES}' for want in sizes]}, got {found}")
    size = record.count("size", size or 1, size or MAX_ENTRIES)
    values = record.floats("values", None, finite=False)
    if len(values) > MAX_STEPS:
        raise record.fault("values", f"number at most {MAX_STEPS}, got {len(values)}")
    names, operands = record.array("operations", values.shape, "U"), record.array("operands", (len(values), 3), "i")
    if operands.min(initial=0) < 0 or operands.max(initial=0) >= MAX_REGISTERS:
        raise record.fault("operands", f"be from 0 to {MAX_REGISTERS - 1}")
    steps: list[Instruction] = []
    written: set[int] = set()
    given: set[int] = set()
    for k, (text, (target, first, second)) in enumerate(zip(names, operands.tolist(), strict=True)):
        if (name := _NAMES.get(text)) is None:
            raise record.fault("operations", f"hold known operations, got {str(text)[:40]!r} at step {k}")
        if name == "input":
            valid = first < len(found) and second < found[first]
        elif name == "output":
            valid = first in written and target < size
        else:
            valid = name == "constant" or written.issuperset((first, second)[: OPERATIONS[name].arity])
        if not valid:
            raise record.fault("operands", f"refer to what exists and was written before, unlike at step {k}")
        (given if name == "output" else written).add(target)
        steps.append(Instruction(name, target, first, second, float(values[k])))
    if len(given) < size:
        raise record.fault("operations", f"give all {size} entries of the result, got {len(given)}")
    return Graph(found, size, steps)


def box_tree(box: Box) -> Tree:
    """Return the entries of `box`."""
    return {"lower": box.lower, "upper": box.upper, "periodic": box.periodic}


def read_box(record: Record) -> Box:
    """Return the box that `box_tree` wrote."""
    lower = record.floats("lower", None)
    if len(lower) > MAX_DIMENSION:
        raise record.fault("lower", f"have at most {MAX_DIMENSION} axes, got {len(lower)}")
    return Box(lower, record.floats("upper", len(lower)), record.array("periodic", lower.shape, "b").tolist())


def swarm_tree(swarm: Swarm) -> Tree:
    """Return the entries of `swarm`."""
    if max(swarm.team.state_size, swarm.input_size) > MAX_ENTRIES:
        raise InputError(f"a saved swarm must have at most {MAX_ENTRIES} leader states and inputs. Use fewer leaders.")
    return {
        "domain": box_tree(swarm.domain),
        **{name: graph_tree(law) for name in _LAWS if (law := getattr(swarm, name)) is not None},
        "input_matrix": swarm.input_matrix,
        "max_input": swarm.max_input,
        "noise": swarm.noise,
        "leaders": None if swarm.leaders is None else _leaders_tree(swarm.leaders, swarm),
    }


def read_swarm(record: Record) -> Swarm:
    """Return the swarm that `swarm_tree` wrote."""
    domain = read_box(record["domain"])
    d, leaders = domain.dimension, _read_leaders(record["leaders"]) if "leaders" in record else None
    sizes = [(d,), (d, d), (d, d), (d, d * leaders.count if leaders else 0)]
    laws = {name: read_graph(record[name], own, d) for name, own in zip(_LAWS, sizes, strict=True) if name in record}
    matrix = record.floats("input_matrix", d, None)
    if matrix.shape[1] > MAX_ENTRIES:
        raise record.fault("input_matrix", f"have at most {MAX_ENTRIES} columns")
    swarm = Swarm(
        domain,
        **laws,
        input_matrix=matrix if matrix.size else None,
        max_input=record.floats("max_input", matrix.shape[1], finite=False),
        noise=record.floats("noise", d, None) if "noise" in record else None,
        leaders=leaders,
    )
    # The stored laws have their periodic wrapping already, and would gain another with every save and load.
    vars(swarm).update(laws)
    return swarm


def _leaders_tree(leaders: Leaders, swarm: Swarm) -> Tree:
    return {
        "type": type(leaders).__name__ if type(leaders) in _STANDARD.values() else "Leaders",
        "count": leaders.count,
        "dynamics": graph_tree(swarm.team.graph),
        "max_input": swarm.team.max_input,
        "max_input_rate": swarm.team.max_input_rate,
        "state_limits": swarm.team.state_limits,
    }


def _read_leaders(record: Record) -> Leaders:
    dynamics, kind = read_graph(record["dynamics"], (None, None)), record.choice("type", ["Leaders", *_STANDARD])
    states, inputs = dynamics.sizes
    count = record.count("count", 1, MAX_ENTRIES // max(states, inputs))
    size, rate = (record.floats(name, inputs, finite=False) for name in ("max_input", "max_input_rate"))
    size, rate = (limit[0] if (limit == limit[0]).all() else limit for limit in (size, rate))
    lower, upper = record.floats("state_limits", 2, states, finite=False)
    if kind in _STANDARD:
        return _STANDARD[kind](count, size, max_input_rate=rate, state_limits=(lower, upper))
    return Leaders(
        count, dynamics, states=states, inputs=inputs, max_input=size, max_input_rate=rate, state_limits=(lower, upper)
    )
