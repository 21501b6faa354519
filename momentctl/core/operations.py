"""The scalar operations that a traced law may hold, each in CasADi, NumPy and C."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import special


class Operation(NamedTuple):
    """CasADi's code for it, its number of operands, its NumPy function, and a template of C for its operands."""

    code: int
    arity: int
    numpy: Callable[..., Any]
    c: str


def _as_float(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values).astype(float)


def _library(name: str, arity: int, numpy: Callable[..., Any]) -> Operation:
    arguments = "{0}" if arity == 1 else "{0}, {1}"
    return Operation(getattr(ca, f"OP_{name.upper()}"), arity, numpy, f"{name}({arguments})")


_SAME_NAME = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh floor ceil fabs"

# These names are part of the file format: add to them, but never rename one.
OPERATIONS: dict[str, Operation] = {
    "add": Operation(ca.OP_ADD, 2, np.add, "{0} + {1}"),
    "sub": Operation(ca.OP_SUB, 2, np.subtract, "{0} - {1}"),
    "mul": Operation(ca.OP_MUL, 2, np.multiply, "{0} * {1}"),
    "div": Operation(ca.OP_DIV, 2, np.divide, "{0} / {1}"),
    "neg": Operation(ca.OP_NEG, 1, np.negative, "-{0}"),
    "square": Operation(ca.OP_SQ, 1, np.square, "{0} * {0}"),
    "twice": Operation(ca.OP_TWICE, 1, lambda a: a + a, "2 * {0}"),
    "inverse": Operation(ca.OP_INV, 1, lambda a: np.divide(1.0, a), "1 / {0}"),
    "constpow": Operation(ca.OP_CONSTPOW, 2, np.power, "pow({0}, {1})"),
    "sign": Operation(ca.OP_SIGN, 1, np.sign, "({0} > 0) - ({0} < 0)"),
    "less": Operation(ca.OP_LT, 2, _as_float(np.less), "{0} < {1} ? 1.0 : 0.0"),
    "less_equal": Operation(ca.OP_LE, 2, _as_float(np.less_equal), "{0} <= {1} ? 1.0 : 0.0"),
    "equal": Operation(ca.OP_EQ, 2, _as_float(np.equal), "{0} == {1} ? 1.0 : 0.0"),
    "not_equal": Operation(ca.OP_NE, 2, _as_float(np.not_equal), "{0} != {1} ? 1.0 : 0.0"),
    "not": Operation(ca.OP_NOT, 1, _as_float(np.logical_not), "{0} == 0 ? 1.0 : 0.0"),
    # Unlike && and ||, these have no branch that would keep a loop from being vectorised.
    "and": Operation(ca.OP_AND, 2, _as_float(np.logical_and), "(({0} != 0) & ({1} != 0)) ? 1.0 : 0.0"),
    "or": Operation(ca.OP_OR, 2, _as_float(np.logical_or), "(({0} != 0) | ({1} != 0)) ? 1.0 : 0.0"),
    "if_else_zero": Operation(ca.OP_IF_ELSE_ZERO, 2, lambda c, a: np.where(c, a, 0.0), "{0} != 0 ? {1} : 0.0"),
    "fmin": Operation(ca.OP_FMIN, 2, np.minimum, "{1} < {0} ? {1} : {0}"),
    "fmax": Operation(ca.OP_FMAX, 2, np.maximum, "{1} > {0} ? {1} : {0}"),
    "pow": _library("pow", 2, np.power),
    "fmod": _library("fmod", 2, np.fmod),
    "remainder": _library("remainder", 2, lambda a, b: a - b * np.rint(a / b)),
    "copysign": _library("copysign", 2, np.copysign),
    "atan2": _library("atan2", 2, np.arctan2),
    "hypot": _library("hypot", 2, np.hypot),
    "erf": _library("erf", 1, special.erf),
    **{name: _library(name, 1, getattr(np, name)) for name in _SAME_NAME.split()},
    **{
        f"a{name}": _library(f"a{name}", 1, getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}

NAMES = {operation.code: name for name, operation in OPERATIONS.items()}
