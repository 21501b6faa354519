import math
import pickle

import casadi as ca
import numpy as np
import pytest

from momentctl.core.errors import InputError
from momentctl.core.tracing import trace

MATRIX = np.array([[1.0, 2.0], [3.0, 4.0]])


def accumulates(x, y):
    total = np.zeros(2)
    total += x * y
    total[0] -= x[1]
    return total


def unpacks(x, y):
    a, b = x - y
    return [np.hypot(a, b), np.arctan2(b, a)]


NUMPY_LAWS = [
    accumulates,
    unpacks,
    lambda x, y: np.exp(-0.4 * np.linalg.norm(x - y)) * (x - y),
    lambda x, y: np.where(np.linalg.norm(x - y) <= 1, y - x, 0),
    lambda x, y: np.where((x > 0) & (y < 0.5), x, np.zeros(2)),
    lambda x, y: MATRIX @ x + y @ MATRIX + x @ y + np.dot(x, y),
    lambda x, y: np.array([x[1], -np.sin(y[0])]) * np.sum(x**2),
    lambda x, y: np.tanh(np.array([x[0], y[1]])),
    lambda x, y: np.clip(x, -0.3, 0.4) + np.maximum(y, 0) + abs(x) + np.sign(y),
    lambda x, y: np.concatenate([x[1:], y[:1]]) + np.mean(x) + x.max() + x[::-1],
    lambda x, y: np.outer(x, y).sum(axis=0) + np.stack([x, y]).mean(axis=0),
    lambda x, y: x % 0.7 + np.linalg.norm(y, 1) + np.linalg.norm(y, np.inf) + 2**x,
    lambda x, y: (np.linalg.norm(x) < 1) * y + np.sum((x - y) ** 2) ** 0.75,
    lambda x, y: np.hstack([x[0], 1.0]) + np.zeros_like(x),
    lambda x, y: [1, 2.5],
]


@pytest.mark.parametrize("law", NUMPY_LAWS)
def test_a_traced_law_gives_what_the_law_gives_on_numbers(law):
    x, y = np.random.default_rng(0).normal(size=(2, 20, 2))
    expected = np.array([law(a, b) for a, b in zip(x, y, strict=True)])
    graph = pickle.loads(pickle.dumps(trace("law", law, [(2,), (2,)], 2)))
    np.testing.assert_allclose(graph(x, y), expected, atol=1e-13)
    np.testing.assert_allclose(graph.function.map(20)(x.T, y.T).full().T, expected, atol=1e-13)


def test_casadi_operations_mix_with_numpy_and_raise_no_warning():
    def law(x, y):
        r = ca.norm_2(x - y)
        return ca.if_else(r < 5, np.exp(-r) * (x - y), ca.vertcat(0, 0)) + (x - y) * ca.exp(r) + MATRIX @ x

    x, y = np.array([1.0, 2.0]), np.array([1.0, 0.0])
    expected = (np.exp(-2) + np.exp(2)) * (x - y) + MATRIX @ x
    np.testing.assert_allclose(trace("law", law, [(2,), (2,)], 2)(x, y), expected)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_ready_casadi_function_is_accepted_with_leaders_as_rows(kind):
    x, ys = kind.sym("x", 2), kind.sym("ys", 3, 2)
    graph = trace("law", ca.Function("h", [x, ys], [ys[1, :].T - x]), [(2,), (3, 2)], 2)
    np.testing.assert_allclose(graph(np.ones(2), np.arange(6.0)), [1, 2])


def test_a_leader_field_indexes_and_loops_over_leaders():
    graph = trace("law", lambda x, ys: ys[2] + sum(y - x for y in ys) + ys.mean(axis=0), [(2,), (3, 2)], 2)
    np.testing.assert_allclose(graph(np.ones(2), np.arange(6.0)), [4 + 3 + 2, 5 + 6 + 3])


@pytest.mark.parametrize("norm", [np.linalg.norm, ca.norm_2, lambda v: (v @ v) ** 0.5, lambda v: np.hypot(*v)])
def test_the_gradient_through_a_norm_is_right_where_the_points_coincide(norm):
    graph = trace("law", lambda x, y: (x - y) / (norm(x - y) + 0.1), [(2,), (2,)], 2)
    np.testing.assert_allclose(graph.jacobian(np.ones(2), np.ones(2)), [10, 0, 0, 10])
    assert np.isfinite(graph.jacobian.jacobian(np.ones(2), np.ones(2))).all()


@pytest.mark.parametrize(
    "law",
    [
        lambda x: x if x[0] > 0 else -x,
        lambda x: math.exp(x[0]) * x,
        lambda x: math.exp(ca.norm_2(x)) * x,
        lambda x: max(x[0], 0) * x,
        lambda x, y: x,
        lambda x: None,
    ],
)
def test_a_law_that_cannot_be_traced_is_named_with_a_remedy(law):
    with pytest.raises(InputError, match=r"drift.*np\.where"):
        trace("drift", law, [(2,)], 2)


def test_a_law_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match=r"drift must return shape \(2,\), got \(3,\)"):
        trace("drift", lambda x: [x[0], x[1], 0], [(2,)], 2)
