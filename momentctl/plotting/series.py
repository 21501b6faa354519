"""Signals against time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.plotting.panels import one_panel

_MAX_LEGEND = 10


def plot_series(
    ax: Any,
    time: Array,
    values: Array,
    label: str,
    *,
    names: Sequence[str] | None = None,
    reference: Array | None = None,
    held: bool = False,
) -> Any:
    """Draw `values` `(..., T)`, and a `reference` of that shape dashed. `held` values are drawn as steps."""
    ax = one_panel(ax)
    names = names or [str(list(index)) for index in np.ndindex(values.shape[:-1])]
    rows = values.reshape(-1, len(time))
    for row, name in zip(rows, names, strict=True):
        ax.plot(
            time,
            row,
            lw=1.2,
            drawstyle="steps-post" if held else "default",
            label=name if len(rows) <= _MAX_LEGEND else None,
        )
    if reference is not None:
        ax.plot(time, reference.reshape(rows.shape).T, "k--", lw=0.8)[0].set_label("reference")
    ax.set(xlabel="time", ylabel=label)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax
