"""The container of saved files: named arrays in an .npz, each checked before memory is taken for it."""

import io
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from momentctl.core.checks import MEMORY_LIMIT, Array
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike, replacing

FORMAT = 1

Tree = Mapping[str, Any]
"""Arrays, numbers, texts and further trees by name. `None` is left out."""

Shape = Sequence[int | None]
"""`None` stands for any length."""

_MARK = "momentctl_format"
_CHUNK = 2**20
# Only small entries are compressed, so a file that unpacks to much more than its size is not one of ours.
_MOST_COMPRESSED = 2**23
_ALLOWANCE, _EXPANSION = 2**28, 10
_LONGEST_TEXT = 1000
_KINDS = {"f": "floats", "i": "integers", "b": "flags", "U": "texts"}
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError, TokenError, OverflowError)


def write_archive(path: PathLike, kind: str, tree: Tree) -> None:
    """Write `tree`, its names joined by slashes, exactly to `path`. The file is either complete or untouched."""
    arrays = dict(_flatten({_MARK: FORMAT, "kind": kind, **tree}, ""))
    arrays["contents"] = text_array(list(arrays))
    if (size := sum(array.nbytes for array in arrays.values())) > MEMORY_LIMIT - _CHUNK:
        raise InputError(f"a saved {kind} must be under {_gb(MEMORY_LIMIT)}, got {_gb(size)}. Save a smaller one.")
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, array in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if array.nbytes <= _MOST_COMPRESSED else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=array.nbytes > 2**30) as file:
                npy.write_array(file, array, version=(1, 0), allow_pickle=False)


def _flatten(tree: Tree, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in tree.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{name}/")
        elif value is not None:
            yield prefix + name, np.asarray(value, order="C")


def text_array(texts: Sequence[str]) -> np.ndarray:
    """Return `texts` as an array that can be read back, also if there are none."""
    return np.array([text[:_LONGEST_TEXT] for text in texts], dtype=str)


class Record:
    """The entries of an open file under one prefix. Each is read only if it has the type and shape asked for."""

    def __init__(self, archive: zipfile.ZipFile, prefix: str = "") -> None:
        self._archive, self._prefix = archive, prefix

    def __getitem__(self, name: str) -> "Record":
        return Record(self._archive, f"{self._prefix}{name}/")

    def __contains__(self, name: str) -> bool:
        whole = self._prefix + name
        return any(entry == f"{whole}.npy" or entry.startswith(f"{whole}/") for entry in self._archive.namelist())

    def fault(self, name: str, expected: str) -> InputError:
        """Return the error for an entry that is not what it should be."""
        return InputError(f"the entry {self._prefix + name!r} must {expected}.")

    def array(self, name: str, shape: Shape, kind: str = "f") -> np.ndarray:
        """Return an array of NumPy's `kind`: "f", "i", "b" or "U"."""
        try:
            entry = self._archive.getinfo(f"{self._prefix}{name}.npy")
        except KeyError:
            raise self.fault(name, "be present") from None
        with self._archive.open(entry) as file:
            found, by_columns, dtype = self._header(name, file)
            fits = len(found) == len(shape) and all(want in (None, n) for want, n in zip(shape, found, strict=False))
            sized = dtype.itemsize == 8 if kind == "f" else 0 < dtype.itemsize <= 4 * _LONGEST_TEXT
            if not fits or dtype.kind != kind or not sized:
                wanted = str(tuple(shape)).replace("None", "any")
                raise self.fault(name, f"hold {_KINDS[kind]} of shape {wanted}, got {dtype} of shape {found}")
            held = entry.file_size - file.tell()
            if min(found, default=0) < 0 or prod(found) * dtype.itemsize != held:
                raise self.fault(name, f"have the size of its shape {found}, got {held} bytes")
            data = np.empty(held, np.uint8)
            for start in range(0, held, _CHUNK):
                data[start : start + _CHUNK] = np.frombuffer(file.read(_CHUNK), np.uint8)
        array = data.view(dtype).reshape(found, order="F" if by_columns else "C")
        array = array.astype(dtype.newbyteorder("="), copy=False)
        if kind == "U" and array.ravel().view(np.uint32).max(initial=0) > 0x10FFFF:
            raise self.fault(name, "hold Unicode text")
        return array

    def _header(self, name: str, file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
        if npy.read_magic(file) != (1, 0):
            raise self.fault(name, "be in version 1.0 of NumPy's array format")
        try:
            return npy.read_array_header_1_0(file)
        except (SyntaxError, TypeError, MemoryError):
            raise self.fault(name, "have a readable header") from None

    def floats(self, name: str, *shape: int | None, finite: bool = True) -> Array:
        """Return floats without NaN, and without infinity if `finite`."""
        array = self.array(name, shape)
        if not (np.isfinite(array).all() if finite else not np.isnan(array).any()):
            raise self.fault(name, "be finite" if finite else "hold no NaN")
        return array

    def number(self, name: str, finite: bool = True) -> float:
        """Return one float."""
        return float(self.floats(name, finite=finite))

    def count(self, name: str, least: int, most: int) -> int:
        """Return one integer from `least` to `most`."""
        if not least <= (value := int(self.array(name, (), "i"))) <= most:
            raise self.fault(name, f"be from {least} to {most}, got {value}")
        return value

    def flag(self, name: str) -> bool:
        """Return one truth value."""
        return bool(self.array(name, (), "b"))

    def text(self, name: str) -> str:
        """Return one text, which is fit for display only."""
        return str(self.array(name, (), "U"))

    def choice(self, name: str, choices: Sequence[str]) -> str:
        """Return the one of `choices` that the entry names."""
        if (text := self.text(name)) not in choices:
            raise self.fault(name, f"be one of {tuple(choices)}, got {text[:40]!r}")
        return choices[choices.index(text)]

    def items(self, name: str) -> list["Record"]:
        """Return the records `name`/0, `name`/1, and so on."""
        return [self[name][str(k)] for k in range(self[name].count("count", 0, len(self._archive.filelist)))]


def listed(trees: Sequence[Tree]) -> Tree:
    """Return `trees` as `Record.items` reads them."""
    return {"count": len(trees), **{str(k): tree for k, tree in enumerate(trees)}}


class _Rationed(io.FileIO):
    """Refuses long reads, which zipfile would make for a table of contents of any size that a file declares."""

    def read(self, size: int | None = -1) -> bytes:
        if size is not None and size > 2 * _CHUNK:
            raise InputError("its table of contents is too large.")
        return super().read(size)


@contextmanager
def read_archive(path: PathLike) -> Iterator[Record]:
    """Yield the entries of the file `path`. Whatever is wrong with them becomes an `InputError` that names it."""
    if not isinstance(path, str) and not hasattr(path, "__fspath__"):
        raise InputError(f"path must be the name of a file, got {type(path).__name__}. Pass a str or a Path.")
    name = repr(str(path))
    if not Path(path).is_file():
        raise InputError(f"path must name a file, got {name}, which is none. Pass the path that was given to save.")
    with _faults(name), _Rationed(path) as file:
        if file.read(2) != b"PK":
            raise _Refusal(f"{name} is not an .npz file, or it is empty. Pass a file that save wrote.")
        with zipfile.ZipFile(file) as archive:
            _check_contents(name, archive, Path(path).stat().st_size)
            yield Record(archive)


class _Refusal(Exception):
    """A complete message about the file as a whole."""


@contextmanager
def _faults(name: str) -> Iterator[None]:
    try:
        yield
    except _Refusal as error:
        raise InputError(str(error)) from None
    except InputError as error:
        raise InputError(f"{name} is inconsistent: {error} Save it again from its source.") from None
    except PermissionError:
        raise InputError(f"{name} may not be read. Change its permissions.") from None
    except _BROKEN as error:
        raise InputError(f"{name} is truncated or damaged ({str(error)[:80]}). Copy or save it again.") from error


def _check_contents(name: str, archive: zipfile.ZipFile, stored: int) -> None:
    entries, record = archive.infolist(), Record(archive)
    if _MARK not in record:
        raise _Refusal(f"{name} was not saved by momentctl: it has no entry {_MARK!r}. Pass a file that save wrote.")
    size, limit = sum(entry.file_size for entry in entries), min(MEMORY_LIMIT, _ALLOWANCE + _EXPANSION * stored)
    if size > limit:
        raise _Refusal(
            f"{name} is too large: it would unpack to {_gb(size)}, and the limit for a file of its size is "
            f"{_gb(limit)}. Pass the file as save wrote it."
        )
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise InputError("its entries must be stored or deflated.")
    if len(set(archive.namelist())) < len(entries):
        raise InputError("its entries must have distinct names.")
    if (version := record.count(_MARK, 1, 2**63)) > FORMAT:
        raise _Refusal(f"{name} is in the newer format {version}, and this release reads {FORMAT}. Upgrade momentctl.")
    # No checksum covers a zip file's own table, and an optional entry that is lost from it would go unnoticed.
    present = set(archive.namelist())
    for expected in record.array("contents", (None,), "U"):
        if f"{expected}.npy" not in present:
            raise record.fault(str(expected)[:80], "be present")


def _gb(size: int) -> str:
    return f"{size / 2**30:.3g} GB"
