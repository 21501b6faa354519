"""Find out whether an attempt holds beyond the one replay that it was chosen by."""

from typing import NamedTuple

import numpy as np

from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.spread import Spread

SEEDS = 4
"""Under noise, a plan is replayed this many times."""

# Inputs whose cost grows by this factor under other noise have lost the crowd, even if they break nothing.
_LOST = 2.0


class Outcome(NamedTuple):
    """An attempt, whether it holds only with its feedback, and its spread under noise."""

    attempt: Attempt
    needs_feedback: bool = False
    spread: Spread | None = None

    @property
    def lapses(self) -> int:
        """For how many seeds a manoeuvre of the search fails, with feedback if it needs that."""
        if self.spread is None or self.attempt.feedback is None:
            return 0
        return int(np.count_nonzero(~self.spread.held))


def confirm(checker: Checker, attempt: Attempt) -> Outcome:
    """Replay `attempt` with other noise; or, if it was recorded under feedback, open loop and more exactly."""
    if attempt.failure is not None:
        return Outcome(attempt)
    if checker.player.swarm.noise is not None:
        return _under_noise(checker, attempt)
    if attempt.feedback is None:
        return Outcome(attempt)
    # If the manoeuvre is unstable, the difference between the two integrations grows until it shows.
    again = checker.compare(checker.replay(attempt.inputs, attempt.dt, fine=True), attempt.actual)
    if checker.is_good(again):
        return Outcome(again._replace(feedback=attempt.feedback))
    return Outcome(attempt, needs_feedback=True)


def _under_noise(checker: Checker, attempt: Attempt) -> Outcome:
    replays = [attempt]
    needs_feedback = False
    for draw in range(1, SEEDS):
        replays.append(other := checker.replay(attempt.inputs, attempt.dt, draw))
        lost = other.total - attempt.total > (_LOST - 1) * abs(attempt.total)
        if attempt.feedback is not None and (other.failure is not None or lost):
            needs_feedback = attempt.feedback.follow != 0
            if needs_feedback:
                replays = [attempt, *(checker.carry(attempt.feedback, draw) for draw in range(1, SEEDS))]
                break
    swarm = checker.player.swarm
    ends = [[goal.trace(swarm, each.run).values[..., -1] for each in replays] for goal in checker.objective.goals]
    spread = Spread(
        costs=np.array([each.cost for each in replays]),
        ends=tuple(np.array(values) for values in ends),
        held=np.array([each.failure is None for each in replays]),
    )
    return Outcome(attempt, needs_feedback, spread)
