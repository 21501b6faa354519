"""Signals against time."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from momentctl.core.checks import Array
from momentctl.plotting import style
from momentctl.plotting.names import entry_labels, signal_label
from momentctl.plotting.panels import one_panel, panels
from momentctl.plotting.shapes import DEVIATIONS

# A longer label would reach those of the panels above and below.
_LABEL_WIDTH = 18
# More names than this would crowd out the plot.
_MOST_NAMED = 16
_LEGEND_ROWS = 9
# matplotlib's cycle has this many colours. Further signals are told apart by their dashes.
_COLORS = 10
# A limit is drawn if it is within this many times the signals' range of them. A farther one would flatten them.
_NEAR = 5
# The width and the height of each panel of estimates, in inches.
_ESTIMATE_SIZE = (7.5, 1.9)


class EstimatedLike(Protocol):
    """A filter's `values` `(..., S)`, the standard `deviations` of their errors, and the `actual` values if known."""

    @property
    def values(self) -> Array: ...

    @property
    def deviations(self) -> Array: ...

    @property
    def actual(self) -> Array | None: ...


def plot_series(
    ax: Any,
    time: Array,
    values: Array,
    label: str,
    *,
    names: Sequence[str] | None = None,
    reference: Array | None = None,
    limits: Array | None = None,
    deviations: Array | None = None,
    held: bool = False,
    reference_label: str = "reference",
) -> Any:
    """Draw the k signals `values` `(..., T)` under one `label`, and return the axes drawn on.

    Args:
        names: One for each signal; by default its index.
        reference: Of the same shape, drawn dashed.
        limits: The lower and the upper limit of each signal, `(2, k)`; infinite where there is none.
        deviations: The standard deviations of the values' errors, drawn as bands.
        held: Draw steps.
    """
    ax = one_panel(ax)
    names = names or [str(list(index)) for index in np.ndindex(values.shape[:-1])]
    rows = values.reshape(len(names), len(time))
    for k, (row, name) in enumerate(zip(rows, names, strict=True)):
        (line,) = ax.plot(
            time,
            row,
            lw=1.2,
            ls="-." if _COLORS <= k < len(rows) <= _MOST_NAMED else "-",
            drawstyle="steps-post" if held else "default",
            label=name if len(rows) <= _MOST_NAMED else None,
        )
        if deviations is not None:
            band = DEVIATIONS * deviations.reshape(rows.shape)[k]
            ax.fill_between(time, row - band, row + band, color=line.get_color(), alpha=0.2, lw=0)
    if reference is not None:
        ax.plot(time, reference.reshape(rows.shape).T, **style.REFERENCE)[0].set_label(reference_label)
    if limits is not None and rows.size:
        _draw_limits(ax, limits, rows)
    ax.set(xlabel="time", ylabel=textwrap.fill(label, _LABEL_WIDTH))
    if count := len(ax.get_legend_handles_labels()[0]):
        look = style.LEGEND | {"fontsize": "x-small", "labelspacing": 0.25}
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), ncols=-(-count // _LEGEND_ROWS), **look)
    return ax


def plot_signal(
    ax: Any,
    time: Array,
    signal: str,
    values: Array,
    *,
    reference: Array | None = None,
    limits: Array | None = None,
    deviations: Array | None = None,
    reference_label: str = "reference",
) -> Any:
    """Draw the output whose `repr` is `signal`, with its entries named. The rest is as in `plot_series`."""
    labels = entry_labels(signal, values.shape[:-1])

    def drawn(history: Array) -> Array:
        return history.reshape(-1, len(time))[list(labels)]

    return plot_series(
        ax,
        time,
        drawn(values),
        signal_label(signal),
        names=list(labels.values()),
        reference=None if reference is None else drawn(reference),
        limits=None if limits is None else limits[:, list(labels)],
        deviations=None if deviations is None else drawn(deviations),
        reference_label=reference_label,
    )


def plot_estimates(time: Array, estimates: Mapping[str, EstimatedLike]) -> Any:
    """Draw each of `estimates`, by the `repr` of its output or the name of its parameter. Return the axes."""
    axes = panels(None, len(estimates), size=_ESTIMATE_SIZE)
    for ax, (name, each) in zip(axes, estimates.items(), strict=True):
        plot_signal(
            ax, time, name, each.values, reference=each.actual, deviations=each.deviations, reference_label="plant"
        )
        ax.label_outer()
    axes[0].set_title(f"Estimates, ± {DEVIATIONS} standard deviations", loc="left", fontsize="medium")
    return axes


def _draw_limits(ax: Any, limits: Array, rows: Array) -> None:
    size = max(np.ptp(rows), np.abs(rows).max())
    levels = np.unique(limits[np.isfinite(limits)])
    near = levels[np.abs(levels - np.clip(levels, rows.min(), rows.max())) <= _NEAR * size]
    for k, level in enumerate(near):
        ax.axhline(level, label=None if k else "limit", zorder=1, **style.LIMIT)
