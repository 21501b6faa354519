"""Pose tasks for the Gauss–Newton loop of `gauss_newton.c`, and read its results."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from time import perf_counter

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.ode import DivergenceError
from momentctl.models.rollout import Rollout, divergence
from momentctl.native import Hook, Library, Struct
from momentctl.native.declarations import constants
from momentctl.native.workspace import compiling_program, program
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.solvers.stages import StageLaws
from momentctl.solvers.transcription import Solution, Task, Transcription

OUTCOMES = constants("solvers/gauss_newton.c", "FOUND")

# A plan's goals may outweigh its effort by many orders, which more damping than this would hide.
_LEAST_DAMPING = 1e-9
# In an unstable task, a move of the states by their scales is damped this many times as much as one of the inputs.
_STATE_DAMPING = 30.0
# Under this damping the gains are those of a regulator that heeds every state, and do not amplify noise.
_GAIN_DAMPING = 1.0
# A time that never comes, but makes the loop read its clock, and so notice Ctrl-C.
_NEVER = 1e300


class SolverWorkspace:
    """The `struct` `Solver` for the tasks of `problem`, with `clock` for its deadline.

    For `real_time`, building it takes longer and iterating less. One that is `standalone` compiles nothing.
    """

    def __init__(
        self, problem: Transcription, clock: Callable[[], float] | None, real_time: bool, standalone: bool = False
    ) -> None:
        self.problem = problem
        self._laws = StageLaws(problem, hot=real_time)
        self.rollout = Rollout(problem.model, problem.steps, problem.checks, standalone=standalone)
        rollout = self.rollout.struct
        team = problem.model.swarm.team
        common = np.arange(problem.model.input_size - team.input_size)
        sizes = problem.sizes("Trajectory")
        self.struct = solver = Struct(
            "Solver",
            **problem.sizes("Solver"),
            problem=self._laws.problem_struct(),
            task=Struct("Task", **problem.sizes("Task")),
            rollout=rollout,
            deadline=Struct("Deadline", clock=clock and Hook(clock), until=inf),
            memory=Struct("SolverMemory"),
            budget=Struct("Budget"),
            trial=Struct("Trajectory", **sizes, inputs=rollout.inputs, states=rollout.states),
            **{name: Struct("Trajectory", **sizes) for name in ("current", "best", "held")},
            # A common input counts as a leader of its own, and as an axis.
            actors=np.append(np.repeat(np.arange(team.count), team.inputs), team.count + common),
            actor_count=team.count + len(common),
            axes=np.append(np.tile(np.arange(team.inputs), team.count), team.inputs * bool(team.count) + common),
            axis_count=team.inputs * bool(team.count) + len(common),
        )
        rollout.targets = solver.targets
        rollout.bounds = solver.problem.bounds
        rollout.changes = solver.task.changes
        rollout.previous = solver.task.previous
        self._lay_out(problem.slewed)

    def set_penalties(self, effort: Array, smoothness: Array, pull: Array | float = 0.0) -> None:
        """Write those of the task. Smoothness needs a larger program, which is laid out when it is first asked for."""
        penalties = self.struct.task.penalties
        penalties[0], penalties[1], penalties[2] = effort, smoothness, pull
        if penalties[1].any() and not self.struct.subproblem.lag:
            self._lay_out(True)

    def _lay_out(self, lagged: bool) -> None:
        rollout = self.rollout.struct
        self.struct.subproblem = subproblem = self._laws.subproblem_struct(rollout, lagged)
        rollout.lag = subproblem.lag
        rollout.gains = subproblem.program.gains

    def load(self, task: Task) -> None:
        """Make `task` the one that is solved."""
        posed = self.struct.task
        for name in ("start", "references", "prices", "roots", "anchor", "previous", "offsets", "margins", "data"):
            getattr(posed, name)[...] = getattr(task, name)
        self.struct.state_damping = _STATE_DAMPING * task.unstable
        posed.time = task.time
        posed.dt = task.dt
        posed.elapsed = task.dt if task.elapsed is None else task.elapsed
        posed.length = task.conditions.lengths.task
        posed.row_scales[:] = task.conditions.scales
        posed.scale[:] = self.problem.model.scale(task.start, posed.length)
        self.set_penalties(task.effort, task.smoothness, task.pull)

    def solution(self, name: str) -> Solution:
        """Return the trajectory of that `name`."""
        found = getattr(self.struct, name)
        states = found.states[:, : self.problem.moving].copy()
        return Solution(
            found.inputs.copy(), states, found.observed.copy(), found.rows.copy(), found.cost, self.struct.task.dt
        )

    def set_best(self, task: Task, solution: Solution) -> None:
        """Make `solution` of `task` the result of the last solve."""
        best = self.struct.best
        best.states[:] = task.start
        best.states[:, : self.problem.moving] = solution.states
        for name in ("inputs", "observed", "rows"):
            getattr(best, name)[:] = getattr(solution, name)
        best.broken = task.conditions.broken(solution.rows)
        self.struct.deadline.reached = solution.timed_out

    def failure(self, outcome: int) -> SolverError:
        """Return the error for a solve that has left no trajectory, with that `outcome`."""
        if outcome == OUTCOMES["DIVERGED"]:
            return divergence(self.struct.diverged_at)
        if outcome == OUTCOMES["NOT_FINITE"]:
            message = "The goals or constraints are NaN along the prediction. Guard their functions."
            return DivergenceError(message, self.struct.task.time)
        return SolverError(
            "The quadratic program has no finite solution. Raise effort, or check the model with validate."
        )


class GaussNewton:
    """Minimises the cost of a `Task` over the inputs, subject to the rows of `problem`.

    Each iteration takes time and memory in proportion to the number of steps. The object holds its buffers, so build
    it once for a problem, and once for each thread. It stops iterating once `perf_counter` reads `until`. A controller
    passes the `workspace` and the `library` that it has already.
    """

    def __init__(
        self,
        problem: Transcription,
        until: float = inf,
        workspace: SolverWorkspace | None = None,
        library: Library | None = None,
    ) -> None:
        self.until = until
        self.problem = problem
        if workspace is None:
            with compiling_program("solver"):
                workspace = SolverWorkspace(problem, perf_counter, real_time=False)
            workspace.struct.deadline.until = min(until, _NEVER)
        self.workspace = workspace
        self.library = library or program("solver", workspace.struct, compiled=True)

    def evaluate(self, task: Task, inputs: Array) -> Solution:
        """Return what `inputs` `(N, inputs)`, made admissible, lead to. It may raise `DivergenceError`."""
        self.workspace.load(task)
        self.workspace.struct.deadline.reached = False
        self._run("begin_task", np.ascontiguousarray(inputs, dtype=float))
        return self.workspace.solution("current")

    def converge(self, task: Task, inputs: Array, iterations: int, tolerance: float = 1e-3) -> Solution:
        """Iterate from `inputs` `(N, inputs)` until steps gain less than the share `tolerance` of the cost.

        It returns the last iterate that kept the hard rows, if any did. That is `converged` only if the iteration
        settled there within `iterations`, under light damping.
        """
        self.evaluate(task, inputs)
        budget = {"iterations": iterations, "full_steps": iterations, "tolerance": tolerance}
        self._run("iterate_afresh", Struct("Budget", **budget, least_damping=_LEAST_DAMPING))
        solver = self.workspace.struct
        found = self.workspace.solution("best" if solver.best.broken <= TOLERANCE else "current")
        return found._replace(converged=bool(solver.converged))

    def gains(self, task: Task, inputs: Array) -> Array:
        """Return the Riccati gains `(N, inputs, n)` on the moving states, along the trajectory of `inputs`."""
        # The change of an input is priced as the input itself, so that no gain reads the last one.
        priced = replace(task, effort=task.effort + task.smoothness, smoothness=0 * task.smoothness, unstable=True)
        self.evaluate(priced, inputs)
        self._run("find_gains", _GAIN_DAMPING)
        subproblem = self.workspace.struct.subproblem
        return subproblem.program.gains[..., subproblem.lag :].copy()

    def merit(self, task: Task, solution: Solution, price: float) -> float:
        """Return the cost, plus `price` for each scale by which a hard row is broken at its worst and on average."""
        conditions = task.conditions
        shortfall = (task.margins - conditions.margins - solution.rows) / conditions.scales
        broken = np.maximum(shortfall, 0)[:, conditions.soft == 0]
        return solution.cost + price * float(broken.max(axis=0, initial=0).sum() + broken.sum() / len(broken))

    def _run(self, name: str, argument: Array | Struct | float) -> None:
        if outcome := self.library.function(name, int).bind(self.workspace.struct, calls_back=True)(argument):
            raise self.workspace.failure(outcome)
