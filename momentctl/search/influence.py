"""How far, which way and how fast the leaders act, as the swarm's own laws show it."""

from itertools import product
from typing import NamedTuple

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array

# A leader's range ends where its effect has fallen to this share of the strongest.
_FADED = 0.35
# The distances that are tried, in half widths of the room.
_DISTANCES = np.append(np.geomspace(1e-3, 0.5, 40), 1)
# The times that are tried for a leader to cross its range, in durations of the task.
_TIMES = np.geomspace(1e-4, 1, 80)


class Influence(NamedTuple):
    """What leaders do to a cloud that they stand beside.

    Attributes:
        range: The distance from the centroid within which they act, at most half of the room's half width.
        repels: Whether the cloud moves away from them.
    """

    range: float
    repels: bool

    @classmethod
    def on(
        cls, swarm: Swarm, cloud: WeightedPoints, leaders: Array, common: Array, context: Array, room: float
    ) -> "Influence":
        """Return the influence on `cloud` of `leaders` `(count, states)`, which are put at many places in turn."""
        d = swarm.team.dimension
        distances = room * _DISTANCES
        directions = np.vstack([np.eye(d), -np.eye(d)])
        states = np.tile(leaders, (len(distances), len(directions), 1, 1))
        states[..., :d] = (cloud.weights @ cloud.points[:, :d] + distances[:, None, None] * directions)[:, :, None]
        flat = states.reshape(len(distances), len(directions), swarm.team.state_size)
        rates = np.nan_to_num(swarm.equations.weighted_rates(*cloud, flat, common, context))
        # Against their mean over the directions, the rates show what the leaders' place changes.
        rates -= rates.mean(axis=1, keepdims=True)
        effects = np.abs(rates).mean(axis=(1, 3)) @ cloud.weights
        reach = float(min(distances[effects >= _FADED * effects.max()].max(), room / 2))
        towards = np.einsum("rkai,ki,a->r", rates[..., swarm.equations.driven], directions, cloud.weights)
        # A leader that attracts may well repel those who touch it, so the outer part of its range decides.
        return cls(reach, bool(towards[np.searchsorted(distances, reach)] <= 0))


def crossing_time(swarm: Swarm, leader: Array, distance: float, context: Array, duration: float) -> float:
    """Return about how long a `leader` `(states,)` needs for `distance`, or `duration` if its inputs have no limits."""
    team = swarm.team
    if not np.isfinite(team.max_input).all():
        return duration
    corners = [
        np.where(np.arange(team.inputs) == i, limits, 0) for i, limits in product(range(team.inputs), team.input_limits)
    ]
    inputs = np.pad(np.tile(corners, team.count), [(0, 0), (0, swarm.input_size - team.input_size)])
    times = duration * _TIMES[:, None, None]

    def rate(states: Array) -> Array:
        return swarm.equations.leader_rate(states, inputs, np.zeros(swarm.equations.sensed_size), context)

    start = np.tile(leader, team.count)
    moves = times * rate(start + times / 2 * rate(start))
    farthest = np.linalg.norm(moves[..., : team.dimension], axis=2).max(axis=1)
    return duration * float(_TIMES[farthest >= distance].min(initial=1))
