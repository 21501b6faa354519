"""Solve, replay, and correct the model by the difference, until the plan and its replay agree.

An optimiser finds and uses the model's errors. Each round therefore adds what the replay did differently
to the predicted outputs, widens the margins that the replay broke, and ties the inputs more tightly to the
last ones, near which that correction is valid.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array
from momentctl.core.errors import InfeasibleError, SolverError, warn_accuracy
from momentctl.core.progress import progress
from momentctl.kernels.outputs import Output
from momentctl.problem.avoidance import obstacles
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.problem.goals import signal_scale
from momentctl.problem.objective import Objective, trace_goals
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.gauss_newton import GaussNewton
from momentctl.solvers.transcription import Solution, Task, Transcription
from momentctl.trajectory.replay import SAMPLES, observe, replay
from momentctl.trajectory.result import Plan

_ROUNDS = 8
# A model that its replay confirms this closely has no error to exploit, so IPOPT gets a free hand.
_EXACT = 1e-4


class Checked(NamedTuple):
    """A solution of a task with its replay: w at the nodes, the rows at all samples, and what it fails to meet."""

    task: Task
    solution: Solution
    run: AgentResponse
    actual: Array
    rows: Array
    errors: dict[str, float]
    error: float
    failure: InfeasibleError | None
    rounds: int = 0


class Refinement:
    """Turns a first solution of `problem` into a plan that is checked on `agents`."""

    def __init__(
        self, problem: Transcription, objective: Objective, agents: Array, leaders: Array, tolerance: float, seed: int
    ) -> None:
        self._problem, self._objective, self._conditions = problem, objective, problem.conditions
        self._agents, self._leaders, self._tolerance, self._seed = agents, leaders, tolerance, seed
        self._swarm = problem.model.swarm

    def offset_at_start(self, state: Array) -> Array:
        """Return how the agents' w differs from that of `state`, or raise if they break a constraint already."""
        box, time = self._swarm.domain, np.zeros(1)
        still = AgentResponse(box, time, box.wrap(self._agents)[..., None], self._leaders[..., None], np.zeros((0, 1)))
        observed, rows = observe(self._conditions, still)
        if error := self._conditions.worst(time, rows):
            raise error
        return observed[0] - self._problem.observe(state).full().ravel()

    def check(self, task: Task, solution: Solution) -> Checked:
        """Replay `solution`."""
        run = replay(self._swarm, self._agents, self._leaders, solution.inputs, solution.dt, self._seed)
        observed, rows = observe(self._conditions, run)
        actual = observed[:: SAMPLES // self._problem.checks]
        failure = self._conditions.worst(run.time, rows) or self._missed(observed[-1], run.time[-1])
        return Checked(task, solution, run, actual, rows, *self._errors(solution.observed, actual), failure)

    def doubt(self, checked: Checked) -> tuple[bool, float]:
        """Return a key that puts first what is feasible on the model, and then what the replay confirms."""
        return self.shortfall(checked.solution) > 0, checked.error

    def shortfall(self, solution: Solution) -> float:
        """Return zero for a solution that is nearly feasible, and else how far it is from that, in scales."""
        misses = self._misses(solution.observed[-1], solution.dt * len(solution.inputs))
        broken = max([self._conditions.broken(solution.rows), *(miss / scale for _, miss, scale in misses)])
        return broken if broken > max(10 * TOLERANCE, self._tolerance) else 0.0

    def run(self, plain: Task, first: Checked, time_cost: float, checked_on: str) -> Plan:
        """Return the plan that refining `first` leads to. `plain` is the task as the user stated it."""
        with progress("Refining the plan", 3) as bar, threadpool_limits(1):
            optimum = self._optimize(first, time_cost)
            bar.update()
            best = None if optimum is None else self._correct(optimum, time_cost)
            bar.update()
            if not (optimal := best is not None and self._is_good(best)):
                options = [option for option in (best, self._correct(first, time_cost)) if option is not None]
                best = min(options, key=lambda option: (option.failure is not None, option.error))
        assert best is not None
        if best.failure is not None:
            raise best.failure
        if best.error > self._tolerance:
            warn_accuracy(
                f"The plan keeps its constraints in the replay, but its prediction is off by {best.error:.2g} and "
                f"the tolerance is {self._tolerance:g}. Use a finer model or more steps."
            )
        goals, checks = self._objective.goals, self._problem.checks
        return Plan(
            swarm=self._swarm,
            replay=best.run,
            checked_on=checked_on,
            outputs=tuple(goal.output for goal in goals if isinstance(goal.output, Output)),
            traces=trace_goals(goals, self._swarm, best.run),
            obstacles=obstacles(self._conditions.constraints),
            errors=best.errors,
            error=best.error,
            tolerance=self._tolerance,
            refinements=best.rounds,
            optimal=optimal,
            cost=plain.cost(best.actual[checks::checks, self._problem.tracked], best.solution.inputs)[0],
        )

    def _is_good(self, checked: Checked) -> bool:
        return checked.failure is None and checked.error <= self._tolerance

    def _optimize(self, first: Checked, time_cost: float) -> Checked | None:
        """Return IPOPT's optimum near `first`, or nearer if the replay shows that it rests on model error."""
        solver = Collocation(self._problem, pieces=2 // self._problem.checks, iterations=80)
        guess, infeasible = first.solution._replace(observed=first.actual), self.shortfall(first.solution) > 0
        for tie in (float(first.error > _EXACT), 30.0)[: 1 if infeasible else 2]:
            task = self._corrected(first, tie, time_cost)
            with suppress(SolverError):
                optimum = self.check(task, solver.solve(task, guess, time_cost))
                if infeasible or optimum.error <= 3 * max(first.error, self._tolerance):
                    return optimum._replace(rounds=1)
        return None

    def _correct(self, best: Checked, time_cost: float) -> Checked:
        """Return `best` after as many Gauss–Newton corrections as it needs to agree with its replay."""
        newton, last, unmet = GaussNewton(self._problem), best, 0
        for round_ in range(_ROUNDS):
            if self._is_good(best) or unmet > 1:
                break
            task, longest = self._corrected(last, 3.0**round_, time_cost), last.task.dt
            # A least-time plan has no input to spare, so its correction may need a little more time.
            for dt in np.unique(np.minimum(last.solution.dt * np.array([1, 1.005, 1.02, 1.05, 1.15]), longest)):
                solution = newton.converge(replace(task, dt=float(dt)), last.solution.inputs, 40, 1e-4)
                if not (failure := self._unmet(task, solution)):
                    break
            # Failing once may be the fault of a correction that the next replay mends.
            unmet = unmet + 1 if failure else 0
            last = self.check(task, solution)._replace(rounds=last.rounds + 1)
            if last.failure is None and (best.failure is not None or last.error < best.error):
                best = last
        return best if best.failure is None else last

    def _unmet(self, task: Task, solution: Solution) -> InfeasibleError | None:
        times = task.nodes(solution.dt)
        return self._conditions.worst(times[1:], solution.rows) or self._missed(solution.observed[-1], times[-1])

    def _missed(self, observed: Array, time: float) -> InfeasibleError | None:
        for name, miss, scale in self._misses(observed, time):
            if miss > self._tolerance * scale:
                return InfeasibleError(name, float(time), miss)
        return None

    def _misses(self, observed: Array, time: float) -> Iterator[tuple[str, float, float]]:
        """Yield the name, the distance from its target and the scale of each goal that must be reached."""
        objective, end = self._objective, np.array([time])
        for goal, target, scale in zip(
            objective.goals, objective.references, objective.scales(self._swarm, end), strict=True
        ):
            if goal.weight is None:
                yield (
                    repr(goal),
                    float(np.linalg.norm(observed[self._conditions.entries(goal.output)] - target(end)[0])),
                    scale,
                )

    def _errors(self, predicted: Array, actual: Array) -> tuple[dict[str, float], float]:
        errors: dict[str, float] = {}
        worst = 0.0
        for output in self._conditions.outputs:
            entries = self._conditions.entries(output)
            name = repr(output) if repr(output) not in errors else f"{output!r} {len(errors)}"
            gaps, values = np.linalg.norm((predicted - actual)[:, entries], axis=1), np.abs(actual[:, entries])
            typical = np.maximum(values[gaps.argmax()], np.median(values, axis=0))
            errors[name] = float(gaps.max())
            worst = max(worst, errors[name] / signal_scale(output, self._swarm, typical))
        return errors, worst

    def _corrected(self, last: Checked, tie: float, time_cost: float) -> Task:
        """Return the last task, corrected by its replay. Doubling the inputs costs `tie` times its cost."""
        task, solution = last.task, last.solution
        # Once the prediction is right at the nodes, what is still broken was broken between them.
        broken = (
            np.maximum(-last.rows.min(axis=0), 0) * (self._conditions.soft == 0) * (last.error <= 2 * self._tolerance)
        )
        effort = float(np.sum(task.effort * solution.inputs**2))
        cost = max(effort, 0.1 * min(solution.cost, 100 * effort or np.inf)) + 0.03 * time_cost
        return replace(
            task,
            offsets=task.offsets + last.actual - solution.observed,
            margins=task.margins + broken,
            pull=tie * cost / (np.sum(solution.inputs**2) or 1.0),
            anchor=solution.inputs,
        )
