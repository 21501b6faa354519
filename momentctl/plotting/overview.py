"""One figure for a run or a plan: the scene, the goals and the inputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.plotting.panels import scene_and_series
from momentctl.plotting.scene import Scene, Trace
from momentctl.plotting.series import plot_series, plot_signal
from momentctl.plotting.shapes import check_axes
from momentctl.plotting.still import plot_scene

__all__ = ["Inputs", "Trace", "plot_overview"]


class Inputs(NamedTuple):
    """The inputs `(inputs, T)` that were held from each time on, with a label each and `bounds` `(2, inputs)`."""

    values: Array
    labels: Sequence[str]
    bounds: Array | None


def plot_overview(ax: Any, scene: Scene, inputs: Inputs, axes: tuple[int, int], view: Box | None) -> Any:
    """Draw the scene, each goal and the inputs, and return their axes. One `ax` alone gets just the scene."""
    if hasattr(ax, "plot"):
        return plot_scene(ax, scene, axes, view)
    check_axes(axes, scene.domain.dimension)
    panels = scene_and_series(ax, len(scene.traces) + 1)
    plot_scene(panels[0], scene, axes, view)
    for panel, (name, values, reference) in zip(panels[1:], scene.traces, strict=False):
        plot_signal(panel, scene.time, name, values, reference=reference, limits=scene.limits.get(name))
    plot_series(panels[-1], scene.time, inputs.values, "inputs", names=inputs.labels, limits=inputs.bounds, held=True)
    if ax is None:
        for panel in panels[1:-1]:
            panel.set_xlabel("")
    return panels
