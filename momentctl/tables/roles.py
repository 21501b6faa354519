"""Decide which columns hold the id, the time and the coordinates."""

import re
from dataclasses import dataclass

from momentctl.core.errors import InputError
from momentctl.tables.layout import Layout
from momentctl.tables.names import is_row_index, meaning
from momentctl.tables.source import Source


@dataclass(frozen=True)
class Roles:
    """Column numbers. `time` counts frames if `frames` is true; a table of one agent may have no `id`."""

    id: int | None
    time: int
    frames: bool
    axes: list[int]
    extra: list[int]


def find_roles(source: Source, layout: Layout, has_fps: bool) -> Roles:
    """Return the role of each column. Times go before frames, unless a frame rate was passed."""
    names = layout.names
    meanings = [meaning(name) for name in names]

    def error(problem: str) -> InputError:
        return source.error(layout.header_line or layout.first_line, problem)

    def absent(what: str, role: str) -> InputError:
        return error(f"found no column for {what} among {names}. Pass columns={{'its name': {role!r}}}.")

    def having(role: str) -> list[int]:
        return [k for k, found in enumerate(meanings) if found.role == role]

    def column(role: str) -> int | None:
        best = min((meanings[k].rank for k in having(role)), default=None)
        rivals = [k for k in having(role) if meanings[k].rank == best]
        if len(rivals) > 1:
            raise error(
                f"each of the columns {[names[k] for k in rivals]} could be the {role}. Rename all but one, "
                f"as in columns={{{names[rivals[-1]]!r}: 'other'}}, or list a name for every column."
            )
        return rivals[0] if rivals else None

    x, y, z = (column(axis) for axis in "xyz")
    axes = [k for k in (x, y, z) if k is not None]
    if not axes and having("wide"):
        raise error(f"the columns {names} put agents side by side. Save one row for each agent and time.")
    if not axes and having("numbered"):
        numbers = {int(re.findall(r"\d+", names[k])[0]): k for k in having("numbered")}
        start = 0 if 0 in numbers else 1
        if sorted(numbers) != list(range(start, start + len(having("numbered")))):
            raise error(f"the numbered axes among {names} skip or repeat a number. Pass columns=.")
        axes = [numbers[number] for number in sorted(numbers)]
    elif x is None or (y is None and z is not None):
        raise absent(*2 * ["x" if x is None else "y"])

    frames = has_fps or not having("time")
    time = column("frame" if frames else "time")
    if time is None and (timed := column("time")) is not None:
        raise error(
            f"fps was passed, but {names[timed]!r} holds times, not frames. Leave fps out, "
            f"or pass columns={{{names[timed]!r}: 'frame'}}."
        )
    if time is None:
        raise absent("the time or the frame", "time")

    agent = column("id")
    others = [k for k in range(len(names)) if k not in (agent, time, *axes)]
    if agent is None and (others or x is None):
        raise absent("the agents' ids", "id")
    extra = [k for k in others if not is_row_index(names[k])]
    return Roles(agent, time, frames, axes, extra)
