"""Agents, leaders and obstacles in space."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.domains import Ball, Box, Region
from momentctl.core.errors import InputError
from momentctl.plotting.panels import one_panel

MAX_DRAWN = 2000


def plot_scene(
    ax: Any,
    domain: Box,
    time: Array,
    agents: Array | None,
    leaders: Array,
    *,
    obstacles: Sequence[Region] = (),
    axes: tuple[int, int] = (0, 1),
) -> Any:
    """Draw `agents` `(N, d, T)` and `leaders` `(count, d, T)`: against time in 1-D, or else on two `axes`."""
    ax = one_panel(ax)
    draw_stage(ax, domain, obstacles, axes)
    paths = unbroken(domain, leaders)
    if domain.dimension == 1:
        if agents is not None:
            lines = ax.plot(time, unbroken(domain, thinned(agents, 200))[:, 0].T, color="C0", lw=0.5, alpha=0.4)
            lines[0].set_label("agents")
        for j, path in enumerate(paths):
            ax.plot(time, path[0], color="C3", label=None if j else "leaders")
    else:
        pair = list(axes)
        if agents is not None:
            shown = thinned(agents)[:, pair]
            ax.scatter(*shown[:, :, 0].T, s=5, color="0.8", linewidths=0, label="agents, start")
            ax.scatter(*shown[:, :, -1].T, s=7, color="C0", linewidths=0, label="agents, end", zorder=3)
        for j, path in enumerate(paths[:, pair]):
            ax.plot(*path, color="C3", lw=1, marker="*", ms=11, markevery=[-1], label=None if j else "leaders")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def draw_stage(ax: Any, domain: Box, obstacles: Sequence[Region], axes: tuple[int, int]) -> None:
    """Label `ax`, and draw the domain's edge and the `obstacles`. In 1-D time runs across."""
    from matplotlib.patches import Circle, Rectangle

    style: dict[str, Any] = {"facecolor": "0.55", "alpha": 0.6}
    if domain.dimension == 1:
        ax.set(xlabel="time", ylabel="x[0]", ylim=(domain.lower[0], domain.upper[0]))
        for region in obstacles:
            reach = region.radius if isinstance(region, Ball) else region.half_widths[0]
            ax.axhspan(region.center[0] - reach, region.center[0] + reach, **style)
        return
    if len(axes) != 2 or len(set(axes) & set(range(domain.dimension))) != 2:
        raise InputError(f"axes must be two of the {domain.dimension} coordinates, got {axes}. Pass (0, 1).")
    pair = list(axes)
    ax.add_patch(Rectangle(tuple(domain.lower[pair]), *2 * domain.half_widths[pair], fill=False, color="0.6"))
    for region in (region for region in obstacles if region.dimension > max(axes)):
        if isinstance(region, Ball):
            ax.add_patch(Circle(tuple(region.center[pair]), region.radius, **style))
        else:
            ax.add_patch(Rectangle(tuple(region.lower[pair]), *2 * region.half_widths[pair], **style))
    ax.autoscale_view()
    ax.set(xlabel=f"x[{axes[0]}]", ylabel=f"x[{axes[1]}]", aspect="equal")


def thinned(agents: Array, most: int = MAX_DRAWN) -> Array:
    """Return at most `most` of `agents`, evenly chosen."""
    return agents[:: -(-len(agents) // most)]


def unbroken(domain: Box, paths: Array) -> Array:
    """Return `paths` `(N, d, T)` wrapped into the box, with a gap wherever one crosses a periodic end."""
    wrapped = domain.wrap(paths.transpose(0, 2, 1))
    jumps = np.abs(np.diff(wrapped, axis=1, append=wrapped[:, -1:])) > domain.half_widths
    return np.where(jumps & domain.periodic, np.nan, wrapped).transpose(0, 2, 1)
