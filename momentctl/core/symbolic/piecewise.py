"""Piecewise polynomials, written once for numbers and for symbols.

A graph cannot index by a computed number. So the coefficients of the piece that holds r are selected by sums of
indicators, and only that one polynomial is evaluated, which also keeps its derivatives cheap.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.symbolic.proxy import resolved
from momentctl.core.symbolic.symbols import as_symbols, holds_symbols, where


def linear(r: Any, points: Sequence[Any], values: Sequence[Any]) -> Any:
    """Return `np.interp(r, points, values)` for a stand-in `r`. A point that is repeated makes a jump."""
    pieces = []
    for k in range(len(points) - 1):
        width = as_symbols(points[k + 1] - points[k])
        pieces.append((values[k], where(width > 0, (values[k + 1] - values[k]) / width, 0.0)))
    continuous = not holds_symbols(points) and len(set(map(float, points))) == len(points)
    inside = piecewise(r, points, [*pieces, (values[-1], 0.0)], continuous)
    return (
        inside if len(points) == 1 else where(as_symbols(points[0] == points[1]) & (r < points[0]), values[0], inside)
    )


def hermite(r: Any, points: Array, values: Sequence[Any]) -> Any:
    """Return at `r` the cubic Hermite interpolant of `values` at `points`, level at both ends and beyond.

    Inner slopes are Bessel's: those of the parabola through three neighbouring points.
    """
    widths = np.diff(points)
    secants = [(values[k + 1] - values[k]) * (1 / width) for k, width in enumerate(widths)]
    shares = widths[1:] / (widths[:-1] + widths[1:])
    slopes = [0.0, *(share * secants[k] + (1 - share) * secants[k + 1] for k, share in enumerate(shares)), 0.0]
    pieces = []
    for k, width in enumerate(widths):
        excess = slopes[k] + slopes[k + 1] - 2 * secants[k]
        quadratic = (secants[k] - slopes[k] - excess) * (1 / width)
        pieces.append((values[k], slopes[k], quadratic, excess * (1 / width**2)))
    return piecewise(r, points, [*pieces, (values[-1], 0.0, 0.0, 0.0)], continuous=True)


def piecewise(r: Any, points: Sequence[Any] | Array, pieces: Sequence[Sequence[Any]], continuous: bool) -> Any:
    """Return Σⱼ pieces[k][j]·(r − points[k])ʲ for the last point k at or below r, with r clipped to the points.

    Closures take an inequality for a jump, and blend its two sides. Pieces that are `continuous` need no blending
    and would be bent by it, so those are selected without one.
    """
    r = r.full().squeeze() if isinstance(r, ca.DM) else resolved(r)
    if isinstance(r, ca.SX) or np.asarray(r).dtype == object:
        r = as_symbols(r)
    r = np.minimum(np.maximum(r, points[0]), points[-1])
    is_past = [np.maximum(r, point) == r if continuous else r >= point for point in points[1:]]
    reached = [1.0, *(test * 1.0 for test in is_past), 0.0]
    inside = [reached[k] - reached[k + 1] for k in range(len(points))]

    def selected(options: Sequence[Any] | Array) -> Any:
        return sum(indicator * option for indicator, option in zip(inside, options, strict=True))

    offset = r - selected(points)
    result = 0.0
    for coefficients in reversed(list(zip(*pieces, strict=True))):
        result = result * offset + selected(coefficients)
    return result
