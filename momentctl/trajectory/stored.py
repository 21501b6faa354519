"""Plans in a saved file, and the histories that they share with runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.sums.checked import SumReport
from momentctl.core.checks import as_times
from momentctl.core.domains import Box, Region
from momentctl.core.files import PathLike
from momentctl.plotting.overview import Trace
from momentctl.storage.container import Record, Tree, listed, text_array, write_archive
from momentctl.storage.outputs import output_tree, read_output, read_region, region_tree
from momentctl.storage.swarms import box_tree, read_box, read_swarm, swarm_tree
from momentctl.trajectory.result import Plan

_SUMS = ("direct", "mesh", "spectral")
_MOST = 2**62


def history_tree(response: AgentResponse, traces: Sequence[Trace], obstacles: Sequence[Region]) -> Tree:
    """Return the entries of what the agents did, and of what they were to do."""
    goals = [
        {
            "name": text_array([name])[0],
            "shape": np.array(values.shape[:-1], dtype=int),
            "values": values,
            "reference": reference,
        }
        for name, values, reference in traces
    ]
    return {
        "domain": box_tree(response.domain),
        **{name: getattr(response, name) for name in ("time", "agents", "leader_states", "inputs")},
        "summation": {"error": float(response.summation.error), **response.summation.evaluations},
        "traces": listed(goals),
        "obstacles": listed([region_tree(region) for region in obstacles]),
    }


def read_response(record: Record) -> AgentResponse:
    """Return the agents' part of what `history_tree` wrote."""
    domain, time, sums = read_box(record["domain"]), as_times(record.floats("time", None)), record["summation"]
    agents = record.floats("agents", None, domain.dimension, len(time))
    leaders = record.floats("leader_states", None, None, len(time))
    if len(time) < 2 or len(agents) == 0 or leaders.shape[1] < domain.dimension:
        raise record.fault("agents", "have an agent and two times, and leaders a position")
    summation = SumReport({name: sums.count(name, 0, _MOST) for name in _SUMS if name in sums}, sums.number("error"))
    return AgentResponse(domain, time, agents, leaders, record.floats("inputs", None, len(time)), summation)


def read_aims(record: Record, domain: Box, times: int) -> dict[str, Any]:
    """Return the `traces` and the `obstacles` that `history_tree` wrote."""
    traces = []
    for goal in record.items("traces"):
        shape = [*goal.array("shape", (None,), "i")[:3].tolist(), times]
        traces.append(Trace(goal.text("name"), goal.floats("values", *shape), goal.floats("reference", *shape)))
    obstacles = [read_region(region, domain) for region in record.items("obstacles")]
    return {"traces": tuple(traces), "obstacles": tuple(obstacles)}


def save_plan(plan: Plan, path: PathLike) -> None:
    """Write `plan` to `path`."""
    own = {
        "swarm": swarm_tree(plan.swarm),
        "checked_on": plan.checked_on,
        "outputs": listed([output_tree(output, plan.swarm.domain) for output in plan.outputs]),
        "errors": {"names": text_array(list(plan.errors)), "values": np.array(list(plan.errors.values()), float)},
        **{name: float(getattr(plan, name)) for name in ("error", "tolerance", "cost")},
        "refinements": plan.refinements,
        "optimal": int(plan.optimal),
    }
    write_archive(path, "plan", {**history_tree(plan.replay, plan.traces, plan.obstacles), **own})


def read_plan(record: Record) -> Plan:
    """Return the plan that `save_plan` wrote."""
    swarm, replay = read_swarm(record["swarm"]), read_response(record)
    found = (replay.domain, *replay.leader_states.shape[:2], len(replay.inputs))
    if found != (swarm.domain, swarm.team.count, swarm.team.states, swarm.input_size):
        raise record.fault("swarm", "have the domain, the leaders and the inputs of the histories")
    errors = record["errors"].floats("values", None, finite=False)
    return Plan(
        swarm=swarm,
        replay=replay,
        checked_on=record.choice("checked_on", ["agents", "finer model"]),
        outputs=tuple(read_output(output, swarm.domain) for output in record.items("outputs")),
        errors=dict(zip(record["errors"].array("names", errors.shape, "U").tolist(), errors.tolist(), strict=True)),
        error=record.number("error", finite=False),
        tolerance=record.number("tolerance"),
        refinements=record.count("refinements", 0, _MOST),
        cost=record.number("cost"),
        optimal=bool(record.count("optimal", 0, 1)),
        **read_aims(record, swarm.domain, len(replay.time)),
    )
