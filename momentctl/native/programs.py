"""The package's own C programs, and the form in which they are installed with it.

A program is built in two ways from one text: at run time for this processor, with compiled laws, and by the installer
for any, with the laws interpreted. Under `FIXED_SIZES`, the sizes are macros and the laws are inlined.

The installer loads this file on its own, so it imports nothing but the standard library.
"""

import hashlib
import re
from pathlib import Path

PACKAGE = Path(__file__).parents[1]
FOLDER = PACKAGE / "native" / "built"

PROGRAMS = {
    "collisions": '#define BYTES 8\n#include "dynamics/walls/clearance.c"\n',
    "reduction": '#include "models/reduction.c"\n',
    "solver": '#include "solvers/step.c"\n',
    "controller": '#include "mpc/controller.c"\n',
    "search_float32": '#define SINGLE 1\n#include "search/rollouts.c"\n',
    "search_float64": '#include "search/rollouts.c"\n',
}

# These follow the user's own flags, and so override one that would hide the library's functions.
# On Windows, one function marked for export hides all others, and CasADi would mark its own.
_LIBRARY = ("-shared", "-fPIC", "-fvisibility=default", "-DCASADI_SYMBOL_EXPORT=")
FLAGS = (*_LIBRARY, "-O3", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi")

REORDER = ("-fopenmp-simd", "-fassociative-math", "-fno-signed-zeros", "-ffp-contract=fast")
"""Sums may be reordered into vector lanes. NaN keeps its meaning, unlike under -ffast-math."""

_INCLUDE = re.compile(r'^#include "([\w/]+\.[ch])"\n', re.MULTILINE)


def with_includes(source: str) -> str:
    """Return `source` with each `#include "path/in/package.c"` replaced by that file, where it first occurs."""
    seen: set[str] = set()

    def text(match: re.Match[str]) -> str:
        if match[1] in seen:
            return ""
        seen.add(match[1])
        return _INCLUDE.sub(text, (PACKAGE / match[1]).read_text(encoding="utf-8"))

    return _INCLUDE.sub(text, source)


def installed_path(name: str) -> Path:
    """Return where the program `name` is installed. The name holds a digest, so a stale build is never loaded."""
    digest = hashlib.sha256(with_includes(PROGRAMS[name]).encode()).hexdigest()[:16]
    return FOLDER / f"{name}-{digest}.so"
