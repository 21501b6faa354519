"""Roll out many manoeuvres on a few weighted points, on all cores.

A sample's result depends on no other sample, so it is the same however a batch is divided among the cores.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import CompilerWarning, warn
from momentctl.native import Struct, aligned_zeros, compile_library, installed, will_compile
from momentctl.native.laws import interpreted, lane_functions
from momentctl.native.source import ROW_UNIT, gcc_options, macros
from momentctl.search.course import Course
from momentctl.search.equations import RolloutLaws, steering_graphs
from momentctl.search.roadmap import Roadmap
from momentctl.search.scores import NUMBERS, Scores, as_scores
from momentctl.search.setting import Setting

SUBJECT = "the search"

# A compiler needs about a second for each 5,000 operations on vectors, which a search would no longer repay.
_MOST_COMPILED_OPERATIONS = 30_000
# A core is worth waking for this many operations, which take about a quarter of a millisecond.
_OPERATIONS_PER_CORE = 5e6
# The code is in vectors already. With these passes it runs as fast as with all, and compiles up to three times faster.
_PASSES = ("O1", "tree-vectorize", "peel-loops", "strict-aliasing", "expensive-optimizations")

# The sizes in `swarm.c` that a single decision does not read.
_ROLLOUT_SIZES: dict[str, Callable[[RolloutLaws], int]] = {
    "FEATURE_COUNT": lambda laws: laws.graphs["features"].size,
    "OBSERVED": lambda laws: laws.conditions.size,
    "ROW_COUNT": lambda laws: len(laws.conditions.labels),
    "DATA": lambda laws: laws.conditions.data_size,
    "TIMED": lambda laws: laws.swarm.externals.timed,
    "WALLED": lambda laws: bool(laws.swarm.geometry),
    "BOUNDED": lambda laws: laws.swarm.equations.bounded,
    "CROWD": lambda laws: laws.swarm.equations.crowd_size,
    "SENSED": lambda laws: laws.swarm.equations.sensed_size,
    "SOURCES": lambda laws: laws.graphs["kick"].sizes[1],
    "RECIPROCAL": lambda laws: laws.reciprocal,
}


def core_count() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Rollouts:
    """The roll-outs of `equations` by `rollouts.c`, on `cores` threads. Its interpreter serves if `compiled` is false.

    Attributes:
        compiled: Whether the laws run as C, and not in its interpreter.
    """

    def __init__(self, equations: RolloutLaws, compiled: bool = True) -> None:
        self.cores = core_count()
        self.equations = equations
        source = search_source(equations) if compiled else None
        if compiled and source is None and will_compile(SUBJECT):
            warn(
                f"The search is not compiled, as it has more than {_MOST_COMPILED_OPERATIONS:,} operations. It runs "
                "more slowly. Use fewer leaders or constraints, or set MOMENTCTL_COMPILE=0 to do without a compiler.",
                CompilerWarning,
            )
        library = None if source is None else compile_library(source, SUBJECT)
        self.compiled = library is not None
        self._swarm = None
        if library is None:
            library = installed(f"search_{np.dtype(equations.dtype)}")
            laws = {name: interpreted(graph, equations.dtype) for name, graph in equations.graphs.items()}
            self._swarm = _swarm_struct(_sizes(equations), laws)
        self._maps = _roadmaps(equations.course, equations.dtype)
        self.lanes = library.function("lanes", int)()
        self._roll_outs = library.function("roll_outs")

    def __call__(self, setting: Setting, manoeuvres: Array) -> Scores:
        """Return what `manoeuvres` `(S, size)` do."""
        equations = self.equations
        samples = np.ascontiguousarray(manoeuvres, equations.dtype)
        count = len(samples)
        scores: Any = np.empty((count, NUMBERS + equations.swarm.domain.dimension), equations.dtype)
        ends: Any = np.empty((count, *setting.points.shape), equations.dtype)
        inputs: Any = np.empty((count, setting.steps, len(setting.previous)), equations.dtype)
        roll_outs = self._roll_outs.bind(
            Struct("Setting", swarm=self._swarm, **self._maps, **setting._asdict()), samples
        )
        vectors = samples.shape[1] + setting.steps * len(setting.previous)

        def run(first: int, last: int) -> None:
            roll_outs(first, last, scores, ends, inputs, aligned_zeros(vectors, ROW_UNIT))

        batches = -(-count // self.lanes)
        each = equations.operations(setting.point_count, setting.substeps, bool(setting.posts))
        total = count * setting.steps * setting.checks * each
        threads = max(1, min(self.cores, batches, int(total / _OPERATIONS_PER_CORE)))
        cuts = [min(count, self.lanes * (batches * k // threads)) for k in range(threads + 1)]
        if threads == 1:
            run(0, count)
        else:
            # The pool ends with the call, so no thread outlives a search or is lost in a fork.
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, cuts, cuts[1:]))
        return as_scores(scores.T, ends, inputs)


class Decisions:
    """Single decisions of the steering laws on `course`, by the same C in its interpreter."""

    def __init__(self, course: Course) -> None:
        self._shared = steering_fields(course)
        self._decide = installed("search_float64").function("decide")

    def __call__(self, setting: Setting, knot: Array, options: Array) -> tuple[Array, Array]:
        """Return the inputs, and `knot` with the waypoints that they head for."""
        inputs = np.empty(len(setting.previous))
        knot = np.array(knot, dtype=float)
        self._decide(Struct("Setting", **self._shared, **setting._asdict()), knot, options, inputs)
        return inputs, knot


def steering_fields(course: Course, hot: bool = False) -> dict[str, Struct]:
    """Return the swarm and the roadmaps of a `Setting` for single decisions on `course`."""
    laws = {name: interpreted(graph, hot=hot) for name, graph in steering_graphs(course).items()}
    return {"swarm": _swarm_struct(_steering_sizes(course), laws), **_roadmaps(course, np.float64)}


def _swarm_struct(sizes: dict[str, int], laws: dict[str, Struct]) -> Struct:
    return Struct("Swarm", **{name.lower(): size for name, size in sizes.items()}, **laws)


def search_source(equations: RolloutLaws) -> str | None:
    """Return the C of the roll-outs of `equations`, or `None` if it is too large to be worth compiling."""
    if sum(len(graph.steps) for graph in equations.graphs.values()) > _MOST_COMPILED_OPERATIONS:
        return None
    defined = macros({"FIXED_SIZES": 1} | _sizes(equations))
    laws = lane_functions(equations.graphs, equations.dtype)
    return f'{gcc_options(*_PASSES)}{laws}{defined}#include "search/rollouts.c"\n'


def _roadmaps(course: Course, dtype: type) -> dict[str, Struct]:
    def struct(roadmap: Roadmap) -> Struct:
        arrays: dict[str, Any] = {name: np.ascontiguousarray(array, dtype) for name, array in roadmap._asdict().items()}
        return Struct("Roadmap", edge_count=len(roadmap.edges), corner_count=len(roadmap.corners), **arrays)

    return dict(zip(("agents_map", "leaders_map"), map(struct, course.roadmaps), strict=True))


def _steering_sizes(course: Course) -> dict[str, int]:
    """Return the first sizes of the `Swarm` in `swarm.c`."""
    swarm = course.swarm
    return {
        "STATES": swarm.states.dimension,
        "DIMENSION": swarm.domain.dimension,
        "LEADERS": swarm.team.count,
        "OWN_STATES": swarm.team.states,
        "OWN_INPUTS": swarm.team.inputs,
        "INPUTS": swarm.input_size,
        "CONTEXT": swarm.externals.context_size,
        "HERDS": int(course.way is not None),
    }


def _sizes(equations: RolloutLaws) -> dict[str, int]:
    """Return all of those sizes."""
    sizes = {name: int(size(equations)) for name, size in _ROLLOUT_SIZES.items()}
    return _steering_sizes(equations.course) | sizes
