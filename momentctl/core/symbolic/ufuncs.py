"""NumPy's and SciPy's elementwise functions, by name, on CasADi scalars. A truth value is 0 or 1."""

import operator
import sys
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

_SAME_NAME = "exp expm1 log log1p log10 sqrt erf sign floor ceil fabs fmod copysign sin cos tan sinh cosh tanh"


def _rint(a: ca.SX) -> ca.SX:
    """Round halves to the even neighbour, as NumPy does."""
    up = ca.floor(a + 0.5)
    return up - (up - a == 0.5) * ca.fabs(ca.fmod(up, 2))


def _is_nan(a: ca.SX) -> ca.SX:
    # CasADi would simplify a != a to false.
    return ca.logic_not(ca.logic_or(a <= 0, a > 0))


def _log_add_exp(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b)))


def _xor(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.logic_not(a) != ca.logic_not(b)


TESTS: dict[str, Callable[..., Any]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), _xor),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    "isnan": _is_nan,
    "isinf": lambda a: ca.fabs(a) > sys.float_info.max,
    "isfinite": lambda a: ca.fabs(a) <= sys.float_info.max,
    "signbit": lambda a: a < 0,
}
"""The functions that give a truth value."""

ON_TRUTH_VALUES = {
    "add": "logical_or",
    "maximum": "logical_or",
    "multiply": "logical_and",
    "minimum": "logical_and",
    "absolute": "logical_or",
}
"""What NumPy does instead if all operands are truth values: True + True is True."""

UFUNCS: dict[str, Callable[..., Any]] = {
    **TESTS,
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("minimum", "fmin"), ca.fmin),
    **dict.fromkeys(("maximum", "fmax"), ca.fmax),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (np.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / np.pi)),
    "absolute": ca.fabs,
    "clip": lambda a, lower, upper: ca.fmin(ca.fmax(a, lower), upper),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: ca.exp(a * np.log(2)),
    "log2": lambda a: ca.log(a) / np.log(2),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "rint": _rint,
    "trunc": lambda a: ca.sign(a) * ca.floor(ca.fabs(a)),
    "hypot": lambda a, b: ca.sqrt(a * a + b * b),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "logaddexp": _log_add_exp,
    "logaddexp2": lambda a, b: _log_add_exp(a * np.log(2), b * np.log(2)) / np.log(2),
    "heaviside": lambda a, b: (a > 0) + b * (a == 0),
    # From scipy.special.
    "expit": lambda a: 1 / (1 + ca.exp(-a)),
    "log_expit": lambda a: -_log_add_exp(ca.SX(0), -a),
    "logit": lambda a: ca.log(a / (1 - a)),
    "erfc": lambda a: 1 - ca.erf(a),
    "ndtr": lambda a: (1 + ca.erf(a / np.sqrt(2))) / 2,
    "xlogy": lambda a, b: ca.if_else(a == 0, 0, a * ca.log(b)),
}
