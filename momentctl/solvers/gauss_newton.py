"""Gauss–Newton on the inputs alone: one iteration for real time, or as many as it takes."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.evaluator import Evaluator
from momentctl.core.ode import DivergenceError
from momentctl.models.rollout import Rollout
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.solvers.linear_rows import LinearRows
from momentctl.solvers.qp import solve_qp
from momentctl.solvers.transcription import Solution, Task, Transcription

# The Levenberg term, relative to the mean curvature of the goals.
_DAMPING = 3e-3

# A real-time step is short if it changes no input by more than this share of its limit.
_SHORT = 0.3
# A long one may break the hard rows by this many scales more than before; the next step mends that.
_OVERSTEP = 0.1

# When rows conflict, those on the followers yield first, then those on the leaders, and the inputs' last.
_GIVE_FOLLOWERS, _GIVE_LEADERS, _GIVE_INPUTS = 1e-6, 1e-9, 1e-11


class _Local(NamedTuple):
    """A trajectory, with the goals' residuals, their derivative in the flat inputs, and that of the rows."""

    solution: Solution
    residuals: Array
    jacobian: Array
    linear: LinearRows
    priced: Array


class GaussNewton:
    """Solves tasks of `problem` by rolling the model out and condensing it into a quadratic program."""

    def __init__(self, problem: Transcription) -> None:
        self.problem, conditions = problem, problem.conditions
        self.rollout = Rollout(problem.model, problem.steps, problem.checks)
        steps, intervals, m = problem.steps, problem.intervals, problem.model.input_size
        state = ca.SX.sym("state", problem.model.state_size)
        observed = problem.observe(state)
        slopes = ca.jacobian(observed, state)[:, : problem.moving]
        self._observe = Evaluator(ca.Function("w", [state], [observed, _flat(slopes.T)]).map(intervals + 1))
        symbols = conditions.graph.symbols()
        rows = conditions.graph.function(*symbols)
        slopes = ca.jacobian(rows, ca.vertcat(*symbols[:3]))
        self._rows = Evaluator(ca.Function("c", symbols, [ca.densify(rows), _flat(slopes.T)]).map(intervals))
        self._limits = np.tile(problem.max_input, steps)
        fixed = (4 if problem.slewed else 2) * steps * m
        give = np.where(conditions.on_followers, _GIVE_FOLLOWERS, _GIVE_LEADERS)
        self._give = np.append(np.tile(give, intervals), np.full(fixed, _GIVE_INPUTS))
        compliance = np.divide(problem.checks, conditions.soft, out=np.zeros(len(give)), where=conditions.soft > 0)
        self._compliance = np.append(np.tile(compliance, intervals), np.zeros(fixed))

    def iterate(self, task: Task, inputs: Array) -> Solution:
        """Take one step from `inputs` `(N, inputs)`, and predict its trajectory to first order.

        A short step is taken on trust. A long one is tried on the model, and cut if it disappoints.
        """
        local = self._linearize(task, inputs)
        old, change = local.solution, self._step(task, local, _DAMPING) - inputs
        step = change.ravel()
        changes = change, self.rollout.deviations(change), local.linear.observed(step), local.linear.conditions(step)

        def moved(share: float) -> Solution:
            u, x, w, rows = (value + share * change for value, change in zip(old[:4], changes, strict=True))
            u = self.problem.admissible(u, task.previous, task.dt, task.elapsed)
            return Solution(u, x, w, rows, old.cost, task.dt)

        new = moved(1.0)
        sizes = np.where(np.isfinite(self._limits), self._limits, np.abs(new.inputs).max())
        return new if (np.abs(step) <= _SHORT * sizes).all() or self._confirms(task, old, new) else moved(_SHORT)

    def _confirms(self, task: Task, old: Solution, new: Solution) -> bool:
        """Return whether the model bears out enough of what the linear prediction `new` promises."""
        promised, broken = self._cost(task, new.inputs, new.observed, new.rows)[0], self.problem.conditions.broken
        try:
            actual = self._linearize(task, new.inputs).solution
        except DivergenceError:
            return False
        gains = actual.cost - promised <= 0.75 * abs(old.cost - promised) + 0.02 * self._magnitude(task, old)
        return gains and broken(actual.rows) <= broken(old.rows) + _OVERSTEP

    def converge(
        self, task: Task, inputs: Array, iterations: int, tolerance: float = 1e-3, until_feasible: bool = False
    ) -> Solution:
        """Iterate from `inputs`, damping each step until it helps, while the gain exceeds `tolerance`.

        It returns the last iterate that kept the hard rows, if any did, and with `until_feasible` the first.
        """
        local, damping, idle = self._linearize(task, inputs), _DAMPING, 0
        broken, waived = self.problem.conditions.broken, np.minimum(task.margins, 0)
        feasible = local.solution if broken(local.solution.rows - waived) <= TOLERANCE else None
        for _ in range(iterations):
            try:
                trial = self._linearize(task, self._step(task, local, damping))
            except DivergenceError:
                damping *= 10
                continue
            price = 30 * max(self._magnitude(task, point.solution) for point in (local, trial))
            before, after = (self.merit(task, point.solution, price) for point in (local, trial))
            size = before - local.solution.cost + self._magnitude(task, local.solution)
            idle = idle + 1 if abs(before - after) <= tolerance * size else 0
            local, damping = (trial, max(damping / 3, 1e-12)) if after <= before else (local, damping * 8)
            if broken(local.solution.rows - waived) <= TOLERANCE:
                feasible = local.solution
            if (until_feasible and feasible is not None) or idle >= 2 or damping > 1e6:
                break
        best = local.solution if feasible is None else feasible
        return best._replace(converged=idle >= 2 and feasible is local.solution)

    def _magnitude(self, task: Task, solution: Solution) -> float:
        checks = self.problem.checks
        return task.magnitude(solution.cost, solution.observed[checks::checks, self.problem.tracked])

    def _cost(self, task: Task, inputs: Array, observed: Array, rows: Array) -> tuple[float, Array]:
        """Return the cost, soft rows included, and the goals' residuals."""
        checks, soft = self.problem.checks, self.problem.conditions.soft
        cost, residuals = task.cost(observed[checks::checks, self.problem.tracked], inputs)
        return cost + float((np.minimum(rows - task.margins, 0) ** 2 @ soft).sum()) / checks, residuals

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
        slopes = rollout.slopes(by_state.reshape(nodes, -1, problem.moving))
        rows, row_slopes = self._rows(
            observed[:-1], inputs.repeat(checks, axis=0), observed[1:], task.dt / checks, task.data
        )
        rows = rows.reshape(nodes - 1, -1).copy()
        cost, residuals = self._cost(task, inputs, observed, rows)
        if not np.isfinite(cost):
            raise DivergenceError(
                "The goals or constraints are NaN along the prediction. Guard their functions.", task.time
            )
        solution = Solution(inputs, rollout.states[:, : problem.moving].copy(), observed, rows, float(cost), task.dt)
        row_slopes = row_slopes.reshape(*rows.shape, 2 * conditions.size + inputs.shape[1]).copy()
        jacobian = task.roots @ slopes[checks::checks, :, problem.tracked].transpose(0, 2, 1)
        linear = LinearRows(slopes, row_slopes, problem.steps, problem.slewed)
        priced = np.zeros(inputs.size)
        if np.any(task.prices):
            priced = np.einsum("kur,kr->u", slopes[checks::checks, :, problem.tracked], task.prices) / 2
        return _Local(solution, residuals, jacobian.reshape(-1, inputs.size), linear, priced)

    def _step(self, task: Task, local: _Local, damping: float) -> Array:
        """Return the inputs that solve the quadratic program at `local`."""
        problem, inputs, jacobian = self.problem, local.solution.inputs, local.jacobian
        hessian, flat = jacobian.T @ jacobian, inputs.ravel()
        gradient = local.residuals @ jacobian + (task.effort * inputs + task.pull * (inputs - task.anchor)).ravel()
        diagonal = hessian.reshape(-1)[:: inputs.size + 1].reshape(inputs.shape)
        curvature = diagonal.sum() / inputs.size + task.effort.sum() / len(task.effort)
        gradient += local.priced
        curvature += 30 * np.abs(local.priced).mean()
        diagonal += task.effort + task.pull + damping * (curvature or 1.0)
        if task.smoothness.any():
            difference = np.eye(inputs.size) - np.eye(inputs.size, k=-inputs.shape[1])
            weighted = difference.T * np.tile(task.smoothness, problem.steps)
            hessian += weighted @ difference
            gradient += weighted @ task.changes(inputs).ravel()
        lower, upper = np.tile(problem.input_bounds, problem.steps)
        values = [(local.solution.rows - task.margins).ravel(), flat - lower, upper - flat]
        if problem.slewed:
            allowed = problem.allowed_changes(task.dt, task.elapsed)
            values += [(allowed + sign * task.changes(inputs)).ravel() for sign in (1, -1)]
        step = solve_qp(hessian, gradient, local.linear, np.concatenate(values), self._give, self._compliance)
        return problem.admissible(inputs + step.reshape(inputs.shape), task.previous, task.dt, task.elapsed)


def _flat(matrix: ca.SX) -> ca.SX:
    return ca.densify(ca.vec(matrix))
