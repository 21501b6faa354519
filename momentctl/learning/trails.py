"""Tracks as arrays with time first, in which short gaps are bridged and long ones are absences."""

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.tables import Tracks
from momentctl.tables.sampling import LONG_GAP

# A sample is a glitch if it leaps away and back by this many of its track's large steps (the upper decile).
_GLITCH_STEPS = 8.0
_LARGE_STEP = 0.9
# Times that differ by less than this share of a step are the same, as 0.1 + 0.2 is 0.3.
_ROUNDING = 1e-6


class Trails:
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
        breaks = np.flatnonzero(steps > LONG_GAP * np.median(steps)) + 1 if len(steps) else []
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
        """Return the duration `(K,)` and the move `(K, d)` from each sample to the next of the same trail."""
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
