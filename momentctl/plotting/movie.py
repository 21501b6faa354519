"""What an animation shows at each time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.plotting import names, style
from momentctl.plotting.backdrop import as_path, aspect, choose_view, draw_backdrop, legend_handles
from momentctl.plotting.marks import Mark, marks
from momentctl.plotting.scene import Scene
from momentctl.plotting.shapes import check_axes, joined, polygons, unbroken

# On a line the vertical axis has no meaning, so each kind of thing gets a lane. These are their relative heights.
_LANES = {"leaders": 2, "centroid": 1, "reference": 1, "estimate": 1, "model": 2, "agents": 5}
# The height of a scene over its width: on a line, and the least and the most in the plane.
_LINE_ASPECT = 0.4
_ASPECTS = (0.15, 1.4)


class Stage:
    """Draws on `ax` what stands still in `scene`, and moves the rest.

    Attributes:
        aspect: The height of the scene over its width.
        legend_rows: How many rows the legend under it has.
    """

    def __init__(self, ax: Any, scene: Scene, axes: tuple[int, int], view: Box | None) -> None:
        self._scene = scene
        self._shown = check_axes(axes, scene.domain.dimension)
        ends = choose_view(scene, self._shown, view)
        cast = [*_trails(scene), *marks(scene, self._shown, np.ptp(ends[:, 0]))]
        self._lanes = _lanes(cast)
        self._sides: list[int | None] = [*self._shown]
        if len(self._shown) == 1:
            self._sides.append(None)
            self._view = np.column_stack([ends, [0, max(top for _, top in self._lanes.values())]])
            self.aspect = _LINE_ASPECT
            ax.set_yticks([np.mean(heights) for heights in self._lanes.values()], list(self._lanes))
            ax.tick_params(axis="y", length=0)
        else:
            self._view = ends
            self.aspect = float(np.clip(aspect(ends), *_ASPECTS))
        self._obstacles = draw_backdrop(ax, scene, self._sides, self._view)
        if centroid := scene.trace(names.CENTROID):
            ax.plot(*self._place("reference", centroid.reference[None]), label="reference", **style.REFERENCE)
        self._lines = [(ax.plot([], [], label=mark.label, **mark.look)[0], mark) for mark in cast]
        self._clock = ax.set_title("t = 0", loc="left", fontsize="medium")
        self.legend_rows = _add_legend(ax.figure, legend_handles(ax))
        # What is animated is left out of the background, which is drawn only once.
        for artist in self.show(0):
            artist.set_animated(True)

    def show(self, k: int) -> list[Any]:
        """Move everything to the time of index `k`, and return the artists to draw."""
        for patch, region, shift in self._obstacles:
            patch.set_path(as_path(polygons(region.shifted(shift[:, k]), self._scene.domain, self._sides, self._view)))
        for line, mark in self._lines:
            line.set_data(*self._place(mark.lane, mark.paths(k)))
        time = self._scene.time
        # Three digits of the duration.
        decimals = max(0, 2 - int(np.floor(np.log10(time[-1] - time[0]))))
        self._clock.set_text(f"t = {time[k]:.{decimals}f}")
        return [*(patch for patch, _, _ in self._obstacles), *(line for line, _ in self._lines), self._clock]

    def _place(self, lane: str, paths: Array) -> Array:
        """Return `paths` `(n, d, H)` as one line on the screen."""
        paths = unbroken(self._scene.domain, paths)
        if len(self._shown) == 2:
            return joined(paths[:, self._shown])
        heights = np.linspace(*self._lanes[lane], len(paths) + 2)[1:-1, None, None]
        return joined(np.concatenate([paths, np.broadcast_to(heights, paths.shape)], axis=1))


def _add_legend(figure: Any, handles: list[Any]) -> int:
    """Put a legend under the scene in as few rows as fit, and return their number."""
    for rows in range(1, len(handles) + 1):
        columns = -(-len(handles) // rows)
        legend = figure.legend(handles=handles, loc="outside lower center", ncols=columns, **style.LEGEND)
        if columns == 1 or legend.get_window_extent().width <= figure.bbox.width:
            break
        legend.remove()
    return rows


def _trails(scene: Scene) -> Iterator[Mark]:
    """Yield the centroid's way so far, and the ways that lie ahead."""
    if scene.trace(names.CENTROID):
        yield Mark("centroid", lambda k: scene.centroid[None, :, : k + 1], "centroid", style.COURSE)
    if (ahead := scene.ahead) is None:
        return
    look = {"color": style.AHEAD, "lw": 1.1}
    if ahead(0)[1] is not None:
        yield Mark("centroid", lambda k: np.asarray(ahead(k)[1])[None], scene.ahead_label, look | {"lw": 1.8})
    if len(scene.leaders):
        yield Mark("leaders", lambda k: ahead(k)[0], scene.ahead_label, look)


def _lanes(cast: list[Mark]) -> dict[str, tuple[int, int]]:
    """Return the bottom and the top of each lane that has something in it."""
    heights = {lane: height for lane, height in _LANES.items() if any(mark.lane == lane for mark in cast)}
    tops = np.cumsum(list(heights.values())).tolist()
    return {lane: (top - height, top) for (lane, height), top in zip(heights.items(), tops, strict=True)}
