"""Rewrite a graph so that its derivatives are finite wherever its values are, and those values stay as they were.

Automatic differentiation meets 0·∞ in three common places:

1. Roots and angles at zero, such as ‖x − y‖ at x = y, and quotients that are then bounded, such as min(1/r², 10).
   A tiny number is added under them.
2. The branch of `np.where` that is not taken, such as d/r² at r = 0. It gets a harmless operand there.
3. An exponential that overflows in a denominator, as in 1/(1 + eᶻ). Its argument is capped.

Conditions are taken from the graph as it was written, so that `r > 0` is still false at x = y.
"""

import sys

import casadi as ca

from momentctl.core.graph import Graph, apply_symbolic
from momentctl.core.tracing.analysis import CONDITIONS, Node, bounded_quotients, exponent_caps, guards, nodes_of

# It changes no value that a float can resolve, and keeps two derivatives of a root finite. So (x − y)/‖x − y‖
# counts as zero at x = y.
_TINY = 1e-60
# Above this, log(1 + eᶻ) equals z to rounding.
_SOFTPLUS_LINEAR = 40.0
# A value at which each of these operations and its derivatives are finite, and which operand gets it.
_HARMLESS = {
    **dict.fromkeys(("inverse", "log", "log1p", "sqrt", "pow", "constpow"), (0, 1.0)),
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "asin", "acos", "atanh"), (0, 0.0)),
    "acosh": (0, 2.0),
    "div": (1, 1.0),
}
_STEPS = ("sign", "floor", "ceil")


def regularized(graph: Graph) -> Graph:
    """Return the rewritten graph."""
    nodes, outputs = nodes_of(graph)
    arguments = graph.symbols()
    rewriter = _Rewriter(nodes, outputs, arguments)
    return Graph.of(arguments, ca.vertcat(*(rewriter.safe[node] for node in outputs)))


class _Rewriter:
    """Builds two expressions for each node: `exact`, as the law gives it, and `safe`, to be differentiated."""

    def __init__(self, nodes: list[Node], outputs: list[Node], arguments: list[ca.SX]) -> None:
        self.exact: dict[Node, ca.SX] = {}
        self.safe: dict[Node, ca.SX] = {}
        self._guards = guards(nodes, outputs)
        self._caps = exponent_caps(nodes, outputs)
        self._bounded = bounded_quotients(nodes, outputs)
        for node in nodes:
            if node.operation == "input":
                self.exact[node] = arguments[node.place[0]][node.place[1]]
            elif node.operation == "constant":
                self.exact[node] = ca.SX(node.lowest)
            else:
                self.exact[node] = _exact(node, [self.exact[operand] for operand in node.operands])
        for node in nodes:
            is_kept = not node.operands or node.operation in CONDITIONS
            self.safe[node] = self.exact[node] if is_kept else self._rewritten(node)

    def _rewritten(self, node: Node) -> ca.SX:
        name = node.operation
        values = [self.safe[operand] for operand in node.operands]
        first = self.exact[node.operands[0]]
        if name == "if_else_zero":
            return apply_symbolic(name, [first, values[1]])
        if name in _STEPS:
            # The exact operand, unless it is 0/0.
            is_exact = ca.is_equal(first, values[0], 1)
            operand = first if is_exact else ca.if_else(ca.fabs(first) <= sys.float_info.max, first, values[0])
            return apply_symbolic(name, [operand])
        if (exponent := _softplus_exponent(node)) is not None:
            z = self.safe[exponent]
            return ca.log1p(ca.exp(ca.fmin(z, _SOFTPLUS_LINEAR))) + ca.fmax(z - _SOFTPLUS_LINEAR, 0)
        if node in self._bounded:
            values[-1] += _TINY
        if node in self._caps:
            values[0] = ca.fmin(values[0], self._caps[node])
            if name in ("sinh", "cosh"):
                values[0] = ca.fmax(values[0], -self._caps[node])
        elif name in _HARMLESS and node.may_be_singular():
            position, harmless = _HARMLESS[name]
            for condition in self._guards.get(node, ()):
                values[position] = ca.if_else(self.exact[condition], values[position], harmless)
        return _root(node, values, first) if name in ("sqrt", "pow", "constpow") else _smooth(name, values)


def _exact(node: Node, values: list[ca.SX]) -> ca.SX:
    if node.operation == "sqrt" and node.operands[0].lowest <= 0:
        # The same value as the plain root, but it shares the work with the safe one.
        return apply_symbolic("if_else_zero", [values[0], ca.sqrt(values[0] + _TINY)])
    return apply_symbolic(node.operation, values)


def _root(node: Node, values: list[ca.SX], exact_base: ca.SX) -> ca.SX:
    """Return a root or a power whose derivatives are finite at a base of zero."""
    base = node.operands[0]
    exponent = ca.SX(0.5) if node.operation == "sqrt" else values[1]
    if base.lowest > 0 or base.operation == "constant" or (exponent.is_constant() and not 0 < float(exponent) < 2):
        return apply_symbolic(node.operation, values)
    result = apply_symbolic(node.operation, [values[0] + _TINY, *values[1:]])
    if exponent.is_constant() and float(exponent) >= (1 if base.operation in ("sqrt", "pow", "constpow") else 0.5):
        return result
    # A high root of the tiny number would not be small: (10⁻³⁰)^0.1 is 0.001.
    is_root = ca.logic_and(exponent > 0, exponent < 1)
    return ca.if_else(ca.logic_and(exact_base == 0, is_root), _TINY**0.5, result)


def _smooth(name: str, values: list[ca.SX]) -> ca.SX:
    if name == "hypot":
        return ca.sqrt(values[0] ** 2 + values[1] ** 2 + _TINY)
    if name == "atan2":
        return ca.atan2(values[0], values[1] + ca.copysign(_TINY**0.5, values[1]))
    if name in ("asin", "acos"):
        # Their slopes are infinite at ±1, which is where a clipped cosine rests.
        other_side = ca.sqrt((1 - values[0]) * (1 + values[0]) + _TINY)
        return ca.atan2(values[0], other_side) if name == "asin" else ca.atan2(other_side, values[0])
    return apply_symbolic(name, values)


def _softplus_exponent(node: Node) -> Node | None:
    """Return z if `node` is log(1 + eᶻ)."""
    terms = node.operands
    if node.operation == "log" and terms[0].operation == "add":
        terms = tuple(term for term in terms[0].operands if not term.lowest == term.highest == 1)
    elif node.operation != "log1p":
        return None
    return terms[0].operands[0] if len(terms) == 1 and terms[0].operation == "exp" else None
