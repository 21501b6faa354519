"""A trajectory of the model, and the quadratic program that approximates the problem near it."""

from concurrent.futures import ThreadPoolExecutor
from math import isfinite
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.native import will_compile
from momentctl.core.ode import DivergenceError
from momentctl.models.rollout import Feedback, Rollout
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.solvers.bound_function import build, source_of
from momentctl.solvers.qp.native_solver import NativeSolver, build_solver
from momentctl.solvers.qp.numpy_solver import NumpySolver
from momentctl.solvers.qp.program import Outcome, StageProgram
from momentctl.solvers.stages import Stages
from momentctl.solvers.transcription import Solution, Task, Transcription

# The multiplier, in units of cost for each scale, under which a hard row gives up its whole margin. Multipliers are
# usually far below 1. When rows conflict, those on the followers yield first, and the inputs' own limits last.
_FOLLOWERS_YIELD_AT = 300.0
_LEADERS_YIELD_AT = 1e4
_INPUT_COMPLIANCE = 1e-10

# An input without bounds is sized as this many times the largest so far, or the speed that crosses the domain.
_UNBOUNDED_SIZE = 3.0
# An input within this share of its size from a bound is put on it.
_SATURATED = 2e-4

# The most by which one step may magnify a change, in scales, in a QP that has broken down with the true derivatives.
_MOST_SENSITIVE = 10.0

# CasADi's interpreter needs about 0.1 ms for this many operations. Saving less is not worth a compiler's time.
_WORTH_COMPILING = 15_000


class Point(NamedTuple):
    """A trajectory that was rolled out.

    Attributes:
        values: The QP's rows, `(N, rows)`: less their margins, in scales.
        soft_cost: What the soft rows add to the solution's cost.
        size: A positive size of the cost.
        unit: The change of cost if every state and input changed by its scale. The QP is posed in this unit.
        broken: The most by which a hard row that is not waived is below zero, in scales.
    """

    solution: Solution
    values: Array
    soft_cost: float
    size: float
    unit: float
    broken: float

    @property
    def feasible(self) -> bool:
        """Whether it keeps every hard row that its task does not waive."""
        return self.broken <= TOLERANCE


class LocalModel:
    """Rolls tasks of `problem` out, and solves the Gauss–Newton program at the last trajectory.

    Call `load` for each task, then `evaluate`, and `solve` for the step from the point that was evaluated last.

    Attributes:
        program: The QP, with the results of the last `solve`.
        sizes: The typical magnitude of each input, `(inputs,)`.
    """

    def __init__(self, problem: Transcription) -> None:
        self._problem = problem
        conditions = problem.conditions
        # The libraries are compiled at the same time. The threads only wait for a compiler, and never touch CasADi.
        with ThreadPoolExecutor(2) as pool:
            solver = pool.submit(build_solver) if will_compile("the QP solver") else None
            self.stages = Stages(problem, for_compiler=solver is not None)
            worth_compiling = solver is not None and self.stages.operations >= _WORTH_COMPILING
            source = source_of(self.stages.function) if worth_compiling else None
            stages = None if source is None else pool.submit(build, source)
            self.rollout = Rollout(problem.model, problem.steps, problem.checks)
        self._library = None if solver is None else solver.result()
        self._run_stages = self.stages.bind(None if stages is None else stages.result())
        self.current: Point | None = None
        self.sizes = self.stages.given.sizes
        self._half_ranges = np.maximum(np.diff(problem.input_bounds, axis=0)[0] / 2, np.finfo(float).eps)
        self._reach = problem.model.domain.half_widths.max() / problem.steps
        self._hard_scales = (conditions.soft == 0) / conditions.scales
        yield_at = np.where(conditions.on_followers, _FOLLOWERS_YIELD_AT, _LEADERS_YIELD_AT)
        self._compliance_per_margin = self._hard_scales / yield_at
        self._soft = np.flatnonzero(np.tile(conditions.soft, problem.checks))
        self._soft_weights = (
            np.tile(conditions.soft * conditions.scales**2, problem.checks)[self._soft] / problem.checks
        )
        self._build_program(lagged=problem.slewed)

    def load(self, task: Task, inputs: Array) -> None:
        """Make `task` the one that is solved. `inputs` show how large those without bounds are."""
        problem = self._problem
        given = self.stages.given
        self._task = task
        if not self._lag and task.smoothness.any():
            self._build_program(lagged=True)
        self.rollout.start_from(task.start)
        given.scale[:] = self.rollout.scale
        given.offsets[:] = task.offsets
        given.previous[:] = task.previous
        given.references[:] = task.references
        given.roots[:] = task.roots
        given.prices[:] = task.prices
        given.penalties[0] = task.effort
        given.penalties[1] = task.smoothness
        given.penalties[2] = task.pull
        given.anchor[:] = task.anchor
        given.margins[:] = task.margins
        given.data[:] = task.data
        given.changes[:] = problem.allowed_changes(task.dt, task.elapsed) if problem.slewed else np.inf
        given.dt[0] = task.dt
        typical = max(np.abs(inputs).max(), self._reach / task.dt)
        np.minimum(self._half_ranges, _UNBOUNDED_SIZE * typical, out=self.sizes)
        self._waived = np.minimum(task.margins, 0)
        self.harden(1.0)

    def harden(self, factor: float) -> None:
        """Make the hard rows `factor` times as stiff as usual."""
        problem = self._problem
        margins = np.maximum(self.stages.given.margins, problem.conditions.margins)
        compliance = (margins * (self._compliance_per_margin / factor)).reshape(problem.steps, -1)
        self.program.compliance[:, : compliance.shape[1]] = compliance

    def evaluate(self, inputs: Array, targets: Array | None = None, feedback: bool = False) -> Point:
        """Roll `inputs` out. A trial has the `targets` `(N, n)` that the QP predicts for the start of each step.

        Its inputs are clipped to their limits, and with `feedback` they first correct the departure from the targets.
        """
        task = self._task
        rollout = self.rollout
        given = self.stages.given
        found = self.stages.found
        law = None
        if targets is not None:
            law = Feedback(self._gains(feedback), targets, self._problem.input_bounds, given.changes, task.previous)
        self.current = None
        rollout.run(inputs, task.time, task.dt, law)
        given.states[:] = rollout.states
        given.inputs[:] = rollout.inputs
        self._run_stages()
        cost, soft_cost, size, unit = found.totals.tolist()
        if not isfinite(cost + soft_cost + unit):
            raise DivergenceError(
                "The goals or constraints are NaN along the prediction. Guard their functions.", task.time
            )
        states = rollout.states[:, : self._problem.moving].copy()
        rows = found.rows.copy()
        solution = Solution(rollout.inputs.copy(), states, found.observed.copy(), rows, cost + soft_cost, task.dt)
        self.current = Point(solution, found.values.copy(), soft_cost, size, unit or 1.0, self._broken(rows))
        return self.current

    def keeps(self, rows: Array) -> bool:
        """Return whether `rows` `(K, q)` keep every hard row that the task does not waive."""
        return self._broken(rows) <= TOLERANCE

    def _broken(self, rows: Array) -> float:
        """Return the most, in scales, by which `rows` `(K, q)` break a hard row that the task does not waive."""
        return float((np.maximum(self._waived - rows, 0) * self._hard_scales).max(initial=0))

    def solve(self, damping: float, factorizations: int, rough: bool) -> Outcome:
        """Solve the program at the `current` point. Changing all inputs by their size costs `damping` units more."""
        point = self.current
        assert point is not None
        program = self.program
        found = self.stages.found
        m = program.inputs
        self._fill_dynamics()
        np.divide(found.gradient, point.unit, out=program.gradient)
        program.slopes[:] = found.slopes
        program.values[:] = found.values
        effort, smoothness, pull = self.stages.given.penalties * (2 / point.unit)
        program.weights[:, : -2 * m] = 2 / point.unit
        program.weights[:, -2 * m : -m] = effort + pull + 2 * damping / (program.stages * m) / self.sizes**2
        program.weights[:, -m:] = smoothness
        if self._soft.size:
            program.compliance[:, self._soft] = point.unit / (2 * self._soft_weights)
        outcome = self._solver(factorizations, rough)
        if not isfinite(outcome.objective):
            # Where a model is not smooth, one step's derivative can be 1e20. It describes no step worth taking, and
            # the search checks whatever is found without it.
            limits = _MOST_SENSITIVE * self.rollout.scale / np.append(self.rollout.scale, self.sizes)[:, None]
            np.clip(self._transitions, -limits, limits, out=self._transitions)
            self._fill_dynamics()
            outcome = self._solver(factorizations, rough)
        if not isfinite(outcome.objective):
            raise SolverError(
                "The quadratic program has no finite solution. Raise effort, or check the model with validate."
            )
        return outcome

    def soft_cost(self, values: Array) -> float:
        """Return what the soft rows among the QP's `values` cost."""
        return float(np.sum(np.minimum(values[:, self._soft], 0) ** 2 @ self._soft_weights)) if self._soft.size else 0.0

    def step(self) -> tuple[Array, Array]:
        """Return the last solve's change of the inputs `(N, m)`, and of the states before each step `(N, n)`."""
        step = self.program.step
        return step[:, self.program.states :], step[:, self._lag : self.program.states]

    def moved_inputs(self, inputs: Array, length: float, outcome: Outcome) -> Array:
        """Return `inputs` moved by the share `length` of the last solve's step, which had `outcome`."""
        moved = inputs + length * self.step()[0]
        if outcome.factorizations > 1:
            # An interior-point method stops just short of the bounds.
            for bound in self._problem.input_bounds:
                np.copyto(moved, bound, where=np.abs(moved - bound) < _SATURATED * self.sizes)
        return moved

    def damping_cost(self, damping: float) -> float:
        """Return what `damping` charges for the last solve's step, in units of cost."""
        return damping * float(np.mean((self.step()[0] / self.sizes) ** 2))

    def predict(self, outcome: Outcome) -> Solution:
        """Return the `current` solution moved by the whole of the last solve's step, to first order."""
        assert self.current is not None
        problem = self._problem
        program = self.program
        task = self._task
        old = self.current.solution
        size = problem.conditions.size
        inputs = problem.admissible(self.moved_inputs(old.inputs, 1.0, outcome), task.previous, task.dt, task.elapsed)
        states = old.states.copy()
        moves = program.step[:, None, None, self._lag :] @ self._transitions
        states[1:] += moves.reshape(problem.intervals, -1)
        observed = old.observed.copy()
        moves = program.readouts[:, size : (problem.checks + 1) * size] @ program.step[:, :, None]
        observed[1:] += moves.reshape(problem.intervals, size)
        cost = old.cost + outcome.objective * self.current.unit
        cost += self.soft_cost(program.reached) - self.current.soft_cost
        return Solution(inputs, states, observed, self.predicted_rows(), cost, task.dt)

    def predicted_rows(self) -> Array:
        """Return the constraints' rows `(K, q)` after the last solve's step, to first order."""
        margins = self.stages.given.margins
        scaled = self.program.reached[:, : margins.size // self._problem.steps].reshape(margins.shape)
        return scaled * self._problem.conditions.scales + margins

    def _gains(self, feedback: bool) -> Array:
        """Return the last solve's gains, or else zeros, as `Feedback` takes them."""
        program = self.program
        gains = np.zeros((program.stages, program.inputs, program.inputs + self._problem.moving))
        if feedback:
            gains[:, :, -program.states :] = program.gains
        return gains

    def _build_program(self, lagged: bool) -> None:
        """Lay the QP out. If `lagged`, its state has the last input before the model's moving states."""
        problem = self._problem
        model = problem.model
        conditions = problem.conditions
        m = model.input_size
        n = problem.moving
        self._lag = lag = m if lagged else 0
        # The derivative of y in z = (last input, state, input). Its constant entries are written here once.
        constant = np.zeros((self.stages.pattern.shape[1], lag + n + m))
        constant[conditions.output_size : conditions.size, lag:] = np.eye(n + m)[model.leader_rows]
        constant[-2 * m : -m, -m:] = np.eye(m)
        constant[-m:, :lag] = np.eye(m, lag)
        reach = constant != 0
        reach[: -2 * m, lag:] |= np.tile(_reach(problem), (problem.checks + 1, 1))
        constraints = self.stages.found.values.shape[1]
        self.program = program = StageProgram(problem.steps, lag + n, m, self.stages.pattern, constraints, reach)
        program.readouts[:] = constant
        program.transitions[:, -m:, :lag] = np.eye(m, lag)
        program.compliance[:] = _INPUT_COMPLIANCE
        self._transitions = self.rollout.transitions.reshape(problem.steps, problem.checks, n + m, n)
        self._solver = NumpySolver(program) if self._library is None else NativeSolver(self._library, program)

    def _fill_dynamics(self) -> None:
        """Write the derivatives of the next state and of y in z."""
        problem = self._problem
        program = self.program
        lag = self._lag
        size = problem.conditions.size
        outputs = problem.conditions.output_size
        jacobians = self.stages.found.readouts
        program.transitions[:, lag:, lag:] = self._transitions[:, -1]
        program.readouts[:, :outputs, lag : program.states] = jacobians[: -1 : problem.checks]
        for check in range(problem.checks):
            transition = self._transitions[:, check].transpose(0, 2, 1)
            node = program.readouts[:, (check + 1) * size : (check + 2) * size, lag:]
            np.matmul(jacobians[check + 1 :: problem.checks], transition, out=node[:, :outputs])
            node[:, outputs:] = transition[:, problem.model.leader_rows]


def _reach(problem: Transcription) -> Array:
    """Return which of a step's first state and input can move which entry of w in that step, `(size, n + m)`.

    Outputs may depend on everything. A leader depends on its own state and input, the clock and the common inputs.
    """
    model = problem.model
    team = model.swarm.team
    n = problem.moving
    reach = np.ones((problem.conditions.size, n + model.input_size), dtype=bool)
    leaders = reach[problem.conditions.output_size :]
    leaders[:, : model.size] = False
    leaders[:, model.leader_rows] = np.kron(np.eye(team.count), np.ones((team.states, team.states)))
    leaders[:, n : n + team.input_size] = np.kron(np.eye(team.count), np.ones((team.states, team.inputs)))
    return reach
