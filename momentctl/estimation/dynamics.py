"""Carry a cloud of particles by the agents' laws, and find how errors of its summary grow meanwhile."""

from contextlib import suppress

import numpy as np
from scipy.linalg import expm

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.estimation.cloud import Cloud

# Particles are carried to this share of their spread, far below what a sample can tell.
_TOLERANCE = 3e-3
# The Jacobian only shapes the filter's gain, so this few particles give it well enough.
_JACOBIAN_PARTICLES = 28
# Differences are taken over this share of the spread, or of a prior deviation: long enough to feel a law that jumps.
_DIFFERENCE = 0.1
# Errors grow by at most e to this power in a step. More is an artefact of two particles that nearly meet.
_MOST_GROWTH = 2.0
# A run this short takes one step, whatever the laws.
_INSTANT = 1e-9


class Dynamics:
    """The laws of `swarm` as they act on clouds. `priors` `(p,)` is positive for the parameters that are estimated."""

    def __init__(self, swarm: Swarm, priors: Array) -> None:
        self._swarm = swarm
        self._estimated = np.flatnonzero(priors)
        self._differences = _DIFFERENCE * priors[self._estimated]

    def prepare(self, count: int) -> None:
        """Have the laws compiled for `count` particles, by carrying some over an instant."""
        swarm = self._swarm
        particles = swarm.expelled(swarm.states.sample(count))
        leaders = swarm.team.as_states(swarm.domain.sample(swarm.team.count))
        applied = np.clip(0, *swarm.input_bounds)
        # Laws that fail at these made-up points may well hold where the agents are.
        with suppress(SolverError):
            self.carried(swarm, particles, leaders, applied, np.array([0, _INSTANT]), np.random.default_rng(0))

    def carried(
        self, swarm: Swarm, particles: Array, leaders: Array, applied: Array, times: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return `particles` and `leaders` at the second of `times`, under the parameters that `swarm` has."""
        # The step of a noisy run takes milliseconds to find, so the one for the model's own parameters serves.
        steady = not (swarm.externals.inputs or swarm.externals.timed)
        step = self._swarm.noisy_step if steady and swarm.noise is not None else None
        run = swarm.advance(times, particles, leaders, applied, rng, tolerance=_TOLERANCE, step=step)
        return run.agents[..., -1], run.leader_states[..., -1]

    def transition(self, cloud: Cloud, leaders: Array, applied: Array, context: Array, span: float) -> Array:
        """Return how errors of z and of the estimated parameters carry over `span`: exp(span·Jacobian at `cloud`)."""
        size = cloud.embedding.size
        total = size + len(self._estimated)
        few = Cloud(cloud.embedding, cloud.particles[:_JACOBIAN_PARTICLES])
        # One cloud for each entry of z, one for each parameter, and last the cloud as it is.
        motions = np.zeros((total + 1, cloud.embedding.moving, len(few.particles)))
        motions[:size] = _DIFFERENCE * few.least_motions()
        clouds = few.displaced(motions)
        # A parameter on its upper bound is varied downwards.
        room = self._swarm.externals.upper[self._estimated] - context[self._estimated]
        differences = np.where(room >= self._differences, self._differences, -self._differences)
        contexts = np.tile(context, (total + 1, 1))
        contexts[range(size, total), self._estimated] += differences
        rates = cloud.embedding.summary_rate(clouds, self._rates(clouds, leaders, applied, contexts))
        # In the small cloud's own units the Jacobian is well scaled, and it also holds for the large one.
        exponent = np.zeros((total, total))
        exponent[:size] = ((rates[:-1] - rates[-1]) / few.units).T * (span / _DIFFERENCE)
        exponent[~np.isfinite(exponent)] = 0
        step = expm(exponent)
        if not np.abs(step[:size, :size]).max() <= np.exp(_MOST_GROWTH) * max(1.0, span):
            growth = np.linalg.eigvals(exponent).real.max()
            exponent[range(size), range(size)] -= max(growth - _MOST_GROWTH, 0)
            step = expm(exponent)
        units = np.concatenate([few.units, differences / _DIFFERENCE])
        return step * units[:, None] / units

    def diffusion(self, cloud: Cloud) -> Array | float:
        """Return the rate `(k, k)` at which the agents' noise spreads one agent's features: the mean of ∇φᵀσσᵀ∇φ."""
        if self._swarm.diffusion is None:
            return 0.0
        noise = self._swarm.diffusion[: cloud.embedding.moving] / cloud.lengths[:, None]
        kicks = (noise.T @ cloud.gradients()).reshape(len(cloud.units), -1) * cloud.units[:, None]
        return kicks @ kicks.T / len(cloud.particles)

    def _rates(self, clouds: Array, leaders: Array, applied: Array, contexts: Array) -> Array:
        """Return the rates of `clouds` `(B, N, n)`, each under its row of `contexts`."""
        swarm = self._swarm
        common = applied[swarm.team.input_size :]
        rates = swarm.own_rate(clouds, leaders.ravel(), common, contexts[:, None])
        if swarm.pair_rate is not None:
            pairs = swarm.pair_rate.components(clouds[:, None], clouds[:, :, None], common, contexts[:, None, None])
            count = clouds.shape[1]
            for axis in range(swarm.states.dimension)[swarm.equations.driven]:
                rates[..., axis] += np.broadcast_to(pairs[axis], (len(clouds), count, count)).sum(axis=1) / count
        return swarm.slide(clouds, rates) if swarm.geometry else rates
