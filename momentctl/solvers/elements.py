"""The small functions (variables, parameters) → values that the collocated program is made of."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np

from momentctl.solvers.transcription import Transcription

# What a hard row pays for each scale of violation, in units of the guess's cost. With this slack every
# program is feasible, and an impossible one shows which row has to give.
_PRICE = 1e3


def goal_cost(tracked: int, inputs: int) -> ca.Function:
    """Return the cost of one step, as `Task` defines it."""

    def cost(w: Any, u: Any, before: Any, reference: Any, root: Any, prices: Any, weights: Any, factors: Any) -> Any:
        effort, smoothness, pull, anchor = ca.vertsplit(weights, inputs)
        penalties = effort * u**2 + smoothness * (u - before) ** 2 + pull * (u - anchor) ** 2
        goals = ca.sumsqr(ca.reshape(root, tracked, tracked).T @ (w - reference)) + ca.dot(prices, w)
        return (goals + ca.sum1(penalties)) / factors[0]

    return _element(cost, [tracked, inputs, inputs], [tracked, tracked**2, tracked, 4 * inputs, 2])


def slack_cost(problem: Transcription) -> ca.Function:
    """Return the cost of one interval's slack, and its share of the cost of time."""
    conditions = problem.conditions
    prices, soft = ca.DM(_PRICE * (conditions.soft == 0) / conditions.scales), ca.DM(conditions.soft / problem.checks)

    def cost(slack: Any, dt: Any, factors: Any) -> Any:
        return ca.dot(prices, slack) + (ca.dot(soft, slack**2) + factors[1] * dt / problem.intervals) / factors[0]

    return _element(cost, [len(conditions.labels), 1], [2])


def motion(problem: Transcription, pieces: int) -> ca.Function:
    """Return the change of the moving states over one piece, at the rate of one collocation point."""
    model, n = problem.model, problem.moving

    def change(x: Any, u: Any, dt: Any, constants: Any) -> Any:
        return dt / (problem.checks * pieces) * model.dynamics(ca.vertcat(x, constants), u)[:n]

    kind = ca.SX if model.dynamics.is_a("SXFunction") else ca.MX
    return _element(change, [n, model.input_size, 1], [model.state_size - n], kind)


def observation(problem: Transcription) -> ca.Function:
    """Return w at one node, with its offset."""
    sizes = [problem.model.state_size - problem.moving, problem.conditions.size]
    return _element(lambda x, rest, offset: problem.observe(ca.vertcat(x, rest)) + offset, [problem.moving], sizes)


def conditions_row(problem: Transcription) -> ca.Function:
    """Return the room that one interval's rows leave beyond their margins."""
    graph = problem.conditions.graph

    def room(before: Any, u: Any, after: Any, dt: Any, margins: Any, data: Any) -> Any:
        return graph.function(before, u, after, dt / problem.checks, data) - margins

    return _element(room, graph.sizes[:4], [graph.size, graph.sizes[4]])


def rate_row(problem: Transcription) -> ca.Function:
    """Return the room that one step leaves to the limits on the inputs' rates."""
    limits = ca.DM(problem.max_rate[np.isfinite(problem.max_rate)])

    def room(u: Any, before: Any, dt: Any, span: Any) -> Any:
        allowed = (span[0] * dt + span[1]) * limits
        return ca.vertcat(allowed - (u - before), allowed + (u - before))

    return _element(room, [limits.numel(), limits.numel(), 1], [2])


def _element(
    body: Callable[..., Any], variables: Sequence[int], parameters: Sequence[int], kind: Any = ca.SX
) -> ca.Function:
    symbols = [kind.sym("v", sum(variables)), kind.sym("p", sum(parameters))]
    parts = [
        part
        for symbol, sizes in zip(symbols, (variables, parameters), strict=True)
        for part in ca.vertsplit(symbol, [0, *accumulate(sizes)])
    ]
    return ca.Function("element", symbols, [ca.densify(body(*parts))])
