"""Turn the id column into sorted ids, and refuse rows that belong to no agent."""

import re

import numpy as np

from momentctl.tables.cells import MISSING, to_integer, to_text
from momentctl.tables.layout import Layout
from momentctl.tables.names import fold, meaning
from momentctl.tables.roles import Roles
from momentctl.tables.rows import Indices, Rows
from momentctl.tables.source import Source

_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|std|count):?")


def find_ids(source: Source, layout: Layout, roles: Roles, rows: Rows, decimal: str) -> tuple[np.ndarray, Indices]:
    """Return the sorted ids `(N,)`, and for each row the index of its id."""
    if roles.id is None:
        return np.array([0]), np.zeros(len(rows.lines), int)
    codes, book = rows.words[roles.id]
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    cells = [book[code] for code in used]
    integers = [to_integer(cell, decimal) for cell in cells]
    named = [code for code, whole in zip(used, integers, strict=True) if whole is None]
    repeated = len(used) < len(codes)
    for code in named:
        cell = book[code].strip()
        # One name in one row, among numbers that recur, is a typing error or a row of totals.
        stray = repeated and counts[code] == 1 and (len(named) == 1 or _SUMMARY.fullmatch(fold(cell)))
        if stray or cell in MISSING or re.fullmatch(r"#[A-Z/0]+[!?]", cell):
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

    name = layout.names[roles.id]
    rivals = [layout.names[k] for k in roles.extra if meaning(layout.names[k]).role == "id"]
    if rivals and not repeated and (roles.time in rows.words or np.ptp(rows.numbers[roles.time]) > 0):
        raise source.error(
            layout.header_line,
            f"{name!r} differs in every row, so {rivals[0]!r} may be the agents' id. "
            f"Rename the one that is not, as in columns={{{name!r}: 'row'}}.",
        )
    lookup = np.zeros(len(counts), int)
    lookup[used] = index
    return ids, lookup[codes]
