"""The mean and covariance of a cloud of particles, and the least motion that changes them.

Whole states are first embedded as e: a plain axis is scaled to [−1, 1], and a periodic one becomes a cosine and a
sine. The *summary* z of a cloud is the mean of e, then the upper triangle of its covariance, both without the entries
that involve traits alone. So z is the mean of features φ that are linear and quadratic in e, and the least motion
that changes it is a combination of their gradients: on plain axes, a symmetric affine map.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box

# A cloud thinner than this many half widths counts as that thin, so that one that has collapsed keeps a scale.
_LEAST_SPREAD = 1e-7
# Directions of z that move a cloud this much more than others are left alone: a flat cloud cannot thicken, and on
# a circle cos² + sin² cannot change.
_RIDGE = 1e-4
# Newton's method stops after a step below this many spreads, whose error is then of its square.
_SHORT_STEP = 0.03
# It takes none longer than this many spreads, and no more of them than this.
_LONGEST_STEP = 0.7
_NEWTON_STEPS = 8
# One correction leaves at least this share of the variance in any direction. Noise may ask for a negative one.
_LEAST_VARIANCE_KEPT = 0.1
# A few hundred particles give fourth moments poorly, so those are blended with this share of a normal cloud's.
_NORMAL_SHARE = 0.3


class Embedding(Immutable):
    """The embedding of whole states in `box`, of which the first `moving` axes are not traits.

    Attributes:
        axes: The axis behind each of the m entries of e, `(m,)`.
        mean_size, size: The number of means in z, and its length k.
        rows, columns: Where the other entries of z stand in the covariance of e.
    """

    def __init__(self, box: Box, moving: int) -> None:
        self.box = box
        self.moving = moving
        self.axes = np.repeat(np.arange(box.dimension), np.where(box.periodic, 2, 1))
        self._waves = np.flatnonzero(box.periodic[self.axes])
        # The second entry of a periodic axis lags the first by a quarter turn, which makes it the sine.
        self._lags = np.tile([0, np.pi / 2], len(self._waves) // 2)
        self.mean_size = int(np.count_nonzero(self.axes < moving))
        rows, columns = np.triu_indices(len(self.axes))
        self.rows = rows[rows < self.mean_size]
        self.columns = columns[rows < self.mean_size]
        self.size = self.mean_size + len(self.rows)
        self.incidence = 1.0 * (self.axes[:, None] == np.arange(box.dimension))
        # The gradient of feature j in entry i of e is patterns[j, i] @ (1, e).
        patterns = np.zeros((self.size, len(self.axes), 1 + len(self.axes)))
        patterns[range(self.mean_size), range(self.mean_size), 0] = 1
        for j, (row, column) in enumerate(zip(self.rows, self.columns, strict=True), self.mean_size):
            patterns[j, row, 1 + column] += 1
            patterns[j, column, 1 + row] += 1
        self.patterns = patterns[:, : self.mean_size]

    def __call__(self, states: Array) -> Array:
        """Return e `(..., m, N)` of `states` `(..., N, n)`. Particles come last, where NumPy's loops are fast."""
        embedded = self._scaled(states)
        if len(self._waves):
            embedded[..., self._waves, :] = np.cos(self._angles(embedded)) / np.pi
        return embedded

    def slopes(self, states: Array) -> Array:
        """Return the derivative of each entry of e in its axis, in half widths, `(..., m, N)` or broadcast to it."""
        if not len(self._waves):
            return np.ones((len(self.axes), 1))
        scaled = self._scaled(states)
        slopes = np.ones(scaled.shape)
        slopes[..., self._waves, :] = -np.sin(self._angles(scaled))
        return slopes

    def summary(self, states: Array, weights: Array | None = None) -> Array:
        """Return z `(k,)` of `states` `(N, n)`, with `weights` `(N,)` that sum to 1 or else equal ones."""
        embedded = self(states)
        shares = np.full(len(states), 1 / len(states)) if weights is None else weights
        mean = embedded @ shares
        offsets = embedded - mean[:, None]
        return self.packed(mean, offsets * shares @ offsets.T)

    def summary_rate(self, states: Array, rates: Array) -> Array:
        """Return the rate of z `(..., k)` for clouds `states` `(..., N, n)` that move at `rates`."""
        embedded = self(states)
        moving = self.slopes(states) * (rates / self.box.half_widths).swapaxes(-1, -2)[..., self.axes, :]
        half = (embedded - embedded.mean(axis=-1, keepdims=True)) @ moving.swapaxes(-1, -2) / states.shape[-2]
        return self.packed(moving.mean(axis=-1), half + half.swapaxes(-1, -2))

    def packed(self, mean: Array, covariance: Array) -> Array:
        """Return z from the `mean` `(..., m)` and the `covariance` `(..., m, m)` of e."""
        return np.concatenate([mean[..., : self.mean_size], covariance[..., self.rows, self.columns]], axis=-1)

    def matrix(self, summary: Array) -> Array:
        """Return the symmetric matrix `(m, m)` that `summary` holds, with zeros where it holds nothing."""
        matrix = np.zeros((len(self.axes), len(self.axes)))
        matrix[self.rows, self.columns] = matrix[self.columns, self.rows] = summary[self.mean_size :]
        return matrix

    def graphs(self) -> tuple[Graph, Graph]:
        """Return e, and the products of its entries that z holds, as functions of one state."""
        x = ca.SX.sym("x", self.box.dimension)
        embedded: Any = ((x - self.box.center) / self.box.half_widths)[self.axes.tolist()]
        for entry, lag in zip(self._waves.tolist(), self._lags, strict=True):
            embedded[entry] = ca.cos(np.pi * embedded[entry] - lag) / np.pi
        return Graph.of([x], embedded), Graph.of([x], embedded[self.rows.tolist()] * embedded[self.columns.tolist()])

    def _scaled(self, states: Array) -> Array:
        columns = states.swapaxes(-1, -2)[..., self.axes, :]
        return np.subtract(columns, self.box.center[self.axes, None], order="C") / self.box.half_widths[self.axes, None]

    def _angles(self, scaled: Array) -> Array:
        return np.pi * scaled[..., self._waves, :] - self._lags[:, None]


class Particles:
    """`particles` `(N, n)` of equal weight, measured in their own spread along each axis.

    Attributes:
        summary: z, `(k,)`.
        units: The size of each entry of z in a cloud of this spread, `(k,)`.
        lengths: The spread along each moving axis, in the units of the states.
    """

    def __init__(self, embedding: Embedding, particles: Array) -> None:
        self.embedding = embedding
        self.particles = particles
        embedded = embedding(particles)
        mean = embedded.sum(axis=1) / len(particles)
        offsets = embedded - mean[:, None]
        covariance = offsets @ offsets.T / len(particles)
        spreads = np.sqrt(covariance.diagonal() @ embedding.incidence + _LEAST_SPREAD**2)
        self._spreads = spreads[embedding.axes]
        self._standard = offsets / self._spreads[:, None]
        self._correlation = covariance / self._spreads / self._spreads[:, None]
        self.summary = embedding.packed(mean, covariance)
        self.units = embedding.packed(self._spreads, self._spreads[:, None] * self._spreads)
        self.lengths = (spreads * embedding.box.half_widths)[: embedding.moving]

    @cached_property
    def feature_covariance(self) -> Array:
        """The covariance `(k, k)` of one particle's features: n times that of z in a sample of n."""
        embedding = self.embedding
        means = embedding.mean_size
        rows = embedding.rows
        columns = embedding.columns
        features = self._features(self._standard)
        features -= features.sum(axis=1, keepdims=True) / len(self.particles)
        covariance = features @ features.T * ((1 - _NORMAL_SHARE) / len(self.particles))
        # Isserlis' theorem gives the same for a normal cloud.
        by_row = self._correlation[rows]
        by_column = self._correlation[columns]
        normal = by_row[:, rows] * by_column[:, columns] + by_row[:, columns] * by_column[:, rows]
        covariance[:means, :means] += _NORMAL_SHARE * self._correlation[:means, :means]
        covariance[means:, means:] += _NORMAL_SHARE * normal
        covariance.flat[:: len(covariance) + 1] += _RIDGE
        return covariance * self.units * self.units[:, None]

    def _features(self, standard: Array) -> Array:
        embedding = self.embedding
        return np.concatenate([standard[: embedding.mean_size], standard[embedding.rows] * standard[embedding.columns]])

    def gradients(self) -> Array:
        """Return those of the features in the moving axes, `(k, moving, N)`, in `units` for each of `lengths`."""
        embedding = self.embedding
        by_entry = embedding.patterns[:, :, 1:] @ self._standard + embedding.patterns[:, :, :1]
        if embedding.mean_size == embedding.moving:
            return by_entry
        entries = slice(embedding.mean_size)
        return embedding.incidence[entries, : embedding.moving].T @ (
            by_entry * embedding.slopes(self.particles)[entries]
        )

    def least_motions(self) -> Array:
        """Return, for each entry of z, the least motion that raises it by its unit: `(k, moving, N)` in `lengths`."""
        gradients = self.gradients()
        flat = gradients.reshape(len(gradients), -1)
        gram = flat @ flat.T / len(self.particles)
        gram.flat[:: len(gram) + 1] += _RIDGE
        return (np.linalg.inv(gram) @ flat).reshape(gradients.shape)

    def displaced(self, motion: Array) -> Array:
        """Return the particles `(..., N, n)` after `motion` `(..., moving, N)`, which is in `lengths`."""
        particles = np.empty((*motion.shape[:-2], *self.particles.shape))
        particles[:] = self.particles
        particles[..., : self.embedding.moving] += motion.swapaxes(-1, -2) * self.lengths
        return particles

    def possible(self, summary: Array) -> Array:
        """Return `summary`, with its covariance raised where that would take most of this cloud's away."""
        embedding = self.embedding
        current = self._correlation
        root = np.linalg.cholesky(current + _RIDGE * np.eye(len(current)))
        inverse = np.linalg.inv(root)
        change = inverse @ embedding.matrix((summary - self.summary) / self.units) @ inverse.T
        # No eigenvalue is larger than the Frobenius norm.
        if np.sum(change**2) <= (1 - _LEAST_VARIANCE_KEPT) ** 2:
            return summary
        values, vectors = np.linalg.eigh(change)
        vectors = root @ vectors
        allowed = vectors * np.maximum(values, _LEAST_VARIANCE_KEPT - 1) @ vectors.T
        raised = self.summary + self.units * embedding.packed(np.zeros(len(current)), allowed)
        return np.concatenate([summary[: embedding.mean_size], raised[embedding.mean_size :]])

    def moved_to(self, summary: Array) -> Array:
        """Return the particles after the least motion that gives them `summary`, by Newton's method."""
        cloud = self
        for _ in range(_NEWTON_STEPS):
            motion = np.tensordot((summary - cloud.summary) / cloud.units, cloud.least_motions(), axes=1)
            # A shift along a plain axis is exact however long it is, so it does not count towards the step's length.
            plain = ~self.embedding.box.periodic[: self.embedding.moving, None]
            shift = motion.sum(axis=1, keepdims=True) * (plain / len(self.particles))
            bend = motion - shift
            length = np.sqrt(np.vdot(bend, bend) / len(self.particles))
            particles = cloud.displaced(shift + bend * (_LONGEST_STEP / max(length, _LONGEST_STEP)))
            if length < _SHORT_STEP:
                break
            cloud = Particles(self.embedding, particles)
        return particles
