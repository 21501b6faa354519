"""Signals: what a goal or a limit can be stated on, which is an output or the leaders' positions."""

from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Covariance, Output, as_output

# Random states that estimate an output's spread over the domain, to about 2%.
_SPREAD_SAMPLES = 2000
# A covariance is harder to predict than a mean, so its scale is this many times its size.
_COVARIANCE_SCALE = 5
# The least scale of a covariance, in squared half widths, for a crowd that is to shrink to a point.
_LEAST_COVARIANCE = 1e-8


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


def signal_scale(signal: Signal, swarm: Swarm, typical: Array) -> float:
    """Return the magnitude that errors in `signal` are judged by: its standard deviation over the domain.

    A covariance is judged by its `typical` value instead, as a gathered crowd's is far below the domain's.
    """
    length = swarm.domain.half_widths.min()
    if isinstance(signal, LeaderPositions):
        return float(length)
    if isinstance(signal, Covariance):
        return float(max(_COVARIANCE_SCALE * np.abs(typical).max(), _LEAST_COVARIANCE * length**2))
    box = swarm.states
    spreads = np.nanstd(signal.features(box)(box.sample(_SPREAD_SAMPLES)), axis=0)
    return float(np.sqrt(np.mean(spreads**2))) or 1.0
