"""Decide whether there is time for IPOPT's next iteration, from how long the last one took."""

from collections.abc import Callable
from math import inf

# An iteration is expected to take this much longer than the last, as in `deadline.c`.
_JITTER = 1.25


class Deadline:
    """The reading of `clock` by which a solve must end. If that is infinite, the clock is never read.

    Attributes:
        reached: Whether an iteration was refused.
    """

    def __init__(self, until: float = inf, clock: Callable[[], float] = lambda: 0.0) -> None:
        self._until = until
        self._clock = clock
        self._last: float | None = None
        self.reached = False

    def allows_iteration(self) -> bool:
        """Return whether one more would end in time, if one has run since the last call."""
        if self._until < inf:
            now = self._clock()
            self.reached |= now + _JITTER * (0.0 if self._last is None else now - self._last) > self._until
            self._last = now
        return not self.reached
