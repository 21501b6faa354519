"""One recording: the agents' tracks, cleaned, and all else that their laws read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.agents import Swarm, Unicycle
from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.tables import Tracks
from momentctl.tables.sampling import LONG_GAP

# A leader that a recording lacks stands this many half widths of the domain away.
FAR_AWAY = 1e4
# A sample is a glitch if it leaps away and back by this many of its track's large steps (the upper decile).
_GLITCH_STEPS = 8.0
_LARGE_STEP = 0.9
# Times that differ by less than this share of a step are the same, as 0.1 + 0.2 is 0.3.
_ROUNDING = 1e-6


class CleanTracks:
    """The positions of N bodies at T times, unwrapped along periodic axes.

    Attributes:
        time: `(T,)`.
        ids: `(N,)`.
        positions: `(T, N, d)`: interpolated linearly in a short gap, and NaN where a body is absent.
        seen: Where a position was recorded, `(T, N)`.
        first: Where a body is seen for the first time, or again after a long gap, `(T, N)`.
        glitches: How many samples were dropped as errors of the tracker.
    """

    def __init__(self, tracks: Tracks, domain: Box) -> None:
        self.time = tracks.time
        self.ids = tracks.ids
        self.positions = np.full((len(tracks.time), *tracks.positions.shape[:2]), np.nan)
        self.seen = np.zeros(self.positions.shape[:2], bool)
        self.first = np.zeros_like(self.seen)
        self.glitches = 0
        for body, track in enumerate(tracks.positions):
            samples = np.flatnonzero(np.isfinite(track).all(axis=0))
            if len(samples):
                self._add(body, samples, _unwrapped(track[:, samples].T, domain))

    def _add(self, body: int, samples: Array, points: Array) -> None:
        kept = ~_glitches(self.time[samples], points)
        self.glitches += int(np.count_nonzero(~kept))
        samples = samples[kept]
        points = points[kept]
        self.seen[samples, body] = True
        steps = np.diff(self.time[samples])
        longest = LONG_GAP * np.median(steps) if len(steps) else np.inf
        breaks = np.flatnonzero(steps > longest) + 1
        for run, run_points in zip(np.split(samples, breaks), np.split(points, breaks), strict=True):
            self.first[run[0], body] = True
            span = slice(run[0], run[-1] + 1)
            for axis, values in enumerate(run_points.T):
                self.positions[span, body, axis] = np.interp(self.time[span], self.time[run], values)

    def at(self, times: Array) -> Array:
        """Return the positions at `times` `(...)` as `(..., N, d)`, NaN where a body is absent."""
        if len(self.time) == 1:
            return np.where((times == self.time[0])[..., None, None], self.positions[0], np.nan)
        after = np.searchsorted(self.time, times).clip(1, len(self.time) - 1)
        share = (times - self.time[after - 1]) / (self.time[after] - self.time[after - 1])
        share = share[..., None, None]
        start = self.positions[after - 1]
        end = self.positions[after]
        bridged = (share > 0) & (share < 1) & ~self.first[after][..., None]
        points = np.where(bridged, start + share * (end - start), np.nan)
        points = np.where(np.abs(share) <= _ROUNDING, start, points)
        return np.where(np.abs(share - 1) <= _ROUNDING, end, points)

    def velocities(self, times: Array, before: float, after: float) -> Array:
        """Return the mean velocities from `before` ahead of `times` to `after` them, or over the half that exists."""
        here = self.at(times)
        earlier = self.at(times - before)
        later = self.at(times + after)
        duration = before * np.isfinite(earlier) + after * np.isfinite(later)
        move = np.where(np.isfinite(later), later, here) - np.where(np.isfinite(earlier), earlier, here)
        return move / np.where(duration > 0, duration, np.inf)

    def steps(self) -> tuple[Array, Array]:
        """Return the duration `(K,)` and the move `(K, d)` from each sample to the next of the same track."""
        bodies, samples = np.nonzero(self.seen.T)
        joined = ~self.first[samples[1:], bodies[1:]]
        return np.diff(self.time[samples])[joined], np.diff(self.positions[samples, bodies], axis=0)[joined]


def _unwrapped(points: Array, domain: Box) -> Array:
    points = points.copy()
    for axis in np.flatnonzero(domain.periodic):
        points[:, axis] = np.unwrap(points[:, axis], period=2 * domain.half_widths[axis])
    return points


def _glitches(times: Array, points: Array) -> Array:
    """Return which of `points` `(K, d)` lie far from both their neighbours, while those lie close together."""
    found = np.zeros(len(points), bool)
    if len(points) > 2:
        steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
        leap = np.minimum(steps[:-1], steps[1:])
        across = np.linalg.norm(points[2:] - points[:-2], axis=1)
        stretch = np.maximum((times[2:] - times[:-2]) / (2 * np.median(np.diff(times))), 1)
        large = np.quantile(steps, _LARGE_STEP)
        found[1:-1] = (leap > _GLITCH_STEPS * large * stretch) & (leap > 2 * across) & (large > 0)
    return found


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
        agents: The agents' tracks.
        traits: Their traits, `(N, k)`.
        leaders: The tracks of the leaders that were recorded, or `None`.
        rows: For each of those, its place among the swarm's leaders.
        inputs: The common inputs `(k,)` as a function of the time, or `None`.

    Attributes:
        interval: The median time between two samples of an agent.
    """

    def __init__(
        self,
        swarm: Swarm,
        agents: CleanTracks,
        traits: Array,
        leaders: CleanTracks | None,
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
        return np.asarray(np.isfinite(self.leaders.at(times)).all(axis=(-2, -1)))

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
