"""One recording: the agents' trails, and all else that their laws read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.agents import Swarm, Unicycle
from momentctl.core.checks import Array
from momentctl.learning.trails import Trails

# A leader that a recording lacks stands this many half widths of the domain away.
FAR_AWAY = 1e4


class Surroundings(NamedTuple):
    """What the laws read besides agents and parameters, at times of any shape `(...)`.

    Attributes:
        leaders: The leaders' flat whole states, `(..., count * states)`.
        inputs: The common inputs, `(..., k)`.
        time: `(..., 1)`.
    """

    leaders: Array
    inputs: Array
    time: Array

    def step(self, index: int) -> "Surroundings":
        """Return those at one `index` of the second axis, which counts the steps of a batch."""
        return Surroundings(*(part[:, index] for part in self))


class Recording:
    """Agents, leaders and common inputs on one clock.

    Args:
        swarm: The swarm whose laws are to explain them.
        agents: The agents' trails.
        traits: Their traits, `(N, k)`.
        leaders: The trails of the leaders that were recorded, or `None`.
        rows: For each of those, its place among the swarm's leaders.
        inputs: The common inputs `(k,)` as a function of the time, or `None`.

    Attributes:
        interval: The median time between two samples of an agent.
    """

    def __init__(
        self,
        swarm: Swarm,
        agents: Trails,
        traits: Array,
        leaders: Trails | None,
        rows: list[int],
        inputs: Callable[[float], Array] | None,
    ) -> None:
        self.swarm = swarm
        self.agents = agents
        self.traits = traits
        self.leaders = leaders
        self.rows = rows
        self.inputs = inputs
        durations, _ = agents.steps()
        self.interval = float(np.median(durations)) if len(durations) else np.nan

    def covers(self, times: Array) -> Array:
        """Return at which of `times` `(...)` the place of every recorded leader is known."""
        if self.leaders is None:
            return np.ones(times.shape, bool)
        return np.isfinite(self.leaders.at(times)).all(axis=(-2, -1))

    def covers_after(self, times: Array, duration: float) -> Array:
        """Return from which of `times` `(K,)` the leaders stay known for `duration`."""
        if self.leaders is None:
            return np.ones(times.shape, bool)
        # A leader that is lost at all is lost at one of its sample times or halfway between two.
        probes = np.union1d(self.leaders.time, (self.leaders.time[:-1] + self.leaders.time[1:]) / 2)
        lost = probes[~self.covers(probes)]
        none_lost = np.searchsorted(lost, times) == np.searchsorted(lost, times + duration)
        return none_lost & self.covers(times) & self.covers(times + duration)

    def start_times(self, horizon: float, spacing: float) -> Array:
        """Return sample times about `spacing` apart, after each of which the recording goes on for `horizon`."""
        time = self.agents.time
        if np.isnan(self.interval):
            return time[:0]
        # Two intervals are enough to estimate a velocity. Half of one keeps rounding from choosing the sample.
        marks = np.arange(
            time[0] + 1.5 * self.interval, time[-1], max(1, round(spacing / self.interval)) * self.interval
        )
        times = np.unique(time[np.searchsorted(time, marks)])
        times = times[times + horizon <= time[-1] + 1e-6 * self.interval]
        return times[self.covers_after(times, horizon)]

    def surroundings(self, times: Array) -> Surroundings:
        """Return the leaders, the inputs and the time at `times` `(...)`, which the recording must cover."""
        inputs = np.zeros((*times.shape, 0))
        if self.inputs is not None:
            distinct, places = np.unique(times, return_inverse=True)
            inputs = np.array([self.inputs(float(t)) for t in distinct])[places.reshape(times.shape)]
        return Surroundings(self._leader_states(times), inputs, times[..., None])

    def _leader_states(self, times: Array) -> Array:
        team = self.swarm.team
        domain = self.swarm.domain
        d = domain.dimension
        states = np.zeros((*times.shape, team.count, team.states))
        states[..., :d] = domain.center + FAR_AWAY * domain.half_widths
        if self.leaders is not None:
            states[..., self.rows, :d] = self.leaders.at(times)
        if self.leaders is not None and team.states > d and len(self.leaders.time) > 1:
            half_step = float(np.median(self.leaders.steps()[0])) / 2
            velocity = self.leaders.velocities(times, half_step, half_step)
            if isinstance(self.swarm.leaders, Unicycle):
                states[..., self.rows, d] = np.arctan2(velocity[..., 1], velocity[..., 0])
            elif team.states == 2 * d:
                states[..., self.rows, d:] = velocity
        return states.reshape(*times.shape, team.state_size)
