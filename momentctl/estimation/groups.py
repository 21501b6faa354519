"""Follow a crowd that is in several groups, down to single strays.

The centroid of a sample of such a crowd says who happened to be seen, and moving all particles to match it would
smear every group. So the cloud is then made of the latest sightings instead, each carried on by the laws.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist, pdist, squareform

from momentctl.core.checks import Array

# A group's size is judged by the distance that holds this share of the particles round a typical one. In a normal cloud
# on d axes that is about this many standard deviations, times the share to the power 1/d.
_NEIGHBOURS = 0.1
_NEIGHBOUR_DISTANCE = 1.9
# A gap of this many deviations parts two groups. Among a few hundred points of a normal cloud it is very rare.
_GAP = 2.5
# Gaps are sought among at most this many particles and sightings.
_MOST_POINTS = 256
# A sighting far from the cloud is believed if it is near one of this many such before it.
_SUSPECTS = 8
# Sightings are kept so long that the cloud lacks a given agent only this share of the time.
_MISSED = 0.003


class Groups(NamedTuple):
    """What the filter remembers of the crowd's groups.

    Attributes:
        suspects: The positions `(n, d)` of the last sightings that nothing has confirmed.
        apart: Whether there is more than one group.
        oldest: The index of the particle that is to be replaced next.
    """

    suspects: Array
    apart: bool = False
    oldest: int = 0

    def after(self, particles: Array, seen: Array, noise: float) -> tuple["Groups", Array]:
        """Return the groups once the positions `seen` are known, and which of those to believe.

        `particles` are positions too, and `noise` is the sensor's deviation.
        """
        particles = particles[:: -(-len(particles) // _MOST_POINTS)]
        distances = pdist(particles)
        rank = int(_NEIGHBOURS * len(particles))
        typical = np.median(np.partition(squareform(distances), rank)[:, rank])
        gap = _GAP * np.hypot(typical / (_NEIGHBOUR_DISTANCE * _NEIGHBOURS ** (1 / seen.shape[1])), 2 * noise)
        new = np.flatnonzero(cdist(seen, particles).min(axis=1) > gap)
        confirmed = cdist(seen[new], self.suspects).min(axis=1, initial=np.inf) <= gap
        believed = np.ones(len(seen), dtype=bool)
        believed[new[~confirmed]] = False
        # If most are far from the cloud, it is the cloud that is wrong, and the Kalman update moves it as a whole.
        apart = (confirmed.any() or linkage(distances, "single")[-1, 2] > gap) and 2 * len(new) <= len(seen)
        return Groups(np.vstack([self.suspects, seen[~believed]])[-_SUSPECTS:], bool(apart), self.oldest), believed

    def renewed(self, count: int, seen: int, unseen: float) -> tuple["Groups", Array]:
        """Return which of `count` particles give way to `seen` sightings, if a frame lacks the share `unseen`."""
        share = np.log(np.clip(unseen, _MISSED, 1)) / np.log(_MISSED)
        size = min(max(round(share * count), seen), count)
        return self._replace(oldest=(self.oldest + size) % count), (self.oldest + np.arange(size)) % count
