"""Turn the user's guess into inputs on the plan's grid."""

from contextlib import suppress

import numpy as np

from momentctl.agents.drive import Path
from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.search.steering import clearance_within
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.polish import Polish
from momentctl.trajectory.starts import following


def replay_guess(checker: Checker, polish: Polish, guess: Path) -> list[Attempt]:
    """Return the replays of the ways to follow `guess`: by its own inputs if it is a plan, and by its positions."""
    problem = checker.problem
    swarm = problem.model.swarm
    team = swarm.team
    task = checker.task
    times = task.dt * np.arange(1, problem.steps + 1)

    def positions(times: Array) -> Array:
        return np.array([team.as_states(guess(t))[:, : team.dimension] for t in times.tolist()])

    own_input = getattr(guess, "input", None)
    given = np.zeros((len(times), swarm.input_size))
    planned = own_input is not None and np.shape(own_input(0.0)) == (swarm.input_size,)
    if planned and own_input is not None:
        given = np.array([own_input(t) for t in (times - task.dt / 2).tolist()])
    # A leader with inertia has to look two steps ahead, and then follows only roughly.
    inert = team.states > team.dimension
    waypoints = positions(times + inert * task.dt).reshape(len(times), -1)
    schedule = np.hstack([waypoints, given[:, team.input_size :]])
    clearance = clearance_within(task.conditions.lengths.wall_margin)
    pursuit = Feedback(swarm, schedule, 0.0, (1 + inert) * task.dt, task.dt, clearance)
    attempts = []
    with suppress(SolverError):
        if planned:
            attempts.append(checker.replay(problem.admissible(given, task.previous, task.dt), task.dt))
        attempts.append(checker.carry(pursuit)._replace(feedback=None, steered=False))
        if team.count:
            inputs = following(polish.newton, polish.checker.task, attempts[-1].inputs, positions(times))
            attempts.append(checker.replay(inputs, task.dt))
    return attempts
