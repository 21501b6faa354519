"""Descend on the model from several starts, to a local optimum that the agents confirm."""

from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.tasks import run_tasks
from momentctl.search.budget import Budget
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task, Transcription
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.correction import Corrector, ReplayedSolution
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.margins import Margins
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.regulator import on_model
from momentctl.trajectory.starts import descend, in_formation, on_grid, straight_line


class Start(NamedTuple):
    """Inputs `(N, inputs)`, how long each is held, and the law that gave them, if any did."""

    inputs: Array
    dt: float
    feedback: Feedback | None = None


# A solution whose replay is within this many tolerances of its prediction can be mended by corrections.
_CREDIBLE = 10
# The weights of straying from the first formation, relative to the cost.
_STIFFNESSES = (1, 30)
# The shares of the leaders' stand-off that are tried in turn, until an optimum beats the sample on the agents.
_STAND_OFFS = (1, 0.8, 0)


class Polish:
    """The local part of planning, for the task of `checker`.

    Args:
        typical: A typical cost of the task.
        executor: Runs the first descents in parallel.
        budget: Descents stop at its end.
    """

    def __init__(self, checker: Checker, typical: float, executor: Executor | None, budget: Budget) -> None:
        self._budget = budget
        self._stated = checker
        self._typical = typical
        self._executor = executor

    @cached_property
    def _margins(self) -> Margins:
        return Margins(self._stated)

    @property
    def checker(self) -> Checker:
        """That of the task which `newton` solves."""
        return self._margins.checker

    @property
    def _problem(self) -> Transcription:
        return self.checker.problem

    @cached_property
    def newton(self) -> GaussNewton:
        """The solver. It compiles the model, so it is built only if it is needed."""
        return GaussNewton(self._problem, until=self._budget.end)

    def from_rest(self) -> Solution | None:
        """Return where a descent from the straight line ends, or `None` if the model diverges."""
        task = self.checker.task
        line = straight_line(self.newton, task)
        return None if line is None else descend(self.newton, task, line, task.dt, 0.0)

    def run(self, starts: list[Start], rival: Attempt | None) -> Attempt:
        """Return the best that `starts` lead to. `rival` is a feasible attempt to beat, if there is one."""
        if not Pens(self.checker.objective):
            return self._blindly(starts, rival)
        # Pushing a crowd is unstable, so no path that is played blindly shows what it is worth.
        stated = self._stated
        starts = [Start(self._on_model(start), start.dt) for start in starts]
        attempts: list[Attempt] = []
        tried = np.zeros(0)
        for k in self._budget.rounds(len(_STAND_OFFS), least=1):
            checker = self._margins.like(rival, _STAND_OFFS[k])
            if attempts and np.array_equal(checker.task.margins, tried):
                continue  # This task has no such margin to relax.
            tried = checker.task.margins
            held = Corrector(checker, self.newton, steers=True).hold(self._descend(checker.task, starts))
            attempts.append(attempt := stated.adopt(held))
            if attempt.optimal and attempt.failure is None and (rival is None or attempt.total < rival.total):
                break
        return min(attempts, key=stated.rank)

    def _blindly(self, starts: list[Start], rival: Attempt | None) -> Attempt:
        """Return the best that holds open loop; or under feedback, where only that has made `rival` hold."""
        checker = self.checker
        solution = self._descend(checker.task, starts)
        corrector = Corrector(checker, self.newton, steers=False)
        first = corrector.check(checker.task, solution)
        if rival is None:
            return self._in_formation_if_needed(corrector, first).attempt
        if self._is_credible(first):
            return corrector.refine(first, rival).attempt
        # The model is wrong about its own optimum, so it is trusted only near what is known to work.
        if checker.rank(first.attempt) > checker.rank(rival):
            known = self.newton.evaluate(on_grid(self._problem, checker.task, rival.dt), rival.inputs)
            first = ReplayedSolution(
                checker.task, known, checker.compare(rival._replace(feedback=None, steered=False), known.observed)
            )
        attempts = [corrector.correct(first, rival).attempt]
        if rival.steered:
            attempts.append(Corrector(checker, self.newton, steers=True).hold(solution))
        return min(attempts, key=checker.rank)

    def _in_formation_if_needed(self, corrector: Corrector, first: ReplayedSolution) -> ReplayedSolution:
        """Refine `first`, or if its replay discredits it, a solution that keeps the leaders nearer their formation.

        Leaders that plough through the crowd do what a small model predicts worst.
        """
        checker = corrector.checker
        tried = [first]
        options = []
        cost = min(abs(first.solution.cost), self._typical) + 0.1 * checker.time_cost
        for stiffness in _STIFFNESSES if self._problem.model.swarm.team.count > 1 else ():
            if self._budget.left < 0:
                break
            if self._is_credible(last := tried[-1]):
                options.append(corrector.refine(last, None))
                if options[-1].attempt.failure is None or checker.predicted_shortfall(last.solution):
                    return options[-1]
                tried.pop()
            task = in_formation(self._problem, checker.task, stiffness * cost)
            tried.append(corrector.check(task, self._descend(task, [Start(first.solution.inputs, first.solution.dt)])))
        best = min(tried, key=lambda each: (checker.predicted_shortfall(each.solution) > 0, each.attempt.error))
        return min([*options, corrector.refine(best, None)], key=lambda each: checker.rank(each.attempt))

    def _is_credible(self, iterate: ReplayedSolution) -> bool:
        return iterate.attempt.error <= _CREDIBLE * self.checker.tolerance

    def _descend(self, task: Task, starts: list[Start]) -> Solution:
        """Return the best of the descents on `task` from `starts`."""
        checker = self.checker
        solver = self.newton if self._executor is None else self._problem
        arguments = [(solver, task, start.inputs, start.dt, checker.time_cost) for start in starts]
        found = [solution for solution in run_tasks(descend, arguments, self._executor, "Polishing") if solution]
        if not found:
            raise SolverError("The model diverged from every start.")
        return min(found, key=lambda s: (checker.predicted_shortfall(s), s.cost + checker.time_cost * s.dt / task.dt))

    def _on_model(self, start: Start) -> Array:
        """Return the inputs of `start`, but under its law: without that the model may lose the crowd."""
        with suppress(SolverError):
            if start.feedback is not None:
                return on_model(self._problem.model, self.checker.task, start.feedback)
        return start.inputs
