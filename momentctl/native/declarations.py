"""Read the structs of the package's C, so that their fields are stated in one place.

A field is a number or a pointer. A comment that follows a pointer and begins with a shape in brackets gives the size
of its array, in terms of the struct's own numbers:

    double *gains; /* (steps, inputs * PADDED(states)) What they are. */
"""

import re
from functools import cache
from types import CodeType
from typing import NamedTuple

from momentctl.native.programs import PACKAGE

_STRUCT = re.compile(r"^typedef struct (?:\w+ )?\{\n(.*?)^\} (\w+);", re.MULTILINE | re.DOTALL)
# A shape has brackets up to three deep.
_SHAPE = r"\(((?:[^()]|\((?:[^()]|\([^()]*\))*\))*)\)"
_STATEMENT = re.compile(rf"\s*(?:/\*.*?\*/\s*)*([^;]+);(?: */\* (?:{_SHAPE})?.*?\*/)?", re.DOTALL)
_TYPE = re.compile(r"(const )?(?:struct )?(\w+) (.*)", re.DOTALL)


class Field(NamedTuple):
    """The type that a field has or points to, how many pointers lead there, and whether C only reads it."""

    kind: str
    pointers: int
    constant: bool
    shape: CodeType | None


@cache
def declared(name: str) -> dict[str, Field]:
    """Return the fields of the struct `name`, in their order."""
    fields = {}
    for statement, shape in _STATEMENT.findall(_bodies()[name]):
        constant, kind, names = _TYPE.findall(statement)[0]
        code = compile(f"({shape},)", name, "eval") if shape else None
        for each in names.split(","):
            fields[re.findall(r"\w+", each)[-1]] = Field(kind, each.count("*"), bool(constant), code)
    return fields


@cache
def constants(path: str, first: str) -> dict[str, int]:
    """Return the values of the plain enumeration that begins with `first`, in the package's file `path`."""
    text = re.sub(r"/\*.*?\*/", "", (PACKAGE / path).read_text(encoding="utf-8"), flags=re.DOTALL)
    (names,) = re.findall(rf"enum \{{\s*({first}\b.*?)\}}", text, re.DOTALL)
    return {name: value for value, name in enumerate(re.findall(r"\w+", names))}


@cache
def _bodies() -> dict[str, str]:
    texts = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.[ch]"))
    return {name: body for text in texts for body, name in _STRUCT.findall(text)}
