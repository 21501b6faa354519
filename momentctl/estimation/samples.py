"""A measurement as the filter uses it: a value of the summary z, its noise, and a hint of the population's shape."""

from abc import ABC, abstractmethod

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.entropy import entropy_weights
from momentctl.core.checks import Array
from momentctl.estimation.cloud import Embedding, Particles
from momentctl.estimation.groups import Groups
from momentctl.kernels.base import Kernels

# An entry of z that is not measured gets this variance. No entry is larger than 1.
_UNMEASURED = 1e6
# A sample larger than this is thinned at random before it is sorted for resampling.
_MOST_SORTED = 10_000
# Moments come with no count of the agents behind them. They are taken to be of at least this many.
_FEWEST_BEHIND_MOMENTS = 30
# Kernels give a feature if they miss it by less than this share. The same error is made in the prediction.
_SPANNED = 0.1
# Particles for given moments are drawn from this many candidates, of a normal cloud this much too wide.
_CANDIDATES = 2000
_CANDIDATE_WIDTH = 1.5
# Moments that only this few of them can have are impossible ones, and then the normal cloud serves better.
_FEWEST_CANDIDATES_USED = 20
# Matching higher moments ignores motions this much weaker than the strongest, and moves at most this many spreads.
_SHAPE_RIDGE = 1e-6
_LONGEST_SHAPE_STEP = 0.2


class Sample(ABC):
    """One measurement of the population."""

    @abstractmethod
    def innovation(self, cloud: Particles, sampling: float) -> tuple[Array, Array, Array]:
        """Return the z measured minus that which `cloud` would give, `(k,)`, and two covariances of its error.

        The first is that of a random sample, of which the share `sampling` counts. The second always counts.
        """

    @abstractmethod
    def particles(self, count: int, rng: np.random.Generator) -> Array:
        """Return about `count` particles of the shape that was measured."""

    @abstractmethod
    def reshaped(
        self, swarm: Swarm, cloud: Particles, summary: Array, share: float, rng: np.random.Generator
    ) -> Array | None:
        """Return `cloud` with a `share` of the shape measured, or `None` for no change. Its z is to be `summary`."""

    def own_covariance(self, rng: np.random.Generator) -> Array | float:
        """Return the covariance of a random sample as the measurement itself shows it, outliers included."""
        return 0.0

    def regrouped(
        self, swarm: Swarm, particles: Array, groups: Groups, sampling: float, rng: np.random.Generator
    ) -> tuple[Array, Groups]:
        """Return `particles` with the latest sightings if the crowd is in several groups, and those `groups`."""
        return particles, groups._replace(apart=False)


class AgentSample(Sample):
    """`agents` `(n, states)` with optional `weights`, read with errors of the deviations `noise` `(states,)`.

    `draws` `(particles, states)` are standard normal numbers whose second moments are exact.
    """

    def __init__(self, embedding: Embedding, agents: Array, weights: Array | None, noise: Array, draws: Array) -> None:
        self._embedding = embedding
        self._agents = agents
        self._weights = weights
        self._noise = noise
        self._draws = draws
        # Kish's effective size of a weighted sample.
        self._count = len(agents) if weights is None else 1 / float(weights @ weights)

    def innovation(self, cloud: Particles, sampling: float) -> tuple[Array, Array, Array]:
        embedding = self._embedding
        if self._noise.any():
            # Errors of both signs are uncorrelated with the particles, so the covariance gains exactly the sensor's.
            errors = self._noise * self._draws
            cloud = Particles(embedding, np.concatenate([cloud.particles + errors, cloud.particles - errors]))
        measured = embedding.summary(self._agents, self._weights)
        certain = np.zeros(embedding.size)
        if self._count >= 2:
            # Bessel's correction holds for a random sample, and not for a whole population.
            measured[embedding.mean_size :] *= 1 + min(sampling, 1) / (self._count - 1)
        else:
            measured[embedding.mean_size :] = cloud.summary[embedding.mean_size :]
            certain[embedding.mean_size :] = _UNMEASURED
        return measured - cloud.summary, cloud.feature_covariance / self._count, np.diag(certain)

    def particles(self, count: int, rng: np.random.Generator) -> Array:
        return resampled(self._agents, self._weights, count, rng)

    def reshaped(
        self, swarm: Swarm, cloud: Particles, summary: Array, share: float, rng: np.random.Generator
    ) -> Array | None:
        size = len(cloud.particles)
        count = min(int(share * size + rng.random()), size)
        if count == 0:
            return None
        newcomers = self.particles(size if self._noise.any() else count, rng)
        if self._noise.any():
            # The sensor's noise has widened the sample, which would give the cloud heavy tails.
            noisy = Particles(self._embedding, newcomers)
            newcomers = noisy.moved_to(noisy.possible(summary))[rng.permutation(size)[:count]]
        leaving = rng.permutation(size)[:count]
        particles = cloud.particles.copy()
        particles[leaving] = swarm.expelled(newcomers)
        return particles

    def regrouped(
        self, swarm: Swarm, particles: Array, groups: Groups, sampling: float, rng: np.random.Generator
    ) -> tuple[Array, Groups]:
        # A large sample has little noise to smear the groups with, and renews the whole cloud at once.
        if swarm.domain.periodic.any() or len(self._agents) > _MOST_SORTED:
            return super().regrouped(swarm, particles, groups, sampling, rng)
        d = swarm.domain.dimension
        groups, believed = groups.after(particles[:, :d], self._agents[:, :d], self._noise[:d].max())
        weights = None if self._weights is None else self._weights[believed]
        if not groups.apart or (weights is not None and not weights.any()):
            return particles, groups
        groups, leaving = groups.renewed(len(particles), int(believed.sum()), sampling)
        particles = particles.copy()
        particles[leaving] = swarm.expelled(resampled(self._agents[believed], weights, len(leaving), rng))
        return particles, groups

    def own_covariance(self, rng: np.random.Generator) -> Array:
        agents = self._agents if self._weights is None else self.particles(len(self._agents), rng)
        return Particles(self._embedding, agents).feature_covariance / self._count


class MomentMap:
    """The linear map from the moments of `kernels.orthonormal` to the means of e and of its products.

    Attributes:
        matrix: `(m + products, M)`.
        measured: Which entries of z the kernels give, `(k,)`.
    """

    def __init__(self, embedding: Embedding, kernels: Kernels) -> None:
        self.embedding = embedding
        self.kernels = kernels
        linear, quadratic = (kernels.orthonormal.expand(graph) for graph in embedding.graphs())
        self.matrix = np.vstack([linear[0], quadratic[0]])
        self.measured = np.arange(embedding.size) < (embedding.size if quadratic[1] < _SPANNED else embedding.mean_size)

    def __call__(self, moments: Array) -> tuple[Array, Array]:
        """Return z `(k,)` for `moments` `(M,)`, and its Jacobian in them."""
        embedding = self.embedding
        linear = self.matrix[: len(embedding.axes)]
        quadratic = self.matrix[len(embedding.axes) :]
        mean = linear @ moments
        by_row = mean[embedding.rows]
        by_column = mean[embedding.columns]
        summary = np.concatenate([mean[: embedding.mean_size], quadratic @ moments - by_row * by_column])
        slopes = quadratic - by_row[:, None] * linear[embedding.columns] - by_column[:, None] * linear[embedding.rows]
        return summary, np.vstack([linear[: embedding.mean_size], slopes])


class MomentSample(Sample):
    """The `moments` `(M,)` of the orthonormal kernels. Those of the user's had errors of the deviations `noise`."""

    def __init__(self, convert: MomentMap, moments: Array, noise: Array) -> None:
        self._convert = convert
        self._moments = moments
        self._errors = convert.kernels.inverse_coordinates * noise

    def innovation(self, cloud: Particles, sampling: float) -> tuple[Array, Array, Array]:
        convert = self._convert
        measured, slopes = convert(self._moments)
        predicted, _ = convert(self._predicted(cloud))
        errors = slopes @ self._errors
        certain = errors @ errors.T + np.diag(_UNMEASURED * ~convert.measured)
        return (measured - predicted) * convert.measured, cloud.feature_covariance / _FEWEST_BEHIND_MOMENTS, certain

    def particles(self, count: int, rng: np.random.Generator) -> Array:
        """Return particles of the distribution of most entropy, relative to a wide normal one, with these moments."""
        embedding = self._convert.embedding
        box = embedding.box
        summary, _ = self._convert(self._moments)
        # Periodic axes and traits stay uniform. The others become normal about the mean that was measured.
        candidates = rng.uniform(box.lower, box.upper, (_CANDIDATES, box.dimension))
        entries = np.flatnonzero(~box.periodic[embedding.axes[: embedding.mean_size]])
        axes = embedding.axes[entries]
        values, vectors = np.linalg.eigh(embedding.matrix(summary)[np.ix_(entries, entries)])
        deviations = _CANDIDATE_WIDTH * np.sqrt(np.abs(values))
        normal = summary[entries] + rng.normal(size=(_CANDIDATES, len(axes))) * deviations @ vectors.T
        candidates[:, axes] = box.center[axes] + box.half_widths[axes] * np.clip(normal, -1, 1)
        weights = entropy_weights(self._convert.kernels.orthonormal(candidates), self._moments)
        possible = 1 / (weights @ weights) >= _FEWEST_CANDIDATES_USED
        return resampled(candidates, weights if possible else None, count, rng)

    def reshaped(
        self, swarm: Swarm, cloud: Particles, summary: Array, share: float, rng: np.random.Generator
    ) -> Array | None:
        """Take that `share` of a damped Newton step towards all the moments, by the least motion."""
        count = len(cloud.particles)
        moving = cloud.embedding.moving
        points = cloud.embedding.box.wrap(cloud.particles)
        gradients = self._convert.kernels.orthonormal.gradient(points)[:, :, :moving] * cloud.lengths
        flat = gradients.transpose(1, 2, 0).reshape(len(self._moments), -1)
        gram = flat @ flat.T / count
        # Wiener's damping: a moment moves the cloud only as far as it stands out from the sensor's noise.
        gram += self._errors @ self._errors.T / _LONGEST_SHAPE_STEP**2
        gram.flat[:: len(gram) + 1] += _SHAPE_RIDGE * np.trace(gram) + np.finfo(float).tiny
        motion = share * np.linalg.solve(gram, self._moments - self._predicted(cloud)) @ flat
        length = np.sqrt(motion @ motion / count)
        motion *= _LONGEST_SHAPE_STEP / max(length, _LONGEST_SHAPE_STEP)
        return swarm.moved(cloud.particles, cloud.displaced(motion.reshape(moving, count)))

    def _predicted(self, cloud: Particles) -> Array:
        return self._convert.kernels.orthonormal.weighted_sum(cloud.embedding.box.wrap(cloud.particles))


def resampled(points: Array, weights: Array | None, count: int, rng: np.random.Generator) -> Array:
    """Return `count` of `points`, in random order, each about as often as its weight says (systematic resampling).

    They are taken in the order of their last axis, which is a trait if there is one, so each species keeps its share.
    """
    if weights is None and len(points) > _MOST_SORTED:
        points = points[rng.integers(len(points), size=_MOST_SORTED)]
    order = np.argsort(points[:, -1])
    places = (rng.random() + rng.permutation(count)) / count
    if weights is None:
        return points[order[(places * len(points)).astype(int)]]
    cumulative = np.cumsum(weights[order])
    return points[order[np.searchsorted(cumulative, places * cumulative[-1])]]
