"""Decide whether there is time for the next piece of work, from how long such pieces took."""

from collections.abc import Callable
from math import inf

# A piece of work is expected to take this much longer than it has lately, for jitter.
_SAFETY = 1.25
# Until one has been timed, a Riccati recursion with its solves is expected to take this share of a roll-out.
_FIRST_GUESS = 0.3
# A QP with fewer recursions than this is seldom solved, and its step is then worth no roll-out.
_FEWEST_FACTORIZATIONS = 3


class Deadline:
    """The reading of `clock` by which a solve must end. Until one is `set`, the clock is never read.

    Attributes:
        reached: Whether any work was refused or cut short since then.
    """

    def __init__(self, until: float = inf, clock: Callable[[], float] = lambda: 0.0) -> None:
        self._clock = clock
        self._rollout = 0.0
        self._factorization: float | None = None
        self.set(until)

    def set(self, until: float) -> None:
        """Begin a solve that must end by `until`. What earlier solves showed of the work's duration is kept."""
        self._until = until
        self.reached = False

    def now(self) -> float:
        """Return the clock's reading."""
        return self._clock() if self._until < inf else 0.0

    def note_rollout(self, began: float) -> None:
        """Record that a roll-out ran from `began` until now."""
        if self._until < inf:
            self._rollout = self._clock() - began

    def note_factorizations(self, began: float, count: int) -> None:
        """Record that a QP of `count` recursions ran from `began` until now."""
        if self._until < inf:
            # Setting a QP up takes about as long as one more recursion.
            self._factorization = (self._clock() - began) / (count + 1)

    def allows_rollout(self) -> bool:
        """Return whether another roll-out would end in time."""
        allowed = self.now() + _SAFETY * self._rollout <= self._until
        self.reached |= not allowed
        return allowed

    def factorizations(self, wanted: int) -> int:
        """Return how many of `wanted` recursions leave time for the roll-out that checks their result."""
        if self._until == inf:
            return wanted
        each = _FIRST_GUESS * self._rollout
        if self._factorization is not None:
            each = self._factorization
        left = (self._until - self.now()) / _SAFETY - self._rollout
        if left >= (wanted + 1) * each:
            return wanted
        count = int(left / each) - 1 if left > 0 else 0
        if count >= _FEWEST_FACTORIZATIONS:
            return count
        # One reading that was slow by accident must not keep every later step from trying.
        self._factorization = None
        return 0
