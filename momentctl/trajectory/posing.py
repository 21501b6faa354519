"""State a plan's task."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.goals import last_step
from momentctl.problem.lengths import Lengths
from momentctl.problem.objective import Objective
from momentctl.solvers.transcription import Task, Transcription
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.replay import Player

# Where time counts, the whole duration costs this many times as much as everything else does.
_TIME_WEIGHT = 300
# Missing a target that must be reached by its whole scale costs this many times as much again.
_TARGET_WEIGHT = 1e3
# A typical input without a limit crosses this many half widths of its room within the duration.
_CROSSING = 3

# A plan has only to end in a pen, so the way left counts this share of what it does in MPC, which has to hurry.
_PEN_SHARE = 0.01
# An input that crosses the task in the first share of the duration then costs as much as the second share of the task
# being left. The crowd then arrives after about six tenths of the plan.
_CALM_CROSSING = 0.25
_CALM_DISTANCE = 0.15
# To change an input within this share of the duration costs as much as to hold it for that long.
_CALM_TURN = 1 / 16
# The most effort that the search for a way into a pen heeds: the default.
_SEARCH_EFFORT = 1e-3


class Posed(NamedTuple):
    """A plan's `task`, the one by which the `search` judges, a typical cost, and the cost of the whole duration."""

    task: Task
    search: Task
    typical: float
    time_cost: float


def pose(
    problem: Transcription, objective: Objective, start: Array, player: Player, duration: float, least_time: bool
) -> Posed:
    """Return the task of `objective` from the model's state `start`, or raise if that breaks a constraint already."""
    swarm = problem.model.swarm
    steps = problem.steps
    dt = duration / steps
    times = dt * np.arange(1, steps + 1)
    lengths = Lengths.of_agents(swarm, player.agents, player.leaders)
    conditions = problem.conditions.scaled(objective.lengths(lengths, times))
    scales = objective.scales(lengths, times)
    crossing = _CROSSING * conditions.lengths.room / duration
    typical = objective.typical_cost(scales, steps, np.minimum(problem.max_input, crossing))
    time_cost = _TIME_WEIGHT * typical if least_time else 0.0
    weights = [_TARGET_WEIGHT * (typical + time_cost) / scale**2 * last_step(steps) for scale in scales]
    spare = (0, len(swarm.team.position_rows))
    task = Task(
        start=start,
        time=0.0,
        dt=dt,
        references=np.pad(objective.targets(times), [(0, 0), spare]),
        roots=np.pad(objective.roots(steps, weights), [(0, 0), spare, spare]),
        prices=np.pad(objective.prices(steps), [(0, 0), spare]),
        effort=objective.effort,
        smoothness=objective.smoothness,
        previous=swarm.rest,
        unstable=bool(Pens(objective)),
        **constraint_fields(problem, conditions, player, start, duration),
    )
    # The search's points stand for the agents themselves, and need no offset.
    search = replace(task, offsets=0 * task.offsets)
    if len(Pens(objective).enclosures) == len(objective.goals):
        # The search finds the way and the polish prices it, so that other weights change the plan only steadily.
        search = replace(search, effort=np.minimum(task.effort, _SEARCH_EFFORT), smoothness=0 * task.smoothness)
    return Posed(_calm(problem, objective, task), search, typical, time_cost)


def constraint_fields(
    problem: Transcription, conditions: ConstraintSet, player: Player, start: Array, duration: float
) -> dict:
    """Return the fields of a task that depend on its constraints. The offset is that of the agents from `start`."""
    still = player.start()
    observed = conditions.observe(still)
    if error := conditions.worst(still.time, conditions.on_agents(still, observed)):
        raise error
    return {
        "conditions": conditions,
        "offsets": np.tile(observed[0] - problem.observe(start).full().ravel(), (problem.intervals + 1, 1)),
        "margins": conditions.margins,
        "data": conditions.data(np.linspace(0, duration, problem.intervals + 1)),
    }


def _calm(problem: Transcription, objective: Objective, task: Task) -> Task:
    """Return `task` with less hurry to reach its pens, and with a price on the inputs that no weight can undercut."""
    roots = task.roots.copy()
    weight = 0.0
    for pen in Pens(objective).enclosures:
        roots[:, problem.tracked == task.conditions.entries(pen.way)] *= np.sqrt(_PEN_SHARE)
        weight += _PEN_SHARE * float(pen.goal.root((1,))[0, 0]) ** 2
    effort = weight * (_CALM_DISTANCE * task.conditions.lengths.task / calm_inputs(problem, task)) ** 2
    smoothness = effort * (_CALM_TURN * problem.steps) ** 2
    return replace(task, roots=roots, effort=task.effort + effort, smoothness=task.smoothness + smoothness)


def calm_inputs(problem: Transcription, task: Task) -> Array:
    """Return the size `(inputs,)` of an input that is in no hurry."""
    speed = task.conditions.lengths.task / (_CALM_CROSSING * problem.steps * task.dt)
    return np.where(problem.max_input > 0, np.minimum(problem.max_input, speed), speed)
