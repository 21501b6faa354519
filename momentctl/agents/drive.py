"""What moves the leaders in a simulation: a path that is given, or inputs to their dynamics."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_vector
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable

if TYPE_CHECKING:
    from momentctl.agents.swarm import Swarm

Path = Callable[[float], ArrayLike]
Inputs = Callable[[float], ArrayLike] | ArrayLike


class Drive(Immutable):
    """The arguments `leaders` and `inputs` of a simulation, checked.

    A path that has a method `input`, as a plan does, also gives the common input.

    Attributes:
        start: The leaders' states at the first time, `(count, states)`.
        path: The path, or `None` if the leaders follow their dynamics.
    """

    def __init__(self, swarm: "Swarm", time: float, leaders: Path | ArrayLike | None, inputs: Inputs | None) -> None:
        self._team, self._size = swarm.team, swarm.input_size
        self.path = leaders if callable(leaders) else None
        self._inputs = getattr(leaders, "input", None) if inputs is None else inputs
        self.start = swarm.team.as_states(leaders(time) if callable(leaders) else leaders)
        if inputs is not None and self.path is not None and self._size == swarm.team.input_size:
            raise InputError(
                "inputs have nothing to drive, as leaders is a path and the swarm has no input_matrix. "
                "Pass the leaders' start states, or leave inputs out."
            )
        self.input(time)

    def input(self, time: float) -> Array:
        """Return the whole input vector at `time`, `(inputs,)`."""
        if self._inputs is None:
            return np.zeros(self._size)
        value = as_array("inputs", self._inputs(time) if callable(self._inputs) else self._inputs)
        if self.path is not None and value.size == self._size - self._team.input_size:
            return np.append(np.zeros(self._team.input_size), value)
        return as_vector("inputs", value.ravel() if value.size == self._size else value, self._size)

    def states(self, time: float, integrated: Array) -> Array:
        """Return the leaders' flat states at `time`: `integrated`, or else the path's."""
        return integrated if self.path is None else self._team.as_states(self.path(time)).ravel()

    def max_step(self, times: Array) -> float:
        """Return a step short enough that an integrator at rest cannot stride over what the drive does."""
        if len(times) == 1 or (self.path is None and not callable(self._inputs)):
            return np.inf
        return (times[-1] - times[0]) / np.clip(len(times), 50, 200)

    def histories(self, times: Array, integrated: Array) -> tuple[Array, Array]:
        """Return leader states `(count, states, T)` and inputs `(inputs, T)`, given the flat `integrated` ones."""
        states = np.column_stack([self.states(t, state) for t, state in zip(times, integrated.T, strict=True)])
        return states.reshape(*self.start.shape, len(times)), np.column_stack([self.input(t) for t in times])
