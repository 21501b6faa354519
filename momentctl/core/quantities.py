"""Read what carries more than its numbers, which `np.asarray` would drop in silence: a mask, or a unit of time."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from momentctl.core.errors import InputError

# NumPy's units of no fixed length in seconds.
_VAGUE_UNITS = ("Y", "M", "generic")
_PLAIN = (float, int, np.float64)


def has_mask(value: Any) -> bool:
    """Tell whether `value`, or anything in a list of it, has a masked entry."""
    if isinstance(value, list | tuple):
        return any(has_mask(entry) for entry in value if type(entry) not in _PLAIN)
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def unmasked_rows(name: str, value: Any) -> Any:
    """Return a set of points without the rows that have a masked entry. Anything with no mask is returned as it is."""
    if not has_mask(value):
        return value
    try:
        rows = np.ma.atleast_1d(value) if isinstance(value, np.ndarray) else np.ma.stack(value)
    except ValueError:
        return value  # Ragged, which the caller refuses.
    kept = ~np.ma.getmaskarray(rows).reshape(len(rows), -1).any(axis=1)
    if not kept.any():
        raise InputError(f"{name} must have a row that is not masked, got {len(rows)} masked ones. Pass at least one.")
    return np.ma.getdata(rows)[kept]


def plain_array(name: str, value: Any) -> np.ndarray:
    """Return `value` as an array, with durations in seconds. Masked entries and dates are refused."""
    if has_mask(value):
        raise InputError(
            f"{name} must have a number in every entry, got masked ones. Leave them out, as np.ma.compress_rows does, "
            "or fill them in."
        )
    array = np.asarray(_quantity_in_seconds(value))
    if array.dtype.kind not in "mMO":
        return array
    if isinstance(value, list | tuple):
        # One by one, as NumPy would lend a duration's unit to the plain numbers beside it.
        return np.array([plain_array(name, entry) for entry in value])
    if array.dtype.kind == "O":
        return np.array([_entry_in_seconds(name, entry) for entry in array.flat], dtype=object).reshape(array.shape)
    return _in_seconds(name, array)


def _quantity_in_seconds(value: Any) -> Any:
    """Convert a time of pint or astropy. Their other quantities count in the unit that they come in."""
    kind = type(value)
    if hasattr(kind, "to") and (hasattr(kind, "units") or hasattr(kind, "unit")):
        with suppress(TypeError, ValueError):
            seconds = value.to("s")
            return seconds.magnitude if hasattr(kind, "units") else seconds.value
    return value


def _entry_in_seconds(name: str, entry: Any) -> Any:
    if isinstance(entry, datetime.timedelta):
        return entry / datetime.timedelta(seconds=1)
    if isinstance(entry, datetime.date | datetime.time):
        raise _date_error(name)
    if isinstance(entry, np.timedelta64 | np.datetime64):
        return _in_seconds(name, np.asarray(entry))
    if entry is None:
        raise TypeError("None is no number")
    return entry


def _in_seconds(name: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "M":
        raise _date_error(name)
    if np.datetime_data(array.dtype)[0] in _VAGUE_UNITS:
        raise InputError(
            f"{name} must have a unit of fixed length, got {array.dtype}. Pass np.timedelta64(count, 's'), or seconds."
        )
    return np.asarray(array / np.timedelta64(1, "s"))


def _date_error(name: str) -> InputError:
    return InputError(
        f"{name} must be numbers or durations, got a date or a time of day. Subtract the start: the difference "
        "counts in seconds."
    )
