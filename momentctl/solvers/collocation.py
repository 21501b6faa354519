"""The fully converged solve: Radau collocation of the model, handed to IPOPT with exact second derivatives."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError
from momentctl.solvers.elements import conditions_row, goal_cost, motion, observation, rate_row, slack_cost
from momentctl.solvers.nlp import Element, Scaling, assemble
from momentctl.solvers.transcription import Solution, Task, Transcription

# Two Radau points, at a third of a piece and at its end: h·ẋᵢ = Σⱼ _SLOPES[i, j]·(start, third, end)ⱼ.
_SLOPES = np.array([[-2.0, 1.5, 0.5], [2.0, -4.5, 2.5]])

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
        "mu_init": 1e-5,
        "bound_push": 1e-6,
        "bound_frac": 1e-6,
        "slack_bound_push": 1e-6,
        "slack_bound_frac": 1e-6,
        "bound_mult_init_method": "mu-based",
        "nlp_scaling_method": "none",
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
    },
}


class Collocation:
    """Solves tasks of `problem`, with `pieces` collocation elements in each interval.

    All variables are centred and scaled by the guess, so that units and origins do not matter.
    """

    def __init__(self, problem: Transcription, pieces: int, iterations: int = 300) -> None:
        self.problem, self._pieces = problem, pieces
        n, m, conditions = problem.moving, problem.model.input_size, problem.conditions
        shapes = {
            "states": (2 * pieces * problem.intervals + 1, n),
            "inputs": (problem.steps + 1, m),
            "observed": (problem.intervals + 1, conditions.size),
            "slack": (problem.intervals, len(conditions.labels)),
            "dt": (1, 1),
        }
        ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())])
        self._at = {name: np.arange(*ends[k : k + 2]).reshape(shape) for k, (name, shape) in enumerate(shapes.items())}
        self._size = int(ends[-1])
        self._build(iterations)

    def solve(self, task: Task, guess: Solution, least_time: float = 0.0) -> Solution:
        """Return the optimum nearest to `guess`.

        With `least_time`, the step may shrink below `task.dt`, and a whole `task.dt` costs that much.
        """
        problem, at, conditions = self.problem, self._at, self.problem.conditions
        positions = np.append(0, (np.arange(len(at["states"]) // 2)[:, None] + [1 / 3, 1]).ravel()) / self._pieces
        states = np.column_stack([np.interp(positions, np.arange(len(guess.states)), x) for x in guess.states.T])
        typical = np.abs(guess.inputs).max() or 1.0
        sizes = np.where(np.isfinite(problem.max_input), np.minimum(problem.max_input, 10 * typical), typical)
        spread = (
            np.ptp(guess.observed, axis=0) + 1e-3 * np.abs(guess.observed - guess.observed.mean(axis=0)).max() + 1e-9
        )
        spread[conditions.output_size :] = problem.model.scale(task.start)[problem.model.leader_rows]
        center = self._pack(states, np.vstack([task.previous, guess.inputs]), guess.observed, 0, guess.dt)
        scale = self._pack(problem.model.scale(task.start), sizes, spread, conditions.scales, task.dt)
        lower = self._pack(-np.inf, problem.input_bounds[0], -np.inf, 0, task.dt * (1e-3 if least_time else 1))
        upper = self._pack(np.inf, problem.input_bounds[1], np.inf, np.inf, task.dt)
        lower[at["states"][0]] = upper[at["states"][0]] = task.start[: problem.moving]
        lower[at["inputs"][0]] = upper[at["inputs"][0]] = task.previous
        start = np.zeros(self._size)
        start[at["slack"]] = np.maximum(task.margins - guess.rows, 0) / conditions.scales
        size = task.magnitude(guess.cost, guess.observed[problem.checks :: problem.checks, problem.tracked])
        prices = np.broadcast_to(task.prices, task.references.shape)
        spans = np.tile([1.0, 0.0], (problem.steps, 1))
        if task.elapsed is not None:
            spans[0] = [0, task.elapsed]
        unit = (size + least_time * guess.dt / task.dt) or 1.0
        each = np.ones(guess.inputs.shape)
        weights = [task.effort * each, task.smoothness * each, task.pull * each, task.anchor * each]
        parameters: dict[str, Any] = {
            "center": center,
            "scale": scale,
            "constants": task.start[problem.moving :],
            "offsets": task.offsets,
            "margins": np.broadcast_to(task.margins, guess.rows.shape),
            "data": task.data,
            "goals": np.hstack([task.references, task.roots.reshape(problem.steps, -1), prices, *weights]),
            "spans": spans,
            "factors": [unit, least_time / task.dt],
        }
        result = self._solver(
            x0=start,
            p=np.concatenate([np.ravel(value) for value in parameters.values()]),
            lbx=(lower - center) / scale,
            ubx=(upper - center) / scale,
            lbg=0,
            ubg=self._upper,
        )
        if not self._solver.stats()["success"]:
            raise SolverError(
                f"IPOPT stopped with {self._solver.stats()['return_status']}. "
                "Raise effort, pass a better guess, or check the model with validate."
            )
        v = center + scale * result["x"].full().ravel()
        dt, observed = v[at["dt"]].item() if least_time else task.dt, v[at["observed"]]
        inputs = problem.admissible(v[at["inputs"][1:]], task.previous, dt, task.elapsed)
        held = inputs.repeat(problem.checks, axis=0)
        rows = conditions.graph(observed[:-1], held, observed[1:], np.array([dt / problem.checks]), task.data)
        cost = float(result["f"]) * unit - least_time * dt / task.dt
        return Solution(inputs, v[at["states"][:: 2 * self._pieces]], observed, rows, cost, dt, converged=True)

    def _pack(self, *parts: Any) -> Array:
        vector = np.empty(self._size)
        for where, part in zip(self._at.values(), parts, strict=True):
            vector[where] = part
        return vector

    def _build(self, iterations: int) -> None:
        problem, at, conditions = self.problem, self._at, self.problem.conditions
        (n, m), q, r = (problem.moving, problem.model.input_size), len(conditions.labels), len(problem.tracked)
        shapes = {
            "center": (self._size, 1),
            "scale": (self._size, 1),
            "constants": (problem.model.state_size - n, 1),
            "offsets": (conditions.size, problem.intervals + 1),
            "margins": (q, problem.intervals),
            "data": (conditions.data_size, problem.intervals),
            "goals": (2 * r + r * r + 4 * m, problem.steps),
            "spans": (2, problem.steps),
            "factors": (2, 1),
        }
        parameters = ca.MX.sym("p", sum(rows * columns for rows, columns in shapes.values()))
        ends = np.cumsum([0, *(rows * columns for rows, columns in shapes.values())]).tolist()
        parts = zip(shapes.items(), ca.vertsplit(parameters, ends), strict=True)
        p = {name: ca.reshape(part, *shape) for (name, shape), part in parts}

        def element(function: ca.Function, parts: list[Any], given: list[Any]) -> Element:
            count = max(len(part) for part in parts)
            where = np.hstack([part.repeat(count // len(part), axis=0) for part in parts])
            return Element(function, where, ca.vertcat(*(ca.repmat(g, 1, count // g.size2()) for g in given)))

        now, before, w = at["inputs"][1:], at["inputs"][:-1], at["observed"]
        costs = [
            element(
                goal_cost(r, m),
                [w[problem.checks :: problem.checks, problem.tracked], now, before],
                [p["goals"], p["factors"]],
            ),
            element(slack_cost(problem), [at["slack"], at["dt"]], [p["factors"]]),
        ]
        rows = [
            element(motion(problem, self._pieces), [at["states"][1:], now, at["dt"]], [p["constants"]]),
            element(observation(problem), [at["states"][:: 2 * self._pieces]], [p["constants"], p["offsets"]]),
        ]
        stencil = sparse.lil_matrix((len(at["states"]) - 1, len(at["states"])))
        for first in range(0, stencil.shape[0], 2):
            stencil[first : first + 2, first : first + 3] = -_SLOPES
        identity = sparse.identity(self._size, format="csr")
        linear = [sparse.kron(stencil, sparse.identity(n)) @ identity[at["states"].ravel()], -identity[w.ravel()]]
        like = [at["states"][1:], w]
        equalities = sum(part.size for part in like)
        if q:
            rows.append(element(conditions_row(problem), [w[:-1], now, w[1:], at["dt"]], [p["margins"], p["data"]]))
            linear.append(identity[at["slack"].ravel()])
            like.append(at["slack"])
        if (slewed := np.isfinite(problem.max_rate)).any():
            rows.append(element(rate_row(problem), [now[:, slewed], before[:, slewed], at["dt"]], [p["spans"]]))
            like.append(np.tile(now[:, slewed], 2))
            linear.append(sparse.csr_matrix((like[-1].size, self._size)))
        row_scale = p["scale"][np.concatenate([part.ravel() for part in like]).tolist()]
        self._upper = np.where(np.arange(row_scale.numel()) < equalities, 0, np.inf)
        scaling = Scaling(p["center"], p["scale"], row_scale)
        self._solver = assemble(
            parameters, scaling, costs, rows, sparse.vstack(linear), _OPTIONS | {"ipopt.max_iter": iterations}
        )
