"""Swarms and their leaders in a saved file."""

from momentctl.agents.leaders import DoubleIntegrator, Leaders, SingleIntegrator, Unicycle
from momentctl.agents.swarm import Swarm
from momentctl.core.errors import InputError
from momentctl.storage.graphs import MAX_ENTRIES, graph_tree, read_graph
from momentctl.storage.record import Record, Tree
from momentctl.storage.regions import read_box, region_tree

box_tree = region_tree
_STANDARD = {kind.__name__: kind for kind in (SingleIntegrator, DoubleIntegrator, Unicycle)}
_LAWS = ("drift", "interaction", "leader_law", "leader_field")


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
