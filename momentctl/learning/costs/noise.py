"""The noise that is learnt: which variances are unknown, where they start, and the σ that they make."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from momentctl.agents import Swarm
from momentctl.core.checks import Array
from momentctl.learning.costs.expressions import SparseMatrix, context_symbols, parameter_slopes, stacked
from momentctl.learning.recordings.recording import Recording, Surroundings

# No noise is taken to be less than this share of a typical move, which keeps the filter's matrices invertible.
_FLOOR = 1e-6
# A new agent's velocity has this multiple of the mean squared speed as its variance, and so is as good as unknown.
_DIFFUSE = 100.0
# Noise that moves an agent by less than this share of the length of its track is the error of the time steps.
_NEGLIGIBLE = 1e-4
# The filter forgets its start within this many of its time constants, and is given this range of samples to do so.
_TIME_CONSTANTS = 4.0
_SETTLING = (4, 30)


class TrackScales(NamedTuple):
    """What `Noise` takes from recordings.

    Attributes:
        interval: The typical time between two samples of an agent.
        track_length: The typical number of samples of an agent in one run.
        move, roughness: The typical size of a move between two samples, and the square of its change to the next.
        radius: The crowd's.
        stated: The variance that the swarm's noise typically has there, if it is a function.
    """

    interval: float
    track_length: float
    move: float
    roughness: float
    radius: float
    stated: float

    @classmethod
    def of(cls, swarm: Swarm, recordings: list[Recording]) -> "TrackScales":
        """Return those of `recordings`."""
        durations, moves = map(np.concatenate, zip(*(each.agents.steps() for each in recordings), strict=True))
        interval = float(np.median(durations))
        # The change from one move to the next holds little of the laws. The median skips the joins between tracks.
        turns = np.diff(moves / durations[:, None], axis=0) * interval
        stated = 0.0
        if swarm.laws.noise is not None:
            d = swarm.domain.dimension
            positions = np.vstack([each.agents.positions[each.agents.seen] for each in recordings])
            states = np.hstack([positions, swarm.states.sample(len(positions))[:, d:]])
            typical = swarm.equations.diffusion(states, np.ones(swarm.equations.noise.sizes[1]), swarm.context())
            stated = float(np.nansum(typical**2) / (d * len(states)))
        return cls(
            interval,
            len(durations) / sum(np.count_nonzero(each.agents.first) for each in recordings) + 1,
            float(np.sqrt(np.mean(moves**2))) or _FLOOR,  # Tracks that never move have no scale.
            float(np.median(turns**2)) if turns.size else 0.0,
            float(recordings[0].agents.crowd.radius),
            stated or 1.0,
        )


class NoiseFunction:
    """σσᵀ of a noise that varies, in units of the variance `stated` that it typically has in the recordings.

    Attributes:
        learnt: The free parameters that it reads, `(p,)`.
    """

    def __init__(self, swarm: Swarm, scales: TrackScales) -> None:
        externals = swarm.externals
        self._moving = m = swarm.moving_states
        self.stated = scales.stated
        x, inputs, _ = swarm.equations.noise.symbols()
        time, values, context = context_symbols(externals)
        noise = swarm.equations.noise_matrix(x, inputs, context)[:m, :]
        shape = ca.vec(noise @ noise.T) / self.stated
        slopes = ca.sparsify(parameter_slopes(shape, values, externals.vector, scales.radius))
        self.learnt = (np.diff(slopes.colind()) > 0) & (externals.lower < externals.upper)
        matrix = ca.horzcat(slopes[:, np.flatnonzero(np.cumsum(self.learnt)).tolist()], shape)
        self._count = matrix.shape[1]
        self._entries = SparseMatrix(ca.vertcat(x, inputs, time), values, matrix)

    def __call__(self, states: Array, surroundings: Surroundings, values: Array) -> Array:
        """Return its derivatives in the parameters from the first learnt one on, and then itself, `(r, W, N, m, m)`."""
        shape = states.shape[:2]
        points = stacked([states, surroundings.inputs[:, None], surroundings.time[:, None]], shape)
        table = np.zeros((self._count, *shape, self._moving**2))
        table[self._entries.columns, :, :, self._entries.rows] = self._entries(points, values, False)
        # An estimate may lie where the function is not defined, as below zero under a root.
        return np.nan_to_num(table).reshape(self._count, *shape, self._moving, self._moving)


class Noise:
    """The k variances of the laws' noise, and then the sensor's.

    Noise that the swarm states as one number, or not at all, is one unknown. Otherwise each column of σ keeps its
    direction and has an unknown size. A function has one unknown factor, unless it reads free parameters: then those
    are fitted, and its size is as stated.

    Attributes:
        shapes: The covariance that each source adds to the m moving states in a unit of time and of variance,
            `(k, m, m)`.
        function: That covariance as a function of the state, if the noise is one.
        start_variance: That of a new agent's velocity.
        guess: Where the variances start, `(k + 1,)`.
        learnt: Which flat parameters are fitted by the noise, `(p,)`.
        least: Their lower bounds.
        swarm, scales: What it was made from.
    """

    def __init__(self, swarm: Swarm, scales: TrackScales) -> None:
        self.swarm = swarm
        self.scales = scales
        self.interval, self.track_length, self._move, roughness, *_ = scales
        d = swarm.domain.dimension
        self._order = swarm.moving_states // d
        self.function = None if swarm.laws.noise is None else NoiseFunction(swarm, scales)
        given = swarm.noise if isinstance(swarm.noise, np.ndarray) else np.eye(d)
        self.isotropic = given.shape == (d, d) and np.array_equal(given, given[0, 0] * np.eye(d))
        lengths = np.linalg.norm(given, axis=0)
        self._directions = given / np.where(lengths > 0, lengths, 1)
        self._sources = np.ones((1, d)) if self.isotropic else np.eye(len(lengths))[lengths > 0]
        self.shapes = np.zeros((len(self._sources), swarm.moving_states, swarm.moving_states))
        self.shapes[:, -d:, -d:] = (self._directions * self._sources[:, None]) @ self._directions.T

        self.start_variance = _DIFFUSE * (self._move / self.interval) ** 2
        # What variance of each source moves an agent by one unit of length in one interval.
        self._units = np.append(np.full(len(self.shapes), self.interval ** (1.0 - 2 * self._order)), 1.0)
        self.least = (_FLOOR * self._move) ** 2 * self._units
        self.guess = np.maximum(roughness * np.append(self._units[:-1], 0.1), 1e6 * self.least)
        self.learnt = np.zeros(len(swarm.externals.vector), bool) if self.function is None else self.function.learnt
        if self.function is not None and self.learnt.any():
            self.guess[0] = self.function.stated

    @property
    def varied(self) -> int:
        """How many of the last unknowns the filter's covariance may depend on."""
        return len(self.guess) + int(np.count_nonzero(np.cumsum(self.learnt)))

    def slopes(self, states: Array, surroundings: Surroundings, values: Array, variances: Array) -> Array:
        """Return the derivatives of σσᵀ at `states` `(W, N, n)` in those unknowns but the last, `(r, W, N, m, m)`."""
        if self.function is None:
            return self.shapes[:, None, None]
        slopes = self.function(states, surroundings, values)
        slopes[:-1] *= variances[0]
        return slopes

    def memory(self, variances: Array) -> float:
        """Return the filter's time constant in samples: how long it trusts the laws more than the sensor."""
        scaled = variances / self._units
        return float((scaled[-1] / scaled[:-1].max()) ** (1 / (2 * self._order)))

    def settling(self, variances: Array) -> int:
        """Return how many samples the filter needs to forget its start."""
        return int(np.clip(np.ceil(_TIME_CONSTANTS * self.memory(variances)), *_SETTLING))

    def negligible(self, variances: Array) -> Array:
        """Return which of `variances` `(k + 1,)` are too small to be noise."""
        growth = np.append(np.full(len(self.shapes), self.track_length ** (2 * self._order - 3)), 1.0)
        return variances / self._units * growth < (_NEGLIGIBLE * self._move) ** 2

    def matrix(self, sizes: Array) -> Array:
        """Return σ `(d, columns)` for the standard deviations `sizes` `(k,)` of the sources."""
        return self._directions * (sizes @ self._sources)
