"""Leader paths drawn by hand. Any function `t → (count, d)` is a path too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BPoly, CubicSpline, PPoly, make_interp_spline

from momentctl.core.checks import Array, as_array, as_number, as_times, as_vector
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable

Varying = Callable[[float], Any] | ArrayLike


class Waypoints(Immutable):
    """A curve through `positions` at `time` `(T,)`, which rests before the first and after the last.

    `positions` is `(count, d, T)` for a path of leaders, or `(d, T)` or `(T,)` for the center, angle or scale
    of a `Formation`, or for a reference. The curve is a cubic spline that starts and ends at rest, or
    straight lines if not `smooth`.

    Example:
        >>> import momentctl as mc
        >>> center = mc.Waypoints([0, 2, 4], [[0, 1, 0], [0, 0, 1]], smooth=False)
        >>> center(3).tolist()
        [0.5, 0.5]
    """

    def __init__(self, time: ArrayLike, positions: ArrayLike, *, smooth: bool = True) -> None:
        self.time = as_times(time)
        self.positions = as_array("positions", positions)
        if len(self.time) < 2 or self.positions.shape[-1:] != self.time.shape:
            raise InputError(
                f"positions must have the {len(self.time)} times, at least 2, as its last axis, got shape "
                f"{self.positions.shape}. Pass np.stack(snapshots, axis=-1)."
            )
        self.smooth = bool(smooth)
        if smooth:
            self._curve = CubicSpline(self.time, self.positions, axis=-1, bc_type="clamped")
        else:
            self._curve = make_interp_spline(self.time, self.positions, k=1, axis=-1)

    def __call__(self, t: ArrayLike) -> Array:
        """Return the positions at `t`; at several times, with those as the last axis."""
        return self._curve(np.clip(as_array("t", t), self.time[0], self.time[-1]))

    def bezier(self) -> BPoly:
        """Return the same curve by its Bézier points."""
        if self.smooth:
            return BPoly.from_power_basis(PPoly(self._curve.c, self.time))
        points = np.moveaxis(self.positions, -1, 0)
        return BPoly(np.array([points[:-1], points[1:]]), self.time)

    def __repr__(self) -> str:
        return f"Waypoints({self.positions.shape}, t from {self.time[0]:g} to {self.time[-1]:g})"


class Formation(Immutable):
    """Leaders that keep a `shape` `(count, d)`: yⱼ(t) = center(t) + R(angle(t)) · (scale(t) · shapeⱼ).

    Each of the others is a constant or a function of time, such as `Waypoints`.

    Args:
        center: Where the shape's origin is, `(d,)`.
        angle: Its counter-clockwise turn in the plane of the first two axes, in radians.
        scale: Its stretch before the turn: a number, or one for each axis.

    Example:
        >>> import momentctl as mc
        >>> pair = mc.Formation([[0, 1], [0, -1]], center=lambda t: [t, 0], scale=0.5)
        >>> pair(2).tolist()
        [[2.0, 0.5], [2.0, -0.5]]
    """

    def __init__(self, shape: ArrayLike, center: Varying = 0.0, angle: Varying = 0.0, scale: Varying = 1.0) -> None:
        self.shape = as_array("shape", shape)
        if self.shape.ndim != 2:
            raise InputError(f"shape must have shape (count, d), got {self.shape.shape}. Pass one row for each leader.")
        self.center = center if callable(center) else as_array("center", center)
        self.angle = angle if callable(angle) else as_array("angle", angle)
        self.scale = scale if callable(scale) else as_array("scale", scale)
        self(0.0)  # A wrong shape is refused now, and not in the middle of a run.

    def __call__(self, t: float) -> Array:
        """Return the positions at `t`, `(count, d)`."""
        center, angle, scale = (part(t) if callable(part) else part for part in (self.center, self.angle, self.scale))
        d = self.shape.shape[1]
        points = self.shape * as_vector("scale", scale, d, spread=True)
        if angle := as_number("angle", angle):
            if d == 1:
                raise InputError(f"angle must be zero for a shape on a line, got {angle:g}. Leave it out.")
            points[:, :2] = points[:, :2] @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        return points + as_vector("center", center, d, spread=True)

    def __repr__(self) -> str:
        return f"Formation({len(self.shape)} leaders in {self.shape.shape[1]} dimensions)"
