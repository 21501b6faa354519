"""The inside and the outside of a region, as a search over cells sees them.

A region bounds the leading axes of the points. Cells have `centers` and `halves` (half widths), each `(C, n)`.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from momentctl.core.checks import Array
from momentctl.core.grids import tensor_points
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box, Region

Mask = NDArray[np.bool_]

# A point counts as on a boundary within this share of the domain's largest coordinate: a few dozen roundings.
_ROUNDING = 1e-14
# Convexity is tried at the middles of this many random chords, up to this share of the region's size.
_CHORDS = 2000
_CONVEX_WITHIN = 1e-9


class Level(Immutable):
    """A function of slope at most 1 that is negative in `region` and positive outside it.

    It is the signed distance, or for flat faces the greatest distance in front of any, which is exact however far
    the region reaches.

    Attributes:
        flat: Whether the region is convex with flat faces.
        convex: Whether the function is. That fails for a region which is not convex.
    """

    def __init__(self, region: Region) -> None:
        self.region = region
        self._faces = region.halfspaces()
        self.flat = self._faces is not None
        self.convex = self.flat or _is_convex(region)

    def __call__(self, points: Array) -> Array:
        """Return its values at `points` `(..., n)`, as `(...)`."""
        positions = points[..., : self.region.dimension]
        if self._faces is None:
            return self.region.distance(positions)
        normals, offsets = self._faces
        return (positions @ normals.T - offsets).max(axis=-1)

    def gradient(self, points: Array) -> Array:
        """Return its gradient at `points` `(C, n)`, as `(C, n)`; zero where it has none."""
        d = self.region.dimension
        gradient = np.zeros(points.shape)
        if self._faces is None:
            gradient[:, :d] = np.nan_to_num(self.region.normal(points[:, :d]), posinf=0, neginf=0)
        else:
            normals, offsets = self._faces
            gradient[:, :d] = normals[(points[:, :d] @ normals.T - offsets).argmax(axis=1)]
        return gradient

    def constraint(self, points: Array) -> Array:
        """Return a function of `points` `(..., n)` with the same sign, that is convex if this one is.

        At a curved edge it is (1 + s/r)² − 1, for the distance s and the inner radius r. For a ball that is a
        quadratic, which cancels the curvature of a certificate as well as its slope.
        """
        if self.flat:
            return self(points)
        depth = np.maximum(self(points) / self._radius, -1)
        return depth * (2 + depth)

    @cached_property
    def _radius(self) -> float:
        return max(self.region.inner_radius, _CONVEX_WITHIN * np.ptp(self.region.bounds, axis=0).max())

    def greatest(self, centers: Array, halves: Array) -> Array:
        """Return a number that it stays below on each cell, `(C,)`."""
        d = self.region.dimension
        if not self.convex:
            return self(centers) + np.linalg.norm(halves[:, :d], axis=1)
        corners = tensor_points([np.array([-1.0, 1.0])] * d)
        return self(centers[:, None, :d] + halves[:, None, :d] * corners).max(axis=1)

    def least(self, centers: Array, halves: Array) -> Array:
        """Return a number that it stays above on each cell, `(C,)`."""
        if not self.convex:
            return self(centers) - np.linalg.norm(halves[:, : self.region.dimension], axis=1)
        # A convex function lies above its tangent plane.
        return self(centers) - (np.abs(self.gradient(centers)) * halves).sum(axis=1)


class Side(Immutable, ABC):
    """The points of `domain` on one side of `region`, with its boundary."""

    def __init__(self, region: Region, domain: Box) -> None:
        self.level = Level(region)
        self.rounding = _ROUNDING * float(np.abs(domain.bounds[:, : region.dimension]).max())

    @abstractmethod
    def holds(self, points: Array) -> Mask:
        """Return which of `points` `(..., n)` are on this side."""

    @abstractmethod
    def meets(self, centers: Array, halves: Array) -> Mask:
        """Return which cells may have a part on this side, `(C,)`."""

    @abstractmethod
    def cuts(self, centers: Array, halves: Array) -> bool:
        """Return whether any of the cells may have a part on the other side."""

    @abstractmethod
    def constraints(self, centers: Array, points: Array) -> list[Array]:
        """Return functions at each cell's `points` `(C, S, n)`, as `(C, S)`, that are at most zero on this side.

        Each is concave or smooth within a cell, so that it cannot dip unseen between the points.
        """

    def nearest_edge(self, points: Array) -> Array:
        """Return about the nearest point of the boundary to each of `points` `(C, n)`."""
        return points - self.level(points)[:, None] * self.level.gradient(points)


class Inside(Side):
    """The points in `region`, which is best convex."""

    def holds(self, points: Array) -> Mask:
        return self.level(points) <= self.rounding

    def meets(self, centers: Array, halves: Array) -> Mask:
        return self.level.least(centers, halves) <= self.rounding

    def cuts(self, centers: Array, halves: Array) -> bool:
        return bool(self.level.greatest(centers, halves).max() > self.rounding)

    def constraints(self, centers: Array, points: Array) -> list[Array]:
        if not self.level.convex:
            return []
        if not self.level.flat:
            return [self.level.constraint(points)]
        # The face that is nearest to the cell's centre.
        along_tangent = np.einsum("csn,cn->cs", points - centers[:, None], self.level.gradient(centers))
        return [self.level(centers)[:, None] + along_tangent]


class Outside(Side):
    """The points that are not in `region`, and their limits."""

    def __init__(self, region: Region, domain: Box) -> None:
        super().__init__(region, domain)
        pieces = region.convex_pieces()
        self._pieces = [] if len(pieces) == 1 and pieces[0] is region else [Level(piece) for piece in pieces]

    def holds(self, points: Array) -> Mask:
        return self.level(points) >= -self.rounding

    def meets(self, centers: Array, halves: Array) -> Mask:
        # The whole region rules out the seams between its pieces, and the pieces the cells along its faces.
        return np.min([level.greatest(centers, halves) for level in [self.level, *self._pieces]], 0) > self.rounding

    def cuts(self, centers: Array, halves: Array) -> bool:
        return bool(self.level.least(centers, halves).min() < -self.rounding)

    def constraints(self, centers: Array, points: Array) -> list[Array]:
        return [-level.constraint(points) for level in self._pieces or [self.level] if level.convex]


def _is_convex(region: Region) -> bool:
    """Return whether the signed distance seems convex. A ring, say, has no convex pieces that it could offer."""
    lower, upper = region.bounds
    size = upper - lower
    ends = np.random.default_rng(0).uniform(lower - size / 2, upper + size / 2, (2, _CHORDS, region.dimension))
    rounding = _CONVEX_WITHIN * size.max() + _ROUNDING * np.abs(region.bounds).max()
    return bool((region.distance(ends.mean(axis=0)) <= region.distance(ends).mean(axis=0) + rounding).all())
