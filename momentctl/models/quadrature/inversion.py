"""Find a few weighted nodes from moments alone, or tell why no population has them."""

from operator import attrgetter
from typing import Any

import numpy as np

from momentctl.clouds.clustering import cluster
from momentctl.clouds.ellipsoids import LowMoments, root_of
from momentctl.clouds.entropy import entropy_weights
from momentctl.clouds.matching import MATCHED, Matcher, Nodes
from momentctl.clouds.points import round_cloud
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels import Kernels
from momentctl.models.quadrature.space import Space
from momentctl.native import Struct, installed
from momentctl.reconstruction.possible import nearest_atoms

POSSIBLE = 2e-5
"""Moments within this share of a population's are possible. The search for the nearest gets no closer reliably."""

# Point masses this near to the moments are left to the Newton iteration, which is far quicker.
_NEAR_ENOUGH = POSSIBLE / 10
# The first guess has this many points for each node, so that its clusters are even.
_POINTS_PER_NODE = 8


class NodesFromMoments(Immutable):
    """Turns moments of the orthonormal kernels `basis` into at most `count` nodes in `space`.

    It tries three starts, the smoothest first: a round cloud, the distribution of most entropy, and the point
    masses whose moments are nearest.
    """

    def __init__(self, basis: Kernels, count: int, space: Space) -> None:
        self.basis = basis
        self.count = count
        self.space = space
        self._matcher = Matcher(basis)
        self._low_moments = LowMoments(basis, space.box)

    def __call__(self, moments: Array, project: bool) -> Nodes:
        """Return nodes for `moments` `(M,)`. Impossible ones are refused, unless the nearest are to be taken."""
        box = self._low_moments.box
        d = box.dimension
        center, covariance = self._low_moments(moments)
        center = center.clip(*box.bounds)
        root = root_of(covariance, box.half_widths)
        rows: dict[str, Any] = {"target": moments, "chosen": np.arange(len(moments)), "chosen_count": len(moments)}
        frame = np.vstack([np.zeros(d), np.eye(d)])
        matching = self._matcher.struct(self.count, **rows, frame=frame, root=root, bounds=self.space.bounds, reweigh=1)

        ball = center + round_cloud(_POINTS_PER_NODE * self.count, d) @ root.T
        best = self._from_cloud(matching, ball, np.full(len(ball), 1 / len(ball)))
        if best.mismatch <= MATCHED:
            return best

        near = self._low_moments.candidates(center, root)
        smooth = self._from_cloud(matching, near, entropy_weights(self.basis(near), moments))
        best = min(best, smooth, key=attrgetter("mismatch"))
        if best.mismatch <= MATCHED:
            return best

        size = float(np.linalg.norm(moments)) + np.finfo(float).tiny
        atoms = nearest_atoms(self.basis, moments, _NEAR_ENOUGH * size, hints=near)
        best = min(best, self._from_cloud(matching, atoms.points, atoms.weights), key=attrgetter("mismatch"))
        if min(atoms.gap / size, best.mismatch) > POSSIBLE and not project:
            raise InputError(
                f"moments must be those of a population on {box}, but {self._reason(moments, covariance)}; the "
                f"nearest such moments differ by {atoms.gap / size:.2g}, relatively. Pass project=True to use those."
            )
        return best

    def _from_cloud(self, matching: Struct, points: Array, weights: Array) -> Nodes:
        """Return the clusters of a weighted cloud, moved to the moments."""
        if len(points) > self.count:
            points, weights = cluster(points, weights, self.count)
        points = self.space.expelled(points.clip(*matching.bounds))
        nodes = Struct("Nodes", count=len(points), points=points, weights=np.array(weights))
        mismatch = installed("reduction").function("match_within", float)(
            self.space.struct(self.count), matching, nodes
        )
        return Nodes(nodes.points, nodes.weights, mismatch)

    def _reason(self, moments: Array, covariance: Array) -> str:
        constant = self.basis.constant
        if constant is not None and abs(constant @ moments - 1) > POSSIBLE:
            return f"their total mass is {constant @ moments:.6g} and not 1"
        variance = np.linalg.eigvalsh(covariance)[0]
        if variance < 0 and self._low_moments.error < POSSIBLE:
            return f"they give a negative variance, {variance:.3g}"
        return "no non-negative distribution there has them"
