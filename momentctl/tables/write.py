"""Write tracks as a CSV table that `read_tracks` reads back exactly."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import as_choice, as_number
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike, replacing
from momentctl.tables.arguments import as_column, as_ids, as_positions, as_sample_times
from momentctl.tables.cells import escape
from momentctl.tables.names import axis_names, fold, is_row_index, meaning
from momentctl.tables.wide import axis_of


def write_tracks(
    path: PathLike,
    time: ArrayLike,
    positions: ArrayLike,
    *,
    ids: ArrayLike | None = None,
    layout: str = "tidy",
    extra: Mapping[str, ArrayLike] | None = None,
    height: float = 1.0,
) -> None:
    """Write one row for each agent and time, agent by agent. The file is either complete or untouched.

    Args:
        path: The file to write.
        time: Increasing times, `(T,)`.
        positions: `(N, d, T)`, NaN where an agent is absent.
        ids: N distinct integers or names. By default they count from 1.
        layout: `"tidy"` has the columns `time,id,x,y,z` as far as d goes, or `x1,x2,...` for d > 3.
            `"crazyswarm"` has `id,x[m],y[m],z[m],t[s]`, with y = 0 for d = 1.
        extra: Further columns of a tidy table by name, each `(N, T)`, of numbers or of texts.
        height: The z of crazyswarm's layout where d < 3, in metres.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_tracks(Path(folder) / "walk.csv", [0, 2], [[[1, 3], [0, 0.5]]])
        ...     (Path(folder) / "walk.csv").read_text().split()
        ['time,id,x,y', '0.0,1,1.0,0.0', '2.0,1,3.0,0.5']
    """
    as_choice("layout", layout, ("tidy", "crazyswarm"))
    times = as_sample_times(time)
    points = as_positions(positions, len(times))
    count, dimension, _ = points.shape
    agents = as_ids(np.arange(1, count + 1) if ids is None else ids, count)
    columns = {name: as_column(name, values, (count, len(times))) for name, values in (extra or {}).items()}
    _check_names(list(columns), dimension)
    if crazyswarm := layout == "crazyswarm":
        if dimension > 3 or columns or agents.dtype.kind == "U" or agents.min() < 1:
            raise InputError(
                "layout 'crazyswarm' takes up to 3 axes, integer ids from 1 and no extra columns, got "
                f"{dimension} axes, ids from {min(agents.tolist())!r} and {len(columns)} extra columns. "
                "Pass layout='tidy'."
            )
        filler = np.array([0.0, 0.0, as_number("height", height)])[dimension:, None]
        points = np.concatenate([points, np.broadcast_to(filler, (count, 3 - dimension, len(times)))], axis=1)
        header = ["id", "x[m]", "y[m]", "z[m]", "t[s]"]
    else:
        header = ["time", "id", *axis_names(dimension), *map(_quoted, columns)]

    # Without the byte-order mark, Excel takes UTF-8 for the local code page.
    texts = [*header, *_cells(agents)]
    texts += [text for values in columns.values() if values.dtype.kind == "U" for text in np.unique(values)]
    encoding = "utf-8" if all(text.isascii() for text in texts) else "utf-8-sig"
    clock = _cells(times)
    with replacing(path) as scratch, scratch.open("w", encoding=encoding, newline="") as file:
        file.write(",".join(header) + "\n")
        for k, agent in enumerate(_cells(agents)):
            name = [agent] * len(times)
            place = [_cells(axis) for axis in points[k]]
            if crazyswarm:
                rows = [row for row in zip(name, *place, clock, strict=True) if row[1]]
            else:
                others = [_cells(values[k]) for values in columns.values()]
                rows = list(zip(clock, name, *place, *others, strict=True))
            file.writelines(",".join(row) + "\n" for row in rows)


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "U":
        return [text and _quoted(text) for text in values.tolist()]
    values = values.astype(int) if values.dtype.kind == "b" else values
    return [repr(value) if value == value else "" for value in values.tolist()]


def _quoted(text: str) -> str:
    if re.search(r"[\r\n\0]", text):
        raise InputError(f"ids, names and texts must each be one line, got {text!r}. Remove the line break.")
    text = escape(text)
    return text if re.fullmatch(r"[\w\[\].]+", text) else '"' + text.replace('"', '""') + '"'


def _check_names(names: list[str], dimension: int) -> None:
    """Refuse the extra names that a reader would drop, or confuse with another column."""
    taken = {meaning(name).role: meaning(name).rank for name in ("time", "id")}
    seen = set()
    for name in names:
        if isinstance(name, str):
            role, _, rank = meaning(name)
            axis = role in ("x", "y", "z") or (dimension > 3 and (role == "numbered" or axis_of(name) == "y"))
            if not (axis or rank == taken.get(role) or is_row_index(name) or fold(name) in seen):
                seen.add(fold(name))
                continue
        raise InputError(
            f"extra must have distinct names that mean no id, time, axis or row number, got {name!r}. "
            "Rename that column."
        )
