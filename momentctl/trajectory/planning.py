"""Optimal leader trajectories: several starts, IPOPT, and correction by replay."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Path
from momentctl.core.checks import Array, as_count, as_positive
from momentctl.core.errors import InfeasibleError, InputError, SolverError
from momentctl.core.tasks import run_tasks
from momentctl.models.model import MomentModel, as_model
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import LeaderPositions, Track
from momentctl.problem.objective import Objective, as_list
from momentctl.solvers.transcription import Task, Transcription
from momentctl.trajectory.refinement import Checked, Refinement
from momentctl.trajectory.replay import replay_population
from momentctl.trajectory.result import Plan
from momentctl.trajectory.starts import bent_starts, descend, in_formation, straight_line


def plan(
    model: MomentModel,
    goals: Any,
    *,
    agents: ArrayLike | None = None,
    moments: ArrayLike | None = None,
    leaders: ArrayLike | None = None,
    duration: float,
    constraints: Sequence[Constraint] = (),
    effort: ArrayLike = 1e-3,
    smoothness: ArrayLike = 0.0,
    steps: int = 30,
    least_time: bool = False,
    guess: Path | None = None,
    starts: int = 3,
    tolerance: float = 5e-3,
    seed: int = 0,
    executor: Executor | None = None,
) -> Plan:
    """Return leader trajectories that meet `goals` and `constraints` when they are played on the agents.

    It raises `InfeasibleError` if a hard constraint, or a `Reach` without a weight, cannot be met.

    Args:
        goals, constraints, effort, smoothness: As in `MPC`.
        agents, moments, leaders: The start, as in `MomentModel.state`.
        duration: How long the plan lasts; with `least_time`, at most.
        steps: The inputs are held over this many equal steps.
        least_time: End as early as the limits on the inputs allow.
        guess: A path `t → (count, d)` to start from, besides the `starts` that are made up.
        tolerance: How far prediction and replay may differ, and a target be missed, relative to the output's
            spread over the domain; for a covariance, relative to five times its size.
        seed: Fixes the starts, and the noise of the replay.
        executor: Runs the starts in parallel.
    """
    swarm = as_model(model).swarm
    team, steps, seed = swarm.team, as_count("steps", steps), as_count("seed", seed, least=0)
    dt, states = as_positive("duration", duration) / steps, team.as_states(leaders)
    tolerance, starts = as_positive("tolerance", tolerance), as_count("starts", starts)
    if team.count:
        swarm.domain.inside("leaders", states[:, : team.dimension])
    if guess is not None and not callable(guess):
        raise InputError(f"guess must be a path t → (count, d), got {type(guess).__name__}. Pass Waypoints.")
    objective = Objective(swarm, as_list(goals), effort, smoothness)
    signals = [goal.output for goal in objective.goals] + [LeaderPositions()] * bool(team.count)
    problem = Transcription(model, signals, as_list(constraints), steps)
    if least_time:
        _check_least_time(problem, objective)

    start, times = model.state(agents=agents, moments=moments, leaders=states), dt * np.arange(1, steps + 1)
    drawn = None if guess is None else np.array([team.as_states(guess(t))[:, : team.dimension] for t in times])
    refinement = Refinement(
        problem, objective, replay_population(model, agents, moments, seed), states, tolerance, seed
    )
    task, typical, time_cost = _task(problem, objective, start, refinement.offset_at_start(start), dt, least_time)

    def search(task: Task) -> Checked:
        guesses = bent_starts(problem, straight_line(problem, task), starts, seed)
        guesses += [] if drawn is None else [(np.zeros((steps, model.input_size)), drawn)]
        found = run_tasks(descend, [(problem, task, *pair, time_cost) for pair in guesses], executor, "Trying starts")
        if not any(found):
            raise SolverError("The model diverged from every start. Check it with validate, or use Quadrature().")
        best = min(filter(None, found), key=lambda s: (refinement.shortfall(s), s.cost + time_cost * s.dt / dt))
        return refinement.check(task, best)

    # Leaders that plough through the crowd do what a small model predicts worst. If the replay shows that,
    # the search is repeated with the leaders ever more tightly in their first formation.
    tried, checked_on = [search(task)], "finer model" if agents is None else "agents"
    cost = min(tried[0].solution.cost, typical) + 0.1 * time_cost
    for stiffness in (1, 30) if team.count > 1 else ():
        if (last := tried[-1]).error <= 10 * tolerance:
            try:
                return refinement.run(task, last, time_cost, checked_on)
            except InfeasibleError:
                if refinement.shortfall(last.solution):
                    raise
                tried.pop()
        tried.append(search(in_formation(problem, task, stiffness * cost)))
    return refinement.run(task, min(tried, key=refinement.doubt), time_cost, checked_on)


def _task(
    problem: Transcription, objective: Objective, start: Array, offset: Array, dt: float, least_time: bool
) -> tuple[Task, float, float]:
    """Return the task, a typical cost of it, and the cost of the whole duration.

    Time, where it counts, outweighs the other costs, and a target that must be reached outweighs both. The
    leaders' positions come last, as a goal of no weight that the starts make use of.
    """
    swarm, steps, times = problem.model.swarm, problem.steps, dt * np.arange(1, problem.steps + 1)
    scales, crossing = objective.scales(swarm, times), 3 * swarm.domain.half_widths.max() / times[-1]
    typical = objective.typical_cost(scales, steps, np.minimum(problem.max_input, crossing))
    time_cost = 300 * typical if least_time else 0.0
    roots = objective.roots(steps, [1e3 * (typical + time_cost) / scale**2 * np.eye(steps)[-1] for scale in scales])
    spare = (0, len(swarm.team.position_rows))
    task = Task(
        start=start,
        time=0.0,
        dt=dt,
        references=np.pad(objective.targets(times), [(0, 0), spare]),
        roots=np.pad(roots, [(0, 0), spare, spare]),
        effort=objective.effort,
        smoothness=objective.smoothness,
        previous=np.zeros(swarm.input_size),
        offsets=np.tile(offset, (problem.intervals + 1, 1)),
        margins=problem.conditions.margins,
        data=problem.conditions.data(np.linspace(0, times[-1], problem.intervals + 1)),
    )
    return task, typical, time_cost


def _check_least_time(problem: Transcription, objective: Objective) -> None:
    if not np.isfinite(problem.max_input).all():
        raise InputError("least_time needs a limit on every input, got some without. Set max_input.")
    if all(isinstance(goal, Track) for goal in objective.goals) or not all(r.constant for r in objective.references):
        raise InputError(
            f"least_time needs a Reach goal and constant references, got {list(objective.goals)}. "
            "Add one, and drop references that depend on time."
        )
