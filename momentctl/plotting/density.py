"""Densities on a grid of cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.plotting.names import axis_name
from momentctl.plotting.panels import one_panel
from momentctl.plotting.shapes import check_axes, thinned

# Enough bins and dots to judge a density by, and few enough to leave it visible.
_BINS = 80
_MOST_DOTS = 500


def plot_density(
    ax: Any, edges: Sequence[Array], values: Array, agents: Array | None = None, axes: tuple[int, int] = (0, 1)
) -> Any:
    """Draw `values` between `edges`: a curve in 1-D, or else the marginal on two `axes`. `agents` is `(N, d)`."""
    d = len(edges)
    shown = check_axes(axes, d)
    ax = one_panel(ax)
    if d == 1:
        ax.stairs(values, edges[0], baseline=None, lw=1.5, label="density", zorder=2)
        if agents is not None:
            ax.hist(agents[:, 0], bins=_BINS, range=edges[0][[0, -1]], density=True, color="0.8", label="agents")
            ax.legend(fontsize="small")
        ax.set(xlabel=axis_name(0, 1), ylabel="density", ylim=(0, None))
        return ax
    depth = np.prod([edge[1] - edge[0] for k, edge in enumerate(edges) if k not in axes])
    across, up = (edges[k] for k in axes)
    marginal = np.moveaxis(values, axes[::-1], (0, 1)).sum(axis=tuple(range(2, d)))
    _shade(ax, across, up, depth * marginal)
    if agents is not None:
        ax.scatter(*thinned(agents, _MOST_DOTS)[:, shown].T, s=3, color="C1", linewidths=0, label="agents")
        ax.legend(loc="upper left", fontsize="small")
    ax.set(xlabel=axis_name(axes[0], d), ylabel=axis_name(axes[1], d), aspect="equal")
    return ax


def plot_density_history(ax: Any, time: Array, points: Array, values: Array) -> Any:
    """Draw a density `(P, T)` at `points` `(P,)` of a line, against `time` `(T,)`."""
    ax = one_panel(ax)
    _shade(ax, time, points, values)
    ax.set(xlabel="time", ylabel=axis_name(0, 1))
    return ax


def _shade(ax: Any, across: Array, up: Array, values: Array) -> None:
    mesh = ax.pcolormesh(across, up, values, cmap="Blues", vmin=0, rasterized=True)
    ax.figure.colorbar(mesh, cax=ax.inset_axes([1.03, 0, 0.04, 1]), label="density")
