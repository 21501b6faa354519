"""References and paths as the `Signal`s of `signals.c`."""

from contextlib import suppress

import numpy as np

from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.native import Hook, Struct
from momentctl.native.laws import law
from momentctl.problem.references import Reference, TracedFunction

TRACED_HORIZONS = 10
"""A function of time is checked against its trace over this many horizons."""

# A function still is its trace if their values differ by less than this share.
_ROUNDING = 1e-10


class Signals:
    """Makes the signals of one controller, whose horizon has that `length` in seconds.

    One that is `standalone` needs every function traced. Any other traces those that it can, while it is `building`,
    and has Python answer for the rest.
    """

    def __init__(self, length: float, standalone: bool) -> None:
        self.building = True
        self._span = TRACED_HORIZONS * length
        self._standalone = standalone
        self._traces: list[tuple[object, Graph]] = []

    def __call__(self, reference: Reference, capacity: int) -> Struct:
        """Return `reference` as a `Signal` that is sampled at `capacity` times at most."""
        if reference.constant:
            return Struct("Signal", size=reference.size, held=True, constant=reference.values[0].copy())
        if (pieces := reference.pieces()) is not None:
            degree, times, points = pieces
            return Struct("Signal", size=reference.size, degree=degree, count=len(times), times=times, points=points)
        signal = Struct("Signal", reference, size=reference.size, capacity=capacity)
        if self._standalone or isinstance(reference.function, TracedFunction):
            signal.law = law(reference.traced(self._span))
            return signal

        def answer() -> None:
            asked = signal.asked
            signal.answers[:asked] = reference(signal.questions[:asked])

        signal.hook = Hook(answer)
        if self.building:
            with suppress(InputError):
                self._traces.append((reference.function, reference.traced(self._span)))
        signal.law = next((law(graph) for function, graph in self._traces if function is reference.function), None)
        return signal

    def still_holds(self, signal: Struct) -> bool:
        """Return whether the function of a traced `signal` gives the values that were last sampled, at both ends.

        If not, it reads something that has changed, and Python answers for it from now on.
        """
        function = signal.origin.function
        for k in (0, signal.fields.asked - 1) if signal.fields.asked else ():
            found = np.asarray(function(signal.questions.item(k))).ravel().tolist()
            expected = signal.answers[k].tolist()
            if found != expected and not _is_close(found, expected):
                self._traces = [each for each in self._traces if each[0] is not function]
                signal.law = None
                return False
        return True


def _is_close(found: list[object], expected: list[float]) -> bool:
    allowed = _ROUNDING * max(map(abs, expected))
    pairs = zip(found, expected, strict=False)
    return len(found) == len(expected) and all(isinstance(a, int | float) and abs(a - b) <= allowed for a, b in pairs)
