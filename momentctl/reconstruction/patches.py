"""The parts of the domain inside and outside some regions, cut into cells."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.grids import tensor_points
from momentctl.core.regions import Box, Region
from momentctl.kernels import Kernels
from momentctl.reconstruction.sides import Inside, Mask, Outside, Side

# The cells on each axis, by the number of axes. Between those limits there are three for each point that resolves
# the kernels on a line, and half as many on more axes.
_FEWEST_CELLS = (128, 24, 10, 5)
_MOST_CELLS = (4000, 100, 24, 8)
_CELLS_PER_RESOLUTION = 3


class Patch(NamedTuple):
    """The points of some cells that lie on all of `sides`, edges included.

    The cells have `centers` and `halves` (half widths), each `(C, n)`.
    """

    centers: Array
    halves: Array
    sides: Sequence[Side] = ()

    def holds(self, points: Array) -> Mask:
        """Return which of `points` `(..., n)` of the cells belong to the patch."""
        held = np.ones(points.shape[:-1], dtype=bool)
        for side in self.sides:
            held &= side.holds(points)
        return held

    def meets(self) -> Mask:
        """Return which cells no single side rules out, `(C,)`."""
        kept = np.ones(len(self.centers), dtype=bool)
        for side in self.sides:
            if kept.any():
                kept[kept] = side.meets(self.centers[kept], self.halves[kept])
        return kept

    def only(self, kept: Mask) -> "Patch":
        """Return the patch of the cells that are `kept`."""
        return self._replace(centers=self.centers[kept], halves=self.halves[kept])


def inside(kernels: Kernels, regions: Sequence[Region], walls: Sequence[Region] = ()) -> list[Patch]:
    """Return patches that make up the part of the domain in any of `regions` and in none of `walls`."""
    box = kernels.domain
    pieces = [piece for region in regions if region not in walls for piece in region.convex_pieces()]
    patches = []
    for piece in _images(box, pieces):
        bounds = box.bounds.copy()
        bounds[:, : piece.dimension] = np.clip(piece.bounds, *box.bounds[:, : piece.dimension])
        patches.append(_patch(kernels, bounds, [Inside(piece, box)], walls))
    return [patch for patch in patches if len(patch.centers)]


def outside(kernels: Kernels, regions: Sequence[Region]) -> list[Patch]:
    """Return the rest of the domain, with its edge, as one patch or none."""
    patch = _patch(kernels, kernels.domain.bounds, [], regions)
    return [patch] if len(patch.centers) else []


def _patch(kernels: Kernels, bounds: Array, within: Sequence[Side], excluded: Sequence[Region]) -> Patch:
    """Return the part of the box `bounds` `(2, n)` that is on the sides `within` and in none of `excluded`."""
    box = kernels.domain
    images = list(_images(box, excluded))
    # Cells end where flat pieces do. A box then covers whole cells, and two that touch leave no seam.
    faces = [piece.bounds for region in images for piece in region.convex_pieces() if piece.halfspaces() is not None]
    edges = []
    for axis, (low, high) in enumerate(bounds.T):
        cuts = np.concatenate([_edges(kernels, axis), *(face[:, axis] for face in faces if axis < face.shape[1])])
        edges.append(np.concatenate([[low], np.unique(cuts[(low < cuts) & (cuts < high)]), [high]]))
    centers = tensor_points([(edge[1:] + edge[:-1]) / 2 for edge in edges])
    halves = tensor_points([np.diff(edge) / 2 for edge in edges])
    patch = Patch(centers, halves, [*within, *(Outside(region, box) for region in images)])
    patch = patch.only(patch.meets())
    if not len(patch.centers):
        return patch
    # A side that cuts no cell would only cost time.
    return patch._replace(sides=[side for side in patch.sides if side.cuts(patch.centers, patch.halves)])


def _edges(kernels: Kernels, axis: int) -> Array:
    """Return cell edges that resolve `kernels` on one axis: closer near its ends, where polynomials turn faster."""
    box = kernels.domain
    n = box.dimension
    needed = _CELLS_PER_RESOLUTION * kernels.resolution // min(n, 2)
    even = np.linspace(-1, 1, max(_FEWEST_CELLS[n - 1], min(needed, _MOST_CELLS[n - 1])) + 1)
    return np.interp(even if box.periodic[axis] else np.sin(np.pi / 2 * even), [-1, 1], box.bounds[:, axis])


def _images(box: Box, regions: Sequence[Region]) -> Iterator[Region]:
    """Yield the periodic copies of `regions` whose bounding boxes meet `box`."""
    for region in regions:
        d = region.dimension
        periodic = box.periodic[:d]
        period = 2 * box.half_widths[:d]
        nearest = periodic * np.round((region.center - box.center[:d]) / period)
        for turns in product(*([-1, 0, 1] if joined else [0] for joined in periodic)):
            shift = period * (turns - nearest)
            lower, upper = region.bounds + shift
            if (lower <= box.upper[:d]).all() and (upper >= box.lower[:d]).all():
                yield region.shifted(shift) if shift.any() else region
