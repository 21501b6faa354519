"""What the agents move in front of: the part of the domain in view, its edge, the regions and the limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.core.checks import Array, as_instance
from momentctl.core.errors import InputError
from momentctl.core.regions import Box, Region
from momentctl.plotting import names, style
from momentctl.plotting.scene import Scene
from momentctl.plotting.shapes import polygons

# The margin round what happens, and round the domain, as shares of the extent.
_MARGIN = 0.08
_EDGE_MARGIN = 0.02
# A view is widened, as far as the domain allows, until no side is shorter than this share of the longest.
_LEAST_ASPECT = 0.5
# A run in which nothing moves is shown in at least this share of the domain.
_LEAST_VIEW = 0.05
# Heights over widths beyond these would leave a sliver, so the two axes then get different scales.
_TRUE_ASPECTS = (0.1, 4.0)


def choose_view(scene: Scene, shown: list[int], view: Box | None) -> Array:
    """Return the lower and the upper end of the coordinates `shown`, `(2, len(shown))`.

    Unless `view` says otherwise, that is the part of the domain where something happens, and whoever leaves it.
    """
    domain = scene.domain
    if view is not None:
        if as_instance("view", view, Box, "swarm.domain, or a Box of the part to show").dimension != domain.dimension:
            raise InputError(f"view must have the {domain.dimension} axes of the domain, got {view}. Pass such a Box.")
        return view.bounds[:, shown]
    paths = [scene.positions, scene.leaders]
    paths += [goal.reference for name in (names.CENTROID, names.LEADER_POSITIONS) if (goal := scene.trace(name))]
    movers = _extent([path.reshape(-1, *scene.centroid.shape) for path in paths])
    extents = [movers]
    for kind, region, shift in scene.regions():
        # Walls may be as long as the domain, and an obstacle may come from afar. They show where they matter.
        if kind != "wall" and shift is None:
            extents.append(np.hstack([region.bounds, movers[:, region.dimension :]]))
    lower, upper = _extent([extent[:, :, None] for extent in extents])[:, shown]
    widths = 2 * domain.half_widths[shown]
    longest = (upper - lower).max()
    reach = np.maximum(upper - lower + 2 * _MARGIN * longest, np.maximum(_LEAST_ASPECT * longest, _LEAST_VIEW * widths))
    wanted = (lower + upper) / 2 + np.outer([-0.5, 0.5], reach)
    whole = _extent([movers[:, :, None], domain.bounds[:, :, None]])[:, shown]
    whole += np.outer([-1, 1], _EDGE_MARGIN * np.ptp(whole, axis=0))
    return np.where(domain.periodic[shown], domain.bounds[:, shown], np.clip(wanted, *whole))


def draw_backdrop(ax: Any, scene: Scene, shown: Sequence[int | None], view: Array) -> list[tuple[Any, Region, Array]]:
    """Draw what stands still, and return the patch, the region and the shift `(d, T)` of each obstacle that moves.

    `shown` and `view` are as in `polygons`.
    """
    domain = scene.domain
    ax.set(xlim=view[:, 0], ylim=view[:, 1])
    setters = (ax.set_xlabel, ax.set_ylabel)
    rules = (ax.axvline, ax.axhline)
    for axis, set_label, rule in zip(shown, setters, rules, strict=True):
        if axis is None:
            continue
        set_label(names.axis_name(axis, domain.dimension))
        if names.CENTROID in scene.limits:
            for limit in filter(np.isfinite, scene.limits[names.CENTROID][:, axis]):
                rule(limit, label="limit on the centroid", **style.LIMIT)
    _draw_edge(ax, scene, shown, view)
    if None not in shown and _TRUE_ASPECTS[0] <= aspect(view) <= _TRUE_ASPECTS[1]:
        ax.set_aspect("equal")
    moving = []
    for kind, region, shift in scene.regions():
        patch = add_region(ax, kind, polygons(region, domain, shown, view))
        if shift is not None:
            moving.append((patch, region, shift))
    return moving


def add_region(ax: Any, kind: str, outlines: list[Array]) -> Any:
    """Fill the union of `outlines` as a region of that `kind`, and return the patch."""
    from matplotlib.patches import PathPatch
    from matplotlib.patheffects import withStroke

    fill, edge, layer = style.REGIONS[kind]
    # The edge is stroked first and the fill laid over it, which hides the cuts between convex pieces.
    stroke = withStroke(linewidth=1.6, foreground=edge)
    label = kind if outlines else None
    patch = PathPatch(as_path(outlines), facecolor=fill, lw=0, zorder=layer, path_effects=[stroke], label=label)
    return ax.add_artist(patch)


def as_path(outlines: list[Array]) -> Any:
    """Return polygons `(P, 2)` as one matplotlib path."""
    from matplotlib.path import Path

    return Path.make_compound_path(*(Path(np.vstack([outline, outline[:1]]), closed=True) for outline in outlines))


def legend_handles(ax: Any) -> list[Any]:
    """Return one artist for each label on `ax`."""
    handles, labels = ax.get_legend_handles_labels()
    return list(dict(zip(labels, handles, strict=True)).values())


def aspect(view: Array) -> float:
    """Return the height of `view` `(2, 2)` over its width."""
    width, height = np.ptp(view, axis=0)
    return float(height / width)


def _draw_edge(ax: Any, scene: Scene, shown: Sequence[int | None], view: Array) -> None:
    """Draw the domain's edge, as a wall if it is closed. A periodic axis has none."""
    domain = scene.domain
    look = {"color": style.REGIONS["wall"][0], "lw": 2.5} if scene.closed else {"color": "0.75", "lw": 0.8}
    ends = [view[:, side] if axis is None else domain.bounds[:, axis] for side, axis in enumerate(shown)]
    for side, (axis, draw) in enumerate(zip(shown, (ax.vlines, ax.hlines), strict=True)):
        if axis is not None and not domain.periodic[axis]:
            draw(ends[side], *ends[1 - side], capstyle="projecting", zorder=0.9, **look)


def _extent(histories: list[Array]) -> Array:
    """Return the least and the largest of each coordinate in `histories` `(n, d, T)`, `(2, d)`."""
    lower = np.min([each.min(axis=(0, 2), initial=np.inf) for each in histories], axis=0)
    upper = np.max([each.max(axis=(0, 2), initial=-np.inf) for each in histories], axis=0)
    return np.array([lower, upper])
