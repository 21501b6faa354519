"""The controller as a discrete-time block of python-control."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array, as_count
from momentctl.core.errors import InputError, SolverError
from momentctl.estimation.sensor import Measurement
from momentctl.models.control_export import as_system_name, signal_names
from momentctl.models.model import MomentModel
from momentctl.mpc.decision import Snapshot
from momentctl.mpc.step import Step
from momentctl.tables.signals import entry_names

Decide = Callable[[Snapshot | None, float, Measurement], tuple[Step, Snapshot | None]]


class _Trial(NamedTuple):
    """What a step gave for `key`: the input and the controller's memory afterwards, or an error."""

    key: tuple[int, float, bytes]
    input: Array
    memory: Snapshot | None
    error: Exception | None = None


class _Block:
    """Makes a step a function of the block's state, which counts the steps, and of the measurement.

    python-control asks for the output several times a step, while the signals of a loop settle from zero, and
    then once for the next state. So every output is a trial from the memory of the step before, and only the
    update keeps one. A trial on unsettled signals may well fail: its error waits for the update.
    """

    def __init__(self, decide: Decide, model: MomentModel, agents: int | None) -> None:
        self._decide = decide
        self._model = model
        self._agents = agents
        self._memories: dict[int, Snapshot | None] = {}
        self._last: _Trial | None = None

    def output(self, t: float, state: Array, measured: Array, params: Any) -> Array:
        if self._agents is None and self._model.kernels.constant is not None and not np.any(measured):
            # No population has these moments, so nothing has settled yet.
            return np.zeros(self._model.input_size)
        return self._try(t, state, measured).input.copy()

    def update(self, t: float, state: Array, measured: Array, params: Any) -> Array:
        trial = self._try(t, state, measured)
        self._last = None
        if trial.error is not None:
            raise trial.error
        count = trial.key[0]
        self._memories = {count: self._memories.get(count), count + 1: trial.memory}
        return np.array([count + 1.0])

    def _try(self, t: float, state: Array, measured: Array) -> _Trial:
        measured = np.array(measured, dtype=float).ravel()
        count = round(float(np.ravel(state)[0]))
        key = (count, float(t), measured.tobytes())
        if self._last is not None and self._last.key == key:
            return self._last
        if count and count not in self._memories:
            raise InputError(
                f"the state of an MPC block counts its steps, and must be 0 or where its last simulation ended, got "
                f"{count}. Start it from 0."
            )
        try:
            step, memory = self._decide(self._memories[count] if count else None, t, self._measurement(measured))
            self._last = _Trial(key, step.input, memory)
        except (InputError, SolverError) as error:
            self._last = _Trial(key, np.zeros(self._model.input_size), None, error)
        return self._last

    def _measurement(self, measured: Array) -> Measurement:
        model = self._model
        count = model.swarm.team.count
        size = model.kernels.size if self._agents is None else self._agents * model.swarm.states.dimension
        population = measured[:size]
        leaders = measured[size:].reshape(count, -1) if count else None
        if self._agents is not None:
            return Measurement(population.reshape(self._agents, -1), None, leaders, None)
        if model.kernels.constant is not None and not population.any():
            raise InputError("the moments that reach the MPC block are all zero. Connect them to the plant's outputs.")
        return Measurement(None, population, leaders, None)


def to_control(
    decide: Decide, model: MomentModel, dt: float, agents: int | None, leader_states: bool, name: str
) -> Any:
    """Return the controller `decide` as a `NonlinearIOSystem` of sample time `dt`, from measurement to input."""
    import control

    team = model.swarm.team
    if agents is None:
        population = model.kernels.names
    else:
        agents = as_count("agents", agents)
        population = entry_names("agent", (agents, model.swarm.states.dimension))
    block = _Block(decide, model, agents)
    return control.NonlinearIOSystem(
        block.update,
        block.output,
        states=["steps"],
        inputs=population + entry_names("leader", (team.count, team.states if leader_states else team.dimension)),
        outputs=signal_names(model.swarm.input_names),
        dt=dt,
        name=as_system_name(name),
    )
