"""The parts of the domain inside and outside some regions, cut into cells."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from momentctl.core.checks import Array
from momentctl.core.domains import Ball, Box, Region
from momentctl.core.grids import tensor_points
from momentctl.kernels import Kernels


class Patch(NamedTuple):
    """The points of some cells that lie in each of `balls` if `side` is 1, or outside each if it is −1.

    The cells have `centers` and `halves` (half widths), each `(C, d)`. Edges belong to the patch.
    """

    centers: Array
    halves: Array
    balls: Sequence[Ball] = ()
    side: int = 1

    def excesses(self, points: Array) -> list[Array]:
        """Return, for each ball, a quadratic of `points` `(..., d)` that is positive off the patch."""
        return [self.side * (((points - ball.center) ** 2).sum(axis=-1) / ball.radius**2 - 1) for ball in self.balls]

    def holds(self, points: Array) -> NDArray[np.bool_]:
        """Return which of `points` `(..., d)` of the cells belong to the patch."""
        return np.max([np.zeros(points.shape[:-1]), *self.excesses(points)], axis=0) <= 1e-12

    def meets(self) -> NDArray[np.bool_]:
        """Return which cells no single ball rules out, `(C,)`."""
        kept = np.ones(len(self.centers), dtype=bool)
        for ball in self.balls:
            reach = np.maximum(np.abs(self.centers - ball.center) - self.side * self.halves, 0)
            kept &= self.side * (np.linalg.norm(reach, axis=1) / ball.radius - 1) <= 1e-12
        return kept

    def only(self, kept: NDArray[np.bool_]) -> "Patch":
        """Return the patch of the cells that are `kept`."""
        return self._replace(centers=self.centers[kept], halves=self.halves[kept])


def whole(kernels: Kernels) -> Patch:
    """Return the domain, in cells that resolve `kernels`."""
    return _cells(_edges(kernels))


def inside(kernels: Kernels, regions: Sequence[Region]) -> list[Patch]:
    """Return patches that make up the part of the domain in any of `regions`."""
    box, patches = kernels.domain, []
    for region in _images(box, regions):
        lower, upper = _corners(region)
        lower, upper = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
        edges = [
            np.concatenate([[low], edge[(low < edge) & (edge < high)], [high]])
            for low, high, edge in zip(lower, upper, _edges(kernels), strict=True)
        ]
        patches.append(_cells(edges)._replace(balls=[region] if isinstance(region, Ball) else []))
    return [patch.only(patch.meets()) for patch in patches if patch.meets().any()]


def outside(kernels: Kernels, regions: Sequence[Region]) -> list[Patch]:
    """Return patches that make up the rest of the domain, with its edge."""
    box, images = kernels.domain, _images(kernels.domain, regions)
    boxes = [region for region in images if isinstance(region, Box)]
    faces = np.clip([box.lower, *(corner for region in boxes for corner in _corners(region))], box.lower, box.upper)
    centers, halves, *_ = _cells([np.union1d(edge, faces[:, k]) for k, edge in enumerate(_edges(kernels))])
    kept = np.ones(len(centers), dtype=bool)
    for region in boxes:
        kept &= ((centers < region.lower) | (centers > region.upper)).any(axis=1)
    patch = Patch(centers[kept], halves[kept], [region for region in images if isinstance(region, Ball)], -1)
    return [patch.only(patch.meets())] if patch.meets().any() else []


def _edges(kernels: Kernels) -> list[Array]:
    """Return cell edges on each axis, closer near the ends, where polynomials turn faster."""
    box, d = kernels.domain, kernels.domain.dimension
    count = max((128, 24, 10, 5)[d - 1], min(3 * kernels.resolution // min(d, 2), (4000, 100, 24, 8)[d - 1]))
    even = np.linspace(-1, 1, count + 1)
    return [
        np.interp(even if box.periodic[k] else np.sin(np.pi / 2 * even), [-1, 1], [box.lower[k], box.upper[k]])
        for k in range(d)
    ]


def _cells(edges: Sequence[Array]) -> Patch:
    return Patch(tensor_points([(e[1:] + e[:-1]) / 2 for e in edges]), tensor_points([np.diff(e) / 2 for e in edges]))


def _corners(region: Region) -> tuple[Array, Array]:
    if isinstance(region, Box):
        return region.lower, region.upper
    return region.center - region.radius, region.center + region.radius


def _images(box: Box, regions: Sequence[Region]) -> list[Region]:
    """Return the periodic copies of `regions` that meet `box`. A ball on a line becomes a box."""
    period, images = 2 * box.half_widths, list[Region]()
    for region, turns in product(regions, product(*([-1, 0, 1] if joined else [0] for joined in box.periodic))):
        shift = period * (turns - box.periodic * np.round((region.center - box.center) / period))
        lower, upper = _corners(region) + shift
        if (lower <= box.upper).all() and (upper >= box.lower).all():
            if isinstance(region, Ball) and box.dimension > 1:
                images.append(Ball(region.center + shift, region.radius))
            else:
                images.append(Box(lower, upper))
    return images
