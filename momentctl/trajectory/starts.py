"""First guesses for a plan. A symmetric problem stalls on its straight line, so most guesses bend it."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.problem.avoidance import Avoid
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task, Transcription

_ITERATIONS = 60


def straight_line(problem: Transcription, task: Task) -> Solution:
    """Return the solution that ignores the obstacles."""
    rest = problem.admissible(np.zeros((problem.steps, problem.model.input_size)), task.previous, task.dt)
    with threadpool_limits(1):
        return GaussNewton(problem).converge(_without_obstacles(problem, task), rest, _ITERATIONS // 2)


def bent_starts(problem: Transcription, straight: Solution, count: int, seed: int) -> list[tuple[Array, Array]]:
    """Return `count` pairs of inputs `(N, inputs)` and leader paths `(N, count, d)` around `straight`.

    The first is `straight` itself. Then the whole team swings out to either side of its line of travel, in
    opposite pairs; from the fourth on, each leader also strays by itself.
    """
    rng, box, team = np.random.default_rng(seed), problem.model.domain, problem.model.swarm.team
    states = straight.observed[:, problem.conditions.output_size :].reshape(
        problem.intervals + 1, team.count, team.states
    )
    path, phase = (
        states[problem.checks :: problem.checks, :, : box.dimension],
        np.linspace(0, np.pi, problem.steps + 1)[1:],
    )
    travel = (path[-1] - states[0, :, : box.dimension]).sum(axis=0) / box.half_widths
    starts = [(straight.inputs, path)]
    for k in range(1, count):
        if k % 2:
            side, push = rng.normal(size=box.dimension), rng.normal(size=problem.model.input_size)
            if box.dimension > 1 and travel.any():
                side -= travel * (side @ travel) / (travel @ travel)
        side, push = -side / np.linalg.norm(side), -push
        swing = 0.7 * side + 0.2 * (k > 2) * rng.normal(size=(team.count, box.dimension))
        size = np.abs(straight.inputs).max() or np.minimum(problem.max_input, 1) / 3
        inputs = straight.inputs + size * np.outer(np.cos(phase), push) * (np.arange(len(push)) >= team.input_size)
        starts.append((inputs, path + np.sin(phase)[:, None, None] * swing * box.half_widths))
    return starts


def descend(problem: Transcription, task: Task, inputs: Array, path: Array, time_cost: float) -> Solution | None:
    """Find the inputs that follow `path`, then improve them on `task`. Return `None` if the model diverges.

    With a `time_cost` for a whole `task.dt`, the step is then shortened for as long as that pays.
    """
    newton, box = GaussNewton(problem), problem.model.domain
    inputs = problem.admissible(inputs, task.previous, task.dt)
    try:
        with threadpool_limits(1):
            if path.size:
                light = 1e-3 / np.minimum(problem.max_input, np.abs(inputs).max() or 1) ** 2
                alone = replace(task, roots=0 * task.roots, effort=0 * light, pull=light, anchor=inputs)
                following = _leader_goal(alone, path, np.eye(path[0].size) / box.half_widths.min())
                inputs = newton.converge(_without_obstacles(problem, following), inputs, 10).inputs
            best = newton.converge(task, inputs, _ITERATIONS, 1e-4)
            return _shortened(newton, task, best, time_cost) if time_cost else best
    except DivergenceError:
        return None


def in_formation(problem: Transcription, task: Task, cost: float) -> Task:
    """Return `task`, with `cost` added if every leader strays a quarter half width from the first formation."""
    team, box = problem.model.swarm.team, problem.model.domain
    start = task.start[problem.model.leader_rows][team.position_rows]
    straying = np.kron(np.eye(team.count) - 1 / team.count, np.diag(4 / box.half_widths))
    return _leader_goal(task, np.tile(start, (problem.steps, 1)), straying * np.sqrt(cost / problem.steps / team.count))


def _leader_goal(task: Task, path: Array, root: Array) -> Task:
    """Return `task` with a new last goal, which `plan` keeps free for the leaders' positions."""
    references, roots, size = task.references.copy(), task.roots.copy(), len(root)
    references[:, -size:], roots[:, -size:, -size:] = path.reshape(len(path), -1), root
    return replace(task, references=references, roots=roots)


def _shortened(newton: GaussNewton, task: Task, best: Solution, time_cost: float) -> Solution:
    def total(solution: Solution) -> float:
        return newton.merit(task, solution, 100 * time_cost) + time_cost * solution.dt / task.dt

    factor = 0.7
    while factor < 0.99 and best.dt > 1e-3 * task.dt:
        shorter = replace(task, dt=factor * best.dt)
        inputs = newton.problem.admissible(best.inputs / factor, task.previous, shorter.dt)
        trial = newton.converge(shorter, inputs, _ITERATIONS // 2)
        best, factor = (trial, factor) if total(trial) < total(best) else (best, factor**0.5)
    return best


def _without_obstacles(problem: Transcription, task: Task) -> Task:
    conditions = problem.conditions
    avoids = np.array([isinstance(conditions.constraints[k], Avoid) for k in conditions.owners], dtype=bool)
    return replace(task, margins=np.where(avoids, -1e6 * conditions.scales, task.margins))
