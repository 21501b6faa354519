"""Stand for a population by one member of each of its clusters."""

import numpy as np

from momentctl.clouds.clustering import as_rows, clusters_struct
from momentctl.clouds.points import WeightedPoints
from momentctl.native import installed


class Strata:
    """`population` in at most `count` clusters, from which clouds are taken with one member of each.

    Members serve better than the centres of clusters: they lie outside the walls, and their traits exist. Each cloud
    is moved to keep the population's centroid, which is in the first `dimension` states.

    Attributes:
        whole: Whether the population is small enough to be its own cloud.
    """

    def __init__(self, population: WeightedPoints, count: int, dimension: int) -> None:
        self._population = population
        self._dimension = dimension
        points = population.points
        self.whole = len(points) <= count
        if self.whole:
            return
        found = clusters_struct(points.shape[1], count, len(points))
        labels = np.empty(len(points), dtype=np.longlong)
        central = np.full(count, -1, dtype=np.longlong)
        installed("reduction").function("stratify")(found, dimension, *as_rows(*population), labels, central)
        used = np.flatnonzero(central >= 0)
        self._members = [np.flatnonzero(labels == label) for label in used]
        self._central = central[used].tolist()
        self._weights = found.shares[used]

    def central(self) -> WeightedPoints:
        """Return the cloud of the members that are nearest to their clusters' centres."""
        return self._population if self.whole else self._cloud(self._central)

    def drawn(self, rng: np.random.Generator) -> WeightedPoints:
        """Return a cloud of random members."""
        if self.whole:
            return self._population
        shares = rng.random(len(self._members))
        return self._cloud([each[int(share * len(each))] for each, share in zip(self._members, shares, strict=True)])

    def _cloud(self, chosen: list[int]) -> WeightedPoints:
        everyone, weights = self._population
        points = everyone[chosen]
        points[:, : self._dimension] += (weights @ everyone - self._weights @ points)[: self._dimension]
        return WeightedPoints(points, self._weights)
