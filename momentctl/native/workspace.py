"""A tree of structs with the program that works on it, compiled for this processor if that is asked and possible."""

from typing import Any
from weakref import WeakKeyDictionary

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.native.binding import Function, Library, Struct
from momentctl.native.compiler import Compiler
from momentctl.native.declarations import declared
from momentctl.native.laws import compiled_functions
from momentctl.native.library import compile_library, compiling, installed, working_compiler
from momentctl.native.programs import PROGRAMS, with_includes
from momentctl.native.source import gcc_options

MOST_COMPILED_STEPS = 15_000
"""A compiler takes several seconds for a law of this length, so a longer one is interpreted."""

_SUBJECT = "the controller and its laws"
# The hot loops are vectorised by hand or are plain sums, so -O3 would only double the compiler's time.
_OPTIONS = gcc_options("O2", "vect-cost-model=dynamic")
# A law has no loop, and gains only fused multiplications from more.
_LAW_OPTIONS = gcc_options("O1", "expensive-optimizations")
# For each graph, its function as each compiler has built it.
_ENTRIES: WeakKeyDictionary[Graph, dict[Compiler, Function]] = WeakKeyDictionary()


def compiling_program(name: str) -> Any:
    """Return a context in which the program `name` is compiled meanwhile, for `program` to have at once."""
    return compiling(program_source(name), _SUBJECT)


def program(name: str, root: Struct, compiled: bool) -> Library:
    """Return the program `name` for the tree `root`. If it is `compiled`, so are the tree's hot laws."""
    library = compile_library(program_source(name), _SUBJECT) if compiled else None
    if library is None:
        # The installed program has vectors of another length than compiled laws.
        for law in _hot_laws(root):
            law.compiled = None
        return installed(name)
    compile_laws(root)
    return library


def compile_laws(root: Struct) -> None:
    """Have the hot laws of the tree `root` run as compiled code, for a program that is compiled too."""
    if (compiler := working_compiler()) is None:
        return
    laws = _hot_laws(root)
    graphs = dict.fromkeys(each.origin.graph for each in laws)
    new = {f"law{k}": graph for k, graph in enumerate(graphs) if compiler not in _ENTRIES.setdefault(graph, {})}
    if new and (built := compile_library(_LAW_OPTIONS + compiled_functions(new), _SUBJECT)) is not None:
        for function, graph in new.items():
            _ENTRIES[graph][compiler] = built.function(function)
    for each in laws:
        each.compiled = _ENTRIES[each.origin.graph].get(compiler)


def _hot_laws(root: Struct) -> list[Struct]:
    laws = [each for _, each in root.walk() if each.kind == "Law" and each.origin.hot]
    return [each for each in laws if each.length <= MOST_COMPILED_STEPS]


def memories(root: Struct) -> dict[str, Struct]:
    """Return the structs in which the tree `root` remembers from step to step, by the path of fields to each.

    Those are its fields named `memory`. Such a struct begins with its numbers, which are doubles, and has no pointers
    but to its own arrays.
    """
    return {path: struct for path, struct in root.walk() if path.endswith("memory/")}


def arrays_of(memory: Struct) -> dict[str, Array]:
    """Return the arrays of such a struct by name."""
    return {name: getattr(memory, name) for name, field in declared(memory.kind).items() if field.pointers}


def kept(root: Struct) -> dict[str, Array]:
    """Return every number and array of those `memories`, in place."""
    found: dict[str, Array] = {}
    for path, memory in memories(root).items():
        numbers = zip(declared(memory.kind), memory.numbers()[:, None], strict=False)
        found |= {path + name: value for name, value in (*numbers, *arrays_of(memory).items())}
    return found


def program_source(name: str) -> str:
    """Return the whole text of the program `name`, as it is compiled for this processor."""
    return with_includes(f"{_OPTIONS}#define NATIVE_LANES\n{PROGRAMS[name]}")
