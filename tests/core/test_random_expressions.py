"""Traces of seeded random expressions against NumPy. The guard is off, so that it cannot mend or hide a fault."""

import numpy as np
import pytest

from momentctl.core.tracing import trace
from momentctl.core.tracing.guard import Guard

# Each takes and gives vectors of two entries, and keeps their size moderate.
UNARY = [
    np.sin,
    np.tanh,
    np.abs,
    np.sign,
    np.floor,
    np.cbrt,
    np.sinc,
    np.cumsum,
    np.sort,
    np.radians,
    lambda a: -a[::-1],
    lambda a: np.exp(-(a**2)),
    lambda a: np.log1p(abs(a)),
    lambda a: np.sqrt(np.maximum(a, 0)),
    lambda a: 1 / (1 + np.exp(300 * a)),
    lambda a: np.round(a, 1),
    lambda a: (3 * a).astype(int) / 3,
    lambda a: a.clip(-0.5, 1),
    lambda a: a % 0.7,
    lambda a: np.arccos(np.clip(a, -1, 1)),
    lambda a: np.interp(a, [-1, 0, 0.3, 2], [1, 0, 2, -1]),
    lambda a: a / (np.linalg.norm(a, 1) + 0.1),
    lambda a: np.sum(a, where=a > 0) - a,
    lambda a: np.where(np.linalg.norm(a) > 0, a / np.linalg.norm(a), 1),
    lambda a: np.where(a > 0.1, np.log(a), a),
]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    np.minimum,
    np.hypot,
    np.logaddexp,
    lambda a, b: np.arctan2(a, abs(b) + 0.1),
    lambda a, b: np.where(a < b, a, -b),
    lambda a, b: ((a > 0) + (b > 0)) * a,
    lambda a, b: np.sum((a > 0) & ~(b > 0)) + b,
    lambda a, b: np.divide(a, b, out=np.ones_like(a), where=abs(b) > 0.2),
    lambda a, b: np.stack([a[0], b[1]]),
    lambda a, b: np.outer(a, b).mean(axis=0) + np.outer(a, b).max(),
    lambda a, b: a[np.argmax(b)] * b,
    lambda a, b: np.tanh(a @ b) * a,
]


def random_expression(rng, depth):
    if depth == 0:
        return [lambda x, y: x, lambda x, y: y, lambda x, y: x - y][rng.integers(3)]
    functions = UNARY if rng.random() < 0.5 else BINARY
    function = functions[rng.integers(len(functions))]
    operands = [random_expression(rng, depth - 1) for _ in range(1 if functions is UNARY else 2)]
    return lambda x, y: function(*(operand(x, y) for operand in operands))


@pytest.mark.parametrize("seed", range(4))
def test_the_trace_of_a_random_expression_agrees_with_numpy(seed, monkeypatch):
    monkeypatch.setattr(Guard, "mismatch", lambda self, graph: None)
    rng = np.random.default_rng(seed)
    for _ in range(40):
        law = random_expression(rng, depth=3)
        x, y = rng.uniform(-2, 2, (2, 10, 2))
        y[0] = x[0]
        with np.errstate(all="ignore"):
            expected = [law(a, b) for a, b in zip(x, y, strict=True)]
        graph = trace("law", law, [(2,), (2,)], 2)
        np.testing.assert_allclose(graph(x, y), expected, atol=1e-9)
        assert np.isfinite(graph.jacobian(x, y)).all()
