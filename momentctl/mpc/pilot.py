"""Lay out the `Pilot` and the `Supervisor` of a drive, and find a law of posts for a controller that has none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentctl.clouds.clustering import clusters_struct
from momentctl.clouds.points import WeightedPoints
from momentctl.dynamics.crowd import crowd_struct
from momentctl.native import Struct
from momentctl.search.budget import ENDLESS
from momentctl.search.course import Course
from momentctl.search.equations import RolloutLaws
from momentctl.search.posts import Posts
from momentctl.search.rollouts import Rollouts, steering_fields
from momentctl.search.setting import Setting
from momentctl.search.steering import LOOKAHEAD, OPTIONS, least_lookahead, resting_knot
from momentctl.search.tuning import Tuner, cloud_size
from momentctl.solvers.transcription import Task, Transcription
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.pens import Pens

# The arithmetic of one roll-out over the horizon, a few milliseconds, and that of tuning a law at the first step.
_OPERATIONS = 1e7
_TUNING_OPERATIONS = 2e11
# A larger crowd is judged by a sample of this size.
_MOST_AGENTS = 1000


class Brief(NamedTuple):
    """What a controller knows of herding before its first step.

    Attributes:
        problem: The `Gather` and the constraints, over the delay and the horizon.
        course: Its course.
        law: That of a plan. Without one, the pilot finds its own.
        leads: Whether the law steers from the first step on, rather than stands by.
        points: How many stand for the crowd under the law.
    """

    problem: Transcription
    course: Course
    law: Feedback | None
    leads: bool
    points: int

    def own_law(self, task: Task, cloud: WeightedPoints, tuned: bool, seed: int) -> Feedback:
        """Return a law for `cloud` at the start of `task`: one that is `tuned` for it, or else the first."""
        problem = self.problem
        rollouts = Rollouts(RolloutLaws(problem.model.swarm, problem.conditions, self.course), compiled=tuned)
        own = replace(task, conditions=problem.conditions.scaled(task.conditions.lengths))
        tuner = Tuner(rollouts, problem, own, cloud, None, least_dt=task.dt)
        rng = np.random.default_rng(seed)
        found = tuner.tune(rng, _TUNING_OPERATIONS, ENDLESS, lambda share: None) if tuned else tuner.first
        return Feedback.of_posts(self.course, found, 1)


def affordable_points(problem: Transcription, course: Course) -> int:
    """Return how many points a step can afford to roll out over `problem`."""
    return cloud_size(RolloutLaws(problem.model.swarm, problem.conditions, course), _OPERATIONS / problem.intervals)


def pilot_struct(problem: Transcription, brief: Brief | None, dt: float) -> Struct:
    """Return the `Pilot` of `brief` for inputs that are held for `dt`. Without one it can only brake."""
    swarm = problem.model.swarm
    n = swarm.states.dimension
    course = Course(swarm) if brief is None else brief.course
    capacity = 0 if brief is None else brief.points
    # A law that may never be needed is not worth compiling, unless a plan has brought it.
    hot = brief is not None and (brief.leads or brief.law is not None)
    variants = Posts.variants()
    sizes = {"capacity": capacity, "width": n, "option_count": variants.shape[1]}
    braking = np.zeros(OPTIONS)
    braking[LOOKAHEAD] = least_lookahead(swarm.team, dt)
    unseen = WeightedPoints.equal(swarm.states.center[None])
    setting = Setting.at_start(course, unseen, False, np.float64, leaders=0, previous=0, context=0, spans=0)
    pilot = Struct(
        "Pilot",
        **sizes,
        leader_size=swarm.team.state_size,
        context_size=swarm.externals.context_size,
        channels=len(resting_knot(swarm)),
        variant_count=len(variants),
        memory=Struct("PilotMemory", **sizes),
        setting=Struct("Setting", **steering_fields(course, hot), **setting._asdict()),
        crowd=crowd_struct(swarm.equations, capacity, swarm.externals.timed, hot),
        clusters=brief and clusters_struct(n, capacity, _MOST_AGENTS),
        variants=variants,
        braking=braking,
        resting=resting_knot(swarm),
    )
    if brief is not None and brief.law is not None:
        set_law(pilot, brief.law, dt)
    return pilot


def set_law(pilot: Struct, law: Feedback, dt: float) -> None:
    """Give `pilot` that `law` of posts."""
    memory = pilot.memory
    memory.known = 1
    memory.dt = law.dt
    memory.patience = law.patience
    memory.options[:] = law.options(dt)


def supervisor_struct(pens: Pens, width: int, brief: Brief | None, pilot: Struct | None, time_to_tune: bool) -> Struct:
    """Return the `Supervisor` of the way to `pens`, for agents of that `width`."""
    return Struct(
        "Supervisor",
        pen_count=len(pens),
        capacity=_MOST_AGENTS,
        width=width,
        leads=brief is not None and brief.leads,
        time_to_tune=time_to_tune,
        memory=Struct("SupervisorMemory"),
        pens=pens.structs(hot=True),
        pilot=brief and pilot,
    )
