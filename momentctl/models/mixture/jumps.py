"""Blend a law's jumps over the distance between cubature points.

The mean of a step over a Gaussian is smooth, but a rule's sum jumps whenever one point crosses the step. Such a
rate has no useful derivative, and an integrator stalls where a point slides along the step.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.graph import Graph, apply_symbolic
from momentctl.core.operations import OPERATIONS

_STEPS = ("less", "less_equal", "sign")
# Keeps the root's derivative finite where a step's argument has no gradient.
_TINY = 1e-100


def blended(law: Graph, widths: ca.SX, arguments: Sequence[ca.SX], samples: Sequence[Array]) -> ca.SX:
    """Return `law` at `arguments`, with each step spread over `widths` along the entries of the first argument.

    Entries with a structural zero in `widths` do not count. A comparison that comes out the same on all `samples`
    is a guard, such as r > 0, and stays sharp.
    """
    crossed = iter(_crossed_steps(law, samples))
    soft: set[int] = set()

    def apply(name: str, values: Sequence[ca.SX]) -> ca.SX:
        if name in _STEPS and next(crossed):
            result = _soft_step(name, values, arguments[0], widths)
        elif any(value.element_hash() in soft for value in values):
            result = _soft_logic(name, values, values[0].element_hash() in soft)
        else:
            result = None
        if result is None:
            return apply_symbolic(name, values)
        if name not in ("sign", "if_else_zero"):
            soft.add(result.element_hash())
            alive.append(result)
        return result

    # An expression's hash is its address, so none may be freed while the set is in use.
    alive: list[ca.SX] = []
    return ca.vertcat(*law.run(arguments, ca.SX, apply))


def _crossed_steps(law: Graph, samples: Sequence[Array]) -> list[bool]:
    """Return, for each step of `law` in turn, whether the samples lie on both of its sides."""
    crossed = []

    def apply(name: str, values: Sequence[Any]) -> Any:
        result = OPERATIONS[name].numpy(*values)
        if name in _STEPS:
            crossed.append(bool(np.any(result > 0) and np.any(result <= 0)))
        return result

    with np.errstate(all="ignore"):
        law.run([sample.T for sample in samples], np.float64, apply)
    return crossed


def _soft_step(name: str, values: Sequence[ca.SX], point: ca.SX, widths: ca.SX) -> ca.SX | None:
    """Return a cubic ramp in place of the step, or `None` if no entry with a width moves its argument."""
    gap = values[0] if name == "sign" else values[1] - values[0]
    changes = ca.sparsify(ca.jacobian(gap, point).T * widths)
    if changes.nnz() == 0:
        return None
    s = ca.fmin(ca.fmax(gap / ca.sqrt(ca.sumsqr(changes) + _TINY), -1), 1)
    ramp = s * (3 - s**2) / 2
    return ramp if name == "sign" else (1 + ramp) / 2


def _soft_logic(name: str, values: Sequence[ca.SX], first_is_soft: bool) -> ca.SX | None:
    """Return a logical operation on probabilities, or `None` for any other operation."""
    if name == "not":
        return 1 - values[0]
    if name == "and":
        return values[0] * values[1]
    if name == "or":
        return values[0] + values[1] - values[0] * values[1]
    if name == "if_else_zero" and first_is_soft:
        return apply_symbolic(name, [values[0], values[0] * values[1]])
    return None
