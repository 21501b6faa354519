"""Run the laws forward, without noise, from many moments of the recordings at once."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momentctl.agents import Swarm
from momentctl.core.checks import Array
from momentctl.learning.costs.likelihood import Diagnostics, Filter, Likelihood
from momentctl.learning.costs.rates import Rates
from momentctl.learning.recordings.recording import Recording, Surroundings
from momentctl.learning.recordings.windows import BLOCKS, batched
from momentctl.learning.regression.gauss_newton import NormalEquations

# In a crowd that jostles, the derivatives of a forecast grow without bound while the forecast itself hardly changes.
# They are held to this multiple of the most that a parameter does to an agent directly.
_MOST_AMPLIFICATION = 3.0


class Start(NamedTuple):
    """The whole `states` `(N, n)` of the rows `agents` `(N,)` of a recording, as known at `time`."""

    recording: int
    time: float
    agents: Array
    states: Array
    block: int


class Starts(NamedTuple):
    """W starts, padded to one size, with what happened at K times after them.

    Attributes:
        members: The starts.
        states: `(W, N, n)`.
        present: `(W, N)`.
        surroundings: At each time and halfway to the next, `(W, 2K - 1, ...)`.
        recorded: The positions `(W, K, N, d)`, NaN where there is none.
    """

    members: list[Start]
    states: Array
    present: Array
    surroundings: Surroundings
    recorded: Array


def filtered_starts(likelihood: Likelihood, unknowns: Array, wanted: list[Array]) -> list[Start]:
    """Return the filter's estimates, which use no later sample, at the sample times `wanted` in each recording."""
    starts = []
    for batch in likelihood.batches:
        windows = batch.windows
        chosen = windows.counted & [np.isin(t, wanted[k]) for t, k in zip(windows.time, batch.recordings, strict=True)]
        if not chosen.any():
            continue
        estimates = Filter(likelihood.rates, likelihood.noise, batch, unknowns, Diagnostics())
        for k in estimates.run():
            for w in np.flatnonzero(chosen[:, k] & windows.settled[:, k].any(axis=1)):
                known = windows.settled[w, k]
                agents = windows.agents[w, known]
                states = estimates.states[w, known]
                starts.append(Start(batch.recordings[w], windows.time[w, k], agents, states, windows.block[w, k]))
    return sorted(starts, key=lambda start: (start.recording, start.time))


def stack_starts(starts: list[Start], recordings: list[Recording], leads: Array, interacts: bool) -> Iterator[Starts]:
    """Yield `starts` in batches, with what their recordings hold at the times `leads` `(K,)` after each."""
    starts = sorted(starts, key=lambda start: len(start.agents))
    for group in batched([len(start.agents) for start in starts], interacts):
        members = starts[group]
        count = len(members[-1].agents)
        d = recordings[0].swarm.domain.dimension
        states = np.stack([np.pad(start.states, ((0, count - len(start.agents)), (0, 0)), "edge") for start in members])
        present = np.arange(count) < np.array([len(start.agents) for start in members])[:, None]
        recorded = np.full((len(members), len(leads), count, d), np.nan)
        surroundings = []
        for w, start in enumerate(members):
            recording = recordings[start.recording]
            recorded[w, :, : len(start.agents)] = recording.agents.at(start.time + leads)[:, start.agents]
            around = recording.surroundings(start.time + leads)
            # Whoever leaves later is among those that are forecast.
            surroundings.append(around._replace(remaining=np.full_like(around.time, around.remaining[0])))
        yield Starts(members, states, present, Surroundings(*map(np.stack, zip(*surroundings, strict=True))), recorded)


def roll_out(
    swarm: Swarm,
    rates: Rates,
    starts: Starts,
    leads: Array,
    values: Array,
    *,
    derivatives: bool = False,
    noise: Array | None = None,
) -> Iterator[tuple[Array, Array]]:
    """Yield the positions `(W, N, d)` at each of `leads` after the first, by the midpoint rule.

    With each come its derivatives in the parameters `(W, N, d, p)`, if asked for. `noise` is a σ to simulate.
    """
    m = rates.moving
    d = rates.dimension
    states = starts.states
    sensitivity = np.zeros((*starts.present.shape, m, len(values) * derivatives))
    direct = np.zeros(sensitivity.shape[-1])
    rng = np.random.default_rng(0)
    for k, step in enumerate(np.diff(leads)):
        kick = np.zeros_like(states)
        if noise is not None:
            kick[..., m - d : m] = np.sqrt(step) * rng.standard_normal((*states.shape[:2], noise.shape[1])) @ noise.T
        steps = np.full(len(states), step)
        middle = rates.halfway(states, starts.present, starts.surroundings.step(2 * k), values, steps) + kick / 2
        halfway = starts.surroundings.step(2 * k + 1)
        if derivatives:
            linear = rates.linearize(middle, starts.present, halfway, values, step)
            direct += step * np.abs(linear.parameters).max(axis=(0, 1, 2))
            # With inertia, a position gathers what its velocity has gained.
            most = _MOST_AMPLIFICATION * np.outer(np.where(np.arange(m) < m - d, leads[k + 1], 1), direct)
            sensitivity = linear.carried(sensitivity, steps).clip(-most, most)
            rate = linear.rate
        else:
            rate = rates.rate(middle, starts.present, halfway, values)
        after = states + kick
        after[..., :m] += step * rate
        flat = (-1, states.shape[-1])
        states = swarm.moved(states.reshape(flat), after.reshape(flat)).reshape(states.shape)
        yield states[..., :d], sensitivity[:, :, :d]


class ForecastError:
    """Half the weighted sum of the squared errors of forecasts from `starts`, as a function of the parameters.

    Attributes:
        weights: One for each of `leads` after the first. They start at 1.
    """

    def __init__(self, rates: Rates, recordings: list[Recording], starts: list[Start], leads: Array) -> None:
        self._rates = rates
        self._swarm = recordings[0].swarm
        self._leads = leads
        self._batches = list(stack_starts(starts, recordings, leads, rates.interacts))
        self.weights = np.ones(len(leads) - 1)

    def __call__(self, values: Array) -> NormalEquations:
        """Return the cost, with its gradient and its Gauss–Newton Hessian in each block."""
        equations = NormalEquations(BLOCKS, len(values))
        for batch in self._batches:
            blocks = np.broadcast_to([[start.block] for start in batch.members], batch.present.shape)
            steps = roll_out(self._swarm, self._rates, batch, self._leads, values, derivatives=True)
            for k, (positions, sensitivity) in enumerate(steps):
                recorded = batch.recorded[:, k + 1]
                known = np.isfinite(recorded[..., 0])
                weight = np.sqrt(self.weights[k])
                equations.add(blocks[known], weight * (recorded - positions)[known], weight * sensitivity[known])
        return equations

    def mean_squares(self, values: Array) -> Array:
        """Return the mean squared error at each of the leads after the first. It is infinite if a forecast diverges."""
        totals = np.zeros(len(self.weights))
        counts = np.zeros(len(self.weights))
        with np.errstate(all="ignore"):
            for batch in self._batches:
                for k, (positions, _) in enumerate(roll_out(self._swarm, self._rates, batch, self._leads, values)):
                    known = np.isfinite(batch.recorded[:, k + 1])
                    totals[k] += np.sum((batch.recorded[:, k + 1] - positions)[known] ** 2)
                    counts[k] += known.sum()
        return np.where(np.isfinite(totals), totals, np.inf) / np.maximum(counts, 1)

    def scatter(self, values: Array, noise: Array) -> Array:
        """Return how far the agents end from their forecasts, as recorded and as simulated with `noise`.

        Each is a sum of squares in each block, `(2, B)`. The error that a whole crowd shares is left out, since
        independent noise cannot make it.
        """
        totals = np.zeros((2, BLOCKS))
        for batch in self._batches:
            *_, (forecast, _) = roll_out(self._swarm, self._rates, batch, self._leads, values)
            *_, (simulated, _) = roll_out(self._swarm, self._rates, batch, self._leads, values, noise=noise)
            known = np.isfinite(batch.recorded[:, -1])
            counts = known.sum(axis=1, keepdims=True)
            for total, ends in zip(totals, (batch.recorded[:, -1], simulated), strict=True):
                errors = np.where(known, ends - forecast, 0.0)
                shared = errors.sum(axis=1, keepdims=True) / np.maximum(counts, 1) * (counts > 1)
                squares = np.sum(known * (errors - shared) ** 2, axis=(1, 2))
                np.add.at(total, [start.block for start in batch.members], squares)
        return totals
