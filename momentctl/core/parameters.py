"""What a law may read besides its arguments: parameters, curves, common inputs and the time.

A law takes them from its enclosing scope. Whoever calls the law decides what they stand for meanwhile, with
`substituted`: symbols for the tracer, and trial numbers for the check of a trace.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_number
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.symbolic.piecewise import hermite
from momentctl.core.symbolic.proxy import Proxy

_SUBSTITUTE: ContextVar[Callable[[External], Any] | None] = ContextVar("substitute", default=None)


@contextmanager
def substituted(substitute: Callable[[External], Any]) -> Iterator[None]:
    """Within the block, and in this thread alone, let each external stand for `substitute(external)`."""
    token = _SUBSTITUTE.set(substitute)
    try:
        yield
    finally:
        _SUBSTITUTE.reset(token)


class External(Immutable):
    """A named quantity that a law reads from its enclosing scope.

    Attributes:
        name: Unique within a swarm.
        array: The stored value, of any shape. Graphs act at it unless they are opened.
        lower: The least value of each entry, in the same shape.
        upper: The greatest.
    """

    def __init__(self, name: str, value: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                f"the name of a {type(self).__name__} must be some text, got {name!r}. Pass it first, such as 'gain'."
            )
        self.name = name
        array = as_array(f"the value of {name!r}", value)
        if array.size == 0:
            raise InputError(f"the value of {name!r} must hold a number, got shape {array.shape}. Pass one or more.")
        self.lower = _spread(f"lower of {name!r}", lower, array.shape, finite=False)
        self.upper = _spread(f"upper of {name!r}", upper, array.shape, finite=False)
        if (self.lower > self.upper).any():
            raise InputError(f"lower of {name!r} must be at most upper, got {lower!r} and {upper!r}. Swap them.")
        self.array = self._checked(array)
        # Tells a copy or a pickle of this object from another object that has the same name by mistake.
        self._identity: int | None = uuid.uuid4().int

    def current(self) -> Any:
        """Return what this stands for now: a symbol while a law is traced, and otherwise its value."""
        substitute = _SUBSTITUTE.get()
        return self._outside_laws() if substitute is None else substitute(self)

    def with_value(self, value: ArrayLike) -> Self:
        """Return the same quantity with another stored value. One number stands for every entry."""
        array = _spread(f"the value of {self.name!r}", value, self.array.shape, finite=True)
        return self._with(array=self._checked(array))

    def record(self) -> dict[str, Any]:
        """Return text, numbers and arrays from which `from_record` builds this again."""
        return {"kind": type(self).__name__, "name": self.name, **self._arguments()}

    def same_as(self, other: External) -> bool:
        """Tell whether both stem from one definition and agree in value. Those read from a file need only agree."""
        if self is other:
            return True
        if None not in (self._identity, other._identity) and self._identity != other._identity:
            return False
        mine = self.record()
        theirs = other.record()
        return mine.keys() == theirs.keys() and all(np.array_equal(mine[key], theirs[key]) for key in mine)

    def _arguments(self) -> dict[str, Any]:
        raise NotImplementedError

    def _outside_laws(self) -> Any:
        return self.array[()]

    def _checked(self, array: Array) -> Array:
        outside = (array < self.lower) | (array > self.upper)
        if outside.any():
            index = tuple(np.argwhere(outside)[0].tolist())
            raise InputError(
                f"the value of {self.name!r} must be within its bounds, from {self.lower[index]:g} to "
                f"{self.upper[index]:g}, got {array[index]:g}{f' at index {list(index)}' if index else ''}. "
                "Pass a value between them, or widen lower and upper."
            )
        return array


class Parameter(External, Proxy):
    """A number or array θ in a law f(x; θ), which can be changed, learnt or estimated with no new tracing.

    Use it inside the law's body. Anywhere else it acts as its value, so `2 * gain` outside a law is a plain number.

    Args:
        name: Its key in `swarm.parameters` and in `replace(parameters=...)`.
        value: A number, or an array of any shape.
        lower: The least value allowed: one number, or one for each entry.
        upper: The greatest.

    Example:
        >>> import momentctl as mc
        >>> gain = mc.Parameter("gain", 1.5, lower=0)
        >>> def drift(x):
        ...     return -gain * x
        >>> print(drift(2.0))
        -3.0
    """

    def __init__(
        self, name: str, value: ArrayLike, lower: ArrayLike | None = -np.inf, upper: ArrayLike | None = np.inf
    ) -> None:
        super().__init__(name, value, -np.inf if lower is None else lower, np.inf if upper is None else upper)

    @property
    def value(self) -> Any:
        """The stored value: a float, or a read-only array."""
        return self.array if self.array.ndim else float(self.array)

    def _arguments(self) -> dict[str, Any]:
        return {"value": self.array, "lower": self.lower, "upper": self.upper}

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.array.tolist()}{_bounds_text(self)})"


class Curve(External):
    """A smooth function c(r) of one number with c(pₖ) = vₖ, constant beyond the first and last point.

    It is a cubic on each interval, with a continuous slope. The slope at an inner point is that of the parabola
    through it and its neighbours, and at both ends it is zero. So c is linear in the values v, which are a
    parameter, and each value reaches only two intervals to either side. `curve(r)` takes r of any shape.

    Args:
        name: The key of its values in `swarm.parameters`.
        points: The increasing pₖ, `(K,)` with K ≥ 2.
        values: The vₖ, `(K,)`, or one number for all.
        beyond: If given, the last value is fixed at it, whatever `values` holds there. 0 gives a finite range.

    Example:
        >>> import momentctl as mc
        >>> fear = mc.Curve("fear", [0, 1, 2, 3], [2, 1, 0.5, 0], beyond=0)
        >>> print(fear([-1, 1, 2.5, 7]).round(3))
        [2.    1.    0.188 0.   ]
    """

    def __init__(self, name: str, points: ArrayLike, values: ArrayLike = 0, beyond: float | None = None) -> None:
        self.points = as_array(f"the points of {name!r}", points)
        if self.points.ndim != 1 or len(self.points) < 2 or (np.diff(self.points) <= 0).any():
            raise InputError(
                f"the points of {name!r} must be two or more increasing numbers, got "
                f"{np.array2string(self.points, threshold=12)}. Pass np.linspace(first, last, count)."
            )
        self.beyond = None if beyond is None else as_number(f"beyond of {name!r}", beyond)
        lower = np.full(len(self.points), -np.inf)
        upper = np.full(len(self.points), np.inf)
        if self.beyond is not None:
            lower[-1] = upper[-1] = self.beyond
        super().__init__(name, _spread(f"the values of {name!r}", values, self.points.shape, finite=True), lower, upper)

    @property
    def values(self) -> Array:
        """The stored values, `(K,)`."""
        return self.array

    def __call__(self, r: Any) -> Any:
        """Return c(r), entry by entry."""
        values = list(self.current())
        if self.beyond is not None:
            values[-1] = self.beyond
        return hermite(r, self.points, values)

    def _checked(self, array: Array) -> Array:
        return array if self.beyond is None else np.append(array[:-1], self.beyond)

    def _arguments(self) -> dict[str, Any]:
        fixed = {} if self.beyond is None else {"beyond": self.beyond}
        return {"points": self.points, "values": self.array, **fixed}

    def __repr__(self) -> str:
        fixed = "" if self.beyond is None else f", beyond={self.beyond:g}"
        return f"Curve({self.name!r}, {self.points.tolist()}, {self.array.tolist()}{fixed})"


class Input(External, Proxy):
    """A common input u, one number with lower ≤ u ≤ upper, which may enter any law in any way.

    These come last in a swarm's input vector, sorted by name. It has a value only inside a law.

    Example:
        >>> import momentctl as mc
        >>> gain = mc.Input("gain", 0, 2)
        >>> def interaction(x, y):
        ...     return gain * (y - x)
    """

    def __init__(self, name: str, lower: float | None = -np.inf, upper: float | None = np.inf) -> None:
        least = _spread(f"lower of {name!r}", -np.inf if lower is None else lower, (), finite=False)
        greatest = _spread(f"upper of {name!r}", np.inf if upper is None else upper, (), finite=False)
        super().__init__(name, np.clip(0.0, least, greatest), least, greatest)

    def _outside_laws(self) -> Any:
        raise _no_value(self)

    def _arguments(self) -> dict[str, Any]:
        return {"lower": self.lower, "upper": self.upper}

    def __repr__(self) -> str:
        return f"Input({self.name!r}{_bounds_text(self)})"


class Time(External, Proxy):
    """The time t, for a law f(x, t). It has a value only inside a law.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> t = mc.Time()
        >>> def tide(x):
        ...     return [np.sin(t), 0]
    """

    def __init__(self) -> None:
        super().__init__("Time()", 0.0, -np.inf, np.inf)

    def same_as(self, other: External) -> bool:
        """There is only one time."""
        return isinstance(other, Time)

    def record(self) -> dict[str, Any]:
        """Return what `from_record` needs."""
        return {"kind": "Time"}

    def _outside_laws(self) -> Any:
        raise _no_value(self)

    def __repr__(self) -> str:
        return "Time()"


def from_record(record: Mapping[str, Any]) -> External:
    """Return the external whose `record()` this is. The constructors check every entry."""
    kinds: dict[str, Callable[..., External]] = {kind.__name__: kind for kind in (Parameter, Curve, Input, Time)}
    arguments = dict(record)
    try:
        external = kinds[arguments.pop("kind")](**arguments)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"a saved symbol must be one of {list(kinds)} with its arguments, got {sorted(record)}. Save it again."
        ) from error
    return external._with(_identity=None)


def duplicate_name(first: External, second: External) -> InputError:
    """Return the error for two different externals of one name."""
    return InputError(
        f"each parameter, curve and input must have a name of its own, got the duplicate {first.name!r} for "
        f"{first!r} and {second!r}. Rename one, or create it once and use that object in every law."
    )


def _spread(name: str, value: ArrayLike, shape: tuple[int, ...], *, finite: bool) -> Array:
    array = as_array(name, value, finite=finite)
    if array.shape not in ((), shape):
        expected = f"have shape {shape}" if shape else "be one number"
        raise InputError(f"{name} must {expected}, got shape {array.shape}. Pass one number for each entry.")
    return np.full(shape, array)


def _bounds_text(external: External) -> str:
    bounds = {"lower": external.lower, "upper": external.upper}
    return "".join(f", {side}={bound.tolist()}" for side, bound in bounds.items() if np.isfinite(bound).any())


def _no_value(external: External) -> InputError:
    return InputError(
        f"{external!r} has a value only inside a law that a swarm calls, and was used outside. Move the expression "
        "into the law's body."
    )
