"""The cost and the rows of one step with their derivatives, as the laws that `trajectory.c` and `subproblem.c` map.

A step sees the vector y: w at each of its `checks` + 1 nodes, its input, and the input before.

The QP's rows are the constraints of each interval, then the inputs' finite bounds, then their rate limits, each less
its margin and divided by its scale. Below them stand the rows whose squares make up the cost's curvature: those of the
goals, then u, then the change of u.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.native import Struct, aligned_zeros
from momentctl.native.laws import law_of
from momentctl.native.source import padded
from momentctl.solvers.elements import goal_cost
from momentctl.solvers.qp.program import program_struct
from momentctl.solvers.transcription import Transcription

# On target the goals have no slope, and this share of their curvature stands in for it as the unit of cost.
_CURVATURE_SHARE = 0.1


class StageLaws:
    """The laws of the steps of `problem`. They are compiled if they are `hot`, which only a controller repays.

    Attributes:
        judge: The arguments of `EACH_STEP` → the rows; the cost, its soft part, a positive size; the worst violation.
        expand: Those, how far w moves if each state does by its scale, the allowed changes and the inputs' sizes →
            the unit of cost, the QP's values, the weights of its squares, the cost's gradient, and the rows' slopes.
        pattern: Which of the QP's rows reads which entry of y.
    """

    def __init__(self, problem: Transcription, hot: bool) -> None:
        self._problem = problem
        self._hot = hot
        conditions = problem.conditions
        checks = problem.checks
        m = problem.model.input_size
        r = len(problem.tracked)
        q = len(conditions.labels)
        lengths = [conditions.size] * (checks + 1) + [m, m]
        y = ca.SX.sym("y", sum(lengths))
        *w, u, before = ca.vertsplit(y, np.cumsum([0, *lengths]).tolist())
        lengths = [r, r * r, r, m, checks * q, checks * conditions.data_size, 3 * m, 1, q, conditions.size, m, m]
        arguments = [y, *(ca.SX.sym("given", length) for length in lengths)]
        reference, root, prices, anchor, margins, data, penalties, dt, scales, typical, changes, sizes = arguments[1:]

        scales = ca.repmat(scales, checks)
        data = ca.reshape(data, conditions.data_size, checks)
        graph = conditions.graph.function
        rows = ca.vertcat(*(graph(w[k], u, w[k + 1], dt / checks, data[:, k]) for k in range(checks)))
        scaled = (rows - margins) / scales
        tracked = problem.tracked.tolist()
        goals = w[-1][tracked, 0]
        cost = goal_cost(r, m)(ca.vertcat(goals, u, before), ca.vertcat(reference, root, prices, penalties, anchor, 1))
        soft = ca.SX(0)
        for row in np.flatnonzero(np.tile(conditions.soft, checks)):
            soft += conditions.soft[row % q] / checks * ca.fmin(rows[row] - margins[row], 0) ** 2
        size = cost + soft - ca.dot(prices, goals) + ca.sum1(ca.fabs(prices * goals))
        # A row that is NaN must spoil the total, and one that is infinite because it has no limit must not.
        spoiled = ca.sum1(ca.if_else(rows > -np.inf, 0, np.nan)) if q else 0
        hard = np.flatnonzero(np.tile(conditions.soft == 0, checks)).tolist()
        broken = ca.mmax(ca.vertcat(0, ((ca.fmin(margins, 0) - rows) / scales)[hard, 0]))
        self.judge = self._law(arguments[:-3], [rows, cost + soft + spoiled, soft, size, broken])

        root = ca.reshape(root, r, r).T
        # The unit of cost is what it changes by if every state moves by its scale, and every input by its size.
        unit = ca.dot(ca.fabs(ca.gradient(cost, w[-1])), typical)
        unit += _CURVATURE_SHARE * (ca.sumsqr(root @ ca.diag(typical[tracked, 0])))
        unit += ca.dot(ca.repmat(sizes**2, 3), penalties)
        values = ca.vertcat(scaled, *_input_rows(problem, u, before, changes, sizes))
        # Stored by columns, the transpose has the order of a compressed matrix of rows.
        slopes = ca.jacobian(ca.vertcat(values, root @ goals, u, u - before), y).T
        layout = slopes.sparsity()
        self.pattern = sparse.csr_array((np.ones(layout.nnz()), layout.row(), layout.colind()), layout.shape[::-1])
        self._constraints = values.numel()
        effort, smoothness, pull = ca.vertsplit(penalties, m)
        weights = 2 * ca.vertcat(ca.sum2(ca.fabs(root)) > 0, effort + pull, smoothness)
        self.expand = self._law(arguments, [unit, values, weights, ca.gradient(cost, y), *slopes.nonzeros()])

        state = ca.SX.sym("state", problem.model.state_size)
        scale = ca.SX.sym("scale", problem.moving)
        observed = problem.observe(state)
        slopes = ca.jacobian(observed, state[: problem.moving])
        self._observe = self._law([state], [observed])
        self._differentiate = self._law(
            [state, scale], [ca.vec(slopes[: conditions.output_size, :].T), ca.fabs(slopes) @ scale]
        )

    def problem_struct(self) -> Struct:
        """Return the `Problem` of `trajectory.c`."""
        problem = self._problem
        conditions = problem.conditions
        team = problem.model.swarm.team
        symbols = team.graph.symbols()
        alone = team.senses is None and not team.graph.reads
        linear_leaders = alone and ca.is_linear(team.graph.function(*symbols), ca.vertcat(*symbols))
        return Struct(
            "Problem",
            **problem.sizes("Problem"),
            first_leader=problem.model.leader_rows.start,
            seen=self.pattern.shape[1],
            soft=conditions.soft,
            on_followers=conditions.on_followers,
            uncertain=(conditions.on_followers | (not linear_leaders)) & (conditions.soft == 0),
            bounds=problem.input_bounds,
            max_rate=problem.max_rate,
            observe=self._observe,
            judge=self.judge,
        )

    def subproblem_struct(self, rollout: Struct, lagged: bool) -> Struct:
        """Return the `Subproblem` of `subproblem.c`. Its state begins with the last input if it is `lagged`."""
        problem = self._problem
        conditions = problem.conditions
        m = problem.model.input_size
        n = problem.moving
        lag = m * lagged
        size = lag + n + m
        seen = self.pattern.shape[1]
        readouts = aligned_zeros(seen, padded(size))
        readouts[conditions.output_size : conditions.size, lag:size] = np.eye(n + m)[problem.model.leader_rows]
        readouts[-2 * m : -m, size - m : size] = np.eye(m)
        readouts[-m:, :lag] = np.eye(m, lag)
        reach = _reach(problem)
        filled = readouts[:, :size] != 0
        filled[: -2 * m, lag:] |= np.tile(reach, (problem.checks + 1, 1))
        pattern = sparse.csr_array(self.pattern @ sparse.csr_array(filled.astype(float)))
        pairs = np.argwhere(reach[conditions.output_size :])
        # The roll-out pads its rows as the program does, so without a lag the largest array need not be copied.
        transitions = None if lagged else rollout.transitions
        return Struct(
            "Subproblem",
            **problem.sizes("Subproblem"),
            seen=seen,
            lag=lag,
            size=size,
            found=self.expand.size,
            differentiate=self._differentiate,
            expand=self.expand,
            slope_starts=self.pattern.indptr,
            slope_columns=self.pattern.indices,
            reach=pairs,
            reach_count=len(pairs),
            program=program_struct(problem.steps, m, pattern, self._constraints, transitions),
            readouts=readouts,
        )

    def _law(self, arguments: list[ca.SX], results: list[Any]) -> Struct:
        return law_of(ca.Function("law", arguments, [ca.densify(ca.vertcat(*results))]), self._hot)


def _input_rows(problem: Transcription, u: ca.SX, before: ca.SX, changes: ca.SX, sizes: ca.SX) -> list[Any]:
    """Return the distance of `u` from each of its finite bounds and rate limits, in `sizes`."""
    rows = []
    for sign, bounds in zip((1, -1), problem.input_bounds, strict=True):
        rows += [sign * (u[j] - bounds[j]) / sizes[j] for j in np.flatnonzero(np.isfinite(bounds))]
        slewed = np.flatnonzero(np.isfinite(problem.max_rate))
        rows += [(changes[j] + sign * (u[j] - before[j])) / sizes[j] for j in slewed]
    return rows


def _reach(problem: Transcription) -> Array:
    """Return which of a step's first state and input can move which entry of w in that step, `(size, n + m)`.

    Outputs may depend on everything. A leader depends on its own state and input, the clock and the common inputs,
    and on everything if it senses the crowd.
    """
    model = problem.model
    team = model.swarm.team
    n = problem.moving
    reach = np.ones((problem.conditions.size, n + model.input_size), dtype=bool)
    if team.senses is not None:
        return reach
    leaders = reach[problem.conditions.output_size :]
    leaders[:, : model.size] = False
    leaders[:, model.leader_rows] = np.kron(np.eye(team.count), np.ones((team.states, team.states)))
    leaders[:, n : n + team.input_size] = np.kron(np.eye(team.count), np.ones((team.states, team.inputs)))
    return reach
