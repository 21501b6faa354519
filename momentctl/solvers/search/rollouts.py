"""Roll out many manoeuvres on a few weighted points: compiled and on all cores, or in NumPy.

A sample's result depends on no other sample, so it is the same however a batch is divided among the cores.
"""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any, NamedTuple, Protocol

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.native import compile_library, will_compile
from momentctl.solvers.search.equations import Equations
from momentctl.solvers.search.lanes import ArrayFunction, c_source
from momentctl.solvers.search.setting import Setting
from momentctl.solvers.search.steering import PACE, VIA, channel_count

MOST_POINTS = 64
"""The compiled roll-out keeps its points on the stack."""

# A compiler needs about a second for each 5,000 operations on vectors, which a search would no longer repay.
_MOST_COMPILED_OPERATIONS = 30_000
# A core is worth waking for this many operations, which take about a quarter of a millisecond.
_OPERATIONS_PER_CORE = 5e6
# The widest vector, in bytes.
_ALIGNMENT = 64


class Scores(NamedTuple):
    """What S roll-outs gave.

    Attributes:
        cost: `(S,)`; infinite if the roll-out diverged.
        violation: Of the hard rows, in scales: the worst, plus the mean over time of their sum. `(S,)`.
        approach: The centroid's least distance from the manoeuvre's `VIA` point, `(S,)`.
        inputs: `(S, N, inputs)`, if they were asked for, and else empty.
    """

    cost: Array
    violation: Array
    approach: Array
    inputs: Array


class Rollouts(Protocol):
    """(setting, manoeuvres `(S, size)`, whether to keep the inputs) → scores."""

    compiled: bool

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores: ...


def make_rollouts(equations: Equations) -> Rollouts:
    """Return the compiled roll-outs of `equations` if there is a compiler, and else those in NumPy."""
    small = sum(len(graph.steps) for graph in equations.graphs.values()) <= _MOST_COMPILED_OPERATIONS
    library = compile_library(_source(equations), "the search") if small and will_compile("the search") else None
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

    compiled = True

    def __init__(self, equations: Equations, library: ctypes.CDLL) -> None:
        self.cores = core_count()
        self._equations = equations
        self._library = library
        self._lanes = library.lanes()
        pointer = ctypes.c_void_p
        library.roll_outs.argtypes = (pointer, pointer, ctypes.c_int, ctypes.c_int, pointer, pointer, pointer)
        library.roll_outs.restype = None

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores:
        equations = self._equations
        samples = np.ascontiguousarray(manoeuvres, equations.dtype)
        count = len(samples)
        scores: Any = np.empty((count, 3), equations.dtype)
        inputs: Any = np.empty((count * keep_inputs, setting.steps, len(setting.previous)), equations.dtype)
        shared = _Setting(*(value if isinstance(value, int) else value.ctypes.data for value in setting))
        vectors = samples.shape[1] + setting.steps * len(setting.previous)

        def run(first: int, last: int) -> None:
            work = np.empty((vectors + 1) * _ALIGNMENT, np.uint8)
            aligned = work.ctypes.data + -work.ctypes.data % _ALIGNMENT
            kept = inputs.ctypes.data if keep_inputs else None
            self._library.roll_outs(
                ctypes.addressof(shared), samples.ctypes.data, first, last, scores.ctypes.data, kept, aligned
            )

        batches = -(-count // self._lanes)
        total = count * setting.steps * setting.checks * equations.operations(setting.point_count, setting.substeps)
        threads = max(1, min(self.cores, batches, int(total / _OPERATIONS_PER_CORE)))
        ends = [min(count, self._lanes * (batches * k // threads)) for k in range(threads + 1)]
        # The pool ends with the call, so no thread outlives a search or is lost in a fork.
        with ThreadPoolExecutor(threads) as pool:
            others = [pool.submit(run, ends[k], ends[k + 1]) for k in range(1, threads)]
            run(ends[0], ends[1])
            for other in others:
                other.result()
        return _scores(scores.T, inputs)


class ArrayRollouts:
    """The algorithm of `rollouts.c` in NumPy. Samples lie along the last axis of every array."""

    compiled = False

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._graphs = {name: ArrayFunction(graph, equations.dtype) for name, graph in equations.graphs.items()}

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores:
        with np.errstate(all="ignore"):
            scores, inputs = self._roll_out(setting, np.ascontiguousarray(manoeuvres.T, self._equations.dtype))
        return _scores(scores, inputs.transpose(2, 0, 1)[: len(manoeuvres) * keep_inputs])

    def _roll_out(self, s: Setting, manoeuvres: Any) -> tuple[Any, Any]:
        swarm = self._equations.swarm
        samples = manoeuvres.shape[1:]
        split = s.knots * channel_count(swarm)
        knots = manoeuvres[:split].reshape(s.knots, -1, *samples)
        options = manoeuvres[split:]
        dt = s.spans[0] * options[PACE]
        length = dt / s.checks
        h = length / s.substeps
        x, y, previous, context = (
            np.repeat(start[..., None], samples[0], axis=-1) for start in (s.points.T, s.leaders, s.previous, s.context)
        )
        roots = np.zeros((s.steps, s.goals, s.goals), manoeuvres.dtype)
        roots[:, s.root_rows, s.root_columns] = s.roots
        cost, worst, broken = np.zeros((3, *samples))
        nearest = np.full(samples, np.inf)
        inputs = []
        before, centroid = self._observe(s, 0, x, y)
        for step in range(s.steps):
            knot = s.knot[step]
            wanted = knots[knot] + s.blend[step] * (knots[knot + 1] - knots[knot])
            elapsed = dt if step else s.spans[1]
            u = self._graphs["steer"](samples, wanted, options, centroid, y, previous, [elapsed], context)
            cost += s.effort @ u**2 + s.smoothness @ (u - previous) ** 2
            inputs.append(u)
            previous = u
            for k in range(step * s.checks, (step + 1) * s.checks):
                for j in range(k * s.substeps, (k + 1) * s.substeps):
                    x, y = self._advance(s, h, s.kicks[j].T[..., None] if s.noisy else 0, u, context, x, y)
                after, centroid = self._observe(s, k + 1, x, y)
                values = self._graphs["rows"](samples, before, u, after, [length], s.data[k])
                excess = np.maximum(s.margins[k, :, None] - values, 0)
                cost += s.soft @ excess**2
                broken += s.hard @ excess
                worst = np.maximum(worst, (s.hard[:, None] * excess).max(axis=0, initial=0))
                before = after
            tracked = before[s.tracked]
            residuals = roots[step] @ (tracked - s.references[step, :, None])
            cost += s.prices[step] @ tracked + np.sum(residuals**2, axis=0)
            nearest = np.minimum(nearest, np.sum((centroid - options[VIA:]) ** 2, axis=0))
        return (cost, worst + broken / (s.steps * s.checks), np.sqrt(nearest)), np.array(inputs)

    def _advance(self, s: Setting, h: Any, kick: Any, u: Any, context: Any, x: Any, y: Any) -> tuple[Any, Any]:
        """Take one step of Heun's method, and move the clock in `context`."""
        dx, dy = self._rates(s, x, y, u, context)
        ahead = self._confine(x, x + h * dx + kick)
        if self._equations.swarm.externals.timed:
            context[-1] += h
        dx_ahead, dy_ahead = self._rates(s, ahead, y + h * dy, u, context)
        return self._confine(x, x + h / 2 * (dx + dx_ahead) + kick), y + h / 2 * (dy + dy_ahead)

    def _confine(self, x: Any, moved: Any) -> Any:
        swarm = self._equations.swarm
        return self._graphs["confine"](x.shape[1:], x, moved) if swarm.geometry else moved

    def _rates(self, s: Setting, x: Any, y: Any, u: Any, context: Any) -> tuple[Any, Any]:
        """Return the rates of the points `(states, n, S)` and of the leaders."""
        common = u[self._equations.swarm.team.input_size :]
        dx = self._graphs["own_rate"](x.shape[1:], x, y, common, context)
        if "pair_rate" in self._graphs:
            first, second, sums = _pairs(s.weights, self._equations.reciprocal)
            shape = (len(first), x.shape[2])
            dx += sums @ self._graphs["pair_rate"](shape, x[:, first], x[:, second], common, context)
        return dx, self._graphs["leader_rate"](x.shape[2:], y, u, context)

    def _observe(self, s: Setting, node: int, x: Any, y: Any) -> tuple[Any, Any]:
        """Return w and the centroid."""
        means = s.weights @ self._graphs["features"](x.shape[1:], x)
        observed = self._graphs["combine"](x.shape[2:], means, y) + s.offsets[node, :, None]
        return observed, s.weights @ x[: self._equations.swarm.domain.dimension]


def _pairs(weights: Any, reciprocal: bool) -> tuple[Any, Any, Any]:
    """Return the two points of each pair to evaluate, and the matrix that sums their effects on each point."""
    index = np.arange(len(weights))
    first, second = np.nonzero((index[:, None] < index) | (not reciprocal))
    sums = (index[:, None] == first) * weights[second]
    if reciprocal:
        sums -= (index[:, None] == second) * weights[first]
    return first, second, sums


def _scores(scores: Any, inputs: Any) -> Scores:
    cost, violation, approach = np.array(scores, dtype=float)
    diverged = ~(np.isfinite(cost) & np.isfinite(violation) & np.isfinite(approach))
    cost[diverged] = np.inf
    violation[diverged] = approach[diverged] = 0
    return Scores(cost, violation, approach, inputs.astype(float))


def _source(equations: Equations) -> str:
    swarm = equations.swarm
    conditions = equations.conditions
    sizes = {
        "STATES": swarm.states.dimension,
        "DIMENSION": swarm.domain.dimension,
        "LEADER_STATES": swarm.team.state_size,
        "LEADER_INPUTS": swarm.team.input_size,
        "INPUTS": swarm.input_size,
        "CHANNELS": channel_count(swarm),
        "CONTEXT": swarm.externals.context_size,
        "FEATURES": equations.graphs["features"].size,
        "OBSERVED": conditions.size,
        "ROWS": len(conditions.labels),
        "DATA": conditions.data_size,
        "TIMED": swarm.externals.timed,
        "WALLED": bool(swarm.geometry),
        "PAIRS": swarm.pair_rate is not None,
        "RECIPROCAL": equations.reciprocal,
        "MOST_POINTS": MOST_POINTS,
        "PACE": PACE,
        "VIA": VIA,
    }
    macros = "\n".join(f"#define {name} {int(size)}" for name, size in sizes.items())
    driver = files(__package__).joinpath("rollouts.c").read_text(encoding="utf-8")
    return "\n".join([c_source(equations.graphs, equations.dtype), macros, driver])
