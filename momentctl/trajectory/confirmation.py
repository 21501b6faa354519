"""Find out whether an attempt holds beyond the one replay that it was chosen by."""

from typing import NamedTuple

import numpy as np

from momentctl.search.budget import Budget
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.spread import Spread

SEEDS = 4
"""Under noise, a plan is replayed this many times."""

# Inputs whose cost grows by this factor under other noise have lost the crowd, even if they break nothing.
_LOST = 2.0
_REPLAYED = ("run", "actual", "rows", "cost", "total")


class Confirmation(NamedTuple):
    """An attempt, whether it holds only with its feedback, and its spread under noise."""

    attempt: Attempt
    needs_feedback: bool = False
    spread: Spread | None = None


def confirm(checker: Checker, attempt: Attempt, budget: Budget) -> Confirmation:
    """Replay `attempt` with other noise; or, if it was recorded under feedback, open loop and more exactly."""
    if attempt.failure is not None:
        return Confirmation(attempt)
    if checker.player.swarm.noise is not None:
        return _under_noise(checker, attempt, budget)
    if not attempt.steered:
        return Confirmation(attempt)
    # If the manoeuvre is unstable, the difference between the two integrations grows until it shows.
    again = checker.compare(checker.replay(attempt.inputs, attempt.dt, fine=True), attempt.actual)
    if checker.is_good(again):
        return Confirmation(attempt._replace(**{name: getattr(again, name) for name in _REPLAYED}))
    return Confirmation(attempt, needs_feedback=True)


def _under_noise(checker: Checker, attempt: Attempt, budget: Budget) -> Confirmation:
    replays = [
        attempt,
        *(checker.replay(attempt.inputs, attempt.dt, 1 + k) for k in budget.next(0.5).rounds(SEEDS - 1)),
    ]
    needs_feedback = False
    if attempt.feedback is not None and attempt.feedback.follow and (losses := _losses(replays)):
        steered = [attempt, *(checker.carry(attempt.feedback, draw) for draw in range(1, len(replays)))]
        needs_feedback = _losses(steered) < losses
        replays = steered if needs_feedback else replays
    return Confirmation(attempt, needs_feedback, spread_of(checker, replays))


def spread_of(checker: Checker, replays: list[Attempt]) -> Spread | None:
    """Return the spread of `replays`, if there are several."""
    if len(replays) < 2:
        return None
    swarm = checker.player.swarm
    ends = [[goal.trace(swarm, each.run).values[..., -1] for each in replays] for goal in checker.objective.goals]
    return Spread(
        costs=np.array([each.cost for each in replays]),
        ends=tuple(np.array(values) for values in ends),
        held=np.array([each.failure is None for each in replays]),
    )


def _losses(replays: list[Attempt]) -> int:
    """Return how many of `replays` fail, or cost far more than the first."""
    most = replays[0].total + (_LOST - 1) * abs(replays[0].total)
    return sum(each.failure is not None or each.total > most for each in replays)
