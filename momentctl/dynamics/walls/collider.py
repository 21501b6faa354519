"""The exact step at the walls, for an array of agents. `collisions.c` has the method."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.dynamics.walls.geometry import Walls
from momentctl.native import Function, compile_library, installed
from momentctl.native.laws import scalar_function
from momentctl.native.source import macros

MOST_SUBSTEPS = 16
"""A move that touches a wall is split into at most this many pieces. Integrators keep their steps short enough."""

# A sliding agent is moved in pieces of this share of the walls' size. That is how far it may overshoot a corner before
# it turns, and on a curve it keeps the path's error near 1%. The size counts as at most this many spreads of the crowd.
_SUBSTEP = 0.0025
_SPREADS = 16
# The distances of this many agents from the first tell that spread well enough.
_AGENTS_FOR_SPREAD = 32
# With inertia a wall also changes the velocity, which the pieces of one move do not feel. So moves are shorter.
_SUBSTEPS_WITH_INERTIA = 4
# An agent is absorbed this many skins deep, so that rounding cannot put it outside.
_INSET = 4.0


class Reflection(NamedTuple):
    """The noise of one step, as far as walls need it.

    Attributes:
        covariance: That of the step's random displacement, `(d, d)`, or one for each agent, `(N, d, d)`.
        draws: A standard exponential number for each agent, `(N,)`.
    """

    covariance: Array
    draws: Array


class Collider(Immutable):
    """The exact step at `walls`, for agents with or without `inertia`. At `absorbing` ones they stop, just inside.

    Attributes:
        inset: The depth at which an agent is absorbed, or zero.
        stride: The longest move along a wall that is still followed accurately.
    """

    def __init__(self, walls: Walls, inertia: bool, absorbing: bool = False) -> None:
        self.inset = _INSET * walls.skin * absorbing
        self._walls = walls
        self._inertia = inertia
        self.stride = self.stride_for(np.inf)

    def stride_for(self, spread: float) -> float:
        """Return the move along a wall that is accurate even on the scale of a crowd of that `spread`."""
        return self._substep(spread) * (_SUBSTEPS_WITH_INERTIA if self._inertia else MOST_SUBSTEPS)

    def _substep(self, spread: float) -> float:
        return _SUBSTEP * min(self._walls.size, _SPREADS * spread) + self._walls.skin

    def __call__(self, starts: Array, ends: Array, reflection: Reflection | None = None) -> float:
        """Change the states `ends` to where agents arrive who set out from `starts` towards them.

        Both are contiguous arrays of floats, `(N, n)`. Velocities lose their part into each wall that is met.
        Return the longest move that touched a wall, in strides.
        """
        d = self._walls.domain.dimension
        some = starts[:: 1 + len(starts) // _AGENTS_FOR_SPREAD, :d] - starts[:1, :d]
        substep = self._substep(float(np.sqrt(np.vdot(some, some) / max(2 * len(some), 1))))
        covariance, draws = reflection or (None, None)
        stride = d * d * (covariance is not None and covariance.ndim > 2)
        move = self._collide(substep, *ends.shape, starts, ends, covariance, stride, draws)
        # Along flat walls a stride is endless, and a contact must still show.
        return move and max(move / self.stride, np.finfo(float).eps)

    @cached_property
    def _collide(self) -> Function:
        walls = self._walls
        library = compile_library(_source(walls), "the step at the walls") or installed("collisions")
        solids = walls.struct(self.inset)
        return library.function("collide", float).bind(solids, self._inertia)


def _source(walls: Walls) -> str:
    """Return the C for `walls`. That of solids with faces depends on the dimension alone."""
    curved = {k: curve for k, curve in enumerate(walls.curves) if curve is not None}
    functions = "".join(scalar_function(f"curve{k}", curve) for k, curve in curved.items())
    cases = "".join(f"if (solid == {k}) curve{k}(result, point); " for k in curved)
    sizes = macros({"FIXED_SIZES": 1, "D": walls.domain.dimension})
    return f'{functions}#define curve(solid, result, point) {cases}\n{sizes}#include "dynamics/walls/collisions.c"\n'
