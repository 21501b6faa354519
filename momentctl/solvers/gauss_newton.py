"""Gauss–Newton on the inputs, iterated until it converges."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.iteration import FIRST_DAMPING, Iteration, Progress, Trial
from momentctl.solvers.transcription import Solution, Task, Transcription

# The damping falls by this factor after a step that went as predicted, and rises by at least that after a short one.
_DAMPING_FACTOR = 3.0
# A step is held back by the damping if that accounts for this share of its promise. Its gain then shows nothing.
_HELD_BACK = 0.2
_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 1e5
# Under more damping than this, a small gain shows only that the step was short.
_NATURAL_DAMPING = 10.0

# The iteration has settled once this many steps in a row have gained nothing worth having.
_IDLE_STEPS = 2

# Hard rows are made this much stiffer, once, if the iteration settles while they are still broken.
_HARDENING = 100.0


class GaussNewton:
    """Minimises the cost of a `Task` over the inputs, subject to the rows of `problem`.

    Each iteration takes time and memory in proportion to the number of steps. The object holds its buffers, so build
    it once for a problem, and once for each thread. With `real_time`, building it takes longer and iterating less.
    """

    def __init__(self, problem: Transcription, real_time: bool = False) -> None:
        self.problem = problem
        self.iteration = Iteration(problem, real_time)
        self.rollout = self.iteration.local.rollout

    def evaluate(self, task: Task, inputs: Array) -> Solution:
        """Return what `inputs` `(N, inputs)`, made admissible, lead to. It may raise `DivergenceError`."""
        return self.iteration.start(task, inputs, Deadline()).solution

    def converge(
        self,
        task: Task,
        inputs: Array,
        iterations: int,
        tolerance: float = 1e-3,
        until_feasible: bool = False,
        deadline: Deadline | None = None,
    ) -> Solution:
        """Iterate from `inputs` `(N, inputs)` until steps gain less than the share `tolerance` of the cost.

        It returns the last iterate that kept the hard rows, if any did, and with `until_feasible` the first after the
        start. That is `converged` only if the iteration settled there within `iterations`, under light damping.
        """
        iteration = self.iteration
        point = iteration.start(task, inputs, deadline or Deadline())
        best = point if point.feasible else None
        damping = FIRST_DAMPING
        feedback = False
        hardened = False
        idle = 0
        for _ in range(iterations):
            if damping > _MOST_DAMPING or (outcome := iteration.solve(point, damping, rough=False)) is None:
                break
            progress = iteration.search(point, outcome, _trials(feedback), tolerance)
            held_back = iteration.local.subproblem.damping_cost() * point.unit > _HELD_BACK * progress.promised
            point = progress.point
            if progress.gain > 0:
                feedback = progress.trial.feedback
            if point.feasible:
                best = point
                if until_feasible:
                    break
            worthwhile = max(progress.gain, progress.trial.length * progress.promised) > progress.negligible
            if not worthwhile and held_back and progress.as_predicted and damping > _LEAST_DAMPING:
                damping /= _DAMPING_FACTOR**3
                continue
            idle = 0 if worthwhile else idle + 1
            if idle >= _IDLE_STEPS:
                if point.feasible:
                    return point.solution._replace(converged=outcome.finished and damping <= _NATURAL_DAMPING)
                if hardened:
                    break
                iteration.local.harden(_HARDENING)
                hardened = True
                idle = 0
            damping = _next_damping(damping, progress)
        return (best or point).solution

    def merit(self, task: Task, solution: Solution, price: float) -> float:
        """Return the cost, plus `price` for each scale by which a hard row is broken at its worst and on average."""
        conditions = self.problem.conditions
        shortfall = (task.margins - conditions.margins - solution.rows) / conditions.scales
        broken = np.maximum(shortfall, 0)[:, conditions.soft == 0]
        return solution.cost + price * float(broken.max(axis=0, initial=0).sum() + broken.sum() / len(broken))


def _trials(feedback: bool) -> list[Trial]:
    """Return the whole step as it last succeeded, with or without `feedback`; then the other way; then shorter ones."""
    return [Trial(1.0, feedback), Trial(1.0, not feedback), Trial(0.4, feedback), Trial(0.1, True)]


def _next_damping(damping: float, progress: Progress) -> float:
    if progress.gain <= 0 or progress.trial.length < 1:
        return damping * _DAMPING_FACTOR / progress.trial.length**0.5
    if progress.as_predicted:
        return max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
    return damping
