"""Build `solver.c`, and lay a `StageProgram` out for it."""

import ctypes
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.core.native import compile_library
from momentctl.models.rollout_native import aligned_zeros, gcc_options, padded, with_matrices
from momentctl.solvers.qp import numpy_solver
from momentctl.solvers.qp.program import Outcome, StageProgram
from momentctl.solvers.qp.riccati import PIVOT_FLOOR

# A row with more than this share of its entries filled is quicker in whole vectors than entry by entry.
_DENSE_SHARE = 1 / 3

_SIZES = "stages states inputs outputs constraints row_count dense_count transition_stride"
_INDICES = "slope_starts slope_columns order starts columns"
_PROGRAM = "transitions readouts gradient slopes values compliance weights damping step reached multipliers gains"
_WORK = """dense sparse linear eliminated pivots feedforward stiffness forces changes
    iterate iterate_changes slacks duals by_slacks by_duals products live
    hessian cost_to_go product transposed vector costate"""


class _Program(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in _SIZES.split()),
        *((name, ctypes.c_void_p) for name in f"{_INDICES} {_PROGRAM} {_WORK}".split()),
        ("unit", ctypes.c_double),
        ("objective", ctypes.c_double),
        ("count", ctypes.c_int),
        ("limit", ctypes.c_int),
    )


@cache
def build_solver() -> ctypes.CDLL | None:
    """Return the compiled solver, or `None` if compiling fails. It serves every program, so it is built once."""
    constants = {name: value for name, value in vars(numpy_solver).items() if name.isupper()}
    source = "".join(files(__package__).joinpath(name).read_text("utf-8") for name in ("solver.c", "chain_rule.c"))
    source = with_matrices(source, constants | {"PIVOT_FLOOR": PIVOT_FLOOR})
    # Its hot loops are vectorised by hand, so -O3 would only double the compiler's time.
    return compile_library(gcc_options("O2") + source, "the QP solver")


class NativeSolver:
    """Solves `program` as `NumpySolver` does, by the `library` of `build_solver`, in memory that is taken here."""

    def __init__(self, library: ctypes.CDLL, program: StageProgram) -> None:
        stages = program.stages
        size = program.states + program.inputs
        wide = padded(size)
        rows = program.pattern.shape[0]
        filled = sparse.csr_array(program.pattern.astype(float) @ sparse.csr_array(program.reach.astype(float)))
        is_dense = np.diff(filled.indptr) > _DENSE_SHARE * size
        dense_count = int(is_dense.sum())
        filled = filled[np.flatnonzero(~is_dense)]
        filled.sort_indices()
        order = np.argsort(is_dense, kind="stable")
        indices = (program.pattern.indptr, program.pattern.indices, order, filled.indptr, filled.indices)
        lengths = {
            "dense": stages * dense_count * wide,
            "sparse": stages * filled.nnz,
            "eliminated": stages * program.inputs * wide,
            "product": max(wide, dense_count) * wide,
            **dict.fromkeys(["linear", "iterate"], stages * wide),
            **dict.fromkeys(["pivots", "feedforward"], stages * program.inputs),
            **dict.fromkeys(["stiffness", "forces", "changes", "iterate_changes"], stages * rows),
            # `live` holds two C integers for each constraint, in the room of one float.
            **dict.fromkeys(["slacks", "duals", "by_slacks", "by_duals", "products", "live"], program.values.size),
            **dict.fromkeys(["hessian", "cost_to_go", "transposed"], size * wide),
            **dict.fromkeys(["vector", "costate"], wide),
        }
        self._arrays = {
            **{name: array.astype(np.intc) for name, array in zip(_INDICES.split(), indices, strict=True)},
            **{name: getattr(program, name) for name in _PROGRAM.split()},
            **{name: aligned_zeros(length) for name, length in lengths.items()},
        }
        sizes = (stages, program.states, program.inputs, len(program.reach), program.constraints, rows, dense_count)
        stride = program.transitions.strides[0] // program.transitions.itemsize
        self._program = _Program(*sizes, stride, **{name: array.ctypes.data for name, array in self._arrays.items()})
        self._pointer = ctypes.byref(self._program)
        self._source = program
        self._solve = library.solve_program
        self._write_gains = library.write_gains

    def __call__(self, limit: int, rough: bool = False) -> Outcome:
        """Fill the program's results, as `NumpySolver` does."""
        self._program.unit = self._source.unit
        finished = self._solve(self._pointer, limit, rough)
        return Outcome(self._program.objective, self._program.count, bool(finished))

    def gains(self) -> Array:
        """Return the program's `gains` for the last solve. Few steps need them, so they are formed only here."""
        self._write_gains(self._pointer)
        return self._source.gains
