"""The controller as a discrete-time block of python-control."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array, as_count
from momentctl.core.errors import InputError, SolverError
from momentctl.models.control_export import as_system_name
from momentctl.tables.signals import entry_names

if TYPE_CHECKING:
    from momentctl.mpc.controller import MPC


class _Trial(NamedTuple):
    """What a step gave for `key`: the input and the controller's memory afterwards, or an error."""

    key: tuple[int, float, bytes]
    input: Array
    memory: Any
    error: Exception | None = None


class _Block:
    """Makes `MPC.step` a function of the block's state, which counts the steps, and of the measurement.

    python-control asks for the output several times a step, while the signals of a loop settle from zero, and
    then once for the next state. So every output is a trial from the memory of the step before, and only the
    update keeps one. A trial on unsettled signals may well fail: its error waits for the update.
    """

    def __init__(self, mpc: "MPC", agents: int | None) -> None:
        self._mpc, self._agents = mpc, agents
        self._memories: dict[int, Any] = {}
        self._last: _Trial | None = None

    def output(self, t: float, state: Array, measured: Array, params: Any) -> Array:
        if self._agents is None and self._mpc.model.kernels.constant is not None and not np.any(measured):
            return np.zeros(self._mpc.model.input_size)  # No population has these moments: nothing has settled.
        return self._try(t, state, measured).input.copy()

    def update(self, t: float, state: Array, measured: Array, params: Any) -> Array:
        trial, self._last = self._try(t, state, measured), None
        if trial.error is not None:
            raise trial.error
        count = trial.key[0]
        self._memories = {count: self._memories.get(count), count + 1: trial.memory}
        return np.array([count + 1.0])

    def _try(self, t: float, state: Array, measured: Array) -> _Trial:
        mpc, measured, count = self._mpc, np.array(measured, dtype=float).ravel(), round(float(np.ravel(state)[0]))
        key = (count, float(t), measured.tobytes())
        if self._last is not None and self._last.key == key:
            return self._last
        if count and count not in self._memories:
            raise InputError(
                f"the state of an MPC block counts its steps, and must be 0 or where its last simulation ended, got "
                f"{count}. Start it from 0."
            )
        own, mpc._memory = mpc._memory, self._memories[count] if count else None
        try:
            self._last = _Trial(key, mpc.step(t, **self._arguments(measured)).input, mpc._memory)
        except (InputError, SolverError) as error:
            self._last = _Trial(key, np.zeros(mpc.model.input_size), None, error)
        finally:
            mpc._memory = own
        return self._last

    def _arguments(self, measured: Array) -> dict[str, Any]:
        model = self._mpc.model
        size = model.kernels.size if self._agents is None else self._agents * model.domain.dimension
        population, count = measured[:size], model.swarm.team.count
        leaders = measured[size:].reshape(count, -1) if count else None
        if self._agents is not None:
            return {"agents": population.reshape(self._agents, -1), "leaders": leaders}
        if model.kernels.constant is not None and not population.any():
            raise InputError("the moments that reach the MPC block are all zero. Connect them to the plant's outputs.")
        return {"moments": population, "leaders": leaders}


def to_control(mpc: "MPC", agents: int | None, leader_states: bool, name: str) -> Any:
    """Return `mpc` as a `NonlinearIOSystem` with its sample time, from the measurement to the input."""
    import control

    model, team = mpc.model, mpc.model.swarm.team
    agents = None if agents is None else as_count("agents", agents)
    population = model.kernels.names if agents is None else entry_names("agent", (agents, team.dimension))
    block = _Block(mpc, agents)
    return control.NonlinearIOSystem(
        block.update,
        block.output,
        states=["steps"],
        inputs=population + entry_names("leader", (team.count, team.states if leader_states else team.dimension)),
        outputs=model.swarm.input_names,
        dt=mpc.dt,
        name=as_system_name(name),
    )
