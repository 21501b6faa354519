"""The mean of a law over a Gaussian, and the slope of the affine field that fits it best there.

With z = μ + L ξ, Stein's identity E[f ξᵀ] = E[∇f] L gives the slope from values of f alone. Each operation of the
law acts on the cubature points of all Gaussians at once, in a loop that a compiler vectorises.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.operations import OPERATIONS
from momentctl.models.mixture.components import Factor, Gaussian
from momentctl.models.mixture.cubature import Rule

# A matrix product is quickest with whole vector registers of rows.
_LANES = 4


class Average:
    """E[f] and E[∇f] for a law f(z, h, e) over a Gaussian z, as expressions of `inputs` and of sums over a rule.

    Args:
        law: f. It is affine in the entries of z beyond the rule's axes. Those need no points of their own: they
            take their conditional means, and their slope is an exact derivative.
        inputs: The symbols that the other arguments are expressions of.
        gaussian, half_widths: The distribution of z, and the extent of its axes.
        held: h, which differs between Gaussians but not between their points.
        shared: e, which is the same for all Gaussians.

    Attributes:
        mean, slope: `(n,)` and `(n, len(z))`.
    """

    def __init__(
        self, law: Graph, rule: Rule, inputs: ca.SX, gaussian: Gaussian, half_widths: Array, held: ca.SX, shared: ca.SX
    ) -> None:
        self._rule = rule
        self._inputs = inputs
        self._shared = shared
        k = rule.points.shape[1]
        factor = Factor.of(gaussian.covariance, half_widths, k)
        # The law's arguments at a point ξ are these coefficients times (1, ξ).
        fixed = ca.vertcat(held, shared)
        self._coefficients = ca.blockcat(gaussian.mean, factor.columns, fixed, ca.SX(fixed.numel(), k))
        z, h, e = law.symbols()
        self._arguments = ca.vertcat(z, h, e)
        values = law.function(z, h, e)
        affine_slope = ca.jacobian(values, z)[:, k:]
        self._integrands = ca.vertcat(values, ca.vec(affine_slope))

        # Entries that are constant need no sum.
        self._varying = [i for i in range(self._integrands.numel()) if not self._integrands[i].is_constant()]
        sums = ca.SX.sym("sums", 1 + k, len(self._varying))
        self.symbols = ca.vec(sums)
        table = ca.horzcat(self._integrands, ca.SX(self._integrands.numel(), k))
        if self._varying:
            table[self._varying, :] = sums.T
        self.mean = table[: law.size, 0]
        mean_affine_slope = ca.reshape(table[law.size :, 0], *affine_slope.shape)
        along_rule = table[: law.size, 1:] - mean_affine_slope @ factor.columns[k:, :]
        self.slope = ca.horzcat(factor.divide(along_rule), mean_affine_slope)

        self.slope_symbols = ca.SX(0, 1)
        self._derivatives = ca.SX(0, 1)

    def derivative(self, variables: ca.SX, directions: ca.SX) -> ca.SX:
        """Return the Jacobian of `symbols` in `variables`, which are among the inputs, times `directions`.

        That of Σ w F ξₚ in the coefficient of ξₛ in argument i is Σ w ∂ᵢF ξₚ ξₛ, with ξ₀ = 1. It sets
        `slope_symbols` to those sums, for the arguments that the variables move.
        """
        width = self._coefficients.size2()
        moved = [ca.jacobian(self._coefficients[i, :].T, variables) for i in range(self._arguments.numel())]
        derivatives = ca.jacobian(self._integrands[self._varying], self._arguments)
        entries = [(f, i) for f, i in zip(*derivatives.sparsity().get_triplet(), strict=True) if moved[i].nnz()]
        changes = [slope @ directions for slope in moved]
        pairs = _monomials(width)
        sums = ca.SX.sym("slopes", len(pairs), len(entries))
        places = [pairs.index((min(p, s), max(p, s))) for p in range(width) for s in range(width)]
        blocks = [ca.SX(width, directions.size2()) for _ in self._varying]
        for column, (f, i) in enumerate(entries):
            blocks[f] += ca.reshape(sums[places, column], width, width) @ changes[i]
        self.slope_symbols = ca.vec(sums)
        self._derivatives = ca.vertcat(ca.SX(0, 1), *(derivatives[f, i] for f, i in entries))
        return ca.vertcat(*blocks)

    def evaluate(self, inputs: ca.MX, slopes: bool) -> ca.MX:
        """Return `symbols`, and then `slope_symbols` if `slopes`, with a column for each column of `inputs`."""
        points, weights = self._rule
        basis = np.column_stack([np.ones(len(weights)), points])
        integrands = ca.vertcat(self._integrands[self._varying], *[self._derivatives] * slopes)
        graph = Graph.of([self._arguments], integrands)
        results = graph.run([self._at_points(inputs, basis)], ca.MX, _apply_to_arrays)
        results = [result + ca.MX.zeros(len(weights), inputs.size2()) for result in results]
        count = len(self._varying)
        products = np.column_stack([basis[:, p] * basis[:, s] for p, s in _monomials(basis.shape[1])])
        return ca.vertcat(_summed(weights * basis.T, results[:count]), _summed(weights * products.T, results[count:]))

    def _at_points(self, inputs: ca.MX, basis: Array) -> list[ca.MX]:
        """Return each argument of the law: `(Q, B)` for the points of all B Gaussians, or one shared number."""
        count = self._arguments.numel() - self._shared.numel()
        rows = [ca.densify(self._coefficients[i, :].T) for i in range(count)]
        coefficients = ca.Function("coefficients", [self._inputs], rows, {"cse": True}).map(inputs.size2())
        own = [ca.DM(basis) @ row for row in coefficients.call([inputs])]
        shared = ca.Function("shared", [self._inputs], [self._shared])(inputs[:, 0])
        return own + [shared[i] for i in range(self._shared.numel())]


def _monomials(width: int) -> list[tuple[int, ...]]:
    """Return the pairs p ≤ s of the products ξₚ ξₛ."""
    return list(combinations_with_replacement(range(width), 2))


def _apply_to_arrays(name: str, values: Sequence[ca.MX]) -> ca.MX:
    return (ca.MX.unary if len(values) == 1 else ca.MX.binary)(OPERATIONS[name].code, *values)


def _summed(weights: Array, tables: list[ca.MX]) -> ca.MX:
    """Return the sums with each row of `weights` `(p, Q)` of each table `(Q, B)`, stacked: `(tables·p, B)`."""
    if not tables:
        return ca.MX(0, 0)
    count = tables[0].size2()
    padded = np.pad(weights, [(0, -len(weights) % _LANES), (0, 0)])
    sums = ca.vec(ca.DM(padded) @ ca.densify(ca.horzcat(*tables)))
    order = np.arange(sums.numel()).reshape(len(tables), count, -1).transpose(1, 0, 2)[:, :, : len(weights)]
    return ca.reshape(sums[order.ravel().tolist()], -1, count)
