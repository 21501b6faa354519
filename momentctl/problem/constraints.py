"""Constraints, each written once as expressions that must not be negative over one interval of time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_instance, as_positive
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box, Region
from momentctl.kernels.outputs import Output
from momentctl.problem.lengths import Lengths
from momentctl.problem.references import Reference
from momentctl.problem.signals import LeaderPositions, Signal, as_signal, signal_scale, signal_shape

# The weight of a squared violation for `soft=True`: a hundred times a goal's default weight.
_SOFT_WEIGHT = 100.0


class Interval(NamedTuple):
    """One interval of time in CasADi symbols.

    Attributes:
        before, after: Functions that give an output at the interval's two ends.
        hull: The leaders' states `(states, count)` at evenly timed control points, from the start to the end.
            The leaders' path stays in their convex hull.
        data: The constraint's own `data` at the two ends.
    """

    swarm: Swarm
    before: Callable[[Output], Any]
    after: Callable[[Output], Any]
    hull: list[Any]
    data: tuple[Any, Any]


class Row(NamedTuple):
    """An expression that must not be negative, its name, and the size of a large violation, or what gives that."""

    value: Any
    label: str
    scale: float | Callable[[Lengths], float]
    on_followers: bool = False


class Constraint(Immutable, ABC):
    """Rows that must not be negative. If `soft`, each step pays soft·violation² instead (True is 100).

    Attributes:
        outputs: The outputs that the rows read.
        reserve: The margin, in scales, that a controller leaves on the followers' rows against surprises.
        barriers: The regions that the followers must go round for good.
        closed_to_leaders, spacing: The same for the leaders, and the least distance between two of them.
        share: That of the followers who may be where `intrusion` is negative.
        moves: Whether `data` depends on the time.
    """

    outputs: tuple[Output, ...] = ()
    reserve = 0.0
    spacing = 0.0
    share = 0.0

    def __init__(self, soft: bool | float) -> None:
        self.soft = _SOFT_WEIGHT * bool(soft) if isinstance(soft, bool | np.bool_) else as_positive("soft", soft)

    @abstractmethod
    def rows(self, interval: Interval) -> Iterator[Row]:
        """Yield what must hold over `interval`."""

    def data(self, swarm: Swarm, times: Array) -> Array:
        """Return the numbers in the rows that may move or be changed, at `times` `(T,)`, as `(T, size)`."""
        return np.zeros((len(times), 0))

    def data_reference(self, swarm: Swarm) -> Reference:
        """Return `data` as a constant, or as a function of time."""
        first = self.data(swarm, np.zeros(1))[0]
        source = (lambda t: self.data(swarm, np.array([t]))[0]) if self.moves else first
        return Reference(f"the data of {self!r}", source, first.shape)

    def intrusion(self, states: Box) -> Graph | None:
        """Return (an agent, the `data`) → its distance from what `clearance` counts the agents in, if anything."""
        return None

    @property
    def barriers(self) -> tuple[Region, ...]:
        return ()

    @property
    def closed_to_leaders(self) -> tuple[Region, ...]:
        return ()

    @property
    def moves(self) -> bool:
        return False

    def limits(self, swarm: Swarm) -> dict[str, Array]:
        """Return the `repr` of each signal that this bounds → its lower and upper limits, `(2, k)`, for plots."""
        return {}

    def clearance(self, agents: Array, domain: Box, time: float = 0.0) -> float:
        """Return the value of the followers' rows by a count of `agents` `(N, n)`, where outputs cannot tell."""
        return np.inf

    def changed(self, **changes: Any) -> Self:
        """Return this constraint with other `data`: a new `path` for `Avoid`, `lower` or `upper` for `Limit`."""
        return self._with(**{name: self._checked(name, value) for name, value in changes.items()})

    def _checked(self, name: str, value: Any) -> Any:
        """Return `value` as the changeable attribute `name`."""
        raise InputError(f"{name} cannot be changed in {self!r}. Pass path= for Avoid, or lower= or upper= for Limit.")


class Limit(Constraint):
    """Keep lower ≤ output ≤ upper, entry by entry.

    Args:
        output: An output, or `LeaderPositions()`.
        lower, upper: A number or an array of the output's shape. `None` or an infinite entry sets no limit.
            `MPC.update` can change them.
        soft: As in `Avoid`.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> mc.Limit(mc.Centroid(), upper=[np.inf, 0.5])
        Limit(Centroid())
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
        self.lower = self._checked("lower", -np.inf if lower is None else lower)
        self.upper = self._checked("upper", np.inf if upper is None else upper)
        self.outputs = (self.output,) if isinstance(self.output, Output) else ()

    def _checked(self, name: str, value: Any) -> Any:
        if name not in ("lower", "upper"):
            return super()._checked(name, value)
        return as_array(name, value, finite=False)

    def _sides(self, swarm: Swarm) -> Array:
        """Return the lower and the upper limit of each of the output's k entries, `(2, k)`."""
        shape = signal_shape(self.output, swarm)
        try:
            lower = np.broadcast_to(self.lower, shape).ravel()
            upper = np.broadcast_to(self.upper, shape).ravel()
        except ValueError:
            raise InputError(
                f"the limits of {self!r} must be numbers or have shape {shape}, got {self.lower.shape} and "
                f"{self.upper.shape}. Use np.inf for entries without a limit."
            ) from None
        if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
            raise InputError(f"{self!r} must have lower at most upper, got {lower} and {upper}. Swap them.")
        return np.array([lower, upper])

    def limits(self, swarm: Swarm) -> dict[str, Array]:
        return {repr(self.output): self._sides(swarm)}

    def data(self, swarm: Swarm, times: Array) -> Array:
        # An absent limit keeps its row, switched off, so that it can be set later with no rebuilding.
        sides = self._sides(swarm)
        present = np.isfinite(sides)
        return np.tile(np.append(np.where(present, sides, 0), present), (len(times), 1))

    def rows(self, interval: Interval) -> Iterator[Row]:
        shape = signal_shape(self.output, interval.swarm)
        typical = np.nan_to_num(self._sides(interval.swarm), posinf=0, neginf=0)
        scale = partial(_limit_scale, self.output, typical)
        # The value of a row that is switched off.
        far = scale(Lengths.unknown(interval.swarm))
        lower, upper, has_lower, has_upper = ca.vertsplit(interval.data[1], int(np.prod(shape)))
        if isinstance(self.output, LeaderPositions):
            limited = [ca.vec(states[: shape[1], :]) for states in interval.hull[1:]]
        else:
            limited = [interval.after(self.output)]
        for values in limited:
            for i, index in enumerate(np.ndindex(shape)):
                label = f"{self!r}, entry {list(index)}"
                yield Row(ca.if_else(has_lower[i], values[i] - lower[i], far), label, scale, bool(self.outputs))
                yield Row(ca.if_else(has_upper[i], upper[i] - values[i], far), label, scale, bool(self.outputs))

    def __repr__(self) -> str:
        return f"Limit({self.output!r})"


def _limit_scale(signal: Signal, typical: Array, lengths: Lengths) -> float:
    return signal_scale(signal, typical, lengths, lengths.margin)


def as_constraints(constraints: Sequence[Any]) -> tuple[Constraint, ...]:
    """Return the argument `constraints` if each is one."""
    example = "Avoid, Separation or Limit objects"
    return tuple(as_instance("each constraint", each, Constraint, example) for each in constraints)
