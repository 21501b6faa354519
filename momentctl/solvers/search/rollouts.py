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
from momentctl.core.errors import CompilerWarning, warn
from momentctl.core.native import compile_library, will_compile
from momentctl.solvers.search.equations import Equations
from momentctl.solvers.search.lanes import ArrayFunction, c_source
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
# The leading fields of `Scores`, which are one number for each sample.
_SCORES = 3


class Scores(NamedTuple):
    """What S roll-outs gave.

    Attributes:
        cost: `(S,)`; infinite if the roll-out diverged.
        violation: Of the hard rows, in scales: the worst, plus the mean over time of their sum. `(S,)`.
        contact: How far the walls have pushed the points, on average and summed over the axes, `(S,)`.
        midway: The centroid after half the steps, `(S, d)`.
        ends: The points at the end, `(S, n, states)`.
        inputs: `(S, N, inputs)`, if they were asked for, and else empty.
    """

    cost: Array
    violation: Array
    contact: Array
    midway: Array
    ends: Array
    inputs: Array


class Rollouts(Protocol):
    """(setting, manoeuvres `(S, size)`, whether to keep the inputs) → scores."""

    compiled: bool

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores: ...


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

    compiled = True

    def __init__(self, equations: Equations, library: ctypes.CDLL) -> None:
        self.cores = core_count()
        self._equations = equations
        self._library = library
        self._lanes = library.lanes()
        pointer = ctypes.c_void_p
        library.roll_outs.argtypes = (pointer, pointer, ctypes.c_int, ctypes.c_int, *[pointer] * 4)
        library.roll_outs.restype = None

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores:
        equations = self._equations
        samples = np.ascontiguousarray(manoeuvres, equations.dtype)
        count = len(samples)
        scores: Any = np.empty((count, _SCORES + equations.swarm.domain.dimension), equations.dtype)
        ends: Any = np.empty((count, *setting.points.shape), equations.dtype)
        inputs: Any = np.empty((count * keep_inputs, setting.steps, len(setting.previous)), equations.dtype)
        shared = _Setting(*(value if isinstance(value, int) else value.ctypes.data for value in setting))
        vectors = samples.shape[1] + setting.steps * len(setting.previous)

        def run(first: int, last: int) -> None:
            work = np.empty((vectors + 1) * _ALIGNMENT, np.uint8)
            aligned = work.ctypes.data + -work.ctypes.data % _ALIGNMENT
            kept = inputs.ctypes.data if keep_inputs else None
            results = scores.ctypes.data, ends.ctypes.data, kept
            self._library.roll_outs(ctypes.addressof(shared), samples.ctypes.data, first, last, *results, aligned)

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
        return _scores(scores.T, ends, inputs)


class ArrayRollouts:
    """The algorithm of `rollouts.c` in NumPy. Samples lie along the last axis of every array."""

    compiled = False

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._graphs = {name: ArrayFunction(graph, equations.dtype) for name, graph in equations.graphs.items()}

    def __call__(self, setting: Setting, manoeuvres: Array, keep_inputs: bool = False) -> Scores:
        with np.errstate(all="ignore"):
            scores, ends, inputs = self._roll_out(setting, np.ascontiguousarray(manoeuvres.T, self._equations.dtype))
        return _scores(scores, ends.T, inputs.transpose(2, 0, 1)[: len(manoeuvres) * keep_inputs])

    def _roll_out(self, s: Setting, manoeuvres: Any) -> tuple[Any, Any, Any]:
        swarm = self._equations.swarm
        samples = manoeuvres.shape[1:]
        split = s.knots * self._equations.channels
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
        cost, worst, broken, contact = np.zeros((4, *samples))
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
                    free, y = self._advance(s, h, s.kicks[j].T[..., None] if s.noisy else 0, u, context, x, y)
                    x = self._graphs["confine"](x.shape[1:], x, free) if swarm.geometry else free
                    if swarm.geometry:
                        contact += s.weights @ np.abs(x - free)[: swarm.domain.dimension].sum(axis=0)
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
            if step == s.steps // 2:
                midway = centroid
        return (cost, worst + broken / (s.steps * s.checks), contact, *midway), x, np.array(inputs)

    def _advance(self, s: Setting, h: Any, kick: Any, u: Any, context: Any, x: Any, y: Any) -> tuple[Any, Any]:
        """Take one step of Heun's method as if there were no walls, and move the clock in `context`."""
        dx, dy = self._rates(s, x, y, u, context)
        ahead = x + h * dx + kick
        if self._equations.swarm.externals.timed:
            context[-1] += h
        dx_ahead, dy_ahead = self._rates(s, ahead, y + h * dy, u, context)
        return x + h / 2 * (dx + dx_ahead) + kick, y + h / 2 * (dy + dy_ahead)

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


def _scores(scores: Any, ends: Any, inputs: Any) -> Scores:
    table = np.array(scores, dtype=float)
    diverged = ~np.isfinite(table).all(axis=0)
    table[:, diverged] = 0
    table[0, diverged] = np.inf
    ends[diverged] = 0
    cost, violation, contact = table[:_SCORES]
    return Scores(cost, violation, contact, table[_SCORES:].T, ends, inputs.astype(float))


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
        "SCORES": _SCORES + swarm.domain.dimension,
        "PAIRS": swarm.pair_rate is not None,
        "RECIPROCAL": equations.reciprocal,
        "MOST_POINTS": MOST_POINTS,
        "PACE": PACE,
        "OPTIONS": OPTIONS,
    }
    macros = "\n".join(f"#define {name} {int(size)}" for name, size in sizes.items())
    driver = files(__package__).joinpath("rollouts.c").read_text(encoding="utf-8")
    return "\n".join([c_source(equations.graphs, equations.dtype), macros, driver])
