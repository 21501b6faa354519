"""Search, polish, and choose among the results by their replays."""

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentctl.agents.drive import Path
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.progress import progress
from momentctl.core.tasks import run_tasks
from momentctl.problem.goals import Reach
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.search import Cloud, Sample, Search
from momentctl.solvers.transcription import Task
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.polish import Iterate, Polish
from momentctl.trajectory.spread import Spread
from momentctl.trajectory.starts import descend, following, in_formation, straight_line

_ROUNDS = 4
_EMPHASIS = 4.0
_DRAWS = 3
_FAR_OFF = 10
_STIFFNESSES = (1, 30)
_DISAGREEMENT = 0.2


class Outcome(NamedTuple):
    """The chosen attempt, whether it holds only with its feedback, and its spread under noise."""

    attempt: Attempt
    needs_feedback: bool = False
    spread: Spread | None = None


class Planner:
    def __init__(self, checker: Checker, typical: float, starts: int, executor: Executor | None) -> None:
        self._checker = checker
        self._problem = checker.problem
        self._swarm = checker.problem.model.swarm
        self._typical = typical
        self._starts = starts
        self._executor = executor

    @cached_property
    def _newton(self) -> GaussNewton:
        return GaussNewton(self._problem)

    def solve(self, guess: Path | None) -> Outcome:
        checker = self._checker
        attempts, starts = self._guessed(guess) if guess is not None else ([], [])
        search = Search(self._problem)
        agents = checker.player.agents
        population = Cloud(agents, np.full(len(agents), 1 / len(agents)))
        rng = np.random.default_rng(checker.player.seed)
        exact = any(goal.required and isinstance(goal, Reach) for goal in checker.objective.goals)
        for round_ in range(_ROUNDS):
            with progress("Searching", 1) as bar:
                samples = search.run(
                    self._emphasised(_EMPHASIS**round_), population, rng, checker.time_cost, bar.update
                )
            for sample in samples[: 0 if exact else 1]:
                with suppress(SolverError):
                    attempts.append(checker.carry(self._feedback(sample)))
            starts += [(sample.inputs, sample.dt) for sample in samples[: max(1, self._starts - 1)]]
            if round_ == 0 and (line := straight_line(self._newton, checker.task)) is not None:
                starts.append((line, checker.task.dt))
            rival = min((attempt for attempt in attempts if attempt.failure is None), key=Attempt.rank, default=None)
            with suppress(SolverError):
                attempts.append(self._polished(starts, rival))
            starts = []
            if any(attempt.failure is None for attempt in attempts):
                break
        if not attempts:
            raise SolverError("The model diverged from every start. Check it with validate, or use Quadrature().")
        out = self._confirmed(min(attempts, key=self._rank))
        return out

    def _rank(self, attempt: Attempt) -> tuple[float, float]:
        doubtful = attempt.error > self._checker.tolerance
        return attempt.shortfall, attempt.total + _DISAGREEMENT * abs(attempt.total) * doubtful

    def _feedback(self, sample: Sample) -> Feedback:
        return Feedback.of(self._swarm, sample.knots, sample.options, self._problem.steps, sample.dt)

    def _emphasised(self, factor: float) -> Task:
        """Return the task for the search, with the last step of each required goal `factor` times as heavy."""
        task = self._checker.task
        objective = self._checker.objective
        required = np.repeat([goal.required for goal in objective.goals], [each.size for each in objective.references])
        roots = task.roots.copy()
        roots[-1, np.flatnonzero(required)] *= np.sqrt(factor)
        # The offsets correct the model, and the search's points stand for the agents themselves.
        return replace(task, roots=roots, offsets=0 * task.offsets)

    def _guessed(self, guess: Path) -> tuple[list[Attempt], list[tuple[Array, float]]]:
        """Return the replays of `guess`, and its inputs as a start for a descent."""
        checker = self._checker
        swarm = self._swarm
        team = swarm.team
        task = checker.task
        times = task.dt * np.arange(1, self._problem.steps + 1)

        def positions(times: Array) -> Array:
            return np.array([team.as_states(guess(t))[:, : team.dimension] for t in times.tolist()])

        # A leader with inertia has to look two steps ahead, and then follows only roughly.
        inert = team.states > team.dimension
        waypoints = positions(times + inert * task.dt).reshape(len(times), -1)
        given = np.zeros((len(times), swarm.input_size))
        if planned := hasattr(guess, "input") and np.shape(guess.input(0.0)) == (swarm.input_size,):
            given = np.array([guess.input(t) for t in (times - task.dt / 2).tolist()])
        schedule = np.hstack([waypoints, given[:, team.input_size :]])
        attempts = []
        with suppress(SolverError):
            if planned:
                attempts.append(checker.replay(self._problem.admissible(given, task.previous, task.dt), task.dt))
            attempts.append(checker.carry(Feedback(swarm, schedule, 0.0, (1 + inert) * task.dt, task.dt)))
            if inert:
                inputs = following(self._newton, task, attempts[-1].inputs, positions(times))
                attempts.append(checker.replay(inputs, task.dt))
        return attempts, [(best.inputs, task.dt) for best in sorted(attempts, key=Attempt.rank)[:1]]

    def _polished(self, starts: list[tuple[Array, float]], rival: Attempt | None) -> Attempt:
        checker = self._checker
        polish = Polish(checker, self._newton)
        tried = [self._descended(polish, checker.task, starts)]
        options = []
        cost = min(abs(tried[0].solution.cost), self._typical) + 0.1 * checker.time_cost
        for stiffness in _STIFFNESSES if self._swarm.team.count > 1 and rival is None else ():
            if (last := tried[-1]).attempt.error <= _FAR_OFF * checker.tolerance:
                options.append(polish.run(last, rival))
                if options[-1].failure is None or checker.predicted_shortfall(last.solution):
                    return options[-1]
                tried.pop()
            tried.append(self._descended(polish, in_formation(self._problem, checker.task, stiffness * cost), starts))
        first = min(tried, key=lambda each: (checker.predicted_shortfall(each.solution) > 0, each.attempt.error))
        if (
            rival is not None
            and first.attempt.rank() > rival.rank()
            and first.attempt.error > _FAR_OFF * checker.tolerance
        ):
            return first.attempt
        return min([*options, polish.run(first, rival)], key=self._rank)

    def _descended(self, polish: Polish, task: Task, starts: list[tuple[Array, float]]) -> Iterate:
        """Return the best of the descents on `task` from `starts`, replayed."""
        checker = self._checker
        solver = self._newton if self._executor is None else self._problem
        arguments = [(solver, task, inputs, dt, checker.time_cost) for inputs, dt in starts]
        found = [solution for solution in run_tasks(descend, arguments, self._executor, "Polishing") if solution]
        if not found:
            raise SolverError("The model diverged from every start.")
        best = min(found, key=lambda s: (checker.predicted_shortfall(s), s.cost + checker.time_cost * s.dt / task.dt))
        it = polish.check(task, best)
        return it

    def _confirmed(self, attempt: Attempt) -> Outcome:
        checker = self._checker
        if self._swarm.noise is not None:
            return self._under_noise(attempt)
        if attempt.feedback is None or attempt.failure is not None:
            return Outcome(attempt)
        again = checker.compare(checker.replay(attempt.inputs, attempt.dt, fine=True), attempt.actual)
        if checker.is_good(again):
            return Outcome(again._replace(feedback=attempt.feedback))
        return Outcome(attempt, needs_feedback=True)

    def _under_noise(self, attempt: Attempt) -> Outcome:
        checker = self._checker
        replays = [attempt]
        needs_feedback = False
        for draw in range(1, _DRAWS):
            replays.append(checker.replay(attempt.inputs, attempt.dt, draw))
            if attempt.feedback is not None and replays[-1].rank() > (0, attempt.total + abs(attempt.total)):
                needs_feedback = True
                replays = [attempt, *(checker.carry(attempt.feedback, draw) for draw in range(1, _DRAWS))]
                break
        ends = tuple(
            np.array([goal.trace(self._swarm, each.run).values[..., -1] for each in replays])
            for goal in checker.objective.goals
        )
        spread = Spread(
            np.array([each.cost for each in replays]), ends, np.array([not each.failure for each in replays])
        )
        return Outcome(attempt, needs_feedback, spread)
