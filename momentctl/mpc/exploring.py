"""Look for other manoeuvres while the controller runs, and switch to one that is clearly better."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.core.errors import SolverError
from momentctl.search import Search, Survivors
from momentctl.solvers.step import StepSolver
from momentctl.solvers.transcription import Solution, Task, Transcription

# A sampled manoeuvre takes over if it saves this share of the cost. Without such hysteresis the controller would
# dither between manoeuvres that are equally good, such as the two ways round a flock.
_CLEARLY_BETTER = 0.05
# Generations of the search in each step. The first step starts from nothing, and commits the leaders to a side.
_GENERATIONS = 6
_FIRST_GENERATIONS = 24
# Under a deadline, each step that does not explore shortens the expected time by this factor, so that one slow
# search does not end exploring for good.
_FORGETTING = 0.98


class Exploration(NamedTuple):
    """What exploring carries from step to step: the search's best manoeuvres, and the seconds that it last took."""

    manoeuvres: Survivors | None = None
    seconds: float = 0.0


class Explorer:
    """Solves each step's task from two guesses: the last solution, and the best of a few generations of samples."""

    def __init__(self, problem: Transcription, solver: StepSolver, seed: int, clock: Callable[[], float]) -> None:
        self._problem = problem
        self._solver = solver
        self._search = Search(problem)
        self._seed = seed
        self._clock = clock

    def __call__(
        self, task: Task, outcome: int, kept: Exploration | None, until: float
    ) -> tuple[Solution, Exploration]:
        """Return the solution of `task`, whose own solve has just had that `outcome`, and what to keep."""
        kept = kept or Exploration()
        held = _attempt(lambda: self._solver.result(task, outcome))
        memory = self._solver.newton.workspace.struct.memory.numbers()
        damping = memory.copy()
        began = self._clock()
        if began + kept.seconds < until:
            generations = _FIRST_GENERATIONS if kept.manoeuvres is None else _GENERATIONS
            sample, manoeuvres = self._search.explore(task, kept.manoeuvres, self._seed, generations)
            if np.isfinite(sample.merit):
                rival = _attempt(lambda: self._solver(task, sample.inputs, warm=False))
                if (held := self._better(task, held, rival)) is not rival:
                    memory[:] = damping
            kept = Exploration(manoeuvres, (self._clock() - began) * _GENERATIONS / generations)
        else:
            kept = kept._replace(seconds=_FORGETTING * kept.seconds)
        if isinstance(held, SolverError):
            raise held
        return held, kept

    def _better(
        self, task: Task, held: Solution | SolverError, rival: Solution | SolverError
    ) -> Solution | SolverError:
        """Return `rival` if it is clearly better than `held`, or if that failed, and else `held`."""
        if isinstance(rival, SolverError):
            return held
        if isinstance(held, SolverError):
            return rival
        checks = self._problem.checks
        size = task.magnitude(held.cost, held.observed[checks::checks, self._problem.tracked])
        return rival if rival.cost < held.cost - _CLEARLY_BETTER * size else held


def _attempt(solve: Callable[[], Solution]) -> Solution | SolverError:
    """Return the local solution from one guess, or its failure, which the other guess may yet make good."""
    try:
        return solve()
    except SolverError as error:
        return error
