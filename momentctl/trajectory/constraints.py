"""Constraints, each written once as expressions that must not be negative over one interval of time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_choice, as_positive
from momentctl.core.domains import Box, Region
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Centroid, Covariance, Output, as_region, region_distance
from momentctl.trajectory.goals import LeaderPositions, Signal, as_signal, signal_scale, signal_shape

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


class Avoid(Constraint):
    """Keep followers and leaders out of `region`, a `Box` or a `Ball`.

    Leaders stay wholly out. The followers' centroid stays κ standard deviations from the plane that touches
    the region nearest to it, measured across that plane; at most `share` of them are then beyond it, if the
    crowd's tail on that side is no heavier than `tails` says.

    Args:
        followers, leaders: Whom it holds for.
        share: The share p of the followers that may be inside.
        tails: "any" holds for every crowd, with κ = √(1/p − 1) (Cantelli). "exponential" has κ = ln(1/p) − 1,
            and "normal" the normal quantile. For p = 0.01 they are 9.9, 3.6 and 2.3.
        soft: False, True or the weight of a squared violation.
    """

    reserve = 0.02

    def __init__(
        self,
        region: Region,
        *,
        followers: bool = True,
        leaders: bool = True,
        share: float = 0.01,
        tails: str = "exponential",
        soft: bool | float = False,
    ) -> None:
        super().__init__(soft)
        self.region, self.followers, self.leaders = as_region(region), bool(followers), bool(leaders)
        self.share = p = as_positive("share", share)
        if p > 0.5:
            raise InputError(f"share must be at most 0.5, got {p:g}. Pass a fraction, such as 0.01.")
        factors = {"any": np.sqrt(1 / p - 1), "exponential": max(-np.log(p) - 1, -ndtri(p)), "normal": -ndtri(p)}
        self.deviations = float(factors[as_choice("tails", tails, tuple(factors))])
        self.outputs = (Centroid(), Covariance()) if followers else ()

    def rows(self, interval: Interval) -> Iterator[Row]:
        box, d = interval.swarm.domain, interval.swarm.domain.dimension
        plane, scale = _touching_plane(lambda x: region_distance(self.region, box, x), d), box.half_widths.min()
        for j in range(interval.swarm.team.count if self.leaders else 0):
            start, *later = (states[:d, j] for states in interval.hull)
            for point in later:
                yield Row(plane(start, point)[0], f"{self!r} for leader {j}", scale)
        if self.followers:
            start, end = interval.before(Centroid()), interval.after(Centroid())
            covariance = ca.reshape(interval.after(Covariance()), d, d)
            # The plane of this interval and that of the next must both clear the crowd where they meet.
            for distance, normal in (plane(start, end), plane(end, end)):
                variance = ca.fmax(ca.bilin(covariance, normal, normal), 0) + (1e-3 * scale) ** 2
                yield Row(distance - self.deviations * ca.sqrt(variance), f"{self!r} for the followers", scale, True)

    def clearance(self, agents: Array, domain: Box) -> float:
        if not self.followers:
            return np.inf
        x = ca.SX.sym("x", domain.dimension)
        distances = Graph.of([x], region_distance(self.region, domain, x))(agents)[:, 0]
        allowed = int(self.share * len(agents))
        return float(np.partition(distances, allowed)[allowed])

    def __repr__(self) -> str:
        return f"Avoid({self.region!r})"


class Separation(Constraint):
    """Keep every two leaders at least `distance` apart. `soft` is as in `Avoid`."""

    def __init__(self, distance: float, *, soft: bool | float = False) -> None:
        super().__init__(soft)
        self.distance = as_positive("distance", distance)

    def rows(self, interval: Interval) -> Iterator[Row]:
        box, d = interval.swarm.domain, interval.swarm.domain.dimension
        plane = _touching_plane(lambda v: ca.sqrt(ca.sumsqr(box.nearest_image(v, ca.DM.zeros(d))) + 1e-60), d)
        for i, j in combinations(range(interval.swarm.team.count), 2):
            start, *later = (states[:d, i] - states[:d, j] for states in interval.hull)
            for gap in later:
                yield Row(plane(start, gap)[0] - self.distance, f"{self!r} of leaders {i} and {j}", self.distance)

    def __repr__(self) -> str:
        return f"Separation({self.distance:g})"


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


def obstacles(constraints: Sequence[Constraint]) -> tuple[Region, ...]:
    """Return the regions that `constraints` avoid."""
    return tuple(constraint.region for constraint in constraints if isinstance(constraint, Avoid))


def _between(values: Any, lower: Array, upper: Array, labels: list[str], scales: Array) -> Iterator[Row]:
    for i, label in enumerate(labels):
        if np.isfinite(lower[i]):
            yield Row(values[i] - lower[i], label, scales[i])
        if np.isfinite(upper[i]):
            yield Row(upper[i] - values[i], label, scales[i])


def _touching_plane(distance: Callable[[Any], Any], dimension: int) -> ca.Function:
    """Return (a, b) → how far b is beyond the plane that touches a convex set nearest to a, and its normal.

    If a and b are both beyond that plane, so is the segment between them, which therefore misses the set.
    """
    a, b = ca.SX.sym("a", dimension), ca.SX.sym("b", dimension)
    normal = ca.gradient(distance(a), a)
    return ca.Function("plane", [a, b], [distance(a) + ca.dot(normal, b - a), normal])
