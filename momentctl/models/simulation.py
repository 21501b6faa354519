"""Integrate a moment model."""

import numpy as np

from momentctl.agents.drive import Drive
from momentctl.core.checks import Array, check_memory
from momentctl.core.evaluator import Evaluator
from momentctl.core.ode import solve_ode
from momentctl.models.response import ModelResponse
from momentctl.models.system import MomentSystem

# A state this many of its scales from its start stands for no population anywhere near the domain.
_ESCAPE = 1e6


def simulate_model(model: MomentSystem, times: Array, start: Array, drive: Drive, tolerance: float) -> ModelResponse:
    """Return the run from the state `start` at `times` `(T,)`. The arguments are checked already."""
    check_memory(f"{len(times)} times", len(times) * (model.state_size + model.kernels.size), "Ask for fewer.")
    rate, linearize = map(Evaluator, model.flow)
    leaders, state = model.leader_rows, start.copy()
    # Leaders on a path are not integrated.
    n = leaders.stop if drive.path is None else model.size

    def arguments(t: float, moving: Array) -> tuple[Array, Array]:
        state[:n] = moving
        state[leaders] = drive.states(t, state[leaders])
        return state, drive.input(t)

    history = np.repeat(start[:, None], len(times), axis=1)
    history[:n] = solve_ode(
        lambda t, moving: rate(*arguments(t, moving))[0][:n].copy(),
        times,
        start[:n],
        scale=model.scale(start)[:n],
        tolerance=tolerance,
        subject="The model",
        remedy="Check it with validate; log-norm limits, other kernels or Quadrature() may cure it.",
        method="LSODA",
        escape=_ESCAPE,
        jac=lambda t, moving: np.atleast_2d(linearize(*arguments(t, moving))[1])[:n, :n].T.copy(),
        max_step=drive.max_step(times),
    )
    leader_states, inputs = drive.histories(times, history[leaders])
    history[leaders] = leader_states.reshape(-1, len(times))
    return ModelResponse(model, times, history, inputs)
