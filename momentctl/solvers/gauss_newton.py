"""Gauss–Newton on the inputs, iterated until it converges."""

from dataclasses import dataclass
from math import inf
from time import perf_counter

import numpy as np

from momentctl.core.checks import Array
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.iteration import FIRST_DAMPING, Iteration, Progress, Trial
from momentctl.solvers.transcription import Solution, Task, Transcription

# The damping falls by this factor after a step that went as predicted, and rises by at least that after a short one.
_DAMPING_FACTOR = 3.0
_LEAST_DAMPING = 1e-9
_MOST_DAMPING = 1e5
# Under more damping than this, a small gain shows only that the step was short.
_NATURAL_DAMPING = 10.0

# The iteration has settled once this many steps in a row have gained nothing worth having.
_IDLE_STEPS = 2

# If it stalls short of an optimum, the fault may be in the sensitivities, which are only as exact as the integrator.
# Its tolerance is then divided by this factor, once.
_REFINEMENT = 100.0


@dataclass
class _Tuning:
    """What the iteration has learnt of its problem.

    Attributes:
        feedback: Whether the last trial that succeeded was under feedback.
        idle: How many steps in a row gained nothing worth having.
    """

    damping: float = FIRST_DAMPING
    feedback: bool = False
    idle: int = 0

    def trials(self) -> list[Trial]:
        """Return the whole step as it last succeeded, then with the feedback switched, and then shorter ones."""
        return [Trial(1.0, self.feedback), Trial(1.0, not self.feedback), Trial(0.4, self.feedback), Trial(0.1, True)]

    def learn(self, progress: Progress) -> None:
        """Take in the `progress` of a step."""
        worthwhile = max(progress.gain, progress.trial.length * progress.promised) > progress.negligible
        if progress.gain > 0:
            self.feedback = progress.trial.feedback
        self.idle = 0 if worthwhile else self.idle + 1
        if progress.gain <= 0 or progress.trial.length < 1:
            self.damping *= _DAMPING_FACTOR / progress.trial.length**0.5
        elif progress.as_predicted:
            self.damping = max(self.damping / _DAMPING_FACTOR, _LEAST_DAMPING)


class GaussNewton:
    """Minimises the cost of a `Task` over the inputs, subject to the rows of `problem`.

    Each iteration takes time and memory in proportion to the number of steps. The object holds its buffers, so build
    it once for a problem, and once for each thread. With `real_time`, building it takes longer and iterating less.
    Unless a call has a deadline of its own, it stops iterating once `perf_counter` reads `until`.
    """

    def __init__(self, problem: Transcription, real_time: bool = False, until: float = inf) -> None:
        self.until = until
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
        point = iteration.start(task, inputs, deadline or Deadline(self.until, perf_counter))
        best = point if point.feasible else None
        tuning = _Tuning()
        refined = False
        for _ in range(iterations):
            if tuning.damping > _MOST_DAMPING or (outcome := iteration.solve(point, tuning.damping, False)) is None:
                break
            progress = iteration.search(point, outcome, tuning.trials(), tolerance)
            light = tuning.damping <= _NATURAL_DAMPING
            tuning.learn(progress)
            point = progress.point
            if point.feasible:
                best = point
                if until_feasible:
                    break
            settled = tuning.idle >= _IDLE_STEPS
            if settled and point.feasible and light:
                return point.solution._replace(converged=outcome.finished)
            if (settled or not light) and not refined:
                self.rollout.refine(_REFINEMENT)
                point = iteration.repeat(point) or point
                tuning = _Tuning()
                refined = True
            elif settled:
                break
        return (best or point).solution

    def merit(self, task: Task, solution: Solution, price: float) -> float:
        """Return the cost, plus `price` for each scale by which a hard row is broken at its worst and on average."""
        conditions = task.conditions
        shortfall = (task.margins - conditions.margins - solution.rows) / conditions.scales
        broken = np.maximum(shortfall, 0)[:, conditions.soft == 0]
        return solution.cost + price * float(broken.max(axis=0, initial=0).sum() + broken.sum() / len(broken))
