"""`plan`: check the arguments, state the task, and report the planner's best attempt."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Path
from momentctl.core.checks import as_count, as_positive
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.interrupts import interruptible
from momentctl.core.tasks import as_executor
from momentctl.core.threads import OneThread
from momentctl.kernels.outputs import Output
from momentctl.models.model import MomentModel, as_model
from momentctl.problem.avoidance import obstacle_shifts, obstacles
from momentctl.problem.constraints import Constraint
from momentctl.problem.diagnosis import explain_misses
from momentctl.problem.objective import Objective, as_list, trace_goals
from momentctl.problem.signals import LeaderPositions
from momentctl.search.budget import Budget
from momentctl.solvers.transcription import Transcription
from momentctl.trajectory.checking import Checker
from momentctl.trajectory.confirmation import Confirmation
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.forecast import forecast
from momentctl.trajectory.planner import Planner
from momentctl.trajectory.posing import pose
from momentctl.trajectory.replay import Player, replay_population
from momentctl.trajectory.result import Plan

# The shares of a time limit by which the plan is chosen, and by which the model has been compared with it.
_PLANNING_SHARE = 0.8
_REPORTING_SHARE = 0.95


@interruptible()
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
    time_limit: float | None = None,
) -> Plan:
    """Return leader trajectories that meet `goals` and `constraints` when they are played on the agents.

    It minimises Σₖ goalsₖ + effort·uₖ² + smoothness·(uₖ − uₖ₋₁)² over inputs uₖ that are held for equal steps. A
    search samples manoeuvres globally, a polish descends from the best on `model`, and replays choose among them.
    A `Gather` need only be met at the end, so here it counts a hundredth of its weight, and brings an effort and a
    smoothness of its own, to which yours are added. At an exit it keeps its hurry.

    Args:
        goals, constraints, effort, smoothness: As in `MPC`.
        agents, moments, leaders: The start, as in `MomentModel.state`.
        duration: How long the plan lasts; with `least_time`, at most.
        steps: The inputs are held over this many equal steps.
        least_time: End as early as the limits on the inputs allow.
        guess: A path `t → (count, d)` or an earlier plan. The result is no worse than following it.
        starts: The polish descends from the straight line and from the search's best samples, this many in all,
            but from one sample at least; and from `guess`.
        tolerance: How far prediction and replay may differ, and a target be missed, relative to the output's
            spread over the part of the domain that the task takes; for a covariance, relative to five times its size.
        seed: Fixes the search, and the noise of the replay.
        executor: Runs the descents in parallel. The search uses this machine's cores without one.
        time_limit: The seconds after which the best plan so far is taken. Compiling and one replay are not cut short.

    Raises:
        InfeasibleError: If a hard constraint, a `Gather`, or a `Reach` without a weight cannot be met. Its `best` is
            the plan that came nearest.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> line = mc.Box(-2, 2)
        >>> model = mc.reduce(mc.Swarm(line, input_matrix=1), mc.Legendre(line, 2))
        >>> plan = mc.plan(model, mc.Reach(mc.Centroid(), 1), agents=[[-0.1], [0.1]], duration=2, steps=4)
        >>> plan.input(0.5).round(2).tolist()
        [0.5]
    """
    budget = Budget.of(None if time_limit is None else as_positive("time_limit", time_limit))
    swarm = as_model(model).swarm
    team = swarm.team
    duration = as_positive("duration", duration)
    tolerance = as_positive("tolerance", tolerance)
    starts = as_count("starts", starts)
    seed = as_count("seed", seed, least=0)
    executor = as_executor(executor)
    states = swarm.as_leaders(leaders)
    if team.count:
        swarm.domain.inside("leaders", states[:, : team.dimension])
    if guess is not None and not callable(guess):
        raise InputError(f"guess must be a path t -> (count, d), got {type(guess).__name__}. Pass Waypoints.")
    constraints = as_list(constraints)
    objective = Objective(swarm, as_list(goals), effort, smoothness, constraints)
    # The leaders' positions come last, as a goal of no weight that the starts make use of.
    signals = [*objective.signals, *[LeaderPositions()] * bool(team.count)]
    problem = Transcription(model, signals, constraints, as_count("steps", steps))
    if least_time:
        _check_least_time(problem, objective)

    start = model.state(agents=agents, moments=moments, leaders=states)
    player = Player(swarm, replay_population(model, agents, moments, seed), states, seed)
    posed = pose(problem, objective, start, player, duration, least_time)
    checker = Checker(problem, objective, posed.task, posed.time_cost, player, tolerance)
    with OneThread()():
        planner = Planner(checker, posed, starts, executor, budget.part(_PLANNING_SHARE))
        outcome = planner.solve(guess)
        checked_on = "finer model" if agents is None else "agents"
        result = _report(checker, outcome, planner.steering, checked_on, budget.part(_REPORTING_SHARE))
    if (failure := outcome.attempt.failure) is not None:
        failure.best = result
        raise failure
    # A plan that has beaten a feasible one on the agents rests on that, whatever the model predicted.
    if outcome.attempt.error > tolerance and not outcome.attempt.contested:
        warn_accuracy(
            f"The plan keeps its constraints in the replay, but its corrected prediction is still off by "
            f"{outcome.attempt.error:.2g} and the tolerance is {tolerance:g}. Use a finer model or more steps."
        )
    return result


def _report(
    checker: Checker, outcome: Confirmation, steering: Feedback | None, checked_on: str, budget: Budget
) -> Plan:
    attempt = outcome.attempt
    goals = checker.objective.goals
    conditions = checker.task.conditions
    broken = [] if attempt.failure is None else [f"INFEASIBLE: {attempt.failure.constraint} is not kept"]
    return Plan(
        swarm=conditions.swarm,
        replay=attempt.run,
        checked_on=checked_on,
        outputs=tuple(goal.output for goal in goals if isinstance(goal.output, Output)),
        traces=trace_goals(goals, conditions.swarm, attempt.run),
        obstacles=obstacles(conditions.constraints),
        shifts=obstacle_shifts(conditions.constraints, attempt.run.time),
        targets=tuple(goal.regions[0] for goal in goals if goal.gathered),
        shares=tuple(goal.gathered for goal in goals if goal.gathered),
        limits=conditions.limits(),
        **forecast(checker, outcome, budget)._asdict(),
        tolerance=checker.tolerance,
        refinements=attempt.rounds,
        optimal=attempt.optimal,
        unpolished=attempt.unpolished,
        cost=attempt.cost,
        feedback=attempt.feedback,
        steering=steering,
        needs_feedback=outcome.needs_feedback,
        spread=outcome.spread,
        misses=(*broken, *explain_misses(goals, conditions, attempt.run)),
    )


def _check_least_time(problem: Transcription, objective: Objective) -> None:
    if not np.isfinite(problem.max_input).all():
        raise InputError("least_time needs a limit on every input, got some without. Set max_input or input_limits.")
    # A profile that starts at zero is that of a goal for the end alone.
    ends = any(goal.required or (goal.attainable and not goal.profile(2)[0]) for goal in objective.goals)
    if not ends or not all(reference.constant for reference in objective.references):
        raise InputError(
            f"least_time needs a Reach goal or a Gather, and constant references, got {list(objective.goals)}. "
            "Add one, and drop references that depend on time."
        )
