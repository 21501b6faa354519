"""The L2 projection of each term, on grids that are refined until it has converged."""

from collections.abc import Callable, Iterator

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, check_memory
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks
from momentctl.core.progress import progress
from momentctl.core.tracing import check_finite
from momentctl.fit.weights import Measure
from momentctl.kernels.base import Kernels
from momentctl.models.projection.coefficients import Coefficients

# The most points of a grid, in one variable, in each of two, and for the field, which stays in the model.
_MOST_POINTS = 200_000
_MOST_PAIR_POINTS = 15_000
_MOST_FIELD_POINTS = 4_100
_MOST_ON_AXIS = 4_000
# Grids this small cost milliseconds, so they are refined beyond the tolerance.
_CHEAP_POINTS = 500


def least_squares(
    swarm: Swarm, kernels: Kernels, leader_kernels: Kernels, agents: Measure, leaders: Measure, tolerance: float
) -> tuple[Coefficients, dict[str, int], dict[str, float]]:
    """Return the coefficients, and for each term its last grid and the relative change that this made."""
    d, m = swarm.domain.dimension, kernels.size
    grids: dict[str, int] = {}
    changes: dict[str, float] = {}
    _check_size(swarm, kernels, leader_kernels)

    def converge(name: str, project: Callable[[int], Array], most: int, other: Kernels = kernels) -> Array:
        counts = list(_counts(max(kernels.resolution, other.resolution), int(min(most, 4e7 / m / d) ** (1 / d))))
        previous = project(counts[0])
        for grids[name] in counts[1:]:
            current = project(grids[name])
            changes[name] = float(np.linalg.norm(current - previous) / (np.linalg.norm(current) + 1e-12))
            previous = current
            # Grids that are both too coarse to meet a law of short range agree on zero.
            if current.any() and changes[name] <= (
                tolerance if grids[name] ** d > _CHEAP_POINTS else min(tolerance, 1e-8)
            ):
                break
        return previous

    def single(values: Callable[[Array], Array]) -> Callable[[int], Array]:
        def project(count: int) -> Array:
            points, projector = agents.projector(kernels, count)
            parts = blocks(len(points), m * d * d, 2**21)
            return np.sum([np.tensordot(values(points[rows]), projector[rows], (0, 0)) for rows in parts], axis=0)

        return project

    def pair(name: str, law: Graph, other: Kernels, measure: Measure) -> Array:
        def project(count: int) -> Array:
            return _pair(name, law, kernels, agents.projector(kernels, count), measure.projector(other, count))

        return converge(name, project, _MOST_PAIR_POINTS, other)

    tensors: dict[str, Array] = {}
    if swarm.drift is not None or swarm.noise is not None:
        tensors["drift"] = converge("drift", single(lambda x: generator(swarm, kernels, x)), _MOST_POINTS)
    if swarm.input_matrix.size:
        tensors["common"] = converge("input_matrix", single(kernels.orthonormal.gradient), _MOST_POINTS)
    if swarm.interaction is not None:
        tensors["interaction"] = pair("interaction", swarm.interaction, kernels, agents)
    if swarm.leader_law is not None:
        tensors["leaders"] = pair("leader_law", swarm.leader_law, leader_kernels, leaders).transpose(2, 0, 1)
    if (field := swarm.leader_field) is not None:
        trials = swarm.domain.sample(12 * swarm.team.count).reshape(12, -1)

        def along(x: Array) -> Array:
            return kernels.orthonormal.gradient(x) @ check_finite("leader_field", field, x[:, None], trials).transpose(
                0, 2, 1
            )

        converge("leader_field", single(along), _MOST_FIELD_POINTS)
        tensors["field_points"], tensors["field_projector"] = agents.projector(kernels, grids["leader_field"])
    return Coefficients(**tensors), grids, changes


def generator(swarm: Swarm, kernels: Kernels, points: Array) -> Array:
    """Return ∇χ·f + ½ tr(σσᵀ∇²χ) at `points` `(P, d)`, as `(P, M)`, for the orthonormal kernels χ."""
    basis, values = kernels.orthonormal, np.zeros((len(points), kernels.size))
    if swarm.drift is not None:
        values += np.einsum("pki,pi->pk", basis.gradient(points), check_finite("drift", swarm.drift, points))
    if swarm.noise is not None:
        values += np.einsum("pkij,ij->pk", basis.hessian(points), swarm.noise @ swarm.noise.T / 2)
    return values


def _pair(name: str, law: Graph, kernels: Kernels, first: tuple[Array, Array], second: tuple[Array, Array]) -> Array:
    """Project ∇χₖ(x)·law(x, y), as `(M, M, R)`. The fit separates: first in y, then in x."""
    (xs, onto_x), (ys, onto_y) = first, second
    m, d = kernels.size, xs.shape[1]
    total = np.zeros((m, m * onto_y.shape[1]))
    ys = np.asfortranarray(ys)
    with progress(f"Fitting {name}", len(xs)) as bar:
        for rows in blocks(len(xs), m * onto_y.shape[1], 2**20):
            x = xs[rows]
            inner = np.empty((len(x), d, onto_y.shape[1]))
            for few in blocks(len(x), len(ys)):
                values = law(x[few, None], ys).transpose(2, 0, 1).reshape(-1, len(ys))
                inner[few] = (values @ onto_y).reshape(d, -1, onto_y.shape[1]).transpose(1, 0, 2)
                if not np.abs(inner[few]).max() < 1e20:
                    check_finite(name, law, x[few, None], ys)
            total += onto_x[rows].T @ (kernels.orthonormal.gradient(x) @ inner).reshape(len(x), -1)
            bar.update(len(x))
    return total.reshape(m, m, -1).transpose(1, 0, 2)


def _counts(resolution: int, most: int) -> Iterator[int]:
    """Yield at least two counts of points on an axis, growing by half up to `most`."""
    most = max(min(most, _MOST_ON_AXIS), resolution + 3)
    count = min(resolution + 3, most - 2)
    while count < most:
        yield count
        count += max(2, count // 2)
    yield most


def _check_size(swarm: Swarm, kernels: Kernels, leader_kernels: Kernels) -> None:
    m, d = kernels.size, swarm.domain.dimension
    columns = (swarm.interaction is not None) * m + (swarm.leader_law is not None) * leader_kernels.size
    points = (max(kernels.resolution, leader_kernels.resolution) + 3) ** d
    # A tensor is held about this often between the fit, the model and CasADi's graphs.
    floats = 24 * m * m * (columns + d) + 4 * points * max(m, leader_kernels.size)
    check_memory(f"Fitting {m} kernels in {d} dimensions", floats, "Lower the degree, or use Quadrature().")
