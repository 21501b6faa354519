"""A projection's rate and its Jacobians in CasADi.

The tensors stay constant matrices that multiply vectors, as expanding them into scalar expressions would cost
minutes. The factors of a term that varies join that vector, so the products grow and nothing else changes.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from momentctl.core.checks import Array
from momentctl.models.closure import Parts
from momentctl.models.projection.protocol import Projected
from momentctl.models.projection.terms import driven_gradient

# Beside the largest, a coefficient of this size is rounding.
_ROUNDING = 1e-13
# Blocks are worth their bookkeeping if there are no more than this many, with no more than this share of the entries.
_MOST_BLOCKS = 16
_MOST_FILLED = 0.6


class BlockMatrix:
    """A constant `matrix` that multiplies columns, block by block if some order of its rows and columns shows any.

    A law that is even in each of d axes couples only kernels whose parities agree, which leaves 2⁻ᵈ of its tensor.
    """

    def __init__(self, matrix: Array) -> None:
        filled = sparse.csr_array(np.abs(matrix) > _ROUNDING * np.abs(matrix).max(initial=0))
        _, labels = connected_components(sparse.bmat([[None, filled], [filled.T, None]]))
        of_rows, of_columns = np.split(labels, [len(matrix)])
        blocks = [
            (np.flatnonzero(of_rows == k), np.flatnonzero(of_columns == k)) for k in np.intersect1d(of_rows, of_columns)
        ]
        if not 0 < len(blocks) <= _MOST_BLOCKS or sum(len(i) * len(j) for i, j in blocks) > _MOST_FILLED * matrix.size:
            blocks = []
        self._whole = None if blocks else ca.MX(ca.DM(matrix))
        self._blocks = [(ca.MX(ca.DM(matrix[np.ix_(i, j)])), j.tolist()) for i, j in blocks]
        # A row of no block takes the zero that follows the blocks' results.
        rows = [row for i, _ in blocks for row in i]
        self._places = np.full(len(matrix), len(rows))
        self._places[rows] = np.arange(len(rows))

    def __matmul__(self, column: Any) -> Any:
        if self._whole is not None:
            return self._whole @ column
        return ca.vertcat(*(block @ column[entries] for block, entries in self._blocks), 0)[self._places.tolist()]


class ProjectedEquations:
    """ż = (A + C(Y) + Λ u) z + B(z, z) for the orthonormal moments z."""

    def __init__(self, model: Projected) -> None:
        self._swarm = model.swarm
        self._kernels = model.kernels
        self._leader_kernels = model.leader_kernels
        self._coefficients = model.coefficients
        self._variations = model.dependence.variations
        self._matrices = {name: BlockMatrix(matrix.T) for name, matrix in self._flat_tensors().items()}

    def rate(self, parts: Parts) -> Any:
        """Return ż."""
        rate, _ = self._tensor_terms(parts)
        return rate if self._swarm.leader_field is None else rate + self._field(parts)[0]

    def linearize(self, parts: Parts) -> tuple[Any, Any, Any, Any]:
        """Return ż and its Jacobians in z, in what the laws see of the leaders, and in the input matrix's inputs."""
        size = self._kernels.size
        rate, by_moments = self._tensor_terms(parts)
        by_leaders = ca.MX(size, self._seen(parts).numel())
        by_common = ca.MX(size, 0)
        if "leaders" in self._matrices:
            by_leaders = self._contract("leaders_by_moment", parts.population) @ self._leader_basis(parts)[1]
        if "common" in self._matrices:
            by_common = self._contract("common_by_moment", parts.population)
        if self._swarm.leader_field is not None:
            field_rate, field_matrix, field_by_leaders = self._field(parts)
            rate += field_rate
            by_moments += field_matrix
            by_leaders += field_by_leaders
        return rate, by_moments, by_leaders, by_common

    def _flat_tensors(self) -> dict[str, Array]:
        """Return each tensor as the matrix that a row vector multiplies, to give a matrix column by column."""
        m = self._kernels.size
        matrices: dict[str, Array] = {}
        if "drift" in self._variations:
            matrices["drift"] = self._variations["drift"].tensors.transpose(0, 2, 1).reshape(-1, m * m)
        if (interaction := self._stacked("interaction")) is not None:
            # With both orders of its last axes, the product with z is the Jacobian, and half of it the matrix.
            both = interaction + interaction.transpose(0, 1, 3, 2)
            matrices["interaction"] = both.transpose(0, 3, 2, 1).reshape(-1, m * m)
        if (leaders := self._stacked("leaders")) is not None:
            leaders = leaders.reshape(-1, m, m)
            matrices["leaders"] = leaders.transpose(0, 2, 1).reshape(-1, m * m)
            matrices["leaders_by_moment"] = leaders.transpose(2, 0, 1).reshape(m, -1)
        if self._coefficients.common is not None:
            common = np.einsum("kil,iu->ulk", self._coefficients.common, self._swarm.input_matrix)
            matrices["common"] = common.reshape(-1, m * m)
            matrices["common_by_moment"] = common.transpose(1, 0, 2).reshape(m, -1)
        return matrices

    def _stacked(self, name: str) -> Array | None:
        """Return the term's tensors along a first axis, which has the length 1 if it does not vary."""
        if name in self._variations:
            return self._variations[name].tensors
        tensor = getattr(self._coefficients, name)
        return None if tensor is None else tensor[None]

    def _contract(self, name: str, vector: Any) -> Any:
        """Return the tensor `name` contracted with `vector`, as a matrix of M rows."""
        return ca.reshape(self._matrices[name] @ vector, self._kernels.size, -1)

    def _seen(self, parts: Parts) -> Any:
        """Return what the laws see of the leaders, flat."""
        return parts.positions if self._swarm.velocity is None else parts.leaders

    def _named_inputs(self, parts: Parts) -> Any:
        return parts.common[self._swarm.input_matrix.shape[1] :, 0]

    def _weighted(self, name: str, vector: Any, variables: Any) -> Any:
        """Return `vector` times each factor of the term `name` in turn, in one column."""
        if name not in self._variations:
            return vector
        return ca.vec(vector @ self._variations[name].factors.function(variables).T)

    def _tensor_terms(self, parts: Parts) -> tuple[Any, Any]:
        """Return the rate without the field, and its Jacobian in the moments."""
        size = self._kernels.size
        z = parts.population
        variables = ca.vertcat(self._named_inputs(parts), parts.context)
        if "drift" in self._matrices:
            linear = self._contract("drift", self._variations["drift"].factors.function(variables))
        elif self._coefficients.drift is not None:
            linear = ca.MX(ca.DM(self._coefficients.drift))
        else:
            linear = ca.MX.zeros(size, size)
        if "leaders" in self._matrices:
            linear += self._contract("leaders", self._leader_basis(parts)[0])
        if "common" in self._matrices:
            linear += self._contract("common", parts.common[: self._swarm.input_matrix.shape[1], 0])
        if "interaction" not in self._matrices:
            return linear @ z, linear
        quadratic = self._contract("interaction", self._weighted("interaction", z, variables))
        return (linear + quadratic / 2) @ z, linear + quadratic

    def _leader_basis(self, parts: Parts) -> tuple[Any, Any]:
        """Return Σⱼ ξ(yⱼ), times each factor of the leader law, and its Jacobian in what the laws see."""
        domain = self._swarm.domain
        d = domain.dimension
        given = [self._seen(parts), ca.vertcat(self._named_inputs(parts), parts.context)]
        seen, variables = (ca.SX.sym("argument", each.numel()) for each in given)
        basis = self._leader_kernels.orthonormal.graph.function
        total = 0
        for y in ca.vertsplit(seen, seen.numel() // self._swarm.team.count):
            total += self._weighted("leaders", basis(domain.nearest_image(y[:d])), ca.vertcat(y[d:, 0], variables))
        slopes = ca.densify(ca.jacobian(total, seen))
        return (
            ca.Function("basis", [seen, variables], [total])(*given),
            ca.Function("slopes", [seen, variables], [slopes])(*given),
        )

    def _field(self, parts: Parts) -> tuple[Any, Any, Any]:
        """Return C(Y) z of the general field as a quadrature sum, C(Y), and the Jacobian in Y."""
        swarm = self._swarm
        assert swarm.leader_field is not None
        size = self._kernels.size
        law = swarm.externals.open(swarm.leader_field)
        points = np.asarray(self._coefficients.field_points)
        symbols = law.symbols()
        slope = ca.Function("slope", symbols, [ca.densify(ca.jacobian(law.function(*symbols), symbols[1]).T)])
        arguments = [points.T, self._seen(parts), self._named_inputs(parts), parts.context]
        velocity = ca.vec(law.function.map(len(points))(*arguments))
        slopes = slope.map(len(points))(*arguments)
        # Both matrices have a row for each axis at each point.
        gradient = driven_gradient(swarm, self._kernels, points).transpose(0, 2, 1).reshape(-1, size)
        gradient = ca.MX(ca.DM(gradient))
        projector = np.repeat(np.asarray(self._coefficients.field_projector), swarm.domain.dimension, axis=0)
        projector = ca.MX(ca.DM(projector))
        density = projector @ parts.population
        rate = ((velocity * density).T @ gradient).T
        matrix = gradient.T @ (ca.repmat(velocity, 1, size) * projector)
        return rate, matrix, gradient.T @ (slopes.T * ca.repmat(density, 1, slopes.shape[0]))
