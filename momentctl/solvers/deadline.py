"""Decide whether there is time for the next piece of work, from how long such pieces took."""

from collections.abc import Callable
from math import inf

# A piece of work is expected to take this much longer than it last did, for jitter and for cold caches.
_SAFETY = 1.25
# Until one has been timed, a Riccati recursion with its solves is expected to take this share of a roll-out.
_FIRST_GUESS = 0.4


class Deadline:
    """The reading `until` of `clock` by which a solve must end. Without one, the clock is never read.

    Attributes:
        reached: Whether any work was refused or cut short.
    """

    def __init__(self, until: float = inf, clock: Callable[[], float] = lambda: 0.0) -> None:
        self.reached = False
        self._until = until
        self._clock = clock
        self._rollout = 0.0
        self._factorization: float | None = None

    def now(self) -> float:
        """Return the clock's reading."""
        return self._clock() if self._until < inf else 0.0

    def note_rollout(self, began: float) -> None:
        """Record that a roll-out ran from `began` until now."""
        self._rollout = self.now() - began

    def note_factorizations(self, began: float, count: int) -> None:
        """Record that a QP of `count` recursions ran from `began` until now."""
        self._factorization = (self.now() - began) / max(count, 1)

    def allows_rollout(self) -> bool:
        """Return whether another roll-out would end in time."""
        allowed = self.now() + _SAFETY * self._rollout <= self._until
        self.reached |= not allowed
        return allowed

    def factorizations(self, wanted: int) -> int:
        """Return how many of `wanted` recursions leave time for the roll-out that checks their result."""
        if self._until == inf:
            return wanted
        each = _FIRST_GUESS * self._rollout if self._factorization is None else self._factorization
        left = self._until - self.now() - _SAFETY * self._rollout
        if left >= wanted * _SAFETY * each:
            return wanted
        return int(left / (_SAFETY * each)) if left > 0 else 0
