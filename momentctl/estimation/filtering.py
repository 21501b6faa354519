"""The Kalman filter at work: predict with the particles, correct their summary, and move them to it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.estimation.adaptation import LEAST_PROCESS, NoiseLevels
from momentctl.estimation.cloud import Cloud, Embedding
from momentctl.estimation.dynamics import Dynamics
from momentctl.estimation.estimator import Estimate, Observer, Past, Population
from momentctl.estimation.samples import AgentSample, MomentMap, MomentSample, Sample
from momentctl.estimation.sensor import Reading, Sensor
from momentctl.estimation.uncertainty import Uncertainty
from momentctl.models.model import MomentModel
from momentctl.solvers.transcription import Transcription

# At the start of a run, a reading may be this many of the sensor's deviations outside the box or inside a wall.
_SLACK = 6.0
# The laws predict any change of z to about this share of it.
_CHANGE_ERROR = 0.05
# Each step adds this share of the process noise to a parameter's variance, relative to its prior. At the least
# process noise it may then drift by a tenth of its prior deviation in 10,000 steps.
_PARAMETER_DRIFT = 0.01
# An innovation is no chance once its χ² is this many standard deviations above its mean. Features have heavy tails.
_SURPRISE = 10.0
# After such a jump the prediction counts for one part in this many.
_DISTRUST = 10.0
# The particles are carried over at most this many horizons between two steps. After a longer gap they are a guess.
_LONGEST_GAP = 10


class Belief(NamedTuple):
    """What the filter knows after `steps` steps.

    Attributes:
        particles: `(N, states)`, in random order.
        covariance: P, of the errors of z and then of the estimated parameters.
        outliers: Whether the last sample had agents far from the cloud.
    """

    particles: Array
    parameters: Array
    covariance: Array
    levels: NoiseLevels
    outliers: bool = False
    steps: int = 0


class FilterObserver(Observer):
    """A `KalmanFilter` attached to `problem`. `priors` `(p,)` are the flat parameters' deviations, or zero."""

    rides_over_losses = True

    def __init__(
        self, problem: Transcription, dt: float, offset_gain: float, noise: Array, priors: Array, count: int, seed: int
    ) -> None:
        model = problem.model
        swarm = model.swarm
        size = swarm.states.dimension
        # One number is the noise of positions and velocities. Traits are read exactly, so a species stays one.
        self._noise = noise
        self._agent_noise = noise * (np.arange(size) < swarm.moving_states) if noise.ndim == 0 else noise
        slack = _SLACK * self._agent_noise if len(self._agent_noise) == size else 0.0
        super().__init__(problem, Sensor(model, dt, slack), offset_gain)
        self._dt = dt
        self._longest_span = _LONGEST_GAP * problem.steps * dt
        self._count = count
        self._seed = seed
        self._estimated = np.flatnonzero(priors)
        self._prior_variances = priors[self._estimated] ** 2
        self._names = [name for name, entries in swarm.externals.slices.items() if priors[entries].any()]
        self._embedding = Embedding(swarm.states, swarm.moving_states)
        self._dynamics = Dynamics(swarm, priors)
        self._moment_map = MomentMap(self._embedding, model.kernels)
        rng = np.random.default_rng(seed)
        self._draws = np.linalg.qr(rng.normal(size=(count, size)))[0] * np.sqrt(count)
        # The laws are compiled on first use, which is not to fall within a step.
        self._dynamics.prepare(count)

    def with_parameters(self, estimate: Estimate, model: MomentModel, names: list[str]) -> Estimate:
        """Start the estimates of `names` again, from their new values and their priors."""
        belief: Belief = estimate.population.belief
        externals = model.swarm.externals
        changed = np.zeros(len(externals.vector), dtype=bool)
        for name in names:
            changed[externals.slices[name]] = True
        rows = self._embedding.size + np.flatnonzero(changed[self._estimated])
        covariance = belief.covariance.copy()
        covariance[rows] = 0
        covariance[:, rows] = 0
        covariance[rows, rows] = self._prior_variances[changed[self._estimated]]
        belief = belief._replace(
            parameters=np.where(changed, externals.vector, belief.parameters), covariance=covariance
        )
        return estimate._replace(population=estimate.population._replace(belief=belief))

    def _population(self, model: MomentModel, time: float, reading: Reading, past: Past | None) -> Population:
        swarm = model.swarm
        sample = self._sample(reading)
        steps = 0 if past is None else past.estimate.population.belief.steps + 1
        # Random numbers depend on the step alone, so that trying a step twice gives one answer.
        rng = np.random.default_rng([self._seed, steps])
        if past is None:
            assert sample is not None
            belief = self._first(swarm, sample, rng)
        else:
            belief, cloud = self._predicted(model, time, past, rng)
            if sample is not None:
                belief = self._corrected(swarm, belief, cloud, sample, rng)
        box = swarm.states
        particles = box.wrap(belief.particles)
        inside = np.minimum(np.maximum(particles, box.lower), box.upper)
        return Population(
            reduced=model.close(inside, None, None, project=True),
            parameters=belief.parameters,
            agents=particles,
            clipped=bool((inside != particles).any()),
            uncertainty=self._uncertainty(swarm, belief),
            belief=belief._replace(steps=steps),
        )

    def _sample(self, reading: Reading) -> Sample | None:
        if reading.strays is not None:
            self._check_noise(self._agent_noise, reading.strays.shape[1], "state of an agent")
            return AgentSample(self._embedding, reading.strays, reading.weights, self._agent_noise, self._draws)
        if reading.moments is not None:
            self._check_noise(self._noise, len(reading.moments), "moment")
            return MomentSample(self._moment_map, reading.moments, self._noise)
        return None

    def _check_noise(self, noise: Array, size: int, entry: str) -> None:
        if noise.shape not in ((), (size,)):
            raise InputError(
                f"the noise of KalmanFilter must be a number or one for each {entry}, {size} in all, got {len(noise)}. "
                "Pass one number."
            )

    def _first(self, swarm: Swarm, sample: Sample, rng: np.random.Generator) -> Belief:
        """Return the belief that rests on one measurement: particles like it, with the sensor's noise taken out."""
        size = self._embedding.size
        cloud = Cloud(self._embedding, swarm.expelled(sample.particles(self._count, rng)))
        innovation, random_sample, certain = sample.innovation(cloud, sampling=1.0)
        particles = swarm.moved(cloud.particles, cloud.moved_to(cloud.possible(cloud.summary + innovation)))
        covariance = np.diag(np.concatenate([np.zeros(size), self._prior_variances]))
        covariance[:size, :size] = random_sample + certain
        levels = NoiseLevels(1.0, LEAST_PROCESS, np.zeros(size), np.zeros(size))
        return Belief(particles, swarm.externals.vector, self._bounded(covariance), levels)

    def _predicted(self, model: MomentModel, time: float, past: Past, rng: np.random.Generator) -> tuple[Belief, Cloud]:
        """Return the last belief carried to `time`, and its particles as a cloud."""
        belief: Belief = past.estimate.population.belief
        size = self._embedding.size
        span = min(past.elapsed, self._longest_span)
        swarm = model.swarm
        if self._names:
            values = swarm.externals.unpack(belief.parameters)
            swarm = swarm.replace(parameters={name: values[name] for name in self._names})
        leaders = past.estimate.state[model.leader_rows].reshape(swarm.team.count, swarm.team.states)
        times = np.array([time - span, time])
        particles, leaders = self._dynamics.carried(swarm, belief.particles, leaders, past.applied, times, rng)
        cloud = Cloud(self._embedding, particles)
        transition = self._dynamics.transition(cloud, leaders, past.applied, swarm.context(time), span)
        covariance = transition @ belief.covariance @ transition.T
        process = belief.levels.process * span / self._dt
        change = cloud.summary - self._embedding.summary(belief.particles)
        # The particles' noise is not the agents', so both count; the agents are taken to be no fewer.
        covariance[:size, :size] += (
            process * cloud.feature_covariance + 2 * span / self._count * self._dynamics.diffusion(cloud)
        )
        drift = np.concatenate([(_CHANGE_ERROR * change) ** 2, _PARAMETER_DRIFT * process * self._prior_variances])
        covariance.flat[:: len(covariance) + 1] += drift
        return belief._replace(
            particles=particles, parameters=swarm.externals.vector, covariance=self._bounded(covariance)
        ), cloud

    def _corrected(
        self, swarm: Swarm, belief: Belief, cloud: Cloud, sample: Sample, rng: np.random.Generator
    ) -> Belief:
        size = self._embedding.size
        levels = belief.levels
        covariance = belief.covariance
        innovation, random_sample, certain = sample.innovation(cloud, levels.sampling)
        noise = levels.sampling * random_sample + certain
        whitener = _whitener(covariance[:size, :size] + noise)
        outliers = _is_surprising(whitener @ innovation)
        if outliers:
            # A few agents far from the rest may explain it, and then the sample's own spread discounts them.
            noise = noise + levels.sampling * sample.own_covariance(rng)
            whitener = _whitener(covariance[:size, :size] + noise)
            if _is_surprising(whitener @ innovation):
                # The population has jumped, which says nothing about the parameters.
                outliers = False
                covariance = covariance.copy()
                covariance[:size, :size] += np.outer(innovation, innovation)
                covariance[:size, :size] += _DISTRUST * (levels.sampling * (random_sample + sample.own_covariance(rng)))
                whitener = _whitener(covariance[:size, :size] + noise)
        whitened = whitener @ innovation
        half_gain = covariance[:, :size] @ whitener.T
        correction = half_gain @ whitened
        parameters = belief.parameters.copy()
        parameters[self._estimated] += correction[size:]
        parameters = np.minimum(np.maximum(parameters, swarm.externals.lower), swarm.externals.upper)
        summary = cloud.possible(cloud.summary + correction[:size])
        # The shape is renewed as fast as the mean and covariance are, but not from outliers that come only once.
        share = 0.0 if outliers and not belief.outliers else np.vdot(half_gain[:size], whitener.T) / size
        reshaped = sample.reshaped(swarm, cloud, summary, share, rng)
        if reshaped is not cloud.particles:
            cloud = Cloud(self._embedding, reshaped)
        return Belief(
            particles=swarm.moved(cloud.particles, cloud.moved_to(summary)),
            parameters=parameters,
            covariance=covariance - half_gain @ half_gain.T,
            levels=levels.updated(innovation, whitened, innovation - correction[:size], random_sample),
            outliers=outliers,
        )

    def _bounded(self, covariance: Array) -> Array:
        """Return `covariance`, symmetric and scaled so that z is no less certain than the box, nor θ than its prior."""
        most = np.concatenate([np.ones(self._embedding.size), self._prior_variances])
        factors = np.sqrt(most / np.maximum(covariance.diagonal(), most))
        return (covariance + covariance.T) * (factors / 2) * factors[:, None]

    def _uncertainty(self, swarm: Swarm, belief: Belief) -> Uncertainty:
        embedding = self._embedding
        variances = np.maximum(belief.covariance.diagonal(), 0)
        # The cosine and the sine of a periodic axis add up to one variance along the circle.
        positions = embedding.incidence[:, : swarm.domain.dimension]
        widths = swarm.domain.half_widths
        deviations = np.zeros(len(belief.parameters))
        deviations[self._estimated] = np.sqrt(variances[embedding.size :])
        named = swarm.externals.unpack(deviations)
        return Uncertainty(
            centroid=widths * np.sqrt(variances[: embedding.mean_size] @ positions[: embedding.mean_size]),
            covariance=widths
            * widths[:, None]
            * np.sqrt(positions.T @ embedding.matrix(variances[: embedding.size]) @ positions),
            parameters={name: named[name] for name in self._names},
        )


def _whitener(covariance: Array) -> Array:
    """Return the lower triangular W with W·`covariance`·Wᵀ = I."""
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _is_surprising(whitened: Array) -> bool:
    size = len(whitened)
    return bool(whitened @ whitened > size + _SURPRISE * np.sqrt(2 * size))
