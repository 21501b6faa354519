"""What an animation shows at each time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.domains import Ball, Box, Region
from momentctl.plotting.overview import CENTROID, Trace
from momentctl.plotting.scene import draw_stage, thinned, unbroken

# On a line, the vertical axis has no meaning, so each kind of thing gets a lane between two heights.
_LANES = {"leaders": (0.03, 0.27), "centroid": (0.36, 0.36), "reference": (0.46, 0.46), "agents": (0.56, 0.96)}
_DEVIATIONS = 2


class Movie(NamedTuple):
    """Agents `(N, d, T)` and leaders `(count, d, T)` at `time` `(T,)`, with their goals and obstacles.

    `ahead(k)` gives what was predicted at time k: the leaders `(count, d, H)` and, if known, the centroid `(d, H)`.
    """

    domain: Box
    time: Array
    agents: Array
    leaders: Array
    traces: Sequence[Trace]
    obstacles: Sequence[Region]
    ahead: Callable[[int], tuple[Array, Array | None]]


class Stage:
    """Draws on `ax` what stands still in `movie`, and moves the rest.

    Attributes:
        aspect: The height of the scene over its width.
    """

    def __init__(self, ax: Any, movie: Movie, axes: tuple[int, int]) -> None:
        self._ax, self._movie, self._pair = ax, movie, list(axes)
        self._moving: list[tuple[Any, str, Callable[[int], Array]]] = []
        self.aspect = self._draw_line() if movie.domain.dimension == 1 else self._draw_plane(axes)
        agents = thinned(movie.agents)
        size = float(np.clip(30 / len(agents) ** 0.35, 2.2, 6))
        self._add("agents", lambda k: agents[..., k : k + 1], "agents", "C0", marker="o", ms=size, mew=0, ls="")
        goals = {trace.name: trace for trace in reversed(movie.traces)}
        self._add_goals(goals.get(CENTROID), goals.get("Covariance()"), goals.get("LeaderPositions()"))
        if movie.ahead(0)[1] is not None:
            self._add("centroid", lambda k: np.asarray(movie.ahead(k)[1])[None], "predicted", "C2", lw=1.8)
        if len(movie.leaders):
            self._add("leaders", lambda k: movie.ahead(k)[0], "predicted", "C2", lw=1.1)
            self._add("leaders", lambda k: movie.leaders[..., k : k + 1], "leaders", "C3", marker="*", ms=12, ls="")
        self._clock = ax.set_title("t = 0", loc="left", fontsize="medium", animated=True)
        handles = {artist.get_label(): artist for artist in ax.lines if not artist.get_label().startswith("_")}
        legend = ax.figure.legend(
            handles=list(handles.values()),
            loc="outside lower center",
            ncols=5,
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
            handletextpad=0.4,
        )
        for handle in legend.legend_handles:
            handle.set_animated(False)

    def show(self, k: int) -> list[Any]:
        """Move everything to the time of index `k`, and return the artists to draw."""
        for line, lane, paths in self._moving:
            line.set_data(*self._place(lane, paths(k)))
        time = self._movie.time
        decimals = max(0, 2 - int(np.floor(np.log10(time[-1] - time[0]))))
        self._clock.set_text(f"t = {time[k]:.{decimals}f}")
        return [*(line for line, _, _ in self._moving), self._clock]

    def _add_goals(self, centroid: Trace | None, covariance: Trace | None, leaders: Trace | None) -> None:
        mean = self._movie.agents.mean(axis=0)[None]
        aim = mean if centroid is None else centroid.reference[None]
        if centroid is not None:
            self._ax.plot(*self._place("reference", aim), "--", color="0.25", lw=0.8, label="reference")
            self._add("centroid", lambda k: mean[..., : k + 1], "centroid", "C1", lw=1.3)
            self._add("centroid", lambda k: mean[..., k : k + 1], None, "C1", marker="o", ms=5)
            self._add("reference", lambda k: aim[..., k : k + 1], "reference", "k", marker="x", ls="--", lw=0.8)
        if covariance is not None:
            _, values, wanted = covariance
            self._add("centroid", lambda k: self._outline(mean[0, :, k], values[..., k]), None, "C1", lw=1.1)
            self._add("reference", lambda k: self._outline(aim[0, :, k], wanted[..., k]), None, "k", ls="--", lw=0.8)
        if leaders is not None:
            self._add("leaders", lambda k: leaders.reference[..., k : k + 1], None, "k", marker="x", ls="")

    def _add(self, lane: str, paths: Callable[[int], Array], label: str | None, color: str, **style: Any) -> None:
        (line,) = self._ax.plot([], [], color=color, label=label, animated=True, **style)
        self._moving.append((line, lane, paths))

    def _place(self, lane: str, paths: Array) -> Array:
        """Return `paths` `(n, d, H)` as one line `(2, n (H + 1))` on the screen, with a gap after each."""
        paths = unbroken(self._movie.domain, paths)
        if paths.shape[1] == 1:
            heights = np.linspace(*_LANES[lane], len(paths) + 2)[1:-1, None, None]
            points = np.concatenate([paths, np.broadcast_to(heights, paths.shape)], axis=1)
        else:
            points = paths[:, self._pair]
        return np.concatenate([points, np.full((len(points), 2, 1), np.nan)], axis=2).transpose(1, 0, 2).reshape(2, -1)

    def _outline(self, center: Array, covariance: Array) -> Array:
        """Return the ellipse of two standard deviations on the axes shown, `(1, d, H)`; on a line, an interval."""
        shown = self._pair if len(center) > 1 else [0]
        values, vectors = np.linalg.eigh(covariance[np.ix_(shown, shown)])
        angle = np.linspace(0, 2 * np.pi if len(center) > 1 else np.pi, 61)
        circle = np.array([np.cos(angle), np.sin(angle)])[: len(shown)]
        points = np.repeat(center[:, None], len(angle), axis=1)
        points[shown] += _DEVIATIONS * vectors * np.sqrt(np.maximum(values, 0)) @ circle
        return points[None]

    def _limits(self, axis: int) -> tuple[float, float]:
        """Return the domain's extent along `axis`, widened to whoever leaves it."""
        box, movie = self._movie.domain, self._movie
        places = [] if box.periodic[axis] else [movie.agents[:, axis], movie.leaders[:, axis]]
        low = min([box.lower[axis], *(each.min(initial=np.inf) for each in places)])
        high = max([box.upper[axis], *(each.max(initial=-np.inf) for each in places)])
        return low - 0.02 * (high - low), high + 0.02 * (high - low)

    def _draw_plane(self, axes: tuple[int, int]) -> float:
        draw_stage(self._ax, self._movie.domain, self._movie.obstacles, axes)
        across, up = map(self._limits, axes)
        self._ax.set(xlim=across, ylim=up)
        aspect = np.ptp(up) / np.ptp(across)
        if not 0.1 <= aspect <= 4:
            self._ax.set_aspect("auto")
        return float(np.clip(aspect, 0.15, 1.4))

    def _draw_line(self) -> float:
        self._ax.set(xlabel="x[0]", xlim=self._limits(0), ylim=(0, 1))
        self._ax.set_yticks([np.mean(heights) for heights in _LANES.values()], list(_LANES))
        self._ax.tick_params(axis="y", length=0)
        for region in self._movie.obstacles:
            reach = region.radius if isinstance(region, Ball) else region.half_widths[0]
            self._ax.axvspan(region.center[0] - reach, region.center[0] + reach, facecolor="0.55", alpha=0.6)
        return 0.4
