"""One figure for a run or a plan: the scene, the goals and the inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from momentctl.core.checks import Array
from momentctl.core.domains import Box, Region
from momentctl.plotting.panels import scene_and_series
from momentctl.plotting.scene import plot_scene
from momentctl.plotting.series import plot_series

CENTROID = "Centroid()"


class Trace(NamedTuple):
    """An output's name, its values and its reference, both with time as the last axis."""

    name: str
    values: Array
    reference: Array


def plot_overview(
    ax: Any,
    domain: Box,
    time: Array,
    agents: Array | None,
    leaders: Array,
    traces: Sequence[Trace],
    inputs: Array,
    obstacles: Sequence[Region],
    axes: tuple[int, int],
) -> Any:
    """Draw on `2 + len(traces)` axes, and return them. One `ax` alone gets just the scene."""
    panels = [ax] if hasattr(ax, "plot") else scene_and_series(ax, len(traces) + 1)
    for name, values, reference in traces:
        if name == CENTROID:
            lines = [(time, v[0]) if domain.dimension == 1 else v[list(axes)] for v in (values, reference)]
            panels[0].plot(*lines[0], color="C1", label="centroid", zorder=4)
            panels[0].plot(*lines[1], "k--", lw=0.8, marker="x", markevery=[-1], label="reference", zorder=5)
    plot_scene(panels[0], domain, time, agents, leaders, obstacles=obstacles, axes=axes)
    if len(panels) == 1:
        return ax
    for panel, (name, values, reference) in zip(panels[1:], traces, strict=False):
        plot_series(panel, time, values, name.split("(")[0], reference=reference)
    plot_series(panels[-1], time, inputs, "inputs", held=True)
    return panels
