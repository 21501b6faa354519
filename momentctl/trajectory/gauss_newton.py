"""Gauss–Newton on the inputs alone: one iteration for real time, or as many as it takes."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.evaluator import Evaluator
from momentctl.core.ode import DivergenceError
from momentctl.models.rollout import Rollout
from momentctl.trajectory.problem import Problem, Solution, Task
from momentctl.trajectory.qp import solve_qp

DAMPING = 3e-3
"""The Levenberg term, relative to the mean curvature of the goals."""

# When rows conflict, those on the followers yield first, then those on the leaders, and the inputs' last.
_GIVE_FOLLOWERS, _GIVE_LEADERS, _GIVE_INPUTS = 1e-6, 1e-9, 1e-11


class _Local(NamedTuple):
    """A trajectory, with the goals' residuals, and the derivatives of w `(K + 1, N·inputs, size)`."""

    solution: Solution
    residuals: Array
    slopes: Array
    row_slopes: Array


class GaussNewton:
    """Solves tasks of `problem` by rolling the model out and condensing it into a quadratic program."""

    def __init__(self, problem: Problem) -> None:
        self.problem, conditions = problem, problem.conditions
        self.rollout = Rollout(problem.model, problem.steps, problem.checks)
        steps, intervals, m = problem.steps, problem.intervals, problem.model.input_size
        state = ca.SX.sym("state", problem.model.state_size)
        observed = problem.observe(state)
        slopes = ca.jacobian(observed[: conditions.output_size, 0], state)[:, : problem.moving]
        self._observe = Evaluator(ca.Function("w", [state], [observed, _flat(slopes)]).map(intervals + 1))
        symbols = conditions.graph.symbols()
        rows = conditions.graph.function(*symbols)
        slopes = ca.jacobian(rows, ca.vertcat(*symbols[:3]))
        self._rows = Evaluator(ca.Function("c", symbols, [ca.densify(rows), _flat(slopes.T)]).map(intervals))
        self._used = np.unique(slopes.sparsity().get_col()).astype(int)
        self._held = np.repeat(np.eye(steps * m).reshape(steps, m, -1), problem.checks, axis=0)

        self._difference = np.eye(steps * m) - np.eye(steps * m, k=-m)
        self._bounded = np.flatnonzero(np.isfinite(np.tile(problem.max_input, steps)))
        self._slewed = np.flatnonzero(np.isfinite(np.tile(problem.max_rate, steps)))
        fixed = np.vstack([np.eye(steps * m)[self._bounded], self._difference[self._slewed]])
        self._count = intervals * len(conditions.labels)
        self._matrix = np.vstack([np.zeros((self._count, steps * m)), fixed, -fixed])
        give = np.where(conditions.on_followers, _GIVE_FOLLOWERS, _GIVE_LEADERS)
        self._give = np.append(np.tile(give, intervals), np.full(2 * len(fixed), _GIVE_INPUTS))
        compliance = np.divide(problem.checks, conditions.soft, out=np.zeros(len(give)), where=conditions.soft > 0)
        self._compliance = np.append(np.tile(compliance, intervals), np.zeros(2 * len(fixed)))

    def iterate(self, task: Task, inputs: Array) -> Solution:
        """Take one full step from `inputs` `(N, inputs)`. The trajectory returned is predicted to first order."""
        local = self._linearize(task, inputs)
        improved = self._step(task, local, DAMPING)
        old, change = local.solution, (improved - inputs).ravel()
        states, observed = old.states + change @ self.rollout.slopes, old.observed + change @ local.slopes
        rows = old.rows + (self._matrix[: self._count] @ change).reshape(old.rows.shape)
        return Solution(improved, states, observed, rows, old.cost, task.dt)

    def converge(self, task: Task, inputs: Array, iterations: int, tolerance: float = 1e-3) -> Solution:
        """Iterate from `inputs`, damping each step until it helps, while the gain exceeds `tolerance`."""
        local, damping, idle = self._linearize(task, inputs), DAMPING, 0
        for _ in range(iterations):
            try:
                trial = self._linearize(task, self._step(task, local, damping))
            except DivergenceError:
                damping *= 10
                continue
            price = 30 * max(local.solution.cost, trial.solution.cost)
            before, after = (self.merit(task, point.solution, price) for point in (local, trial))
            idle = idle + 1 if abs(before - after) <= tolerance * before else 0
            local, damping = (trial, damping / 3) if after <= before else (local, damping * 6)
            if idle >= 2 or damping > 1e5:
                break
        return local.solution

    def evaluate(self, task: Task, inputs: Array) -> Solution:
        """Return what `inputs` lead to."""
        return self._linearize(task, inputs).solution

    def merit(self, task: Task, solution: Solution, price: float) -> float:
        """Return the cost, plus `price` for each scale by which a hard row is broken at its worst."""
        conditions = self.problem.conditions
        broken = np.maximum((task.margins - conditions.margins - solution.rows) / conditions.scales, 0)[
            :, conditions.soft == 0
        ]
        return solution.cost + price * float(broken.max(axis=0, initial=0).sum() + broken.sum() / len(broken))

    def _linearize(self, task: Task, inputs: Array) -> _Local:
        problem, conditions, rollout = self.problem, self.problem.conditions, self.rollout
        nodes, checks = problem.intervals + 1, problem.checks
        rollout(task.start, inputs, task.time, task.dt)
        observed, by_state = self._observe(rollout.states)
        observed = observed.reshape(nodes, -1) + task.offsets
        outputs = rollout.slopes @ by_state.reshape(nodes, problem.moving, -1)
        slopes = np.concatenate([outputs, rollout.slopes[:, :, problem.model.leader_rows]], axis=2)
        rows, row_slopes = self._rows(observed[:-1], inputs.repeat(checks, axis=0), observed[1:], task.dt / checks)
        rows = rows.reshape(nodes - 1, -1).copy()
        cost, residuals = task.cost(observed[checks::checks, problem.tracked], inputs)
        cost += (np.minimum(rows - task.margins, 0) ** 2 @ conditions.soft).sum() / checks
        if not np.isfinite(cost):
            raise DivergenceError(
                "The goals or constraints are NaN along the prediction. Guard their functions.", task.time
            )
        solution = Solution(inputs, rollout.states[:, : problem.moving].copy(), observed, rows, float(cost), task.dt)
        row_slopes = row_slopes.reshape(*rows.shape, 2 * conditions.size + inputs.shape[1])[:, :, self._used]
        return _Local(solution, residuals, slopes, row_slopes)

    def _step(self, task: Task, local: _Local, damping: float) -> Array:
        problem, (inputs, _, _, rows, _, _) = self.problem, local.solution
        steps, checks, slopes = problem.steps, problem.checks, local.slopes.transpose(0, 2, 1)
        jacobian = (task.roots @ slopes[checks::checks, problem.tracked]).reshape(-1, inputs.size)
        changes = task.changes(inputs)
        hessian = jacobian.T @ jacobian
        gradient = local.residuals @ jacobian + (task.effort * inputs + task.pull * (inputs - task.anchor)).ravel()
        diagonal = hessian.reshape(-1)[:: inputs.size + 1].reshape(inputs.shape)
        diagonal += task.effort + task.pull + damping * self._curvature(task, diagonal)
        if task.smoothness.any():
            weighted = self._difference.T * np.tile(task.smoothness, steps)
            hessian += weighted @ self._difference
            gradient += weighted @ changes.ravel()

        arguments = np.concatenate([slopes[:-1], self._held, slopes[1:]], axis=1)[:, self._used]
        np.matmul(local.row_slopes, arguments, out=self._matrix[: self._count].reshape(*rows.shape, inputs.size))
        sizes = np.append(inputs.ravel()[self._bounded], changes.ravel()[self._slewed])
        m = inputs.shape[1]
        limits = np.append(problem.max_input[self._bounded % m], task.dt * problem.max_rate[self._slewed % m])
        values = np.concatenate([(rows - task.margins).ravel(), limits + sizes, limits - sizes])
        step = solve_qp(hessian, gradient, self._matrix, values, self._give, self._compliance)
        return problem.admissible(inputs + step.reshape(inputs.shape), task.previous, task.dt)

    def _curvature(self, task: Task, diagonal: Array) -> float:
        return float(diagonal.mean() + task.effort.mean()) or 1.0


def _flat(matrix: ca.SX) -> ca.SX:
    return ca.densify(ca.vec(matrix))
