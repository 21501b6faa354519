"""Find a few weighted nodes from moments alone, or tell why no population has them."""

from functools import cached_property
from operator import attrgetter

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box
from momentctl.kernels import Covariance, Kernels
from momentctl.models.quadrature.clouds import cluster
from momentctl.models.quadrature.matching import MATCHED, Frame, Matcher, Matching, Nodes
from momentctl.models.quadrature.space import Space
from momentctl.reconstruction.possible import nearest_atoms

POSSIBLE = 2e-5
"""Moments within this share of a population's are possible. The search for the nearest gets no closer reliably."""

# Point masses this near to the moments are left to the Newton iteration, which is far quicker.
_NEAR_ENOUGH = POSSIBLE / 10
# The first guess has this many points for each node, so that its clusters are even.
_POINTS_PER_NODE = 8
# The second has this many in all, out to twice the spread, which leaves room for tails and groups.
_CANDIDATES = 1500
_CANDIDATE_SPREAD = 2.0

# The weights of most entropy only start a Newton iteration, so they are found roughly. The ridge keeps them
# finite for moments that the candidates cannot have.
_ENTROPY_STEPS = 60
_ENTROPY_RIDGE = 1e-6
_ENTROPY_DECREMENT = 1e-6
_ENTROPY_RANK = 1e-9
_LEAST_WEIGHT = 1e-200

# A round cloud is normal but for its tails, which are cut at 2. The width then gives it a variance near 1.
_CLOUD_RADIUS = 2.0
_CLOUD_WIDTH = 1.6
_ROOT_STEPS = 30


class Inversion(Immutable):
    """Turns moments of the orthonormal kernels `basis` into at most `count` nodes in `space`.

    It tries three starts, the smoothest first: a round cloud, the distribution of most entropy, and the point
    masses whose moments are nearest.
    """

    def __init__(self, basis: Kernels, count: int, space: Space) -> None:
        self.basis = basis
        self.count = count
        self.space = space
        self._matcher = Matcher(basis, count)
        # Outputs read only the positions of a box of whole states, and here all axes are wanted.
        self._box = Box(space.box.lower, space.box.upper, space.box.periodic.tolist())

    def __call__(self, moments: Array, project: bool) -> Nodes:
        """Return nodes for `moments` `(M,)`. Impossible ones are refused, unless the nearest are to be taken."""
        box = self._box
        d = box.dimension
        center, covariance = self._centroid_and_covariance(moments)
        root, _ = self.space.roots(covariance, np.ones(d, dtype=bool))
        matching = Matching(Frame(np.zeros(d), np.eye(d)), moments, np.arange(len(moments)), root, self.space.bounds)

        ball = center + round_cloud(_POINTS_PER_NODE * self.count, d) @ root.T
        best = self._from_cloud(matching, ball, np.full(len(ball), 1 / len(ball)))
        if best.mismatch <= MATCHED:
            return best

        near = center + _CANDIDATE_SPREAD * round_cloud(_CANDIDATES, d) @ root.T
        near = box.wrap(near).clip(*box.bounds)
        smooth = self._from_cloud(matching, near, entropy_weights(self.basis(near), moments))
        best = min(best, smooth, key=attrgetter("mismatch"))
        if best.mismatch <= MATCHED:
            return best

        size = float(np.linalg.norm(moments)) + np.finfo(float).tiny
        atoms = nearest_atoms(self.basis, moments, _NEAR_ENOUGH * size, hints=near)
        best = min(best, self._from_cloud(matching, atoms.points, atoms.weights), key=attrgetter("mismatch"))
        if min(atoms.gap / size, best.mismatch) > POSSIBLE and not project:
            raise InputError(
                f"moments must be those of a population on {box}, but {self._reason(moments, covariance)}; the "
                f"nearest such moments differ by {atoms.gap / size:.2g}, relatively. Pass project=True to use those."
            )
        return best

    @cached_property
    def _low_moments(self) -> Array:
        """The matrix that gives the means of x − c and of (x − c)(x − c)ᵀ, about the box's centre c."""
        return self.basis.expand(Covariance().features(self._box))[0]

    def _centroid_and_covariance(self, moments: Array) -> tuple[Array, Array]:
        d = self._box.dimension
        means = self._low_moments @ moments
        offset = means[:d]
        centroid = (self._box.center + offset).clip(*self._box.bounds)
        return centroid, means[d:].reshape(d, d) - np.outer(offset, offset)

    def _from_cloud(self, matching: Matching, points: Array, weights: Array) -> Nodes:
        """Return the clusters of a weighted cloud, moved to the moments."""
        if len(points) > self.count:
            points, weights = cluster(points, weights, self.count)
        return self.space.match(self._matcher, matching, self.space.expelled(points.clip(*matching.bounds)), weights)

    def _reason(self, moments: Array, covariance: Array) -> str:
        constant = self.basis.constant
        if constant is not None and abs(constant @ moments - 1) > POSSIBLE:
            return f"their total mass is {constant @ moments:.6g} and not 1"
        variance = np.linalg.eigvalsh(covariance)[0]
        if variance < 0 and self.basis.expand(Covariance().features(self._box))[1] < POSSIBLE:
            return f"they give a negative variance, {variance:.3g}"
        return "no non-negative distribution there has them"


def entropy_weights(values: Array, moments: Array) -> Array:
    """Return the weights `(P,)` of most entropy under which `values` `(P, M)` have means near `moments`.

    They are softmax(F λ) for the whitened values F, less the target. Newton's method finds the λ that minimises
    the dual, log Σ exp(F λ).
    """
    mean = values.mean(axis=0)
    left, singular, right = np.linalg.svd(values - mean, full_matrices=False)
    kept = singular > _ENTROPY_RANK * singular[0]
    features = (left[:, kept] - right[kept] @ (moments - mean) / singular[kept]) * len(values) ** 0.5
    multipliers = np.zeros(kept.sum())

    def dual(multipliers: Array) -> float:
        return float(logsumexp(features @ multipliers) + _ENTROPY_RIDGE * multipliers @ multipliers / 2)

    for _ in range(_ENTROPY_STEPS):
        weights = softmax(features @ multipliers)
        missed = weights @ features
        gradient = missed + _ENTROPY_RIDGE * multipliers
        hessian = ((features - missed).T * weights) @ (features - missed) + _ENTROPY_RIDGE * np.eye(len(missed))
        step = np.linalg.solve(hessian, gradient)
        if step @ gradient < _ENTROPY_DECREMENT:
            break
        current = dual(multipliers)
        while dual(multipliers - step) > current:
            step /= 2
        multipliers -= step
    return np.maximum(weights, _LEAST_WEIGHT)


def round_cloud(count: int, dimension: int) -> Array:
    """Return `count` evenly spread points of a round cloud of mean zero and variance near 1, `(count, d)`."""
    # The steps are the powers of 1/g, where g^(d+1) = g + 1. For d = 1 that is the golden ratio.
    ratio = 2.0
    for _ in range(_ROOT_STEPS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    cube = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1, dimension + 1.0))) % 1
    cloud = _CLOUD_RADIUS * np.tanh(ndtri(cube) / _CLOUD_WIDTH)
    return cloud - cloud.mean(axis=0)
