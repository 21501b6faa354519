"""Seeded points at which a trace is compared with the user's function."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.parameters import External, Input, Time

COUNT = 160
"""Enough that a fault on 3% of the points is found 99 times in 100, and few enough to take milliseconds."""

# Each point is of one of these kinds, in turn. The ordinary ones come first, so that a refusal shows one if it can.
_KINDS = ("spread", "near", "spread", "near", "coincident", "far", "whole", "near", "aligned", "spread")
# Near pairs are from 10⁻⁵ to 10⁰ of the box's width apart, evenly in the logarithm.
_NEAREST = -5
# An axis with no box gets magnitudes from 10⁻¹ to 10¹, and the time from 10⁻¹ to 10³.
_FREE_DECADES = (-1, 1)
_TIME_DECADES = (-1, 3)


class Bounds(Protocol):
    """A box."""

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...


def argument_points(shapes: Sequence[tuple[int, ...]], within: Sequence[Bounds | None]) -> list[Array]:
    """Return values `(COUNT, *shape)` for each argument.

    The first argument ranges over its box, with corners and whole numbers, which discrete traits are. Each row of
    the others is also near it, equal to it, equal on some axes, or far from it.
    """
    rng = np.random.default_rng(0)
    kinds = np.resize(_KINDS, COUNT)
    points: list[Array] = []
    for position, shape in enumerate(shapes):
        box = within[position] if position < len(within) else None
        rows, widths = _spread(rng, (COUNT, int(np.prod(shape[:-1])), shape[-1]), box, kinds)
        if points and rows.size:
            _pair(rng, rows, points[0].reshape(COUNT, 1, -1), widths, kinds)
        points.append(rows.reshape(COUNT, *shape))
    return points


def external_points(external: External) -> Array:
    """Return values `(COUNT, *shape)` within the external's bounds. The first third are its stored value."""
    rng = np.random.default_rng(list(external.name.encode()))
    shape = (COUNT, *external.array.shape)
    if isinstance(external, Time):
        values = 10 ** rng.uniform(*_TIME_DECADES, shape)
    elif isinstance(external, Input) and np.isfinite(external.upper - external.lower):
        values = rng.uniform(external.lower, external.upper, shape)
    else:
        # Zeros could hide a term. Otherwise the entries keep their order, which a table's points must.
        least = np.abs(external.array[external.array != 0]).min(initial=1)
        filled = np.where(external.array == 0, least * rng.uniform(-0.5, 0.5, shape), external.array)
        values = filled * rng.uniform(0.5, 1.5, (COUNT, *[1] * external.array.ndim))
    values[: COUNT // 3] = external.array
    return np.clip(values, external.lower, external.upper)


def _spread(rng: np.random.Generator, shape: tuple[int, ...], box: Bounds | None, kinds: Array) -> tuple[Array, Array]:
    """Return independent points, and the width of each axis."""
    rows = rng.standard_normal(shape) * 10 ** rng.uniform(*_FREE_DECADES, (COUNT, 1, 1))
    widths = np.ones(shape[-1])
    rows[kinds == "whole"] = np.round(rows[kinds == "whole"])
    if box is not None:
        lower = box.lower[: shape[-1]]
        upper = box.upper[: shape[-1]]
        widths[: len(lower)] = upper - lower
        shares = rng.random((*shape[:-1], len(lower)))
        shares[kinds == "far"] = np.round(shares[kinds == "far"])
        inside = lower + shares * (upper - lower)
        inside[kinds == "whole"] = np.clip(np.round(inside[kinds == "whole"]), lower, upper)
        rows[..., : len(lower)] = inside
    return rows, widths


def _pair(rng: np.random.Generator, rows: Array, first: Array, widths: Array, kinds: Array) -> None:
    """Move some of `rows` close to or far from the `first` argument, on the axes that they share."""
    shared = min(rows.shape[-1], first.shape[-1])
    others = rows[..., :shared]
    x = np.broadcast_to(first[..., :shared], others.shape)
    distances = 10 ** rng.uniform(_NEAREST, 0, (COUNT, others.shape[1], 1))
    near = x + distances * widths[:shared] * rng.uniform(-1, 1, others.shape) / 2
    aligned = np.where(rng.random(others.shape) < 0.5, x, others)
    # Half of the far ones lie past the opposite corner, up to four widths away: leaders may leave the box.
    far = x - np.sign(x - x.mean(axis=0)) * widths[:shared] * 2 ** rng.uniform(0, 2, distances.shape)
    far = np.where(rng.random(distances.shape) < 0.5, far, others)
    for kind, values in (("near", near), ("coincident", x), ("aligned", aligned), ("far", far)):
        others[kinds == kind] = values[kinds == kind]
