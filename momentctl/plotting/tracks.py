"""Draw recorded tracks."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from momentctl.core.checks import Array, as_instance

# As many agents as there are colours can be told apart in a legend.
_COLORS = 10


def plot_tracks(
    time: Array,
    positions: Array,
    ids: np.ndarray,
    axes: Sequence[str],
    trails: Sequence[Sequence[np.ndarray]],
    ax: Axes | None = None,
) -> Axes:
    """Draw `positions` `(N, d, T)` in their first two axes, or against time, with a dot where each ends.

    `trails[i]` lists the runs of steps along which agent i is drawn. Up to ten agents get a legend.
    """
    ax = plt.subplots(layout="constrained")[1] if ax is None else as_instance("ax", ax, Axes, "plt.gca()")
    flat = positions.shape[1] == 1
    few = len(ids) <= _COLORS
    lines = []
    colors = []
    for agent, runs in enumerate(trails):
        for steps in runs:
            points = positions[agent][:2, steps].T
            lines.append(np.column_stack([time[steps], points]) if flat else points)
            colors.append(f"C{agent % _COLORS}")
        if few and runs:
            ax.plot([], [], color=colors[-1], label=str(ids[agent]).replace("$", r"\$"))
    ax.add_collection(LineCollection(lines, colors=colors, linewidths=1.5 if few else 0.7))
    if lines:
        ends = np.array([line[-1] for line in lines])
        ax.scatter(ends[:, 0], ends[:, 1], s=20 if few else 8, c=colors, zorder=3)
    ax.autoscale_view()
    ax.set_xlabel("time [s]" if flat else f"{axes[0]} [m]")
    ax.set_ylabel(f"{axes[0 if flat else 1]} [m]")
    if not flat:
        ax.set_aspect("equal", adjustable="datalim")
    if few and ax.get_legend_handles_labels()[0]:
        ax.legend(title="id", loc="best")
    return ax
