"""Optimal leader trajectories: several starts, IPOPT, and correction by replay."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Path
from momentctl.core.checks import as_count, as_instance, as_positive
from momentctl.core.errors import InputError, SolverError
from momentctl.core.tasks import run_tasks
from momentctl.models.model import MomentModel
from momentctl.trajectory.constraints import Constraint
from momentctl.trajectory.goals import LeaderPositions, Track
from momentctl.trajectory.objective import Objective, as_list
from momentctl.trajectory.problem import Problem, Solution, Task
from momentctl.trajectory.refinement import Refinement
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
    swarm = as_instance("model", model, MomentModel, "the result of reduce(swarm, kernels)").swarm
    team, steps, seed = swarm.team, as_count("steps", steps), as_count("seed", seed, least=0)
    dt, tolerance, starts = (
        as_positive("duration", duration) / steps,
        as_positive("tolerance", tolerance),
        as_count("starts", starts),
    )
    goals, states = as_list(goals), team.as_states(leaders)
    given = Objective(swarm, goals, effort, smoothness)
    if team.count:
        swarm.domain.inside("leaders", states[:, : team.dimension])
        # A goal of no weight, by which the starts make the leaders follow a path.
        goals.append(Track(LeaderPositions(), states[:, : team.dimension], 0))
    objective = Objective(swarm, goals, effort, smoothness)
    problem = Problem(model, [goal.output for goal in goals], as_list(constraints), steps)
    if least_time:
        _check_least_time(problem, given)
    if guess is not None and not callable(guess):
        raise InputError(
            f"guess must be a path t → (count, d), got {type(guess).__name__}. Pass Waypoints or a function."
        )

    times, start = dt * np.arange(1, steps + 1), model.state(agents=agents, moments=moments, leaders=states)
    references, conditions = objective.targets(times), problem.conditions
    scales = given.scales(swarm, times)
    typical = given.typical_cost(
        scales, steps, np.minimum(problem.max_input, swarm.domain.half_widths.max() / dt / steps * 3)
    )
    time_cost = 300 * typical * bool(least_time)
    roots = objective.roots(
        steps, [1e3 * (typical + time_cost) / scale**2 for scale in scales] + [0] * bool(team.count)
    )
    offsets, rest = np.zeros((problem.intervals + 1, conditions.size)), np.zeros(model.input_size)
    task = Task(
        start, 0.0, dt, references, roots, objective.effort, objective.smoothness, rest, offsets, conditions.margins
    )
    refinement = Refinement(problem, given, replay_population(model, agents, moments, seed), states, tolerance, seed)
    task = replace(task, offsets=offsets + refinement.offset_at_start(start))

    def search(task: Task) -> Solution:
        guesses = bent_starts(problem, straight_line(problem, task), starts, seed)
        if guess is not None:
            guesses.append(
                (0 * guesses[0][0], np.array([team.as_states(guess(t))[:, : team.dimension] for t in times]))
            )
        found = run_tasks(descend, [(problem, task, *pair, time_cost) for pair in guesses], executor, "Trying starts")
        if not any(found):
            raise SolverError("The model diverged from every start. Check it with validate, or use Quadrature().")
        return min(filter(None, found), key=lambda s: (refinement.shortfall(s), s.cost + time_cost * s.dt / dt))

    # Leaders that plough through the crowd do what a small model predicts worst. If the replay shows that,
    # the search is repeated with the leaders ever more tightly in their first formation.
    best = refinement.check(task, search(task))
    for stiffness in (1, 30) if team.count > 1 else ():
        if best.error > 10 * tolerance:
            stiff = in_formation(problem, task, stiffness * (min(best.solution.cost, typical) + 0.1 * time_cost))
            best = min(best, refinement.check(stiff, search(stiff)), key=refinement.doubt)
    return refinement.run(task, best, time_cost, "finer model" if agents is None else "agents")


def _check_least_time(problem: Problem, objective: Objective) -> None:
    if not np.isfinite(problem.max_input).all():
        raise InputError("least_time needs a limit on every input, got some without. Set max_input.")
    if all(isinstance(goal, Track) for goal in objective.goals) or not all(r.constant for r in objective.references):
        raise InputError(
            f"least_time needs a Reach goal and constant references, got {list(objective.goals)}. "
            "Add one, and drop references that depend on time."
        )
