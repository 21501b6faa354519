"""Stand-ins for numbers and arrays that record what a law does to them.

A law sees real NumPy arrays of shape `(d,)`, so indexing, `@`, `axis=` and broadcasting mean what they mean
on numbers. CasADi's functions accept the stand-ins through `__SX__`.
"""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from momentctl.core.proxy import resolved

_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in ("exp", "expm1", "log", "log1p", "log10", "sqrt", "erf", "sign")},
    **{name: getattr(ca, name) for name in ("floor", "ceil", "fabs", "fmod", "copysign", "fmin", "fmax")},
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: 2**a,
    "log2": lambda a: ca.log(a) / np.log(2),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "rint": lambda a: ca.floor(a + 0.5),
    "deg2rad": lambda a: a * (np.pi / 180),
    "expit": lambda a: (1 + ca.tanh(a / 2)) / 2,
    "hypot": lambda a, b: ca.sqrt(a * a + b * b),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "heaviside": lambda a, b: (a > 0) + b * (a == 0),
}


class _Recording:
    """How NumPy's functions treat both stand-ins."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("dtype", None)
        (out,) = options.pop("out", (None,))
        if ufunc.signature is not None:
            result = _wrap(ufunc(*map(objects, inputs)))
        elif ufunc.__name__ in _UFUNCS:
            scalar = _on_symbols(_UFUNCS[ufunc.__name__], ufunc.nin)
            result = _wrap(getattr(scalar, method)(*map(objects, inputs), **_plain(options)))
        else:
            raise TypeError(f"{ufunc.__name__} is not an elementary function")
        if not isinstance(out, np.ndarray) or out.dtype != object:
            return result  # `total += symbol` on an array of floats rebinds the name
        out[...] = objects(result)
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        args = resolved(args)
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **kwargs)
        return _wrap(function._implementation(*args, **kwargs))

    def __SX__(self) -> ca.SX:
        return expression(self)

    def __bool__(self) -> bool:
        raise TypeError("a Python `if`, `min`, `max`, `and` or `or` needs a number, not a symbol")

    def __float__(self) -> float:
        raise TypeError("`math` functions, `float` and arrays of floats need a number, not a symbol")


class Symbol(_Recording, NDArrayOperatorsMixin):
    """One unknown number."""

    def __init__(self, value: ca.SX) -> None:
        self.value = value

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp calls each element's method `exp`.
        if name not in _UFUNCS:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return lambda *others: Symbol(_UFUNCS[name](self.value, *map(_value, others)))


class Symbols(_Recording, np.ndarray):  # type: ignore[misc]
    """An array of unknown numbers."""

    def astype(self, dtype: Any, casting: str = "unsafe", **options: Any) -> "Symbols":  # type: ignore[override]
        """Let a law turn comparisons into numbers, but not CasADi take symbols for numbers."""
        if casting != "unsafe":
            raise TypeError("symbols are not numbers")
        return self.copy()


def stand_in(symbols: ca.SX, shape: tuple[int, ...]) -> Symbols:
    """Return the entries of the column `symbols` as an array of `shape`, filled row by row."""
    return objects(symbols).reshape(shape).view(Symbols)


def objects(value: Any) -> np.ndarray:
    """Return what a law holds as a plain array of objects. A CasADi row or column becomes flat."""
    value = resolved(value)
    if isinstance(value, ca.SX | ca.DM):
        matrix = ca.SX(value)
        entries = np.empty(matrix.shape, dtype=object)
        for index in np.ndindex(matrix.shape):
            entries[index] = Symbol(matrix[index])
        return entries.squeeze()
    if isinstance(value, list | tuple) and value:
        return np.stack([part.reshape(()) if part.size == 1 else part for part in map(objects, value)])
    return np.asarray(value, dtype=object)


def expression(value: Any) -> ca.SX:
    """Return what a law holds as a CasADi column or matrix."""
    entries = objects(value)
    column = ca.vertcat(ca.SX(0, 1), *map(_value, entries.flat))
    return column.reshape(entries.shape[::-1]).T if entries.ndim == 2 else column


def as_symbols(value: Any) -> Any:
    """Return what a law holds as a stand-in."""
    return _wrap(objects(value))


def _value(entry: Any) -> ca.SX:
    entry = resolved(entry)
    if isinstance(entry, Symbol | ca.SX):
        return entry.value if isinstance(entry, Symbol) else entry
    return expression(entry) if isinstance(entry, np.ndarray) else ca.SX(float(entry))


def _on_symbols(function: Callable[..., Any], arity: int) -> np.ufunc:
    return np.frompyfunc(lambda *entries: Symbol(function(*map(_value, entries))), arity, 1, identity=None)


def _wrap(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(Symbols) if result.ndim else result[()]
    return result


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name in ("axis", "keepdims", "initial")}


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return _wrap(_on_symbols(ca.if_else, 3)(objects(condition), objects(yes), objects(no)))


def _clip(value: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, keep in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        value = value if limit is None else keep(value, limit)
    return value


def _norm(x: Any, ord: float | None = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = objects(x).view(Symbols)
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.round: np.rint,
}
