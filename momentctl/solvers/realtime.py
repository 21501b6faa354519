"""How much work one step of a controller gets: one iteration where that will do, and more where it will not."""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task, Transcription

_FIRST_ITERATIONS = 8
_RESCUE_ITERATIONS = 30


class StepSolver:
    """Solves the tasks of `problem` in real time, or with `converged` by IPOPT."""

    def __init__(self, problem: Transcription, converged: bool, clock: Callable[[], float] = perf_counter) -> None:
        self._clock = clock
        self._problem, self._newton = problem, GaussNewton(problem)
        self._ipopt = Collocation(problem, pieces=2) if converged else None
        self.compiled = self._newton.rollout.compiled

    def __call__(self, task: Task, guess: Array, warm: bool, until: float = np.inf) -> Solution:
        """Return a solution that keeps the hard rows, or raise. `guess` `(N, inputs)` is `warm` if nearly solved."""
        problem, conditions, newton = self._problem, self._problem.conditions, self._newton
        try:
            if warm:
                solution = newton.iterate(task, guess)
            else:
                guess = problem.admissible(guess, task.previous, task.dt, task.elapsed)
                solution = newton.converge(task, guess, _FIRST_ITERATIONS)
            if conditions.broken(solution.rows) > TOLERANCE:
                solution = newton.converge(task, solution.inputs, _RESCUE_ITERATIONS, until_feasible=True)
            stuck = conditions.broken(solution.rows) > TOLERANCE
        except DivergenceError:
            stuck = True
        if stuck:
            # The guess has led to a dead end, which leaders that come to rest may still avoid.
            rest = problem.admissible(np.zeros_like(guess), task.previous, task.dt, task.elapsed)
            solution = newton.converge(task, rest, _RESCUE_ITERATIONS)
        if self._ipopt is not None:
            solution = self._ipopt.solve(task, newton.converge(task, solution.inputs, _RESCUE_ITERATIONS))
        if error := conditions.worst(task.nodes()[1:], solution.rows):
            raise error
        return solution._replace(timed_out=until < np.inf and self._clock() > until)
