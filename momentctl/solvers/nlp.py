"""Assemble a sparse nonlinear program from small functions, each applied to many slices of the variables.

Each function is differentiated once, by itself. CasADi's own derivatives of the whole program would push
every seed direction through every call.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy import sparse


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


def assemble(
    parameters: ca.MX, scaling: Scaling, costs: list[Element], rows: list[Element], linear: Any, options: dict[str, Any]
) -> ca.Function:
    """Return IPOPT for the sum of `costs`, with the constraint rows `linear`·variables + the values of `rows`."""
    size, matrix = linear.shape[1], ca.DM(sparse.csc_matrix(linear))
    x, multipliers, cost_factor = ca.MX.sym("x", size), ca.MX.sym("multipliers", linear.shape[0]), ca.MX.sym("factor")
    variables, row_factors = scaling.center + scaling.scale * x, multipliers / scaling.row_scale
    total, values, jacobians, hessian, first = 0, [], [], ca.MX(size, size), 0
    for index, (function, where, given) in enumerate([*costs, *rows]):
        count, width = where.shape
        picked = ca.reshape(variables[where.ravel().tolist()], width, count)
        pick = ca.DM(sparse.csc_matrix(sparse.identity(size, format="csr")[where.ravel()]))
        value = function.map(count)(picked, given)
        jacobian, curvature = _derivatives(function)
        if index < len(costs):
            total, factors = total + ca.sum2(value), cost_factor
        else:
            factors, first = ca.reshape(row_factors[first : first + value.numel()], value.shape), first + value.numel()
            values.append(ca.vec(value))
            jacobians.append(_diagonal(jacobian.map(count)(picked, given), width) @ pick)
        hessian += pick.T @ (_diagonal(curvature.map(count)(picked, given, factors), width) @ pick)
    constraints, stretch = (matrix @ variables + ca.vertcat(*values)) / scaling.row_scale, ca.diag(scaling.scale)
    slopes = ca.diag(1 / scaling.row_scale) @ ((matrix + ca.vertcat(*jacobians)) @ stretch)
    derivatives = {
        "jac_g": ca.Function("jac_g", [x, parameters], [constraints, slopes]),
        "hess_lag": ca.Function(
            "hess_lag", [x, parameters, cost_factor, multipliers], [stretch @ (ca.triu(hessian) @ stretch)]
        ),
    }
    return ca.nlpsol("program", "ipopt", {"x": x, "p": parameters, "f": total, "g": constraints}, options | derivatives)


def _derivatives(function: ca.Function) -> tuple[ca.Function, ca.Function]:
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    v, p = kind.sym("v", function.size1_in(0)), kind.sym("p", function.size1_in(1))
    (value,) = function.call([v, p], True, False)
    factors = kind.sym("factors", value.numel())
    return (
        ca.Function("jacobian", [v, p], [ca.jacobian(value, v)]),
        ca.Function("curvature", [v, p, factors], [ca.hessian(ca.dot(factors, value), v)[0]]),
    )


def _diagonal(side_by_side: ca.MX, width: int) -> ca.MX:
    return ca.diagcat(*ca.horzsplit(side_by_side, width))
