"""What goes into a saved file, and the checked view through which it comes out again."""

import zipfile
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from momentctl.core.checks import Array
from momentctl.core.errors import InputError

Tree = Mapping[str, Any]
"""Arrays, numbers, texts and further trees by name. `None` is left out."""

Shape = Sequence[int | None]
"""`None` stands for any length."""

CHUNK = 2**20
"""The bytes that are read at a time, so that a file cannot make one read take much memory."""

ANY_COUNT = 2**62
"""The limit on a count that sizes nothing."""

_LONGEST_TEXT = 1000
_BYTES_PER_CHARACTER = 4
_LAST_CODE_POINT = 0x10FFFF
# A file's own text is quoted in a message up to this length.
_LONGEST_QUOTE = 40
_KINDS = {"f": "floats", "i": "integers", "b": "flags", "U": "texts"}


class Since(NamedTuple):
    """An entry or a tree that a reader of a format below `version` would overlook, and so misread the file.

    A file gets the highest version that any of its entries asks for. A `value` of `None` asks for nothing.
    """

    version: int
    value: Any


def listed(trees: Sequence[Any]) -> Tree:
    """Return `trees` as `Record.items` reads them."""
    return {"count": len(trees), **{str(k): tree for k, tree in enumerate(trees)}}


def text_array(texts: Sequence[str]) -> np.ndarray:
    """Return `texts` as an array that can be read back, also if there are none."""
    return np.array([text[:_LONGEST_TEXT] for text in texts], dtype=str)


def exact_text(text: str) -> str:
    """Return `text` if a file can hold it unchanged, as it has to hold a name."""
    if text_array([text])[0] != text:
        raise InputError(
            f"a saved name must have at most {_LONGEST_TEXT} characters and end in no null, "
            f"got {text[:_LONGEST_QUOTE]!r}. Shorten it."
        )
    return text


class Record:
    """The entries of an open file under one prefix. Each is read only if it has the type and shape asked for."""

    def __init__(self, archive: zipfile.ZipFile, prefix: str = "") -> None:
        self._archive = archive
        self._prefix = prefix

    def __getitem__(self, name: str) -> "Record":
        return Record(self._archive, f"{self._prefix}{name}/")

    def __contains__(self, name: str) -> bool:
        whole = self._prefix + name
        return any(entry == f"{whole}.npy" or entry.startswith(f"{whole}/") for entry in self._archive.namelist())

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for an entry that is not what it should be."""
        return InputError(f"the entry {self._prefix + name!r} must {expected}.")

    def array(self, name: str, shape: Shape | None, kind: str = "f") -> np.ndarray:
        """Return an array of NumPy's `kind`: "f", "i", "b" or "U". A `shape` of `None` allows any."""
        try:
            entry = self._archive.getinfo(f"{self._prefix}{name}.npy")
        except KeyError:
            raise self.fault(name, "be present") from None
        with self._archive.open(entry) as file:
            found, by_columns, dtype = self._header(name, file)
            self._check_type(name, found, dtype, found if shape is None else shape, kind)
            # The archive's sizes were checked on opening, so a header that agrees with them is safe to allocate.
            held = entry.file_size - file.tell()
            if min(found, default=0) < 0 or prod(found) * dtype.itemsize != held:
                raise self.fault(name, f"have the size of its shape {found}, got {held} bytes")
            data = np.empty(held, np.uint8)
            for start in range(0, held, CHUNK):
                data[start : start + CHUNK] = np.frombuffer(file.read(CHUNK), np.uint8)
        array = data.view(dtype).reshape(found, order="F" if by_columns else "C")
        array = array.astype(dtype.newbyteorder("="), copy=False)
        if kind == "U" and array.ravel().view(np.uint32).max(initial=0) > _LAST_CODE_POINT:
            raise self.fault(name, "hold Unicode text")
        return array

    def floats(self, name: str, *shape: int | None, finite: bool = True) -> Array:
        """Return floats without NaN, and without infinity if `finite`."""
        array = self.array(name, shape)
        if finite and not np.isfinite(array).all():
            raise self.fault(name, "be finite")
        if not finite and np.isnan(array).any():
            raise self.fault(name, "hold no NaN")
        return array

    def number(self, name: str, finite: bool = True) -> float:
        """Return one float."""
        return float(self.floats(name, finite=finite))

    def count(self, name: str, least: int, most: int) -> int:
        """Return one integer from `least` to `most`."""
        value = int(self.array(name, (), "i"))
        if not least <= value <= most:
            raise self.fault(name, f"be from {least} to {most}, got {value}")
        return value

    def flag(self, name: str) -> bool:
        """Return one truth value."""
        return bool(self.array(name, (), "b"))

    def text(self, name: str) -> str:
        """Return one text, which is fit for display only: it must never reach generated code."""
        return str(self.array(name, (), "U"))

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Return the one of `choices` that the entry names."""
        text = self.text(name)
        if text not in choices:
            raise self.fault(name, f"be one of {tuple(choices)}, got {text[:_LONGEST_QUOTE]!r}")
        return choices[choices.index(text)]

    def items(self, name: str) -> list["Record"]:
        """Return the records `name`/0, `name`/1, and so on."""
        count = self[name].count("count", 0, len(self._archive.filelist))
        return [self[name][str(k)] for k in range(count)]

    def _header(self, name: str, file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
        if npy.read_magic(file) != (1, 0):
            raise self.fault(name, "be in version 1.0 of NumPy's array format")
        try:
            return npy.read_array_header_1_0(file)
        except (SyntaxError, TypeError, MemoryError):
            raise self.fault(name, "have a readable header") from None

    def _check_type(self, name: str, found: tuple[int, ...], dtype: np.dtype, shape: Shape, kind: str) -> None:
        fits = len(found) == len(shape) and all(want in (None, n) for want, n in zip(shape, found, strict=True))
        sized = dtype.itemsize == 8 if kind == "f" else 0 < dtype.itemsize <= _BYTES_PER_CHARACTER * _LONGEST_TEXT
        if not fits or dtype.kind != kind or not sized:
            wanted = str(tuple(shape)).replace("None", "any")
            raise self.fault(name, f"hold {_KINDS[kind]} of shape {wanted}, got {dtype} of shape {found}")
