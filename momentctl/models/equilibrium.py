"""States at which a model rests, and its linearisation there."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import qr

from momentctl.core.checks import Array, as_positive, as_vector
from momentctl.core.errors import InputError, SolverError
from momentctl.core.evaluator import Evaluator
from momentctl.kernels.outputs import Output
from momentctl.models.control_export import as_system_name, fits_state_space, readout, slopes
from momentctl.models.system import MomentSystem
from momentctl.plotting.panels import one_panel

_ITERATIONS = 4000
_LONGEST_STEP = 1e6
_LONGEST_MOVE = 0.2
# Relative to the model's fastest rate: what the search reaches, and what counts as not moving at all.
_SETTLED = 1e-12
_CONSERVED = 1e-9
_NO_RATE = 1e-13


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A `state` `(state_size,)` at which `model` rests under the constant `input` `(inputs,)`."""

    model: MomentSystem
    state: Array
    input: Array

    @property
    def moments(self) -> Array:
        """The moments, `(M,)`."""
        return self.measure(self.model.kernels)

    @property
    def rows(self) -> NDArray[np.intp]:
        """The entries of the model's state that are the states of its linearisation here."""
        return self._free[0]

    def measure(self, output: Output) -> Array:
        """Return `output` at rest."""
        return self.model.output(output)(self.state).full().reshape(output.shape(self.model.domain))

    def deviation(self, state: ArrayLike) -> Array:
        """Return the state of the linearisation that the model's `state` `(state_size,)` stands for."""
        return (as_vector("state", state, self.model.state_size) - self.state)[self.rows]

    @cached_property
    def _free(self) -> tuple[NDArray[np.intp], Array]:
        """The entries that can change freely, and the matrix that gives the whole deviation from them.

        No deviation ever leaves the range of [A B]. What lies across it is conserved: an uncontrollable mode
        at zero, which no feedback can stabilise. Dropping it may bare another, hence the loop.
        """
        scale = self.model.scale(self.state)
        _, a, b = _scaled(Evaluator(self.model.flow[1]), self.state, self.input, scale)
        fastest = np.abs(a).max()
        b = b * (max(fastest, _NO_RATE / _CONSERVED) / np.maximum(np.abs(b).max(axis=0), _NO_RATE / _CONSERVED))
        basis = np.eye(len(a))
        while basis.size:
            left, values, _ = np.linalg.svd(basis.T @ np.hstack([a @ basis, b]), full_matrices=False)
            moving = values > _CONSERVED * fastest + _NO_RATE
            if moving.all():
                break
            basis = basis @ left[:, moving]
        rows = np.sort(qr(basis.T, pivoting=True)[2][: basis.shape[1]]).astype(np.intp)
        whole = np.zeros((self.model.state_size, len(rows)))
        whole[: len(a)] = scale[:, None] * basis @ np.linalg.inv(basis[rows]) / scale[rows]
        return rows, whole

    def plot(self, ax: Any = None) -> Any:
        """Draw the moments at rest, and return the axes drawn on."""
        ax = one_panel(ax)
        ax.bar(self.model.kernels.names, self.moments)
        ax.set(xlabel="kernel", ylabel="moment at rest")
        ax.tick_params(axis="x", rotation=90)
        return ax

    def __repr__(self) -> str:
        return f"Equilibrium(of {self.model!r}, {len(self.rows)} states free to move)"


def find_equilibrium(model: MomentSystem, start: Array, inputs: ArrayLike | None) -> Equilibrium:
    """Return where the model settles from `start`; or else an equilibrium near it, which may be unstable."""
    held = _as_input(model, inputs)
    state, moving = _search(model, start, held, follow=True)
    if moving is not None:
        state, moving = _search(model, start, held, follow=False)
    if moving is None:
        return Equilibrium(model, state, held)
    raise SolverError(
        f"No equilibrium was found: {model.state_names[moving]} keeps moving. Start nearer to one, "
        "with leaders and inputs that let the leaders rest."
    )


def _search(model: MomentSystem, start: Array, held: Array, follow: bool) -> tuple[Array, int | None]:
    """Return the last state, and the entry that moves fastest there unless all rest.

    Implicit Euler steps keep what the model conserves. Short ones `follow` its motion, and long ones are Newton's.
    """
    state, scale, linearize = start.copy(), model.scale(start), Evaluator(model.flow[1])
    n, step = len(scale), 0.1 if follow else _LONGEST_STEP
    for _ in range(_ITERATIONS if follow else _ITERATIONS // 10):
        rate, a, _ = _scaled(linearize, state, held, scale)
        if not (np.isfinite(rate).all() and np.isfinite(a).all()):
            break
        fastest = max(np.abs(a).max(), _NO_RATE)
        if np.abs(rate).max() <= _SETTLED * fastest * _size(state, scale) + _NO_RATE:
            return state, None
        move = np.linalg.lstsq(fastest / step * np.eye(n) - a, rate)[0]
        if follow and np.abs(move).max() > _LONGEST_MOVE:
            step /= 3
        else:
            state[:n] += scale * move / max(1, np.abs(move).max() / _LONGEST_MOVE)
            step = min(1.5 * step, _LONGEST_STEP)
    return state, int(np.abs(rate).argmax())


def linearize(
    model: MomentSystem,
    at: Equilibrium | ArrayLike,
    inputs: ArrayLike | None,
    output: Output | None,
    full: bool,
    tolerance: float,
    name: str,
) -> Any:
    """Return the `StateSpace` of the deviations from `at`, which is checked to be an equilibrium."""
    import control

    if isinstance(at, Equilibrium):
        inputs, at = at.input if inputs is None else inputs, at.state
    rest = Equilibrium(model, as_vector("at", at, model.state_size), _as_input(model, inputs))
    _check_rest(rest, as_positive("tolerance", tolerance))
    n = model.state_size
    rows, whole = (np.arange(n), np.eye(n)) if full else rest._free
    a, b = np.hsplit(slopes(model.dynamics, rest.state, rest.input)[rows], [n])
    read, outputs = readout(model, model.kernels if output is None else output)
    if not fits_state_space(model, len(rows), len(outputs)):
        raise InputError(
            f"python-control needs several states and outputs in a system without inputs, got {len(rows)} and "
            f"{len(outputs)}. Pass full=True, and leave output out."
        )
    return control.StateSpace(
        a @ whole,
        b,
        slopes(read, rest.state) @ whole,
        np.zeros((len(outputs), model.input_size)),
        states=np.array(model.state_names)[rows].tolist(),
        inputs=model.swarm.input_names,
        outputs=outputs,
        name=as_system_name(name),
        remove_useless_states=False,
    )


def _check_rest(rest: Equilibrium, tolerance: float) -> None:
    model, scale = rest.model, rest.model.scale(rest.state)
    rate, a, _ = _scaled(Evaluator(model.flow[1]), rest.state, rest.input, scale)
    if not np.abs(rate).max() <= tolerance * np.abs(a).max() + _NO_RATE:
        worst = np.abs(rate).argmax()
        raise InputError(
            f"at must be an equilibrium, got a state where {model.state_names[worst]} changes at the rate "
            f"{rate[worst] * scale[worst]:.3g}. Pass model.equilibrium(agents=..., leaders=...)."
        )


def _scaled(linearize: Evaluator, state: Array, inputs: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Return the rate of the moving entries, and its Jacobians in them and the input, in units of `scale`."""
    rate, jacobian = linearize(state, inputs)
    a, b = np.hsplit(np.atleast_2d(jacobian).T / scale[:, None], [len(scale)])
    return rate / scale, a * scale, b


def _size(state: Array, scale: Array) -> float:
    """Return by how much the rounding of `state` exceeds that of `scale`, as it does far from the origin."""
    return max(1.0, np.abs(state[: len(scale)] / scale).max() / 100)


def _as_input(model: MomentSystem, inputs: ArrayLike | None) -> Array:
    return np.zeros(model.input_size) if inputs is None else as_vector("inputs", inputs, model.input_size).copy()
