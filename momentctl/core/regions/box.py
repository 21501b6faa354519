"""Boxes, which serve as regions and as the domain of a population."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.core.checks import Array, as_count, as_points, as_vector
from momentctl.core.errors import InputError
from momentctl.core.regions.base import TINY, Region, RegionRecord
from momentctl.core.tracing import point_text

# A point this many half widths outside still counts as inside, so that rounding cannot expel one on the edge.
_ROUNDING = 1e-9


class Box(Region):
    """The points with lower ≤ x ≤ upper. The corners are `(d,)`; numbers serve for d = 1.

    Args:
        periodic: One flag, or one for each axis. A periodic axis joins its two ends, as a phase does.
        positions: How many of the leading axes are positions; all by default. `Swarm` sets it on `swarm.states`,
            whose further axes are velocities and traits. It plays no part in comparing boxes.

    Attributes:
        exits: On `swarm.states`, the swarm's exits, so that outputs can tell who has left. They are not compared.

    Example:
        >>> import momentctl as mc
        >>> room = mc.Box([0, 0], [4, 2])
        >>> room.distance([[5, 1], [2, 1.5]])
        array([ 1. , -0.5])
    """

    exits: tuple[Region, ...] = ()

    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        periodic: bool | Sequence[bool] = False,
        *,
        positions: int | None = None,
    ) -> None:
        super().__init__(lower, upper)
        self.lower = self.bounds[0]
        self.upper = self.bounds[1]
        flags = np.asarray(periodic)
        if flags.dtype != bool or flags.shape not in ((), self.lower.shape):
            raise InputError(
                f"periodic must be True, False or a list of {len(self.lower)} of them, got {periodic!r}. "
                "Pass one flag for each axis."
            )
        self.periodic = np.broadcast_to(flags, self.lower.shape)
        self.half_widths = (self.upper - self.lower) / 2
        self._position_count = self.dimension if positions is None else as_count("positions", positions)
        if self._position_count > self.dimension:
            raise InputError(f"positions must be at most the box's {self.dimension} axes, got {positions}. Lower it.")

    @cached_property
    def positions(self) -> Box:
        """The box of the leading axes that are positions: this box itself, unless it holds whole states."""
        count = self._position_count
        if count == self.dimension:
            return self
        return Box(self.lower[:count], self.upper[:count], self.periodic[:count].tolist())

    @property
    def deepest_point(self) -> Array:
        return self.center

    @property
    def inner_radius(self) -> float:
        return float(self.half_widths.min())

    def extended(self, *others: Box) -> Box:
        """Return the product of this box and `others`, in which this box's axes are the positions."""
        if not others:
            return self
        lower, upper = np.hstack([box.bounds for box in (self, *others)])
        periodic = np.concatenate([box.periodic for box in (self, *others)])
        return Box(lower, upper, periodic.tolist(), positions=self.dimension)

    def with_exits(self, exits: tuple[Region, ...]) -> Box:
        """Return this box with these `exits`."""
        return self._with(exits=exits) if exits or self.exits else self

    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Return which of `points` `(N, d)` lie in the box, `(N,)`. Nothing leaves a periodic axis."""
        return self.excess(as_points("points", points, self.dimension)) <= 0

    def excess(self, points: Array) -> Array:
        """Return how far `points` `(..., d)` lie outside, in half widths, `(...)`; zero within rounding."""
        worst = np.zeros(points.shape[:-1])
        for k in np.flatnonzero(~self.periodic):
            beyond = np.abs(points[..., k] - self.center[k]) / self.half_widths[k] - 1 - _ROUNDING
            np.maximum(worst, beyond, out=worst)
        return worst

    def inside(self, name: str, value: ArrayLike) -> Array:
        """Return the argument `name` as points `(N, d)`, or raise an error if any lies outside."""
        points = as_points(name, value, self.dimension)
        excess = self.excess(points)
        if excess.any():
            raise InputError(
                f"{np.count_nonzero(excess)} of {len(points)} {name} lie outside the domain {self}, the "
                f"farthest at {point_text(points[excess.argmax()])}. Enlarge the Box."
            )
        return points

    def wrap(self, points: Array) -> Array:
        """Return `points` `(..., d)` with their periodic coordinates moved into the box."""
        if not self.periodic.any():
            return points
        return np.where(self.periodic, self.lower + (points - self.lower) % (2 * self.half_widths), points)

    def length_of(self, moves: Array) -> Array:
        """Return the lengths of `moves` `(..., d)`, the short way round each periodic axis. No square overflows."""
        periods = 2 * self.half_widths
        return np.hypot.reduce(np.abs(moves - self.periodic * periods * np.round(moves / periods)), axis=-1)

    def nearest_image(self, point: Any, around: Any = None) -> Any:
        """Return the periodic copy of the CasADi column `point` nearest to `around`, or else in the box."""
        if not self.periodic.any():
            return point
        period = ca.DM(2 * self.half_widths)
        turns = ca.floor((point - (ca.DM(self.center) if around is None else around)) / period + 0.5)
        return point - ca.DM(self.periodic * 1.0) * period * turns

    def signed_distance(self, point: Any) -> Any:
        """Return the distance of the CasADi column `point` from the box, negative inside it."""
        gaps = ca.fabs(point - ca.DM(self.center)) - ca.DM(self.half_widths)
        return ca.if_else(ca.mmax(gaps) > 0, ca.sqrt(ca.sumsqr(ca.fmax(gaps, 0)) + TINY), ca.mmax(gaps))

    def halfspaces(self) -> tuple[Array, Array]:
        axes = np.eye(self.dimension)
        return np.vstack([axes, -axes]), np.append(self.upper, -self.lower)

    def outline(self, axes: tuple[int, int] = (0, 1)) -> Array:
        (left, bottom), (right, top) = self.bounds[:, list(axes)]
        return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])

    def shifted(self, shift: ArrayLike) -> Box:
        lower, upper = self.bounds + as_vector("shift", shift, self.dimension)
        return Box(lower, upper, self.periodic.tolist(), positions=self._position_count)

    def sample(self, count: int, seed: int = 0) -> Array:
        """Return `count` uniformly random points of the box, `(count, d)`."""
        return np.random.default_rng(seed).uniform(self.lower, self.upper, (count, self.dimension))

    def record(self) -> dict[str, Any]:
        entries: dict[str, Any] = {"lower": self.lower, "upper": self.upper, "periodic": self.periodic}
        if self._position_count < self.dimension:
            entries["positions"] = self._position_count
        return entries

    @classmethod
    def from_record(cls, record: RegionRecord) -> Box:
        """Return the box whose `record()` was saved."""
        lower = record.floats("lower", None)
        upper = record.floats("upper", len(lower))
        periodic = record.array("periodic", lower.shape, "b")
        positions = record.count("positions", 1, len(lower)) if "positions" in record else None
        return cls(lower, upper, periodic.tolist(), positions=positions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __str__(self) -> str:
        return " x ".join(
            f"[{low:.8g}, {high:.8g}{')' if joined else ']'}"
            for low, high, joined in zip(self.lower, self.upper, self.periodic, strict=True)
        )

    def __repr__(self) -> str:
        periodic = f", periodic={self.periodic.tolist()}" if self.periodic.any() else ""
        # Adding zero turns −0.0 into 0.0, so that equal boxes print alike.
        return f"Box({(self.lower + 0.0).tolist()}, {(self.upper + 0.0).tolist()}{periodic})"


def bounding_box(region: Region) -> Box:
    """Return the least box round `region`, which is the region itself if it is a box."""
    return region if isinstance(region, Box) else Box(*region.bounds)


def as_domain(value: Any, name: str = "domain") -> Box:
    """Return the argument `name` if it is a box that agents can live in."""
    if not isinstance(value, Box):
        raise InputError(f"{name} must be a Box, got {value!r}. Pass Box(lower, upper).")
    return value
