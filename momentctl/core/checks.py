"""Turn arguments into arrays and numbers, or raise an error that gives the remedy."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.core.errors import InputError
from momentctl.core.quantities import plain_array, unmasked_rows

Array = NDArray[Any]
T = TypeVar("T")

MEMORY_LIMIT = 4 * 2**30
"""The most bytes that one fit, history or optimisation may ask for."""


def as_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """Return `value` as floats. A duration, such as a `timedelta`, counts in seconds.

    NaN, masked entries and dates are always refused, and infinity unless `finite` is false.
    """
    try:
        is_plain = type(value) is np.ndarray and value.dtype.kind == "f"
        array = value if is_plain else plain_array(name, value)
        if array.dtype.kind in "cSU":
            raise TypeError
        array = array.astype(float, copy=False)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be real numbers in a regular array, got {_brief(value)}. Pass an array or a list."
        ) from None
    bad = ~np.isfinite(array) if finite else np.isnan(array)
    if bad.any():
        where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise InputError(
            f"{name} must be finite, got {array[bad][0]}{where} ({bad.sum()} of {bad.size} values). "
            "Remove or replace them."
        )
    return array


def as_points(name: str, value: ArrayLike, dimension: int, *, drop_masked: bool = False) -> Array:
    """Return a non-empty set of finite points, `(count, dimension)`.

    With `drop_masked`, rows that have a masked entry are left out. That suits a sample of a population, but not
    points whose order or count matters.
    """
    points = as_array(name, unmasked_rows(name, value) if drop_masked else value)
    if points.ndim == 2 and points.shape[1] == dimension and len(points):
        return points
    if points.size == 0:
        remedy = "Pass at least one point."
    elif points.ndim == 2 and points.shape[0] == dimension:
        remedy = f"Pass {name}.T."
    elif points.ndim == 1 and (dimension == 1 or len(points) == dimension):
        remedy = f"Pass np.reshape({name}, (-1, {dimension}))."
    else:
        remedy = "Pass one row for each point."
    raise InputError(f"{name} must have shape (count, {dimension}), got {points.shape}. {remedy}")


def as_vector(name: str, value: ArrayLike, size: int, *, spread: bool = False, finite: bool = True) -> Array:
    """Return a vector `(size,)`. With `spread`, one number stands for every entry."""
    vector = as_array(name, value, finite=finite)
    if vector.ndim == 0 and (spread or size == 1):
        return np.full(size, float(vector))
    if vector.shape not in ((size,), (size, 1)):
        raise InputError(
            f"{name} must have shape ({size},), got {vector.shape}. "
            f"Pass {'one number or ' if spread else ''}a flat list of {size}."
        )
    return vector.reshape(size)


def as_weights(weights: ArrayLike | None, count: int) -> Array:
    """Return the weights of `count` points, scaled to sum to 1; equal ones for `None`."""
    if weights is None:
        return np.full(count, 1 / count)
    vector = as_vector("weights", weights, count)
    if vector.min() < 0 or vector.sum() <= 0:
        raise InputError(
            f"weights must be non-negative with a positive sum, got values from {vector.min():g} to "
            f"{vector.max():g}. Pass each point's share of the population."
        )
    return vector / vector.sum()


def as_times(time: ArrayLike, name: str = "time") -> Array:
    """Return strictly increasing sample times, `(T,)`."""
    times = as_array(name, time)
    if times.ndim != 1 or len(times) == 0:
        raise InputError(
            f"{name} must be a list of sample times, got shape {times.shape}. Pass np.linspace(0, end, count)."
        )
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(
            f"{name} must increase, got {times[back[0]]:g} and then {times[back[0] + 1]:g}. Sort it and drop repeats."
        )
    return times


def as_number(name: str, value: Any) -> float:
    """Return one finite number."""
    number = as_array(name, value)
    if number.ndim:
        raise InputError(f"{name} must be one number, got shape {number.shape}. Pass a scalar.")
    return float(number)


def as_positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return one finite number above zero, or also zero itself if `zero`."""
    number = as_number(name, value)
    if number < 0 or (number == 0 and not zero):
        raise InputError(f"{name} must be {'zero or ' if zero else ''}positive, got {number:g}. Raise it.")
    return number


def as_count(name: str, value: Any, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {_brief(value)}. Pass one.")
    return int(value)


def as_instance(name: str, value: Any, kind: type[T], example: str) -> T:
    """Return `value` if it is a `kind`; the error offers `example` instead."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, got {_brief(value)}. Pass {example}.")
    return value


def as_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {choices}, got {_brief(value)}. Pass one of them.")
    return value


def density_values(name: str, density: Callable[[Array], Any], points: Array) -> Array:
    """Return a user's `density`, a function of one point `(d,)`, at `points` `(P, d)`, as `(P,)`."""
    try:
        values = [density(point) for point in points]
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a function of one point of shape {points.shape[1:]}, but raised {error!r}. Rewrite it so."
        ) from error
    array = as_array(name, values).ravel()
    if array.size != len(points) or array.min() < 0:
        raise InputError(
            f"{name} must give one non-negative number for a point, got {array.size // len(points)} with values "
            f"down to {array.min():g}. Return the density there."
        )
    return array


def check_memory(what: str, floats: float, remedy: str) -> None:
    """Refuse work that would hold more than `MEMORY_LIMIT` bytes of floats."""
    needed = floats * np.dtype(float).itemsize
    if needed > MEMORY_LIMIT:
        raise InputError(
            f"{what} would need about {needed / 2**30:.3g} GB of memory, and the limit is "
            f"{MEMORY_LIMIT / 2**30:g} GB. {remedy}"
        )


def _brief(value: Any, longest: int = 60) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= longest else text[:longest] + "..."
