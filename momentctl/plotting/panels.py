"""Axes to draw on: the caller's, or new ones."""

from typing import Any

import numpy as np

from momentctl.core.errors import InputError

# In inches: the figure of a scene with series beside it, and the least height of each series.
_OVERVIEW_SIZE = (11.5, 4.8)
_SERIES_HEIGHT = 1.7
# As a share of the figure's width or height.
_MARGIN = 0.02


def one_panel(ax: Any) -> Any:
    """Return `ax`, or the axes of a new figure if it is `None`."""
    return panels(ax, 1)[0]


def panels(ax: Any, count: int, columns: int = 1, size: tuple[float, float] = (6.4, 4.4)) -> Any:
    """Return a flat array of `count` axes: those of `ax`, or new ones of `size` inches in `columns`."""
    if ax is not None:
        given = np.ravel(ax)
        if len(given) < count:
            raise InputError(f"ax must hold {count} axes, got {len(given)}. Pass plt.subplots({count})[1].")
        return given[:count]
    import matplotlib.pyplot as plt

    rows = -(-count // columns)
    _, grid = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), layout="constrained", squeeze=False
    )
    for spare in grid.ravel()[count:]:
        spare.remove()
    return grid.ravel()[:count]


def scene_and_series(ax: Any, series: int) -> Any:
    """Return a flat array of axes: one for a scene, and `series` stacked beside it for time series."""
    if ax is not None:
        return panels(ax, 1 + series)
    import matplotlib.pyplot as plt

    width, height = _OVERVIEW_SIZE
    figure = plt.figure(figsize=(width, max(height, _SERIES_HEIGHT * series)))
    # Constrained layout leaves too little room for the labels round a scene of fixed proportions.
    figure.set_layout_engine("constrained", rect=(_MARGIN, _MARGIN, 1 - _MARGIN, 1 - 2 * _MARGIN))
    # Grids of their own keep the scene's legend and proportions from squeezing the series.
    halves = figure.add_gridspec(1, 2, width_ratios=[5, 4])
    scene = figure.add_subplot(halves[0].subgridspec(1, 1)[0])
    return np.array([scene, *halves[1].subgridspec(series, 1).subplots(sharex=True, squeeze=False).ravel()])
