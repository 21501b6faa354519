"""The terms of a projection, each in the one form that fits, residuals and bounds share."""

from typing import NamedTuple

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.grids import tensor_points
from momentctl.core.regions import Box
from momentctl.core.tracing import check_finite
from momentctl.kernels.base import Kernels
from momentctl.models.projection.algebra import log_norm
from momentctl.models.projection.coefficients import Coefficients

LAWS = {"drift": "drift", "interaction": "interaction", "leaders": "leader_law", "bilinear": "input_matrix"}
"""The argument of `Swarm` behind each of a model's fitted terms."""


class FittedTerm(NamedTuple):
    """One fit Fₖ(x, y) ≈ Σ tensor[k, l, j] χₗ(x) ξⱼ(y), in the orthonormal forms of `kernels` and `other`.

    A term of one variable has no `other` and one j. The bilinear term is one such for each `axis`. The laws are
    taken at the swarm's parameters, at t = 0, with every `Input` and the leaders at rest.
    """

    name: str
    swarm: Swarm
    kernels: Kernels
    tensor: Array
    other: Kernels | None = None
    axis: int = 0

    def second_grid(self, count: int) -> Array:
        """Return `count` points an axis of the second variable's box; one point for a term of one variable."""
        return np.zeros((1, 0)) if self.other is None else extremal_grid(self.other.domain, count)

    def second(self, ys: Array) -> Array:
        """Return ξ at `ys` `(Q, d)`, as `(Q, R)`; one number 1 for a term of one variable."""
        return np.ones((1, 1)) if self.other is None else self.other.orthonormal(ys)

    def residual(self, rows: Array, xs: Array, ys: Array, second: Array) -> Array:
        """Return `rows` `(K, M)` times the residual at all pairs of `xs` and `ys`, as `(P, K, Q)`."""
        swarm = self.swarm
        fitted = np.tensordot(self.kernels.orthonormal(xs), self.tensor, (1, 1))
        if self.name == "drift":
            exact = generator(swarm, self.kernels, xs)
            if swarm.drift is not None:
                drift = check_finite("drift", swarm.drift, xs)
                exact += np.einsum("pki,pi->pk", driven_gradient(swarm, self.kernels, xs), drift)
            return rows @ (exact[:, :, None] - fitted)
        gradient = driven_gradient(swarm, self.kernels, xs)
        if self.name == "bilinear":
            return rows @ (gradient[:, :, self.axis, None] - fitted)
        law = getattr(swarm, LAWS[self.name])
        values = check_finite(LAWS[self.name], law, xs[:, None], at_rest(ys, law.sizes[1]))
        # ∇χ·law − fitted·ξ is one product of two stacked matrices.
        by_y = np.concatenate([values, np.broadcast_to(second, (len(xs), *second.shape))], axis=2)
        return rows @ np.concatenate([gradient, -fitted], axis=2) @ by_y.transpose(0, 2, 1)

    def matrices(self) -> Array:
        """Return the matrices that limits apply to, in the user's kernels, `(R, M, M)`: A, B̃ₗ, Γᵣ or Λᵢ."""
        tensor = self.kernels.inverse_coordinates.T @ np.tensordot(self.kernels.coordinates, self.tensor, axes=1)
        if self.other is not None:
            tensor = tensor @ self.other.inverse_coordinates
        if self.name == "interaction":
            tensor = tensor + tensor.transpose(0, 2, 1)
        return tensor.transpose(2, 0, 1)

    def log_norms(self) -> Array:
        """Return ν of each of `matrices`, `(R,)`; but for the drift, the greater of ν[X] and ν[−X]."""
        matrices = self.matrices()
        return log_norm(matrices) if self.name == "drift" else np.maximum(log_norm(matrices), log_norm(-matrices))


def has_terms(swarm: Swarm) -> dict[str, bool]:
    """Return, for each term in `LAWS` and in that order, whether a projection of `swarm` has it."""
    return {
        "drift": swarm.drift is not None or swarm.noise is not None or swarm.velocity is not None,
        "interaction": swarm.interaction is not None,
        "leaders": swarm.leader_law is not None,
        "bilinear": swarm.input_matrix.size > 0,
    }


def terms(swarm: Swarm, kernels: Kernels, leader_kernels: Kernels, tensors: Coefficients) -> list[FittedTerm]:
    """Return the terms that `tensors` hold. The general leader field is none, as it has no tensor."""
    found = []
    if tensors.drift is not None:
        found.append(FittedTerm("drift", swarm, kernels, tensors.drift[:, :, None]))
    if tensors.interaction is not None:
        found.append(FittedTerm("interaction", swarm, kernels, tensors.interaction, kernels))
    if tensors.leaders is not None:
        found.append(FittedTerm("leaders", swarm, kernels, tensors.leaders.transpose(1, 2, 0), leader_kernels))
    if tensors.common is not None:
        axes = range(swarm.domain.dimension)
        found += [FittedTerm("bilinear", swarm, kernels, tensors.common[:, i, :, None], axis=i) for i in axes]
    return found


def driven_gradient(swarm: Swarm, kernels: Kernels, points: Array) -> Array:
    """Return ∇χ along the d axes that the laws drive, at `points` `(P, n)`, as `(P, M, d)`."""
    return kernels.orthonormal.gradient(points)[:, :, swarm.equations.driven]


def generator(swarm: Swarm, kernels: Kernels, points: Array, noise: bool = True) -> Array:
    """Return the rate of χ that no law causes, at `points` `(P, n)`, as `(P, M)`.

    That is ½ tr(σσᵀ∇²χ) by Itô's formula unless `noise` is false, and with inertia also v·∇χ along the positions.
    """
    basis = kernels.orthonormal
    values = np.zeros((len(points), kernels.size))
    if swarm.velocity is not None:
        along_positions = basis.gradient(points)[:, :, : swarm.domain.dimension]
        values += np.einsum("pki,pi->pk", along_positions, points[:, swarm.equations.driven])
    if swarm.noise is not None and noise:
        columns = resting_diffusion(swarm, points)
        values += np.sum(basis.hessian(points) * (columns @ columns.mT / 2)[..., None, :, :], axis=(2, 3))
    return values


def resting_diffusion(swarm: Swarm, points: Array) -> Array:
    """Return σ at `points` `(P, n)` as `Equations.diffusion` does, at t = 0 and with every `Input` at rest."""
    common = swarm.rest[swarm.team.input_size :]
    return swarm.equations.diffusion(points, common, swarm.context())


def at_rest(positions: Array, size: int) -> Array:
    """Return `positions` `(..., d)` as states `(..., size)` whose further entries are zero."""
    padding = [(0, 0)] * (positions.ndim - 1) + [(0, size - positions.shape[-1])]
    return positions if size == positions.shape[-1] else np.pad(positions, padding)


def extremal_grid(domain: Box, count: int) -> Array:
    """Return `count` points an axis, `(count**d, d)`, ends included and denser there, where residuals peak."""
    even = np.linspace(-1, 1, count)
    axes = [even if periodic else np.sin(np.pi / 2 * even) for periodic in domain.periodic]
    return domain.center + domain.half_widths * tensor_points(axes)
