"""From agents to components. `partition.c` has the method."""

from typing import NamedTuple

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.clustering import MOST_CLUSTERED, as_rows, clusters_struct
from momentctl.clouds.kinds import kinds_struct
from momentctl.core.checks import Array
from momentctl.core.degree import degree
from momentctl.core.errors import warn_accuracy
from momentctl.native import Struct, installed


class Gaussians(NamedTuple):
    """Weights `(K,)` that sum to 1, means `(K, n)` and covariances `(K, n, n)`."""

    weights: Array
    means: Array
    covariances: Array


def partition(swarm: Swarm, agents: Array, weights: Array, count: int) -> Gaussians:
    """Return `count` components for `agents` `(N, n)` with `weights` `(N,)`, deterministically and in time O(N)."""
    found = partition_struct(swarm, count, len(agents))
    installed("reduction").function("partition_of")(found, *as_rows(agents, weights))
    return Gaussians(found.weights, found.means, found.covariances)


def partition_struct(swarm: Swarm, count: int, agents: int = MOST_CLUSTERED) -> Struct:
    """Return the `Partition` into `count` components of at most that many `agents`; by default of any number."""
    n = swarm.states.dimension
    clusters = clusters_struct(n, count, agents)
    return Struct(
        "Partition",
        width=n,
        capacity=count,
        most_points=clusters.most_points * (n > swarm.moving_states),
        terrain=swarm.equations.exits.terrain(),
        metric=Struct("Metric", width=n, dimension=swarm.domain.dimension, solid_count=len(swarm.geometry.solids)),
        clusters=clusters,
        kinds=kinds_struct(n, swarm.moving_states),
    )


def warn_of_mixed_kinds(swarm: Swarm, found: Struct) -> None:
    """Warn if the partition `found` took discrete traits as continuous, unless the laws are affine in them."""
    if not found.mixed_kinds:
        return
    axes = np.flatnonzero(found.kinds.scales).tolist()
    pair = swarm.equations.pair_term
    laws = [(swarm.equations.rate, 0)] + ([] if pair is None else [(pair, 0), (pair, 1)])
    if any(degree(law, axes, argument) > 1 for law, argument in laws):
        warn_accuracy(
            f"The agents' discrete traits make {found.mixed_kinds} kinds, and the mixture has {found.capacity} "
            f"components, so the laws will see values between the true ones. Use Mixture({found.mixed_kinds}) or more."
        )
