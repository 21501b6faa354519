"""Find a few weighted nodes with given moments.

Cluster centres follow the population's shape, and a Newton iteration then moves them and their
weights as little as it can to match the moments. Where that fails, Carathéodory's theorem supplies nodes
among the agents themselves.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from momentctl.core.checks import Array
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.evaluator import Evaluator
from momentctl.core.graph import Graph
from momentctl.core.grids import even_grid
from momentctl.core.immutable import Immutable
from momentctl.kernels import Centroid, Covariance, Fourier, Kernels, Legendre
from momentctl.kernels.products import ProductKernels
from momentctl.models.quadrature.clouds import caratheodory, cluster, nonnegative_fit, round_cloud, tilted_weights

MATCHED = 1e-9
POSSIBLE = 2e-5


class Nodes(NamedTuple):
    """Points `(n, d)`, positive weights `(n,)` that sum to 1, and the relative error of their moments."""

    points: Array
    weights: Array
    mismatch: float


class NodeFinder(Immutable):
    """Finds at most `count` nodes for the moments of `kernels`."""

    def __init__(self, kernels: Kernels, count: int) -> None:
        self.domain, self.count, self.basis = kernels.domain, count, kernels.orthonormal
        d = self.domain.dimension
        self._global = _with_slopes(self.basis.graph, count)
        # Polynomials span the same space in any affine coordinates, so they are taken in the crowd's own,
        # where a crowd of any size is resolved.
        local = None
        if isinstance(kernels, ProductKernels) and not isinstance(kernels, Fourier):
            basis = Legendre(Box(np.full(d, -2.5), np.full(d, 2.5)), kernels.degree)
            local = (basis, _with_slopes(basis.graph, count))
        self._local = local
        self._spread = self.basis.expand(Covariance().features(self.domain))[0]

    def from_agents(self, agents: Array, weights: Array) -> Nodes:
        """Return nodes for `agents` `(N, d)` with `weights` `(N,)`, in time linear in N."""
        if weights.min() <= 0:
            agents, weights = agents[weights > 0], weights[weights > 0]
        if len(agents) <= self.count:
            return Nodes(agents, weights, 0.0)
        center = weights @ agents
        offsets = agents - center
        root = self._root((offsets.T * weights) @ offsets)
        points, shares = cluster(agents, weights, self.count)
        basis, slopes = self._local or (self.basis, self._global)
        origin, into, seen = np.zeros(len(center)), np.eye(len(center)), agents
        if self._local:
            origin, into = center, np.linalg.inv(root).T
            into /= max(1, np.abs(offsets @ into).max() / 3)
            seen = offsets @ into
        target = basis.weighted_sum(seen, weights)
        low, high = np.array([(axis.min(), axis.max()) for axis in agents.T]).T
        bounds = self._open(np.minimum(self.domain.lower, low), np.maximum(self.domain.upper, high))
        features = _features(slopes, origin, into, root)
        nodes = _match(features, target, points, shares, root, bounds)
        if nodes.mismatch > MATCHED and self.count >= basis.size:
            chosen, shares = caratheodory(basis, seen, weights)
            if len(chosen) <= self.count:
                return _match(features, target, agents[chosen], shares, root, bounds)
        return nodes if nodes.mismatch <= POSSIBLE else self._low_moments_first(nodes, center, root)

    def from_moments(self, moments: Array, project: bool) -> Nodes:
        """Return nodes for the `moments` `(M,)` of the orthonormal kernels, or refuse impossible ones."""
        d, box = self.domain.dimension, self.domain
        means = self._spread @ moments
        center = np.clip(Centroid().combine(means[:d], box).full().ravel(), box.lower, box.upper)
        root = self._root(means[d:].reshape(d, d) - np.outer(means[:d], means[:d]))
        features, bounds = _features(self._global, 0 * center, np.eye(d), root), self._open(box.lower, box.upper)

        def attempt(points: Array, weights: Array) -> Nodes:
            if len(points) > self.count:
                points, weights = cluster(points, weights, self.count)
            return _match(features, moments, np.clip(points, *bounds), weights, root, bounds)

        ball = round_cloud(8 * self.count, d)
        best = attempt(center + ball @ root.T, np.full(len(ball), 1 / len(ball)))
        if best.mismatch <= MATCHED:
            return best
        near = np.clip(box.wrap(center + 2 * round_cloud(1500, d) @ root.T), box.lower, box.upper)
        best = min(best, attempt(near, tilted_weights(self.basis(near), moments)), key=attrgetter("mismatch"))
        if best.mismatch <= MATCHED:
            return best
        candidates = np.vstack([near, even_grid(box, round(1500 ** (1 / d)))])
        points, weights, gap = nonnegative_fit(self.basis, moments, candidates)
        best = min(best, attempt(points, weights), key=attrgetter("mismatch"))
        if min(gap, best.mismatch) > POSSIBLE and not project:
            raise InputError(
                f"moments must be those of a population on {box}, but {self._reason(moments, means)}; the nearest "
                f"such moments differ by {gap:.2g}, relatively. Pass project=True to use those."
            )
        return best

    def _reason(self, moments: Array, means: Array) -> str:
        d, constant = self.domain.dimension, self.basis.constant
        if constant is not None and abs(constant @ moments - 1) > POSSIBLE:
            return f"their total mass is {constant @ moments:.6g} and not 1"
        variance = np.linalg.eigvalsh(means[d:].reshape(d, d) - np.outer(means[:d], means[:d]))[0]
        if variance < 0 and self.basis.span_error(Covariance()) < POSSIBLE:
            return f"they give a negative variance, {variance:.3g}"
        return "no non-negative distribution there has them"

    def _root(self, covariance: Array) -> Array:
        """Return a square root of `covariance` that stays invertible for coincident or aligned agents."""
        widths = self.domain.half_widths
        values, vectors = np.linalg.eigh(covariance / np.outer(widths, widths))
        return widths[:, None] * vectors * np.sqrt(np.maximum(values, max(1e-8 * values[-1], 1e-18)))

    def _open(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.where(self.domain.periodic, -np.inf, lower), np.where(self.domain.periodic, np.inf, upper)

    def _low_moments_first(self, nodes: Nodes, center: Array, root: Array) -> Nodes:
        """Restore the centroid and the covariance exactly, when there are too few nodes for every moment."""
        points, weights, mismatch = nodes
        if self.domain.periodic.any():
            return nodes
        white = np.linalg.solve(root, (points - weights @ points).T).T
        values, vectors = np.linalg.eigh((white.T * weights) @ white)
        stretch = vectors * np.where(values > 1e-2, 1 / np.sqrt(np.maximum(values, 1e-2)), 1) @ vectors.T
        return Nodes(center + white @ stretch @ root.T, weights, mismatch)


Features = Callable[[Array], tuple[Array, Array]]


def _with_slopes(graph: Graph, count: int) -> ca.Function:
    (x,) = graph.symbols()
    values = graph.function(x)
    return ca.Function("slopes", [x], [ca.densify(ca.vec(ca.horzcat(values, ca.jacobian(values, x))))]).map(count)


def _features(slopes: ca.Function, origin: Array, into: Array, root: Array) -> Features:
    """Return points → values `(n, M)` and slopes `(n, d, M)` along the columns of `root`."""
    evaluate, (d, count) = Evaluator(slopes), slopes.size_in(0)
    padded, along = np.zeros((count, d)), root.T @ into

    def features(points: Array) -> tuple[Array, Array]:
        padded[: len(points)] = (points - origin) @ into
        table = evaluate(padded)[0].reshape(count, d + 1, -1)[: len(points)]
        return table[:, 0].copy(), along @ table[:, 1:]

    return features


def _match(
    features: Features, target: Array, points: Array, weights: Array, root: Array, bounds: tuple[Array, Array]
) -> Nodes:
    """Move `points` and `weights` to the moments `target`, by Newton steps of least transport."""
    size, best = np.linalg.norm(target), Nodes(points, weights, np.inf)
    for _ in range(40):
        values, slopes = features(points)
        mean = weights @ values
        error = float(np.linalg.norm(target - mean) / size)
        settled = error < 1e-13 or (best.mismatch < MATCHED and error > 0.1 * best.mismatch)
        best = Nodes(points, weights, error) if error < best.mismatch else best
        if settled:
            break
        rows = np.concatenate([(values - mean)[:, None], slopes], axis=1)
        weighted = (rows * np.sqrt(weights)[:, None, None]).reshape(-1, len(target))
        # The ridge leaves alone the moments that rounding has swamped.
        ridge = (1e-11 * np.linalg.norm(weighted) + 1e-14 * size) * np.eye(len(target))
        factor = lapack.dgeqrf(np.vstack([weighted, ridge]))[0][: len(target)]
        move = rows @ lapack.dpotrs(factor, target - mean)[0]
        move *= 0.5 / max(0.5, np.abs(move).max())
        points, weights = np.clip(points + move[:, 1:] @ root.T, *bounds), weights * np.exp(move[:, 0])
        weights /= weights.sum()
    return best
