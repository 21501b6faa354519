"""Constraints that keep a distance, from obstacles or between leaders, by a plane that separates the two."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np
from scipy.special import ndtri

from momentctl.core.checks import Array, as_choice, as_positive
from momentctl.core.domains import Box, Region
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.kernels.outputs import Centroid, Covariance, as_region, region_distance
from momentctl.problem.constraints import Constraint, Interval, Row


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


def obstacles(constraints: Sequence[Constraint]) -> tuple[Region, ...]:
    """Return the regions that `constraints` avoid."""
    return tuple(constraint.region for constraint in constraints if isinstance(constraint, Avoid))


def _touching_plane(distance: Callable[[Any], Any], dimension: int) -> ca.Function:
    """Return (a, b) → how far b is beyond the plane that touches a convex set nearest to a, and its normal.

    If a and b are both beyond that plane, so is the segment between them, which therefore misses the set.
    """
    a, b = ca.SX.sym("a", dimension), ca.SX.sym("b", dimension)
    normal = ca.gradient(distance(a), a)
    return ca.Function("plane", [a, b], [distance(a) + ca.dot(normal, b - a), normal])
