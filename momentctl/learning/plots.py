"""Pictures of learnt values and their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.parameters import Curve
from momentctl.learning.uncertainty import SIGNIFICANT

# The axis shows this multiple of a curve's largest value. A wider band leaves the picture rather than flatten it.
_MOST_HEIGHT = 2.0


def plot_curve(ax: Any, curve: Curve, at: Array, values: Array, errors: Array, held: Array) -> None:
    """Draw `values` at the points `at` with a band, and mark the points of `curve` whose values are `held`."""
    known = np.isfinite(errors)
    band = SIGNIFICANT * np.where(known, errors, 0)
    height = _MOST_HEIGHT * np.abs(values).max() or band.max() or 1.0
    lowest = max(min((values - band).min(), 0), -height)
    highest = min(max((values + band).max(), 0), height)
    margin = 0.08 * (highest - lowest or height)
    ax.axhline(0, color="0.6", lw=0.6)
    ax.fill_between(at, values - band, values + band, where=known, alpha=0.25, lw=0, label="±2 errors")
    if not known.all():
        ax.fill_between(at, 0, 1, where=~known, color="0.9", lw=0, transform=ax.get_xaxis_transform(), label="no data")
    ax.plot(at, values, color="C0")
    ax.plot(curve.points[~held], curve.values[~held], "o", color="C0", ms=4)
    if held.any():
        ax.plot(curve.points[held], curve.values[held], "x", color="C3", label="unsupported")
    ax.set(title=curve.name, ylim=(lowest - margin, highest + margin))
    ax.legend(fontsize="x-small", frameon=False)


def plot_values(
    ax: Any, names: Sequence[str], values: Sequence[float], errors: Sequence[float], held: Sequence[bool]
) -> None:
    """Draw each value on a line of its own, with a bar of two errors to either side where that is finite."""
    ax.axvline(0, color="0.6", lw=0.6)
    for row, (value, error, is_held) in enumerate(zip(values, errors, held, strict=True)):
        bar = SIGNIFICANT * error if np.isfinite(error) else None
        ax.errorbar(value, row, xerr=bar, fmt="xC3" if is_held else "oC0", ms=5, capsize=3)
    ax.set_yticks(range(len(names)), names)
    ax.set(title="constants, ±2 errors", ylim=(len(names) - 0.5, -0.5))
