"""How far a drive has come, and whether it has stalled."""

from typing import NamedTuple

# The way left has shrunk once it is below its least so far by this share of that, or by this share of the first way.
_GAIN = 0.05
_GAIN_OF_FIRST = 0.02


class Progress(NamedTuple):
    """The way that the crowd has to go to meet its `Gather`s.

    Attributes:
        first, left: At the first step that had any, and now.
        least, since: When it last shrank, or when the controller last changed its manoeuvre.
        stalled: Whether it has not shrunk since that change.
        stalls: How many such changes there have been.
    """

    first: float
    left: float
    least: float
    since: float
    stalled: bool = False
    stalls: int = 0

    @classmethod
    def at_start(cls, time: float, left: float) -> "Progress":
        """Return that of a drive which begins at `time`."""
        return cls(left, left, left, time)

    @property
    def share(self) -> float:
        """The share of the first way that is done, from 0 to 1."""
        return 1 - min(self.left / self.first, 1) if self.left else 1.0

    def after(self, time: float, left: float) -> "Progress":
        """Return the progress once the way is `left` at `time`. A crowd that gets out again has its time anew."""
        if min(left, self.left) == 0 or left < self.least - min(_GAIN * self.least, _GAIN_OF_FIRST * self.first):
            return Progress(self.first or left, left, left, time, False, self.stalls)
        return self._replace(left=left)

    def given_up(self, time: float) -> "Progress":
        """Return the progress after a change of manoeuvre at `time`."""
        return self._replace(least=self.left, since=time, stalled=True, stalls=self.stalls + 1)
