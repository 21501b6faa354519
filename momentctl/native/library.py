"""Compile generated C if that is wanted and possible, and else fall back on a program as it was installed.

    library = compile_library(sizes + laws + PROGRAMS["rollout"], "the model") or installed("rollout")

With `MOMENTCTL_COMPILE=0`, `will_compile` and `compile_library` decline in silence. Any other cause gives one
`CompilerWarning`.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import CompilerWarning, warn
from momentctl.native import cache
from momentctl.native.binding import Library
from momentctl.native.compiler import Build, Compiler, CompilerError, any_compiler, find_compiler
from momentctl.native.programs import PROGRAMS, installed_path, with_includes
from momentctl.native.source import code_size

MAX_CONSTANTS = 1_000_000
"""Writing more as C takes several seconds and much memory, and products of that size are bound by memory anyway."""

MAX_INSTRUCTIONS = 200_000
"""An optimising compiler needs minutes for more straight-line code than this."""

# CasADi's tables of 1,000 or more numbers.
_LARGE_TABLE = re.compile(r"^static const casadi_real (casadi_c\d+)\[(\d{4,})\] =\s*\{([^}]*)\};", re.MULTILINE)

# A process never unloads a library, so remembering each costs nothing. `None` stands for one that failed to build.
_LOADED: dict[tuple[Compiler, str], Library | None] = {}


def will_compile(what: str, functions: Iterable[ca.Function] = (), *, constants: int = 0) -> bool:
    """Tell, before any source is generated, whether a working compiler is present and the code is small enough.

    Args:
        what: The subject of a warning, such as "the model".
        functions: The CasADi functions to be compiled, if there are any yet.
        constants: How many numbers the code will store besides theirs.
    """
    if working_compiler() is None:
        return False
    size = code_size(functions)
    for count, limit, unit in (
        (size.constants + constants, MAX_CONSTANTS, "constants"),
        (size.instructions, MAX_INSTRUCTIONS, "instructions"),
    ):
        if count > limit:
            cause = f"it is too large, with {count:,} {unit} where the limit is {limit:,}"
            _warn_unused(what, cause, "Make it smaller")
            return False
    return True


def compile_library(source: str, what: str = "the generated code") -> Library | None:
    """Return the library of `source`, or `None` if it cannot be built here. `what` is the subject of a warning.

    `source` may include the package's C files. The same source gives the same library, so it must keep no state in
    static variables.
    """
    if (compiler := working_compiler()) is None:
        return None
    source = with_includes(source)
    key = compiler.key(source)
    with _building(compiler, key, source, what):
        pass
    return _LOADED[compiler, key]


@functools.cache
def installed(name: str) -> Library:
    """Return the program `name` of `PROGRAMS` in the form that serves every model.

    A checkout that was never installed, or whose C has changed since, has it built here whatever the settings say.
    """
    with suppress(OSError):
        return Library(installed_path(name))
    source = with_includes(PROGRAMS[name])
    try:
        compiler = any_compiler()
        key = compiler.key(source)
        if (library := cache.load(key)) is not None:
            return library
        with closing(Build(compiler, source)) as build:
            return build.library(key)
    except CompilerError as error:
        raise RuntimeError(
            f"momentctl's own C is missing from {installed_path(name).parent}, and cannot be built, as {error}. "
            "Install momentctl again with pip."
        ) from error


@contextmanager
def compiling(source: str | None, what: str) -> Iterator[None]:
    """Compile `source`, if there is any, while the block runs. `compile_library` then has it at once."""
    with ExitStack() as stack:
        if source is not None and (compiler := working_compiler()) is not None:
            source = with_includes(source)
            stack.enter_context(_building(compiler, compiler.key(source), source, what))
        yield


@contextmanager
def _building(compiler: Compiler, key: str, source: str, what: str) -> Iterator[None]:
    """Have `source` loaded by the end of the block. An exception in the block stops the compiler."""
    if (compiler, key) in _LOADED:
        yield
        return
    source, tables = _without_tables(source)
    if (library := cache.load(key)) is not None:
        yield
    else:
        with closing(Build(compiler, source)) as build:
            yield
            try:
                library = build.library(key)
            except CompilerError as error:
                _warn_unused(what, str(error), "Try another CC or a longer MOMENTCTL_COMPILE_TIMEOUT")
    for name, table in tables.items():
        if library is not None:
            library.fill(name, table)
    _LOADED[compiler, key] = library


def _without_tables(source: str) -> tuple[str, dict[str, Array]]:
    """Replace large tables by empty arrays, to be filled after loading: a compiler is slow to parse numbers."""
    tables: dict[str, Array] = {}

    def declare(match: re.Match[str]) -> str:
        macro, size, numbers = match.groups()
        if "casadi" in numbers:  # casadi_inf or casadi_nan
            return match[0]
        name = f"momentctl_table_{len(tables)}"
        tables[name] = np.array(numbers.split(","), dtype=float)[: int(size)]
        return f"#undef {macro}\n#define {macro} {name}\ndouble {name}[{size}] __attribute__((aligned(64)));"

    return _LARGE_TABLE.sub(declare, source), tables


def working_compiler() -> Compiler | None:
    try:
        return find_compiler()
    except CompilerError as error:
        _warn_broken(str(error))
        return None


# One controller asks for several libraries, and the user should hear of a broken compiler once.
@functools.lru_cache(maxsize=8)
def _warn_broken(cause: str) -> None:
    _warn_unused("anything", cause, "Set CC to a C compiler that works")


def _warn_unused(what: str, cause: str, remedy: str) -> None:
    warn(
        f"No C compiler is used for {what}, as {cause}. The results are the same, but come more slowly. "
        f"{remedy}, or set MOMENTCTL_COMPILE=0 to do without a compiler.",
        CompilerWarning,
    )
