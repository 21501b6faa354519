"""Play a plan's inputs on something finer than the model that it was optimised on."""

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive
from momentctl.agents.response import AgentResponse
from momentctl.agents.simulation import simulate_agents
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.models.model import MomentModel
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.problem.constraint_set import ConstraintSet

SAMPLES = 4
"""The replay's samples in each step."""

_MOST_AGENTS = 20_000
_STAND_INS = 1000
_NODES = 120


def replay_population(model: MomentModel, agents: ArrayLike | None, moments: ArrayLike | None, seed: int) -> Array:
    """Return the agents, or a sample of very many; or, for `moments`, stand-ins on the nodes of a fine closure."""
    if agents is not None or moments is None:
        points = np.asarray(agents, dtype=float)
        return (
            points
            if len(points) <= _MOST_AGENTS
            else np.random.default_rng(seed).choice(points, _MOST_AGENTS, replace=False)
        )
    finder = NodeFinder(model.kernels, max(_NODES, 2 * model.kernels.size))
    points, weights, _ = finder.from_moments(model.kernels.to_orthonormal(moments), project=False)
    copies = points[np.searchsorted(np.cumsum(weights), (np.arange(_STAND_INS) + 0.5) / _STAND_INS)]
    return copies + weights @ points - copies.mean(axis=0)


def replay(swarm: Swarm, agents: Array, leaders: Array, inputs: Array, dt: float, seed: int) -> AgentResponse:
    """Return the run from t = 0 under `inputs` `(N, inputs)`, each held for `dt`."""
    time, rng = np.arange(len(inputs) * SAMPLES + 1) * (dt / SAMPLES), np.random.default_rng(seed)
    xs, ys = [swarm.domain.wrap(agents)[:, :, None]], [leaders[:, :, None]]
    for k, held in enumerate(inputs):
        times = time[k * SAMPLES : (k + 1) * SAMPLES + 1]
        run = simulate_agents(swarm, times, xs[-1][..., -1], Drive(swarm, times[0], ys[-1][..., -1], held), rng, 1e-5)
        xs.append(run.agents[..., 1:])
        ys.append(run.leader_states[..., 1:])
    applied = np.vstack([inputs.repeat(SAMPLES, axis=0), inputs[-1]]).T
    return AgentResponse(swarm.domain, time, np.concatenate(xs, axis=2), np.concatenate(ys, axis=2), applied)


def observe(conditions: ConstraintSet, run: AgentResponse) -> tuple[Array, Array]:
    """Return w `(T, size)` of the agents, and the rows `(T, q)` at each instant, no better than the agents' own."""
    parts = [run.measure(output) for output in conditions.outputs] + [run.leader_states]
    observed = np.vstack([part.reshape(-1, len(run.time)) for part in parts]).T
    rows = conditions.at_instants(run.time, observed).copy()
    for k, constraint in enumerate(conditions.constraints):
        own = (conditions.owners == k) & conditions.on_followers
        if own.any():
            room = [constraint.clearance(agents, run.domain) for agents in run.agents.transpose(2, 0, 1)]
            rows[:, own] = np.minimum(rows[:, own], np.array(room)[:, None])
    return observed, rows
