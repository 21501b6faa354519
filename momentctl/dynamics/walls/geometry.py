"""A swarm's walls, cut into convex solids."""

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box, Exterior, Region, as_regions
from momentctl.core.tracing import point_text
from momentctl.native import Struct, installed
from momentctl.native.laws import interpreted

# Agents stop this share of the domain's size from a wall, so that rounding cannot put one inside.
_SKIN = 1e-10
# Rounding grows with the distance from the origin, so this share of that distance is added to the size.
_SIZE_PER_OFFSET = 1e-3
# Walls count as no larger than this many radii of the most curved.
_RADII = 8
# Solids that are closer than this many skins touch.
_TOUCHING = 1e3
# Free space is looked for in this many random directions.
_DIRECTIONS_PER_AXIS = 16


class Solid(NamedTuple):
    """A convex part of a wall: the set where a convex function φ with ‖∇φ‖ = 1 is negative.

    For flat faces, φ(x) is the greatest distance of x in front of any of `planes`.
    For a curved solid, φ is the signed distance. Only that of a hollow one is concave.

    Attributes:
        region: The solid as a region, or `None` for the half-space beyond an edge of a closed domain.
        bounds: Its bounding box `(2, d)`, which may be infinite.
        normals, offsets: Its faces, `(F, d)` and `(F,)`. A curved solid has none.
        planes: Rows of a normal and an offset: the faces, then a bevel across each sharp corner.
    """

    region: Region | None
    bounds: Array
    normals: Array
    offsets: Array
    planes: Array

    @classmethod
    def of(cls, region: Region) -> "Solid":
        """Return the solid of a convex region."""
        normals, offsets = region.halfspaces() or (np.zeros((0, region.dimension)), np.zeros(0))
        planes = np.vstack([np.column_stack([normals, offsets]), *_bevels(region)])
        return cls(region, region.bounds, normals, offsets, planes)

    @property
    def curve(self) -> Graph | None:
        """The signed distance of a curved solid, or `None` for one with faces."""
        return None if self.region is None or len(self.offsets) else self.region.distance_graph

    def plane(self, points: Array) -> tuple[Array, Array]:
        """Return φ `(N,)` and its gradient `(N, d)` at `points` `(N, d)`."""
        if (curve := self.curve) is not None:
            return curve(points)[:, 0], curve.jacobian(points)
        gaps = points @ self.planes[:, :-1].T - self.planes[:, -1]
        return gaps.max(axis=1), self.planes[gaps.argmax(axis=1), :-1]


class Walls(Immutable):
    """The walls `regions` in `domain`, and its edge if it is `closed`. It is false if there are none.

    Attributes:
        solids: The convex parts, with their copies along periodic axes, and then the edges of a closed domain.
        skin: The distance at which a wall counts as touched.
        size: The length over which the walls bend: the least half width if the domain is closed, or less on a curve.
    """

    def __init__(self, domain: Box, regions: Any, closed: Any) -> None:
        if not isinstance(closed, bool | np.bool_):
            raise InputError(f"closed must be True or False, got {closed!r}. Pass other solids as walls=[...].")
        self.domain = domain
        self.closed = bool(closed)
        self.regions = as_solids("each wall", regions, domain)
        pieces = [piece for region in self.regions for piece in region.convex_pieces()]
        copies = [Solid.of(copy) for piece in pieces for copy in _periodic_copies(piece, domain)]
        enclosed = any(isinstance(region, Exterior) for region in self.regions)
        self._edges = tuple(_edges(domain)) if closed and not enclosed else ()
        self.solids = (*copies, *self._edges)
        self.skin = _SKIN * float(domain.half_widths.min() + _SIZE_PER_OFFSET * np.abs(domain.bounds).max())
        sizes = [_RADII * piece.inner_radius for piece in pieces if piece.halfspaces() is None]
        self.size = float(min([*sizes, *domain.half_widths[domain.periodic | self.closed | enclosed]], default=np.inf))

    def __bool__(self) -> bool:
        return bool(self.solids)

    @cached_property
    def nearby(self) -> tuple[Solid, ...]:
        """What stands for `solids` in an expression: the same, but of a wall with many edges only its nearest sides."""
        pieces = [piece for region in self.regions if region.boundary is None for piece in region.convex_pieces()]
        copies = [copy for piece in pieces for copy in _periodic_copies(piece, self.domain)]
        sides = [side for region in self.intricate for side in region.nearby_pieces()]
        return (*map(Solid.of, copies + sides), *self._edges)

    @cached_property
    def intricate(self) -> tuple[Region, ...]:
        """The walls that have a `boundary`, with their copies along periodic axes."""
        walls = [region for region in self.regions if region.boundary is not None]
        return tuple(copy for wall in walls for copy in _periodic_copies(wall, self.domain))

    def within(self, points: Array, reach: float) -> list[Solid]:
        """Return the solids whose bounding boxes come within `reach` of that of `points` `(N, d)`."""
        wrapped = self.domain.wrap(points)
        lower = wrapped.min(axis=0, initial=np.inf) - reach
        upper = wrapped.max(axis=0, initial=-np.inf) + reach
        near = ((self._bounds[:, 0] <= upper) & (self._bounds[:, 1] >= lower)).all(axis=1)
        return [self.solids[k] for k in np.flatnonzero(near)]

    @cached_property
    def _bounds(self) -> Array:
        return np.reshape([solid.bounds for solid in self.solids], (-1, 2, self.domain.dimension))

    @cached_property
    def detail(self) -> float:
        """About the narrowest free way between two solids, or the smallest wall that has a way round it."""
        rims = [_rim(solid) for solid in self.solids if solid.region is not None]
        if not rims:
            return np.inf
        points = np.vstack(rims)
        gaps = np.full(len(points), np.inf)
        middles = points.copy()
        for solid in self.solids:
            distances, normals = solid.plane(points)
            nearer = (distances > _TOUCHING * self.skin) & (distances < gaps)
            gaps[nearer] = distances[nearer]
            middles[nearer] = (points - distances[:, None] / 2 * normals)[nearer]
        # Between two pieces of one wall there may be a third, and then no way.
        ways = gaps[self.clearance(middles) > gaps / 4]
        diameters = [np.linalg.norm(np.ptp(wall.bounds, axis=0)) for wall in self.regions if wall.dimension > 1]
        return float(min([*ways, *diameters], default=np.inf))

    def clearance(self, points: Array, reach: float = np.inf) -> Array:
        """Return a lower bound on the distance of `points` `(N, d)` from every wall, `(N,)`; negative inside one.

        Walls that are farther off than `reach` may be left out.
        """
        wrapped = self.domain.wrap(points)
        least = np.full(len(points), np.inf)
        for solid in self.solids if reach == np.inf else self.within(points, reach):
            np.minimum(least, solid.plane(wrapped)[0], out=least)
        return least

    def buried(self, points: Array) -> Array:
        """Return which of `points` `(N, d)` are inside a wall, `(N,)`. Those on its surface are not."""
        return self._buried(np.array(points, dtype=float, order="C"), expelling=False)

    def check_outside(self, name: str, points: Array) -> None:
        """Refuse the argument `name` if any of its `points` `(N, d)` is inside a wall."""
        if not self.solids or not (buried := self.buried(points)).any():
            return
        first = points[buried.argmax()]
        holders = [
            repr(region) for region in self.regions if Walls(self.domain, [region], False).clearance(first[None]) <= 0
        ]
        where = f"in {holders[0]}" if holders else f"beyond the closed edge of {self.domain}"
        raise InputError(
            f"{name} must start outside the walls, got {buried.sum()} of {len(points)} inside a wall, the first at "
            f"{point_text(first)} {where}. Move them, or leave them out."
        )

    def expelled(self, points: Array) -> Array:
        """Return `points` `(N, d)`, with each one that is inside a wall moved to about the nearest free place."""
        if not self.solids or not self.buried(points).any():
            return points
        points = np.array(points, dtype=float, order="C")
        if (stuck := self._buried(points, expelling=True)).any():
            raise InputError(f"walls must leave some room in the domain, got none near {point_text(points[stuck][0])}.")
        return points

    def _buried(self, points: Array, expelling: bool) -> Array:
        buried = np.zeros(len(points), dtype=np.longlong)
        installed("collisions").function("find_buried")(self._struct, expelling, len(points), points, buried)
        return buried > 0

    @cached_property
    def curves(self) -> list[Graph | None]:
        """For each curved solid, a point → its signed distance and the gradient of that."""
        return [
            solid.curve and solid.curve.transformed(lambda law, x: ca.vertcat(law(x), ca.gradient(law(x), x)))
            for solid in self.solids
        ]

    def struct(self, inset: float = 0.0) -> Struct:
        """Return the `Solids` of `collisions.c`, which absorb agents at the depth `inset` if that is not zero."""
        domain = self.domain
        return Struct(
            "Solids",
            dimension=domain.dimension,
            count=len(self.solids),
            bounds=self._bounds,
            starts=np.cumsum([0, *(len(solid.planes) for solid in self.solids)]),
            faces=np.vstack([np.zeros((0, domain.dimension + 1)), *(solid.planes for solid in self.solids)]),
            curves=[curve and interpreted(curve, hot=True) for curve in self.curves],
            lower=domain.lower,
            periods=2 * domain.half_widths * domain.periodic,
            directions=self._directions,
            direction_count=len(self._directions),
            skin=self.skin,
            size=self.size,
            room=domain.inner_radius,
            inset=inset,
            hollow=next((k for k, solid in enumerate(self.solids) if solid.region and solid.region.hollow), -1),
        )

    @cached_property
    def _struct(self) -> Struct:
        return self.struct()

    @cached_property
    def _directions(self) -> Array:
        """Unit vectors in which to look for free space: along the axes, then seeded random ones."""
        dimension = self.domain.dimension
        random = np.random.default_rng(0).normal(size=(_DIRECTIONS_PER_AXIS * dimension, dimension))
        directions = np.vstack([np.eye(dimension), random / np.linalg.norm(random, axis=1, keepdims=True)])
        return np.vstack([directions, -directions])


def as_solids(name: str, value: Any, domain: Box) -> tuple[Region, ...]:
    """Return the argument `value` as regions of `domain`, each of which is called `name`."""
    regions = as_regions(value, name)
    for region in regions:
        if region.dimension != domain.dimension:
            raise InputError(
                f"{name} must have the {domain.dimension} axes of the domain, got {region!r} with "
                f"{region.dimension}. Give it in positions alone."
            )
    return regions


def _rim(solid: Solid) -> Array:
    """Return points `(P, d)` on the surface of `solid`, among them all its corners."""
    assert solid.region is not None
    points = solid.region.outline() if solid.region.dimension == 2 else np.array(list(product(*solid.bounds.T)))
    distances, normals = solid.plane(points)
    return points - distances[:, None] * normals


def _bevels(region: Region) -> Iterator[Array]:
    """Yield a normal and an offset for the line that touches each acute corner of a convex polygon.

    Without them the skin would end in a long spike there, and catch agents who slide past on a neighbouring solid.
    """
    if region.dimension != 2 or region.halfspaces() is None:
        return
    corners = region.outline()
    edges = np.roll(corners, -1, axis=0) - corners
    edges /= np.linalg.norm(edges, axis=1, keepdims=True)
    for corner, arriving, leaving in zip(corners, np.roll(edges, 1, axis=0), edges, strict=True):
        if arriving @ leaving < 0:
            normal = (arriving - leaving) / np.linalg.norm(arriving - leaving)
            yield np.append(normal, normal @ corner)


def _periodic_copies(region: Region, domain: Box) -> Iterator[Region]:
    """Yield the copies of `region` within half a period of `domain`, which is as far as one step may go."""
    if not domain.periodic.any():
        yield region
        return
    period = 2 * domain.half_widths
    first = np.where(domain.periodic, np.ceil((domain.lower - region.bounds[1]) / period - 0.5), 0).astype(int)
    last = np.where(domain.periodic, np.floor((domain.upper - region.bounds[0]) / period + 0.5), 0).astype(int)
    for turns in product(*map(range, first, last + 1)):
        yield region.shifted(period * turns)


def _edges(domain: Box) -> Iterator[Solid]:
    """Yield the half-space beyond each end of each axis that is not periodic."""
    for axis, side in product(np.flatnonzero(~domain.periodic), (0, 1)):
        end = domain.bounds[side, axis]
        inward = 1.0 - 2 * side
        bounds = np.outer([-1, 1], np.full(domain.dimension, np.inf))
        bounds[1 - side, axis] = end
        plane = inward * np.append(np.eye(domain.dimension)[axis], end)[None]
        yield Solid(None, bounds, plane[:, :-1], plane[:, -1], plane)
