"""Trace a user's function once, into a graph that is safe to differentiate."""

import warnings
from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph, apply_symbolic
from momentctl.core.parameters import External, duplicate_name, substituted
from momentctl.core.symbols import as_symbols, expression, objects, stand_in

Law = Callable[..., Any]
"""A Python function, a `casadi.Function`, or a `Graph` that was traced before."""

# Added under every root. It changes no value that a float can resolve, and it keeps the first and second
# derivatives of ‖x − y‖ finite at x = y, where (x − y)/‖x − y‖ then counts as zero.
_TINY = 1e-60
_HUGE = 1e25

_REMEDY = (
    "Write it with NumPy or CasADi operations: np.where(condition, a, b) for `if`, np.exp for math.exp, "
    "np.maximum for max, and a list for the result."
)


def trace(
    name: str,
    law: Law,
    shapes: Sequence[tuple[int, ...]],
    size: int | None = None,
    *,
    within: Sequence[Any] = (),
    externals: bool = True,
) -> Graph:
    """Return `law`, called with arrays of `shapes`, as a graph of `size` entries (any number for `None`)."""
    arguments = [ca.SX.sym(f"a{i}", prod(shape)) for i, shape in enumerate(shapes)]
    if not callable(law):
        raise InputError(f"{name} must be a function, got {type(law).__name__}. Pass a def or a lambda.")
    reads: dict[str, tuple[External, ca.SX]] = {}

    def symbol(external: External) -> Any:
        if not externals:
            raise InputError(f"{name} must depend on its argument alone, but reads {external!r}. Use a plain number.")
        first, column = reads.setdefault(external.name, (external, ca.SX.sym("external", external.array.size)))
        if not first.same_as(external):
            raise duplicate_name(first, external)
        return as_symbols(stand_in(column, external.array.shape))

    try:
        with substituted(symbol):
            result = _call(law, arguments, shapes)
            column = expression(result.ravel())
        arguments += [column for _, column in reads.values()]
        graph = Graph.of(arguments, column)
    except InputError:
        raise
    except Exception as error:
        given = " and ".join(map(str, shapes))
        reason = str(error).strip().splitlines()[-1] if str(error).strip() else type(error).__name__
        raise InputError(
            f"{_label(name, law)} could not be traced with arguments of shape {given}: {reason}. {_REMEDY}"
        ) from error
    if result.squeeze().ndim > 1 or graph.size == 0 or graph.size != (size or graph.size):
        raise InputError(
            f"{_label(name, law)} must return shape ({size or 'k'},), got {result.shape}. "
            f"Return a flat vector{f' of {size}' if size else ''} for one point."
        )
    if any(np.isnan(step.value) for step in graph.steps):
        raise InputError(f"{_label(name, law)} gives NaN everywhere, as `math` functions do on a symbol. {_REMEDY}")
    if isinstance(law, Graph):
        return law
    smooth = Graph.of(arguments, ca.vertcat(*graph.run(arguments, ca.SX, _apply_smoothly)))
    return smooth.reading([external for external, _ in reads.values()])


def check_finite(name: str, graph: Graph, *arguments: Array) -> Array:
    """Return `graph(*arguments)`, or raise an error that gives a point where it is NaN or infinite."""
    values = graph(*arguments)
    bad = ~(np.abs(values) < _HUGE * max(1.0, *(np.abs(a).max(initial=0) for a in arguments)))
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        where = [np.broadcast_to(a, (*values.shape[:-1], a.shape[-1]))[index[:-1]] for a in arguments]
        raise InputError(
            f"{name} must be finite on the domain, got {'NaN' if np.isnan(values[index]) else 'infinity'} at "
            f"{' and '.join(map(point_text, where))}. Guard divisions, roots and logarithms, as in 1/(r + 0.1)."
        )
    return values


def point_text(point: Array) -> str:
    """Return a point as it appears in messages."""
    return "(" + ", ".join(f"{entry:.6g}" for entry in point) + ")"


def _label(name: str, law: Law) -> str:
    own = getattr(law, "__name__", "<lambda>")
    return name if own in ("<lambda>", name) else f"{name} ({own})"


def _call(law: Law, arguments: list[ca.SX], shapes: Sequence[tuple[int, ...]]) -> np.ndarray:
    if isinstance(law, Graph):
        if list(law.sizes) != [argument.numel() for argument in arguments]:
            raise TypeError(f"it takes vectors of lengths {law.sizes}")
        return objects(law.function(*arguments))
    values = [stand_in(argument, shape) for argument, shape in zip(arguments, shapes, strict=True)]
    if isinstance(law, ca.Function):
        return objects(_call_casadi(law, values))
    with warnings.catch_warnings():
        # CasADi warns, depending on a global mode, when NumPy meets a symbol that CasADi itself returned.
        warnings.simplefilter("ignore", FutureWarning)
        result = law(*values)
    if result is None:
        raise TypeError("it returned None")
    return objects(result)


def _call_casadi(law: ca.Function, values: Sequence[np.ndarray]) -> ca.SX:
    takes = [law.size_in(i) for i in range(law.n_in())]
    if law.n_out() != 1 or [prod(shape) for shape in takes] != [value.size for value in values]:
        raise TypeError(f"it takes shapes {takes} and gives {law.n_out()} results")
    flat = [value.ravel() if 1 in shape else value for value, shape in zip(values, takes, strict=True)]
    matrices = [expression(value) for value in flat]
    expanded = law if law.is_a("SXFunction") else law.expand()
    return expanded(*(m if m.shape == shape else m.T for m, shape in zip(matrices, takes, strict=True)))


def _apply_smoothly(name: str, values: Sequence[ca.SX]) -> ca.SX:
    if name == "hypot":
        name, values = "sqrt", [values[0] ** 2 + values[1] ** 2]
    is_root = name in ("pow", "constpow") and values[1].is_constant() and 0 < float(values[1]) < 2
    if name == "sqrt" or is_root:
        values = [values[0] + _TINY, *values[1:]]
    return apply_symbolic(name, values)
