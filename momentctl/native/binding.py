"""The one place where the address of an array is handed to C.

Whatever holds an address also holds its array, so C cannot outlive the memory that it reads. An argument's C type
follows from its Python type: an integer is an `Int`, a float a `double`, `None` a null pointer, and an array or a
`Struct` a pointer to its first entry.
"""

import ctypes
import threading
from collections.abc import Callable, Iterator
from functools import cache
from itertools import takewhile
from math import nan, prod
from typing import Any

import numpy as np

from momentctl.core.interrupts import interruptible
from momentctl.native.declarations import declared
from momentctl.native.source import padded

_CACHE_LINE = 64
_RESULT_TYPES: dict[type | None, Any] = {None: None, int: ctypes.c_int, float: ctypes.c_double}
_INTEGERS = (int, np.integer, np.bool_)
_NUMBERS = {"Int": ctypes.c_longlong, "double": ctypes.c_double}
DTYPES = {"Int": np.longlong, "int": np.intc, "double": np.float64}
"""Those of the arrays that a field can point to."""

# C cannot unwind, so what a hook raises waits here until the C of this thread has returned.
_running = threading.local()


class Hook:
    """`action` as a `Hook` of `base.h`. It gives C the number that `action` returns, zero for `None`, or NaN."""

    def __init__(self, action: Callable[[], float | None]) -> None:
        def guarded() -> float:
            raised = _running.raised
            try:
                return nan if raised else float(action() or 0.0)
            except BaseException as error:
                raised.append(error)
                return nan

        self._entry = ctypes.CFUNCTYPE(ctypes.c_double)(guarded)


class Struct:
    """The C struct of that `kind`, with the `fields` given. They can be read and set as attributes.

    Other numbers are zero, and other pointers null unless the declaration gives their array a shape. A list stands for
    an array of pointers. An array is used in place if it is contiguous and of the declared type.

    Attributes:
        origin: What it was made from.
        fields: The struct itself, through which its numbers are read and set quickest.
    """

    kind: str
    origin: Any
    fields: Any

    def __init__(self, kind: str, origin: Any = None, /, **given: Any) -> None:
        vars(self).update(kind=kind, origin=origin, fields=_struct_type(kind)(), _tables={})
        for name, value in given.items():
            setattr(self, name, value)
        for name, field in declared(kind).items():
            if field.shape is not None and name not in given:
                shape = eval(field.shape, {"PADDED": padded, "MAX": max}, _Numbers(self))
                setattr(self, name, aligned_zeros(*shape, dtype=DTYPES[field.kind]))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fields, name)

    def __setattr__(self, name: str, value: Any) -> None:
        field = declared(self.kind)[name]
        if field.kind in _NUMBERS and not field.pointers:
            setattr(self.fields, name, int(value) if field.kind == "Int" else value)
            return
        if field.pointers == 2:
            self._tables[name] = table = (ctypes.c_void_p * len(value))(*map(address_of, value))
            address: int | None = ctypes.addressof(table)
        else:
            if field.kind in DTYPES and value is not None:
                value = np.ascontiguousarray(value, DTYPES[field.kind])
            address = address_of(value)
        vars(self)[name] = value
        setattr(self.fields, name, address)

    def __reduce__(self) -> Any:
        raise TypeError("A copy of a Struct would point at the arrays of the original.")

    def __sizeof__(self) -> int:
        return ctypes.sizeof(self.fields)

    def walk(self, path: str = "", seen: set[int] | None = None) -> Iterator[tuple[str, "Struct"]]:
        """Yield this struct and each that it leads to, once, with the names of the fields on the way there."""
        seen = set() if seen is None else seen
        if id(self) not in seen:
            seen.add(id(self))
            yield path, self
            for name in declared(self.kind):
                value = vars(self).get(name)
                for suffix, each in enumerate(value) if isinstance(value, list) else [("", value)]:
                    if isinstance(each, Struct):
                        yield from each.walk(f"{path}{name}{suffix}/", seen)

    def numbers(self) -> np.ndarray:
        """Return the doubles that the struct begins with, in place."""
        leading = takewhile(lambda field: field[:2] == ("double", 0), declared(self.kind).values())
        return np.frombuffer(self.fields, dtype=float, count=len(list(leading)))


class _Numbers(dict[str, int]):
    """The names in a declared shape."""

    def __init__(self, struct: Struct) -> None:
        self._struct = struct

    def __missing__(self, name: str) -> int:
        if name not in declared(self._struct.kind):
            raise KeyError(name)
        return getattr(self._struct, name)


class Function:
    """A C function, with any leading arguments that `bind` has fixed. Arrays must be contiguous.

    Python's lock is released while it runs. Only one that `calls_back` may reach a `Hook`.
    """

    def __init__(self, entry: Any, bound: tuple[Any, ...] = (), calls_back: bool = False) -> None:
        self._entry = entry
        self._bound = bound
        self._converted = tuple(map(_as_argument, bound))
        self._calls_back = calls_back

    def bind(self, *arguments: Any, calls_back: bool = False) -> "Function":
        """Return this function with its next `arguments` fixed, which saves converting them at every call."""
        return Function(self._entry, (*self._bound, *arguments), calls_back or self._calls_back)

    def __call__(self, *arguments: Any) -> Any:
        if not self._calls_back:
            return self._entry(*self._converted, *map(_as_argument, arguments))
        outer = getattr(_running, "raised", None)
        try:
            with interruptible(at_once=False) as _running.raised:
                return self._entry(*self._converted, *map(_as_argument, arguments))
        finally:
            _running.raised = outer


class Library:
    """The shared library in the file `path`. It stays loaded for the life of the process."""

    def __init__(self, path: object) -> None:
        self._library = ctypes.CDLL(str(path))
        self._functions: dict[tuple[str, type | None], Function] = {}

    def __contains__(self, name: str) -> bool:
        return hasattr(self._library, name)

    def function(self, name: str, returns: type | None = None) -> Function:
        """Return the function `name`, which `returns` nothing, an `int` or a `float`."""
        if (name, returns) not in self._functions:
            entry = self._library[name]
            entry.restype = _RESULT_TYPES[returns]
            self._functions[name, returns] = Function(entry)
        return self._functions[name, returns]

    def fill(self, name: str, values: np.ndarray) -> None:
        """Copy `values` into the library's own array of doubles `name`."""
        np.ctypeslib.as_array((ctypes.c_double * len(values)).in_dll(self._library, name))[:] = values


def aligned_zeros(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = prod(shape)
    spare = np.zeros(size + _CACHE_LINE // np.dtype(dtype).itemsize, dtype)
    first = -spare.ctypes.data % _CACHE_LINE // spare.itemsize
    return spare[first : first + size].reshape(shape)


def _as_argument(value: Any) -> Any:
    if isinstance(value, _INTEGERS):
        return ctypes.c_longlong(int(value))
    if isinstance(value, float):
        return ctypes.c_double(value)
    if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
        raise TypeError(f"C needs a contiguous array, got strides {value.strides} for shape {value.shape}.")
    return ctypes.c_void_p(address_of(value))


def address_of(value: Any) -> Any:
    """Return where C finds `value`, or `None` for a null pointer. Whoever keeps the address must keep the value."""
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, Struct):
        return ctypes.addressof(value.fields)
    if isinstance(value, Hook | Function):
        return ctypes.cast(value._entry, ctypes.c_void_p).value
    if value is None:
        return None
    raise TypeError(f"C takes numbers, arrays, structs, functions and None, got {type(value).__name__}.")


@cache
def _struct_type(kind: str) -> Any:
    fields = [
        (name, ctypes.c_void_p if field.pointers else _NUMBERS.get(field.kind, ctypes.c_void_p))
        for name, field in declared(kind).items()
    ]
    return type(kind, (ctypes.Structure,), {"_fields_": fields})
