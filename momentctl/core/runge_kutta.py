"""Dormand and Prince's Runge–Kutta method, for states that obstacles may stop."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import RK45

from momentctl.core.checks import Array

Rate = Callable[[float, Array], Array]

Confine = Callable[[Array, Array], float]
"""(start, end) → 0 if the move is free. Otherwise it changes `end` to where the obstacles allow, and returns the
move's length as a share of the longest that it can follow accurately."""

# The step-size control of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.
_ORDER = 5
_SAFETY = 0.9
_MOST_SHRINKING = 0.2
_MOST_GROWTH = 10.0
# A contact is a kink in the path, across which the method is of low order. A step with one is held to this
# multiple of the tolerance's square root, or each contact of each agent would take dozens of steps.
_CONTACT_TOLERANCE = 0.1


class DormandPrince:
    """The embedded pair of orders 5 and 4, with the interface of SciPy's solvers.

    Every stage passes through `confine`, so a rate is never asked for inside an obstacle.

    Args:
        tolerance: The root mean square of a step's error, in units of `scale` `(n,)`.
        first_step: By default it is estimated, at the cost of one more rate.
    """

    def __init__(
        self,
        rate: Rate,
        time: float,
        start: Array,
        end: float,
        *,
        scale: Array,
        tolerance: float,
        max_step: float = np.inf,
        first_step: float | None = None,
        confine: Confine | None = None,
    ) -> None:
        self.t = time
        self.y = start
        self.status = "running"
        self.step_size = 0.0
        self._rate = rate
        self._end = end
        # The relative part keeps the tolerance above the rounding of a state that is far from the origin.
        self._error_unit = tolerance * scale + 1e-13 * np.abs(start)
        self._slack_in_contact = max(1.0, _CONTACT_TOLERANCE / np.sqrt(tolerance))
        self._max_step = max_step
        self._confine = confine
        self._previous = start
        self._slopes = np.empty((len(RK45.E), len(start)))
        self._slopes[-1] = rate(time, start)
        self._next_step = first_step or self._estimated_step()

    def step(self) -> None:
        """Take one step that keeps the tolerance, or set `status` to "failed"."""
        # The last stage of a step is the first of the next.
        self._slopes[0] = self._slopes[-1]
        most_growth = _MOST_GROWTH
        shortest = 10 * np.spacing(abs(self.t))
        size = max(min(self._next_step, self._max_step), shortest)
        while size >= shortest:
            reached = min(self.t + size, self._end)
            size = reached - self.t
            state, error = self._attempt(size)
            factor = _SAFETY * error ** (-1 / _ORDER) if error != 0 else np.inf
            if error < 1:
                self._previous = self.y
                self.y = state
                self.t = reached
                self.step_size = size
                self._next_step = size * min(factor, most_growth)
                return
            # An error of NaN shrinks the step as far as allowed.
            size *= factor if factor > _MOST_SHRINKING else _MOST_SHRINKING
            most_growth = 1.0
        self.status = "failed"

    def dense_output(self) -> Callable[[Array], Array]:
        """Return the interpolant of the last step, times `(T,)` → states `(n, T)`."""
        return self._interpolated

    def _attempt(self, size: float) -> tuple[Array, float]:
        """Return the state after a step of `size`, and its error as a share of what is allowed."""
        slopes = self._slopes
        contact = 0.0
        for stage, (weights, share) in enumerate(zip([*RK45.A[1:], RK45.B], [*RK45.C[1:], 1.0], strict=True), start=1):
            state = self.y + (size * weights[:stage]) @ slopes[:stage]
            if self._confine is not None:
                contact = max(contact, self._confine(self.y, state))
            slopes[stage] = self._rate(self.t + share * size, state)
        error = self._norm((size * RK45.E) @ slopes)
        if contact:
            # The power makes the control shorten the step in proportion to the move.
            error = max(error / self._slack_in_contact, min(contact, 1 / _MOST_SHRINKING**2) ** _ORDER)
        return state, error

    def _interpolated(self, times: Array) -> Array:
        shares = 1 + (times - self.t) / self.step_size
        powers = shares[:, None] ** np.arange(1, RK45.P.shape[1] + 1)
        states = self._previous + (self.step_size * powers @ RK45.P.T) @ self._slopes
        if self._confine is not None:
            for state in states:
                self._confine(self._previous, state)
        states[times == self.t] = self.y
        return states.T

    def _estimated_step(self) -> float:
        """Return a first step from the sizes of the state and of its first two derivatives (Hairer, II.4)."""
        slope = self._slopes[-1]
        size = self._norm(self.y)
        speed = self._norm(slope)
        trial = min(1e-6 if min(size, speed) < 1e-5 else 0.01 * size / speed, self._end - self.t)
        state = self.y + trial * slope
        if self._confine is not None:
            self._confine(self.y, state)
        curvature = self._norm(self._rate(self.t + trial, state) - slope) / trial
        largest = max(speed, curvature)
        return min(100 * trial, (0.01 / largest) ** (1 / _ORDER) if largest > 1e-15 else max(1e-6, 1e-3 * trial))

    def _norm(self, vector: Array) -> float:
        scaled = vector / self._error_unit
        return float(np.sqrt(scaled @ scaled / len(scaled)))
