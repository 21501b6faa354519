"""Signals: what a goal or a limit can be stated on, which is an output or the leaders' positions."""

from typing import Any

import casadi as ca
import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Centroid, Covariance, Output, as_output
from momentctl.problem.lengths import Lengths, within

# Random states that estimate an output's spread over a box, to about 3%.
_SPREAD_SAMPLES = 1000
# A covariance is harder to predict than a mean, so its scale is this many times its size.
_COVARIANCE_SCALE = 5
# For a crowd that shrinks to a point, that scale stays at the crowd's first variance, within these squared lengths.
_LEAST_COVARIANCE = (1e-8, 1e-3)


class LeaderPositions(Immutable):
    """The leaders' positions `(count, d)`, in the place of an output in a goal or a `Limit`."""

    def __repr__(self) -> str:
        return "LeaderPositions()"


Signal = Output | LeaderPositions


def as_signal(value: Any) -> Signal:
    """Return `value` if it is an output or the leaders' positions."""
    return value if isinstance(value, LeaderPositions) else as_output(value)


def signal_shape(signal: Signal, swarm: Swarm) -> tuple[int, ...]:
    """Return the shape of one value of `signal`."""
    if isinstance(signal, Output):
        return signal.shape(swarm.states)
    if swarm.team.count == 0:
        raise InputError("LeaderPositions() needs leaders, and the swarm has none. Give the Swarm leaders.")
    return (swarm.team.count, swarm.domain.dimension)


def signal_history(signal: Signal, run: AgentResponse) -> Array:
    """Return `signal` in `run`, with time as the last axis."""
    return run.measure(signal) if isinstance(signal, Output) else run.leaders


def signal_places(signal: Signal, swarm: Swarm, values: Array) -> Array:
    """Return the points `(P, d)` that the flat `values` `(T, k)` of `signal` stand for, if it is a position."""
    places = values if isinstance(signal, Centroid | LeaderPositions) else np.zeros(0)
    return places.reshape(-1, swarm.domain.dimension)


def signal_scale(signal: Signal, typical: Array, lengths: Lengths, length: float | None = None) -> float:
    """Return the magnitude that errors in `signal` are judged by: its standard deviation over a box round the task.

    That box has the half width `length`, by default `lengths.room`. A covariance is judged by its `typical` value
    instead, as a gathered crowd's is far below the box's.
    """
    length = lengths.room if length is None else length
    if isinstance(signal, LeaderPositions):
        return length
    if isinstance(signal, Centroid) or getattr(signal, "is_distance", False):
        return length / 3**0.5
    if isinstance(signal, Covariance):
        least = within(lengths.spread**2, *(share * length**2 for share in _LEAST_COVARIANCE))
        return within(_COVARIANCE_SCALE * np.abs(typical).max(), least, np.inf)
    swarm = lengths.swarm
    domain = swarm.domain
    d = domain.dimension
    half_widths = ca.fmin(length, ca.DM(domain.half_widths))
    middle = ca.vec(lengths.corners[0, :] + lengths.corners[1, :]) / 2
    middle = ca.fmin(ca.fmax(middle, ca.DM(domain.lower) + half_widths), ca.DM(domain.upper) - half_widths)
    sample = swarm.states.sample(_SPREAD_SAMPLES)
    offsets = ca.DM((sample[:, :d] - domain.center) / domain.half_widths).T
    points = ca.vertcat(ca.repmat(middle, 1, len(sample)) + ca.diag(half_widths) @ offsets, ca.DM(sample[:, d:]).T)
    values = signal.features(swarm.states).function.map(len(sample))(points)
    known = values == values  # Not NaN.
    counts = ca.fmax(ca.sum2(known), 1)
    means = ca.repmat(ca.sum2(ca.if_else(known, values, 0)) / counts, 1, len(sample))
    spread = ca.sqrt(ca.sum1(ca.sum2(ca.if_else(known, values - means, 0) ** 2) / counts) / values.shape[0])
    return within(ca.if_else(spread > 0, spread, 1), 0, np.inf)
