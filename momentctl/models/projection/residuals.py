"""What a projection leaves over: the residuals of its terms, and the log-norms of its matrices."""

from typing import Any, NamedTuple

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.domains import Box
from momentctl.core.grids import blocks, tensor_points
from momentctl.core.progress import progress
from momentctl.core.tracing import check_finite
from momentctl.kernels.base import Kernels
from momentctl.models.projection.coefficients import Coefficients

LAWS = {"drift": "drift", "interaction": "interaction", "leaders": "leader_law", "bilinear": "input_matrix"}
"""The argument of `Swarm` behind each of a model's fitted terms."""

# The fewest points on an axis at which a residual is sampled, by the number of axes of all its variables.
_SAMPLES = {1: 8001, 2: 401, 3: 61, 4: 33, 6: 11, 8: 7}
_FORMATIONS = 200
_MOST_VALUES = 1e9


class Term(NamedTuple):
    """One fit Fₖ(x, y) ≈ Σ tensor[k, l, j] χₗ(x) ξⱼ(y), in the orthonormal forms of `kernels` and `other`.

    A term of one variable has no `other` and one j. The bilinear term is one such for each `axis`.
    """

    name: str
    swarm: Swarm
    kernels: Kernels
    tensor: Array
    other: Kernels | None = None
    axis: int = 0

    def second(self, ys: Array) -> Array:
        """Return ξ at `ys` `(Q, d)`, as `(Q, R)`; one number 1 for a term of one variable."""
        return np.ones((1, 1)) if self.other is None else self.other.orthonormal(ys)

    def residual(self, rows: Array, xs: Array, ys: Array, second: Array) -> Array:
        """Return `rows` `(K, M)` times the residual at all pairs of `xs` and `ys`, as `(P, K, Q)`."""
        basis, swarm = self.kernels.orthonormal, self.swarm
        gradient, fitted = basis.gradient(xs), np.tensordot(basis(xs), self.tensor, (1, 1))
        if self.other is not None:
            law = check_finite(LAWS[self.name], getattr(swarm, LAWS[self.name]), xs[:, None], ys)
            factors = np.concatenate([law, np.broadcast_to(second, (len(xs), *second.shape))], axis=2)
            return rows @ np.concatenate([gradient, -fitted], axis=2) @ factors.transpose(0, 2, 1)
        if self.name == "bilinear":
            return rows @ (gradient[:, :, self.axis, None] - fitted)
        if swarm.drift is not None:
            fitted -= gradient @ check_finite("drift", swarm.drift, xs)[:, :, None]
        if swarm.noise is not None:
            fitted -= np.tensordot(basis.hessian(xs), swarm.noise @ swarm.noise.T / 2)[:, :, None]
        return -rows @ fitted

    def matrices(self) -> Array:
        """Return the matrices that limits apply to, in the user's kernels, `(R, M, M)`: A, B̃ₗ, Γᵣ or Λᵢ."""
        tensor = self.kernels.inverse_coordinates.T @ np.tensordot(self.kernels.coordinates, self.tensor, axes=1)
        tensor = tensor if self.other is None else tensor @ self.other.inverse_coordinates
        return (tensor + tensor.transpose(0, 2, 1) if self.name == "interaction" else tensor).transpose(2, 0, 1)

    def log_norms(self) -> Array:
        """Return ν of each of `matrices`, `(R,)`; but for the drift, the greater of ν[X] and ν[−X]."""
        matrices = self.matrices()
        return log_norm(matrices) if self.name == "drift" else np.maximum(log_norm(matrices), log_norm(-matrices))


def has_terms(swarm: Swarm) -> dict[str, bool]:
    """Return, for each term in `LAWS` and in that order, whether a projection of `swarm` has it."""
    return {
        "drift": swarm.drift is not None or swarm.noise is not None,
        "interaction": swarm.interaction is not None,
        "leaders": swarm.leader_law is not None,
        "bilinear": swarm.input_matrix.size > 0,
    }


def terms(swarm: Swarm, kernels: Kernels, leader_kernels: Kernels, tensors: Coefficients) -> list[Term]:
    """Return the terms that `tensors` hold. The general leader field is none, as it has no tensor."""
    found = []
    if tensors.drift is not None:
        found.append(Term("drift", swarm, kernels, tensors.drift[:, :, None]))
    if tensors.interaction is not None:
        found.append(Term("interaction", swarm, kernels, tensors.interaction, kernels))
    if tensors.leaders is not None:
        found.append(Term("leaders", swarm, kernels, tensors.leaders.transpose(1, 2, 0), leader_kernels))
    if tensors.common is not None:
        axes = range(swarm.domain.dimension)
        found += [Term("bilinear", swarm, kernels, tensors.common[:, i, :, None], axis=i) for i in axes]
    return found


def log_norm(matrices: Array, norm: float = 2) -> Array:
    """Return for each of `matrices` `(..., M, M)` the least rate r with ‖exp(matrix·t)‖ ≤ exp(r·t) for t ≥ 0."""
    if matrices.shape[-1] == 0:
        return np.zeros(matrices.shape[:-2])
    if norm == 2:
        return np.linalg.eigvalsh(matrices + matrices.swapaxes(-1, -2))[..., -1] / 2
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    return (np.abs(matrices).sum(axis=-2 if norm == 1 else -1) - np.abs(diagonal) + diagonal).max(axis=-1)


def largest_residuals(model: Any, rows: Array) -> dict[str, Array]:
    """Return each term's largest |`rows` · residual| on a grid finer than the fit's, `(K,)`; bilinear `(K, d)`."""
    found: dict[str, list[Array]] = {}
    for term in model.terms:
        axes = model.domain.dimension * (1 if term.other is None else 2)
        points = extremal_grid(model.domain, max(_SAMPLES[axes], model.report.grids[LAWS[term.name]] * 9 // 8 + 1))
        found.setdefault(term.name, []).append(_largest(term, rows, points))
    residuals = {name: np.column_stack(each) if name == "bilinear" else each[0] for name, each in found.items()}
    return residuals if model.swarm.leader_field is None else residuals | {"leader_field": _field_residual(model, rows)}


def _largest(term: Term, rows: Array, points: Array) -> Array:
    """Return the largest residuals on a grid. If its pairs are too many, each x meets the corners and some y."""
    box, second, largest = term.kernels.domain, term.second(points), np.zeros(len(rows))
    stride = int(np.ceil(len(points) * len(second) * len(rows) / _MOST_VALUES)) if term.other is not None else 1
    corners = np.flatnonzero((np.abs(points - box.center) > (1 - 1e-9) * box.half_widths).all(axis=1))
    width = max(len(second) // stride, box.dimension**2, second.shape[1]) * max(len(rows), second.shape[1])
    rng, chosen = np.random.default_rng(0), np.arange(len(second))
    with progress(f"Residuals of {term.name}", len(points)) as bar:
        for part in blocks(len(points), width, 2**18):
            if stride > 1:
                chosen = np.append(corners, rng.integers(len(points), size=len(points) // stride))
            values = term.residual(rows, points[part], points[chosen], second[chosen])
            largest = np.maximum(largest, np.maximum(values.max(axis=(0, 2)), -values.min(axis=(0, 2))))
            bar.update(len(values))
    return largest


def _field_residual(model: Any, rows: Array) -> Array:
    law, basis, d = model.swarm.leader_field, model.kernels.orthonormal, model.domain.dimension
    assert law is not None
    points = extremal_grid(model.domain, max(_SAMPLES[2 * d], model.report.grids["leader_field"] * 9 // 8 + 1))
    values, gradient, largest = basis(points), rows @ basis.gradient(points), np.zeros(len(rows))
    for positions in formations(model.swarm):
        exact = np.einsum("pki,pi->pk", gradient, check_finite("leader_field", law, points, positions.ravel()))
        largest = np.maximum(largest, np.abs(exact - values @ (rows @ model.field_matrix(positions)).T).max(axis=0))
    return largest


def formations(swarm: Swarm) -> Array:
    """Return positions of all leaders `(n, count, d)` to sample: spread, gathered, and pushed to the edges."""
    box, count = swarm.domain, swarm.team.count
    unit = np.random.default_rng(0).uniform(-1, 1, (_FORMATIONS, count, box.dimension))
    unit = np.concatenate([unit, np.repeat(unit[::4, :1], count, axis=1)])
    return box.center + box.half_widths * np.concatenate([unit, np.clip(2 * unit[::2], -1, 1), np.sign(unit[1::2])])


def extremal_grid(domain: Box, count: int) -> Array:
    """Return `count` points an axis, `(count**d, d)`, ends included and denser there, where residuals peak."""
    even = np.linspace(-1, 1, count)
    axes = [even if periodic else np.sin(np.pi / 2 * even) for periodic in domain.periodic]
    return domain.center + domain.half_widths * tensor_points(axes)


def mass_weights(kernels: Kernels) -> Array | None:
    """Return the unit vector c `(M,)` for which cᵀφ is constant, or `None` if the kernels span no constant."""
    if (constant := kernels.constant) is None:
        return None
    matrix = kernels.coordinates
    varying = np.linalg.norm(matrix - np.outer(matrix @ constant, constant), axis=1) / np.linalg.norm(matrix, axis=1)
    if varying.min() < 1e-7:
        return np.eye(kernels.size)[varying.argmin()]
    weights = kernels.inverse_coordinates.T @ constant
    weights[np.abs(weights) < 1e-11 * np.abs(weights).max()] = 0
    return weights / np.linalg.norm(weights)


def complement(vector: Array | None, size: int) -> Array:
    """Return an orthonormal basis `(size, n)` of all that is normal to `vector`, keeping the axes that are."""
    if vector is None:
        return np.eye(size)
    pivot = int(np.abs(vector).argmax())
    mirror = vector / np.linalg.norm(vector) * np.sign(vector[pivot]) + np.eye(size)[pivot]
    return np.delete(np.eye(size) - np.outer(mirror, mirror) / mirror[pivot], pivot, axis=1)
