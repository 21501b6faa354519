"""A measurement of moments as the filter uses it. `sample.c` asks here, as it knows no kernels."""

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.entropy import entropy_weights
from momentctl.clouds.points import picked
from momentctl.core.checks import Array
from momentctl.estimation.embedding import Embedding
from momentctl.kernels.base import Kernels
from momentctl.native import Struct
from momentctl.native.declarations import constants

_REQUESTS = constants("estimation/sample.c", "ASK_PARTICLES")

# An entry of z that is not measured gets this variance. No entry is larger than 1.
_UNMEASURED = 1e6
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


class MomentSample:
    """Answers for moments of `kernels`, whose errors had the deviations `noise`. It takes orthonormal ones."""

    def __init__(self, swarm: Swarm, embedding: Embedding, kernels: Kernels, noise: Array, seed: int) -> None:
        self._swarm = swarm
        self._embedding = embedding
        self._basis = kernels.orthonormal
        self._errors = kernels.inverse_coordinates * noise
        self._seed = seed
        (self._linear, _), (self._quadratic, missed) = map(self._basis.expand, embedding.graphs())
        self._measured = np.arange(embedding.size) < (embedding.size if missed < _SPANNED else embedding.mean_size)

    def answer(self, sample: Struct, moments: Array | None) -> None:
        """Answer the request of the filter's `Sample`."""
        assert moments is not None
        particles = sample.particles[: sample.count]
        if sample.request == _REQUESTS["ASK_PARTICLES"]:
            particles[:] = self._particles(moments, sample.count)
        elif sample.request == _REQUESTS["ASK_SHAPE"]:
            particles[:] = self._reshaped(moments, particles, sample.cloud.lengths, sample.share)
        else:
            measured, slopes = self._summary(moments)
            errors = slopes @ self._errors
            sample.innovation[:] = (measured - self._summary(self._moments_of(particles))[0]) * self._measured
            sample.certain[:] = errors @ errors.T + np.diag(_UNMEASURED * ~self._measured)
            sample.effective = _FEWEST_BEHIND_MOMENTS

    def _summary(self, moments: Array) -> tuple[Array, Array]:
        """Return z `(k,)` for `moments` `(M,)`, and its Jacobian in them."""
        embedding = self._embedding
        linear = self._linear
        mean = linear @ moments
        by_row = mean[embedding.rows]
        by_column = mean[embedding.columns]
        summary = np.concatenate([mean[: embedding.mean_size], self._quadratic @ moments - by_row * by_column])
        slopes = (
            self._quadratic - by_row[:, None] * linear[embedding.columns] - by_column[:, None] * linear[embedding.rows]
        )
        return summary, np.vstack([linear[: embedding.mean_size], slopes])

    def _particles(self, moments: Array, count: int) -> Array:
        """Return particles of the distribution of most entropy, relative to a wide normal one, with these moments."""
        embedding = self._embedding
        box = embedding.box
        rng = np.random.default_rng(self._seed)
        summary, _ = self._summary(moments)
        # Periodic axes and traits stay uniform. The others become normal about the mean that was measured.
        candidates = rng.uniform(box.lower, box.upper, (_CANDIDATES, box.dimension))
        entries = np.flatnonzero(~box.periodic[embedding.axes[: embedding.mean_size]])
        axes = embedding.axes[entries]
        values, vectors = np.linalg.eigh(embedding.matrix(summary)[np.ix_(entries, entries)])
        deviations = _CANDIDATE_WIDTH * np.sqrt(np.abs(values))
        normal = summary[entries] + rng.normal(size=(_CANDIDATES, len(axes))) * deviations @ vectors.T
        candidates[:, axes] = box.center[axes] + box.half_widths[axes] * np.clip(normal, -1, 1)
        # The last axis is a trait if there is one, so in its order each species keeps its share.
        candidates = candidates[candidates[:, -1].argsort()]
        weights = entropy_weights(self._basis(candidates), moments)
        possible = 1 / (weights @ weights) >= _FEWEST_CANDIDATES_USED
        return candidates[rng.permutation(picked(_CANDIDATES, weights if possible else None, count))]

    def _reshaped(self, moments: Array, particles: Array, lengths: Array, share: float) -> Array:
        """Return `particles` after that `share` of a damped Newton step of least motion towards all the moments."""
        count = len(particles)
        moving = len(lengths)
        gradients = self._basis.gradient(self._embedding.box.wrap(particles))[:, :, :moving] * lengths
        flat = gradients.transpose(1, 2, 0).reshape(len(moments), -1)
        gram = flat @ flat.T / count
        # Wiener's damping: a moment moves the cloud only as far as it stands out from the sensor's noise.
        gram += self._errors @ self._errors.T / _LONGEST_SHAPE_STEP**2
        gram.flat[:: len(gram) + 1] += _SHAPE_RIDGE * np.trace(gram) + np.finfo(float).tiny
        motion = share * np.linalg.solve(gram, moments - self._moments_of(particles)) @ flat
        motion *= _LONGEST_SHAPE_STEP / max(np.sqrt(motion @ motion / count), _LONGEST_SHAPE_STEP)
        displaced = particles.copy()
        displaced[:, :moving] += motion.reshape(moving, count).T * lengths
        return self._swarm.moved(particles, displaced)

    def _moments_of(self, particles: Array) -> Array:
        return self._basis.weighted_sum(self._embedding.box.wrap(particles))
