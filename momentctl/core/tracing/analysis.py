"""What can be told about a graph without running it: ranges, branches, and where exponentials end up."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf, isnan, sqrt

from momentctl.core.graph import Graph

CONDITIONS = frozenset({"less", "less_equal", "equal", "not_equal", "not", "and", "or"})

# e⁶⁸⁰ is 10²⁹⁵, which leaves a factor of 10¹³ for the chain rule before a float overflows.
_LARGEST_EXPONENT = 680.0
_EXPONENTIALS = ("exp", "expm1", "sinh", "cosh")
# These give the same for a huge operand as for an infinite one.
_SATURATING = frozenset({"inverse", "tanh", "atan", "erf", "exp", "sign", *CONDITIONS})


@dataclass(frozen=True, eq=False)
class Node:
    """One value of a graph, which lies between `lowest` and `highest`. An input has its `place`: argument and entry."""

    operation: str
    operands: tuple["Node", ...] = ()
    lowest: float = -inf
    highest: float = inf
    place: tuple[int, int] = (0, 0)

    def may_be_singular(self) -> bool:
        """Tell whether the ranges leave room for this value or its derivative to be NaN or infinite."""
        operand = self.operands[-1] if self.operation == "div" else self.operands[0]
        if self.operation in _EXPONENTIALS:
            reach = operand.highest if self.operation.startswith("exp") else max(operand.highest, -operand.lowest)
            return reach > _LARGEST_EXPONENT
        if self.operation == "sqrt":
            return operand.lowest < 0
        if self.operation in ("div", "inverse"):
            return operand.lowest <= 0 <= operand.highest
        return operand.lowest <= 0 or self.operation in ("asin", "acos", "atanh", "acosh")


def nodes_of(graph: Graph) -> tuple[list[Node], list[Node]]:
    """Return all nodes, each after its operands, and those of the result."""
    inputs = [[Node("input", place=(i, j)) for j in range(size)] for i, size in enumerate(graph.sizes)]
    nodes = [node for argument in inputs for node in argument]

    def added(node: Node) -> Node:
        nodes.append(node)
        return node

    outputs = graph.run(
        inputs,
        lambda value: added(Node("constant", (), value, value)),
        lambda name, operands: added(Node(name, tuple(operands), *_range(name, operands))),
    )
    return nodes, outputs


def guards(nodes: list[Node], outputs: list[Node]) -> dict[Node, tuple[Node, ...]]:
    """Return, for each node that the result depends on, the conditions without which it is never used."""
    found: dict[Node, tuple[Node, ...]] = dict.fromkeys(outputs, ())
    for node in reversed(nodes):
        if node not in found or node.operation in CONDITIONS:
            continue
        conditions = found[node]
        operands = node.operands
        if node.operation == "if_else_zero":
            conditions = tuple(dict.fromkeys((*conditions, operands[0])))
            operands = operands[1:]
        for operand in operands:
            found[operand] = tuple(each for each in found.get(operand, conditions) if each in conditions)
    return found


def bounded_quotients(nodes: list[Node], outputs: list[Node]) -> set[Node]:
    """Return the quotients by something non-negative whose infinity may do no harm, as in min(1/r², 10)."""
    exposed = set(outputs)
    for node in reversed(nodes):
        if node in exposed and node.operation not in _SATURATING | {"fmin", "fmax"}:
            exposed.update(node.operands[:1] if node.operation == "div" else node.operands)
    quotients = (node for node in nodes if node.operation in ("div", "inverse") and node.operands[-1].lowest == 0)
    return set(quotients) - exposed


def exponent_caps(nodes: list[Node], outputs: list[Node]) -> dict[Node, float]:
    """Return the largest argument for each exponential that can be capped without changing the result.

    That holds if it reaches the result only through denominators and functions that saturate. One that is raised to
    the power p on the way gets a p-th of the cap.
    """
    powers: dict[Node, dict[Node, float]] = {}  # For each node, the power of each exponential in it.
    highest: dict[Node, float] = {}
    escaped: set[Node] = set()
    for node in nodes:
        inner = [powers[operand] for operand in node.operands]
        carried = _carried(node, inner) if any(inner) else {}
        if carried is None:
            escaped.update(*inner)
        powers[node] = carried or {}
        if node.operation in _EXPONENTIALS and node.may_be_singular():
            powers[node] = {node: 1.0}
        for exponential, power in powers[node].items():
            highest[exponential] = max(highest.get(exponential, 1.0), power)
    escaped.update(*(powers[node] for node in outputs))
    return {node: _LARGEST_EXPONENT / power for node, power in highest.items() if node not in escaped}


def _carried(node: Node, inner: list[dict[Node, float]]) -> dict[Node, float] | None:
    """Return the powers of the exponentials in `node`, from those in its operands; `None` if they cannot be told."""
    name = node.operation
    first = inner[0]
    second = inner[-1]
    if name == "exp" and node.operands[0].highest == inf:
        return None
    if name in _SATURATING or (name in ("fmin", "fmax") and node.highest - node.lowest < inf):
        return {}
    if name == "div":
        if not any(key in second for key in first):
            return first
        # eᶻ/(1 + eᶻ)ᵖ has a limit that the cap keeps. With a second exponential it would not.
        is_bounded = len(second) == 1 and all(power <= second.get(key, inf) for key, power in first.items())
        return {key: power for key, power in first.items() if key not in second} if is_bounded else None
    if name in ("mul", "square"):
        return {key: first.get(key, 0) + second.get(key, 0) for key in first | second}
    if name in ("add", "sub", "neg", "twice", "fabs", "fmin", "fmax", "if_else_zero"):
        return {key: max(first.get(key, 0), second.get(key, 0)) for key in first | second}
    exponent = node.operands[-1]
    if name in ("pow", "constpow") and exponent.operation == "constant":
        return {key: power * exponent.lowest for key, power in first.items() if exponent.lowest > 0}
    return {key: power / 2 for key, power in first.items()} if name == "sqrt" else None


def _range(name: str, operands: Sequence[Node]) -> tuple[float, float]:
    """Bound an operation's value by interval arithmetic, as far as that is easy."""
    low = operands[0].lowest
    high = operands[0].highest
    other = operands[-1]
    nearest = max(low, -high, 0.0)
    farthest = max(high, -low)
    match name:
        case "add" | "twice":
            ends = [low + other.lowest, high + other.highest]
        case "sub":
            ends = [low - other.highest, high - other.lowest]
        case "neg":
            ends = [-high, -low]
        case "mul":
            ends = [a * b if a and b else 0.0 for a in (low, high) for b in (other.lowest, other.highest)]
        case "div" if other.lowest > 0 or other.highest < 0:
            ends = [a * (1 / b) if abs(b) < inf else 0.0 for a in (low, high) for b in (other.lowest, other.highest)]
        case "fabs":
            ends = [nearest, farthest]
        case "square":
            ends = [nearest * nearest, farthest * farthest]
        case "sqrt":
            ends = [sqrt(max(low, 0)), sqrt(max(high, 0))]
        case "pow" | "constpow" if low >= 0:
            ends = [0.0, inf]
        case "exp":
            ends = [exp(min(low, _LARGEST_EXPONENT)), exp(high) if high <= _LARGEST_EXPONENT else inf]
        case "fmin":
            ends = [min(low, other.lowest), min(high, other.highest)]
        case "fmax":
            ends = [max(low, other.lowest), max(high, other.highest)]
        case "sin" | "cos" | "tanh" | "erf" | "sign":
            ends = [-1.0, 1.0]
        case _:
            ends = [0.0, 1.0] if name in CONDITIONS else [-inf, inf]
    return (-inf, inf) if any(map(isnan, ends)) else (min(ends), max(ends))
