"""Write tracks as a CSV table that `read_tracks` reads back exactly."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_choice, as_number, as_times
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike, replacing
from momentctl.tables.cells import escape
from momentctl.tables.names import axis_names, fold, is_row_index, meaning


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
    """
    as_choice("layout", layout, ("tidy", "crazyswarm"))
    times = as_times(time)
    points = _as_positions(positions, len(times))
    count, dimension, _ = points.shape
    agents = _as_ids(ids, count)
    columns = {name: _as_column(name, values, (count, len(times))) for name, values in (extra or {}).items()}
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
            name, place = [agent] * len(times), [_cells(axis) for axis in points[k]]
            if crazyswarm:
                rows = [row for row in zip(name, *place, clock, strict=True) if row[1]]
            else:
                others = [_cells(values[k]) for values in columns.values()]
                rows = list(zip(clock, name, *place, *others, strict=True))
            file.writelines(",".join(row) + "\n" for row in rows)


def _cells(values: np.ndarray) -> list[str]:
    if values.dtype.kind == "U":
        return [text and _quoted(text) for text in values.tolist()]
    return [repr(value) if value == value else "" for value in values.tolist()]


def _quoted(text: str) -> str:
    if re.search(r"[\r\n\0]", text):
        raise InputError(f"ids, names and texts must each be one line, got {text!r}. Remove the line break.")
    text = escape(text)
    return text if re.fullmatch(r"[\w\[\].]+", text) else '"' + text.replace('"', '""') + '"'


def _regular(values: Any) -> np.ndarray:
    """Return an array whose type tells numbers from texts; anything else has the type object."""
    try:
        array = np.asarray(values)
        return np.array(array.tolist()) if array.dtype == object else array
    except ValueError:
        return np.array(None)


def _as_positions(positions: ArrayLike, steps: int) -> Array:
    points = _regular(positions)
    if points.dtype.kind not in "iuf" or points.ndim != 3 or points.shape[2] != steps or not points.size:
        raise InputError(
            f"positions must be numbers of shape (N, d, {steps}), got {points.dtype} of shape "
            f"{points.shape}. Put time last."
        )
    absent = np.isnan(points)
    if (bad := np.isinf(points).any(axis=1) | (absent.any(axis=1) & ~absent.all(axis=1))).any():
        agent, step = np.argwhere(bad)[0]
        raise InputError(
            f"positions must be finite, or NaN on all axes, got {points[agent, :, step].tolist()} at "
            f"[{agent}, :, {step}]. Repair it, or mark the agent as absent with NaN."
        )
    return points.astype(float, copy=False)


def _as_ids(ids: ArrayLike | None, count: int) -> np.ndarray:
    agents = np.arange(1, count + 1) if ids is None else _regular(ids)
    if agents.dtype.kind == "f" and (np.abs(agents) < 2**53).all() and (agents == np.round(agents)).all():
        agents = agents.astype(np.int64)
    valid = agents.dtype.kind in "iuU" and agents.shape == (count,)
    if not valid or len(set(agents.tolist()) - {""}) < count:
        raise InputError(
            f"ids must be {count} distinct integers or names, got {np.array2string(agents, threshold=8)}. "
            "Pass one for each agent."
        )
    return agents


def _as_column(name: str, values: ArrayLike, shape: tuple[int, int]) -> np.ndarray:
    column = _regular(values)
    if column.dtype.kind not in "biufU" or column.shape != shape:
        raise InputError(
            f"extra[{name!r}] must be numbers or texts of shape {shape}, got {column.dtype} of shape "
            f"{column.shape}. Pass one value for each agent and time."
        )
    return column.astype(int) if column.dtype.kind == "b" else column


def _check_names(names: list[str], dimension: int) -> None:
    """Refuse the extra names that a reader would drop, or confuse with another column."""
    taken = {meaning(name).role: meaning(name).rank for name in ("time", "id")}
    seen = set()
    for name in names:
        if isinstance(name, str):
            role, _, rank = meaning(name)
            axis = role in ("x", "y", "z") or (dimension > 3 and role in ("numbered", "wide"))
            if not (axis or rank == taken.get(role) or is_row_index(name) or fold(name) in seen):
                seen.add(fold(name))
                continue
        raise InputError(
            f"extra must have distinct names that mean no id, time, axis or row number, got {name!r}. "
            "Rename that column."
        )
