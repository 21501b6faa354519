"""Roll out many manoeuvres on a few weighted points: compiled and on all cores, or in NumPy.

A sample's result depends on no other sample, so it is the same however a batch is divided among the cores.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import CompilerWarning, warn
from momentctl.core.native import compile_library, will_compile
from momentctl.models.rollout_native import gcc_options
from momentctl.solvers.search.equations import Equations
from momentctl.solvers.search.lanes import c_source
from momentctl.solvers.search.rollouts_numpy import ArrayRollouts
from momentctl.solvers.search.scores import NUMBERS, Rollouts, Scores, as_scores
from momentctl.solvers.search.setting import Setting
from momentctl.solvers.search.steering import OPTIONS, PACE

MOST_POINTS = 64
"""The compiled roll-out keeps its points on the stack."""

# A compiler needs about a second for each 5,000 operations on vectors, which a search would no longer repay.
_MOST_COMPILED_OPERATIONS = 30_000
# A core is worth waking for this many operations, which take about a quarter of a millisecond.
_OPERATIONS_PER_CORE = 5e6
# The widest vector, in bytes.
_ALIGNMENT = 64
# The code is in vectors already. With these passes it runs as fast as with all, and compiles up to three times faster.
_PASSES = ("O1", "tree-vectorize", "peel-loops", "strict-aliasing", "expensive-optimizations")


def make_rollouts(equations: Equations) -> Rollouts:
    """Return the compiled roll-outs of `equations` if there is a compiler, and else those in NumPy."""
    library = None
    size = sum(len(graph.steps) for graph in equations.graphs.values())
    if will_compile("the search"):
        if size <= _MOST_COMPILED_OPERATIONS:
            library = compile_library(_source(equations), "the search")
        else:
            warn(
                f"The search is not compiled, as it is too large, with {size:,} operations where the limit is "
                f"{_MOST_COMPILED_OPERATIONS:,}. It runs more slowly. Use fewer leaders or constraints, or set "
                "MOMENTCTL_COMPILE=0 to do without a compiler.",
                CompilerWarning,
            )
    return ArrayRollouts(equations) if library is None else CompiledRollouts(equations, library)


def core_count() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Setting(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_int if kind is int else ctypes.c_void_p) for name, kind in Setting.__annotations__.items()
    ]


class CompiledRollouts:
    """The roll-outs of `rollouts.c`, on `cores` threads. ctypes releases the interpreter's lock while they run."""

    def __init__(self, equations: Equations, library: ctypes.CDLL) -> None:
        self.cores = core_count()
        self.equations = equations
        self._library = library
        self._lanes = library.lanes()
        pointer = ctypes.c_void_p
        library.roll_outs.argtypes = (pointer, pointer, *[ctypes.c_int] * 3, *[pointer] * 4)
        library.roll_outs.restype = None

    def __call__(self, setting: Setting, manoeuvres: Array, open_loop: Array | None = None) -> Scores:
        equations = self.equations
        samples = np.ascontiguousarray(manoeuvres, equations.dtype)
        count = len(samples)
        scores: Any = np.empty((count, NUMBERS + equations.swarm.domain.dimension), equations.dtype)
        ends: Any = np.empty((count, *setting.points.shape), equations.dtype)
        inputs: Any = np.empty((count, setting.steps, len(setting.previous)), equations.dtype)
        if open_loop is not None:
            inputs[:] = open_loop
        shared = _Setting(*(value if isinstance(value, int) else value.ctypes.data for value in setting))
        vectors = samples.shape[1] + setting.steps * len(setting.previous)

        def run(first: int, last: int) -> None:
            work = np.empty((vectors + 1) * _ALIGNMENT, np.uint8)
            aligned = work.ctypes.data + -work.ctypes.data % _ALIGNMENT
            given = (ctypes.addressof(shared), samples.ctypes.data, open_loop is not None)
            results = (scores.ctypes.data, ends.ctypes.data, inputs.ctypes.data)
            self._library.roll_outs(*given, first, last, *results, aligned)

        batches = -(-count // self._lanes)
        total = count * setting.steps * setting.checks * equations.operations(setting.point_count, setting.substeps)
        threads = max(1, min(self.cores, batches, int(total / _OPERATIONS_PER_CORE)))
        cuts = [min(count, self._lanes * (batches * k // threads)) for k in range(threads + 1)]
        # The pool ends with the call, so no thread outlives a search or is lost in a fork.
        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(run, cuts[k], cuts[k + 1]) for k in range(1, threads)]
            run(cuts[0], cuts[1])
            for other in others:
                other.result()
        return as_scores(scores.T, ends, inputs)


def _source(equations: Equations) -> str:
    swarm = equations.swarm
    conditions = equations.conditions
    sizes = {
        "STATES": swarm.states.dimension,
        "DIMENSION": swarm.domain.dimension,
        "LEADER_STATES": swarm.team.state_size,
        "LEADER_INPUTS": swarm.team.input_size,
        "INPUTS": swarm.input_size,
        "CHANNELS": equations.channels,
        "CONTEXT": swarm.externals.context_size,
        "FEATURES": equations.graphs["features"].size,
        "OBSERVED": conditions.size,
        "ROWS": len(conditions.labels),
        "DATA": conditions.data_size,
        "TIMED": swarm.externals.timed,
        "WALLED": bool(swarm.geometry),
        "SCORES": NUMBERS + swarm.domain.dimension,
        "PAIRS": swarm.pair_rate is not None,
        "RECIPROCAL": equations.reciprocal,
        "MOST_POINTS": MOST_POINTS,
        "PACE": PACE,
        "OPTIONS": OPTIONS,
    }
    macros = "\n".join(f"#define {name} {int(size)}" for name, size in sizes.items())
    driver = files(__package__).joinpath("rollouts.c").read_text(encoding="utf-8")
    return "\n".join([gcc_options(*_PASSES), c_source(equations.graphs, equations.dtype), macros, driver])
