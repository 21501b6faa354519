"""A stand-in for the agents of a noisy swarm: a few hundred of them, with most sampling error removed.

The noise of n agents shakes a moment by Σ ∇φ(xᵢ)·σ dWᵢ / n. A *quiet* sample draws noise for which those
sums vanish, for low-degree kernels and the output, while each agent keeps its own variance. Its moments
then follow those of endlessly many agents. Ordinary samples beside it show how much n agents fluctuate,
and N agents fluctuate √(n/N) times as much.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from momentctl.agents.drive import Drive
from momentctl.agents.simulation import noisy_step
from momentctl.agents.swarm import Swarm
from momentctl.analysis.candidates import kernels_within
from momentctl.analysis.reference import Reference, Start
from momentctl.analysis.scenario import distances
from momentctl.core.checks import Array, as_weights
from momentctl.core.graph import Graph
from momentctl.core.ode import DivergenceError
from momentctl.core.progress import progress
from momentctl.kernels import Kernels, Output

_ORDINARY_SAMPLES = 4
# Each moment that is kept quiet uses up one of a step's random numbers, and most must stay free.
_DRAWS_PER_KERNEL = 12
_DRAWS_PER_FEATURE = 5
_MOST_KERNELS = 24
_MOST_SORTED = 50_000
_NODES_FROM_MOMENTS = 128


def noisy_reference(
    swarm: Swarm, output: Output, times: Array, start: Start, drive: Drive, count: int, seed: int
) -> Reference:
    """Return the reference from a quiet sample of `count` points. Up to half as many agents run as they are."""
    box, half = swarm.domain, count // 2
    # A stream of its own: `Swarm.simulate` with the same seed must not be the reference's twin.
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    if start.agents is not None and len(start.agents) <= half:
        runs = _move(swarm, times, [start.agents] * 2 * _ORDINARY_SAMPLES, 0, [], drive, rng)
        samples = np.array([output.of_history(run, box) for run in runs])
        mean = samples.mean(axis=0)
        doubt = np.mean([distances(sample, mean).max() for sample in samples]) / np.sqrt(len(runs))
        return Reference(mean, samples, float(doubt), (runs[0], as_weights(None, len(runs[0]))))

    kernels = kernels_within(box, min(half * box.dimension // _DRAWS_PER_KERNEL, _MOST_KERNELS))
    points, weights = start.nodes(_NODES_FROM_MOMENTS) if start.agents is None else (start.agents, None)
    fine, coarse = _samples(kernels, points, as_weights(weights, len(points)), (count, half), rng)
    features = [kernels.graph]
    if (own := output.features(box)).size * _DRAWS_PER_FEATURE <= half * box.dimension:
        features.append(own)
    ordinary = [] if start.agents is None else [coarse] * _ORDINARY_SAMPLES
    runs = _move(swarm, times, [fine, coarse, *ordinary], 2, features, drive, rng)
    mean, check, *others = (output.of_history(run, box) for run in runs)
    samples = mean + np.sqrt(half / len(points)) * (np.array(others) - check) if others else mean[None]
    return Reference(mean, samples, float(distances(mean, check).max()), (runs[0], as_weights(None, count)))


def _samples(
    kernels: Kernels, points: Array, weights: Array, counts: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """Return `(count, d)` equal points for each count: one from each stratum, nudged to share the moments."""
    target = kernels.weighted_sum(points, weights)
    some = rng.choice(len(points), min(len(points), _MOST_SORTED), replace=False)
    order = some[KDTree(points[some], leafsize=1).indices]
    cumulative, spread = np.cumsum(weights[order]), points[some].std(axis=0)

    def sample(count: int) -> Array:
        x = points[order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])]]
        gap = target - kernels.moments(x)
        for _ in range(8):
            slopes = (kernels.gradient(x) * spread).transpose(1, 0, 2).reshape(kernels.size, -1) / count
            move = np.linalg.lstsq(slopes, gap, rcond=1e-6)[0].reshape(x.shape)
            moved = x + spread * move * 0.2 / max(0.2, np.abs(move).max())
            if not np.linalg.norm(left := target - kernels.moments(moved)) < np.linalg.norm(gap):
                break
            x, gap = moved, left
        return x

    return [sample(count) for count in counts]


def _quieten(draws: Array, slopes: Array) -> Array:
    """Return standard normal `draws` `(n, k)` less their part along the columns of `slopes` `(n, k, F)`."""
    flat = slopes.reshape(draws.size, -1)
    flat = flat / (np.linalg.norm(flat, axis=0) + 1e-300)
    values, vectors = np.linalg.eigh(flat.T @ flat)
    kept = values > 1e-9 * values[-1]
    basis = flat @ (vectors[:, kept] / np.sqrt(values[kept]))
    # A thousandth stays, so that a point which alone decides a moment is left some noise to restore.
    rest = draws - (1 - 1e-3) * (basis @ (draws.ravel() @ basis)).reshape(draws.shape)
    rows = basis.reshape(*draws.shape, -1)
    variance = np.eye(draws.shape[1]) - (1 - 1e-6) * rows @ rows.transpose(0, 2, 1)
    return np.linalg.solve(np.linalg.cholesky(variance), rest[..., None])[..., 0]


def _move(
    swarm: Swarm,
    times: Array,
    groups: Sequence[Array],
    quiet: int,
    features: Sequence[Graph],
    drive: Drive,
    rng: np.random.Generator,
) -> list[Array]:
    """Run each group `(n, d)` as a swarm, in the agents' own steps, the first `quiet` of them quietly."""
    box, noise, x = swarm.domain, swarm.noise, np.vstack(groups)
    assert noise is not None
    ends = np.cumsum([0, *map(len, groups)])
    parts = [slice(*ends[k : k + 2]) for k in range(len(groups))]
    steps = np.ceil(np.diff(times) / min(noisy_step(swarm, noise), drive.max_step(times)) * (1 - 1e-9))
    sampled = np.append(0, np.cumsum(steps)).astype(int)
    grid = np.interp(np.arange(sampled[-1] + 1), sampled, times)
    rate, history = _rate(swarm, grid, parts, drive), [x]
    with np.errstate(all="ignore"), progress("The estimate's reference", len(grid) - 1) as bar:
        for k, h in enumerate(np.diff(grid)):
            draws, slope = rng.normal(size=(len(x), noise.shape[1])), rate(k, x)
            if quiet:
                halfway = box.wrap((x + h / 2 * slope)[: ends[quiet]])
                slopes = np.hstack([graph.jacobian(halfway) for graph in features])
                slopes = noise.T @ np.nan_to_num(slopes).reshape(len(halfway), -1, box.dimension).transpose(0, 2, 1)
                for part in parts[:quiet]:
                    draws[part] = _quieten(draws[part], slopes[part])
            kick = np.sqrt(h) * draws @ noise.T
            x = x + h / 2 * (slope + rate(k + 1, x + h * slope + kick)) + kick
            if not np.abs((x - box.center) / box.half_widths).max() < 1e6:
                raise DivergenceError(
                    f"The estimate's reference diverged at t = {grid[k]:.4g}. It moves by the agents' own laws: "
                    "check that they are finite and bounded wherever the agents go.",
                    grid[k],
                )
            if k + 1 == sampled[len(history)]:
                history.append(box.wrap(x))
            bar.update(1)
    return [np.stack([positions[part] for positions in history], axis=-1) for part in parts]


def _rate(swarm: Swarm, grid: Array, parts: Sequence[slice], drive: Drive) -> Callable[[int, Array], Array]:
    """Return the velocity of all points at the k-th time of `grid`. Points interact within their part."""
    team = swarm.team
    alone = swarm.replace(drift=None, interaction=None, leader_law=None, leader_field=None, noise=None)
    if drive.path is None and team.count:
        run = alone.simulate(grid, agents=[swarm.domain.center], leaders=drive.start, inputs=drive.input)
        states, inputs = run.leader_states, run.inputs
    else:
        states, inputs = drive.histories(grid, np.zeros((team.state_size, len(grid))))

    def rate(k: int, x: Array) -> Array:
        velocity = swarm.field(x, states[:, : team.dimension, k].ravel(), inputs[team.input_size :, k])
        if swarm.direct_sum is not None:
            velocity += np.vstack([swarm.direct_sum(x[part]) for part in parts])
        return velocity

    return rate
