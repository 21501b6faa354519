"""The distance between two populations on a line or a circle."""

from typing import Any

import numpy as np

from momentctl.core.checks import Array, as_array, as_points, as_weights
from momentctl.core.errors import InputError
from momentctl.core.regions import Box, as_domain


def wasserstein(a: Any, b: Any, domain: Box | None = None) -> float:
    """Return the Wasserstein-1 distance: how far the mass of `a` must move, on average, to become `b`.

    Each is agents `(N, 1)` or `(N,)`, or has `points` `(P, 1)` and `mass` `(P,)`, as a reconstructed density
    and a Vlasov snapshot do. On a periodic `domain`, by default that of `a` or `b`, mass may cross the ends.
    On a line it is ∫ |A − B| dx, for the cumulative distributions A and B.

    Example:
        >>> import momentctl as mc
        >>> mc.wasserstein([0, 1], [0.5, 2])
        0.75
    """
    x, first = _masses("a", a)
    y, second = _masses("b", b)
    box = getattr(a, "domain", getattr(b, "domain", None)) if domain is None else as_domain(domain)
    if box is not None and box.dimension != 1:
        raise InputError(f"domain must have one axis, got {box}. Pass the interval.")
    points = np.append(x, y) if box is None else box.wrap(np.vstack([x, y]))[:, 0]
    order = np.argsort(points)
    surplus = np.cumsum(np.append(first, -second)[order])
    if box is None or not box.periodic[0]:
        return float(np.abs(surplus[:-1]) @ np.diff(points[order]))
    # On a circle any constant flow may be added, and the median one is the cheapest.
    lengths = np.diff(points[order], append=points.min() + 2 * box.half_widths[0])
    flow = np.quantile(surplus, 0.5, weights=np.maximum(lengths, 0), method="inverted_cdf")
    return float(np.abs(surplus - flow) @ lengths)


def _masses(name: str, value: Any) -> tuple[Array, Array]:
    if hasattr(value, "time"):
        raise InputError(f"{name} must be of one time, got a whole run. Pass run.agents[:, :, k], or run.at(t).")
    has_mass = hasattr(value, "points") and hasattr(value, "mass")
    points = as_array(name, value.points if has_mass else value)
    if points.ndim == 2 and min(points.shape) > 1:
        raise InputError(f"{name} must lie on one axis, got points of shape {points.shape}. Pass one coordinate.")
    points = as_points(name, points[:, None] if points.ndim == 1 else points, 1)
    return points, as_weights(value.mass if has_mass else None, len(points))
