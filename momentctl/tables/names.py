"""The usual names of columns, and the units written in them."""

import re
from typing import NamedTuple

from momentctl.tables.cells import plain


def _spellings(*rows: tuple[str, float]) -> dict[str, float]:
    return {name: size for names, size in rows for name in names.split()}


LENGTHS = _spellings(
    ("m metre metres meter meters", 1),
    ("dm", 0.1),
    ("cm centimetre centimetres centimeter centimeters", 0.01),
    ("mm millimetre millimetres millimeter millimeters", 1e-3),
    ("um μm micron microns micrometre micrometres micrometer micrometers", 1e-6),
    ("nm", 1e-9),
    ("km kilometre kilometres kilometer kilometers", 1e3),
    ("ft foot feet", 0.3048),
    ("in inch inches", 0.0254),
    ("yd yard yards", 0.9144),
)
DURATIONS = _spellings(
    ("s sec secs second seconds", 1),
    ("ms msec millis millisecond milliseconds", 1e-3),
    ("us μs usec microsecond microseconds", 1e-6),
    ("ns nsec nanosecond nanoseconds", 1e-9),
    ("min minute minutes", 60),
    ("h hr hour hours", 3600),
)
PIXELS = ("px", "pixel", "pixels")
FRAMES = ("frame", "frames")
UNITS = frozenset([*LENGTHS, *DURATIONS, *PIXELS, *FRAMES])

_AGENT = (
    "agent|track|trajectory|traj|particle|person|pers|pedestrian|ped|individual|animal|object|obj|"
    "robot|drone|vehicle|leader|tag|subject|player"
)
_PLACE = "pos|position|coord|coordinate|loc|location|center|centre|centroid"
# Where several columns have one role, the one that matches the earliest pattern takes it.
_PATTERNS = (
    ("frame", r"(frame|fr)(s|id|no|nr|num|number|index|idx)?"),
    ("frame", r"(time)?step"),
    ("time", rf"(elapsed)?time|({_PLACE})?t|times|zeit|temps|tiempo"),
    ("time", r"timestamp|datetime|elapsed|seconds|secs?"),
    ("id", rf"ids?|({_AGENT})(id|no|nr|num|number|index|name)|id({_AGENT})"),
    ("id", rf"{_AGENT}|identity|identifier|uid"),
    ("id", r"name"),
    *((axis, rf"({_PLACE})?{axis}|{axis}({_PLACE})") for axis in "xyz"),
    *((axis, rf"p{axis}") for axis in "xyz"),
    ("numbered", r"x\d+"),
    ("wide", r"[yz]\d+"),
)


class Meaning(NamedTuple):
    """A column's role ("" for none), its unit ("" for none), and its rank: the lowest takes the role."""

    role: str
    unit: str
    rank: int


def fold(text: str) -> str:
    """Return the form in which names and labels are compared."""
    return plain(text).casefold()


def meaning(name: str) -> Meaning:
    """Return what a column name says: "Pos X (cm)", "x/cm" and "x_cm" are all x in cm."""
    text, unit = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)), ""
    if match := re.fullmatch(r"([^\[(/]+)(?:[\[(](?:in )?(.*)[\])]|/(.+))", text):
        text, unit = match[1], (match[2] or match[3] or "").strip()
    words = re.findall(r"[^\W_]+", text)
    if not unit and len(words) > 1 and words[-1] in UNITS:
        unit = words.pop()
        words = words[:-1] if words[-1] == "in" else words
    stem = "".join(words)
    for rank, (role, pattern) in enumerate(_PATTERNS):
        if re.fullmatch(pattern, stem):
            if role == "time" and unit in FRAMES:
                return Meaning("frame", "", rank)
            return Meaning(role, unit, rank)
    return Meaning("id" if words[-1:] == ["id"] else "", unit, len(_PATTERNS))


def is_row_index(name: str) -> bool:
    """Say whether a column has no name, or the one that a data frame gives to its row numbers."""
    return re.fullmatch(r"|#|index|row|unnamed: ?\d+", fold(name)) is not None


def axis_names(dimension: int) -> list[str]:
    """Return x, y, z as far as they go, or x1, x2, ... for more than three axes."""
    return list("xyz"[:dimension]) if dimension <= 3 else [f"x{k + 1}" for k in range(dimension)]
