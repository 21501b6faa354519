"""Play a plan on something finer than the model that it was optimised on."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.models.model import MomentModel
from momentctl.models.quadrature.nodes import NodeFinder

SAMPLES = 4
"""The replay's samples in each step."""

# A random sample of this many agents has its centroid within 1% of a standard deviation.
_MOST_AGENTS = 20_000
# Moments alone are replayed by this many stand-ins on at least this many nodes.
_STAND_INS = 1000
_NODES = 120
# The integrator's tolerance. The fine one is that of `Swarm.simulate`.
_TOLERANCE = 1e-5
_FINE_TOLERANCE = 1e-7

Decision = Callable[[int, Array, Array, Array], Array]
"""(step, agents, leaders' states, previous input) → input."""


def replay_population(model: MomentModel, agents: ArrayLike | None, moments: ArrayLike | None, seed: int) -> Array:
    """Return the agents, or a sample of very many; or, for `moments`, stand-ins on the nodes of a fine closure."""
    swarm = model.swarm
    if agents is not None or moments is None:
        points = swarm.as_agents(agents)
        if len(points) > _MOST_AGENTS:
            points = np.random.default_rng(seed).choice(points, _MOST_AGENTS, replace=False)
        return swarm.states.wrap(points)
    finder = NodeFinder(model.kernels, max(_NODES, 2 * model.kernels.size), swarm)
    points, weights, _ = finder.from_moments(model.kernels.to_orthonormal(moments), project=False)
    copies = points[np.searchsorted(np.cumsum(weights), (np.arange(_STAND_INS) + 0.5) / _STAND_INS)]
    # Rounding the weights to whole copies has moved the mean.
    return swarm.expelled(swarm.states.wrap(copies + weights @ points - copies.mean(axis=0)))


class Player(NamedTuple):
    """The start of every replay: `agents` `(N, n)`, the leaders' states `(count, states)`, and the noise's seed."""

    swarm: Swarm
    agents: Array
    leaders: Array
    seed: int

    def start(self) -> AgentResponse:
        """Return the run that has only the time 0."""
        return self._response(np.zeros(1), [self.agents[..., None]], [self.leaders[..., None]], np.zeros((0, 1)))

    def prepare(self, dt: float) -> None:
        """Play the first moment of a step of `dt`, which compiles what every later replay needs."""
        rest = self.swarm.rest
        # A start that diverges is reported by the replays themselves.
        with suppress(SolverError):
            self.play(lambda *_: rest, 1, dt / SAMPLES)

    def play(
        self, decide: Decision, steps: int, dt: float, draw: int = 0, fine: bool = False, samples: int = SAMPLES
    ) -> AgentResponse:
        """Return the run from t = 0 in which each of `steps` inputs is held for `dt`, and for `samples`.

        Each `draw` has noise of its own. `fine` integrates a run without noise a hundred times as exactly.
        """
        time = np.arange(steps * samples + 1) * (dt / samples)
        rng = np.random.default_rng([self.seed, draw] if draw else self.seed)
        tolerance = _FINE_TOLERANCE if fine else _TOLERANCE
        agents = [self.agents[..., None]]
        leaders = [self.leaders[..., None]]
        inputs = [self.swarm.rest]
        for step in range(steps):
            now = agents[-1][..., -1], leaders[-1][..., -1]
            inputs.append(decide(step, *now, inputs[-1]))
            times = time[step * samples : (step + 1) * samples + 1]
            run = self.swarm.advance(times, *now, inputs[-1], rng, tolerance=tolerance)
            agents.append(run.agents[..., 1:])
            leaders.append(run.leader_states[..., 1:])
        return self._response(time, agents, leaders, np.vstack([np.repeat(inputs[1:], samples, axis=0), inputs[-1]]).T)

    def _response(self, time: Array, agents: list[Array], leaders: list[Array], inputs: Array) -> AgentResponse:
        return AgentResponse.of(self.swarm, time, np.concatenate(agents, 2), np.concatenate(leaders, 2), inputs)
