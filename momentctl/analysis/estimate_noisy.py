"""The reference of an error estimate with noise: a few hundred agents, with most sampling error removed.

The noise of n agents moves a moment by Σ ∇φ(xᵢ)·σ dWᵢ / n. A *matched* sample draws noise for which those sums
vanish, for low-degree kernels and the output, while each agent keeps its own variance. That is variance reduction
by moment matching, and the sample's moments then follow those of infinitely many agents. Plain samples beside it
show how much n agents fluctuate, and N agents fluctuate √(n/N) times as much.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from momentctl.agents.drive import Drive
from momentctl.agents.heun import Heun
from momentctl.agents.motion import Motion
from momentctl.agents.swarm import Swarm
from momentctl.analysis.comparison import distances
from momentctl.analysis.estimate_nodes import (
    REMEDY,
    SUBJECT,
    InitialPopulation,
    ReferenceOutput,
    run_groups,
    split_like,
)
from momentctl.analysis.standard_kernels import kernels_within, rising_kernels
from momentctl.clouds.kinds import find_kinds
from momentctl.core.checks import Array, as_weights
from momentctl.core.graph import Graph
from momentctl.kernels import Kernels, Output
from momentctl.models.quadrature.space import Space

# Enough to tell the size of the fluctuation within about a third.
_PLAIN_SAMPLES = 4
# Each moment that is matched uses up one of a step's random numbers, and most must stay free.
_DRAWS_PER_KERNEL = 12
_DRAWS_PER_FEATURE = 5
_MOST_KERNELS = 24
_COORDINATES_PER_KERNEL = 4
# Sorting more agents into strata takes longer than the reference's run.
_MOST_SORTED = 50_000
_NODES_FROM_MOMENTS = 128

# Gauss–Newton steps that give a sample the population's moments. No step moves a point by more than a share of
# the population's spread, and directions that hardly change the moments are left alone.
_MATCHING_STEPS = 8
_LONGEST_MOVE = 0.2
_MATCHING_RANK = 1e-6

# Moments whose slopes are dependent to within this share count as one.
_NOISE_RANK = 1e-9
# This share of the moments' noise stays, so that a point which alone decides a moment has some noise to restore.
_NOISE_KEPT = 1e-3
_TINY = 1e-300


def noisy_reference(
    output: Output, times: Array, start: InitialPopulation, drive: Drive, count: int, seed: int
) -> ReferenceOutput:
    """Return the reference from a matched sample of `count` points. Up to half as many agents run as they are."""
    swarm = start.swarm
    half = count // 2
    # A stream of its own: `Swarm.simulate` with the same seed must not be the reference's twin.
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    if start.agents is not None and len(start.agents) <= half:
        runs = _simulate(swarm, times, drive, rng, plain=[start.agents] * 2 * _PLAIN_SAMPLES)
        samples = np.array([output.of_history(run, swarm.states) for run in runs])
        mean = samples.mean(axis=0)
        standard_error = np.mean([distances(sample, mean).max() for sample in samples]) / np.sqrt(len(runs))
        return ReferenceOutput(mean, samples, float(standard_error), runs[0], as_weights(None, len(runs[0])))

    draws = half * swarm.domain.dimension
    kernels = kernels_within(swarm.states, min(draws // _DRAWS_PER_KERNEL, _MOST_KERNELS))
    features = [kernels.graph]
    if (own := output.features(swarm.states)).size * _DRAWS_PER_FEATURE <= draws:
        features.append(own)
    points, weights = start.nodes(_NODES_FROM_MOMENTS) if start.agents is None else (start.agents, None)
    if kernels.degree == 1:
        # The start has every coordinate of its points to spend, so it can afford the covariance on many axes too.
        affordable = half * swarm.states.dimension // _COORDINATES_PER_KERNEL
        kernels = next(rising_kernels(swarm.states, [2], affordable), kernels)
    fine, coarse = _stratified_samples(swarm, kernels, points, as_weights(weights, len(points)), (count, half), rng)
    # Moments stand for infinitely many agents, which do not fluctuate.
    plain = [] if start.agents is None else [coarse] * _PLAIN_SAMPLES
    runs = _simulate(swarm, times, drive, rng, plain=plain, matched=[fine, coarse], features=features)
    mean, check, *others = (output.of_history(run, swarm.states) for run in runs)
    samples = mean + np.sqrt(half / len(points)) * (np.array(others) - check) if others else mean[None]
    return ReferenceOutput(mean, samples, float(distances(mean, check).max()), runs[0], as_weights(None, count))


def _stratified_samples(
    swarm: Swarm, kernels: Kernels, points: Array, weights: Array, counts: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """Return `(count, n)` points of equal weight for each count: one from each stratum, moved to the moments."""
    space = Space(kernels, swarm)
    target = kernels.weighted_sum(points, weights)
    some = rng.choice(len(points), min(len(points), _MOST_SORTED), replace=False)
    spread = points[some].std(axis=0)
    # In the order of a k-d tree's leaves, neighbours in the list are neighbours in space.
    order = some[KDTree(points[some] / space.units(np.diag(spread**2)), leafsize=1).indices]
    kinds = find_kinds(points, swarm.moving_states)
    if kinds is not None:
        # Each kind gets its share of the strata, and keeps its discrete traits.
        order = order[np.argsort(kinds.labels[order], kind="stable")]
        spread[kinds.axes] = 0
    cumulative = np.cumsum(weights[order])
    samples = []
    for count in counts:
        middles = (np.arange(count) + 0.5) / count * cumulative[-1]
        sample = points[order[np.searchsorted(cumulative, middles)]]
        samples.append(_moved_to_moments(sample, kernels, target, spread, space))
    return samples


def _moved_to_moments(sample: Array, kernels: Kernels, target: Array, spread: Array, space: Space) -> Array:
    """Return `sample` moved towards the moments `target`, as little as possible in units of `spread` `(n,)`."""
    gap = target - kernels.moments(sample)
    for _ in range(_MATCHING_STEPS):
        slopes = (kernels.gradient(sample) * spread).transpose(1, 0, 2).reshape(kernels.size, -1) / len(sample)
        move = np.linalg.lstsq(slopes, gap, rcond=_MATCHING_RANK)[0].reshape(sample.shape)
        move *= _LONGEST_MOVE / max(_LONGEST_MOVE, np.abs(move).max())
        moved = space.confined(sample, sample + spread * move)
        remaining = target - kernels.moments(moved)
        if not np.linalg.norm(remaining) < np.linalg.norm(gap):
            break
        sample = moved
        gap = remaining
    return sample


def _matched_draws(draws: Array, slopes: Array) -> Array:
    """Return standard normal `draws` `(P, k)` less their part along the columns of `slopes` `(P, k, F)`."""
    flat = slopes.reshape(draws.size, -1)
    flat = flat / (np.linalg.norm(flat, axis=0) + _TINY)
    values, vectors = np.linalg.eigh(flat.T @ flat)
    kept = values > _NOISE_RANK * values[-1]
    basis = flat @ (vectors[:, kept] / np.sqrt(values[kept]))
    rest = draws - (1 - _NOISE_KEPT) * (basis @ (draws.ravel() @ basis)).reshape(draws.shape)
    # The projection has lowered each point's own covariance, and whitening restores it.
    rows = basis.reshape(*draws.shape, basis.shape[1])
    covariances = np.eye(draws.shape[1]) - (1 - _NOISE_KEPT**2) * rows @ rows.transpose(0, 2, 1)
    return np.linalg.solve(np.linalg.cholesky(covariances), rest[..., None])[..., 0]


def _simulate(
    swarm: Swarm,
    times: Array,
    drive: Drive,
    rng: np.random.Generator,
    plain: Sequence[Array],
    matched: Sequence[Array] = (),
    features: Sequence[Graph] = (),
) -> list[Array]:
    """Return the histories of the `matched` groups and then the `plain` ones, each run in the agents' own steps."""
    groups = [*matched, *plain]

    def solve(motion: Motion, members: range) -> Array:
        own = [groups[k] for k in members if k < len(matched)]
        count = sum(map(len, own))

        def draws(t: float, halfway: Array) -> Array:
            normal = rng.normal(size=(len(halfway), motion.sources))
            if own:
                # Heun's step applies the noise at about the middle of the step, so the slopes are taken there.
                middle = swarm.states.wrap(halfway[:count])
                gradients = np.nan_to_num(np.hstack([graph.jacobian(middle) for graph in features]))
                slopes = motion.diffusion(t, middle).mT @ gradients.reshape(count, -1, middle.shape[1]).mT
                if swarm.exits:
                    slopes[~swarm.equations.exits.present(middle)] = 0
                for part, part_slopes in zip(split_like(own, normal[:count]), split_like(own, slopes), strict=True):
                    part[:] = _matched_draws(part, part_slopes)
            return normal

        return Heun(motion, rng, draws=draws).solve(times, SUBJECT, REMEDY)

    return run_groups(swarm, groups, drive, lambda mean, _, points: swarm.equations.crowd(points, mean), solve)
