"""Herd by a law of posts: when it takes over, and the inputs that it proposes to the local solver."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.search.budget import ENDLESS
from momentctl.search.course import Course
from momentctl.search.equations import RolloutLaws
from momentctl.search.rollouts import Rollouts
from momentctl.search.setting import Setting, make_setting
from momentctl.search.steering import resting_knot
from momentctl.search.tuning import Tuner, calm_task, cloud_size
from momentctl.solvers.transcription import Task, Transcription
from momentctl.trajectory.feedback import Feedback

# The arithmetic of one roll-out over the horizon, a few milliseconds, and that of tuning a law at the first step.
_OPERATIONS = 1e7
_TUNING_OPERATIONS = 2e11


class Brief(NamedTuple):
    """What a controller knows of herding before its first step.

    Attributes:
        problem: The `Gather` and the constraints, over the delay and the horizon.
        course: Its course.
        law: That of a plan. Without one, the pilot finds its own.
        leads: Whether the law steers from the first step on, rather than stands by.
    """

    problem: Transcription
    course: Course
    law: Feedback | None
    leads: bool


class Proposal(NamedTuple):
    """The law's `inputs` `(N, inputs)`, and the `cloud` under them with points `(K + 1, n, states)`.

    `pull` `(inputs,)` is the cost of departing from them: to differ by a whole input is as bad as to miss by one range.
    """

    inputs: Array
    cloud: WeightedPoints
    pull: Array


class Pilot:
    """Rolls out laws of posts as `brief` says, for inputs that are held for `dt`."""

    def __init__(self, brief: Brief, dt: float, seed: int) -> None:
        self.brief = brief
        self._dt = dt
        self._seed = seed
        problem = brief.problem
        equations = RolloutLaws(problem.model.swarm, problem.conditions, brief.course)
        # A law that may never be needed is not worth compiling, unless its plan has done so.
        self._rollouts = Rollouts(equations, compiled=brief.leads or brief.law is not None)
        self._points = cloud_size(equations, _OPERATIONS / problem.intervals)
        self._knots = np.tile(resting_knot(equations.swarm), 2)
        self._grid: tuple[Setting, int] | None = None

    def own_law(self, task: Task, cloud: WeightedPoints, tuned: bool) -> Feedback:
        """Return a law for `cloud` at the start of `task`: one that is `tuned` for it, or else the first."""
        tuner = Tuner(self._rollouts, self.brief.problem, self._own(task), cloud, None, least_dt=self._dt)
        rng = np.random.default_rng(self._seed)
        found = tuner.tune(rng, _TUNING_OPERATIONS, ENDLESS, lambda share: None) if tuned else tuner.first
        return Feedback.of_posts(self.brief.course, found, 1)

    def propose(
        self,
        law: Feedback,
        task: Task,
        cloud: WeightedPoints,
        state: Array,
        sent: tuple[Array, ...],
        given: Array | None,
    ) -> Proposal:
        """Return what `law` does in `task`, or what the inputs `given` `(N, inputs)` do in its place.

        `cloud` and the model's `state` are from before the inputs `sent[1:]` act.
        """
        assert law.posts is not None
        problem = self.brief.problem
        model = problem.model
        cloud = Strata(cloud, self._points, model.domain.dimension).central()
        cloud = cloud._replace(points=model.swarm.expelled(cloud.points))
        substeps = int(np.ceil(self._dt / problem.checks / law.dt))
        if self._grid is None or self._grid[1] != substeps:
            own = calm_task(problem, self._own(task), self._dt)
            self._grid = (
                make_setting(problem, self._rollouts.equations, own, cloud, 2, substeps, None, True),
                substeps,
            )
        dtype = self._rollouts.equations.dtype
        start = Setting.at_start(
            self.brief.course,
            cloud,
            True,
            dtype,
            leaders=state[model.leader_rows],
            previous=sent[0],
            context=model.context(state),
            spans=[self._dt, task.elapsed],
        )
        setting = self._grid[0].starting_as(start)._replace(observes=0)
        delay = len(sent) - 1
        history = np.empty((problem.intervals + 1, *cloud.points.shape), dtype)
        manoeuvre = np.append(self._knots, law.options(self._dt))[None]
        known = np.vstack([*sent, *([] if given is None else given)])[1:]
        scores = self._rollouts(setting, manoeuvre, known[None], history)
        if not np.isfinite(scores.cost[0]):
            raise DivergenceError(f"The agents' laws diverged after t = {task.time:g}. Shorten dt.", task.time)
        ahead = cloud._replace(points=history[delay * problem.checks :])
        sizes = np.where(np.isfinite(problem.max_input), problem.max_input, law.posts.range / law.lookahead)
        pull = (law.posts.range / np.where(sizes > 0, sizes, 1)) ** 2
        return Proposal(scores.inputs[0, delay:].astype(float), ahead, pull)

    def _own(self, task: Task) -> Task:
        """Return `task` with the pilot's own outputs."""
        problem = self.brief.problem
        conditions = problem.conditions.scaled(task.conditions.lengths)
        return replace(task, conditions=conditions)


def anchored(problem: Transcription, task: Task, proposal: Proposal) -> Task:
    """Return `task` with no goal but to stay near `proposal`."""
    return replace(problem.without_goals(task), pull=proposal.pull, anchor=proposal.inputs)
