"""Carry a cloud of particles by the agents' laws, and find how errors of its summary grow meanwhile."""

from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.graph import Graph
from momentctl.estimation.cloud import Embedding, Particles
from momentctl.native import Evaluator

# Particles are carried to this share of their spread, far below what a sample can tell.
_TOLERANCE = 3e-3
# The Jacobian only shapes the filter's gain, so this few particles give it well enough.
_JACOBIAN_PARTICLES = 32
# Differences are taken over this share of the spread, or of a prior deviation: long enough to feel a law that jumps.
_DIFFERENCE = 0.1
# Errors grow by at most e to this power in a step. More is an artefact of two particles that nearly meet.
_MOST_GROWTH = 2.0
# The Jacobian is taken this often in each time scale of the laws, and in no more than this many pieces of a sample.
_JACOBIANS_PER_TIME_SCALE = 2.0
_MOST_PIECES = 6
# A run this short takes one step, whatever the laws.
_INSTANT = 1e-9


class Carried(NamedTuple):
    """A cloud and the leaders after a sample.

    Attributes:
        transition: How errors of z and of the estimated parameters have carried over.
        pieces: Into how many pieces such a sample has to be cut for that to be accurate.
    """

    cloud: Particles
    leaders: Array
    transition: Array
    pieces: int


class Dynamics:
    """The laws of `swarm` as they act on clouds. `priors` `(p,)` is positive for the parameters that are estimated."""

    def __init__(self, swarm: Swarm, embedding: Embedding, priors: Array, count: int) -> None:
        self._embedding = embedding
        self._swarm = swarm
        self._estimated = np.flatnonzero(priors)
        self._differences = _DIFFERENCE * priors[self._estimated]
        self._leader_slopes = self._slopes_of_leaders()
        self._compile(count)

    def _slopes_of_leaders(self) -> Evaluator | None:
        """Return the Jacobian of the leaders' rate in the estimated parameters, if they enter it."""
        equations = self._swarm.equations
        leaders, applied, sensed, context = equations.leader_rate.symbols()
        by_context = ca.SX.sym("by_context", equations.sensed_size, context.numel())
        rate = equations.leader_rate.function(leaders, applied, sensed, context)
        x, *rest = equations.sensing.symbols()
        sensing = ca.jacobian(equations.sensing.function(x, *rest), rest[-1])
        self._sensing_slopes = Graph.of([x, *rest], sensing)
        chained = ca.jacobian(rate, sensed) @ ca.project(by_context, sensing.sparsity())
        jacobian = (ca.jacobian(rate, context) + chained)[:, self._estimated.tolist()]
        symbols = [leaders, applied, sensed, context, ca.vec(by_context)]
        if len(self._estimated) == 0 or jacobian.nnz() == 0:
            return None
        return Evaluator(ca.Function("slopes", symbols, [ca.densify(ca.vec(jacobian.T))]))

    def leader_sensitivity(
        self, cloud: Particles, leaders: Array, applied: Array, context: Array, span: float
    ) -> Array | None:
        """Return, to first order in `span`, the derivative of the leaders' flat states in the parameters, if any."""
        if self._leader_slopes is None:
            return None
        given = (leaders.ravel(), applied[self._swarm.team.input_size :], context)
        sensed = self._swarm.equations.sensed(cloud.particles, None, *given)
        by_context = self._sensing_slopes(cloud.particles, *given).mean(axis=0)
        return span * self._leader_slopes(leaders, applied, sensed, context, by_context)[0].reshape(leaders.size, -1)

    def _compile(self, count: int) -> None:
        """Have the laws compiled for `count` particles now, rather than in a step, by carrying some for an instant."""
        swarm = self._swarm
        particles = swarm.expelled(swarm.states.sample(count))
        leaders = swarm.team.as_states(swarm.domain.sample(swarm.team.count))
        applied = swarm.rest
        # Laws that fail at these made-up points may well hold where the agents are.
        with suppress(SolverError), np.errstate(all="ignore"):
            self.carried(swarm, particles, leaders, applied, np.array([0, _INSTANT]), np.random.default_rng(0))

    def carried(
        self, swarm: Swarm, particles: Array, leaders: Array, applied: Array, times: Array, rng: np.random.Generator
    ) -> Carried:
        """Return `particles` and `leaders` at the last of `times`, under the parameters that `swarm` has.

        The Jacobian is taken halfway through each piece between two of `times`.
        """
        run = swarm.advance(times, particles, leaders, applied, rng, tolerance=_TOLERANCE)
        histories = (self._few(swarm, run), run.leader_states)
        steps = []
        for k, span in enumerate(np.diff(times)):
            few, ahead = (each[..., k : k + 2].mean(axis=-1) for each in histories)
            context = swarm.context(times[k] + span / 2)
            steps.append(self._transition(Particles(self._embedding, few), ahead, applied, context, span))
        transitions, speeds = zip(*steps, strict=True)
        pieces = int(np.clip(np.ceil(_JACOBIANS_PER_TIME_SCALE * sum(speeds)), 1, _MOST_PIECES))
        end = Particles(self._embedding, run.agents[..., -1])
        return Carried(end, run.leader_states[..., -1], reduce(np.matmul, transitions[::-1]), pieces)

    def _few(self, swarm: Swarm, run: AgentResponse) -> Array:
        """Return the histories of the first particles, moved to the centroid of all, and with no jump at a seam."""
        box = swarm.states
        few = run.agents[:_JACOBIAN_PARTICLES].copy()
        for axis in range(swarm.moving_states):
            if box.periodic[axis]:
                few[:, axis] = np.unwrap(few[:, axis], period=2 * box.half_widths[axis])
            else:
                few[:, axis] += run.agents[:, axis].mean(axis=0) - few[:, axis].mean(axis=0)
        return few

    def _transition(
        self, few: Particles, leaders: Array, applied: Array, context: Array, span: float
    ) -> tuple[Array, float]:
        """Return exp(span·Jacobian at `few`) for z and the estimated parameters, and how many time scales that is."""
        size = few.embedding.size
        total = size + len(self._estimated)
        # First the cloud as it is, then one for each entry of z, and one for each parameter.
        motions = np.zeros((total + 1, few.embedding.moving, len(few.particles)))
        motions[1 : size + 1] = _DIFFERENCE * few.least_motions()
        clouds = few.displaced(motions)
        # A parameter on its upper bound is varied downwards.
        room = self._swarm.externals.upper[self._estimated] - context[self._estimated]
        differences = np.where(room >= self._differences, self._differences, -self._differences)
        contexts = context[None].repeat(total + 1, axis=0)
        contexts[range(size + 1, total + 1), self._estimated] += differences
        rates = few.embedding.summary_rate(clouds, self._rates(clouds, leaders, applied, contexts, size + 1))
        # In the small cloud's own units the Jacobian is well scaled, and it also holds for the large one.
        exponent = np.zeros((total, total))
        exponent[:size] = ((rates[1:] - rates[0]) / few.units).T * (span / _DIFFERENCE)
        exponent[~np.isfinite(exponent)] = 0
        step = _limited_exponential(exponent, size)
        units = np.concatenate([few.units, differences / _DIFFERENCE])
        return step * units[:, None] / units, float(np.abs(exponent.diagonal()).max())

    def diffusion(self, cloud: Particles, applied: Array, context: Array) -> Array | float:
        """Return the rate `(k, k)` at which the agents' noise spreads one agent's features: the mean of ∇φᵀσσᵀ∇φ."""
        swarm = self._swarm
        if swarm.noise is None:
            return 0.0
        noise = swarm.equations.diffusion(cloud.particles, applied[swarm.team.input_size :], context)
        noise = noise[..., : cloud.embedding.moving, :] / cloud.lengths[:, None]
        kicks = noise.T @ cloud.gradients() if noise.ndim == 2 else np.einsum("ims,kmi->ksi", noise, cloud.gradients())
        kicks = kicks.reshape(len(cloud.units), -1) * cloud.units[:, None]
        return kicks @ kicks.T / len(cloud.particles)

    def _rates(self, clouds: Array, leaders: Array, applied: Array, contexts: Array, shared: int) -> Array:
        """Return the rates of `clouds` `(B, N, n)`, each under its row of `contexts`; the first `shared` are equal."""
        swarm = self._swarm
        common = applied[swarm.team.input_size :]
        groups = np.split(clouds, range(shared, len(clouds)))
        pairs = zip(groups, contexts[shared - 1 :], strict=True)
        rates = [swarm.equations.crowd_rates(group, leaders.ravel(), common, context) for group, context in pairs]
        return swarm.equations.slid(clouds, np.concatenate(rates))


def _limited_exponential(exponent: Array, size: int) -> Array:
    """Return exp(`exponent`), with the modes of its leading `size` rows slowed to the most growth allowed."""
    with np.errstate(all="ignore"):
        step = expm(exponent)
    if np.abs(step[:size, :size]).max() <= np.exp(_MOST_GROWTH):
        return step
    slowed = exponent.copy()
    slowed[range(size), range(size)] -= max(np.linalg.eigvals(exponent).real.max() - _MOST_GROWTH, 0)
    return expm(slowed)
