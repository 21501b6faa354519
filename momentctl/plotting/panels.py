"""Axes to draw on: the caller's, or new ones."""

from typing import Any

import numpy as np

from momentctl.core.errors import InputError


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

    figure = plt.figure(figsize=(11.5, max(5.0, 1.9 * series)), layout="constrained")
    return np.array(list(figure.subplot_mosaic([["scene", str(k)] for k in range(series)]).values()))
