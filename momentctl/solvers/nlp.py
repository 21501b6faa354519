"""Assemble a sparse nonlinear program from small functions, each applied to many slices of the variables.

Each function is differentiated once, by itself. CasADi's own derivatives of the whole program would push
every seed direction through every call.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from momentctl.solvers.deadline import Deadline


class Element(NamedTuple):
    """`function(v, p)` for each row of variable indices in `where`, with that column of `parameters`."""

    function: ca.Function
    where: NDArray[np.intp]
    parameters: Any


class Scaling(NamedTuple):
    """The solver's variables x stand for center + scale·x, and it sees each row divided by `row_scale`."""

    center: ca.MX
    scale: ca.MX
    row_scale: ca.MX


class Stopper(ca.Callback):
    """IPOPT's `iteration_callback`, which stops it if another iteration would end after the deadline."""

    def __init__(self) -> None:
        super().__init__()
        self.watch(Deadline())
        self.construct("stopper", {})

    def watch(self, deadline: Deadline) -> None:
        """Keep to `deadline` in the next solve."""
        self._deadline = deadline

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        # An empty pattern spares CasADi from copying the iterate.
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(not self._deadline.allows_iteration())]


def assemble(
    parameters: ca.MX, scaling: Scaling, costs: list[Element], rows: list[Element], linear: Any, options: dict[str, Any]
) -> ca.Function:
    """Return IPOPT for the sum of `costs`, with the constraint rows `linear`·variables + the values of `rows`."""
    size = linear.shape[1]
    x = ca.MX.sym("x", size)
    multipliers = ca.MX.sym("multipliers", linear.shape[0])
    cost_factor = ca.MX.sym("factor")
    variables = scaling.center + scaling.scale * x
    row_factors = multipliers / scaling.row_scale
    identity = sparse.identity(size, format="csr")
    total = 0
    values = []
    jacobians = []
    hessian = ca.MX(size, size)
    first_row = 0
    for index, (function, where, given) in enumerate([*costs, *rows]):
        count, width = where.shape
        picked = ca.reshape(variables[where.ravel().tolist()], width, count)
        pick = ca.DM(sparse.csc_matrix(identity[where.ravel()]))
        value = function.map(count)(picked, given)
        jacobian, curvature = _derivatives(function)
        if index < len(costs):
            total += ca.sum2(value)
            factors = cost_factor
        else:
            factors = ca.reshape(row_factors[first_row : first_row + value.numel()], value.shape)
            first_row += value.numel()
            values.append(ca.vec(value))
            jacobians.append(_diagonal(jacobian.map(count)(picked, given), width) @ pick)
        hessian += pick.T @ (_diagonal(curvature.map(count)(picked, given, factors), width) @ pick)

    matrix = ca.DM(sparse.csc_matrix(linear))
    stretch = ca.diag(scaling.scale)
    constraints = (matrix @ variables + ca.vertcat(*values)) / scaling.row_scale
    slopes = ca.diag(1 / scaling.row_scale) @ ((matrix + ca.vertcat(*jacobians)) @ stretch)
    scaled_hessian = stretch @ (ca.triu(hessian) @ stretch)
    derivatives = {
        "jac_g": ca.Function("jac_g", [x, parameters], [constraints, slopes]),
        "hess_lag": ca.Function("hess_lag", [x, parameters, cost_factor, multipliers], [scaled_hessian]),
    }
    return ca.nlpsol("program", "ipopt", {"x": x, "p": parameters, "f": total, "g": constraints}, options | derivatives)


def _derivatives(function: ca.Function) -> tuple[ca.Function, ca.Function]:
    """Return the Jacobian of `function`, and the Hessian of a weighted sum of its values."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    v = kind.sym("v", function.size1_in(0))
    p = kind.sym("p", function.size1_in(1))
    (value,) = function.call([v, p], True, False)
    factors = kind.sym("factors", value.numel())
    return (
        ca.Function("jacobian", [v, p], [ca.jacobian(value, v)]),
        ca.Function("curvature", [v, p, factors], [ca.hessian(ca.dot(factors, value), v)[0]]),
    )


def _diagonal(side_by_side: ca.MX, width: int) -> ca.MX:
    """Return the blocks that stand side by side, each `width` wide, as one block-diagonal matrix."""
    return ca.diagcat(*ca.horzsplit(side_by_side, width))
