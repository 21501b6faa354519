"""Goals: what the population should do, stated apart from any discretisation."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.outputs import Covariance, Output, as_output
from momentctl.problem.references import Distribution, Reference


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
        return signal.shape(swarm.domain)
    if swarm.team.count == 0:
        raise InputError("LeaderPositions() needs leaders, and the swarm has none. Give the Swarm leaders.")
    return (swarm.team.count, swarm.domain.dimension)


def signal_scale(signal: Signal, swarm: Swarm, typical: Array) -> float:
    """Return the size that errors in `signal` are judged by: its spread over the domain.

    A covariance is judged by its `typical` value instead, as a gathered crowd's is far below the domain's.
    """
    box = swarm.domain
    if isinstance(signal, LeaderPositions):
        return float(box.half_widths.min())
    if isinstance(signal, Covariance):
        return float(max(5 * np.abs(typical).max(), 1e-8 * box.half_widths.min() ** 2))
    spreads = np.nanstd(signal.features(box)(box.sample(2000)), axis=0)
    return float(np.sqrt(np.mean(spreads**2))) or 1.0


class Goal(Immutable):
    """A cost weight·‖output − reference‖², or eᵀ weight e for a matrix and the flat error e."""

    def __init__(self, output: Signal, reference: Any, weight: ArrayLike | None) -> None:
        self.output = as_signal(output)
        self.reference: Any = deepcopy(reference) if isinstance(reference, list | tuple) else reference
        self.weight = None if weight is None else as_array("weight", weight)

    def bind(self, swarm: Swarm) -> Reference:
        """Return the reference, checked against the output's shape in `swarm`."""
        source, name = self.reference, f"the reference of {self!r}"
        if isinstance(source, Distribution):
            source = source.value(as_output(self.output), swarm.domain)
        elif hasattr(source, "measure") and isinstance(self.output, Output):
            run = getattr(source, "replay", source)
            source = (run.time - run.time[0], run.measure(self.output))
        elif hasattr(source, "measure") and not callable(source):
            path = source.path() if hasattr(source, "path") else None
            positions = source.leaders if path is None else np.stack([path(t) for t in source.time], axis=-1)
            source = (source.time - source.time[0], positions)
        return Reference(name, source, signal_shape(self.output, swarm))

    def root(self, shape: tuple[int, ...]) -> Array:
        """Return the R `(k, k)` with cost ‖R e‖², for an output of `shape` with k entries."""
        k = int(np.prod(shape))
        weight = np.ones(()) if self.weight is None else self.weight
        if weight.shape in ((), (k,), shape):
            matrix = np.diag(np.broadcast_to(weight.ravel(), k))
        elif weight.shape == (k, k) and np.allclose(weight, weight.T):
            matrix = weight
        else:
            raise InputError(
                f"the weight of {self!r} must be a number, one for each entry {shape}, or a symmetric matrix "
                f"({k}, {k}), got shape {weight.shape}. Pass one of those."
            )
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -1e-12 * abs(values[-1]) or values[-1] < 0:
            raise InputError(
                f"the weight of {self!r} must not be negative, got an eigenvalue of {values[0]:.3g}. Raise it."
            )
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.output!r})"


class Track(Goal):
    """Keep `output` near `reference` along the way: each step costs weight·‖output − reference‖².

    Args:
        output: An output, kernels, or `LeaderPositions()`.
        reference: A constant; a function of time; samples `(times, values)` with time last; a
            `Distribution`; or a run, a plan or recorded tracks, whose own output is then followed
            from its first sample on, that being t = 0.
        weight: A number, one for each entry of the output, or a matrix on the flattened output.
    """

    def __init__(self, output: Signal, reference: Any, weight: ArrayLike = 1) -> None:
        super().__init__(output, reference, as_array("weight", weight))


class Reach(Goal):
    """Have `output` at `target` at the end of a plan, or of each horizon.

    Args:
        output, target: As the output and the reference of `Track`.
        weight: As in `Track`. Without one, a plan must reach the target or it raises, and MPC, whose end
            keeps receding, closes in on it with a weight that grows to 1 along the horizon.
    """

    def __init__(self, output: Signal, target: Any, weight: ArrayLike | None = None) -> None:
        super().__init__(output, target, weight)
