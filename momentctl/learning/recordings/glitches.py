"""Find the samples of a track that are errors of the tracker, such as a run of −999 or of (0, 0).

A track is cut wherever it leaps. Its largest piece is trusted, and so is each piece that carries on from a trusted one.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import label

from momentctl.core.checks import Array
from momentctl.core.regions import Box
from momentctl.tables import Tracks
from momentctl.tables.sampling import LONG_GAP

# A body moves by at most this many of its median steps, which for normal noise on one axis is eight deviations,
_MEDIAN_STEPS = 12.0
# or at this multiple of a speed that it has been seen to keep up.
_TOP_SPEEDS = 3.0
# It keeps up a speed if so many steps take it this share of their length away. Wild samples hardly ever line up so.
_DASH_STEPS = 6
_STRAIGHT = 0.9
# A longer step may still be real, as in a fast transient, unless it is this many times the step beside it.
_ABRUPT = 8.0
# Two long steps in one direction are better evidence. This allows a decay over 4.6 time constants in a step.
_ABRUPT_IN_LINE = 100.0
# A body has really jumped, as when two ids are swapped, if it lands within this many radii of the crowd and stays.
_NEAR_RADII = 5.0


class Burst(NamedTuple):
    """`samples` in a row that were dropped from the track `id` of the argument `source`, from `start` to `end`."""

    source: str
    id: Any
    start: float
    end: float
    samples: int

    def __str__(self) -> str:
        when = f"from {self.start:.12g} to" if self.samples > 1 else "at"
        count = f"{self.samples} wild sample{'s' * (self.samples > 1)}"
        return f"{count} of id {self.id} in {self.source}, {when} {self.end:.12g} s"


class CrowdScales(NamedTuple):
    """The medians of the agents' speeds, of their positions, and of their distances from that middle."""

    speed: float
    middle: Array
    radius: float

    @classmethod
    def of(cls, tracks: Tracks, domain: Box) -> "CrowdScales":
        """Return those of the samples that differ from the one before, or of a crowd at rest."""
        bodies, samples = np.nonzero(np.isfinite(tracks.positions).all(axis=1))
        points = tracks.positions[bodies, :, samples]
        moves = domain.length_of(points[1:] - points[:-1])
        moved = (np.diff(bodies) == 0) & (moves > 0)
        if not moved.any():
            return cls(0.0, np.zeros(domain.dimension), float(np.abs(points).max(initial=0)))
        speed = np.median(moves[moved] / np.diff(tracks.time[samples])[moved])
        middle = np.median(points[1:][moved], axis=0)
        return cls(speed, middle, np.median(domain.length_of(middle - points[1:][moved])))


def screen(times: Array, points: Array, domain: Box, crowd: CrowdScales) -> tuple[Array, Array]:
    """Return which of `points` `(K, d)` to keep, and which of those the body has jumped to."""
    kept = np.ones(len(points), bool)
    jumped = ~kept
    if len(points) < 2:
        return kept, jumped
    interval = np.median(np.diff(times))

    def speed(first: Any, last: Any, longest: float = np.inf) -> Array:
        # The sensor's error does not shrink with the time between two samples.
        duration = np.clip(np.abs(times[last] - times[first]), interval, longest)
        return domain.length_of(points[last] - points[first]) / duration

    samples = np.arange(len(points))
    speeds = speed(samples[:-1], samples[1:])

    def kept_up(count: int) -> Array:
        """Return the least speed in each `count` steps in a row, or zero where they are not in line."""
        if len(speeds) < count:
            return np.zeros(0)
        dashes = sliding_window_view(speeds, count)
        return dashes.min(axis=1) * (speed(samples[:-count], samples[count:]) > _STRAIGHT * dashes.mean(axis=1))

    # The crowd's speed judges a body that mostly rests.
    usual = max(np.quantile(speeds, 0.5, method="lower"), crowd.speed)
    limit = max(_MEDIAN_STEPS * usual, _TOP_SPEEDS * kept_up(_DASH_STEPS).max(initial=0))
    pieces = np.split(samples, _leaps(speeds, limit, kept_up(2) > limit) + 1)

    # A tracker that has lost a body often repeats one value, so repeats add nothing to the size of a piece.
    moves = [np.count_nonzero(speeds[piece[:-1]]) for piece in pieces]
    near = domain.length_of(crowd.middle - points) <= _NEAR_RADII * crowd.radius
    trusted = max(range(len(pieces)), key=lambda k: (moves[k], near[pieces[k][0]], len(pieces[k])))
    for direction, stop in ((1, len(pieces)), (-1, -1)):
        end = pieces[trusted][::direction][-1]
        for k in range(trusted + direction, stop, direction):
            piece = pieces[k][::direction]
            # Repeats are real only for a body that always rests, and then not at the origin.
            stays = len(piece) > LONG_GAP and (moves[k] > 0 or (moves[trusted] == 0 and points[piece[0]].any()))
            # After a long burst almost any place is within reach, so a short piece has to lie near.
            if speed(end, piece[0], (len(piece) + 1) * interval) <= limit:
                end = piece[-1]
            elif stays and near[piece[0]]:
                jumped[max(end, piece[0])] = True
                end = piece[-1]
            else:
                kept[piece] = False
    return kept, jumped


def _leaps(speeds: Array, limit: float, in_line: Array) -> Array:
    """Return the indices of the steps above `limit`, in each run of them that sets in or ends abruptly.

    `in_line` tells which of them the next one carries on.
    """
    runs, _ = label(speeds > limit)
    beside = np.pad(speeds, 1, constant_values=np.inf)
    factors = np.where(np.append(in_line, False) | np.append(False, in_line), _ABRUPT_IN_LINE, _ABRUPT)
    abrupt = speeds / factors > np.minimum(beside[:-2], beside[2:])
    return np.flatnonzero((runs > 0) & np.isin(runs, runs[abrupt]))
