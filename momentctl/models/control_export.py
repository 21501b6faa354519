"""A model as a system of python-control."""

from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from momentctl.agents.drive import Drive
from momentctl.core.checks import Array, as_positive
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.kernels.outputs import Output, as_output
from momentctl.models.simulation import simulate_model
from momentctl.models.system import MomentSystem
from momentctl.tables.signals import entry_names, output_names

_PROBES = 24
_ROUNDING = 1e-11
# A Jacobian does not show the jumps of these operations.
_JUMPS = {"floor", "ceil", "sign", "less", "less_equal", "equal", "not_equal", "not", "fmod", "remainder"}


def to_control(model: MomentSystem, dt: float | None, name: str) -> Any:
    """Return `model` as a `StateSpace` if it is linear, or else a `NonlinearIOSystem`; sampled if `dt` is given."""
    import control

    dt = None if dt is None else as_positive("dt", dt)
    read, outputs = readout(model, model.kernels)
    labels = {"states": model.state_names, "inputs": model.swarm.input_names, "outputs": outputs}
    if fits_state_space(model, model.state_size, len(outputs)) and (matrices := _matrices(model, read)) is not None:
        system = control.StateSpace(*matrices, name=as_system_name(name), remove_useless_states=False, **labels)
        return system if dt is None else system.sample(dt, name=name)
    update = partial(_rate, model) if dt is None else partial(_advance, model, dt)
    return control.NonlinearIOSystem(update, partial(_read, read), dt=dt or 0, name=as_system_name(name), **labels)


def readout(model: MomentSystem, output: Output) -> tuple[ca.Function, list[str]]:
    """Return the function state → `output` and then the leaders' positions, and the names of its entries."""
    state, team = ca.MX.sym("state", model.state_size), model.swarm.team
    values = ca.vertcat(model.output(output)(state), state[(model.size + team.position_rows).tolist(), 0])
    names = output_names(output, as_output(output).shape(model.domain))
    return ca.Function("outputs", [state], [values]), names + entry_names("leader", (team.count, team.dimension))


def slopes(function: ca.Function, *point: Array) -> Array:
    """Return the Jacobian of `function` at `point`, in all of its arguments side by side."""
    symbols = [ca.MX.sym("argument", len(part)) for part in point]
    jacobian = ca.jacobian(function(*symbols), ca.vertcat(*symbols))
    return ca.Function("slopes", symbols, [jacobian])(*point).full()


def fits_state_space(model: MomentSystem, states: int, outputs: int) -> bool:
    """Return whether python-control can hold these sizes: it takes a matrix `(1, 0)` for one of `(0, 0)`."""
    return model.input_size > 0 or 1 not in (states, outputs)


def as_system_name(name: str) -> str:
    """Return `name` if python-control can tell it from the name of a signal."""
    if not isinstance(name, str) or not name or "." in name:
        raise InputError(f"name must be a text without dots, got {name!r}. Pass one such as 'crowd'.")
    return name


def _rate(model: MomentSystem, t: float, state: Array, inputs: Array, params: Any) -> Array:
    return model.dynamics(state, np.ravel(inputs)[: model.input_size]).full().ravel()


def _advance(model: MomentSystem, dt: float, t: float, state: Array, inputs: Array, params: Any) -> Array:
    state, team = np.array(state, dtype=float), model.swarm.team
    leaders = state[model.leader_rows].reshape(team.count, team.states)
    drive = Drive(model.swarm, 0.0, leaders, np.ravel(inputs)[: model.input_size])
    return simulate_model(model, np.array([0.0, dt]), state, drive, 1e-10).states[:, -1]


def _read(read: ca.Function, t: float, state: Array, inputs: Array, params: Any) -> Array:
    return read(state).full().ravel()


def _matrices(model: MomentSystem, read: ca.Function) -> tuple[Array, Array, Array, Array] | None:
    """Return A, B, C and D if they give the model at every state of unit mass, or else `None`.

    Unit mass turns the product of the mass and an input into the input, and a constant into a multiple of
    the state. The user's own functions may bend where no probe falls, so their formulas decide. The fitted
    terms are smooth, and a few probes find any curvature in them.
    """
    swarm, n, rng = model.swarm, model.state_size, np.random.default_rng(0)
    if n > model.leader_rows.stop or not _is_affine(swarm.team.graph, 0) or not _is_affine(swarm.leader_field, 1):
        return None
    states = np.array([_random_state(model, rng) for _ in range(_PROBES)])
    inputs = rng.uniform(-1, 1, (_PROBES, model.input_size)) * model.domain.half_widths.min()
    a, b = np.hsplit(slopes(model.dynamics, states[0], inputs[0]), [n])
    c = slopes(read, states[0])
    rates = np.array([model.dynamics(*point).full().ravel() for point in zip(states, inputs, strict=True)])
    if (constant := model.kernels.constant) is not None:
        mass = np.zeros(n)
        mass[: model.size] = constant @ slopes(model.output(model.kernels.orthonormal), states[0])[:, : model.size]
        a = a + np.outer(rates[0] - a @ states[0] - b @ inputs[0], mass)
    outputs = np.array([read(state).full().ravel() for state in states])
    scale = model.scale(states[0])
    if not _reproduces(np.hstack([a, b]) / scale[:, None], np.hstack([states, inputs]), rates / scale):
        return None
    return (a, b, c, np.zeros((len(c), model.input_size))) if _reproduces(c, states, outputs) else None


def _is_affine(graph: Graph | None, first: int) -> bool:
    """Return whether `graph` is affine in its arguments from the index `first` on."""
    if graph is None:
        return True
    symbols = graph.symbols()
    varied = ca.vertcat(*symbols[first:])
    smooth = not any(step.operation in _JUMPS for step in graph.steps)
    return smooth and not ca.depends_on(ca.jacobian(graph.function(*symbols), varied), varied)


def _random_state(model: MomentSystem, rng: np.random.Generator) -> Array:
    box, team = model.domain, model.swarm.team
    leaders = rng.normal(size=(team.count, team.states))
    leaders[:, : box.dimension] = rng.uniform(box.lower, box.upper, (team.count, box.dimension))
    return model.state(agents=rng.uniform(box.lower, box.upper, (3, box.dimension)), leaders=leaders)


def _reproduces(matrix: Array, points: Array, values: Array) -> bool:
    size = (np.abs(points) @ np.abs(matrix).T).max()
    return bool(np.abs(points @ matrix.T - values).max() <= _ROUNDING * size + 1e-14)
