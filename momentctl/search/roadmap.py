"""The ways between any two places in the plane, as the arrays that `routes.c` reads.

`Detours` knows the exact ways to one destination. A leader's post moves, so it needs those between all corners, and
only roughly: it slides round whatever is left out here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from momentctl.core.checks import Array
from momentctl.core.regions import Box, Region
from momentctl.problem.detours import convex_corners, plane_outlines

# Finding a way takes time in proportion to the square of this.
_MOST_EDGES = 64
# Outlines are simplified by these shares of the largest one's size in turn, until they have few enough edges.
_SIMPLIFICATIONS = (1e-6, 1e-3, 3e-3, 1e-2)
# Ways keep at least this share of that size from the corners, so that none is hidden by rounding.
_LEAST_CLEARANCE = 1e-4


class Roadmap(NamedTuple):
    """Obstacles as polygons, and the shortest ways round them. Outside the plane it is empty.

    Attributes:
        edges: The two ends of each, `(E, 4)`.
        corners: For each convex corner, a place just off it and the unit vector that leads farther off, `(V, 4)`.
        between: The length of the shortest way between two of those places, `(V, V)`.
    """

    edges: Array
    corners: Array
    between: Array

    @classmethod
    def of(cls, obstacles: Sequence[Region], domain: Box, radius: float = 0.0) -> "Roadmap":
        """Return the ways within `domain` for a disc of `radius`. Of very many obstacles only the largest count."""
        outlines = plane_outlines(obstacles, domain) if domain.dimension == 2 else []
        if not outlines:
            return cls(np.zeros((0, 4)), np.zeros((0, 4)), np.zeros((0, 0)))
        size = max(np.ptp(outline, axis=0).max() for outline in outlines)
        clearance = max(radius, _LEAST_CLEARANCE * size)
        solid = shapely.union_all([shapely.make_valid(shapely.Polygon(outline)) for outline in outlines])
        # Growing and shrinking closes the gaps that the disc cannot pass.
        solid = solid.buffer(clearance, join_style="mitre").buffer(-clearance, join_style="mitre")
        for share in _SIMPLIFICATIONS:
            rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(solid.simplify(share * size))))
            if shapely.get_num_coordinates(rings).sum() <= _MOST_EDGES:
                break
        rings = rings[np.argsort(-shapely.length(rings), kind="stable")]
        rings = rings[: max(1, np.searchsorted(np.cumsum(shapely.get_num_coordinates(rings)), _MOST_EDGES, "right"))]
        loops = [shapely.get_coordinates(ring)[:-1] for ring in rings]
        vertices, outwards = convex_corners(loops)
        places = vertices + clearance * outwards
        corners = np.hstack([places, outwards])[domain.contains(places)]
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(corners[:, None, :2], corners[:, :2]), axis=2))
        blocked = shapely.intersects(shapely.multilinestrings(rings), lines)
        between = dijkstra(np.where(blocked, np.inf, shapely.length(lines))) if len(corners) else np.zeros((0, 0))
        return cls(np.vstack([np.hstack([loop, np.roll(loop, -1, axis=0)]) for loop in loops]), corners, between)
