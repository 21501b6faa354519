"""The paper's model: ṁ = A m + B(m, m) + C(Y) m + (G u)ᵀ Λ m."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import read_only
from momentctl.kernels.base import Kernels
from momentctl.models.model import MomentModel, Parts, Reduced
from momentctl.models.projection.coefficients import Coefficients, FitReport
from momentctl.models.projection.record import projection_tree, read_projection
from momentctl.models.projection.residuals import Term, largest_residuals, terms
from momentctl.models.stored import saved_as
from momentctl.storage.container import Record, Tree


@saved_as("projection", since=1)
class ProjectedModel(MomentModel):
    """A model whose right-hand side was fitted in the span of its kernels.

    The state holds the moments of `kernels.orthonormal`, which stay well scaled for any kernels. `A`, `B`,
    `Gamma`, `Lambda` and `C` are in the kernels that the user gave, and zero for an absent term.

    Attributes:
        leader_kernels: The R kernels ψ of the leaders' positions.
        coefficients: The tensors in orthonormal kernels.
        report: How the fit went.
    """

    def __init__(
        self, swarm: Swarm, kernels: Kernels, leader_kernels: Kernels, coefficients: Coefficients, report: FitReport
    ) -> None:
        super().__init__(swarm, kernels, kernels.size)
        self.leader_kernels, self.report = leader_kernels, report
        self.coefficients = Coefficients(*(v if v is None else read_only(v) for v in vars(coefficients).values()))

    @cached_property
    def A(self) -> Array:
        """The matrix of the drift and the noise, `(M, M)`."""
        return self._in_kernels(self.coefficients.drift, (self.size, self.size))

    @cached_property
    def B(self) -> Array:
        """The interaction, `(M, M, M)`: it adds mᵀ B[k] m to ṁₖ, with B[k, l, j] the factor of φₗ(x) φⱼ(y)."""
        half = self._in_kernels(self.coefficients.interaction, (self.size,) * 3)
        return read_only(self.kernels.inverse_coordinates.T @ half)

    @cached_property
    def Gamma(self) -> Array:
        """The additive leaders, `(R, M, M)`: each leader adds Σᵣ ψᵣ(y) Gamma[r] m to ṁ."""
        tensor = self.coefficients.leaders
        shape = (self.size, self.leader_kernels.size, self.size)
        inner = self._in_kernels(None if tensor is None else tensor.transpose(1, 0, 2), shape)
        return read_only((self.leader_kernels.inverse_coordinates.T @ inner).transpose(1, 0, 2))

    @cached_property
    def Lambda(self) -> Array:
        """The common input, `(M, d, M)`: it adds (G u)ᵀ Lambda[k] m to ṁₖ."""
        return self._in_kernels(self.coefficients.common, (self.size, self.domain.dimension, self.size))

    def C(self, leaders: ArrayLike) -> Array:
        """Return the matrix `(M, M)` of the additive law and the field together, at `leaders` `(count, d)`."""
        positions = self.swarm.team.as_states(leaders)[:, : self.domain.dimension]
        tensors, matrix = self.coefficients, np.zeros((self.size, self.size))
        if tensors.leaders is not None:
            psi = self.leader_kernels.orthonormal(self.domain.wrap(positions)).sum(axis=0)
            matrix += np.tensordot(psi, tensors.leaders, axes=1)
        return self._in_kernels(matrix + self.field_matrix(positions), matrix.shape)

    def field_matrix(self, positions: Array) -> Array:
        """Return the general field's part of C at checked `positions` `(count, d)`, in orthonormal kernels."""
        law, tensors = self.swarm.leader_field, self.coefficients
        if law is None or tensors.field_points is None:
            return np.zeros((self.size, self.size))
        velocity = law(tensors.field_points, positions.ravel())
        return np.einsum("qki,qi->kq", self._field_gradient, velocity) @ tensors.field_projector

    @property
    def terms(self) -> list[Term]:
        """The fitted terms, each in the one form that fits, residuals and bounds share."""
        return terms(self.swarm, self.kernels, self.leader_kernels, self.coefficients)

    @property
    def residuals(self) -> dict[str, Array]:
        """Each term's largest residual |εₖ| for each of the user's kernels, `(M,)`, found on first use.

        The keys are those of "drift" (with the noise), "interaction", "leaders", "leader_field" and "bilinear"
        (for each axis, `(M, d)`) that the model has. The maxima are sampled on a grid finer than the fit's.
        """
        return dict(self._residuals)

    @cached_property
    def _residuals(self) -> dict[str, Array]:
        return {name: read_only(rows) for name, rows in largest_residuals(self, self.kernels.coordinates).items()}

    @property
    def log_norms(self) -> dict[str, Array]:
        """The log-norms that `LogNormLimits` limits, by its keywords: one for each matrix of each term."""
        found: dict[str, Array] = {}
        for term in self.terms:
            found[term.name] = np.append(found.get(term.name, []), term.log_norms())
        return found

    def summary(self) -> str:
        """Return the fit's report, with each term's largest residual and log-norm."""
        lines, log_norms = [repr(self), str(self.report), "largest over the kernels"], self.log_norms
        for name, rows in self.residuals.items():
            growth = f", log-norm {log_norms[name].max():.4g}" if name in log_norms else ""
            lines.append(f"  {name}: residual {rows.max():.3g}{growth}")
        return "\n".join(lines)

    def _in_kernels(self, tensor: Array | None, shape: tuple[int, ...]) -> Array:
        """Change the first axis (a rate) and the last (a moment) of `tensor` to the user's kernels."""
        if tensor is None:
            return read_only(np.zeros(shape))
        return read_only(np.tensordot(self.kernels.coordinates, tensor, axes=1) @ self.kernels.inverse_coordinates)

    @cached_property
    def _field_gradient(self) -> Array:
        return self.kernels.orthonormal.gradient(np.asarray(self.coefficients.field_points))

    @cached_property
    def _constants(self) -> dict[str, ca.MX]:
        """Each tensor as the matrix that, times a vector, gives a flat matrix.

        They stay matrix products, as expanding them into scalar expressions would cost minutes.
        """
        tensors, m = self.coefficients, self.size
        matrices: dict[str, Array] = {}
        if tensors.interaction is not None:
            both = tensors.interaction + tensors.interaction.transpose(0, 2, 1)
            matrices["interaction"] = both.transpose(2, 1, 0).reshape(m, -1)
        if tensors.leaders is not None:
            matrices["leaders"] = tensors.leaders.transpose(0, 2, 1).reshape(-1, m * m)
            matrices["leaders_by_moment"] = tensors.leaders.transpose(2, 0, 1).reshape(m, -1)
        if tensors.common is not None:
            common = np.einsum("kil,iu->ulk", tensors.common, self.swarm.input_matrix)
            matrices["common"] = common.reshape(-1, m * m)
            matrices["common_by_moment"] = common.transpose(1, 0, 2).reshape(m, -1)
        return {name: ca.MX(ca.DM(matrix.T)) for name, matrix in matrices.items()}

    def _contract(self, name: str, vector: Any) -> Any:
        """Return the tensor `name` contracted with `vector`, as a matrix of M rows."""
        return ca.reshape(self._constants[name] @ vector, self.size, -1)

    def _leader_basis(self, positions: Any) -> tuple[Any, Any]:
        """Return Σⱼ ξ(yⱼ) and its Jacobian in the flat positions."""
        ys = ca.SX.sym("ys", positions.numel())
        basis = self.leader_kernels.orthonormal.graph.function
        total = sum(basis(self.domain.nearest_image(y)) for y in ca.vertsplit(ys, self.domain.dimension))
        slopes = ca.densify(ca.jacobian(total, ys))
        return ca.Function("basis", [ys], [total])(positions), ca.Function("slopes", [ys], [slopes])(positions)

    def _field(self, parts: Parts) -> tuple[Any, Any, Any]:
        """Return C(Y) m of the general field as a quadrature sum, C(Y), and the Jacobian in Y."""
        law, points = self.swarm.leader_field, np.asarray(self.coefficients.field_points)
        assert law is not None
        d, (x, ys) = self.domain.dimension, law.symbols()
        slope = ca.Function("slope", [x, ys], [ca.densify(ca.jacobian(law.function(x, ys), ys).T)])
        velocity = ca.vec(law.function.map(len(points))(points.T, parts.positions))
        slopes = slope.map(len(points))(points.T, parts.positions)
        gradient = ca.MX(ca.DM(self._field_gradient.transpose(0, 2, 1).reshape(-1, self.size)))
        projector = ca.MX(ca.DM(np.repeat(np.asarray(self.coefficients.field_projector), d, axis=0)))
        density = projector @ parts.population
        rate = ((velocity * density).T @ gradient).T
        matrix = gradient.T @ (ca.repmat(velocity, 1, self.size) * projector)
        return rate, matrix, gradient.T @ (slopes.T * ca.repmat(density, 1, ys.numel()))

    def _terms(self, parts: Parts) -> tuple[Any, Any]:
        """Return the rate without the field, and its Jacobian in the moments."""
        tensors, z = self.coefficients, parts.population
        linear = ca.MX.zeros(self.size, self.size) if tensors.drift is None else ca.MX(ca.DM(tensors.drift))
        if tensors.leaders is not None:
            linear += self._contract("leaders", self._leader_basis(parts.positions)[0])
        if tensors.common is not None:
            linear += self._contract("common", parts.common)
        if tensors.interaction is None:
            return linear @ z, linear
        quadratic = self._contract("interaction", z)
        return (linear + quadratic / 2) @ z, linear + quadratic

    def _rate(self, parts: Parts) -> Any:
        rate = self._terms(parts)[0]
        return rate if self.swarm.leader_field is None else rate + self._field(parts)[0]

    def _linearize(self, parts: Parts) -> tuple[Any, Any, Any, Any]:
        rate, by_moments = self._terms(parts)
        by_positions, by_common = ca.MX(self.size, parts.positions.numel()), ca.MX(self.size, 0)
        if self.coefficients.leaders is not None:
            by_positions = (
                self._contract("leaders_by_moment", parts.population) @ self._leader_basis(parts.positions)[1]
            )
        if self.coefficients.common is not None:
            by_common = self._contract("common_by_moment", parts.population)
        if self.swarm.leader_field is not None:
            field = self._field(parts)
            rate, by_moments, by_positions = rate + field[0], by_moments + field[1], by_positions + field[2]
        return rate, by_moments, by_positions, by_common

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        own = features is self.kernels.graph
        matrix, error = (self.kernels.coordinates, 0.0) if own else self.kernels.expand(features)
        return ca.sparsify(
            ca.DM(matrix), 0 if own else 1e-15 * np.abs(matrix).max(axis=1).min()
        ) @ parts.population, error

    def from_agents(self, agents: Array, weights: Array) -> Reduced:
        return Reduced(self.kernels.orthonormal.weighted_sum(agents, weights), np.zeros(0))

    def from_sample(self, agents: Array) -> Reduced:
        return Reduced(self.kernels.orthonormal.weighted_sum(agents), np.zeros(0))

    def compile_reduction(self) -> bool:
        return self.kernels.orthonormal.compile()

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        return Reduced(moments, np.zeros(0))

    def population_scale(self, state: Array) -> Array:
        return np.ones(self.size)

    def record(self) -> Tree:
        """Return what a saved file holds of this model besides its swarm and kernels."""
        return projection_tree(self)

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm, kernels: Kernels) -> "ProjectedModel":
        """Return the model that `record` wrote."""
        return read_projection(cls, record, swarm, kernels)

    def __repr__(self) -> str:
        names = list(self.report.grids) or ["no terms"]
        state = "" if self.report.converged else "; the fit has not converged"
        return f"ProjectedModel({self.kernels!r}: {', '.join(names)}; {self.state_size} states{state})"
