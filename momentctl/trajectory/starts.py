"""Local descents on the model, and the tasks that lead to their starts."""

from dataclasses import replace

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.problem.avoidance import Avoid
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task, Transcription

WAIVED = -1e6
"""A margin of this many scales is never binding."""

# A descent stops after this many iterations, or when one gains less than this share of the cost. That ranks the
# starts, and only the best is taken further.
_ITERATIONS = 25
_GAIN = 1e-3
# Following a path is nearly a linear problem.
_FOLLOWING_ITERATIONS = 10
# While a path is followed, changing an input by its whole size costs as much as missing by 3% of the room.
_FOLLOWING_PULL = 1e-3
# The first and the last factor by which a least-time plan is shortened, and the least share of its duration.
_FIRST_CUT = 0.7
_LAST_CUT = 0.99
_SHORTEST = 1e-3
# While shortening, a hard row that is broken by its scale costs this many whole durations.
_VIOLATION_PRICE = 100


def straight_line(newton: GaussNewton, task: Task) -> Array | None:
    """Return the inputs `(N, inputs)` that a descent from rest finds if it ignores the obstacles, or `None`."""
    problem = newton.problem
    rest = problem.admissible(np.zeros((problem.steps, problem.model.input_size)), task.previous, task.dt)
    try:
        return newton.converge(_without_obstacles(task), rest, _ITERATIONS).inputs
    except DivergenceError:
        return None


def following(newton: GaussNewton, task: Task, inputs: Array, path: Array) -> Array:
    """Return inputs near `inputs` under which the leaders follow `path` `(N, count, d)`, whatever the crowd does."""
    problem = newton.problem
    pull = _FOLLOWING_PULL / np.minimum(problem.max_input, np.abs(inputs).max() or 1) ** 2
    alone = replace(task, roots=0 * task.roots, prices=0.0, effort=0 * pull, pull=pull, anchor=inputs)
    root = np.eye(path[0].size) / task.conditions.lengths.room
    try:
        task = _without_obstacles(_with_leader_goal(alone, path, root))
        return newton.converge(task, inputs, _FOLLOWING_ITERATIONS).inputs
    except DivergenceError:
        return inputs


def descend(
    newton: GaussNewton | Transcription, task: Task, inputs: Array, dt: float, time_cost: float
) -> Solution | None:
    """Improve `inputs`, each held for `dt`, on `task`. Return `None` if the model diverges.

    With a `time_cost` for a whole `task.dt`, the step is then shortened for as long as that pays. A worker in another
    process is sent the transcription, and builds its own solver.
    """
    if isinstance(newton, Transcription):
        newton = GaussNewton(newton)
    inputs = newton.problem.admissible(inputs, task.previous, dt)
    try:
        best = newton.converge(on_grid(newton.problem, task, dt), inputs, _ITERATIONS, _GAIN)
        return _shortened(newton, task, best, time_cost) if time_cost else best
    except DivergenceError:
        return None


def on_grid(problem: Transcription, task: Task, dt: float) -> Task:
    """Return `task` with steps of `dt`. Moving obstacles are then met elsewhere."""
    return task if dt == task.dt else replace(task, dt=dt, data=problem.conditions.data(task.nodes(dt)))


def in_formation(problem: Transcription, task: Task, cost: float) -> Task:
    """Return `task`, with `cost` added if every leader strays a quarter of the room from the first formation."""
    team = problem.model.swarm.team
    start = task.start[problem.model.leader_rows][team.position_rows]
    straying = np.kron(np.eye(team.count) - 1 / team.count, 4 / task.conditions.lengths.room * np.eye(team.dimension))
    root = straying * np.sqrt(cost / problem.steps / team.count)
    return _with_leader_goal(task, np.tile(start, (problem.steps, 1)), root)


def _with_leader_goal(task: Task, path: Array, root: Array) -> Task:
    """Return `task` with a new last goal, which `plan` keeps free for the leaders' positions."""
    size = len(root)
    references = task.references.copy()
    references[:, -size:] = path.reshape(len(path), -1)
    roots = task.roots.copy()
    roots[:, -size:, -size:] = root
    return replace(task, references=references, roots=roots)


def _shortened(newton: GaussNewton, task: Task, best: Solution, time_cost: float) -> Solution:
    def total(solution: Solution) -> float:
        return newton.merit(task, solution, _VIOLATION_PRICE * time_cost) + time_cost * solution.dt / task.dt

    factor = _FIRST_CUT
    while factor < _LAST_CUT and best.dt > _SHORTEST * task.dt:
        shorter = on_grid(newton.problem, task, factor * best.dt)
        inputs = newton.problem.admissible(best.inputs / factor, task.previous, shorter.dt)
        trial = newton.converge(shorter, inputs, _ITERATIONS)
        if total(trial) < total(best):
            best = trial
        else:
            factor = factor**0.5
    return best


def _without_obstacles(task: Task) -> Task:
    conditions = task.conditions
    avoids = np.array([isinstance(conditions.constraints[k], Avoid) for k in conditions.owners], dtype=bool)
    return replace(task, margins=np.where(avoids, WAIVED * conditions.scales, task.margins))
