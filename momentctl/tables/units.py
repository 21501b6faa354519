"""Find the units and the frame rate of a table, in its names, its comments or the keywords."""

import re

from momentctl.core.checks import Array, as_positive
from momentctl.core.errors import InputError
from momentctl.tables.layout import Layout
from momentctl.tables.names import DURATIONS, LENGTHS, PIXELS, fold, meaning
from momentctl.tables.source import Source

Notes = list[tuple[int, str]]

_RATE = r"(\d+(?:[.,]\d+)?)(?:/([1-9]\d*))?"
_RATE_AFTER_NAME = rf"(?:frame[ _-]?rate|fps|frames per second|sampl\w+ rate)\W*(?:(?:fps|hz|is|of)\W*)?{_RATE}"
_RATE_BEFORE_UNIT = rf"(?<![\w.]){_RATE} ?(?:fps|hz|frames per second|frames/s)\b"
_ABOUT_LENGTH = r"\b(x|y|xy|xyz|units?|positions?|coordinates?|coords|lengths?|distances?)\b"
_ABOUT_TIME = r"\b(t|times?|timestamps?|units?)\b"
_ALSO_WORDS = ("m", "s", "h", "min", "us", "in", "second", "foot", "yard", "hour", "minute")


def as_length(unit: str | float | None) -> float | None:
    """Return the metres in the `unit` that the user passed."""
    if not isinstance(unit, str):
        return None if unit is None else as_positive("unit", unit)
    if fold(unit) not in LENGTHS:
        raise InputError(f"unit must be a length such as 'm' or 'cm', got {unit!r}. Pass its size in metres.")
    return LENGTHS[fold(unit)]


def scaled(values: Array, size: float) -> Array:
    """Return `values * size`. Dividing by 100 rounds once, where multiplying by 0.01 rounds twice."""
    if size == 1:
        return values
    return values / round(1 / size) if size < 1 and 1 / round(1 / size) == size else values * size


def length_sizes(source: Source, layout: Layout, notes: Notes, axes: list[int], unit: float | None) -> list[float]:
    """Return the metres in one unit of each axis."""
    remedy = "Pass unit=, as a name such as 'm' or 'cm' or as the metres in one unit."
    names = [layout.names[k] for k in axes]
    stated = [meaning(name).unit for name in names]
    for name, word in zip(names, stated, strict=True):
        if word and word not in LENGTHS and unit is None:
            raise source.error(layout.header_line, f"the unit of {name!r} is no known length. {remedy}")
        if word in LENGTHS and unit not in (None, LENGTHS[word]):
            raise source.error(
                layout.header_line,
                f"the column {name!r} contradicts unit, which is {unit:g} m. Leave unit out, "
                f"or rename the column, as in columns={{{name!r}: 'x [m]'}}.",
            )
    if unit is not None:
        return [unit] * len(axes)
    if all(stated):
        return [LENGTHS[word] for word in stated]
    size = _noted_unit(source, notes, LENGTHS | dict.fromkeys(PIXELS, 0.0), _ABOUT_LENGTH, remedy)
    if size is None and any(LENGTHS[word] != 1 for word in stated if word):
        raise source.error(
            layout.header_line,
            f"only some of {names} have a unit. Pass unit=, or add the others with columns=.",
        )
    if size is None and layout.header_line is None and not any(stated):
        raise source.error(layout.first_line, f"the file has no header and states no unit of length. {remedy}")
    return [LENGTHS[word] if word else size or 1.0 for word in stated]


def time_size(source: Source, layout: Layout, notes: Notes, column: int) -> float:
    """Return the seconds in one unit of the time column."""
    name = layout.names[column]
    remedy = f"Name the unit, as in columns={{{name!r}: 'time [s]'}}."
    if word := meaning(name).unit:
        if word not in DURATIONS:
            raise source.error(layout.header_line, f"the unit of {name!r} is no known duration. {remedy}")
        return DURATIONS[word]
    return _noted_unit(source, notes, DURATIONS, _ABOUT_TIME, remedy) or 1.0


def frame_rate(source: Source, layout: Layout, notes: Notes) -> float:
    """Return the frames per second that the comments state."""
    rates: dict[float, int] = {}
    for line, note in notes:
        for count, per in re.findall(_RATE_BEFORE_UNIT, fold(note)) or re.findall(_RATE_AFTER_NAME, fold(note)):
            rates.setdefault(float(count.replace(",", ".")) / float(per or 1), line)
    if not rates:
        raise source.error(
            layout.header_line or layout.first_line,
            "the table counts frames, and the file states no frame rate. Pass fps=, the frames per second.",
        )
    if len(rates) > 1 or 0 in rates:
        raise source.error(max(rates.values()), f"expected one positive frame rate, got {sorted(rates)}. Pass fps=.")
    return next(iter(rates))


def _noted_unit(source: Source, notes: Notes, sizes: dict[str, float], subject: str, remedy: str) -> float | None:
    """Return the unit that the notes give for `subject`. One that may be about something else is an error."""
    clear: dict[float, tuple[int, str]] = {}
    vague: dict[float, tuple[int, str]] = {}
    for line, note in notes:
        text = re.sub(r"\b(k|c|m)?m/(s|h)\w*|\w+ per second", "", fold(note).replace("_", " "))
        for match in re.finditer(r"[^\W\d]+", text):
            word, before = match[0], text[max(0, match.start() - 40) : match.start()]
            if word not in sizes or re.search(r"\d[ -]?$", before):  # "1.8 m wide" measures something else.
                continue
            if word in _ALSO_WORDS and (word == "in" or not re.search(r"(\bin|\bunits?|[:=\[(/,;])\s*$", before)):
                continue
            (clear if re.search(subject, text) else vague).setdefault(sizes[word], (line, note.strip()))
    if len(clear) == 1 and 0 not in clear:
        return next(iter(clear))
    if doubts := [place for size, place in (clear or vague).items() if size != 1]:
        line, note = doubts[-1]
        raise source.error(line, f"the note {note[:80]!r} leaves the unit in doubt. {remedy}")
    return 1.0 if vague else None
