"""One step's solve as Python sees it, for what `step.c` cannot do alone: IPOPT, and solves from other guesses."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from momentctl.core.checks import Array
from momentctl.native.declarations import constants
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.gauss_newton import OUTCOMES, GaussNewton
from momentctl.solvers.transcription import Solution, Task

_WARMTH = constants("solvers/step.c", "COLD")
# The iterations that prepare IPOPT's start.
_FULL_ITERATIONS = 30


class StepSolver:
    """Solves tasks within the budget of a step, in the workspace of `newton`, and by its deadline."""

    def __init__(self, newton: GaussNewton, converged: bool = False, clock: Callable[[], float] = perf_counter) -> None:
        self.newton = newton
        self._clock = clock
        self._ipopt = Collocation(newton.problem, pieces=2) if converged else None
        self._solve = newton.library.function("solve_step", int).bind(newton.workspace.struct, calls_back=True)

    def __call__(self, task: Task, guess: Array, warm: bool) -> Solution:
        """Return `result` for the solve from `guess` `(N, inputs)`, which is `warm` if it is nearly solved."""
        self.newton.workspace.load(task)
        warmth = _WARMTH["NEARLY_SOLVED" if warm else "COLD"]
        return self.result(task, self._solve(np.ascontiguousarray(guess, dtype=float), warmth))

    def result(self, task: Task, outcome: int) -> Solution:
        """Return the solution of the solve that had this `outcome`, after IPOPT if that is used.

        It raises unless that keeps the hard rows, or is `timed_out`.
        """
        workspace = self.newton.workspace
        if outcome > OUTCOMES["INFEASIBLE"]:
            raise workspace.failure(outcome)
        solution = workspace.solution("best")
        limit = workspace.struct.deadline
        deadline = Deadline(limit.until, self._clock)
        if self._ipopt is not None and not limit.reached:
            solution = self.newton.converge(task, solution.inputs, _FULL_ITERATIONS)
            solution = self._ipopt.solve(task, solution, deadline=deadline)
        if limit.reached or deadline.reached:
            return solution._replace(timed_out=True)
        if error := task.conditions.worst(task.nodes()[1:], solution.rows):
            error.best = solution
            raise error
        return solution
