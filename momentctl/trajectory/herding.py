"""Tune the law of posts for a plan's task, and record it on the agents."""

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.progress import progress
from momentctl.search.budget import Budget
from momentctl.search.rollouts import Rollouts
from momentctl.search.tuning import Tuner
from momentctl.solvers.transcription import Task
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.confirmation import SEEDS, Confirmation, spread_of
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.replay import SAMPLES

# The arithmetic of the tuning, for a law that only stands by and for one that has to do the work.
_STANDBY_OPERATIONS = 1e10
_WORKING_OPERATIONS = 1e12
# The share of the time that tuning may take. The rest is for the replays.
_TUNING_SHARE = 0.5
# Under noise, a law that fails in every replay so far is given up after this many.
_MOST_SEEDS = 8
# With `least_time`, the law is played again over these multiples of the time that it first needed, until it holds.
_SLACKS = (1.02, 1.1, 1.3)


def tuned_law(
    checker: Checker, rollouts: Rollouts, task: Task, rng: np.random.Generator, budget: Budget, standby: bool
) -> Feedback:
    """Return the law of posts for `task`. One that is only to be on `standby` gets less work."""
    problem = checker.problem
    duration = problem.steps * task.dt
    population = WeightedPoints.equal(checker.player.agents)
    tuner = Tuner(rollouts, problem, task, population, duration, multiple=problem.steps * SAMPLES)
    with progress("Tuning", 1) as bar:
        operations = _STANDBY_OPERATIONS if standby else _WORKING_OPERATIONS
        tuned = tuner.tune(rng, operations, budget.next(_TUNING_SHARE), bar.update)
    return Feedback.of_posts(rollouts.equations.course, tuned, round(duration / tuned.dt))


def record_law(checker: Checker, law: Feedback, budget: Budget) -> Confirmation:
    """Return the best replay of `law` on the agents, with the spread of them all.

    A law is no timetable, so each draw of the noise has other inputs, and any of them can stand for it.
    """
    replays: list[Attempt] = []
    with progress("Replaying", SEEDS) as bar:
        for draw in budget.rounds(1 if checker.player.swarm.noise is None else _MOST_SEEDS, least=1):
            replays.append(checker.carry(law, draw))
            bar.update(int(draw < SEEDS))
            if len(replays) >= SEEDS and any(each.failure is None for each in replays):
                break
    replays.sort(key=lambda each: each.shortfall)
    best = replays[0]
    if checker.time_cost and best.failure is None:
        best = _shortened(checker, law, best, budget)
        replays = [best]
    assert best.feedback is not None
    reason = "no path holds as surely as this law, so there is none to polish"
    best = best._replace(feedback=best.feedback.outlined(best.run.agents[..., -1]), unpolished=reason)
    return Confirmation(best, needs_feedback=True, spread=spread_of(checker, replays))


def _shortened(checker: Checker, law: Feedback, attempt: Attempt, budget: Budget) -> Attempt:
    """Return a replay that ends soon after the time at which `attempt` met its goal."""
    (goal,) = checker.objective.goals
    _, shares, wanted = goal.trace(law.swarm, attempt.run)
    needed = max(int((shares >= wanted).argmax()), 1) / len(attempt.inputs)
    for k in budget.rounds(len(_SLACKS)):
        shorter = checker.carry(law.every(law.dt * min(_SLACKS[k] * needed, 1)))
        if shorter.failure is None:
            return shorter
    return attempt
