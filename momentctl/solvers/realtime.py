"""How much work one step of a controller gets: one iteration where that will do, and more where it will not."""

from collections.abc import Callable
from math import inf
from time import perf_counter

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.dead_ends import DeadEnds
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.iteration import FIRST_DAMPING, Progress, Trial
from momentctl.solvers.transcription import Solution, Task, Transcription

# The first step has no earlier solution to start from, and gets this many iterations. Later steps go on from it.
_FIRST_ITERATIONS = 4
# The most iterations from one start, those that mend broken rows included.
_MOST_ITERATIONS = 12
# The iterations that prepare IPOPT's start.
_FULL_ITERATIONS = 30
# A gain of less than this share of the cost is not searched for.
_TOLERANCE = 1e-3

# The damping is handed on from step to step. It falls by this factor after a step that was short or went as predicted,
# and rises by it after one that failed. At its least it leaves the step of a linear problem nearly exact.
_DAMPING_FACTOR = 5.0
_LEAST_DAMPING = 3e-4
_MOST_DAMPING = 1.0
# A step that only mends rows should be the shortest that does, as its error is of second order.
_MENDING_DAMPING = 3.0
_MOST_HANDED_ON = 100.0

# Over a controller's horizon, plain trials make faster progress than those under feedback.
_TRIALS = (Trial(1.0, False), Trial(0.4, False), Trial(0.1, False))

# With time for fewer Riccati recursions than this, a bold step and its mending are spread over several samples.
_UNHURRIED = 60
# An iterate that is cut short before it is mended is kept if the rows hold over this share of the horizon, which leaves
# the next samples time to mend it. Going back to the last feasible one would repeat the same step for ever.
_SAFE_SHARE = 1 / 3


class StepSolver:
    """Solves the tasks of `problem` in real time, or with `converged` by IPOPT. `clock` is read for deadlines."""

    def __init__(self, problem: Transcription, converged: bool, clock: Callable[[], float] = perf_counter) -> None:
        self._problem = problem
        self._deadline = Deadline(clock=clock)
        self.newton = GaussNewton(problem, real_time=True)
        self._dead_ends = DeadEnds(self.newton)
        self._ipopt = Collocation(problem, pieces=2) if converged else None
        self.compiled = self.newton.rollout.compiled

    def __call__(self, task: Task, guess: Array, warm: Solution | bool, until: float = inf) -> Solution:
        """Return a solution that keeps the hard rows, or raise.

        `guess` `(N, inputs)` is `warm` if it is nearly solved. Better than `True` is the solution that it comes from.

        No work starts that is expected to end after the clock reads `until`, except the roll-out of `guess`. A solution
        that was cut short is `timed_out`. It may break rows after the first third of the horizon, and earlier ones if
        no iterate did better, so the caller must look at its `rows`.
        """
        deadline = self._deadline
        deadline.set(until)
        broken: list[Solution] = []
        try:
            solution = self._improve(task, guess, warm, broken)
        except DivergenceError:
            solution = None
        if solution is None:
            solution = self._dead_ends.escape(task, deadline, broken)
        elif not deadline.reached:
            solution = self._dead_ends.avert(task, solution, deadline)
        if solution is not None and self._ipopt is None and not deadline.reached:
            return solution
        if solution is None:
            solution = self._least_bad(broken, cut_short=deadline.reached)
        if self._ipopt is not None and deadline.allows_rollout():
            solution = self.newton.converge(task, solution.inputs, _FULL_ITERATIONS, deadline=deadline)
            solution = self._ipopt.solve(task, solution, deadline=deadline).handing_on(_LEAST_DAMPING)
        if deadline.reached:
            return solution._replace(timed_out=True)
        if error := self._problem.conditions.worst(task.nodes()[1:], solution.rows):
            raise error
        return solution

    def _improve(self, task: Task, guess: Array, warm: Solution | bool, broken: list[Solution]) -> Solution | None:
        """Take the wanted number of bold steps from `guess`, and then mend the rows that those broke.

        Return the last iterate that keeps the hard rows, if any does. The others are added to `broken`.
        """
        iteration = self.newton.iteration
        deadline = self._deadline
        point = start = iteration.start(task, guess, deadline)
        best = point.solution if point.feasible else None
        wanted = 1 if warm else _FIRST_ITERATIONS
        if best is None:
            broken.append(point.solution)
            if deadline.factorizations(_UNHURRIED) < _UNHURRIED:
                wanted = 0
        damping = _LEAST_DAMPING if warm else FIRST_DAMPING
        if isinstance(warm, Solution):
            damping = warm.damping or FIRST_DAMPING
        mending = max(damping, _MENDING_DAMPING)
        for count in range(_MOST_ITERATIONS):
            bold = wanted > 0
            if (outcome := iteration.solve(point, damping if bold else mending, rough=bool(warm))) is None:
                break
            if warm and bold and count == 0 and (predicted := iteration.predict(point, outcome)) is not None:
                return predicted.handing_on(max(damping / _DAMPING_FACTOR, _LEAST_DAMPING))
            progress = iteration.search(point, outcome, _TRIALS, _TOLERANCE, bold)
            point = progress.point
            if bold:
                damping = _next_damping(damping, progress, cold=not warm)
            elif progress.trial.length < 1 or progress.gain <= 0:
                mending *= _DAMPING_FACTOR / progress.trial.length
            if progress.gain > 0 or (warm and progress.promised <= progress.negligible):
                wanted -= 1
            if not point.feasible:
                broken.append(point.solution)
                continue
            best = point.solution
            if wanted <= 0 or progress.promised <= 0:
                break
        if deadline.reached and self._safe_intervals(point.solution) >= _SAFE_SHARE * self._problem.intervals:
            best = point.solution
        if best is not point.solution or (deadline.reached and point is start):
            # This step's work is lost, and the next must not repeat it.
            damping = max(_DAMPING_FACTOR * damping, FIRST_DAMPING, mending if best is None else 0)
        elif not point.feasible and mending > _MENDING_DAMPING:
            damping = mending
        else:
            damping = min(damping, _MOST_DAMPING)
        damping = min(damping, _MOST_HANDED_ON)
        broken[:] = [solution.handing_on(damping) for solution in broken]
        return None if best is None else best.handing_on(damping)

    def _least_bad(self, broken: list[Solution], cut_short: bool) -> Solution:
        """Return the solution that breaks the hard rows least, or if the work was `cut_short`, latest."""
        conditions = self._problem.conditions

        def key(solution: Solution) -> tuple[int, float]:
            return -self._safe_intervals(solution) if cut_short else 0, conditions.broken(solution.rows)

        return min(broken, key=key)

    def _safe_intervals(self, solution: Solution) -> int:
        """Return over how many intervals from the start `solution` keeps the hard rows."""
        conditions = self._problem.conditions
        unsafe = ((solution.rows < -TOLERANCE * conditions.scales) & (conditions.soft == 0)).any(axis=1)
        return int(np.argmax(unsafe)) if unsafe.any() else len(unsafe)


def _next_damping(damping: float, progress: Progress, cold: bool) -> float:
    """Return the damping after a bold step. A `cold` start has few iterations in which to find it, so it falls fast."""
    if progress.gain <= 0:
        return max(damping * _DAMPING_FACTOR, FIRST_DAMPING)
    if progress.trial.length < 1:
        return damping * _DAMPING_FACTOR / progress.trial.length
    if progress.as_predicted and progress.point.feasible:
        return max(damping / _DAMPING_FACTOR ** (2 if cold else 1), _LEAST_DAMPING)
    return damping
