"""Constraints, each written once as expressions that must not be negative over one interval of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_positive
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Output
from momentctl.problem.goals import LeaderPositions, Signal, as_signal, signal_scale, signal_shape

_SOFT_WEIGHT = 100.0


class Interval(NamedTuple):
    """One interval of time in CasADi symbols.

    `before` and `after` give an output at its two ends. `hull` holds the leaders' states `(states, count)`
    at control points, the start first: the leaders' path stays in their convex hull.
    """

    swarm: Swarm
    before: Callable[[Output], Any]
    after: Callable[[Output], Any]
    hull: list[Any]


class Row(NamedTuple):
    """An expression that must not be negative, what to call it, and the size of a violation that is large."""

    value: Any
    label: str
    scale: float
    on_followers: bool = False


class Constraint(Immutable, ABC):
    """`soft` is false for a constraint that must hold; else each step pays `soft`·violation² (True is 100)."""

    outputs: tuple[Output, ...] = ()
    reserve = 0.0
    """The room, in scales, that a controller leaves on the followers' rows against surprises."""

    def __init__(self, soft: bool | float) -> None:
        self.soft = _SOFT_WEIGHT * bool(soft) if isinstance(soft, bool | np.bool_) else as_positive("soft", soft)

    @abstractmethod
    def rows(self, interval: Interval) -> Iterator[Row]:
        """Yield what must hold over `interval`."""

    def clearance(self, agents: Array, domain: Box) -> float:
        """Return the room that `agents` `(N, d)` themselves leave, where outputs alone cannot tell."""
        return np.inf


class Limit(Constraint):
    """Keep each entry of `output` between `lower` and `upper`.

    Each is a number or an array of the output's shape; `None` or an infinite entry sets no limit. `soft` is
    as in `Avoid`.
    """

    def __init__(
        self,
        output: Signal,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        soft: bool | float = False,
    ) -> None:
        super().__init__(soft)
        self.output = as_signal(output)
        self.lower = as_array("lower", -np.inf if lower is None else lower, finite=False)
        self.upper = as_array("upper", np.inf if upper is None else upper, finite=False)
        self.outputs = (self.output,) if isinstance(self.output, Output) else ()

    def rows(self, interval: Interval) -> Iterator[Row]:
        shape = signal_shape(self.output, interval.swarm)
        try:
            lower, upper = (np.broadcast_to(side, shape).ravel() for side in (self.lower, self.upper))
        except ValueError:
            raise InputError(
                f"the limits of {self!r} must be numbers or have shape {shape}, got {self.lower.shape} and "
                f"{self.upper.shape}. Use np.inf for entries without a limit."
            ) from None
        if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
            raise InputError(f"{self!r} must have lower at most upper, got {lower} and {upper}. Swap them.")
        finite = np.nan_to_num([lower, upper], posinf=0, neginf=0)
        scale = signal_scale(self.output, interval.swarm, finite)
        names = [f"{self!r}, entry {list(index)}" for index in np.ndindex(shape)]
        if isinstance(self.output, LeaderPositions):
            for states in interval.hull[1:]:
                yield from _between(ca.vec(states[: shape[1], :]), lower, upper, names, np.full(len(names), scale))
        else:
            rows = _between(interval.after(self.output), lower, upper, names, np.full(len(names), scale))
            yield from (row._replace(on_followers=True) for row in rows)

    def __repr__(self) -> str:
        return f"Limit({self.output!r})"


class LeaderLimits(Constraint):
    """The leaders stay in the domain and within their `state_limits`. Every problem has this constraint."""

    def __init__(self) -> None:
        super().__init__(soft=False)

    def rows(self, interval: Interval) -> Iterator[Row]:
        box, team = interval.swarm.domain, interval.swarm.team
        lower, upper = np.where(box.periodic, [[-np.inf], [np.inf]], [box.lower, box.upper])
        sizes = np.abs(np.nan_to_num(team.state_limits, posinf=0, neginf=0)).max(axis=0)
        sizes = np.append(box.half_widths, np.where(sizes > 0, sizes, 1)[box.dimension :])
        for states in interval.hull[1:]:
            for j in range(team.count):
                yield from _between(states[:, j], lower, upper, [f"The domain for leader {j}"] * len(lower), sizes)
                names = [f"The limit on state {i} of leader {j}" for i in range(team.states)]
                yield from _between(states[:, j], team.state_limits[0], team.state_limits[1], names, sizes)


def _between(values: Any, lower: Array, upper: Array, labels: list[str], scales: Array) -> Iterator[Row]:
    for i, label in enumerate(labels):
        if np.isfinite(lower[i]):
            yield Row(values[i] - lower[i], label, scales[i])
        if np.isfinite(upper[i]):
            yield Row(upper[i] - values[i], label, scales[i])
