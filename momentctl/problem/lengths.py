"""The lengths that margins and tolerances are relative to. They come from the crowd and its task, not the domain."""

from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array

# The crowd reaches this many standard deviations from its centroid.
_REACH = 2.0
# A box that is drawn closely round a task has about this share of the task's extent as its half width.
_HALF_WIDTH = 0.7
# However far the crowd has to go, margins count at most this many of its spreads, but at least this share of the task.
_SPREADS = 16.0
_LEAST_MARGIN = 0.1
# Margins from walls count at most this many times their narrowest gap, which then stays open.
_GAPS = 10.0
# Manoeuvres swing this much wider than the task itself.
_ROOM = 2.0
# A task that is smaller than this share of the domain stands on one point, and only the domain gives it a length.
_POINTLIKE = 1e-6


class Lengths(NamedTuple):
    """The extent of a task for `swarm`. For an exported controller it is in CasADi symbols, and so are its lengths.

    Attributes:
        corners: Of the box round the crowd, the leaders and the places that they are to reach, `(2, d)`.
        spread: The crowd's RMS distance from its centroid.
    """

    swarm: Swarm
    corners: Array
    spread: float

    @classmethod
    def of(cls, swarm: Swarm, centroid: Array, variances: Array, leaders: Array) -> Self:
        """Return the lengths of a crowd with that `centroid` and `variances` `(d,)`, and the leaders' states."""
        variances = np.maximum(variances, 0)
        crowd = centroid + _REACH * np.outer([-1, 1], np.sqrt(variances))
        return cls(swarm, crowd, float(np.sqrt(variances.sum()))).including(leaders[:, : len(centroid)])

    @classmethod
    def of_agents(cls, swarm: Swarm, agents: Array, leaders: Array) -> Self:
        """Return the lengths of `agents` `(N, n)` and the leaders' states `(count, states)`."""
        positions = agents[:, : swarm.domain.dimension]
        return cls.of(swarm, positions.mean(axis=0), positions.var(axis=0), leaders)

    @classmethod
    def of_run(cls, swarm: Swarm, run: AgentResponse) -> Self:
        """Return the lengths at the start of `run`."""
        return cls.of_agents(swarm, run.agents[..., 0], run.leader_states[..., 0])

    @classmethod
    def unknown(cls, swarm: Swarm) -> Self:
        """Return the domain's own lengths, which serve until a crowd has been seen."""
        return cls(swarm, np.tile(swarm.domain.center, (2, 1)), np.inf)

    def including(self, places: Array) -> Self:
        """Return these lengths with `places` `(P, d)` as part of the task."""
        points = np.vstack([self.corners, places])
        return self._replace(corners=np.array([points.min(axis=0), points.max(axis=0)]))

    @property
    def task(self) -> float:
        """The size of the whole task, as a half width."""
        domain = self.swarm.domain
        length = _HALF_WIDTH * ca.mmax(self.corners[1, :] - self.corners[0, :])
        bounded = ca.fmin(length, domain.half_widths.max() if domain.periodic.all() else np.inf)
        return _plain(ca.if_else(length > _POINTLIKE * domain.inner_radius, bounded, domain.inner_radius))

    @property
    def margin(self) -> float:
        """What the margins of constraints are shares of."""
        task = self.task
        return within(_SPREADS * self.spread, _LEAST_MARGIN * task, task)

    @property
    def wall_margin(self) -> float:
        """The same for the leaders' distance from walls."""
        margin = self.margin
        return within(_GAPS * self.swarm.geometry.detail, _LEAST_MARGIN * margin, margin)

    @property
    def room(self) -> float:
        """The half width of the part of the domain that manoeuvres use. Errors are judged against it."""
        return within(_ROOM * self.task, 0, self.swarm.domain.inner_radius)


def within(value: Any, least: Any, most: Any) -> Any:
    """Return `value` clipped. Each of these is a number or a CasADi expression."""
    return _plain(ca.fmin(ca.fmax(value, least), most))


def _plain(value: Any) -> Any:
    return value if isinstance(value, ca.MX) else float(value)
