"""Find the separator, the header and the first row of a table from the top of its file."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from momentctl.tables.cells import SPACES, is_numeric, split, to_text
from momentctl.tables.names import UNITS, fold, meaning
from momentctl.tables.source import Source

Columns = Sequence[str] | Mapping[str, str] | None

COMMENT = r" *(?:#(?!N/A|[A-Z/0]+[!?])|```)"
"""The start of a comment or a code fence. Spreadsheet errors such as #REF! are cells, not comments."""

_HEAD_BYTES = 2**17
_HEAD_LINES = 1000


@dataclass(frozen=True)
class Layout:
    """The shape of a table. Lines count from 1."""

    separator: str
    names: list[str]
    header_line: int | None
    first_line: int
    notes: list[tuple[int, str]]
    """The titles and comments above the rows, with their lines."""
    sample: list[tuple[int, list[str]]]
    """The cells of the first rows, with their lines."""


def find_layout(source: Source, separator: str | None, columns: Columns) -> Layout:
    """Return the layout of `source`, with the names that `columns` gives in place of the file's."""
    lines = source.data[:_HEAD_BYTES].decode(errors="ignore").split("\n")
    lines = lines[:-1] if len(source.data) > _HEAD_BYTES else lines
    filled = {n: line for n, line in enumerate(lines[:_HEAD_LINES], 1) if re.search(r'[^\s,;|"]', line)}
    uncommented = {n: line for n, line in filled.items() if not re.match(COMMENT, line.lstrip('"'))}
    separator = separator or _find_separator(list(uncommented.values())[-50:])
    rows = {n: split(line, separator) for n, line in uncommented.items()}
    first, width = _first_full_row(source, rows)

    renames = {fold(old): new for old, new in columns.items()} if isinstance(columns, Mapping) else {}
    above = {n: line for n, line in filled.items() if n < first}
    header, names = _find_header(above, rows, separator, range(width, len(rows[first]) + 1), renames)
    if header is None:
        first = _first_headless_row(source, rows, width)
    else:
        first = min(n for n, cells in rows.items() if n > header and (_count(cells) or len(_trim(cells)) > 1))
        units = dict(enumerate(map(_bare, rows[first])))  # A row of units, or of dashes for none.
        aligned = separator != SPACES or len(units) == len(names)
        if aligned and not _count(rows[first]) and (UNITS & set(units.values()) or not any(units.values())):
            names = [_with_unit(name, units.get(k, "")) for k, name in enumerate(names)]
            first = min(n for n in rows if n > first)
    sample = [(n, cells) for n, cells in rows.items() if n >= first]

    if columns is not None and not isinstance(columns, Mapping):
        if not width <= len(columns) <= max(len(cells) for _, cells in sample):
            raise source.error(
                first, f"the rows have {width} cells, but columns has {len(columns)} names. Name each one."
            )
        units = dict(enumerate(names))
        names = [_renamed(units.get(k, ""), name) for k, name in enumerate(columns)]
    elif header is None:
        raise source.error(
            first,
            f"found no header above the first row, {filled[first][:80]!r}. Name its {width} columns, as in "
            "columns=['id', 'frame', 'x', 'y', 'z'], and pass unit= and, for frames, fps=.",
        )
    else:
        if unknown := set(renames) - {key for name in names for key in _keys(name)}:
            raise source.error(
                header, f"columns renames {sorted(unknown)}, but the names are {names}. Use one of those."
            )
        names = _rename(names, renames)
        if len(names) == width - 1 and _has_row_numbers(sample, names):
            names = ["", *names]
    notes = [(n, line) for n, line in filled.items() if n < first and n != header]
    return Layout(separator, names, header, first, notes, sample)


def _find_separator(lines: list[str]) -> str:
    """Return the separator that yields most numbers, or blanks where none serves most lines."""
    lines = [line for line in lines if re.search(r"\d", line)]
    scores = {}
    for separator in "\t;|,":
        rows = [split(line, separator) for line in lines if separator in re.sub('"[^"]*"', "", line)]
        if separator in "\t,":  # Blanks between numbers show that this tab or comma is not the separator.
            rows = [cells for cells in rows if not any(map(_holds_several_numbers, cells))]
        scores[separator] = sum(map(_count, rows))
    best = max(scores, key=lambda separator: scores[separator])
    return best if 2 * scores[best] > sum(_count(split(line, SPACES)) for line in lines) else SPACES


def _first_full_row(source: Source, rows: dict[int, list[str]]) -> tuple[int, int]:
    """Return the first line that looks like the bulk of the rows, and the number of cells in use."""
    shapes = {n: (len(_trim(cells)), _count(cells)) for n, cells in rows.items() if _count(cells)}
    shapes = {n: shape for n, shape in shapes.items() if shape[1] > 1} or shapes
    if not shapes:
        raise source.error(
            None,
            "found no rows of numbers at the top of the file. Expected one row for each agent and time; "
            "if there are such rows, pass separator=.",
        )
    usual = Counter(reversed(shapes.values())).most_common(1)[0][0]
    return min(n for n, shape in shapes.items() if shape == usual), usual[0]


def _first_headless_row(source: Source, rows: dict[int, list[str]], width: int) -> int:
    """Return the first line that may be a row: a damaged one must fail as a row, not pass as a title."""
    first, cells = next(
        (n, cells)
        for n, cells in rows.items()
        if _count(cells) > (0 if len(_trim(cells)) == width else max(len(cells) / 2, 1))
    )
    numbered = cells[1:] if cells[0] == "" else cells
    if len(numbered) > 2 and numbered == [str(k) for k in range(len(numbered))]:
        raise source.error(
            first,
            f"{cells} may be a row or the numbers of the columns. Write names in its place, or above it.",
        )
    return first


def _find_header(
    above: dict[int, str], rows: dict[int, list[str]], separator: str, widths: range, renames: dict[str, str]
) -> tuple[int | None, list[str]]:
    """Return the line, comment or not, that names most roles, and its names."""
    found: list[tuple[float, int, list[str]]] = []
    for n, line in above.items():
        text = line if n in rows else re.sub(r"#+ *((?i:columns|fields) *:)?", "", line, count=1)
        for mark in [separator] if n in rows else [separator, SPACES, ","]:
            # Where blanks separate, "x [m]" is still one name.
            cells = split(re.sub(r"\s+(?=[\[(])", "", text) if mark == SPACES else text, mark)
            names = _trim([to_text(cell) for cell in cells])
            roles = {meaning(name).role for name in _rename(names, renames)} - {""}
            if _count(cells) > 1:
                continue
            if len(roles) > 1 and (n in rows or len(names) in widths):
                found.append((len(roles) + (len(names) in widths) / 2, n, names))
            elif n in rows and len(names) in widths and not _count(cells):
                found.append((0, n, names))
    return max(found)[1:] if found else (None, [])


def _rename(names: list[str], renames: dict[str, str]) -> list[str]:
    return [next((_renamed(name, renames[k]) for k in _keys(name) if k in renames), name) for name in names]


def _keys(name: str) -> tuple[str, str]:
    return fold(name), fold(re.split(r"[\[(/]", name)[0])


def _renamed(old: str, new: str) -> str:
    """Return the new name, with the unit of the old one unless it has its own."""
    unit = meaning(old).unit
    return f"{new} [{unit}]" if unit and meaning(new).role and not meaning(new).unit else new


def _with_unit(name: str, unit: str) -> str:
    return name if unit in ("", meaning(name).unit) else f"{name} [{unit}]"


def _has_row_numbers(sample: list[tuple[int, list[str]]], names: list[str]) -> bool:
    firsts = [cells[0] for _, cells in sample]
    counting = any(firsts == [str(start + k) for k in range(len(firsts))] for start in (0, 1))
    return counting and any(meaning(name).role == "id" for name in names)


def _holds_several_numbers(cell: str) -> bool:
    return len(words := cell.split()) > 1 and all(map(is_numeric, words)) and not is_numeric(cell)


def _count(cells: list[str]) -> int:
    return sum(map(is_numeric, cells))


def _trim(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _bare(cell: str) -> str:
    return fold(cell).strip("[]()-# ")
