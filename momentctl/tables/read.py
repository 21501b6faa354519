"""Read a table with one row for each agent and time."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from momentctl.core.checks import Array, as_choice, as_positive
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.tables import units
from momentctl.tables.cells import is_clock, is_numeric, to_text
from momentctl.tables.grid import Grid
from momentctl.tables.ids import find_ids
from momentctl.tables.layout import Layout, find_layout
from momentctl.tables.roles import find_roles
from momentctl.tables.rows import Indices, Parser, Rows, Words
from momentctl.tables.source import Source, load
from momentctl.tables.tracks import Tracks


def read_tracks(
    path: PathLike,
    *,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    fps: float | None = None,
    unit: str | float | None = None,
    duplicates: str = "error",
    incomplete: str = "error",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Tracks:
    """Return the tracks in a text table, in metres and seconds, with every axis that the table has.

    The form of the table is detected. Where it is ambiguous, an `InputError` names the line and the
    keyword that settles it.

    Args:
        path: A file of at most 1 GB, with one row for each agent and time.
        columns: A name for every column, such as `["id", "frame", "x", "y"]`, or new names for some,
            such as `{"east": "x", "clock": "time [ms]"}`.
        fps: Frames per second. The time of a row is its frame divided by this.
        unit: The unit of the coordinates: a name such as `"cm"`, or the metres in one unit.
        duplicates: For a repeated id and time: `"error"`, or take the `"first"`, `"last"` or `"mean"`.
        incomplete: For a row with only some of its coordinates: `"error"`, or count it as `"absent"`.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16.
        separator: `","`, `";"`, `"|"`, a tab, or `" "` for any run of blanks.
        decimal: `"."` or `","`. The other mark may then group thousands.
    """
    _check_columns(columns)
    fps = None if fps is None else as_positive("fps", fps)
    metres = units.as_length(unit)
    as_choice("duplicates", duplicates, ("error", "first", "last", "mean"))
    as_choice("incomplete", incomplete, ("error", "absent"))
    if separator is not None:
        as_choice("separator", separator, (",", ";", "|", "\t", " "))
    if decimal is not None:
        as_choice("decimal", decimal, (".", ","))

    source = load(path, encoding)
    layout = find_layout(source, separator, columns)
    roles = find_roles(source, layout, fps is not None)
    numeric = [roles.time, *roles.axes]
    mark = decimal or _find_decimal(source, layout, numeric)
    textual = set() if roles.id is None else {roles.id}
    if not roles.frames and any(map(is_clock, layout.sample[0][1][roles.time : roles.time + 1])):
        textual.add(roles.time)
    rows = Parser(source, layout, mark, decimal is not None, numeric).parse(textual, roles.extra)
    texts = [cell for words in rows.words.values() for cell in words.cells]
    source.check_spelling(texts + [layout.names[k] for k in roles.extra])

    notes = layout.notes + rows.notes
    if roles.time in rows.words:
        time = _clock_seconds(rows.words[roles.time])
    elif roles.frames:
        time = rows.numbers[roles.time] / (fps or units.frame_rate(source, layout, notes))
    else:
        time = units.scaled(rows.numbers[roles.time], units.time_size(source, layout, notes, roles.time))
    if (bad := ~np.isfinite(time)).any():
        raise source.error(
            rows.lines[bad.argmax()],
            f"{layout.names[roles.time]!r} is empty or no valid time. Fill it in, or remove the line.",
        )
    sizes = units.length_sizes(source, layout, notes, roles.axes, metres)
    axes = [units.scaled(rows.numbers[k], size) for k, size in zip(roles.axes, sizes, strict=True)]
    axes = _complete(source, rows.lines, axes, [layout.names[k] for k in roles.axes], incomplete)
    ids, agent = find_ids(source, layout, roles, rows, mark)

    extra: dict[str, np.ndarray] = {}
    for k in roles.extra:
        name = layout.names[k]
        extra[f"{name} (column {k + 1})" if name in extra else name] = _extra(rows, k)
    grid = Grid(source, rows.lines, ids, agent, time, len(axes) + len(extra), duplicates)
    return Tracks(grid.time, ids, grid.positions(axes), {name: grid.spread(v) for name, v in extra.items()})


def _check_columns(columns: object) -> None:
    names = [*columns, *columns.values()] if isinstance(columns, Mapping) else columns
    if names is not None and not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
        raise InputError(
            f"columns must be a list of names or a mapping from old to new names, got {columns!r}. "
            "Pass one like ['id', 'frame', 'x', 'y'] or {'east': 'x'}."
        )


def _find_decimal(source: Source, layout: Layout, numeric: list[int]) -> str:
    """Return the decimal mark of the first rows. A later cell with the other mark fails as a number."""
    cells = [(line, row[k]) for line, row in layout.sample for k in numeric if k < len(row)]
    commas = [(line, cell) for line, cell in cells if "," in cell and is_numeric(cell)]
    if len(commas) <= sum("." in cell for _, cell in cells):
        return "."
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+", cell) for _, cell in commas):
        raise source.error(
            commas[0][0],
            f"the comma in {commas[0][1]!r} may mark decimals or thousands. Pass decimal=',' or decimal='.'.",
        )
    return ","


def _clock_seconds(words: Words) -> Array:
    """Return the seconds since the earliest clock time, NaN where a cell holds none."""
    import pandas as pd

    cells = pd.Series([cell.strip() if is_clock(cell.strip()) else None for cell in words.cells], dtype=object)
    if "-" in words.cells[words.codes[0]][:5]:
        moments = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    else:
        moments = pd.to_timedelta(cells, errors="coerce")
    return (moments - moments.min()).dt.total_seconds().to_numpy(float)[words.codes]


def _complete(source: Source, lines: Indices, axes: list[Array], names: list[str], incomplete: str) -> list[Array]:
    """Return the coordinates, all NaN or all finite in each row. An empty z is dropped."""
    if len(axes) == 3 and np.isnan(axes[2]).all():
        axes = axes[:2]
    for name, values in zip(names, axes, strict=False):
        if np.isnan(values).all():
            raise source.error(lines[0], f"the column {name!r} is empty. Fill it, or rename it with columns=.")
        if (bad := np.isinf(values)).any():
            raise source.error(lines[bad.argmax()], f"{name!r} is infinite. Repair or remove the line.")
    absent = np.isnan(axes)
    partial = absent.any(axis=0) & ~absent.all(axis=0)
    if not partial.any():
        return axes
    if incomplete == "error":
        row = partial.argmax()
        raise source.error(
            lines[row],
            f"{names[absent[:, row].argmax()]!r} has no value, but other coordinates do ({partial.sum()} of "
            f"{len(lines)} rows). Pass incomplete='absent' to count the agent as absent there.",
        )
    return [np.where(partial, np.nan, values) for values in axes]


def _extra(rows: Rows, column: int) -> np.ndarray:
    if column in rows.numbers:
        return rows.numbers[column]
    codes, cells = rows.words[column]
    return np.array([to_text(cell) for cell in cells], object)[codes]
