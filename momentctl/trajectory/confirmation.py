"""Find out whether an attempt holds beyond the one replay that it was chosen by."""

from typing import NamedTuple

import numpy as np

from momentctl.search.budget import Budget
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.spread import Spread

SEEDS = 4
"""Under noise, a plan is replayed this many times."""

# Inputs whose cost grows by this factor under other noise have lost the crowd, even if they break nothing.
_LOST = 2.0
# Inputs that hold, but let the centroid wander by this share of a pen's depth, get harder trials: this many, on one
# agent in the next number, unless that leaves fewer than the last.
_WANDERING = 0.1
_HARD_DRAWS = 12
_THINNING = 3
_FEWEST_AGENTS = 30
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
    if attempt.feedback is not None and attempt.feedback.follow:
        losses = _losses(replays) or (
            _wanders(checker, replays) and _fails_on_fewer(checker, attempt, budget.next(0.5))
        )
        if losses:
            steered = [attempt, *(checker.carry(attempt.feedback, draw) for draw in range(1, len(replays)))]
            needs_feedback = bool(_losses(steered) < losses)
            replays = steered if needs_feedback else replays
    return Confirmation(attempt, needs_feedback, spread_of(checker, replays))


def _wanders(checker: Checker, replays: list[Attempt]) -> bool:
    """Return whether gathering is all that is asked, and the noise takes the crowd well off its first way."""
    pens = Pens(checker.objective).enclosures
    if len(pens) < len(checker.objective.goals):
        return False
    ways = np.array([each.run.positions.mean(axis=0) for each in replays])
    return bool(np.linalg.norm(ways - ways[0], axis=1).max() > _WANDERING * min(pen.way.depth for pen in pens))


def _fails_on_fewer(checker: Checker, attempt: Attempt, budget: Budget) -> bool:
    """Return whether the inputs fail on a part of the crowd.

    The noise moves the centroid of a few agents more, so a few such replays show what one in many of them all would.
    """
    player = checker.player
    fewer = player.agents[::_THINNING]
    if len(fewer) < _FEWEST_AGENTS:
        return False
    shift = player.agents.mean(axis=0) - fewer.mean(axis=0)
    shift[player.swarm.moving_states :] = 0
    player = player._replace(agents=player.swarm.moved(fewer, fewer + shift))
    replays = (checker.replay(attempt.inputs, attempt.dt, SEEDS + k, player=player) for k in budget.rounds(_HARD_DRAWS))
    return any(each.failure is not None for each in replays)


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
