"""The shortest way round obstacles, as an expression that can be differentiated and compiled.

Among polytopes a shortest path bends only at their corners (Lozano-Pérez and Wesley, 1979). Dijkstra's algorithm gives
each corner v its distance D(v) from the destination. The distance of any point x is then the least ‖x − v‖ + D(v) over
the corners that x sees, which a table finds. In the plane that is exact for polygons, and a curved obstacle is replaced
by a polygon of its outline. In more dimensions each obstacle is replaced by its bounding box, and paths bend at the
corners and at the middles of the edges.

A model's point may lie in an obstacle, and then goes the way of the nearest free place.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import casadi as ca
import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph, lookup
from momentctl.core.immutable import Immutable
from momentctl.core.lookup import Lookup
from momentctl.core.regions import Box, Polygon, Region
from momentctl.core.regions.base import TINY
from momentctl.core.regions.boundary import Boundary
from momentctl.problem.fans import fans

MAX_CORNERS = 2000
"""The most corners of all obstacles together. Finding the ways compares every pair of them."""

# A polygon of this many sides stands for a curved obstacle. It is within 3.4% of a circle's radius.
_CURVE_SIDES = 12
# Paths pass corners at between these shares of the smallest obstacle's thickness. The first keeps rounding from hiding
# a corner. With the second, a crowd that slides along a wall to the best place on it has passed the corner.
_CLEARANCE = 5e-3
_WIDE_CLEARANCE = 5e-2
# They take no more than this share of the narrowest gap.
_SHARE_OF_GAP = 0.2
# Boxes are grown by this share of the clearance, so that no ray slips between two that touch.
_OVERLAP = 1e-4


class Detours(Immutable):
    """The ways to `destination` `(d,)` within `domain` that pass through none of `obstacles`."""

    def __init__(self, destination: Array, obstacles: Sequence[Region], domain: Box) -> None:
        self.destination = destination
        table = _in_plane if domain.dimension == 2 else _in_space
        # On a line there is no way round anything.
        self._next_corner = table(destination, obstacles, domain) if obstacles and domain.dimension > 1 else None

    def way(self, point: Any) -> tuple[Any, Any]:
        """Return by how much the way from the CasADi column `point` `(d,)` is longer than the straight line.

        With that comes the corner `(d,)` at which it first bends, or else the destination.
        """
        if self._next_corner is None:
            return ca.SX(0), ca.SX(self.destination)
        row = self._next_corner(point)
        return _by_corner(row, point) - _length(point - self.destination), row[: point.numel()]


def plane_outlines(obstacles: Sequence[Region], domain: Box) -> list[Array]:
    """Return the corners `(P, 2)` of convex polygons that stand for `obstacles` in the plane."""
    return [_outline(piece, domain) for each in obstacles for piece in each.convex_pieces() if not piece.hollow]


def convex_corners(loops: list[Array]) -> tuple[Array, Array]:
    """Return the convex vertices `(V, 2)` of `loops`, which have their solids on the left, and the ways out of them."""
    arriving = np.vstack([loop - np.roll(loop, 1, axis=0) for loop in loops])
    leaving = np.vstack([np.roll(loop, -1, axis=0) - loop for loop in loops])
    convex = arriving[:, 0] * leaving[:, 1] > arriving[:, 1] * leaving[:, 0]
    # This halves the free angle.
    return np.vstack(loops)[convex], _unit(_unit(arriving) - _unit(leaving))[convex]


def _in_plane(destination: Array, obstacles: Sequence[Region], domain: Box) -> Lookup | None:
    pieces = [piece for each in obstacles for piece in (each.convex_pieces() if each.boundary is None else [each])]
    solids = [piece if piece.boundary or piece.hollow else Polygon(_outline(piece, domain)) for piece in pieces]
    # A convex domain is in nobody's way.
    boundaries = [solid.boundary or Boundary([solid.outline()]) for solid in solids if not solid.hollow]
    if not boundaries:
        return None
    loops = [ring for boundary in boundaries for ring in boundary.rings]
    _check_count(sum(map(len, loops)))
    thickness = min(boundary.thickness for boundary in boundaries)
    lines = [shapely.LinearRing(loop) for loop in (*loops, domain.outline())]
    gap = shapely.minimum_clearance(shapely.union_all(lines))
    clearance = float(np.clip(_SHARE_OF_GAP * gap, _CLEARANCE * thickness, _WIDE_CLEARANCE * thickness))
    vertices, outwards = convex_corners(loops)
    corners = vertices + clearance * outwards
    useful = domain.contains(corners)
    for solid in solids:
        useful &= ~solid.contains(corners)
    rows, remaining = fans(loops, np.vstack([destination, corners[useful]]), np.vstack([[0, 0], -outwards[useful]]))
    price = _price(remaining, np.vstack(loops), clearance)

    def key(row: ca.SX, point: ca.SX) -> ca.SX:
        lines = ca.reshape(row[3:], 3, 4)
        return _by_corner(row, point) + price * ca.fmax(ca.mmax(point.T @ lines[:2, :] - lines[2, :]), 0)

    return lookup(rows, 2, key)


def _in_space(destination: Array, obstacles: Sequence[Region], domain: Box) -> Lookup | None:
    d = domain.dimension
    boxes = [Box(*_bounds(piece, domain)) for each in obstacles for piece in each.convex_pieces() if not piece.hollow]
    # The bounding box of a round obstacle may cover a destination that the obstacle itself leaves free.
    if not (boxes := [box for box in boxes if box.distance(destination) >= 0]):
        return None
    _check_count(len(boxes) * 3**d)
    clearance = _CLEARANCE * 2 * min(box.inner_radius for box in boxes)
    corners = np.vstack([_edge_points(box, domain, clearance) for box in boxes])
    free = domain.contains(corners) & ~np.any([box.contains(corners) for box in boxes], axis=0)
    corners = np.vstack([destination, corners[free]])
    ends = [ca.SX.sym("end", d) for _ in range(2)]
    blocked = Graph.of(ends, sum(_length_within(box, _OVERLAP * clearance, *ends) for box in boxes))
    lengths = np.linalg.norm(corners[:, None] - corners, axis=2)
    remaining = dijkstra(np.where(blocked(corners[:, None], corners)[..., 0] > 0, np.inf, lengths), indices=0)
    price = _price(remaining, corners, clearance)
    rows = np.column_stack([corners, remaining])[np.isfinite(remaining)]
    return lookup(rows, d, lambda row, point: _by_corner(row, point) + price * blocked.function(row[:d], point))


def _by_corner(row: Any, point: Any) -> Any:
    """Return the length of the way from `point` by the corner of `row`, which begins with it and its distance."""
    d = point.numel()
    return _length(point - row[:d]) + row[d]


def _price(remaining: Array, points: Array, clearance: float) -> float:
    """Return the cost of a unit of distance through an obstacle, at which one `clearance` outweighs any detour."""
    return float(remaining[np.isfinite(remaining)].max() + np.linalg.norm(np.ptp(points, axis=0))) / clearance


def _check_count(corners: int) -> None:
    if corners > MAX_CORNERS:
        raise InputError(
            f"walls and avoided regions must have at most {MAX_CORNERS} corners for a way round them, got {corners}. "
            "Merge or simplify them."
        )


def _outline(piece: Region, domain: Box) -> Array:
    """Return the corners `(P, 2)` of a polygon that stands for `piece` in the plane."""
    if piece.dimension != 2:
        return Box(*_bounds(piece, domain)).outline()
    outline = piece.outline()
    if piece.halfspaces() is not None:
        return outline
    return outline[np.unique(np.linspace(0, len(outline), _CURVE_SIDES, endpoint=False).astype(int))]


def _bounds(piece: Region, domain: Box) -> Array:
    """Return the bounding box `(2, d)`. A region with fewer axes than the domain runs through it along the others."""
    bounds = domain.center + np.outer([-2, 2], domain.half_widths)
    shared = min(piece.dimension, domain.dimension)
    bounds[:, :shared] = piece.bounds[:, :shared]
    return bounds


def _edge_points(box: Box, domain: Box, clearance: float) -> Array:
    """Return points just off the corners of `box`, cut to the domain, and off the middles of its edges."""
    limits = np.linspace(np.maximum(box.lower, domain.lower), np.minimum(box.upper, domain.upper), 3)
    points = np.array(list(product(*limits.T)))
    outwards = 1.0 * (points == box.upper) - (points == box.lower)
    return (points + clearance * _unit(outwards))[np.count_nonzero(outwards, axis=1) > 1]


def _length_within(box: Box, margin: float, start: ca.SX, end: ca.SX) -> ca.SX:
    """Return how much of the segment from `start` to `end` lies in `box`, grown by `margin`."""
    move = ca.copysign(ca.fmax(ca.fabs(end - start), margin * _OVERLAP), end - start)
    low = (box.lower - margin - start) / move
    high = (box.upper + margin - start) / move
    share = ca.fmin(ca.mmin(ca.fmax(low, high)), 1) - ca.fmax(ca.mmax(ca.fmin(low, high)), 0)
    return ca.fmax(share, 0) * _length(move)


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), TINY)


def _length(vector: Any) -> Any:
    return ca.sqrt(ca.sumsqr(vector) + TINY)
