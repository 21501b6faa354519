"""The Kalman filter's two steps: predict with the particles; correct their summary, and move them to it.

The filter's own state is the summary z of the cloud, the estimated parameters θ, and a disturbance b, which is added
to z at each sample and stands for whatever the laws get wrong that no parameter explains.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.estimation.adaptation import LEAST_PROCESS, NoiseLevels
from momentctl.estimation.cloud import Embedding, Particles
from momentctl.estimation.dynamics import Dynamics
from momentctl.estimation.groups import Groups
from momentctl.estimation.samples import Sample

# The laws predict any change of z to about this share of it.
_CHANGE_ERROR = 0.05
# And to no better than this share of the crowd's first size, or one that has collapsed would seem to tell everything.
_RESOLUTION = 1e-6
# Leaders are taken to be read to this share of the crowd's spread.
_LEADER_ERROR = 0.01
# Each step adds this share of its prior variance to a parameter's, so that it may drift by a tenth of its prior
# deviation in 10,000 steps.
_PARAMETER_DRIFT = 1e-6
# Process noise beyond the least says that the laws are wrong. The parameters and the disturbance take these shares of
# that excess, so both stay put while the laws are right, and a parameter that can explain the error gets to do so.
_PARAMETER_SHARE = 0.3
_DISTURBANCE_SHARE = 0.05
# It keeps this share of itself from step to step, which in time hands over to the parameters what they can explain.
_DISTURBANCE_MEMORY = 0.97
# An innovation is no chance once its χ² is this many standard deviations above its mean. Features have heavy tails.
_SURPRISE = 10.0
# After such a jump the prediction counts for one part in this many.
_DISTRUST = 10.0
# The prediction is made again while a correction moves a parameter by more than this many of its new standard
# deviations, but no more often than this.
_SETTLED = 0.5
_MOST_ITERATIONS = 10
# Variances are raised by this share before a factorisation, which outweighs the rounding of their products.
_ROUNDING = 1e-12


class Belief(NamedTuple):
    """What the filter knows after `steps` steps.

    Attributes:
        particles: `(N, states)`, in random order.
        summary: Their z, `(k,)`.
        parameters: All of the flat parameters, estimated or not.
        disturbance: b, `(k,)`.
        covariance: P, of the errors of z, θ and b, in that order.
        resolution: The least error that a prediction of each entry of z is taken to have, `(k,)`.
        groups: Whether the crowd is in several, and what following those needs.
        outliers: Whether the last sample had agents far from the cloud.
        pieces: As in `Carried`, from the last sample.
    """

    particles: Array
    summary: Array
    parameters: Array
    disturbance: Array
    covariance: Array
    levels: NoiseLevels
    resolution: Array
    groups: Groups
    outliers: bool = False
    steps: int = 0
    pieces: int = 1


class SinceLastStep(NamedTuple):
    """What is known of the time since the last step.

    Attributes:
        times: Its start and its end.
        applied: The input that has acted.
        before, read: The leaders' states at the start, and at the end if they were all read.
    """

    times: Array
    applied: Array
    before: Array
    read: Array | None


class Recursion:
    """The steps for `count` particles of `swarm`, sampled every `dt`. `priors` `(p,)` are deviations, or zero.

    Attributes:
        estimated: Which entries of the flat parameters are θ.
        z, theta, b: Where those stand in the covariance.
    """

    def __init__(self, swarm: Swarm, priors: Array, count: int, dt: float) -> None:
        self.embedding = Embedding(swarm.states, swarm.moving_states)
        self.estimated = np.flatnonzero(priors)
        self.z = slice(0, self.embedding.size)
        self.theta = slice(self.z.stop, self.z.stop + len(self.estimated))
        self.b = slice(self.theta.stop, self.theta.stop + self.embedding.size)
        # No entry of z is larger than 1, and a parameter never gets less certain than it was at first.
        self._greatest_variances = np.ones(self.b.stop)
        self._greatest_variances[self.theta] = priors[self.estimated] ** 2
        self._dynamics = Dynamics(swarm, self.embedding, priors, count)
        self._count = count
        self._dt = dt

    def first(self, swarm: Swarm, sample: Sample, rng: np.random.Generator) -> Belief:
        """Return the belief that rests on one measurement: particles like it, with the sensor's noise taken out."""
        cloud = Particles(self.embedding, swarm.expelled(sample.particles(self._count, rng)))
        innovation, random_sample, certain = sample.innovation(cloud, sampling=1.0)
        summary = cloud.possible(cloud.summary + innovation)
        covariance = np.diag(self._greatest_variances)
        covariance[self.z, self.z] = random_sample + certain
        covariance[self.b, self.b] = 0
        zeros = np.zeros(self.embedding.size)
        return Belief(
            particles=swarm.moved(cloud.particles, cloud.moved_to(summary)),
            summary=summary,
            parameters=swarm.externals.vector,
            disturbance=zeros,
            covariance=self._bounded(covariance),
            levels=NoiseLevels(1.0, LEAST_PROCESS, zeros, zeros),
            resolution=_RESOLUTION * cloud.units,
            groups=Groups(np.zeros((0, swarm.domain.dimension))),
        )

    def step(
        self, swarm: Swarm, last: Belief, interval: SinceLastStep, sample: Sample | None, seed: list[int]
    ) -> Belief:
        """Return the belief after `interval`, and after `sample` if there is one.

        A parameter acts linearly only near its estimate. So after a large correction the prediction is made again
        from the corrected value, with the same noise: the iterated filter, which is Gauss–Newton's method.
        """
        point = last.parameters
        for _ in range(_MOST_ITERATIONS):
            rng = np.random.default_rng(seed)
            moved = _at(swarm, point)
            belief, cloud, leaders = self._predicted(moved, last, interval, rng)
            if interval.read is not None:
                belief = self._informed_by_leaders(moved, belief, cloud, leaders, interval)
            share = 0.0
            if sample is not None:
                belief, share = self._updated(moved, belief, cloud, sample, rng)
            move = (belief.parameters - point)[self.estimated]
            if (move**2 <= _SETTLED**2 * belief.covariance.diagonal()[self.theta]).all():
                break
            point = belief.parameters
            last = last._replace(pieces=max(last.pieces, belief.pieces))
        else:
            belief.covariance[self.theta, self.theta] += np.outer(move, move)
        particles = cloud.particles
        if sample is not None:
            particles, groups = sample.regrouped(swarm, particles, belief.groups, belief.levels.sampling, rng)
            belief = belief._replace(groups=groups)
        if belief.groups.apart:
            summary = self.embedding.summary(particles)
            residual = belief.levels.residual + (belief.summary - summary) * (sample is not None)
            return belief._replace(
                particles=particles, summary=summary, levels=belief.levels._replace(residual=residual)
            )
        summary = cloud.possible(belief.summary)
        if sample is not None and (reshaped := sample.reshaped(swarm, cloud, summary, share, rng)) is not None:
            cloud = Particles(self.embedding, reshaped)
        return belief._replace(particles=swarm.moved(cloud.particles, cloud.moved_to(summary)), summary=summary)

    def _predicted(
        self, swarm: Swarm, belief: Belief, interval: SinceLastStep, rng: np.random.Generator
    ) -> tuple[Belief, Particles, Array]:
        """Return `belief` carried over `interval`, and the cloud and the leaders of the laws alone.

        The laws are linearised at the parameters of `swarm`. The belief's particles are yet to be moved to its summary.
        """
        span = np.ptp(interval.times)
        samples = span / self._dt
        times = np.linspace(interval.times[0], interval.times[1], belief.pieces + 1)
        cloud, leaders, step, pieces = self._dynamics.carried(
            swarm, belief.particles, interval.before, interval.applied, times, rng
        )
        kept = _DISTURBANCE_MEMORY**samples
        # Over a long gap the laws undo much of what a disturbance does, so it counts for one sample at most.
        acting = min(samples, 1.0)
        identity = np.eye(self.embedding.size)
        transition = np.zeros(belief.covariance.shape)
        known = slice(self.theta.stop)
        transition[known, known] = step
        transition[self.z, self.b] = acting * identity
        transition[self.b, self.b] = kept * identity
        covariance = transition @ belief.covariance @ transition.T

        process = belief.levels.process
        covariance[self.z, self.z] += (
            samples * process * cloud.feature_covariance
            + ((_CHANGE_ERROR * (cloud.summary - belief.summary)) ** 2 + belief.resolution**2) * identity
            # The particles' noise is not the agents', so both count. The agents are taken to be no fewer.
            + 2 * span / self._count * self._dynamics.diffusion(cloud, interval.applied, swarm.context(times[-1]))
        )
        excess = process - LEAST_PROCESS
        drift = samples * (_PARAMETER_DRIFT + _PARAMETER_SHARE * excess) * self._greatest_variances[self.theta]
        covariance[self.theta, self.theta] += np.diag(drift)
        covariance[self.b, self.b] += acting * _DISTURBANCE_SHARE * excess * cloud.feature_covariance
        behind = (belief.parameters - swarm.externals.vector)[self.estimated]
        carried = belief._replace(
            summary=cloud.summary + acting * belief.disturbance + step[self.z, self.theta] @ behind,
            pieces=pieces if len(self.estimated) else 1,
            disturbance=kept * belief.disturbance,
            covariance=self._bounded(covariance),
            steps=belief.steps + 1,
        )
        return carried, cloud, leaders

    def _informed_by_leaders(
        self, swarm: Swarm, belief: Belief, cloud: Particles, predicted: Array, interval: SinceLastStep
    ) -> Belief:
        """Return `belief` after the leaders have been read elsewhere than `predicted`.

        That tells of the parameters in their own dynamics, such as an actuator's gain.
        """
        times, applied, before, read = interval
        midway = (before + predicted) / 2
        slopes = self._dynamics.leader_sensitivity(cloud, midway, applied, swarm.context(times.mean()), np.ptp(times))
        if slopes is None:
            return belief
        measures = np.zeros((len(slopes), len(belief.covariance)))
        measures[:, self.theta] = slopes
        least = _LEADER_ERROR * cloud.lengths[: swarm.domain.dimension].max()
        noise = np.diag((_CHANGE_ERROR * (predicted - before).ravel()) ** 2 + least**2)
        whitener = _whitener(measures @ belief.covariance @ measures.T + noise)
        innovation = (read - predicted).ravel() - slopes @ (belief.parameters - swarm.externals.vector)[self.estimated]
        # A leader that has been moved by hand, or whose heading has wrapped, says nothing of its dynamics.
        if _is_surprising(whitener @ innovation):
            return belief
        return self._kalman_update(swarm, belief, measures, innovation, noise, whitener)[0]

    def out_of_turn(self, swarm: Swarm, belief: Belief, sample: Sample | None) -> Belief:
        """Return `belief` after a `sample` whose stamp is no later than the last. It keeps what has been learnt.

        What happened in between is not known, so neither this sample nor the next says anything about the laws.
        """
        cloud = Particles(self.embedding, belief.particles)
        if sample is not None:
            summary = cloud.possible(cloud.summary + sample.innovation(cloud, belief.levels.sampling)[0])
            belief = belief._replace(particles=swarm.moved(cloud.particles, cloud.moved_to(summary)), summary=summary)
        covariance = belief.covariance.copy()
        covariance[self.z] = 0
        covariance[:, self.z] = 0
        covariance[self.z, self.z] = cloud.feature_covariance
        return belief._replace(covariance=covariance, steps=belief.steps + 1)

    def restarted(self, belief: Belief, parameters: Array, changed: Array) -> Belief:
        """Return `belief` with the flat parameters that `changed` marks at those values, as uncertain as at first."""
        rows = self.theta.start + np.flatnonzero(changed[self.estimated])
        covariance = belief.covariance.copy()
        covariance[rows] = 0
        covariance[:, rows] = 0
        covariance[rows, rows] = self._greatest_variances[rows]
        return belief._replace(parameters=np.where(changed, parameters, belief.parameters), covariance=covariance)

    def _updated(
        self, swarm: Swarm, belief: Belief, cloud: Particles, sample: Sample, rng: np.random.Generator
    ) -> tuple[Belief, float]:
        """Return `belief` after Kalman's update, and the share of the cloud's shape that `sample` is to renew."""
        z = self.z
        sampling = belief.levels.sampling
        covariance = belief.covariance
        innovation, random_sample, certain = sample.innovation(cloud, sampling)
        innovation -= belief.summary - cloud.summary
        noise = sampling * random_sample + certain
        whitener = _whitener(covariance[z, z] + noise)
        outliers = _is_surprising(whitener @ innovation)
        if outliers:
            # A few agents far from the rest may explain it, and then the sample's own spread discounts them.
            own = sampling * sample.own_covariance(rng)
            noise = noise + own
            whitener = _whitener(covariance[z, z] + noise)
            if _is_surprising(whitener @ innovation):
                # Else the population has jumped, which says nothing about the parameters.
                outliers = False
                covariance = covariance.copy()
                covariance[z, z] += np.diag(innovation**2) + _DISTRUST * (sampling * random_sample + own)
                whitener = _whitener(covariance[z, z] + noise)
        measures = np.eye(self.embedding.size, len(covariance))
        prior = belief._replace(covariance=covariance)
        updated, gain = self._kalman_update(swarm, prior, measures, innovation, noise, whitener)
        residual = innovation - (updated.summary - belief.summary)
        levels = belief.levels.updated(innovation, whitener @ innovation, residual, random_sample)
        # The shape is renewed as fast as z is, by the mean of K's diagonal, but not from outliers that come only once.
        share = 0.0 if outliers and not belief.outliers else float(np.trace(gain[z])) / self.embedding.size
        return updated._replace(levels=levels, outliers=outliers), share

    def _kalman_update(
        self, swarm: Swarm, belief: Belief, measures: Array, innovation: Array, noise: Array, whitener: Array
    ) -> tuple[Belief, Array]:
        """Return the corrected `belief` and the gain K, given H, the innovation, R, and a whitener of H P Hᵀ + R."""
        gain = belief.covariance @ measures.T @ whitener.T @ whitener
        correction = gain @ innovation
        parameters = belief.parameters.copy()
        parameters[self.estimated] += correction[self.theta]
        # Joseph's form keeps P positive even when the measurement is far more certain than the prediction.
        kept = np.eye(len(gain)) - gain @ measures
        updated = belief._replace(
            summary=belief.summary + correction[self.z],
            parameters=np.minimum(np.maximum(parameters, swarm.externals.lower), swarm.externals.upper),
            disturbance=belief.disturbance + correction[self.b],
            covariance=kept @ belief.covariance @ kept.T + gain @ noise @ gain.T,
        )
        return updated, gain

    def _bounded(self, covariance: Array) -> Array:
        """Return `covariance`, symmetric, and with its rows and columns scaled down to the greatest variances."""
        factors = np.sqrt(self._greatest_variances / np.maximum(covariance.diagonal(), self._greatest_variances))
        return (covariance + covariance.T) * (factors / 2) * factors[:, None]


def _at(swarm: Swarm, parameters: Array) -> Swarm:
    """Return `swarm` with these flat `parameters`."""
    externals = swarm.externals
    changed = parameters != externals.vector
    values = {
        name: value for name, value in externals.unpack(parameters).items() if changed[externals.slices[name]].any()
    }
    return swarm.replace(parameters=values) if values else swarm


def _whitener(covariance: Array) -> Array:
    """Return the lower triangular W with W·`covariance`·Wᵀ = I."""
    regular = covariance + np.diag(_ROUNDING * covariance.diagonal())
    return lapack.dtrtri(np.linalg.cholesky(regular), lower=True)[0]


def _is_surprising(whitened: Array) -> bool:
    size = len(whitened)
    return bool(whitened @ whitened > size + _SURPRISE * np.sqrt(2 * size))
