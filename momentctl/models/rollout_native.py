"""Build `rollout.c` for one model, and call it."""

import ctypes
from collections.abc import Mapping, Sequence
from importlib.resources import files

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.native import compile_library, generate_c, will_compile
from momentctl.models.rollout_numpy import DOUBLE_BELOW, GAMMA, HALVINGS, WALL_HALVINGS, Buffers, has_affine_input

ROW_UNIT = 8
"""The numbers in the widest vector of `rollout_matrices.c`. Rows of matrices are padded to a multiple of this."""

_CACHE_LINE = 64

# z += x y (or xᵀ y) by columns, as CasADi's own routine, but in loops that the compiler can vectorise.
_PRODUCT = """
static inline __attribute__((always_inline, unused)) void dense_product(const double *restrict x, int rows,
    int columns, const double *restrict y, int count, double *restrict z, int transposed) {
  if (transposed || rows == 1) {
    const int inner = transposed ? rows : columns, outer = transposed ? columns : 1;
    for (int j = 0; j < count; j++) for (int i = 0; i < outer; i++) {
      double sum = 0;
      for (int k = 0; k < inner; k++) sum += x[k + i * inner] * y[k + j * inner];
      z[i + j * outer] += sum;
    }
  } else if (rows < LANES) {
    EACH(j, count) EACH(k, columns) EACH(i, rows) z[i + j * rows] += x[i + k * rows] * y[k + j * columns];
  } else {
    const int whole = rows / LANES * LANES;
    multiply(z, rows, (Factors){y, columns, 1}, x, rows, count, columns, whole, 1);
    /* The rows that are left go through one more vector, which overlaps the one before so as to end with them. */
    for (int j = 0; j < count && whole < rows; j += TILE_ROWS) {
      const int height = count - j < TILE_ROWS ? count - j : TILE_ROWS, first = rows - LANES;
      double last[TILE_ROWS * LANES];
      multiply(last, LANES, (Factors){y + j * columns, columns, 1}, x + first, rows, height, columns, LANES, 0);
      EACH(k, height) for (int i = whole; i < rows; i++) z[i + (j + k) * rows] += last[k * LANES + i - first];
    }
  }
}
"""


def padded(count: int) -> int:
    """Return `count` rounded up to whole vectors."""
    return -(-count // ROW_UNIT) * ROW_UNIT


def aligned_zeros(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + _CACHE_LINE // 8)
    first = -spare.ctypes.data % _CACHE_LINE // 8
    return spare[first : first + size].reshape(shape)


def gcc_options(*options: str) -> str:
    """Return the lines that make GCC optimise what follows by `options`. Other compilers keep their own."""
    quoted = ", ".join(f'"{option}"' for option in options)
    return f"#if defined(__GNUC__) && !defined(__clang__)\n#pragma GCC optimize({quoted})\n#endif\n"


def with_matrices(source: str, constants: Mapping[str, float]) -> str:
    """Return the C `source`, preceded by `constants` as macros and by the shared matrix routines."""
    macros = "".join(f"\n#define {name} {value!r}" for name, value in {**constants, "ROW_UNIT": ROW_UNIT}.items())
    return f"{macros}\n{_read('rollout_matrices.c')}\n{source}"


def rollout_source(flow: Sequence[ca.Function]) -> str:
    """Return the C of the model's `flow`, as `NumpyIntegrator` takes it, and of the integrator."""
    rate, linearize = flow[:2]
    constants = {
        "MOVING": rate.numel_out(0),
        "INPUTS": rate.numel_in(1),
        "STATE": rate.numel_in(0),
        "POINTERS": max(max(function.sz_arg(), function.sz_res()) for function in flow),
        "INDICES": 1 + max(function.sz_iw() for function in flow),
        # Generated code has been seen to need more than CasADi's own count.
        "WORK": 1 + 2 * max(function.sz_w() for function in flow),
        "AFFINE_INPUT": int(has_affine_input(linearize)),
        "WALLS": int(len(flow) > 2),
        "WALL_HALVINGS": WALL_HALVINGS,
        "FIXED_SIZES": 1,
        "GAMMA": GAMMA,
        "HALVINGS": HALVINGS,
        "DOUBLE_BELOW": DOUBLE_BELOW,
    }
    model = generate_c("model", flow).replace("  casadi_mtimes_dense(", "  dense_product(")
    # At -O3, GCC takes twice as long, as it unrolls CasADi's many small copying loops for no gain.
    return gcc_options("O2", "vect-cost-model=cheap") + with_matrices(_PRODUCT + model + _read("rollout.c"), constants)


def build_integrator(flow: Sequence[ca.Function]) -> ctypes.CDLL | None:
    """Return `rollout.c` built for `flow`, or `None` without a compiler or for a very large model."""
    if not will_compile("the model", flow):
        return None
    library = compile_library(rollout_source(flow), "the model")
    if library is not None:
        pointer = ctypes.c_void_p
        library.rollout.argtypes = (pointer, pointer, ctypes.c_int, ctypes.c_int, ctypes.c_double, ctypes.c_int)
        library.scratch_size.restype = ctypes.c_long
    return library


class NativeIntegrator:
    """Fills `buffers` as `NumpyIntegrator` does, by the `library` of `build_integrator`."""

    def __init__(self, library: ctypes.CDLL, buffers: Buffers) -> None:
        self._rollout = library.rollout
        self._buffers = buffers
        self._pointers = (ctypes.c_void_p * len(buffers))(*(array.ctypes.data for array in buffers))
        self._scratch = aligned_zeros(library.scratch_size())
        self._scratch_address = self._scratch.ctypes.data

    def __call__(self, steps: int, checks: int, dt: float, feedback: bool) -> int:
        """Return the number of steps that were completed."""
        return self._rollout(self._pointers, self._scratch_address, steps, checks, dt, feedback)


def _read(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")
