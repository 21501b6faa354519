"""NumPy's functions on symbols, where NumPy's own code would branch on a value or need floats.

Each keeps NumPy's names for its arguments. Any other function runs NumPy's code, on arrays of objects.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.symbolic import refusals
from momentctl.core.symbolic.piecewise import linear
from momentctl.core.symbolic.refusals import UntraceableError
from momentctl.core.symbolic.symbols import FUNCTIONS, as_symbols, cast, expression, objects, where, wrap

# Below this angle the series of sin(a)/a is exact to rounding, and the quotient's derivatives are not.
_SMALL_ANGLE = 1e-2


def _implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(implementation: Callable[..., Any]) -> Callable[..., Any]:
        FUNCTIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


def _written(result: Any, out: Any) -> Any:
    return result if out is None else np.positive(result, out=out)


# Choices.


@_implements(np.where)
def _where(condition: Any, *branches: Any) -> Any:
    if not branches:
        raise UntraceableError(refusals.MASK)
    return where(condition, *branches)


@_implements(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = where(condition, choice, result)
    return result


@_implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kwargs: Any) -> Any:
    x = as_symbols(x)
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    # The last condition that holds wins here, and the first in np.select.
    return _select(conditions[::-1], values[::-1], default) + 0 * x


@_implements(np.choose)
def _choose(a: Any, choices: Any) -> Any:
    return _select([as_symbols(a) == k for k in range(len(choices))], choices)


@_implements(np.take)
def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    table = objects(a).ravel() if axis is None else objects(a)
    axis = (axis or 0) % table.ndim
    count = table.shape[axis]
    wanted = objects(indices)
    rows = []
    for index in map(as_symbols, wanted.flat):
        index = where(index < 0, index + count, index)
        # An index out of range takes the nearest row, as a graph cannot raise an error.
        earlier = [index < k + 0.5 for k in range(count - 1)]
        options = list(np.moveaxis(table, axis, 0))
        rows.append(objects(_select(earlier, options[:-1], options[-1])))
    return wrap(np.stack(rows, axis).reshape(table.shape[:axis] + wanted.shape + table.shape[axis + 1 :]))


@_implements(np.copyto)
def _copyto(dst: Any, src: Any, casting: Any = None, where: Any = True) -> None:
    if dst.dtype != object:
        raise UntraceableError(refusals.STORE)
    dst[...] = _where(where, src, dst)


FUNCTIONS[np.putmask] = lambda a, mask, values: _copyto(a, values, where=mask)


@_implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    result = as_symbols(a)
    for limit, keep in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        if limit is not None:
            result = keep(result, limit)
    return _written(result, out)


@_implements(np.nan_to_num)
def _nan_to_num(x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = as_symbols(x)
    above = sys.float_info.max if posinf is None else posinf
    below = -sys.float_info.max if neginf is None else neginf
    result = where(np.isfinite(x), x, where(np.isnan(x), nan, where(x > 0, above, below)))
    return _written(result, None if copy else x)


@_implements(np.isclose)
def _isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return abs(as_symbols(a) - b) <= atol + rtol * abs(as_symbols(b))


FUNCTIONS[np.allclose] = lambda *args, **kwargs: np.all(_isclose(*args, **kwargs))
FUNCTIONS[np.array_equal] = lambda a1, a2: np.all(as_symbols(a1) == as_symbols(a2))


# Elementwise functions that are not ufuncs.


@_implements(np.round, np.around)
def _round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    return _written(np.rint(as_symbols(a) * 10.0**decimals) / 10.0**decimals, out)


@_implements(np.sinc)
def _sinc(x: Any) -> Any:
    angle = np.pi * as_symbols(x)
    series = 1 - angle**2 / 6 * (1 - angle**2 / 20)
    return where(abs(angle) < _SMALL_ANGLE, series, np.sin(angle) / angle)


@_implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    x = as_symbols(x)
    points = list(objects(xp))
    values = list(objects(fp))
    if len(points) != len(values):
        raise ValueError("fp and xp are not of the same length")
    if period is not None:
        wrapped = np.array(points, dtype=float) % abs(period)
        order = np.argsort(wrapped)
        points = [wrapped[order[-1]] - abs(period), *wrapped[order], wrapped[order[0]] + abs(period)]
        return linear(x % abs(period), points, [values[k] for k in (order[-1], *order, order[0])])
    result = linear(x, points, values)
    result = result if left is None else where(x < points[0], left, result)
    return result if right is None else where(x > points[-1], right, result)


@_implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    is_past = np.greater if side == "left" else np.greater_equal
    return np.sum(is_past(as_symbols(v)[..., None], a), axis=-1)


FUNCTIONS[np.digitize] = lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right")
FUNCTIONS[np.fix] = lambda x: np.trunc(as_symbols(x))


# New arrays, which the law may go on to fill with symbols.


@_implements(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    filled = np.broadcast_to(objects(fill_value), objects(a).shape if shape is None else shape)
    return cast(as_symbols(filled.copy()), dtype)


FUNCTIONS[np.zeros_like] = FUNCTIONS[np.empty_like] = lambda a, dtype=None, **rest: _full_like(a, 0.0, dtype, **rest)
FUNCTIONS[np.ones_like] = lambda a, dtype=None, **rest: _full_like(a, 1.0, dtype, **rest)


# Statistics and order.


@_implements(np.mean)
def _mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    total = functools.partial(np.sum, axis=axis, keepdims=keepdims, where=where)
    return total(as_symbols(a)) / total(_full_like(a, 1.0))


@_implements(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    a = as_symbols(a)
    shares = objects(1.0 if weights is None else weights)
    if shares.ndim == 1 and a.ndim > 1:
        shares = shares.reshape([-1 if k == axis % a.ndim else 1 for k in range(a.ndim)])
    total = functools.partial(np.sum, axis=axis, keepdims=keepdims)
    return total(a * shares) / total(_full_like(a, shares))


@_implements(np.var)
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    a = as_symbols(a)
    total = functools.partial(np.sum, axis=axis, keepdims=keepdims)
    return total((a - _mean(a, axis, keepdims=True)) ** 2) / (total(np.ones(a.shape)) - ddof)


FUNCTIONS[np.std] = lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs))
FUNCTIONS[np.count_nonzero] = lambda a, axis=None, **rest: np.sum(as_symbols(a) != 0, axis=axis, **rest)
FUNCTIONS[np.nansum] = lambda a, *args, **rest: np.sum(where(np.isnan(as_symbols(a)), 0.0, a), *args, **rest)


@_implements(np.argmin)
def _argmin(a: Any, axis: int | None = None) -> Any:
    rows = as_symbols(objects(a).ravel() if axis is None else np.moveaxis(objects(a), axis, 0))
    least = rows[0]
    index = _full_like(least, 0.0)
    for k in range(1, len(rows)):
        index = where(rows[k] < least, k, index)
        least = np.minimum(least, rows[k])
    return index


FUNCTIONS[np.argmax] = lambda a, axis=None: _argmin(-as_symbols(a), axis)


def _sorted(a: Any, axis: int | None) -> tuple[Any, Any]:
    """Return the values in order and where each came from, by a stable network of exchanges (insertion sort)."""
    entries = objects(a).ravel() if axis is None else np.moveaxis(objects(a), axis, 0)
    values = [as_symbols(row) for row in entries]
    places = [_full_like(row, k) for k, row in enumerate(values)]
    for last in range(1, len(values)):
        for k in range(last, 0, -1):
            swap = values[k] < values[k - 1]
            places[k - 1 : k + 1] = where(swap, places[k], places[k - 1]), where(swap, places[k - 1], places[k])
            values[k - 1 : k + 1] = np.minimum(values[k - 1], values[k]), np.maximum(values[k - 1], values[k])
    return wrap(np.moveaxis(objects(values), 0, axis or 0)), wrap(np.moveaxis(objects(places), 0, axis or 0))


FUNCTIONS[np.sort] = lambda a, axis=-1, kind=None: _sorted(a, axis)[0]
FUNCTIONS[np.argsort] = lambda a, axis=-1, kind=None: _sorted(a, axis)[1]


@_implements(np.median)
def _median(a: Any, axis: int | None = None) -> Any:
    rows = np.moveaxis(_sorted(a, axis)[0], axis or 0, 0)
    return (rows[len(rows) // 2] + rows[(len(rows) - 1) // 2]) / 2


# Linear algebra.


@_implements(np.linalg.vector_norm)
def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: float = 2) -> Any:
    x = as_symbols(x)
    total = functools.partial(np.sum, axis=axis, keepdims=keepdims)
    if ord == 2:
        return np.sqrt(total(x * x))
    if ord in (np.inf, -np.inf):
        return (np.max if ord > 0 else np.min)(abs(x), axis=axis, keepdims=keepdims)
    return total(x != 0) if ord == 0 else total(abs(x) ** ord) ** (1 / ord)


@_implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = as_symbols(x)
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())
    if ord in (None, "fro") or len(axes) < 2:
        return _vector_norm(x, axis=axes, keepdims=keepdims, ord=2 if ord in (None, "fro") else ord)
    matrices = np.moveaxis(x, axes, (-2, -1))
    if ord == "nuc":
        result = np.sum(_singular_values(matrices), axis=-1)
    else:
        sums = {1: np.sum(abs(matrices), axis=-2), np.inf: np.sum(abs(matrices), axis=-1)}
        sizes = _singular_values(matrices) if abs(ord) == 2 else sums[abs(ord)]
        result = (np.max if ord > 0 else np.min)(sizes, axis=-1)
    return wrap(np.expand_dims(objects(result), axes)) if keepdims else result


FUNCTIONS[np.linalg.matrix_norm] = lambda x, *, keepdims=False, ord="fro": _norm(x, ord, (-2, -1), keepdims)


def _singular_values(matrices: Any) -> Any:
    """Return them, `(..., 1 or 2)`, as the roots of the eigenvalues of a Gram matrix of at most 2 × 2."""
    rows = matrices if matrices.shape[-2] <= matrices.shape[-1] else np.swapaxes(matrices, -1, -2)
    squares = np.sum(rows * rows, axis=-1)
    if rows.shape[-2] == 1:
        return np.sqrt(squares)
    if rows.shape[-2] > 2:
        raise UntraceableError(
            "the singular values of a matrix with more than two rows and columns have no formula. Use ord='fro'"
        )
    middle = np.mean(squares, axis=-1)
    radius = np.hypot(squares[..., 0] - middle, np.sum(rows[..., 0, :] * rows[..., 1, :], axis=-1))
    return np.sqrt(np.maximum(np.stack([middle + radius, middle - radius], axis=-1), 0))


@_implements(np.cross)
def _cross(a: Any, b: Any, axisa: int = -1, axisb: int = -1, axisc: int = -1, axis: int | None = None) -> Any:
    if axis is not None:
        axisa = axisb = axisc = axis
    a = np.moveaxis(as_symbols(a), axisa, -1)
    b = np.moveaxis(as_symbols(b), axisb, -1)
    sizes = {a.shape[-1], b.shape[-1]}
    if not sizes <= {2, 3}:
        raise ValueError(f"np.cross needs vectors of 2 or 3 entries, got {a.shape[-1]} and {b.shape[-1]}")
    # A vector in the plane has no third entry.
    ax, ay, az = (a[..., k] if k < a.shape[-1] else 0 for k in range(3))
    bx, by, bz = (b[..., k] if k < b.shape[-1] else 0 for k in range(3))
    normal = ax * by - ay * bx
    return normal if sizes == {2} else np.stack([ay * bz - az * by, az * bx - ax * bz, normal], axis=axisc)


@_implements(np.linalg.inv)
def _inverse(a: Any) -> Any:
    # By cofactors, which need no pivots.
    matrix = expression(a)
    return as_symbols(objects(ca.inv_minor(matrix)).reshape(matrix.shape))


FUNCTIONS[np.linalg.solve] = lambda a, b: _inverse(a) @ as_symbols(b)
FUNCTIONS[np.linalg.det] = lambda a: as_symbols(ca.det(expression(a)))
