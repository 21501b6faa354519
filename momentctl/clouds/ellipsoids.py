"""The centroid and covariance of a cloud: from its moments, as a metric, and as a target for an affine map."""

import numpy as np

from momentctl.clouds.points import round_cloud
from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box
from momentctl.kernels import Covariance, Kernels
from momentctl.native import installed

# This many candidates reach out to twice the spread, which leaves room for tails and groups.
_CANDIDATES = 1500
_CANDIDATE_SPREAD = 2.0


class LowMoments(Immutable):
    """Reads the centroid and covariance of whole states off moments of the orthonormal kernels `basis`.

    Attributes:
        error: The share of those that the kernels miss.
    """

    def __init__(self, basis: Kernels, states: Box) -> None:
        # Outputs read only the positions of a box of whole states, and here all axes are wanted.
        self.box = Box(states.lower, states.upper, states.periodic.tolist())
        self._matrix, self.error = basis.expand(Covariance().features(self.box))

    def __call__(self, moments: Array) -> tuple[Array, Array]:
        """Return the centroid `(n,)` and the covariance `(n, n)`."""
        n = self.box.dimension
        means = self._matrix @ moments
        return self.box.center + means[:n], means[n:].reshape(n, n) - np.outer(means[:n], means[:n])

    def candidates(self, center: Array, root: Array) -> Array:
        """Return points `(P, n)` of the box among which a population with that centroid and `root` may be sought."""
        cloud = center + _CANDIDATE_SPREAD * round_cloud(_CANDIDATES, self.box.dimension) @ root.T
        return self.box.wrap(cloud).clip(*self.box.bounds)


def root_of(covariance: Array, widths: Array) -> Array:
    """Return an invertible R with R Rᵀ = `covariance`, or nearly. `widths` `(n,)` make the axes comparable."""
    return _by_c("find_roots", [covariance, widths], 2)[0]


def stretching(own: Array, wanted: Array, widths: Array) -> Array:
    """Return the map `(n, n)` of rows that takes the covariance `own` to the one `wanted`, as far as it spans that."""
    return _by_c("find_stretching", [own, wanted, widths], 1)[0]


def _by_c(name: str, arguments: list[Array], results: int) -> Array:
    n = len(arguments[0])
    found = np.empty((results, n, n))
    installed("reduction").function(name)(n, *map(np.ascontiguousarray, arguments), np.ones(n, np.longlong), *found)
    return found
