"""Project longitude and latitude to metres on a local plane."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import warn_accuracy

# The ellipsoid of WGS 84, to which GPS receivers refer.
_EQUATORIAL_RADIUS = 6378137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)

_TOLERATED_SHRINKAGE = 0.005
"""The plane shrinks radial lengths by 1 − cos(arc from the origin). This much is reached at about 640 km."""


def to_local_plane(longitude: Array, latitude: Array, origin: tuple[float, float]) -> list[Array]:
    """Return the metres east and north of `origin`, (longitude, latitude), of points given in degrees.

    The points are placed on the ellipsoid and projected onto its tangent plane at the origin, which gives
    the east and north of an east-north-up frame. This holds at the poles and across the 180th meridian.

    Example:
        >>> import numpy as np
        >>> east, north = to_local_plane(np.array([10.001]), np.array([60.0]), (10, 60))
        >>> east.round(1).tolist()
        [55.8]
    """
    turn = np.radians(longitude - origin[0])
    elevation = np.radians(latitude)
    origin_elevation = np.radians(origin[1])
    from_axis, above_equator = _meridian_point(elevation)
    origin_from_axis, origin_above_equator = _meridian_point(origin_elevation)
    sine = np.sin(origin_elevation)
    cosine = np.cos(origin_elevation)
    east = from_axis * np.sin(turn)
    north = cosine * (above_equator - origin_above_equator) - sine * (from_axis * np.cos(turn) - origin_from_axis)

    arc_cosine = np.nanmin(sine * np.sin(elevation) + cosine * np.cos(elevation) * np.cos(turn))
    if 1 - arc_cosine > _TOLERATED_SHRINKAGE:
        reach = _EQUATORIAL_RADIUS * np.arccos(max(arc_cosine, -1)) / 1000
        warn_accuracy(
            f"The tracks reach {reach:.0f} km from their origin, where a plane shrinks lengths by "
            f"{min(1 - arc_cosine, 1):.1%}. Pass a central origin=, mark false fixes with missing=, or project them "
            "yourself."
        )
    return [east, north]


def _meridian_point(latitude: Array) -> tuple[Array, Array]:
    """Return the distances of a point on the ellipsoid from the Earth's axis and from the equator's plane."""
    normal_radius = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    return normal_radius * np.cos(latitude), normal_radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
