"""Points, paths, ellipses and regions as arrays that can be drawn."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.regions import Box, Region

DEVIATIONS = 2
"""The size of every ellipse and error band, in standard deviations."""

_ELLIPSE_POINTS = 61


def check_axes(axes: Sequence[int], dimension: int) -> list[int]:
    """Return the coordinates to show: the two `axes`, or the only one of a line."""
    if dimension == 1:
        return [0]
    if np.shape(axes) != (2,) or len(set(axes) & set(range(dimension))) != 2:
        raise InputError(f"axes must be two of the {dimension} coordinates, got {axes}. Pass (0, 1).")
    return [int(axis) for axis in axes]


def thinned(agents: Array, most: int) -> Array:
    """Return at most `most` of `agents`."""
    if len(agents) <= most:
        return agents
    # Not every k-th: species often alternate, and a stride would then show only one of them.
    return agents[np.sort(np.random.default_rng(0).choice(len(agents), most, replace=False))]


def unbroken(domain: Box, paths: Array) -> Array:
    """Return `paths` `(N, d, T)` wrapped into the box, with a gap wherever one crosses a periodic end."""
    wrapped = domain.wrap(paths.transpose(0, 2, 1))
    jumps = np.abs(np.diff(wrapped, axis=1, append=wrapped[:, -1:])) > domain.half_widths
    return np.where(jumps & domain.periodic, np.nan, wrapped).transpose(0, 2, 1)


def joined(paths: Array) -> Array:
    """Return `paths` `(n, 2, H)` as one line `(2, n (H + 1))` with a gap after each, which draws much faster."""
    gaps = np.full((len(paths), 2, 1), np.nan)
    return np.concatenate([paths, gaps], axis=2).transpose(1, 0, 2).reshape(2, -1)


def ellipses(centers: Array, covariances: Array, shown: list[int]) -> Array:
    """Return paths `(n, d, H)` round `centers` `(n, d)` for `covariances` `(n, d, d)`, on the axes `shown`.

    On one axis each is an interval.
    """
    variances, directions = np.linalg.eigh(covariances[:, shown][:, :, shown])
    angles = np.linspace(0, np.pi * len(shown), _ELLIPSE_POINTS)
    circle = np.array([np.cos(angles), np.sin(angles)])[: len(shown)]
    paths = np.repeat(centers[:, :, None], _ELLIPSE_POINTS, axis=2)
    paths[:, shown] += DEVIATIONS * (directions * np.sqrt(np.maximum(variances, 0))[:, None]) @ circle
    return paths


def polygons(region: Region, domain: Box, shown: Sequence[int | None], view: Array) -> list[Array]:
    """Return polygons `(P, 2)` whose union draws `region`, with its periodic copies.

    `shown` has the coordinate that runs across and the one that runs up; `None` is no coordinate. Along any that
    the region does not bound, it reaches past `view`, the picture's two corners `(2, 2)`.
    """
    bounded = {side: axis for side, axis in enumerate(shown) if axis is not None and axis < region.dimension}
    if not bounded:
        return []
    outlines = []
    for piece in region.convex_pieces():
        if len(bounded) == 2:
            outlines.append(piece.outline((bounded[0], bounded[1])))
            continue
        corners = view + np.outer([-1, 1], np.ptp(view, axis=0))
        corners[:, list(bounded)] = piece.bounds[:, list(bounded.values())]
        outlines.append(Box(*corners).outline())
    copies = [[0.0], [0.0]]
    for side, axis in bounded.items():
        if domain.periodic[axis]:
            home = domain.center[axis] - region.center[axis]
            period = 2 * domain.half_widths[axis]
            copies[side] = [period * (round(home / period) + k) for k in (-1, 0, 1)]
    return [outline + copy for outline in outlines for copy in product(*copies)]
