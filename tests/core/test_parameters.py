import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicHermiteSpline

from momentctl.core.errors import InputError
from momentctl.core.externals import Externals
from momentctl.core.parameters import Curve, Input, Parameter, Time, from_record
from momentctl.core.tracing import trace

GAIN = Parameter("gain", 1.5, lower=0, upper=4)
MATRIX = Parameter("matrix", [[1.0, 2.0], [3.0, 4.0]])
WIND = Parameter("wind", [0.5, -1.0])
FEAR = Curve("fear", [0, 0.5, 2, 3], [2, 1, 0.5, 9], beyond=0)
X = np.array([0.7, -0.4])

# Each is a function of x and of three things that are either parameters or their plain values.
USES = [
    lambda x, g, m, w: g * x + x * g - g + x / g + g**2 + 2**g + (-g) + abs(g),
    lambda x, g, m, w: m @ x + x @ m + m.T @ w + w,
    lambda x, g, m, w: np.exp(-g) * w[::-1] + m[0, 1] + m[1] + np.sum(m) + m.sum(axis=0) + len(w),
    lambda x, g, m, w: np.array([g, 1.0]) * x + np.array([-g, w[0]]),
    lambda x, g, m, w: np.exp(np.array([g, g])) + np.ones(2) * g + np.asarray(w),
    lambda x, g, m, w: [g, 0],
    lambda x, g, m, w: w,
    lambda x, g, m, w: np.where(x < g - 1, g, w) + np.clip(x, -g, g) + np.maximum(g, x) + (g > x),
    lambda x, g, m, w: np.linalg.norm(w) * np.dot(m, x) + np.hstack([g, x[0]]) + sum(entry for entry in w),
    lambda x, g, m, w: np.diag([g, 2.0]) @ x + np.full(2, g) + w * [1, 2],
]


@pytest.mark.parametrize("use", USES)
def test_a_parameter_is_its_value_outside_a_trace_and_can_be_changed_after_one(use):
    expected = use(X, GAIN.value, MATRIX.value, WIND.value)
    np.testing.assert_allclose(np.array(use(X, GAIN, MATRIX, WIND), dtype=float), expected)
    graph = trace("law", lambda x: use(x, GAIN, MATRIX, WIND), [(2,)], 2)
    np.testing.assert_allclose(graph(X), expected)
    np.testing.assert_allclose(graph.function(X).full().ravel(), expected)

    values = {"gain": 0.3, "matrix": -MATRIX.value.T, "wind": np.array([2.0, 3.0])}
    changed = Externals([GAIN, MATRIX, WIND]).replace(values)
    expected = use(X, *values.values())
    np.testing.assert_allclose(changed.bind(graph)(X), expected)
    np.testing.assert_allclose(changed.open(graph)(X, np.zeros(0), changed.context()), expected)


def test_a_parameter_serves_math_and_casadi():
    assert math.exp(GAIN) == math.exp(1.5)
    assert f"{GAIN:.2f}" == "1.50"
    graph = trace("law", lambda x: ca.exp(GAIN) * x + ca.norm_2(x) * GAIN + FEAR(ca.norm_2(x)), [(2,)], 2)
    changed = Externals.of([graph]).replace({"gain": 2})
    r = np.hypot(*X)
    np.testing.assert_allclose(changed.bind(graph)(X), np.exp(2) * X + 2 * r + FEAR(r))


def test_a_table_may_have_parameters_for_its_points_and_a_power_for_its_exponent():
    knots = Parameter("knots", [0, 0.6, 0.61, 2])
    graph = trace("law", lambda x: np.interp(x, knots, [0, 1, 3, 4]) + abs(x) ** GAIN, [(2,)], 2)
    changed = Externals.of([graph]).replace({"knots": [-1, 0, 1, 2], "gain": 0.1}).bind(graph)
    np.testing.assert_allclose(changed(np.array([0.0, 0.5])), [1, 2 + 0.5**0.1])


def test_inputs_are_sorted_and_the_time_follows_the_parameters():
    second = Input("b", 1, 2)
    first = Input("a")
    graph = trace("law", lambda x: [second * np.sin(Time()) * x[0], first**2 * GAIN], [(2,)], 2)
    externals = Externals.of([None, graph, pickle.loads(pickle.dumps(graph))])
    np.testing.assert_array_equal(externals.input_bounds, [[-np.inf, 1], [np.inf, 2]])
    np.testing.assert_array_equal(externals.context(7), [1.5, 7])
    arguments = (X, np.array([3.0, 2.0]), externals.context(7))
    np.testing.assert_allclose(externals.open(graph)(*arguments), [2 * np.sin(7) * X[0], 13.5])
    np.testing.assert_allclose(externals.open(graph.jacobian)(*arguments), [2 * np.sin(7), 0, 0, 0])


def test_a_curve_is_the_hermite_spline_with_parabolic_slopes_and_level_ends():
    np.testing.assert_array_equal(FEAR.values, [2, 1, 0.5, 0])
    slopes = np.gradient(FEAR.values, FEAR.points) * [0, 1, 1, 0]
    spline = CubicHermiteSpline(FEAR.points, FEAR.values, slopes)
    r = np.r_[np.linspace(-1, 4, 41), FEAR.points]
    graph = trace("law", FEAR, [(1,)], 1)
    np.testing.assert_allclose(FEAR(r), spline(r.clip(0, 3)), atol=1e-14)
    np.testing.assert_allclose(graph(r[:, None])[:, 0], FEAR(r), atol=1e-14)
    np.testing.assert_allclose(graph.jacobian(r[:, None])[:, 0], spline(r.clip(0, 3), 1), atol=1e-14)


def test_a_curve_is_linear_in_its_values_and_does_not_read_the_fixed_one():
    graph = trace("law", FEAR, [(1,)], 1).opened
    r, values = graph.symbols()
    assert ca.is_linear(graph.function(r, values), values)
    assert not ca.depends_on(graph.function(r, values), values[-1])


def test_records_rebuild_every_kind():
    for external in (GAIN, MATRIX, FEAR, Curve("free", [0, 1]), Input("u", 1), Time()):
        rebuilt = from_record(external.record())
        assert repr(rebuilt) == repr(external)
        assert rebuilt.same_as(external)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Parameter("a", 5, upper=4), "'a' must be within its bounds"),
        (lambda: Parameter("a", [1, 2], lower=[0, 0, 0]), r"lower of 'a' must have shape \(2,\)"),
        (lambda: Parameter("a", np.nan), "must be finite"),
        (lambda: Parameter(1.5, "a"), "must be some text"),
        (lambda: Input("u", 1, -1), "at most upper"),
        (lambda: Curve("c", [0, 2, 1]), "increasing"),
        (lambda: Curve("c", [0, 1, 2], [1, 2]), r"shape \(3,\)"),
        (lambda: 2 * Time(), "only inside a law"),
        (lambda: Externals([GAIN]).replace({"gian": 1}), "unknown name 'gian'. Pass 'gain'"),
        (lambda: Externals([GAIN]).replace({"gain": -1}), "from 0 to 4, got -1"),
        (lambda: Externals([WIND]).replace({"wind": [1, 2, 3]}), r"shape \(2,\)"),
        (lambda: Externals([Input("u")]).replace({"u": 1}), "It is an Input"),
        (lambda: Externals([GAIN, Input("gain")]), "duplicate 'gain'"),
        (lambda: trace("law", lambda x: Parameter("a", 1) * x + Parameter("a", 1), [(2,)]), "duplicate 'a'"),
        (lambda: trace("kernels", lambda x: GAIN * x, [(2,)], externals=False), "its argument alone"),
        (lambda: trace("law", lambda x: math.exp(GAIN) * x, [(2,)]), r"np\.exp"),
        (lambda: from_record({"kind": "Box"}), "saved symbol"),
    ],
)
def test_bad_use_is_refused(action, message):
    with pytest.raises(InputError, match=message):
        action()
