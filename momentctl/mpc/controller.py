"""The receding-horizon controller."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_choice, as_count, as_number, as_positive
from momentctl.core.errors import InputError, SolverError
from momentctl.core.threads import OneThread
from momentctl.estimation.sensor import Measurement, Sensor
from momentctl.models.model import MomentModel, as_model
from momentctl.mpc import block
from momentctl.mpc.following import Following
from momentctl.mpc.step import Prediction, Step, predict
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import Goal
from momentctl.problem.objective import Objective, as_list
from momentctl.solvers.realtime import StepSolver
from momentctl.solvers.transcription import Solution, Task, Transcription


class _Memory(NamedTuple):
    """The last good plan, when it was made and with which offset; and the last call's time and input."""

    solution: Solution
    prediction: Prediction
    offset: Array
    time: float
    applied: Array


class MPC:
    """Model predictive control of a population, through its moment `model`.

    Each step minimises Σ weight·‖output − reference‖² + effort·‖u‖² over the horizon. Input limits hold
    exactly, and the leaders stay in the domain.

    Args:
        goals: `Track` and `Reach` goals, or a `Plan` to follow.
        horizon, dt: The number of steps ahead, and their length.
        effort, smoothness: The weights of ‖u‖² and of ‖u − previous u‖²: numbers, or one for each input.
        constraints: `Avoid`, `Separation` and `Limit` constraints.
        solver: "realtime" takes one Gauss–Newton step for each sample; "ipopt" solves to convergence.
        offset_gain: How much of each one-step prediction error enters the outputs' offset, from 0 to 1.
        on_failure: "raise", or "fallback" to go on with the last good plan, while it lasts, and flag the step.
    """

    def __init__(
        self,
        model: MomentModel,
        goals: Any,
        *,
        horizon: int,
        dt: float,
        effort: ArrayLike = 1e-3,
        constraints: Sequence[Constraint] = (),
        smoothness: ArrayLike = 0.0,
        solver: str = "realtime",
        offset_gain: float = 0.7,
        on_failure: str = "raise",
    ) -> None:
        self._model = as_model(model)
        self._dt = as_positive("dt", dt)
        self._solver = as_choice("solver", solver, ("realtime", "ipopt"))
        self._on_failure = as_choice("on_failure", on_failure, ("raise", "fallback"))
        self._gain = as_positive("offset_gain", offset_gain, zero=True)
        if self._gain > 1:
            raise InputError(f"offset_gain must be at most 1, got {self._gain:g}. Lower it.")
        goals = [part for goal in as_list(goals) for part in (goal.goals() if hasattr(goal, "goals") else [goal])]
        objective = Objective(model.swarm, goals, effort, smoothness)
        self._problem = Transcription(
            model, [goal.output for goal in goals], as_list(constraints), as_count("horizon", horizon)
        )
        self._memory: _Memory | None = None
        self._aim(objective)
        self._margins = self._problem.receding_margins()
        self._build()

    def _build(self) -> None:
        self._solve = StepSolver(self._problem, converged=self._solver == "ipopt")
        self._sensor, self._one_thread = Sensor(self._problem), OneThread()

    def _aim(self, objective: Objective) -> None:
        roots = objective.roots(self.horizon, [np.linspace(0, 1, self.horizon + 1)[1:] ** 2] * len(objective.goals))
        objective.targets(np.array([self.dt if self._memory is None else self._memory.time]))
        self._objective, self._roots, self._following = objective, roots, Following(objective, self.model.swarm)

    @property
    def model(self) -> MomentModel:
        """The model that predicts."""
        return self._model

    @property
    def goals(self) -> tuple[Goal, ...]:
        """The goals as they stand."""
        return self._objective.goals

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints that were given."""
        return self._problem.conditions.constraints[:-1]

    @property
    def horizon(self) -> int:
        """The number of steps ahead."""
        return self._problem.steps

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self._dt

    @property
    def compiled(self) -> bool:
        """Whether the prediction runs as generated C."""
        return self._solve.compiled

    def reset(self) -> None:
        """Forget the last plan and the offset, so that the next step starts afresh."""
        self._memory = None

    def update(
        self,
        goal: Goal | int = 0,
        *,
        reference: Any = None,
        weight: ArrayLike | None = None,
        effort: ArrayLike | None = None,
    ) -> None:
        """Change the `reference` or the `weight` of `goal` (a goal or its index), or the `effort`, at no cost."""
        goals = list(self.goals)
        output = getattr(goal, "output", None)
        found = [k for k, own in enumerate(goals) if k == goal or (own.output is output and type(own) is type(goal))]
        if len(found) != 1:
            raise InputError(f"goal must name one of {goals}, got {goal!r}. Pass its index.")
        old = goals[found[0]]
        goals[found[0]] = type(old)(
            old.output, old.reference if reference is None else reference, old.weight if weight is None else weight
        )
        effort = self._objective.effort if effort is None else effort
        self._aim(Objective(self.model.swarm, goals, effort, self._objective.smoothness))

    def step(
        self,
        t: float,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Step:
        """Return the input to apply from `t` on. A call that is not later than the last one starts afresh.

        Args:
            agents: All agents or any sample of them, `(N, d)`, with optional `weights` `(N,)`.
            moments: Instead of agents, the moments `(M,)` in the model's kernels.
            leaders: Their states `(count, states)`; or positions `(count, d)`, the rest being as predicted.
        """
        began, t = perf_counter(), as_number("t", t)
        memory = self._memory if self._memory is not None and t > self._memory.time else None
        shift = 0 if memory is None else round((t - memory.prediction.time[0]) / self.dt)
        node = min(shift, self.horizon) * self._problem.checks
        expected = None if memory is None else memory.prediction.leader_states[:, :, node]
        with self._one_thread():
            seen = self._sensor.read(agents, moments, leaders, weights, expected)
            task, failure = self._task(t, seen, memory, shift), ""
            try:
                solution = self._solve(task, self._guess(t, memory, shift), warm=memory is not None)
                memory = _Memory(
                    solution, predict(self._problem, task, solution), task.offsets[-1], t, solution.inputs[0]
                )
            except SolverError as error:
                if self._on_failure == "raise" or memory is None or shift >= self.horizon:
                    raise
                memory, failure = memory._replace(time=t, applied=memory.solution.inputs[shift]), str(error)
        status = "fallback" if failure else "solved"
        if not failure and self._problem.checks > 1:
            conditions = self._problem.conditions
            if broken := conditions.worst(np.array([t]), conditions.at_instants(np.array([t]), seen.observed[None])):
                status, failure = "violated", f"{broken.constraint} is already broken, by {broken.amount:.3g}."
        self._memory, seconds = memory, perf_counter() - began
        return Step(t, memory.applied.copy(), status, failure, memory.prediction, seen.outside, seen.mismatch, seconds)

    def to_control(self, *, agents: int | None = None, leader_states: bool = False, name: str = "mpc") -> Any:
        """Return a discrete-time block for `control.interconnect` that acts as calling `step` at each sample does.

        It reads the moments and the leaders' positions, named as `model.to_control()` names them. With `agents`
        it reads that many agents instead of the moments, and with `leader_states` the leaders' whole states.
        Its one state counts the steps, from 0.
        """
        return block.to_control(self, agents, leader_states, name)

    def _task(self, t: float, seen: Measurement, memory: _Memory | None, shift: int) -> Task:
        problem, objective = self._problem, self._objective
        offset = seen.offset if memory is None else memory.offset
        if memory is not None and abs(t - memory.prediction.time[0] - self.dt) < 0.2 * self.dt:
            offset = offset + self._gain * (seen.observed - memory.solution.observed[problem.checks])
            offset[problem.conditions.output_size :] = 0
        offsets = np.repeat(offset[None], problem.intervals + 1, axis=0)
        offsets[0] = seen.offset
        times = t + self.dt * np.arange(1, self.horizon + 1)
        references, roots = objective.targets(times), self._following.roots(self._roots, times - self.dt / 2)
        previous = np.zeros(self.model.input_size) if memory is None else memory.applied
        penalties = objective.effort, objective.smoothness
        data = problem.conditions.data(t + np.linspace(0, self.horizon * self.dt, problem.intervals + 1))
        return Task(seen.state, t, self.dt, references, roots, *penalties, previous, offsets, self._margins, data)

    def _guess(self, t: float, memory: _Memory | None, shift: int) -> Array:
        """Return what is left of the last inputs, continued by those of a followed plan, or else held."""
        last = np.zeros((self.horizon, self.model.input_size)) if memory is None else memory.solution.inputs
        guess = last[np.minimum(np.arange(self.horizon) + shift, self.horizon - 1)]
        if (plan := self._following.guide) is not None:
            for k in range(0 if memory is None else max(self.horizon - shift, 0), self.horizon):
                guess[k] = plan.input(t + (k + 0.5) * self.dt)
        return guess

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_solve", "_sensor", "_one_thread")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._build()

    def __repr__(self) -> str:
        aims = ", ".join(map(repr, (*self.goals, *self.constraints)))
        return f"MPC({aims}; {self.horizon} steps of {self.dt:g}, {self._solver}, on {self.model!r})"
