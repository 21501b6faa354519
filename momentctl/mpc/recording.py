"""Turn the steps of a closed loop, simulated or the user's own, into a `Run`."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import picked
from momentctl.core.checks import Array
from momentctl.estimation.sensor import unmasked
from momentctl.kernels.outputs import Centroid, Covariance
from momentctl.mpc.histories import Components, Estimated, Estimates
from momentctl.mpc.receding import is_path
from momentctl.mpc.run import Run
from momentctl.mpc.step import Step
from momentctl.problem.avoidance import obstacle_shifts, obstacles
from momentctl.problem.diagnosis import explain_misses
from momentctl.problem.goals import Goal
from momentctl.problem.objective import trace_goals
from momentctl.search.search import model_cloud

# A run of the user's own loop shows at most this many agents, and this many for a model that is given no agents.
_MOST_AGENTS = 2000
_STAND_INS = 100


class Recorder:
    """Keeps the little of each step that a run needs, so that whole predictions do not pile up."""

    def __init__(self) -> None:
        self._kept: defaultdict[str, list[Any]] = defaultdict(list)

    def add(self, step: Step) -> None:
        """Note `step`."""
        prediction = step.prediction
        self._conditions = prediction.conditions
        self._model = prediction.model
        kept = {name: getattr(step, name) for name in ("status", "seconds", "lost", "timed_out", "stalled")}
        kept["predicted_leaders"] = prediction.leaders.copy()
        if (centroid := prediction.centroid) is not None:
            kept["predicted_centroid"] = centroid
        if (components := self._components(step.state)) is not None:
            kept["components"] = components
        if step.uncertainty is not None and step.particles is not None:
            positions = step.particles[:, : self._model.domain.dimension]
            offsets = positions - positions.mean(axis=0)
            kept["centroid"] = positions.mean(axis=0)
            kept["covariance"] = offsets.T @ offsets / len(offsets)
            kept["uncertainty"] = step.uncertainty
            kept["parameters"] = step.parameters
        for name, value in kept.items():
            self._kept[name].append(value)

    def run(self, swarm: Swarm, goals: Sequence[Goal], response: AgentResponse, plant: Swarm | None) -> Run:
        """Return `response` with what the controller of `swarm` and `goals` did. `plant` is that simulated, if any."""
        kept = self._kept
        constraints = self._conditions.constraints[:-1]
        shifts = obstacle_shifts(constraints, response.time)
        centroids = kept["predicted_centroid"]
        by_the_clock = [goal for goal in goals if not is_path(goal.reference)]  # A path may be late.
        return Run(
            **vars(response),
            traces=trace_goals(goals, swarm, response),
            obstacles=obstacles(constraints),
            status=tuple(kept["status"]),
            step_times=np.array(kept["seconds"]),
            predicted_leaders=_in_time(kept["predicted_leaders"]),
            predicted_centroid=_in_time(centroids) if len(centroids) == len(kept["status"]) else None,
            obstacle_shifts=shifts if any(shift.any() for shift in shifts) else (),
            pens=tuple(region for goal in goals for region in goal.regions),
            remarks=explain_misses(by_the_clock, self._conditions, response),
            limits=self._conditions.limits(),
            input_bounds=swarm.input_bounds,
            input_names=tuple(swarm.input_names),
            lost=tuple(np.flatnonzero(kept["lost"]).tolist()),
            timed_out=tuple(np.flatnonzero(kept["timed_out"]).tolist()),
            stalled=tuple(np.flatnonzero(kept["stalled"]).tolist()),
            estimates=self._estimates(plant, response) if kept["uncertainty"] else None,
            components=self._stacked_components() if kept["components"] else None,
        )

    def _components(self, state: Array) -> tuple[Array, ...] | None:
        """Return the weights and positions of the model's nodes or Gaussians, and the latter's covariances."""
        model = self._model
        d = model.domain.dimension
        if hasattr(model, "gaussians"):
            weights, means, covariances = model.gaussians(state)
            return weights, means[:, :d], covariances[:, :d, :d]
        if (particles := model.particles(state)) is None:
            return None
        points, weights = particles
        return weights, points[:, :d]

    def _stacked_components(self) -> Components:
        steps = self._kept["components"]
        most = max(len(weights) for weights, *_ in steps)
        arrays = [np.zeros((most, *array.shape[1:], len(steps))) for array in steps[0]]
        for k, parts in enumerate(steps):
            for array, part in zip(arrays, parts, strict=True):
                array[: len(part), ..., k] = part
        weights, positions, *covariances = arrays
        return Components(weights, positions, covariances[0] if covariances else None)

    def _estimates(self, plant: Swarm | None, response: AgentResponse) -> Estimates:
        kept = self._kept
        moments = [
            Estimated(
                name,
                _in_time(kept[name]),
                _in_time([getattr(uncertainty, name) for uncertainty in kept["uncertainty"]]),
                None if plant is None else response.measure(output)[..., :-1],
            )
            for name, output in (("centroid", Centroid()), ("covariance", Covariance()))
        ]
        parameters = {}
        for name in kept["uncertainty"][0].parameters:
            values = _in_time([estimates[name] for estimates in kept["parameters"]])
            deviations = _in_time([uncertainty.parameters[name] for uncertainty in kept["uncertainty"]])
            # The plant's laws may be others, which have no such parameter.
            own = None if plant is None else plant.parameters.get(name)
            known = own is not None and np.shape(own) == values.shape[:-1]
            parameters[name] = Estimated(
                name, values, deviations, _in_time([own] * values.shape[-1]) if known else None
            )
        return Estimates(moments[0], moments[1], parameters)


class Logbook:
    """The user's own loop, under a controller with that `dt`, `delay` and `start`. It is true once it has a step."""

    def __init__(self, dt: float, delay: int, start: float) -> None:
        self._dt = dt
        self._delay = delay
        self._start = start
        self._recorder = Recorder()
        self._rows: list[tuple[float, Array, Array, Array]] = []

    def __bool__(self) -> bool:
        return bool(self._rows)

    def add(self, step: Step, agents: Any, weights: Any, afresh: bool) -> None:
        """Note `step`, and the `agents` that it measured. A frame that a filter has taken out of turn is left out."""
        if afresh:
            self._recorder = Recorder()
            self._rows = []
        elif step.time - self._start <= self._rows[-1][0]:
            return
        model = step.prediction.model
        count = len(self._rows[0][1]) if self._rows else None
        if step.particles is not None:
            agents, weights = step.particles, None
        elif agents is None:
            agents, weights = model_cloud(model, step.state)
            count = count or _STAND_INS
        # A run has one number of agents, so a view of another size is resampled.
        points, shares = unmasked(agents, weights)
        shares = None if shares is None else np.asarray(shares, dtype=float)
        points = np.asarray(points, dtype=float)[picked(len(points), shares, count or min(len(points), _MOST_AGENTS))]
        self._recorder.add(step)
        self._rows.append((step.time - self._start, points, step.state[model.leader_rows], step.input.copy()))

    def run(self, swarm: Swarm, goals: Sequence[Goal]) -> Run:
        """Return the run. It ends one `dt` after the last step, with all as it was last seen."""
        time, agents, leaders, sent = (_in_time([*column, column[-1]]) for column in zip(*self._rows, strict=True))
        time[-1] += self._dt
        acted = np.column_stack([*[swarm.rest] * self._delay, sent])[:, : len(time)]
        acted[:, -1] = acted[:, -2]
        states = leaders.reshape(swarm.team.count, swarm.team.states, len(time))
        return self._recorder.run(swarm, goals, AgentResponse.of(swarm, time, agents, states, acted), None)


def _in_time(values: list[Any]) -> Array:
    return np.stack(values, axis=-1)
