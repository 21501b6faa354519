"""What plans and runs share in a saved file: what the agents did, and what they were to do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.sums.checked import SumReport
from momentctl.core.checks import as_times
from momentctl.core.domains import Box, Region
from momentctl.plotting.overview import Trace
from momentctl.storage.container import Record, Tree, listed, text_array
from momentctl.storage.outputs import read_region, region_tree
from momentctl.storage.swarms import box_tree, read_box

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
