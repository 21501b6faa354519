"""Turn the steps of a closed loop into a `Run`."""

from collections import defaultdict
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.kernels.outputs import Centroid, Covariance
from momentctl.mpc.controller import MPC
from momentctl.mpc.following import is_path
from momentctl.mpc.histories import Components, Estimated, Estimates
from momentctl.mpc.run import Run
from momentctl.mpc.step import Step
from momentctl.problem.avoidance import obstacle_shifts, obstacles
from momentctl.problem.diagnosis import explain_misses
from momentctl.problem.objective import trace_goals


class Recorder:
    """Keeps the little of each step of `mpc` that a run needs, so that whole predictions do not pile up."""

    def __init__(self, mpc: MPC) -> None:
        self._mpc = mpc
        self._dimension = mpc.model.domain.dimension
        self._kept: defaultdict[str, list[Any]] = defaultdict(list)

    def add(self, step: Step) -> None:
        """Note `step`."""
        prediction = step.prediction
        self._conditions = prediction.conditions
        kept = {name: getattr(step, name) for name in ("status", "seconds", "lost", "timed_out")}
        kept["predicted_leaders"] = prediction.leaders.copy()
        if prediction.conditions.entries(Centroid()) is not None:
            kept["predicted_centroid"] = prediction.measure(Centroid())
        if (components := self._components(step.state)) is not None:
            kept["components"] = components
        if step.uncertainty is not None and step.particles is not None:
            positions = step.particles[:, : self._dimension]
            offsets = positions - positions.mean(axis=0)
            kept["centroid"] = positions.mean(axis=0)
            kept["covariance"] = offsets.T @ offsets / len(offsets)
            kept["uncertainty"] = step.uncertainty
            kept["parameters"] = step.parameters
        for name, value in kept.items():
            self._kept[name].append(value)

    def run(self, plant: Swarm, response: AgentResponse) -> Run:
        """Return `response`, which is what `plant` did, with what the controller did."""
        mpc = self._mpc
        kept = self._kept
        swarm = mpc.model.swarm
        shifts = obstacle_shifts(mpc.constraints, response.time)
        by_the_clock = [goal for goal in mpc.goals if not is_path(goal.reference)]  # A path may be late.
        return Run(
            **vars(response),
            traces=trace_goals(mpc.goals, swarm, response),
            obstacles=obstacles(mpc.constraints),
            status=tuple(kept["status"]),
            step_times=np.array(kept["seconds"]),
            predicted_leaders=_in_time(kept["predicted_leaders"]),
            predicted_centroid=_in_time(kept["predicted_centroid"]) if kept["predicted_centroid"] else None,
            obstacle_shifts=shifts if any(shift.any() for shift in shifts) else (),
            pens=tuple(region for goal in mpc.goals for region in goal.regions),
            remarks=explain_misses(by_the_clock, self._conditions, response),
            limits=self._conditions.limits(),
            input_bounds=swarm.input_bounds,
            input_names=tuple(swarm.input_names),
            lost=tuple(np.flatnonzero(kept["lost"]).tolist()),
            timed_out=tuple(np.flatnonzero(kept["timed_out"]).tolist()),
            estimates=self._estimates(plant, response) if kept["uncertainty"] else None,
            components=self._stacked_components() if kept["components"] else None,
        )

    def _components(self, state: Array) -> tuple[Array, ...] | None:
        """Return the weights and positions of the model's nodes or Gaussians, and the latter's covariances."""
        model = self._mpc.model
        d = self._dimension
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

    def _estimates(self, plant: Swarm, response: AgentResponse) -> Estimates:
        kept = self._kept
        moments = [
            Estimated(
                name,
                _in_time(kept[name]),
                _in_time([getattr(uncertainty, name) for uncertainty in kept["uncertainty"]]),
                response.measure(output)[..., :-1],
            )
            for name, output in (("centroid", Centroid()), ("covariance", Covariance()))
        ]
        parameters = {}
        for name in kept["uncertainty"][0].parameters:
            values = _in_time([estimates[name] for estimates in kept["parameters"]])
            deviations = _in_time([uncertainty.parameters[name] for uncertainty in kept["uncertainty"]])
            # The plant's laws may be others, which have no such parameter.
            own = plant.parameters.get(name)
            known = own is not None and np.shape(own) == values.shape[:-1]
            parameters[name] = Estimated(
                name, values, deviations, _in_time([own] * values.shape[-1]) if known else None
            )
        return Estimates(moments[0], moments[1], parameters)


def _in_time(values: list[Any]) -> Array:
    return np.stack(values, axis=-1)
