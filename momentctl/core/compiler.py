"""Find the C compiler that the environment asks for, and run it within a time limit."""

import ctypes
import functools
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from momentctl.core.errors import InputError

TIME_LIMIT = 120.0
"""Seconds for one run of the compiler, unless `MOMENTCTL_COMPILE_TIMEOUT` says otherwise. Models take a few."""

# A compiler that needs longer for one line has hung. The first run of ziglang's takes several seconds.
_PROBE_TIME_LIMIT = 40.0
_DEFAULT_NAMES = ("cc", "gcc", "clang")
_OFF = ("0", "false", "no", "off", "n", "f", "none", "never", "disable", "disabled")
_ON = ("", "1", "true", "yes", "on", "y", "t", "auto", "always", "enable", "enabled")

# These follow the user's own flags, and so override one that would hide the library's functions.
_COMMON = ("-O3", "-shared", "-fPIC", "-fvisibility=default", "-fno-math-errno", "-fno-trapping-math")
# Sums may be reordered into vector lanes. NaN keeps its meaning, unlike under -ffast-math.
_REORDER = ("-fopenmp-simd", "-fassociative-math", "-fno-signed-zeros", "-ffp-contract=fast")
_FASTEST_FIRST = (
    (*_REORDER, "-march=native", "-mprefer-vector-width=512", "-DVECTOR_MATH", "-lmvec"),
    (*_REORDER, "-march=native"),
    _REORDER,
    (),
)
_PRELUDE = """#include <math.h>
#if defined(__clang__)
/* A loop that cannot be vectorised is still correct. */
#pragma clang diagnostic ignored "-Wpass-failed"
#elif defined(VECTOR_MATH)
/* glibc has vector forms of these, but declares them only under -ffast-math. */
#define VECTOR __attribute__((simd("notinbranch")))
VECTOR double exp(double); VECTOR double log(double); VECTOR double pow(double, double);
VECTOR double sin(double); VECTOR double cos(double);
#undef VECTOR
#endif
"""
_PROBE = "double probe(double x) { return exp(x); }\n"
# The most characters of the compiler's output that go into a warning.
_LONGEST_MESSAGE = 300


class CompilerError(Exception):
    """The compiler cannot be used. The message completes "..., as"."""


class _TimeLimitError(CompilerError):
    """Trying again with other flags would only wait again."""


class Compiler(NamedTuple):
    """A command, flags that it is known to accept, and the seconds that one run may take."""

    command: tuple[str, ...]
    flags: tuple[str, ...]
    time_limit: float

    def build(self, source: str) -> ctypes.CDLL:
        """Compile and load `source`, which may use `math.h`. Nothing stays on disk."""
        try:
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                code = Path(folder, "generated.c")
                library = Path(folder, "generated.so")
                code.write_text(_PRELUDE + source, encoding="utf-8")
                self._run([str(code), "-o", str(library), *_COMMON, *self.flags, "-lm"], Path(folder, "output.txt"))
                return ctypes.CDLL(str(library))
        except OSError as error:
            raise CompilerError(f"no library from {self.name!r} could be built and loaded: {error}") from error

    @property
    def name(self) -> str:
        """The command, for messages."""
        return " ".join(self.command)

    def _run(self, arguments: list[str], log: Path) -> None:
        with log.open("wb") as output:
            # In a session of its own, the driver can be stopped together with the passes that it starts.
            process = subprocess.Popen(
                [*self.command, *arguments],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                env=os.environ | {"TMPDIR": str(log.parent)},
            )
        # `wait(timeout)` would poll, and lose up to 50 ms on every run.
        waiter = threading.Thread(target=process.wait, daemon=True)
        try:
            waiter.start()
            waiter.join(self.time_limit)
        finally:
            if unfinished := process.returncode is None:
                _stop(process)
        if unfinished:
            raise _TimeLimitError(f"{self.name!r} did not finish within the time limit of {self.time_limit:g} s")
        if process.returncode:
            lines = log.read_text(errors="replace").replace(str(log.parent) + os.sep, "").strip().splitlines()
            first = next((line for line in lines if "error" in line.lower()), lines[-1] if lines else "no message")
            raise CompilerError(f"{self.name!r} failed with status {process.returncode}: {first[:_LONGEST_MESSAGE]}")


def find_compiler() -> Compiler | None:
    """Return a compiler that works, or `None` if compiling is turned off or the machine has no compiler.

    Raises:
        CompilerError: There is one, or `CC` names one, but it does not work.
    """
    if not _wanted():
        return None
    text = os.environ.get("CC", "").strip()
    readings = _readings(text) if text else ([name] for name in _DEFAULT_NAMES)
    for program, *arguments in readings:
        if path := shutil.which(os.path.expanduser(program)):
            outcome = _probed((path, *arguments), _time_limit(), os.stat(path).st_mtime_ns)
            if isinstance(outcome, str):
                raise CompilerError(outcome)
            return outcome
    if text:
        raise CompilerError(f"CC={text!r} names no program that can be run")
    return None


def _wanted() -> bool:
    text = os.environ.get("MOMENTCTL_COMPILE", "")
    word = text.strip().lower()
    if word not in _ON + _OFF:
        raise InputError(
            f"MOMENTCTL_COMPILE must be 1 or 0, true or false, yes or no, on or off, got {text!r}. Set one of them."
        )
    return word in _ON


def _time_limit() -> float:
    text = os.environ.get("MOMENTCTL_COMPILE_TIMEOUT", "").strip()
    with suppress(ValueError):
        if 0 < (limit := float(text or TIME_LIMIT)) < float("inf"):
            return limit
    raise InputError(f"MOMENTCTL_COMPILE_TIMEOUT must be a positive number of seconds, got {text!r}. Set 60, say.")


def _readings(text: str) -> Iterator[list[str]]:
    """Yield the ways in which `CC` may be meant: a path, a shell's command line, or a bare path and then flags."""
    yield [text]
    with suppress(ValueError):
        yield shlex.split(text)
    with suppress(ValueError):
        # As on Windows, where a backslash escapes nothing.
        yield [word.strip('"') for word in shlex.split(text, posix=False)]
    words = text.split(" ")
    for count in range(1, len(words)):
        yield [" ".join(words[:count]), *filter(None, words[count:])]


@functools.lru_cache(maxsize=8)
def _probed(command: tuple[str, ...], time_limit: float, modified: int) -> Compiler | str:
    """Return `command` with the fastest flags that build a tiny library, or the reason why none do.

    So no large source is tried twice. `modified` only keys the cache, in case the program is replaced.
    """
    for flags in _FASTEST_FIRST:
        compiler = Compiler(command, flags, min(time_limit, _PROBE_TIME_LIMIT))
        try:
            if hasattr(compiler.build(_PROBE), "probe"):
                return compiler._replace(time_limit=time_limit)
            reason = f"{compiler.name!r} builds libraries that export no C function"
        except _TimeLimitError as error:
            return str(error)
        except CompilerError as error:
            reason = str(error)
    return reason


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
