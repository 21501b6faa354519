"""Descend on the model from several starts, to a local optimum that the agents confirm."""

from concurrent.futures import Executor
from functools import cached_property

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.tasks import run_tasks
from momentctl.search.budget import Budget
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.correction import Corrector, ReplayedSolution
from momentctl.trajectory.starts import descend, in_formation, on_grid, straight_line

Start = tuple[Array, float]
"""Inputs `(N, inputs)`, and how long each is held."""

# A solution whose replay is within this many tolerances of its prediction can be mended by corrections.
_CREDIBLE = 10
# The weights of straying from the first formation, relative to the cost.
_STIFFNESSES = (1, 30)


class Polish:
    """The local part of planning, for the task of `checker`.

    Args:
        typical: A typical cost of the task.
        executor: Runs the first descents in parallel.
        budget: Descents stop at its end.
    """

    def __init__(self, checker: Checker, typical: float, executor: Executor | None, budget: Budget) -> None:
        self._budget = budget
        self._checker = checker
        self._problem = checker.problem
        self._typical = typical
        self._executor = executor

    @cached_property
    def newton(self) -> GaussNewton:
        """The solver. It compiles the model, so it is built only if it is needed."""
        return GaussNewton(self._problem, until=self._budget.end)

    def from_rest(self) -> Solution | None:
        """Return where a descent from the straight line ends, or `None` if the model diverges."""
        task = self._checker.task
        line = straight_line(self.newton, task)
        return None if line is None else descend(self.newton, task, line, task.dt, 0.0)

    def run(self, starts: list[Start], rival: Attempt | None) -> Attempt:
        """Return the best that `starts` lead to. `rival` is a feasible attempt to beat, if there is one."""
        checker = self._checker
        corrector = Corrector(checker, self.newton)
        first = self._descend(corrector, checker.task, starts)
        if rival is None:
            return self._in_formation_if_needed(corrector, first).attempt
        if self._is_credible(first):
            return corrector.refine(first, rival).attempt
        # The model is wrong about its own optimum, so it is trusted only near what is known to work.
        if checker.rank(first.attempt) > checker.rank(rival):
            known = self.newton.evaluate(on_grid(self._problem, checker.task, rival.dt), rival.inputs)
            first = ReplayedSolution(
                checker.task, known, checker.compare(rival._replace(feedback=None), known.observed)
            )
        return corrector.correct(first, rival).attempt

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
            tried.append(self._descend(corrector, task, [(first.solution.inputs, first.solution.dt)]))
        best = min(tried, key=lambda each: (checker.predicted_shortfall(each.solution) > 0, each.attempt.error))
        return min([*options, corrector.refine(best, None)], key=lambda each: checker.rank(each.attempt))

    def _is_credible(self, iterate: ReplayedSolution) -> bool:
        return iterate.attempt.error <= _CREDIBLE * self._checker.tolerance

    def _descend(self, corrector: Corrector, task: Task, starts: list[Start]) -> ReplayedSolution:
        """Return the best of the descents on `task` from `starts`, replayed."""
        checker = self._checker
        solver = self.newton if self._executor is None else self._problem
        arguments = [(solver, task, inputs, dt, checker.time_cost) for inputs, dt in starts]
        found = [solution for solution in run_tasks(descend, arguments, self._executor, "Polishing") if solution]
        if not found:
            raise SolverError("The model diverged from every start.")
        best = min(found, key=lambda s: (checker.predicted_shortfall(s), s.cost + checker.time_cost * s.dt / task.dt))
        return corrector.check(task, best)
