"""The feedback of a polished plan: its Riccati gains, on what can be measured of the crowd."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import picked
from momentctl.core.checks import Array, as_number, as_points, as_vector
from momentctl.models.model import MomentModel
from momentctl.models.rollout import Rollout
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.task import Solution, Task
from momentctl.storage.container import Record, Tree
from momentctl.trajectory.feedback import Feedback

# A closure without points shows how its state follows a shift on this many agents, moved by this share of the task.
_PROBES = 64
_SHIFT = 1e-4


class Regulator(Feedback):
    """In step k the input is `inputs`ₖ + `gains`ₖ·(z − `states`(t)), within the leaders' limits.

    z holds the agents' mean position, with inertia their mean velocity, and then the leaders' flat states. A model's
    nodes or Gaussians have no counterpart among the agents, so all are taken to be off by as much as that mean is.
    The `waypoints` are where the plan has the leaders at the end of each step, as seen from the centroid.

    Attributes:
        inputs, states, gains: `(N, inputs)`, `(N + 1, len(z))` and `(N, inputs, len(z))`.
    """

    def __init__(self, swarm: Swarm, inputs: Array, states: Array, gains: Array, dt: float) -> None:
        team = swarm.team
        places = states[1:, swarm.moving_states + team.position_rows]
        waypoints = places - np.tile(states[:-1, : swarm.domain.dimension], team.count)
        super().__init__(swarm, np.hstack([waypoints, inputs[:, team.input_size :]]), 1.0, dt, dt)
        self.inputs = inputs
        self.states = states
        self.gains = gains

    @classmethod
    def along(cls, newton: GaussNewton, task: Task, solution: Solution, agents: Array) -> "Regulator":
        """Return the regulator that holds a crowd like `agents` to `solution` of `task`."""
        problem = newton.problem
        model = problem.model
        gains = newton.gains(task, solution.inputs)
        states = np.tile(task.start, (problem.steps + 1, 1))
        states[:, : problem.moving] = solution.states[:: problem.checks]
        means = mean_states(model, states)
        shifts = _shifts(model, agents, means[:-1], _SHIFT * task.conditions.lengths.task)
        gains = np.concatenate([gains[..., : model.size] @ shifts, gains[..., model.leader_rows]], axis=2)
        return cls(model.swarm, solution.inputs, np.hstack([means, states[:, model.leader_rows]]), gains, solution.dt)

    def through(self, run: AgentResponse) -> "Regulator":
        """Return these gains about `run`, in which the inputs were played blindly."""
        ends = slice(None, None, (len(run.time) - 1) // len(self.inputs))
        means = run.agents[:, : self.swarm.moving_states, ends].mean(axis=0)
        states = np.vstack([means, run.leader_states[..., ends].reshape(-1, len(self.states))]).T
        return Regulator(self.swarm, self.inputs, states, self.gains, self.dt)

    def input(
        self,
        t: float,
        centroid: Any,
        leaders: ArrayLike | None,
        previous: ArrayLike = 0.0,
        dt: float | None = None,
        *,
        agents: ArrayLike | None = None,
    ) -> Array:
        """As in `Feedback`. Without `agents` their velocity is taken as planned. Past the end the leaders rest."""
        swarm = self.swarm
        d = swarm.domain.dimension
        k = self._step(t)
        share = np.clip(as_number("t", t) / self.dt - k, 0, 1)
        planned = self.states[k] + share * (self.states[k + 1] - self.states[k])
        mean = planned[: swarm.moving_states].copy()
        if agents is None:
            mean[:d] = as_vector("centroid", centroid, d)
        else:
            mean = as_points("agents", agents, swarm.states.dimension)[:, : len(mean)].mean(axis=0)
        wanted = self.inputs[k] + self.gains[k] @ (np.append(mean, swarm.team.as_states(leaders)) - planned)
        previous = as_vector("previous", previous, swarm.input_size, spread=True)
        change = self._held(dt) * swarm.max_input_rate
        wanted = np.clip(wanted * (share < 1), previous - change, previous + change)
        return np.clip(wanted, *swarm.input_bounds)

    def record(self) -> Tree:
        return {**super().record(), "inputs": self.inputs, "states": self.states, "gains": self.gains}

    def __repr__(self) -> str:
        return f"Regulator({len(self.inputs)} steps of gains on the agents' mean and the leaders' states)"


def read_feedback(record: Record, swarm: Swarm) -> Feedback:
    """Return the law, of either kind, that `record` wrote."""
    law = Feedback.from_record(record, swarm)
    if "gains" not in record:
        return law
    steps = len(law.schedule)
    size = swarm.moving_states + swarm.team.state_size
    inputs = record.floats("inputs", steps, swarm.input_size)
    gains = record.floats("gains", steps, swarm.input_size, size)
    return Regulator(swarm, inputs, record.floats("states", steps + 1, size), gains, law.dt)


def mean_states(model: MomentModel, states: Array) -> Array:
    """Return the mean position and velocity `(T, moving_states)` of the crowd in the model's `states` `(T, size)`."""
    return model.mean_state(states.T).full().T[:, : model.swarm.moving_states]


def on_model(model: MomentModel, task: Task, feedback: Feedback) -> Array:
    """Return the inputs `(N, inputs)` that `feedback` gives to the model."""
    swarm = model.swarm
    step = Rollout(model, 1, 1)
    state = task.start
    inputs = [task.previous]
    for t in (feedback.dt * np.arange(len(feedback.schedule))).tolist():
        crowd = swarm.states.center[None].copy()
        crowd[:, : swarm.moving_states] = mean_states(model, state[None])
        leaders = state[model.leader_rows].reshape(swarm.team.count, swarm.team.states)
        inputs.append(feedback.input(t, None, leaders, inputs[-1], agents=crowd))
        step(state, inputs[-1][None], t, feedback.dt, task.conditions.lengths.task)
        state = step.states[-1].copy()
    return np.array(inputs[1:])


def _shifts(model: MomentModel, agents: Array, means: Array, shift: float) -> Array:
    """Return how the population's entries follow a shift of all agents along each axis, at each of `means` `(N, k)`."""
    axes = means.shape[1]
    shifts = np.zeros((len(means), model.size, axes))
    if len(model.position_rows):
        for axis in range(axes):
            shifts[:, model.position_rows[:, 0] + axis, axis] = 1
        return shifts
    probes = agents[picked(len(agents), None, min(len(agents), _PROBES))]
    weights = np.full(len(probes), 1 / len(probes))
    moves = shift * np.eye(axes, agents.shape[1])
    for k, mean in enumerate(means):
        probes[:, :axes] += mean - probes[:, :axes].mean(axis=0)
        here, *moved = (model.from_agents(probes + move, weights).population for move in (0, *moves))
        shifts[k] = np.transpose(moved - here) / shift
    return shifts
