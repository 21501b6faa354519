"""Run the exact step on whole states."""

from momentctl.agents.walls.collisions import MOST_SUBSTEPS, Reflection, collide
from momentctl.agents.walls.geometry import Walls
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable

# With inertia a wall also changes the velocity, which the pieces of one move do not feel. So moves are shorter.
_SUBSTEPS_WITH_INERTIA = 4


class Collider(Immutable):
    """The exact step at `walls`, for agents with or without `inertia`.

    Attributes:
        stride: The longest move along a wall that is still followed accurately.
    """

    def __init__(self, walls: Walls, inertia: bool) -> None:
        self._walls = walls
        self._inertia = inertia
        self.stride = walls.substep * (_SUBSTEPS_WITH_INERTIA if inertia else MOST_SUBSTEPS)

    def __call__(self, starts: Array, ends: Array, reflection: Reflection | None = None) -> float:
        """Change the states `ends` `(N, n)` as `collide` does. Return the longest move at a wall, in strides."""
        d = self._walls.domain.dimension
        velocities = ends[:, d : 2 * d] if self._inertia else None
        return collide(self._walls, starts[:, :d], ends[:, :d], velocities, reflection) / self.stride
