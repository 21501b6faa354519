"""What the user's model predicts for a plan, with no correction by any replay, and how far off that is."""

from typing import NamedTuple

import numpy as np

from momentctl.agents.drive import Drive
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.kernels.outputs import Centroid
from momentctl.models.simulation import simulate_model
from momentctl.search.budget import Budget
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.confirmation import Confirmation
from momentctl.trajectory.regulator import on_model

# The local error of the integration, far below any plan's tolerance.
_TOLERANCE = 1e-5


class Forecast(NamedTuple):
    """The `errors`, the `error` and the `prediction` of a `Plan`."""

    errors: dict[str, float]
    error: float
    prediction: Array | None = None


def forecast(checker: Checker, outcome: Confirmation, budget: Budget) -> Forecast:
    """Return the forecast for `outcome`, which is empty if the `budget` runs out."""
    attempt = outcome.attempt
    problem = checker.problem
    conditions = checker.task.conditions
    try:
        states = _predicted_states(checker, outcome, budget)
    except TimeoutError:
        return Forecast({}, np.inf)
    except SolverError:
        return Forecast(dict.fromkeys(map(repr, conditions.outputs), np.inf), np.inf)
    predicted = problem.observe(states).full().T
    entries = {output: conditions.entries(output) for output in conditions.outputs}
    pairs = {output: (predicted[:, at], attempt.actual[:, at]) for output, at in entries.items()}
    wanted = {repr(signal) for signal in checker.objective.signals}
    judged = [output for output in entries if repr(output) in wanted]
    course = None if problem.model.domain.periodic.any() else problem.model.centroid_and_covariance(states)[0].full()
    if course is not None and any(goal.regions for goal in checker.objective.goals):
        # A crowd may be as far from a region as predicted, and yet somewhere else.
        centroid = next((output for output in pairs if isinstance(output, Centroid)), Centroid())
        pairs[centroid] = (course.T, attempt.run.measure(centroid)[:, :: _stride(checker, attempt)].T)
        judged.append(centroid)
    errors: dict[str, float] = {}
    worst = 0.0
    for output, pair in pairs.items():
        name = repr(output) if repr(output) not in errors else f"{output!r} {len(errors)}"
        errors[name], relative = checker.distance(output, *pair)
        worst = max(worst, relative * (output in judged))
    return Forecast(errors, worst, course)


def _predicted_states(checker: Checker, outcome: Confirmation, budget: Budget) -> Array:
    """Return the model's states `(size, K + 1)` at the nodes: under the feedback if the replay needs that too."""
    attempt = outcome.attempt
    model = checker.problem.model
    played = attempt.inputs
    if outcome.needs_feedback and attempt.feedback and not attempt.by_posts and budget.left > 0:
        played = on_model(model, checker.task, attempt.feedback)

    def inputs(t: float) -> Array:
        if budget.left < 0:
            raise TimeoutError
        return played[min(int(t / attempt.dt), len(played) - 1)]

    drive = Drive(model.swarm, 0.0, checker.player.leaders, inputs)
    nodes = attempt.run.time[:: _stride(checker, attempt)]
    return simulate_model(model, nodes, checker.task.start, drive, _TOLERANCE).states


def _stride(checker: Checker, attempt: Attempt) -> int:
    """Return how many samples of the replay lie between two nodes."""
    return (len(attempt.run.time) - 1) // checker.problem.intervals
