"""Parse the rows of a table with pandas, block by block, and keep the line of each."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from momentctl.core.checks import Array
from momentctl.core.progress import progress
from momentctl.tables.cells import MISSING, SPACES, is_numeric, split, to_number
from momentctl.tables.layout import COMMENT, Layout
from momentctl.tables.source import Source

BLOCK_BYTES = 2**23

Indices = NDArray[np.integer]

_SKIPPED = re.compile(rb"\n(?:" + COMMENT.encode() + rb"[^\n]*|[ \t]+(?=\n))")
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789E", b"000000000e")


class Words(NamedTuple):
    """A column of text: row k holds `cells[codes[k]]`."""

    codes: Indices
    cells: list[str]


@dataclass(frozen=True)
class Rows:
    """The columns of a table by number, the line of each row, and the comments between the rows."""

    numbers: dict[int, Array]
    words: dict[int, Words]
    lines: Indices
    notes: list[tuple[int, str]]


@dataclass(frozen=True)
class Parser:
    """Reads a table. `grouped` allows marks between thousands; `numeric` columns must hold numbers."""

    source: Source
    layout: Layout
    decimal: str
    grouped: bool
    numeric: list[int]

    def parse(self, textual: set[int], extra: list[int]) -> Rows:
        """Return the rows. An `extra` column holds numbers if all its cells do, and text otherwise."""
        numbers: dict[int, list[Array]] = {k: [] for k in {*self.numeric, *extra} - textual}
        codes: dict[int, list[Indices]] = {k: [] for k in textual}
        books: dict[int, dict[str, int]] = {k: {"": 0} for k in textual}
        notes: list[tuple[int, str]] = []
        all_lines = []
        with progress(f"Reading {self.source.name}", len(self.source.data)) as bar:
            for first, block in self._blocks():
                frame, lines = self._read(first, _without_comments(block, first, notes), textual)
                if late := {k for k in extra if k in numbers and frame[k].dtype.kind not in "iuf"}:
                    bar.close()
                    return self.parse(textual | late, extra)
                for k, parts in numbers.items():
                    parts.append(self._numbers(frame[k], lines, k))
                for k, book in books.items():
                    local, cells = frame[k].factorize()  # An empty cell gets the code -1.
                    known = [book.setdefault(cell, len(book)) for cell in cells.tolist()]
                    codes[k].append(np.array([*known, 0], np.int32)[local])
                all_lines.append(lines)
                bar.update(len(block))
        return Rows(
            {k: np.concatenate(parts) for k, parts in numbers.items()},
            {k: Words(np.concatenate(codes[k]), list(books[k])) for k in textual},
            np.concatenate(all_lines),
            notes,
        )

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        """Yield runs of whole rows, each with its first line."""
        data, start, line = self.source.data, 0, self.layout.first_line
        for _ in range(line - 1):
            start = data.index(b"\n", start) + 1
        while start < len(data):
            end = data.find(b"\n", start + BLOCK_BYTES) + 1 or len(data)
            quotes = data.count(b'"', start, end)
            while quotes % 2 and end < len(data):
                previous, end = end, data.find(b"\n", end) + 1 or len(data)
                quotes += data.count(b'"', previous, end)
            block = data[start:end].removesuffix(b"\n") + b"\n"
            yield line, block
            start, line = end, line + block.count(b"\n")

    def _read(self, first: int, block: bytes, textual: set[int]) -> tuple[Any, Indices]:
        """Return a data frame of the rows that are not empty, and their lines."""
        import pandas as pd

        separator, width = self.layout.separator, len(self.layout.names)
        # A leading row of zeros fixes the width, with a spare column for a separator at the end of a row.
        zeros = separator.join("0" * (width + 1)).encode() + b"\n"
        try:
            frame = pd.read_csv(
                io.BytesIO(zeros + block),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                decimal=self.decimal,
                dtype=dict.fromkeys(textual, object),
                keep_default_na=False,
                na_values={k: [""] if k in textual else list(MISSING) for k in range(width + 1)},
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **_exactness(block, self.decimal),
            ).iloc[1:]
        except pd.errors.ParserError:
            frame = None
        lines: Indices = np.arange(first, first + block.count(b"\n"), dtype=np.int32)
        if frame is None or len(frame) != len(lines) or frame[width].notna().any():
            lines = self._walk(first, block)
        if frame is None or len(frame) != len(lines):
            raise self.source.error(first, "the rows from here on do not form a table. Pass separator=.")
        absent = frame.isna().to_numpy()
        filled = ~absent.all(axis=1)
        # pandas pads a short row, although its cells may have moved one column to the left.
        last = max(*self.numeric, *(k for k, c in enumerate(self.layout.sample[0][1][:width]) if is_numeric(c)))
        last = width - 1 if separator == SPACES else last
        if (suspects := lines[filled & absent[:, last:].all(axis=1)]).size:
            self._check_widths(first, block, suspects, last)
        return (frame, lines) if filled.all() else (frame[filled], lines[filled])

    def _walk(self, first: int, block: bytes) -> Indices:
        """Return the line on which each row starts, or refuse the first row that is too long or unclosed."""
        text, separator = block.decode(), self.layout.separator
        text = text.replace("\t", " ") if separator == SPACES else text
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        lines = [first]
        try:
            for cells in reader:
                if any(cell.strip() for cell in cells[len(self.layout.names) :]):
                    raise self._wrong_width(lines[-1], len(cells))
                lines.append(first + reader.line_num)
        except csv.Error:
            raise self.source.error(lines[-1], "a quoted cell is not closed properly. Repair it.") from None
        return np.array(lines[:-1], np.int32)

    def _check_widths(self, first: int, block: bytes, lines: Indices, last: int) -> None:
        texts, separator = block.decode().split("\n"), self.layout.separator
        for line in lines.tolist():
            text = texts[line - first]
            simple = '"' not in text and separator != SPACES
            count = len(text.split(separator) if simple else split(text, separator))
            if count <= last and text.count('"') % 2 == 0:
                raise self._wrong_width(line, count)

    def _wrong_width(self, line: int, count: int) -> Exception:
        names = self.layout.names
        return self.source.error(
            line,
            f"expected {len(names)} cells, for {names}, got {count}. Repair or remove the line; "
            "if all rows are like it, pass columns= or separator=.",
        )

    def _numbers(self, column: Any, lines: Indices, k: int) -> Array:
        if column.dtype.kind in "iuf":
            return column.to_numpy(float)
        codes, cells = column.factorize()
        values = [to_number(str(cell), self.decimal, self.grouped) for cell in cells]
        if None in values:
            bad = values.index(None)
            remedy = "Write a plain number there, empty the cell, or remove the line."
            if is_numeric(str(cells[bad])):
                remedy = "Pass decimal=',' or decimal='.'; the other mark may then group thousands."
            raise self.source.error(
                lines[np.argmax(codes == bad)],
                f"expected a number for {self.layout.names[k]!r}, got {str(cells[bad])[:60]!r}. {remedy}",
            )
        return np.array([*values, np.nan])[codes]


def _exactness(block: bytes, decimal: str) -> dict[str, str]:
    """Return the option that makes pandas round every number of `block` correctly."""
    import pandas as pd

    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1):
        return {}
    # Before pandas 3.1 the default conversion is exact only up to 15 digits without an exponent.
    shapes = block.translate(_DIGITS_AS_ZEROS, decimal.encode())
    return {"float_precision": "round_trip"} if b"0" * 16 in shapes or b"0e" in shapes else {}


def _without_comments(block: bytes, first: int, notes: list[tuple[int, str]]) -> bytes:
    """Return `block` with its comment lines emptied, and add those to `notes`."""
    if not any(mark in block for mark in (b"#", b"`", b" ", b"\t")):
        return block
    padded, line, offset = b"\n" + block, first, 0

    def empty(match: re.Match[bytes]) -> bytes:
        nonlocal line, offset
        line, offset = line + padded.count(b"\n", offset, match.start()), match.start()
        notes.append((line, match[0].decode().strip()))
        return b"\n"

    return _SKIPPED.sub(empty, padded)[1:]
