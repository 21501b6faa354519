"""Constraints that keep a distance, from obstacles or between leaders, by a plane that separates the two."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from operator import attrgetter
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_choice, as_positive
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.regions import Box, Region, as_region
from momentctl.core.regions.base import TINY
from momentctl.dynamics.walls.planes import region_planes, touching_plane
from momentctl.kernels.outputs import Centroid, Covariance, region_distance
from momentctl.problem.constraints import Constraint, Interval, Row
from momentctl.problem.references import Reference

# A crowd's standard deviation counts as at least this share of its distance, and the second of the domain's half width.
# The root of a vanishing variance would have a slope that no QP can take.
_LEAST_SPREADS = (3e-3, 1e-7)

MARGIN = attrgetter("margin")
"""The scale of a row that is a distance."""
_WALL_MARGIN = attrgetter("wall_margin")


class Avoid(Constraint):
    """Keep followers and leaders out of `region`.

    Leaders stay wholly out, by their `radius`. For the followers, with centroid c and covariance P, each convex piece
    of the region asks for nᵀ(c − p) ≥ κ √(nᵀ P n), where the plane through p with normal n touches the piece nearest
    to c. At most `share` of them are then beyond that plane, if the crowd's tail is no heavier than `tails` says.

    Args:
        region: A `Box`, a `Ball`, a `Polygon`, a Shapely geometry or a GeoJSON mapping.
        path: A function `t → (d,)`, the shift of a region that moves. `MPC.update` can set or change it.
        followers, leaders: Whom it holds for.
        share: The share p of the followers that may be inside.
        tails: "any" holds for every crowd, with κ = √(1/p − 1) (Cantelli). "exponential" has κ = ln(1/p) − 1,
            and "normal" the normal quantile. For p = 0.01 they are 9.9, 3.6 and 2.3.
        soft: False, True or the weight of a squared violation.

    Example:
        >>> import momentctl as mc
        >>> cart = mc.Avoid(mc.Ball([-3, 0], 0.3), path=lambda t: [0.5 * t, 0])
        >>> cart.at(4)
        Ball([-1.0, 0.0], 0.3)
    """

    reserve = 0.02

    def __init__(
        self,
        region: Region,
        path: Callable[[float], ArrayLike] | None = None,
        *,
        followers: bool = True,
        leaders: bool = True,
        share: float = 0.01,
        tails: str = "exponential",
        soft: bool | float = False,
    ) -> None:
        super().__init__(soft)
        self.region = as_region(region)
        self.path = self._checked("path", path)
        self.followers = bool(followers)
        self.leaders = bool(leaders)
        self.share = as_positive("share", share)
        if self.share > 0.5:
            raise InputError(f"share must be at most 0.5, got {self.share:g}. Pass a fraction, such as 0.01.")
        self.tails = tails
        self.deviations = _deviations(self.share, tails)
        self.outputs = (Centroid(), Covariance()) if followers else ()

    def _checked(self, name: str, value: Any) -> Any:
        if name != "path":
            return super()._checked(name, value)
        if value is not None and not callable(value):
            raise InputError(f"path must be a function t -> (d,), got {value!r}. Pass lambda t: [speed * t, 0].")
        return value

    @property
    def moves(self) -> bool:
        return self.path is not None

    @property
    def barriers(self) -> tuple[Region, ...]:
        return (self.region,) if self.followers and not self.moves else ()

    @property
    def closed_to_leaders(self) -> tuple[Region, ...]:
        return (self.region,) if self.leaders and not self.moves else ()

    def shifts(self, times: Array) -> Array:
        """Return how far the region has moved at `times` `(T,)`, as `(T, d)`."""
        return self.data_reference()(times)

    def data_reference(self, swarm: Swarm | None = None) -> Reference:
        shape = (self.region.dimension,)
        return Reference(f"the path of {self!r}", np.zeros(shape) if self.path is None else self.path, shape)

    def intrusion(self, states: Box) -> Graph | None:
        x = ca.SX.sym("x", states.dimension)
        shift = ca.SX.sym("shift", self.region.dimension)
        moved = ca.vertcat(x[: shift.numel()] - shift, x[shift.numel() :, 0])
        return Graph.of([x, shift], region_distance(self.region, states, moved)) if self.followers else None

    def at(self, time: float) -> Region:
        """Return the region where it is at `time`."""
        return self.region.shifted(self.shifts(np.array([time], dtype=float))[0])

    def data(self, swarm: Swarm, times: Array) -> Array:
        return self.shifts(times)

    def rows(self, interval: Interval) -> Iterator[Row]:
        box = interval.swarm.domain
        d = box.dimension
        # All is seen from the region, which moves in a straight line over one interval.
        first, last = (ca.vertcat(shift, ca.SX.zeros(max(d - shift.numel(), 0))) for shift in interval.data)
        for plane in touching_planes(self.region, box):
            if self.leaders:
                yield from leaders_beyond(plane, interval, repr(self), first, last)
            if self.followers:
                start = interval.before(Centroid()) - first
                end = interval.after(Centroid()) - last
                covariance = ca.reshape(interval.after(Covariance()), d, d)
                # The plane of this interval and that of the next must both clear the crowd where they meet.
                for distance, normal in (plane(start, end), plane(end, end)):
                    least = ca.sumsqr(ca.vertcat(distance, box.inner_radius) * _LEAST_SPREADS)
                    variance = ca.fmax(ca.bilin(covariance, normal, normal), 0) + least
                    value = distance - self.deviations * ca.sqrt(variance)
                    yield Row(value, f"{self!r} for the followers", MARGIN, on_followers=True)

    def clearance(self, agents: Array, domain: Box, time: float = 0.0) -> float:
        if not self.followers:
            return np.inf
        points = agents[:, : self.region.dimension] - self.shifts(np.array([time]))
        distances = self.region.distance(_nearest_images(points, self.region, domain))
        # The constraint is on the nearest agent beyond those that may be inside.
        allowed = int(self.share * len(agents))
        return float(np.partition(distances, allowed)[allowed])

    def __repr__(self) -> str:
        return f"Avoid({self.region!r})"


class Separation(Constraint):
    """Keep ‖yᵢ − yⱼ‖ ≥ `distance` for every two leaders. `soft` is as in `Avoid`."""

    def __init__(self, distance: float, *, soft: bool | float = False) -> None:
        super().__init__(soft)
        self.distance = self.spacing = as_positive("distance", distance)

    def rows(self, interval: Interval) -> Iterator[Row]:
        return leaders_apart(self.distance, interval, repr(self))

    def __repr__(self) -> str:
        return f"Separation({self.distance:g})"


def obstacles(constraints: Sequence[Constraint]) -> tuple[Region, ...]:
    """Return the regions that `constraints` avoid, before any shift."""
    return tuple(constraint.region for constraint in constraints if isinstance(constraint, Avoid))


def obstacle_shifts(constraints: Sequence[Constraint], times: Array) -> tuple[Array, ...]:
    """Return the shift `(d, T)` of each of the `obstacles` at `times` `(T,)`."""
    return tuple(constraint.shifts(times).T for constraint in constraints if isinstance(constraint, Avoid))


def touching_planes(region: Region, domain: Box) -> Iterator[ca.Function]:
    """Yield the `region_planes`, and for a region of many sides also that of the side which a step enters."""
    yield from region_planes(region, domain)
    if region.boundary is not None:
        # A long step can reach a side that is not among the nearest at its start.
        a, b = (ca.SX.sym(name, domain.dimension) for name in "ab")
        start = domain.nearest_image(a, ca.DM(np.append(region.center, domain.center[2:])))[:2]
        clearance = region.boundary.clearance(start, start + (b - a)[:2])
        yield ca.Function("plane", [a, b], [clearance, ca.gradient(clearance, b)])


def leaders_apart(distance: float, interval: Interval, name: str) -> Iterator[Row]:
    """Yield the rows that keep the centres of every two leaders `distance` apart."""
    box = interval.swarm.domain
    d = box.dimension
    plane = touching_plane(lambda gap: ca.sqrt(ca.sumsqr(box.nearest_image(gap, ca.DM.zeros(d))) + TINY), d)
    for i, j in combinations(range(interval.swarm.team.count), 2):
        start, *later = (states[:d, i] - states[:d, j] for states in interval.hull)
        for gap in later:
            yield Row(plane(start, gap)[0] - distance, f"{name} of leaders {i} and {j}", distance)


def leaders_beyond(plane: ca.Function, interval: Interval, name: str, first: Any = 0, last: Any = 0) -> Iterator[Row]:
    """Yield the rows that keep each leader's disc beyond `plane`, which is shifted from `first` to `last` meanwhile."""
    box = interval.swarm.domain
    shifts = [first + share * (last - first) for share in np.linspace(0, 1, len(interval.hull)).tolist()]
    for j in range(interval.swarm.team.count):
        start, *later = (
            states[: box.dimension, j] - shift for states, shift in zip(interval.hull, shifts, strict=True)
        )
        for point in later:
            yield Row(plane(start, point)[0] - interval.swarm.team.radius, f"{name} for leader {j}", _WALL_MARGIN)


def _nearest_images(points: Array, region: Region, domain: Box) -> Array:
    """Return the periodic copies of `points` `(N, region.dimension)` that are nearest to `region`."""
    joined = domain.periodic[: region.dimension]
    if not joined.any():
        return points
    periods = 2 * domain.half_widths[: region.dimension]
    return points - joined * periods * np.round((points - region.center) / periods)


def _deviations(share: float, tails: str) -> float:
    """Return how many standard deviations from its mean a crowd has at most `share` of its agents."""
    normal = -ndtri(share)
    factors = {"any": np.sqrt(1 / share - 1), "exponential": max(-np.log(share) - 1, normal), "normal": normal}
    return float(factors[as_choice("tails", tails, tuple(factors))])
