"""A whole run in one picture: in the plane, or against time on a line."""

from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.plotting import names, style
from momentctl.plotting.backdrop import add_region, as_path, choose_view, draw_backdrop, legend_handles
from momentctl.plotting.marks import MOST_DOTS, dot_size, marks
from momentctl.plotting.panels import one_panel
from momentctl.plotting.scene import Scene
from momentctl.plotting.shapes import check_axes, joined, polygons, unbroken

# More paths than this, against time, merge into a block.
_MOST_PATHS = 200
# More leaders than this get no numbers, which would cover the scene.
_MOST_NUMBERED = 8
# A legend of more columns would be wider than the scene.
_MOST_COLUMNS = 5


def plot_scene(ax: Any, scene: Scene, axes: tuple[int, int] = (0, 1), view: Box | None = None) -> Any:
    """Draw `scene` on the coordinates `axes`, within `view` if given, and return the axes drawn on."""
    shown = check_axes(axes, scene.domain.dimension)
    ends = choose_view(scene, shown, view)
    ax = one_panel(ax)
    if len(shown) == 1:
        _draw_against_time(ax, scene, ends)
    else:
        _draw_plane(ax, scene, shown, ends)
    handles = legend_handles(ax)
    rows = -(-len(handles) // _MOST_COLUMNS)
    columns = -(-len(handles) // rows)
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, **style.LEGEND)
    return ax


def _draw_plane(ax: Any, scene: Scene, shown: list[int], view: Array) -> None:
    """Draw where everything ends, and the ways there."""

    def draw(paths: Array, label: str | None, **look: Any) -> None:
        ax.plot(*joined(unbroken(scene.domain, paths)[:, shown]), label=label, **look)

    for patch, region, shift in draw_backdrop(ax, scene, shown, view):
        patch.set_path(as_path(polygons(region.shifted(shift[:, -1]), scene.domain, shown, view)))
        if max(shown) < region.dimension:
            ax.plot(*(region.center[:, None] + shift)[shown], color="0.55", ls="-.", lw=1, label="its path")
    start = np.concatenate([group.positions[..., :1] for group in scene.groups(MOST_DOTS)])
    draw(start, "start", color="0.8", marker="o", ms=dot_size(scene), mew=0, ls="", zorder=1)
    if posts := scene.trace(names.LEADER_POSITIONS):
        draw(posts.reference, "leaders' reference", **style.REFERENCE | {"color": style.AHEAD})
    draw(scene.leaders, None, color=style.LEADERS, lw=1)
    draw(scene.leaders[..., :1], None, color=style.LEADERS, marker="o", mfc="w", ms=4, ls="")
    centroid = scene.trace(names.CENTROID)
    # The mean of a periodic coordinate jumps as agents cross the seam, so it is drawn only if it is a goal.
    if centroid or not scene.domain.periodic.any():
        draw(scene.centroid[None], "centroid", zorder=style.OVER_PATHS, **style.COURSE)
    if scene.prediction is not None:
        draw(scene.prediction[None], "predicted", zorder=style.OVER_PATHS, **style.PREDICTION)
    if centroid:
        draw(centroid.reference[None], "reference", zorder=style.OVER_PATHS, **style.REFERENCE)
    for mark in marks(scene, shown, np.ptp(view[:, 0])):
        draw(mark.paths(len(scene.time) - 1), mark.label, **mark.look)
    if 1 < len(scene.leaders) <= _MOST_NUMBERED:
        for j, end in enumerate(scene.domain.wrap(scene.leaders[..., -1])[:, shown]):
            ax.annotate(str(j), end, (5, 5), textcoords="offset points", color=style.LEADERS, fontsize="small")


def _draw_against_time(ax: Any, scene: Scene, ends: Array) -> None:
    """Draw the paths along a line, with time running across."""
    time = scene.time

    def draw(paths: Array, label: str, **look: Any) -> None:
        places = unbroken(scene.domain, paths)
        times = np.broadcast_to(time[: paths.shape[2]], places.shape)
        ax.plot(*joined(np.concatenate([times, places], axis=1)), label=label, **look)

    # A run of one instant still needs an axis of some length.
    span = [time[0], time[-1] if len(time) > 1 else time[0] + 1]
    for patch, region, shift in draw_backdrop(ax, scene, (None, 0), np.column_stack([span, ends])):
        patch.remove()
        there_and_back = np.append(time, time[::-1])
        edges = [piece.bounds + shift for piece in region.convex_pieces()]
        add_region(ax, "obstacle", [np.column_stack([there_and_back, np.append(low, up[::-1])]) for low, up in edges])
    for group in scene.groups(_MOST_PATHS):
        draw(group.positions, group.label, color=group.color, lw=0.5, alpha=0.5)
    if scene.components is not None:
        used = scene.components.weights[:, None] > 0
        label = "model's nodes" if scene.components.covariances is None else "model's means"
        draw(np.where(used, scene.components.positions, np.nan), label, color=style.MODEL, marker=".", ms=1.5, ls="")
    if scene.estimate is not None:
        draw(scene.estimate[0][None], "estimate", **style.FILTER)
    if centroid := scene.trace(names.CENTROID):
        draw(centroid.values[None], "centroid", **style.COURSE)
        draw(centroid.reference[None], "reference", **style.REFERENCE)
    if scene.prediction is not None:
        ax.plot(
            np.linspace(time[0], time[-1], scene.prediction.size),
            scene.prediction[0],
            label="predicted",
            **style.PREDICTION,
        )
    if posts := scene.trace(names.LEADER_POSITIONS):
        draw(posts.reference, "leaders' reference", **style.REFERENCE | {"color": style.AHEAD})
    if len(scene.leaders):
        draw(scene.leaders, "leaders", color=style.LEADERS, lw=1.5)
    ax.set_xlabel("time")
