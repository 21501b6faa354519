"""States at which a model rests, f(z, u) = 0, and the search for one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import qr

from momentctl.core.checks import Array, as_vector
from momentctl.core.errors import SolverError
from momentctl.kernels.outputs import Output
from momentctl.models.system import MomentSystem
from momentctl.native import Evaluator
from momentctl.plotting.panels import one_panel

# The search follows the motion for many steps, as a crowd may settle slowly. Newton's method needs far fewer.
_FOLLOWING_STEPS = 4000
_NEWTON_STEPS = 400
# Time steps, in units of the model's fastest time scale. The longest is in effect Newton's step.
_FIRST_STEP = 0.1
_LONGEST_STEP = 1e6
_STEP_GROWTH = 1.5
_STEP_CUT = 3
# The linearisation is trusted for this share of the state's scale.
_LONGEST_MOVE = 0.2
# Relative to the model's fastest rate: what the search reaches, and what counts as not moving at all.
_SETTLED = 1e-12
_CONSERVED = 1e-9
# Up to this many scales from the origin, a state's own rounding is below what the search reaches.
_NEAR_ORIGIN = 100

NO_RATE = 1e-13
"""A rate, in scales for each unit of time, that is rounding even in a model where nothing else moves."""


class Linearization(NamedTuple):
    """The rate of the population and the leaders, and its Jacobians in them and the input, in units of `scale`.

    The clock, if there is one, is held.
    """

    scale: Array
    rate: Array
    a: Array
    b: Array

    @classmethod
    def at(cls, model: MomentSystem, state: Array, inputs: Array) -> "Linearization":
        """Return the linearisation of `model` at one point."""
        scale = model.scale(state)[: model.leader_rows.stop]
        return cls.from_flow(Evaluator(model.flow[1])(state, inputs), scale)

    @classmethod
    def from_flow(cls, results: list[Array], scale: Array) -> "Linearization":
        """Return the linearisation from the results of `model.flow[1]`."""
        rate, transposed_jacobian = results
        n = len(scale)
        jacobian = np.atleast_2d(transposed_jacobian).T[:n] / scale[:, None]
        return cls(scale, rate[:n] / scale, jacobian[:, :n] * scale, jacobian[:, len(rate) :])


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
        return self.free_states[0]

    def measure(self, output: Output) -> Array:
        """Return `output` at rest."""
        return self.model.output(output)(self.state).full().reshape(output.shape(self.model.swarm.states))

    def deviation(self, state: ArrayLike) -> Array:
        """Return the state of the linearisation that the model's `state` `(state_size,)` stands for."""
        return (as_vector("state", state, self.model.state_size) - self.state)[self.rows]

    @cached_property
    def free_states(self) -> tuple[NDArray[np.intp], Array]:
        """The entries that can change freely, and the matrix that gives the whole deviation from them.

        No deviation ever leaves the range of [A B]. What lies across it is conserved: an uncontrollable mode
        at zero, which no feedback can stabilise. Dropping it may bare another, hence the loop.
        """
        scale, _, a, b = Linearization.at(self.model, self.state, self.input)
        fastest = np.abs(a).max()
        # Each input is scaled to act as fast as the model, so that its unit does not decide what it can move.
        least = NO_RATE / _CONSERVED
        b = b * (max(fastest, least) / np.maximum(np.abs(b).max(axis=0), least))
        basis = np.eye(len(a))
        while basis.size:
            left, values, _ = np.linalg.svd(basis.T @ np.hstack([a @ basis, b]), full_matrices=False)
            moving = values > _CONSERVED * fastest + NO_RATE
            if moving.all():
                break
            basis = basis @ left[:, moving]
        # Pivoting picks the entries that are the best conditioned coordinates of that subspace.
        pivots = qr(basis.T, pivoting=True)[2]
        rows = np.sort(pivots[: basis.shape[1]]).astype(np.intp)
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
    held = as_held_input(model, inputs)
    state, moving = _search(model, start, held, follow=True)
    if moving is not None:
        state, moving = _search(model, start, held, follow=False)
    if moving is None:
        return Equilibrium(model, state, held)
    raise SolverError(
        f"No equilibrium was found: {model.state_names[moving]} keeps moving. Start nearer to one, "
        "with leaders and inputs that let the leaders rest."
    )


def as_held_input(model: MomentSystem, inputs: ArrayLike | None) -> Array:
    """Return the argument `inputs` as a vector of its own; by default the one within its bounds nearest to zero."""
    if inputs is None:
        return model.swarm.rest
    return as_vector("inputs", inputs, model.input_size).copy()


def _search(model: MomentSystem, start: Array, held: Array, follow: bool) -> tuple[Array, int | None]:
    """Return the last state, and the entry that moves fastest there unless all rest.

    Implicit Euler steps keep what the model conserves. Short ones `follow` its motion, and long ones are Newton's.
    """
    state = start.copy()
    n = model.leader_rows.stop
    scale = model.scale(start)[:n]
    flow = Evaluator(model.flow[1])
    step = _FIRST_STEP if follow else _LONGEST_STEP
    for _ in range(_FOLLOWING_STEPS if follow else _NEWTON_STEPS):
        _, rate, a, _ = Linearization.from_flow(flow(state, held), scale)
        if not (np.isfinite(rate).all() and np.isfinite(a).all()):
            break
        fastest = max(np.abs(a).max(), NO_RATE)
        rounding = max(1.0, np.abs(state[:n] / scale).max() / _NEAR_ORIGIN)
        if np.abs(rate).max() <= _SETTLED * fastest * rounding + NO_RATE:
            return state, None
        move = np.linalg.lstsq(fastest / step * np.eye(n) - a, rate)[0]
        if follow and np.abs(move).max() > _LONGEST_MOVE:
            step /= _STEP_CUT
        else:
            state[:n] += scale * move / max(1, np.abs(move).max() / _LONGEST_MOVE)
            step = min(_STEP_GROWTH * step, _LONGEST_STEP)
    return state, int(np.abs(rate).argmax())
