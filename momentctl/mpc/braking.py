"""Bring the leaders to rest, whatever their dynamics are."""

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.search.course import Course
from momentctl.search.rollouts import Decisions
from momentctl.search.setting import Setting
from momentctl.search.steering import LOOKAHEAD, OPTIONS, least_lookahead
from momentctl.solvers.transcription import Task, Transcription


class Brake:
    """Has each leader of `problem` head for the place where it is. Common inputs rest."""

    def __init__(self, problem: Transcription) -> None:
        self._problem = problem
        self._course = Course(problem.model.swarm)
        self._decide = Decisions(self._course)

    def __call__(self, task: Task) -> Array:
        """Return the inputs `(N, inputs)` from the start of `task`."""
        model = self._problem.model
        swarm = model.swarm
        options = np.zeros(OPTIONS)
        options[LOOKAHEAD] = least_lookahead(swarm.team, task.dt)
        unseen = WeightedPoints.equal(swarm.states.center[None])
        leaders = task.start[model.leader_rows]
        context = model.context(task.start)
        unsensed = np.zeros(swarm.equations.sensed_size)
        inputs = [task.previous]
        for _ in range(self._problem.steps):
            start = {"leaders": leaders, "previous": inputs[-1], "context": context, "spans": [task.dt, task.dt]}
            knot = np.append(leaders[swarm.team.position_rows], swarm.rest[swarm.team.input_size :])
            held, _ = self._decide(Setting.at_start(self._course, unseen, False, np.float64, **start), knot, options)
            midway = leaders + task.dt / 2 * swarm.equations.leader_rate(leaders, held, unsensed, context)
            leaders = leaders + task.dt * swarm.equations.leader_rate(midway, held, unsensed, context)
            inputs.append(held)
        return np.array(inputs[1:])
