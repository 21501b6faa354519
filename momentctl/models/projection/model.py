"""The paper's model: ṁ = A m + B(m, m) + C(Y) m + (G u)ᵀ Λ m."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import read_only
from momentctl.kernels.base import Kernels
from momentctl.models.closure import Parts, Reduced, shared_property
from momentctl.models.projection.coefficients import Coefficients, Dependence, FitReport
from momentctl.models.projection.equations import ProjectedEquations
from momentctl.models.projection.record import check_matrices, projection_tree, read_projection
from momentctl.models.projection.residuals import largest_residuals
from momentctl.models.projection.terms import FittedTerm, at_rest, driven_gradient, terms
from momentctl.models.reduction import NativeClosure
from momentctl.models.stored import saved_as
from momentctl.native import Struct
from momentctl.native.laws import law
from momentctl.storage.container import Record, Tree

# Coefficients of an output below this share of its largest are rounding, and leaving them out keeps it sparse.
_NEGLIGIBLE = 1e-15


@saved_as("projection", since=1)
class ProjectedModel(NativeClosure):
    """The model ṁ = A m + B(m, m) + C(Y) m + (G u)ᵀ Λ m, whose right-hand side was fitted in the span of its kernels.

    The state holds the moments of `kernels.orthonormal`, which stay well scaled for any kernels. `A`, `B`,
    `Gamma`, `Lambda` and `C` are in the kernels that the user gave, and zero for an absent term. Where they vary,
    they are those of the present parameters, at t = 0, with every `Input` at rest.

    Attributes:
        leader_kernels: The R kernels ψ of the leaders' positions.
        report: How the fit went.
        dependence: How the tensors vary with parameters, inputs, the time and the leaders' velocities.

    Example:
        >>> import momentctl as mc
        >>> line = mc.Box(-1, 1)
        >>> rate = mc.Parameter("rate", 2.0)
        >>> model = mc.reduce(mc.Swarm(line, drift=lambda x: -rate * x), mc.Monomials(line, 2))
        >>> model.replace(parameters={"rate": 3}).A.diagonal().round(9) + 0
        array([ 0., -3., -6.])
    """

    def __init__(
        self,
        swarm: Swarm,
        kernels: Kernels,
        leader_kernels: Kernels,
        coefficients: Coefficients,
        report: FitReport,
        dependence: Dependence | None = None,
    ) -> None:
        super().__init__(swarm, kernels, kernels.size)
        self.leader_kernels = leader_kernels
        self.report = report
        self.dependence = dependence or Dependence()
        self._fitted = Coefficients(*(v if v is None else read_only(v) for v in vars(coefficients).values()))

    @cached_property
    def coefficients(self) -> Coefficients:
        """The tensors in orthonormal kernels."""
        varied = {name: read_only(each.at(self.swarm)) for name, each in self.dependence.variations.items()}
        return replace(self._fitted, **varied)

    @property
    def stationary(self) -> bool:
        """Whether the matrices and residuals hold at every time, for every `Input` and every leader's velocity."""
        swarm = self.swarm
        if any(read.name not in swarm.externals.members for law in swarm.laws.graphs for read in law.reads):
            return False
        read = swarm.own_rate.function.sparsity_jac(1, 0).get_col()
        return set(read) <= set(swarm.team.position_rows.tolist())

    @cached_property
    def A(self) -> Array:
        """The matrix of the drift, the noise and the inertia, `(M, M)`."""
        return self._in_kernels(self.coefficients.drift, (self.size, self.size))

    @cached_property
    def B(self) -> Array:
        """The interaction, `(M, M, M)`: it adds mᵀ B[k] m to ṁₖ, with B[k, l, j] the factor of φₗ(x) φⱼ(y)."""
        outer_axes = self._in_kernels(self.coefficients.interaction, (self.size,) * 3)
        return read_only(self.kernels.inverse_coordinates.T @ outer_axes)

    @cached_property
    def Gamma(self) -> Array:
        """The additive leaders, `(R, M, M)`: each leader at rest adds Σᵣ ψᵣ(y) Gamma[r] m to ṁ."""
        tensor = self.coefficients.leaders
        shape = (self.size, self.leader_kernels.size, self.size)
        outer_axes = self._in_kernels(None if tensor is None else tensor.transpose(1, 0, 2), shape)
        return read_only((self.leader_kernels.inverse_coordinates.T @ outer_axes).transpose(1, 0, 2))

    @cached_property
    def Lambda(self) -> Array:
        """The common input, `(M, d, M)`: it adds (G u)ᵀ Lambda[k] m to ṁₖ."""
        return self._in_kernels(self.coefficients.common, (self.size, self.domain.dimension, self.size))

    def C(self, leaders: ArrayLike) -> Array:
        """Return the matrix `(M, M)` of the additive law and the field together, at the `leaders`' states."""
        d = self.domain.dimension
        states = self.swarm.team.as_states(leaders)
        seen = states[:, :d] if self.swarm.velocity is None else states
        matrix = self.field_matrix(seen)
        if (tensor := self.coefficients.leaders) is not None:
            variation = self.dependence.variations.get("leaders")
            for state, psi in zip(seen, self.leader_kernels.orthonormal(self.domain.wrap(seen[:, :d])), strict=True):
                matrix += np.tensordot(psi, variation.at(self.swarm, state[d:]) if variation else tensor, axes=1)
        return self._in_kernels(matrix, matrix.shape)

    def field_matrix(self, positions: Array) -> Array:
        """Return the general field's part of C in orthonormal kernels, at checked leader `positions` or states."""
        field = self.swarm.leader_field
        tensors = self.coefficients
        if field is None or tensors.field_points is None:
            return np.zeros((self.size, self.size))
        velocity = field(tensors.field_points, at_rest(positions, field.sizes[1] // len(positions)).ravel())
        return np.einsum("qki,qi->kq", self._field_gradient, velocity) @ tensors.field_projector

    @property
    def terms(self) -> list[FittedTerm]:
        """The fitted terms, each in the one form that fits, residuals and bounds share."""
        return terms(self.swarm, self.kernels, self.leader_kernels, self.coefficients)

    @property
    def residuals(self) -> dict[str, Array]:
        """Each term's largest residual |εₖ| for each of the user's kernels, `(M,)`, found on first use.

        The keys are those of "drift" (with the noise), "interaction", "leaders", "leader_field" and "bilinear"
        (for each axis, `(M, d)`) that the model has. The maxima are sampled on a grid finer than the fit's.
        """
        return dict(self._residuals)

    @property
    def log_norms(self) -> dict[str, Array]:
        """The log-norms that `LogNormLimits` limits, by its keywords: one for each matrix of each term."""
        found: dict[str, Array] = {}
        for term in self.terms:
            found[term.name] = np.append(found.get(term.name, []), term.log_norms())
        return found

    def summary(self) -> str:
        """Return the fit's report, with each term's largest residual and log-norm."""
        where = "" if self.stationary else ", at t = 0 and with inputs and leaders at rest"
        lines = [repr(self), str(self.report), f"largest over the kernels{where}"]
        log_norms = self.log_norms
        for name, rows in self.residuals.items():
            growth = f", log-norm {log_norms[name].max():.4g}" if name in log_norms else ""
            lines.append(f"  {name}: residual {rows.max():.3g}{growth}")
        if self.dependence.fixed:
            lines.append(f"fitted for one value of {', '.join(self.dependence.fixed)}")
        return "\n".join(lines)

    def check_adjustable(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.dependence.fixed:
                raise InputError(
                    f"parameters must be ones that this projection can vary, got {name!r}. It was fitted for one "
                    "value, as the parameter is no factor of its law, or the fit has limits or norm=inf. Reduce "
                    "swarm.replace(parameters=...) again, or use Quadrature() or Mixture(), which can vary any."
                )

    def reduction(self, agents: int) -> Struct:
        kernels = law(self.kernels.orthonormal.graph, hot=True)
        return Struct("Reduction", terrain=self.swarm.equations.exits.terrain(), kernels=kernels)

    def from_agents(self, agents: Array, weights: Array | None) -> Reduced:
        return Reduced(self.kernels.orthonormal.weighted_sum(agents, weights), np.zeros(0))

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        return Reduced(moments, np.zeros(0))

    def compile_reduction(self) -> bool:
        return self.kernels.orthonormal.compile()

    def _symbolic_scale(self, parts: Parts, half_widths: ca.SX) -> ca.SX:
        # Orthonormal moments of a population that fills the domain are of size 1.
        return ca.SX.ones(self.size)

    def record(self) -> Tree:
        """Return what a saved file holds of this model besides its swarm and kernels."""
        return projection_tree(self)

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm, kernels: Kernels) -> "ProjectedModel":
        """Return the model that `record` wrote."""
        model = cls(swarm, kernels, *read_projection(record, swarm, kernels))
        check_matrices(record, model)
        return model

    def _rate(self, parts: Parts) -> Any:
        return self._equations.rate(parts)

    def _linearize(self, parts: Parts) -> tuple[Any, ...]:
        return self._equations.linearize(parts)

    def _weighted_points(self, parts: Parts) -> tuple[Any, Any]:
        tensors = self.coefficients
        return ca.DM(tensors.field_points).T, ca.DM(tensors.field_projector) @ parts.population

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        if features is self.kernels.graph:
            return ca.sparsify(ca.DM(self.kernels.coordinates)) @ parts.population, 0.0
        matrix, error = self.kernels.expand(features)
        return ca.sparsify(ca.DM(matrix), _NEGLIGIBLE * np.abs(matrix).max(axis=1).min()) @ parts.population, error

    @shared_property
    def _equations(self) -> ProjectedEquations:
        return ProjectedEquations(self)

    @shared_property
    def _field_gradient(self) -> Array:
        return driven_gradient(self.swarm, self.kernels, np.asarray(self.coefficients.field_points))

    @cached_property
    def _residuals(self) -> dict[str, Array]:
        return {name: read_only(rows) for name, rows in largest_residuals(self, self.kernels.coordinates).items()}

    def _in_kernels(self, tensor: Array | None, shape: tuple[int, ...]) -> Array:
        """Change the first axis (a rate) and the last (a moment) of `tensor` to the user's kernels."""
        if tensor is None:
            return read_only(np.zeros(shape))
        return read_only(np.tensordot(self.kernels.coordinates, tensor, axes=1) @ self.kernels.inverse_coordinates)

    def __repr__(self) -> str:
        names = list(self.report.grids) or ["no terms"]
        state = "" if self.report.converged else "; the fit has not converged"
        return f"ProjectedModel({self.kernels!r}: {', '.join(names)}; {self.state_size} states{state})"
