"""The fully converged solve: Radau collocation of the model, handed to IPOPT with exact second derivatives."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.core.interrupts import interruptible
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.elements import conditions_row, goal_cost, motion, observation, rate_row, slack_cost
from momentctl.solvers.nlp import Element, Scaling, Stopper, assemble
from momentctl.solvers.transcription import Solution, Task, Transcription

# Two Radau points, at a third of a piece and at its end: h·ẋᵢ = Σⱼ _SLOPES[i, j]·(start, third, end)ⱼ.
_POINTS = (1 / 3, 1.0)
_SLOPES = np.array([[-2.0, 1.5, 0.5], [2.0, -4.5, 2.5]])

# An input is scaled by its limit, but by no more than this many times the largest of the guess.
_INPUT_SCALE = 10.0
# An output that the guess holds still is scaled by this share of the others' range, or of its own if every state moved
# by its scale, and by no less than the floor.
_STILL_OUTPUT = 1e-3
_SCALE_FLOOR = 1e-9
# A step of least time may shrink to this share of its length.
_SHORTEST = 1e-3

_OPTIONS = {
    "print_time": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-5,
        "acceptable_tol": 1e-3,
        "acceptable_iter": 5,
        # The guess is nearly optimal, and IPOPT's defaults would first push it far into the interior.
        "mu_init": 1e-5,
        "bound_push": 1e-6,
        "bound_frac": 1e-6,
        "slack_bound_push": 1e-6,
        "slack_bound_frac": 1e-6,
        "bound_mult_init_method": "mu-based",
        # The program is scaled already.
        "nlp_scaling_method": "none",
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
    },
}


class Collocation:
    """Solves tasks of `problem`, with `pieces` collocation elements in each interval, in at most `iterations`.

    The variables are the states at the collocation points, the inputs, w, a slack for each row, and the step's length.
    All are centred and scaled by the guess, so that units and origins do not matter.
    """

    def __init__(self, problem: Transcription, pieces: int, iterations: int = 300) -> None:
        self.problem = problem
        self._pieces = pieces
        conditions = problem.conditions
        shapes = {
            "states": (len(_POINTS) * pieces * problem.intervals + 1, problem.moving),
            "inputs": (problem.steps + 1, problem.model.input_size),
            "observed": (problem.intervals + 1, conditions.size),
            "slack": (problem.intervals, len(conditions.labels)),
            "dt": (1, 1),
        }
        ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())])
        self._at = {name: np.arange(*ends[k : k + 2]).reshape(shape) for k, (name, shape) in enumerate(shapes.items())}
        self._size = int(ends[-1])
        self._at_nodes = self._at["states"][:: len(_POINTS) * pieces]
        self._observe_slopes = problem.observe.jacobian()
        self._stopper = Stopper()
        with interruptible():
            self._build(iterations)

    @interruptible()
    def solve(self, task: Task, guess: Solution, least_time: float = 0.0, deadline: Deadline | None = None) -> Solution:
        """Return the optimum nearest to `guess`, or `guess` if the `deadline` comes first, or raise `SolverError`.

        With `least_time`, the step may shrink below `task.dt`, and a whole `task.dt` costs that much.
        """
        problem = self.problem
        at = self._at
        deadline = deadline or Deadline()
        if not deadline.allows_iteration():
            return guess
        center, scale = self._scaling(task, guess)
        lower = self._pack(-np.inf, problem.input_bounds[0], -np.inf, 0, task.dt * (_SHORTEST if least_time else 1))
        upper = self._pack(np.inf, problem.input_bounds[1], np.inf, np.inf, task.dt)
        for name, given in (("states", task.start[: problem.moving]), ("inputs", task.previous)):
            lower[at[name][0]] = upper[at[name][0]] = given
        start = np.zeros(self._size)
        start[at["slack"]] = np.maximum(task.margins - guess.rows, 0) / task.conditions.scales
        size = task.magnitude(guess.cost, guess.observed[problem.checks :: problem.checks, problem.tracked])
        unit = (size + least_time * guess.dt / task.dt) or 1.0
        parameters: list[Any] = [center, scale, *self._parameters(task), unit, least_time / task.dt]
        self._stopper.watch(deadline)
        with interruptible():
            result = self._solver(
                x0=start,
                p=np.concatenate([np.ravel(value) for value in parameters]),
                lbx=(lower - center) / scale,
                ubx=(upper - center) / scale,
                lbg=0,
                ubg=self._upper,
            )
        if not self._solver.stats()["success"]:
            if deadline.reached:
                return guess
            raise SolverError(
                f"IPOPT stopped with {self._solver.stats()['return_status']}. "
                "Raise effort, pass a better guess, or check the model with validate."
            )
        values = center + scale * result["x"].full().ravel()
        dt = values[at["dt"]].item() if least_time else task.dt
        observed = values[at["observed"]]
        inputs = problem.admissible(values[at["inputs"][1:]], task.previous, dt, task.elapsed)
        held = inputs.repeat(problem.checks, axis=0)
        rows = problem.conditions.graph(observed[:-1], held, observed[1:], np.array([dt / problem.checks]), task.data)
        cost = float(result["f"]) * unit - least_time * dt / task.dt
        converged = task.conditions.worst(task.nodes(dt)[1:], rows - np.minimum(task.margins, 0)) is None
        return Solution(inputs, values[self._at_nodes], observed, rows, cost, dt, converged)

    def _scaling(self, task: Task, guess: Solution) -> tuple[Array, Array]:
        """Return the variables at `guess`, and their typical magnitudes."""
        problem = self.problem
        conditions = task.conditions
        pieces = np.arange(self._pieces * problem.intervals)
        positions = np.append(0, pieces[:, None] + _POINTS) / self._pieces
        states = np.column_stack([np.interp(positions, np.arange(len(guess.states)), x) for x in guess.states.T])
        center = self._pack(states, np.vstack([task.previous, guess.inputs]), guess.observed, 0, guess.dt)

        typical = np.abs(guess.inputs).max() or 1.0
        limited = np.isfinite(problem.max_input) & (problem.max_input > 0)
        sizes = np.where(limited, np.minimum(problem.max_input, _INPUT_SCALE * typical), typical)
        state_scale = problem.model.scale(task.start, conditions.lengths.task)
        slopes = self._observe_slopes(task.start, 0).full()[:, : problem.moving]
        widest = np.abs(guess.observed - guess.observed.mean(axis=0)).max()
        spread = np.ptp(guess.observed, axis=0) + _STILL_OUTPUT * np.maximum(widest, np.abs(slopes) @ state_scale)
        spread += _SCALE_FLOOR
        spread[conditions.output_size :] = state_scale[problem.model.leader_rows]
        return center, self._pack(state_scale, sizes, spread, conditions.scales, task.dt)

    def _parameters(self, task: Task) -> list[Array]:
        """Return what the program needs of `task`, in the order of `_symbols`."""
        problem = self.problem
        each = np.ones(self._at["inputs"][1:].shape)
        weights = [task.effort * each, task.smoothness * each, task.pull * each, task.anchor * each]
        prices = np.broadcast_to(task.prices, task.references.shape)
        goals = np.hstack([task.references, task.roots.reshape(problem.steps, -1), prices, *weights])
        spans = np.tile([1.0, 0.0], (problem.steps, 1))
        if task.elapsed is not None:
            spans[0] = [0, task.elapsed]
        margins = np.broadcast_to(task.margins, self._at["slack"].shape)
        return [task.start[problem.moving :], task.offsets, margins, task.data, goals, spans, task.conditions.scales]

    def _symbols(self) -> tuple[ca.MX, dict[str, ca.MX]]:
        """Return the program's flat parameters, and their named parts."""
        problem = self.problem
        conditions = problem.conditions
        r = len(problem.tracked)
        shapes = {
            "center": (self._size, 1),
            "scale": (self._size, 1),
            "constants": (problem.model.state_size - problem.moving, 1),
            "offsets": (conditions.size, problem.intervals + 1),
            "margins": (len(conditions.labels), problem.intervals),
            "data": (conditions.data_size, problem.intervals),
            "goals": (2 * r + r * r + 4 * problem.model.input_size, problem.steps),
            "spans": (2, problem.steps),
            "row_scales": (len(conditions.labels), 1),
            "unit": (1, 1),
            "time_price": (1, 1),
        }
        ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())]).tolist()
        parameters = ca.MX.sym("p", ends[-1])
        parts = zip(shapes.items(), ca.vertsplit(parameters, ends), strict=True)
        return parameters, {name: ca.reshape(part, *shape) for (name, shape), part in parts}

    def _pack(self, *parts: Any) -> Array:
        """Return the flat variables, given a value for each kind that broadcasts to its shape."""
        vector = np.empty(self._size)
        for where, part in zip(self._at.values(), parts, strict=True):
            vector[where] = part
        return vector

    def _build(self, iterations: int) -> None:
        problem = self.problem
        at = self._at
        parameters, p = self._symbols()
        now = at["inputs"][1:]
        before = at["inputs"][:-1]
        w = at["observed"]
        tracked = w[problem.checks :: problem.checks, problem.tracked]
        goals = goal_cost(len(problem.tracked), problem.model.input_size)
        costs = [
            _repeated(goals, [tracked, now, before], [p["goals"], p["unit"]]),
            _repeated(slack_cost(problem), [at["slack"], at["dt"]], [p["row_scales"], p["unit"], p["time_price"]]),
        ]

        # Each group of rows is a nonlinear element plus a linear part, and is scaled like some of the variables.
        identity = sparse.identity(self._size, format="csr")
        rows = [
            _repeated(motion(problem, self._pieces), [at["states"][1:], now, at["dt"]], [p["constants"]]),
            _repeated(observation(problem), [self._at_nodes], [p["constants"], p["offsets"]]),
        ]
        linear = [self._stencil() @ identity[at["states"].ravel()], -identity[w.ravel()]]
        scaled_like = [at["states"][1:], w]
        equalities = sum(part.size for part in scaled_like)
        if at["slack"].size:
            rows.append(_repeated(conditions_row(problem), [w[:-1], now, w[1:], at["dt"]], [p["margins"], p["data"]]))
            linear.append(identity[at["slack"].ravel()])
            scaled_like.append(at["slack"])
        if (slewed := np.isfinite(problem.max_rate)).any():
            rows.append(_repeated(rate_row(problem), [now[:, slewed], before[:, slewed], at["dt"]], [p["spans"]]))
            scaled_like.append(np.tile(now[:, slewed], 2))
            linear.append(sparse.csr_matrix((scaled_like[-1].size, self._size)))

        row_scale = p["scale"][np.concatenate([part.ravel() for part in scaled_like]).tolist()]
        self._upper = np.where(np.arange(row_scale.numel()) < equalities, 0, np.inf)
        options = _OPTIONS | {"ipopt.max_iter": iterations, "iteration_callback": self._stopper}
        scaling = Scaling(p["center"], p["scale"], row_scale)
        self._solver = assemble(parameters, scaling, costs, rows, sparse.vstack(linear), options)

    def _stencil(self) -> Any:
        """Return the matrix that takes the flat states to minus h·ẋ at each collocation point."""
        points = len(self._at["states"])
        stencil = sparse.lil_matrix((points - 1, points))
        for first in range(0, points - 1, len(_POINTS)):
            stencil[first : first + len(_POINTS), first : first + len(_POINTS) + 1] = -_SLOPES
        return sparse.kron(stencil, sparse.identity(self.problem.moving))


def _repeated(function: ca.Function, variables: list[Any], parameters: list[Any]) -> Element:
    """Return `function` over the rows of `variables` and the columns of `parameters`. Shorter ones are repeated."""
    count = max(len(part) for part in variables)
    where = np.hstack([part.repeat(count // len(part), axis=0) for part in variables])
    return Element(function, where, ca.vertcat(*(ca.repmat(part, 1, count // part.size2()) for part in parameters)))
