"""Boxes and balls: where the agents live, and regions to count in or keep out of."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.core.checks import Array, as_array, as_points, as_positive
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.tracing import point_text


class Box(Immutable):
    """The points between the corners `lower` and `upper`, each `(d,)`; numbers serve for d = 1.

    `periodic` is one flag, or one for each axis. A periodic axis joins its two ends, as a phase does.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, periodic: bool | Sequence[bool] = False) -> None:
        self.lower, self.upper = _corner("lower", lower), _corner("upper", upper)
        if self.lower.shape != self.upper.shape or (self.lower >= self.upper).any():
            raise InputError(
                f"lower must be below upper on each axis, got {point_text(self.lower)} and "
                f"{point_text(self.upper)}. Pass Box([x_min, y_min], [x_max, y_max])."
            )
        flags = np.asarray(periodic)
        if flags.dtype != bool or flags.shape not in ((), self.lower.shape):
            raise InputError(
                f"periodic must be True, False or a list of {len(self.lower)} of them, got {periodic!r}. "
                "Pass one flag for each axis."
            )
        self.periodic = np.broadcast_to(flags, self.lower.shape)
        self.dimension = len(self.lower)
        self.center = (self.lower + self.upper) / 2
        self.half_widths = (self.upper - self.lower) / 2

    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Return which of `points` `(N, d)` lie in the box, `(N,)`. Nothing leaves a periodic axis."""
        return self.excess(as_points("points", points, self.dimension)) <= 0

    def excess(self, points: Array) -> Array:
        """Return how far `points` `(..., d)` lie outside, in half widths, `(...)`; zero within rounding."""
        worst = np.zeros(points.shape[:-1])
        for k in np.flatnonzero(~self.periodic):
            np.maximum(worst, np.abs(points[..., k] - self.center[k]) / self.half_widths[k] - 1 - 1e-9, out=worst)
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
        return ca.if_else(ca.mmax(gaps) > 0, ca.sqrt(ca.sumsqr(ca.fmax(gaps, 0)) + 1e-60), ca.mmax(gaps))

    def sample(self, count: int, seed: int = 0) -> Array:
        """Return `count` uniformly random points of the box, `(count, d)`."""
        return np.random.default_rng(seed).uniform(self.lower, self.upper, (count, self.dimension))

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
        return f"Box({(self.lower + 0.0).tolist()}, {(self.upper + 0.0).tolist()}{periodic})"


class Ball(Immutable):
    """The points within `radius` of `center` `(d,)`; a number serves for d = 1."""

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center = _corner("center", center)
        self.radius = as_positive("radius", radius)
        self.dimension = len(self.center)

    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Return which of `points` `(N, d)` lie in the ball, `(N,)`."""
        return np.linalg.norm(as_points("points", points, self.dimension) - self.center, axis=1) <= self.radius

    def signed_distance(self, point: Any) -> Any:
        """Return the distance of the CasADi column `point` from the ball, negative inside it."""
        return ca.sqrt(ca.sumsqr(point - ca.DM(self.center)) + 1e-60) - self.radius

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius!r})"


Region = Box | Ball


def as_domain(value: Any) -> Box:
    """Return `value` if it is a box that agents can live in."""
    if not isinstance(value, Box):
        raise InputError(f"domain must be a Box, got {value!r}. Pass Box(lower, upper).")
    return value


def _corner(name: str, value: ArrayLike) -> Array:
    corner = np.atleast_1d(as_array(name, value))
    if corner.ndim != 1 or corner.size == 0:
        raise InputError(f"{name} must have shape (d,), got {corner.shape}. Pass one number for each axis.")
    return corner
