"""Turn the id column into sorted ids, and find the rows that belong to no agent."""

import re

import numpy as np

from momentctl.tables.cells import MISSING, to_integer, to_text
from momentctl.tables.columns import Indices, Mask, Rows, Words
from momentctl.tables.names import fold
from momentctl.tables.source import Source

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|std|count):?")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")


def without_id(ids: Words) -> Mask | None:
    """Return which rows have no id, or `None` if all have one."""
    empty = np.array([cell.strip() in (*MISSING, "?") for cell in ids.cells])
    rows = empty[ids.codes]
    return rows if rows.any() else None


def find_ids(source: Source, rows: Rows, column: int, decimal: str) -> tuple[np.ndarray, Indices]:
    """Return the sorted ids `(N,)`, and for each row the index of its id."""
    codes, spellings = rows.words[column]
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    cells = [spellings[code] for code in used]
    integers = [to_integer(cell, decimal) for cell in cells]
    named = [code for code, whole in zip(used, integers, strict=True) if whole is None]
    repeated = len(used) < len(codes)
    for code in named:
        cell = spellings[code].strip()
        # One name in one row, among numbers that recur, is a typing error or a row of totals.
        stray = repeated and counts[code] == 1 and (len(named) == 1 or _SUMMARY.fullmatch(fold(cell)))
        if stray or _SPREADSHEET_ERROR.fullmatch(cell):
            line = rows.lines[np.argmax(codes == code)]
            raise source.error(line, f"expected an id like the others, got {cell!r}. Repair or remove the line.")
    if named:
        names = [
            to_text(cell) if whole is None or cell.isdecimal() else str(whole)
            for cell, whole in zip(cells, integers, strict=True)
        ]
        ids, index = np.unique(names, return_inverse=True)
    else:
        ids, index = np.unique(np.array(integers, np.int64), return_inverse=True)
    lookup = np.zeros(len(counts), int)
    lookup[used] = index
    return ids, lookup[codes]
