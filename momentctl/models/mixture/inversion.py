"""From moments alone to components."""

from functools import cached_property

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.ellipsoids import LowMoments, root_of, stretching
from momentctl.clouds.entropy import entropy_weights
from momentctl.core.checks import Array
from momentctl.kernels import Kernels
from momentctl.models.mixture.components import Gaussian
from momentctl.models.mixture.means import component_means
from momentctl.models.mixture.partition import Gaussians, partition
from momentctl.models.quadrature.inversion import POSSIBLE
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.models.system import SPAN_TOLERANCE
from momentctl.native import Evaluator

# Gauss–Newton steps, the halvings of each, and the relative error at which they end.
_STEPS = 40
_HALVINGS = 12
_MATCHED = 1e-12
# Directions in which the moments change by less than this share of the most are left alone.
_RANK = 1e-10
# No step changes a mean or a factor by more than the population's spread, or a weight by more than a factor e.
_LONGEST_STEP = 1.0


class ComponentsFromMoments:
    """Finds `count` components that have the given moments of the orthonormal kernels `basis`.

    The distribution of most entropy with those moments is split into components, and Gauss–Newton steps of least
    norm take out what error is left. If the kernels span the centroid and covariance, those are met exactly.
    """

    def __init__(self, swarm: Swarm, basis: Kernels, count: int, order: int) -> None:
        self._swarm = swarm
        self._basis = basis
        self._count = count
        self._order = order
        self._low_moments = LowMoments(basis, swarm.states)
        self._box = self._low_moments.box
        self._spans_covariance = self._low_moments.error < SPAN_TOLERANCE and not self._box.periodic.any()

    def __call__(self, moments: Array, project: bool) -> tuple[Gaussians, float]:
        """Return components and their moments' relative error. Impossible moments are refused, unless `project`."""
        box = self._box
        center, covariance = self._low_moments(moments)
        cloud = self._low_moments.candidates(center, self._root(covariance))
        best, error = self._from_cloud(cloud, entropy_weights(self._basis(cloud), moments), moments)
        inside = not box.excess(best.means).any()
        if error > POSSIBLE or not inside:
            # Nodes can hold any moments that are possible, and their search says what is wrong with others.
            nodes = self._nodes.from_moments(moments, project)
            if nodes.mismatch > POSSIBLE:
                moments = self._basis.weighted_sum(nodes.points, nodes.weights)
                best, error = self._from_cloud(cloud, entropy_weights(self._basis(cloud), moments), moments)
            second, second_error = self._from_cloud(nodes.points, nodes.weights, moments)
            if second_error < error / 2:
                best = second
            error = min(error, second_error)
        if self._spans_covariance and error > _MATCHED:
            best = self._moved_to(best, *self._low_moments(moments))
            error = self._error(self._unknowns(best), moments)
        return best, error

    @cached_property
    def _nodes(self) -> NodeFinder:
        return NodeFinder(self._basis, self._basis.size + 1, self._swarm)

    @cached_property
    def _moments(self) -> ca.Function:
        """Each component's mean, square root of its covariance and weight → its part of the moments, and slopes."""
        n = self._box.dimension
        unknowns = ca.SX.sym("unknowns", n + n * n + 1)
        root = ca.reshape(unknowns[n:-1], n, n).T
        means = component_means(self._basis.graph, self._swarm, self._order).expand()
        part = ca.exp(unknowns[-1]) * ca.vertcat(means(Gaussian(unknowns[:n], root @ root.T).entries), 1)
        slopes = ca.densify(ca.jacobian(part, unknowns))
        return ca.Function("moments", [unknowns], [ca.densify(part), slopes]).map(self._count)

    def _residual(self, unknowns: Array, moments: Array) -> tuple[Array, Array]:
        """Return the error of the moments and of the total weight, and its Jacobian in the flat `unknowns`."""
        parts, slopes = Evaluator(self._moments)(unknowns)
        return parts.reshape(self._count, -1).sum(axis=0) - np.append(moments, 1), slopes.T

    def _error(self, unknowns: Array, moments: Array) -> float:
        return float(np.linalg.norm(self._residual(unknowns, moments)[0]) / np.linalg.norm(np.append(moments, 1)))

    def _unknowns(self, components: Gaussians) -> Array:
        factors = np.array([self._root(covariance).ravel() for covariance in components.covariances])
        return np.column_stack([components.means, factors, np.log(components.weights)])

    def _from_cloud(self, points: Array, weights: Array, moments: Array) -> tuple[Gaussians, float]:
        """Return the components of a weighted cloud, moved towards the moments, and the error left."""
        n = self._box.dimension
        start = partition(self._swarm, points, weights, self._count)
        unknowns = self._unknowns(start)
        spread = np.sqrt(self._root(_total(start)[1]) ** 2 @ np.ones(n))
        units = np.tile(np.concatenate([spread, np.repeat(spread, n), [1]]), self._count)
        error = self._error(unknowns, moments)
        for _ in range(_STEPS):
            if error <= _MATCHED:
                break
            residual, slopes = self._residual(unknowns, moments)
            step = np.linalg.lstsq(slopes * units, residual, rcond=_RANK)[0]
            step = (units * step / max(1, np.abs(step).max() / _LONGEST_STEP)).reshape(unknowns.shape)
            trials = (unknowns - step / 2**k for k in range(_HALVINGS))
            better = next((trial for trial in trials if self._error(trial, moments) < error), None)
            if better is None:
                break
            unknowns = better
            error = self._error(unknowns, moments)
        factors = unknowns[:, n:-1].reshape(-1, n, n)
        shares = np.exp(unknowns[:, -1])
        return Gaussians(shares / shares.sum(), unknowns[:, :n], factors @ factors.swapaxes(1, 2)), error

    def _root(self, covariance: Array) -> Array:
        return root_of(covariance, self._box.half_widths)

    def _moved_to(self, components: Gaussians, center: Array, covariance: Array) -> Gaussians:
        """Return `components` under an affine map that gives them this centroid and covariance."""
        own_center, own_covariance = _total(components)
        matrix = stretching(own_covariance, covariance, self._box.half_widths).T
        means = center + (components.means - own_center) @ matrix.T
        return Gaussians(components.weights, means, matrix @ components.covariances @ matrix.T)


def _total(components: Gaussians) -> tuple[Array, Array]:
    """Return the mean and the covariance of the whole mixture."""
    weights, means, covariances = components
    center = weights @ means
    return center, np.tensordot(weights, covariances, 1) + ((means - center).T * weights) @ (means - center)
