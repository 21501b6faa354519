"""A stand-in for the agents of a swarm without noise: two clouds of weighted nodes, one twice as fine."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentctl.agents.drive import Drive
from momentctl.agents.motion import Motion
from momentctl.agents.swarm import Swarm
from momentctl.analysis.candidates import kernels_within
from momentctl.analysis.scenario import distances
from momentctl.core.checks import Array, as_weights
from momentctl.core.grids import blocks
from momentctl.kernels import Kernels, Output
from momentctl.models.quadrature.clouds import cluster
from momentctl.models.quadrature.nodes import POSSIBLE, NodeFinder

Cloud = tuple[Array, Array]
"""Points `(n, d)`, or their history `(n, d, T)`, and weights `(n,)` that sum to 1."""

_TOLERANCE = 1e-7


class Start(NamedTuple):
    """A population: its `agents` `(N, d)`, or else the `moments` `(M,)` of `kernels.orthonormal`."""

    agents: Array | None
    kernels: Kernels
    moments: Array | None
    project: bool

    def nodes(self, count: int) -> Cloud:
        """Return at most `count` weighted nodes that follow its shape and share as many moments as they can."""
        if self.agents is None:
            assert self.moments is not None
            return NodeFinder(self.kernels, count).from_moments(self.moments, self.project)[:2]
        box, weights = self.kernels.domain, as_weights(None, len(self.agents))
        if len(self.agents) <= count:
            return self.agents, weights
        size = count if box.dimension > 1 else count // 8
        # Where so many moments cannot be matched, the search falls back on fewer nodes or distorts them.
        for kernels in (kernels_within(box, size // part) for part in (1, 3, 9)):
            points, shares, mismatch = NodeFinder(kernels, count).from_agents(self.agents, weights)
            if mismatch <= POSSIBLE and 2 * np.count_nonzero(shares > 1e-2 / count) > count:
                return points, shares
        return cluster(self.agents, weights, count)


class Reference(NamedTuple):
    """What a few points say about an output of the agents.

    Attributes:
        mean: The best guess at it, `(..., T)`.
        samples: What single runs of the agents could give, `(runs, ..., T)`; without noise, just `mean`.
        doubt: How far a reference half as fine lies from this one, at most.
        cloud: The points' history and weights.
    """

    mean: Array
    samples: Array
    doubt: float
    cloud: Cloud


def node_reference(swarm: Swarm, output: Output, times: Array, start: Start, drive: Drive, count: int) -> Reference:
    """Return the reference from `count` nodes. If there are no more agents than that, it is exact."""
    exact = start.agents is not None and len(start.agents) <= count
    clouds = _move(swarm, times, [start.nodes(n) for n in ([count] if exact else [count, count // 2])], drive)
    values = [output.of_history(history, swarm.domain, weights) for history, weights in clouds]
    return Reference(values[0], values[0][None], float(distances(values[0], values[-1]).max()), clouds[0])


def _move(swarm: Swarm, times: Array, clouds: Sequence[Cloud], drive: Drive) -> list[Cloud]:
    """Move each cloud as a swarm of its own. One integration serves all, as its cost is mostly overhead."""
    law = swarm.interaction
    points = np.vstack([points for points, _ in clouds])
    cuts = np.cumsum([len(weights) for _, weights in clouds])[:-1]

    def pull(x: Array, weights: Array) -> Array:
        assert law is not None
        parts = blocks(len(x), len(x), 2**14)
        return np.vstack([(law(x[rows, None], x[None]).transpose(2, 0, 1) @ weights).T for rows in parts])

    def within_clouds(x: Array) -> Array:
        return np.vstack([pull(part, cloud[1]) for part, cloud in zip(np.split(x, cuts), clouds, strict=True)])

    motion = Motion(swarm, points, drive, None if law is None else within_clouds)
    remedy = "It moves by the agents' own laws: check that they are finite and bounded wherever the agents go."
    history = motion.positions(motion.solve(times, _TOLERANCE, subject="The estimate's reference", remedy=remedy))
    return [(part, cloud[1]) for part, cloud in zip(np.split(history, cuts), clouds, strict=True)]
