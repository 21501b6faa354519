"""The Riccati recursion: a `StageProgram` in which every row is a weighted square, and none an inequality."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from momentctl.core.checks import Array
from momentctl.solvers.qp.program import StageProgram

PIVOT_FLOOR = 1e-14
"""Each input's curvature is raised by this share, so that rounding under stiff rows cannot make it negative."""


class Riccati:
    """Minimises the program's objective with Σₖᵢ ½ stiffnessₖᵢ (Gₖ yₖ)ᵢ² − forceₖᵢ (Gₖ yₖ)ᵢ as its last sum.

    Call `load` when the program has changed, `factor` for each stiffness, and `solve` for each force.
    """

    def __init__(self, program: StageProgram) -> None:
        self._program = program
        self._slopes = sparse.csr_array(sparse.kron(sparse.identity(program.stages), program.pattern, format="csr"))
        self._slopes = self._slopes.astype(float)
        self._slopes.sort_indices()

    def load(self) -> None:
        """Express the rows and the cost in z."""
        program = self._program
        stages, _, size = program.readouts.shape
        self._slopes.data[:] = program.slopes.ravel()
        rows = (self._slopes @ program.readouts.reshape(-1, size)).reshape(stages, -1, size)
        self._rows = rows[:, : program.constraints]
        self._squares = rows[:, program.constraints :]
        self._gradient = (program.gradient[:, None] @ program.readouts)[:, 0] / program.unit
        self._weights = program.weights / program.unit
        self._transitions = np.ascontiguousarray(program.transitions)

    def factor(self, stiffness: Array) -> bool:
        """Find the gains for `stiffness` `(N, q)`, from the last stage back. Return whether that succeeded."""
        program = self._program
        n = program.states
        used = np.flatnonzero(stiffness.any(axis=0))
        rows = np.concatenate([self._rows[:, used], self._squares], axis=1)
        weights = np.concatenate([stiffness[:, used], self._weights], axis=1)
        hessians = rows.transpose(0, 2, 1) @ (weights[:, :, None] * rows)
        diagonal = np.arange(n, n + program.inputs)
        hessians[:, diagonal, diagonal] = hessians[:, diagonal, diagonal] * (1 + PIVOT_FLOOR) + program.damping
        cost_to_go = np.zeros((n, n))
        for k in reversed(range(program.stages)):
            transition = self._transitions[k]
            hessian = hessians[k]
            hessian += transition.dot(cost_to_go).dot(transition.T)
            _, gain, failed = lapack.dposv(hessian[n:, n:], hessian[n:, :n], lower=True)
            if failed:
                gain = np.linalg.lstsq(np.nan_to_num(hessian[n:, n:]), np.nan_to_num(hessian[n:, :n]))[0]
            program.gains[k] = gain
            cost_to_go = hessian[:n, :n] - hessian[n:, :n].T.dot(gain)
            # Under unstable dynamics, any asymmetry from rounding would grow from stage to stage.
            cost_to_go = (cost_to_go + cost_to_go.T) * 0.5
        np.negative(program.gains, out=program.gains)
        self._curvatures = hessians[:, n:, n:]
        self._by_input = self._transitions[:, n:]
        self._closed_loop = self._transitions[:, :n] + program.gains.transpose(0, 2, 1) @ self._by_input
        return bool(np.isfinite(cost_to_go).all())

    def solve(self, forces: Array) -> Array:
        """Fill the program's `step` for `forces` `(N, q)`, and return the change G y of its constraints."""
        program = self._program
        n = program.states
        gradient = self._gradient - (forces[:, None] @ self._rows)[:, 0]
        # The costate after each stage, from the last back.
        costates = np.zeros((program.stages, n))
        costates[:-1] = (gradient[:, :n] + (gradient[:, None, n:] @ program.gains)[:, 0])[1:]
        for matrix, later, earlier in zip(self._closed_loop[::-1], costates[::-1], costates[-2::-1], strict=False):
            earlier += matrix.dot(later)
        slopes = gradient[:, n:, None] + self._by_input @ costates[:, :, None]
        feedforward = -np.linalg.solve(self._curvatures, slopes)[:, :, 0]
        states = np.zeros((program.stages, n))
        states[1:] = (feedforward[:, None] @ self._by_input)[:-1, 0]
        for matrix, earlier, later in zip(self._closed_loop, states, states[1:], strict=False):
            later += earlier.dot(matrix)
        program.step[:, :n] = states
        program.step[:, n:] = feedforward + (program.gains @ states[:, :, None])[:, :, 0]
        return (self._rows @ program.step[:, :, None])[:, :, 0]

    def objective(self) -> float:
        """Return the program's objective at its `step`, without the last sum."""
        program = self._program
        squares = (self._squares @ program.step[:, :, None])[:, :, 0] ** 2
        curved = np.vdot(self._weights, squares) + np.sum(program.step[:, program.states :] ** 2 @ program.damping)
        return float(np.vdot(self._gradient, program.step) + curved / 2)
