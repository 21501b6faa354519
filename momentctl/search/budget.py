"""The time that a search may take."""

from collections.abc import Iterator
from math import inf
from time import perf_counter
from typing import NamedTuple


class Budget(NamedTuple):
    """The readings of `perf_counter` between which some work is to be done. By default it never ends."""

    begin: float = 0.0
    end: float = inf

    @classmethod
    def of(cls, seconds: float | None) -> "Budget":
        """Return the budget of that many `seconds` from now on, or an endless one."""
        now = perf_counter()
        return cls(now, inf if seconds is None else now + seconds)

    @property
    def left(self) -> float:
        """The seconds until the end, which are negative after it."""
        return self.end - perf_counter()

    def part(self, share: float) -> "Budget":
        """Return the first `share` of this budget."""
        return Budget(self.begin, self.begin + share * (self.end - self.begin))

    def next(self, share: float) -> "Budget":
        """Return the first `share` of what is left."""
        return Budget(perf_counter(), self.end).part(share)

    def rounds(self, count: int, least: int = 0) -> Iterator[int]:
        """Count to `count`, but beyond `least` only while one more round as long as the last would end in time."""
        last = perf_counter()
        for k in range(count):
            now = perf_counter()
            if k >= least and 2 * now - last > self.end:
                return
            last = now
            yield k


ENDLESS = Budget()
