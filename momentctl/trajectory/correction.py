"""Solve, replay, and correct the model by the difference, until the plan and its replay agree.

An optimiser finds and uses the model's errors. Each round therefore adds what the replay did differently to the
predicted outputs, widens the margins that the replay broke, and raises a proximal term. That term keeps the inputs
near the last ones, where the correction is valid.
"""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from momentctl.core.errors import SolverError
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.regulator import Regulator
from momentctl.trajectory.starts import on_grid

# The most corrections, and the factor by which each raises the proximal weight.
_ROUNDS = 8
_PROXIMAL_GROWTH = 3.0
# A model that its replay confirms this closely has no error to exploit, and needs no proximal term.
_EXACT = 1e-4
# The most iterations of Gauss–Newton, and the gain at which they stop: to an optimum, and in one correction.
_OPTIMUM = (150, 1e-4)
_CORRECTION = (40, 1e-4)
# Under feedback the replay's cost differs from the model's by more than this anyway.
_HELD_OPTIMUM = (150, 1e-3)
# Those of IPOPT, which finds the least time.
_IPOPT_ITERATIONS = 80


class ReplayedSolution(NamedTuple):
    """A `solution` of `task` on the model, and its replay."""

    task: Task
    solution: Solution
    attempt: Attempt


class Corrector:
    """Improves an iterate by `newton`, and judges each result by a replay of `checker`.

    Where a method takes a `rival`, that is a feasible attempt to beat, or `None`.
    """

    def __init__(self, checker: Checker, newton: GaussNewton, steers: bool) -> None:
        self.checker = checker
        self.steers = steers
        self._newton = newton
        self._problem = checker.problem

    def check(self, task: Task, solution: Solution, rounds: int = 0) -> ReplayedSolution:
        """Replay `solution`, under its feedback if this corrector `steers`."""
        checker = self.checker
        feedback = None
        # A periodic domain has no centroid to feed back.
        if not self._problem.model.domain.periodic.any():
            gridded = on_grid(self._problem, task, solution.dt)
            feedback = Regulator.along(self._newton, gridded, solution, checker.player.agents)
        if self.steers and feedback:
            attempt = checker.carry(feedback)._replace(rounds=rounds)
        else:
            attempt = checker.replay(solution.inputs, solution.dt)
            attempt = attempt._replace(rounds=rounds, feedback=feedback and feedback.through(attempt.run))
        return ReplayedSolution(task, solution, checker.compare(attempt, solution.observed))

    def hold(self, solution: Solution) -> Attempt:
        """Return the optimum near `solution` under its feedback, corrected only if its replay breaks something."""
        checker = self.checker
        gridded = on_grid(self._problem, checker.task, solution.dt)
        solution = self._newton.converge(gridded, solution.inputs, *_HELD_OPTIMUM)
        best = self.check(checker.task, solution)
        # Agents that are left behind are no offset that a correction could cancel.
        if not Pens(checker.objective).missed_in(best.attempt.run, checker.player.swarm):
            best = self.correct(best, None)
        return best.attempt._replace(optimal=solution.converged)

    def refine(self, first: ReplayedSolution, rival: Attempt | None) -> ReplayedSolution:
        """Return the optimum near `first`, corrected by its replays; or failing that, `first` corrected."""
        options = []
        if (optimum := self._optimize(first)) is not None:
            options.append(best := self.correct(optimum, rival))
            if self.checker.is_good(best.attempt):
                return best._replace(attempt=best.attempt._replace(optimal=True))
        return min([*options, self.correct(first, rival)], key=lambda each: self.checker.rank(each.attempt))

    def _optimize(self, first: ReplayedSolution) -> ReplayedSolution | None:
        """Return the optimum near `first`, replayed, or `None` if the solver does not converge."""
        task = self._corrected(first, float(first.attempt.error > _EXACT))
        try:
            return self.check(task, self._converged(task, first), rounds=1)
        except SolverError:
            return None

    def _converged(self, task: Task, first: ReplayedSolution) -> Solution:
        """Return a local optimum, or raise. IPOPT is slower than Gauss–Newton, but it can vary the duration."""
        time_cost = self.checker.time_cost
        guess = first.solution._replace(observed=first.attempt.actual)
        if not time_cost:
            guess = self._newton.converge(task, guess.inputs, *_OPTIMUM)
            if not guess.converged:
                raise SolverError("Gauss-Newton did not converge.")
            return guess
        solver = Collocation(self._problem, pieces=2 // self._problem.checks, iterations=_IPOPT_ITERATIONS)
        data = self._problem.conditions.data(task.nodes(guess.dt))
        return solver.solve(
            replace(task, data=data), guess, time_cost, deadline=Deadline(self._newton.until, perf_counter)
        )

    def correct(self, last: ReplayedSolution, rival: Attempt | None) -> ReplayedSolution:
        """Return `last` after as many Gauss–Newton corrections as it needs to agree with its replay."""
        checker = self.checker
        best = last
        failures = 0
        for round_ in range(_ROUNDS):
            # Failing once may be the fault of a correction that the next replay mends.
            if checker.is_good(best.attempt) or failures > 1 or perf_counter() > self._newton.until:
                break
            task = self._corrected(last, _PROXIMAL_GROWTH**round_)
            gridded = on_grid(self._problem, task, last.solution.dt)
            try:
                solution = self._newton.converge(gridded, last.solution.inputs, *_CORRECTION)
                failed = checker.predicted_shortfall(solution, nearly=False) > 0
                last = self.check(task, solution, last.attempt.rounds + 1)
            except SolverError:
                break
            if rival is None:
                best = min(best, last, key=lambda each: (each.attempt.shortfall, each.attempt.error))
            else:
                # With a feasible plan in hand, only a step that the agents reward is kept.
                best = min(best, last, key=lambda each: checker.rank(each.attempt))
                failed = best is not last or checker.rank(last.attempt) > checker.rank(rival)
                last = best
            failures = failures + 1 if failed else 0
        return best

    def _corrected(self, last: ReplayedSolution, proximal: float) -> Task:
        """Return the last task, corrected by its replay. Doubling the inputs costs `proximal` times its cost."""
        task, solution, attempt = last
        problem = self._problem
        margins = task.margins
        if attempt.steered or attempt.error <= 2 * self.checker.tolerance:
            # The prediction is right at the nodes, so what is still broken was broken between them.
            margins = margins + np.maximum(-attempt.rows.min(axis=0), 0) * (problem.conditions.soft == 0)
        # The effort sets the scale, since the cost of a goal that is nearly met says little about the inputs.
        effort = float(np.sum(task.effort * solution.inputs**2))
        size = task.magnitude(solution.cost, solution.observed[problem.checks :: problem.checks, problem.tracked])
        cost = max(effort, 0.1 * min(size, 100 * effort or np.inf)) + 0.03 * self.checker.time_cost
        return replace(
            task,
            offsets=task.offsets + attempt.actual - solution.observed,
            margins=margins,
            pull=proximal * cost / (np.sum(solution.inputs**2) or 1.0),
            anchor=solution.inputs,
        )
