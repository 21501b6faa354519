"""Balls in any dimension."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.core.checks import Array, as_points, as_positive, as_vector
from momentctl.core.regions.base import TINY, Region, RegionRecord, as_coordinates, unit_circle


class Ball(Region):
    """The points with ‖x − center‖ ≤ radius. `center` is `(d,)`; a number serves for d = 1.

    Example:
        >>> import momentctl as mc
        >>> mc.Ball([0, 0], 1).contains([[0.5, 0.5], [1, 1]])
        array([ True, False])
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        middle = as_coordinates("center", center)
        self.radius = as_positive("radius", radius)
        # Rounding outwards keeps the corners apart, however small the radius is.
        lower = np.minimum(middle - self.radius, np.nextafter(middle, -np.inf))
        super().__init__(lower, middle + self.radius, middle)

    @property
    def deepest_point(self) -> Array:
        return self.center

    @property
    def inner_radius(self) -> float:
        return self.radius

    def contains(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Return which of `points` `(N, d)` lie in the ball, `(N,)`."""
        return np.linalg.norm(as_points("points", points, self.dimension) - self.center, axis=1) <= self.radius

    def signed_distance(self, point: Any) -> Any:
        """Return the distance of the CasADi column `point` from the ball, negative inside it."""
        return ca.sqrt(ca.sumsqr(point - ca.DM(self.center)) + TINY) - self.radius

    def halfspaces(self) -> tuple[Array, Array] | None:
        if self.dimension > 1:
            return None
        lower, upper = self.bounds
        return np.array([[1.0], [-1.0]]), np.append(upper, -lower)

    def outline(self, axes: tuple[int, int] = (0, 1)) -> Array:
        return self.center[list(axes)] + self.radius * unit_circle()

    def shifted(self, shift: ArrayLike) -> Ball:
        return Ball(self.center + as_vector("shift", shift, self.dimension), self.radius)

    def record(self) -> dict[str, Any]:
        return {"center": self.center, "radius": self.radius}

    @classmethod
    def from_record(cls, record: RegionRecord) -> Ball:
        """Return the ball whose `record()` was saved."""
        return cls(record.floats("center", None), float(record.floats("radius")))

    def __repr__(self) -> str:
        return f"Ball({self.center.tolist()}, {self.radius!r})"
