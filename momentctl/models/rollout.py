"""Integrate a model along held inputs, with the sensitivities of each interval.

A step solves the model's linearisation nearly exactly: two half steps of an L-stable rational function that
needs one matrix inverse. What the linearisation left out, seen at the step's end, then corrects the step to
third order and decides whether to halve it. `rollout.c` is the same algorithm, compiled.
"""

import ctypes
from importlib.resources import files
from typing import Protocol

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from momentctl.core.checks import Array
from momentctl.core.evaluator import Evaluator
from momentctl.core.native import compile_library
from momentctl.core.ode import DivergenceError

_GAMMA = 1 - 0.5**0.5
_HALVINGS = 10
_LONGEST_SOURCE = 2e7

# z += x y (or xᵀ y) by columns, as CasADi generates it, but in loops that the compiler can vectorise.
_PRODUCT = """
static inline __attribute__((always_inline)) void dense_product(const double *restrict x, int rows, int columns,
    const double *restrict y, int count, double *restrict z, int transposed) {
  if (transposed || rows == 1) {
    const int inner = transposed ? rows : columns, outer = transposed ? columns : 1;
    for (int j = 0; j < count; j++) for (int i = 0; i < outer; i++) {
      double sum = 0;
      for (int k = 0; k < inner; k++) sum += x[k + i * inner] * y[k + j * inner];
      z[i + j * outer] += sum;
    }
  } else for (int j = 0; j < count; j++, y += columns, z += rows) {
    int k = 0;
    for (const double *a = x; k + 4 <= columns; k += 4, a += 4 * rows) for (int i = 0; i < rows; i++)
      z[i] += a[i] * y[k] + a[i + rows] * y[k + 1] + a[i + 2 * rows] * y[k + 2] + a[i + 3 * rows] * y[k + 3];
    for (; k < columns; k++) for (int i = 0; i < rows; i++) z[i] += x[i + k * rows] * y[k];
  }
}
"""


class Flow(Protocol):
    """What a roll-out needs of a model."""

    state_size: int
    input_size: int

    @property
    def flow(self) -> tuple[ca.Function, ca.Function]: ...

    @property
    def native_rollout(self) -> ctypes.CDLL | None: ...

    def scale(self, state: Array) -> Array: ...


class Rollout:
    """Rolls `model` out over `steps` held inputs of `checks` intervals each. Its results are overwritten.

    Attributes:
        states: `(K + 1, state_size)`.
        transitions: Over each interval, the derivative of the n moving states in those before and in the input,
            transposed: `(K, n + inputs, n)`.
        compiled: Whether it runs as C.
    """

    def __init__(self, model: Flow, steps: int, checks: int, tolerance: float = 2e-2) -> None:
        self._model, self._steps, self._checks, self._tolerance = model, steps, checks, tolerance
        self._n = n = model.flow[0].numel_out(0)
        self.states = np.zeros((steps * checks + 1, model.state_size))
        self._padded = _aligned_zeros((steps * checks, n + model.input_size, -(-n // 8) * 8))
        self.transitions = self._padded[:, :, :n]
        self._rate, self._linearize = map(Evaluator, model.flow)
        self._native = model.native_rollout
        self.compiled = self._native is not None
        if self._native is not None:
            self._work = _aligned_zeros((self._native.scratch_size() + 2 * max(f.sz_w() for f in model.flow),))
            self._indices = np.zeros(max(f.sz_iw() for f in model.flow) + 1, dtype=np.int64)

    def __call__(self, start: Array, inputs: Array, time: float, dt: float) -> None:
        """Fill `states` and `transitions` from the state `start` at `time`, for `inputs` `(steps, inputs)`."""
        self.states[:] = start
        h, allowed = dt / self._checks, self._tolerance * self._model.scale(start)
        inputs = np.ascontiguousarray(inputs)
        if self._native is None:
            with np.errstate(all="ignore"):
                done = self._run(inputs, h, allowed)
        else:
            arrays = (inputs, allowed, self.states, self._padded, self._work, self._indices)
            done = self._native.rollout(len(inputs), self._checks, h, *(array.ctypes.data for array in arrays))
        if done < len(self.states) - 1:
            when = time + h * done
            raise DivergenceError(
                f"The model's prediction diverged at t = {when:.4g}. Check it with validate, or look less far.",
                when,
            )

    def slopes(self, readouts: Array) -> Array:
        """Return the derivative of w outputs in all inputs, transposed: `(K + 1, steps·inputs, w)`.

        `readouts` `(K + 1, w, n)` is their derivative in the moving states, at each node.
        """
        (nodes, width, n), m = readouts.shape, self._model.input_size
        slopes = np.zeros((nodes, self._steps * m, width))
        if self._native is not None:
            arrays = (self._padded, np.ascontiguousarray(readouts), slopes, self._work)
            self._native.condense(self._steps, self._checks, width, *(array.ctypes.data for array in arrays))
            return slopes
        moved = np.zeros((self._steps * m, n))
        for k, transition in enumerate(self.transitions):
            last = (k // self._checks + 1) * m
            moved[:last] = moved[:last] @ transition[:n]
            moved[last - m : last] += transition[n:]
            slopes[k + 1, :last] = moved[:last] @ readouts[k + 1].T
        return slopes

    def deviations(self, changes: Array) -> Array:
        """Return the first-order change of the moving states, `(K + 1, n)`, with `changes` `(steps, inputs)`."""
        n, rows = self._n, np.zeros((len(self.states), self.transitions.shape[1]))
        rows[:-1, n:] = changes.repeat(self._checks, axis=0)
        for row, transition, following in zip(rows, self.transitions, rows[1:, :n], strict=False):
            np.matmul(row, transition, out=following)
        return rows[:, :n]

    def _run(self, inputs: Array, h: float, allowed: Array) -> int:
        n, m, whole, level = self._n, inputs.shape[1], 2**_HALVINGS, 0
        for k in range(len(self.states) - 1):
            state, u, position, total = self.states[k].copy(), inputs[k // self._checks], 0, np.eye(n, n + m)
            while position < whole:
                rate, jacobian = self._linearize(state, u)
                while True:
                    trial, step, remainder = self._step(state, u, rate, jacobian.T, h / 2**level)
                    if (error := np.abs(remainder / allowed).max()) <= 1:
                        break
                    if (level := level + 1) > _HALVINGS:
                        return k
                total = (
                    np.hstack([step[:, :n] @ total[:, :n], step[:, :n] @ total[:, n:] + step[:, n:]])
                    if position
                    else step
                )
                state, position = trial, position + (whole >> level)
                level -= level > 0 and error < 0.1 and position % (whole >> level - 1) == 0
            self.states[k + 1], self.transitions[k] = state, total.T
        return len(self.states) - 1

    def _step(self, state: Array, u: Array, rate: Array, jacobian: Array, h: float) -> tuple[Array, Array, Array]:
        """Return the next state, its derivative `(n, n + inputs)`, and the correction that it includes."""
        n = self._n
        once = lapack.dgetri(*lapack.dgetrf(np.eye(n) - _GAMMA * h / 2 * jacobian[:, :n])[:2])[0]
        twice = once @ once
        half = ((1 - _GAMMA) * twice - (1 - 2 * _GAMMA) * once) / _GAMMA
        forced = h / 2 * (_GAMMA * once + (1 - _GAMMA) * twice) @ np.column_stack([jacobian[:, n:], rate])
        forced += half @ forced
        trial = state.copy()
        trial[:n] += forced[:, -1]
        remainder = h / 3 * twice @ (self._rate(trial, u)[0] - rate - jacobian[:, :n] @ forced[:, -1])
        trial[:n] += remainder
        return trial, np.hstack([half @ half, forced[:, :-1]]), remainder


def compile_rollout(model: Flow) -> ctypes.CDLL | None:
    """Return `rollout.c` built for `model`, or `None` without a compiler or for a very large model."""
    generator = ca.CodeGenerator("model", {"casadi_int": "long long"})
    for function in model.flow:
        generator.add(function)
    sizes = {
        "N": model.flow[0].numel_out(0),
        "M": model.input_size,
        "STATE": model.state_size,
        "HALVINGS": _HALVINGS,
        "POINTERS": max(max(f.sz_arg(), f.sz_res()) for f in model.flow),
    }
    source = _PRODUCT + generator.dump().replace("  casadi_mtimes_dense(", "  dense_product(")
    source += "".join(f"\n#define {name} {size}" for name, size in sizes.items())
    driver = files(__package__).joinpath("rollout.c").read_text(encoding="utf-8")
    library = compile_library(f"{source}\n{driver}") if len(source) < _LONGEST_SOURCE else None
    if library is not None:
        library.rollout.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_double, *[ctypes.c_void_p] * 6)
        library.condense.argtypes = (*[ctypes.c_int] * 3, *[ctypes.c_void_p] * 4)
    return library


def _aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Return zeros that start on a cache line."""
    spare = np.zeros(int(np.prod(shape)) + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][: len(spare) - 8].reshape(shape)
