"""Compile generated C where a compiler is present. Every caller has a path that needs none."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

_COMMON = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-w"]
_REORDER = ["-fopenmp-simd", "-fassociative-math", "-fno-signed-zeros", "-ffp-contract=fast"]
# The fastest flags first. NaN keeps its meaning under all of them, unlike under -ffast-math.
_ATTEMPTS = [
    [*_REORDER, "-march=native", "-mprefer-vector-width=512", "-DVECTOR_MATH", "-lmvec"],
    [*_REORDER, "-march=native"],
    [],
]
_PRELUDE = """#include <math.h>
#ifdef VECTOR_MATH
#define VECTOR __attribute__((simd("notinbranch")))
VECTOR double exp(double); VECTOR double log(double); VECTOR double pow(double, double);
VECTOR double sin(double); VECTOR double cos(double);
#endif
"""


def compile_library(source: str) -> ctypes.CDLL | None:
    """Build and load `source`, or return `None` if that is not possible here.

    The compiler is the one that the environment variable `CC` names, or else `cc`. Setting
    `MOMENTCTL_COMPILE=0` turns compilation off. Nothing stays on disk.
    """
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if os.environ.get("MOMENTCTL_COMPILE") == "0" or shutil.which(compiler[0]) is None:
        return None
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        code, library = Path(folder, "generated.c"), Path(folder, "generated.so")
        code.write_text(_PRELUDE + source, encoding="utf-8")
        for flags in _ATTEMPTS:
            command = [*compiler, str(code), "-o", str(library), *_COMMON, *flags, "-lm"]
            try:
                subprocess.run(command, check=True, capture_output=True)
                return ctypes.CDLL(str(library))
            except (subprocess.CalledProcessError, OSError):
                continue
    return None
