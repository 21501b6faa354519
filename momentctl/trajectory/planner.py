"""Search, polish, and choose among the results by their replays."""

from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

import numpy as np

from momentctl.agents.drive import Path
from momentctl.clouds.points import WeightedPoints
from momentctl.core.errors import SolverError
from momentctl.core.progress import progress
from momentctl.native import compiling
from momentctl.search import Manoeuvre, Search
from momentctl.search.budget import Budget
from momentctl.search.course import Course
from momentctl.search.equations import RolloutLaws
from momentctl.search.rollouts import SUBJECT, Rollouts, search_source
from momentctl.search.tournament import EXHAUSTIVE, GLANCE, THOROUGH, USUAL, Schedule
from momentctl.solvers.transcription import Solution
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.confirmation import Confirmation, confirm
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.guesses import replay_guess
from momentctl.trajectory.herding import record_law, tuned_law
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.polish import Polish, Start
from momentctl.trajectory.posing import Posed

# A local descent has met a goal if it ends within this share of the goal's scale.
_MET = 0.02
# A target that is missed by more than this share is worth the longest search.
_WIDE_MISS = 0.05
# With fewer seconds than this, the search is interpreted, as compiling might take them all.
_TIME_TO_COMPILE = 8.0
# The shares of the time left for one search for waypoints, if a law of posts is yet to be tuned and if not; and of
# that, the share for its roll-outs, which leaves the rest for replays.
_FIRST_SHARE = 0.3
_LAST_SHARE = 0.8
_ROLLOUT_SHARE = 0.6


class Planner:
    """Finds the best attempt at the task of `checker`, with ever longer searches until one is satisfactory.

    Args:
        starts, executor: As in `plan`.
        budget: The time that it may take.

    Attributes:
        steering: After `solve`, the law of posts, if the task is one for such a law.
    """

    def __init__(self, checker: Checker, posed: Posed, starts: int, executor: Executor | None, budget: Budget) -> None:
        self.steering: Feedback | None = None
        self._budget = budget
        self._checker = checker
        self._goals = checker.objective.goals
        self._swarm = checker.problem.model.swarm
        self._polish = Polish(checker, posed.typical, executor, budget)
        self._samples_polished = max(1, starts - 1)
        self._rng = np.random.default_rng(checker.player.seed)
        self._pens = Pens(checker.objective)
        self._course = Course.of(checker.objective, checker.problem.conditions.constraints)
        self._task = posed.search

    def solve(self, guess: Path | None) -> Confirmation:
        """Return the best attempt, which may be infeasible. It is no worse than `guess` or than the best sample."""
        checker = self._checker
        equations = RolloutLaws(self._swarm, checker.problem.conditions, self._course)
        compiled = self._budget.left > _TIME_TO_COMPILE
        convex = not self._pens and equations.is_affine()
        # The search compiles while the replay and the polish do.
        with compiling(search_source(equations) if compiled and not convex else None, SUBJECT):
            checker.player.prepare(checker.task.dt)
            guessed = [] if guess is None else replay_guess(checker, self._polish, guess)
            # From rest, a descent hardly ever gathers a crowd, and building its solver takes longer than the search.
            local = None if self._pens else self._polish.from_rest()
        guessed = sorted(guessed, key=checker.rank)[:1]
        starts = [Start(each.inputs, each.dt) for each in (*guessed, local) if each is not None]
        if convex and local is not None:
            # A local optimum is then the global one.
            outcomes = self._confirmed(self._polished(starts, guessed), self._budget)
        else:
            search = Search(checker.problem, Rollouts(equations, compiled))
            outcomes = self._escalate(search, self._schedules(local), guessed, starts)
        if not outcomes:
            raise SolverError("The model diverged from every start. Check it with validate, or use Quadrature().")
        return min(outcomes, key=self._preference)

    def _preference(self, outcome: Confirmation) -> tuple[Any, ...]:
        """Return a key that puts first what is feasible, then what is safe, then a path, and then what is cheap."""
        attempt = outcome.attempt
        failures, close_calls = self._risk(outcome)
        pathless = attempt.by_posts and not self._checker.time_cost
        return attempt.shortfall, failures, close_calls == 1, pathless, close_calls, attempt.total

    def _escalate(
        self, search: Search, schedules: list[Schedule], guessed: list[Attempt], starts: list[Start]
    ) -> list[Confirmation]:
        """Return the outcome of each of `schedules`, up to the first that is satisfactory.

        The attempts `guessed` compete every time, and the first polish also descends from `starts`. A law of posts
        competes after the first search, and may spare the last.
        """
        outcomes: list[Confirmation] = []
        for count in self._budget.rounds(len(schedules), least=1):
            schedule = schedules[count]
            tunes = self._course.way is not None and self.steering is None
            budget = self._budget.next(_FIRST_SHARE if tunes else _LAST_SHARE)
            samples = self._search(search, schedule, budget.part(_ROLLOUT_SHARE))
            attempts = guessed + self._carried(samples, budget)
            if reason := self._against_polishing(attempts, schedule):
                attempts = [attempt._replace(unpolished=reason) for attempt in attempts]
            else:
                starts = starts + [self._start(sample) for sample in samples[: self._samples_polished]]
                attempts = self._polished(starts, attempts)
                starts = []
            outcomes += self._confirmed(attempts, budget)
            done = bool(attempts) and self._is_satisfactory(outcomes[-1], schedule)
            if tunes:
                self.steering = tuned_law(self._checker, search.rollouts, self._task, self._rng, self._budget, done)
                if not done and self._budget.left >= 0:
                    with suppress(SolverError):
                        outcomes.append(record_law(self._checker, self.steering, self._budget))
            if done or (not tunes and self._law_suffices(outcomes)):
                break
        return outcomes

    def _law_suffices(self, outcomes: list[Confirmation]) -> bool:
        """Return whether a law of posts holds, on a crowd so scattered that no waypoints round its centroid will."""
        if self.steering is None or self.steering.posts is None:
            return False
        positions = self._checker.player.agents[:, : self._swarm.domain.dimension]
        radii = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
        scattered = np.quantile(radii, self._course.aim) > self.steering.posts.range
        return bool(scattered) and any(each.attempt.by_posts and each.attempt.failure is None for each in outcomes)

    def _confirmed(self, attempts: list[Attempt], budget: Budget) -> list[Confirmation]:
        """Return the outcome of the best of `attempts`, if there are any."""
        return [confirm(self._checker, min(attempts, key=self._checker.rank), budget)] if attempts else []

    def _schedules(self, local: Solution | None) -> list[Schedule]:
        """Return the searches to try in turn, given where the descent from rest has ended."""
        if not all(goal.attainable for goal in self._goals):
            # Such a goal has no value at which it is met, so a short search cannot tell that it has done enough.
            # The swings of a leader scatter the crowd if they are a little off, and only the longest one finds them.
            return [THOROUGH] * (not self._swarm.team.swings) + [EXHAUSTIVE]
        return [GLANCE] * self._meets_goals(local) + [USUAL, THOROUGH, EXHAUSTIVE]

    def _search(self, search: Search, schedule: Schedule, budget: Budget) -> list[Manoeuvre]:
        checker = self._checker
        population = WeightedPoints.equal(checker.player.agents)
        shortfall = self._pens.shortfall if self._pens else None
        with progress("Searching", 1) as bar:
            return search.run(
                self._task, population, self._rng, schedule, checker.time_cost, shortfall, bar.update, budget
            )

    def _carried(self, samples: list[Manoeuvre], budget: Budget) -> list[Attempt]:
        """Return the best sample, carried onto the agents with its feedback on; and the next, if that one fails."""
        if any(goal.exact for goal in self._goals):
            return []  # No sample hits a target to the tolerance.
        attempts = []
        for k in budget.rounds(len(samples), least=1):
            with suppress(SolverError):
                attempts.append(self._checker.carry(self._law(samples[k])))
                if attempts[-1].failure is None:
                    break
        return attempts

    def _law(self, sample: Manoeuvre) -> Feedback:
        return Feedback.of(self._swarm, sample.knots, sample.options, len(sample.inputs), sample.dt, self._course)

    def _start(self, sample: Manoeuvre) -> Start:
        return Start(sample.inputs, sample.dt, self._law(sample) if self._pens else None)

    def _against_polishing(self, attempts: list[Attempt], schedule: Schedule) -> str:
        """Return why `attempts` are not worth a polish, or nothing if they are."""
        if not self._pens or not attempts:
            return ""
        if self._budget.part(_FIRST_SHARE).left < 0:
            return "the time limit left no time to compile the model for the polish"
        # A descent finds no way that the search has missed, but it mends a constraint that is nearly kept.
        if schedule is not EXHAUSTIVE and all(self._pens.missed_in(each.run, self._swarm) for each in attempts):
            return "no sample gathered the crowd, so there was none to polish"
        return ""

    def _polished(self, starts: list[Start], attempts: list[Attempt]) -> list[Attempt]:
        """Return `attempts` and what the polish makes of `starts`, each with the reason if it is no optimum."""
        rival = min((attempt for attempt in attempts if attempt.failure is None), key=self._checker.rank, default=None)
        try:
            polished = self._polish.run(starts, rival)._replace(contested=rival is not None)
        except SolverError as error:
            return [attempt._replace(unpolished=f"the polish failed. {error}") for attempt in attempts]
        reason = f"the polished path costs {polished.cost:.3g} on the agents, which is no gain"
        if polished.failure is not None:
            reason = f"the polished path breaks {polished.failure.constraint} on the agents"
        if not polished.optimal:
            polished = polished._replace(unpolished="the polish ended short of an optimum that the agents confirm")
        return [*(attempt._replace(unpolished=reason) for attempt in attempts), polished]

    def _meets_goals(self, local: Solution | None) -> bool:
        """Return whether `local` is feasible on the model, and ends at every reference."""
        if local is None or self._pens:
            return False
        return not self._checker.predicted_shortfall(local) and max(self._checker.predicted_misses(local)) <= _MET

    def _is_satisfactory(self, outcome: Confirmation, schedule: Schedule) -> bool:
        """Return whether a longer search than `schedule` is unlikely to be worth its time."""
        attempt = outcome.attempt
        if schedule is GLANCE:
            return self._checker.is_good(attempt)
        if attempt.failure is not None:
            return False
        # A goal at rest that is left far off may lie beyond something that only a longer search gets round.
        at_rest = all(reference.constant for reference in self._checker.objective.references)
        if schedule is not USUAL:
            targets = [goal for goal in self._goals if goal.attainable and at_rest]
            return not any(goal.shortfall(self._swarm, attempt.run, _WIDE_MISS) for goal in targets)
        far_off = at_rest and any(goal.missed(self._swarm, attempt.run) for goal in self._goals)
        return not (far_off or any(self._risk(outcome)))

    def _risk(self, outcome: Confirmation) -> tuple[float, float]:
        """Return under what share of the noise's draws `outcome` fails to gather the crowd, and under what nearly.

        Other goals and constraints do not count. An optimum touches those, so no longer search would make it safer.
        """
        if outcome.spread is None or not self._pens:
            return 0, 0
        return float(np.mean(~outcome.spread.held)), self._pens.close_calls(outcome.spread)
