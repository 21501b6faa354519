"""A projection of laws that read parameters, inputs and the time."""

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.core.graph import Graph
from momentctl.fit.separation import InseparableError, separate

LINE = mc.Box(-2, 2)
KERNELS = mc.Legendre(LINE, 3)


def random_expression(rng, x, v, depth):
    """Return an expression that is separable by construction."""
    if depth == 0:
        leaves = [x[0], ca.exp(x[1]), v[0], v[1], ca.tanh(v[0] * v[2]), ca.sin(x[0] - 2 * v[1]), ca.cos(v[2] + x[1])]
        return leaves[rng.integers(len(leaves))]
    first = random_expression(rng, x, v, depth - 1)
    second = random_expression(rng, x, v, depth - 1)
    options = [
        first + second,
        first - 3 * second,
        -first * second,
        first / (1 + x[0] ** 2) + second,
        first / (2 + v[0] ** 2) + second / ((3 + x[1]) * ca.exp(v[1])),
        ca.if_else(x[0] < x[1], first, second),
        ca.if_else(v[2], first, second),
    ]
    return options[rng.integers(len(options))]


@pytest.mark.parametrize("seed", range(20))
def test_the_parts_times_their_factors_are_the_law(seed):
    rng = np.random.default_rng(seed)
    x = ca.SX.sym("x", 2)
    v = ca.SX.sym("v", 3)
    law = Graph.of([x, v], ca.vertcat(random_expression(rng, x, v, 2), (x[0] + v[0]) ** 3))
    separation = separate(law, fixed={})
    points = rng.uniform(-1, 1, (9, 2))
    values = rng.uniform(-1, 1, (9, 3))
    total = np.einsum("pk,pki->pi", separation.factors(values), separation.parts(points).reshape(9, -1, 2))
    assert total == pytest.approx(law(points, values), abs=1e-12)


def test_only_the_variable_inside_a_nonlinear_function_is_blamed():
    x = ca.SX.sym("x")
    v = ca.SX.sym("v", 2)
    for law in (v[0] * ca.exp(-x / v[1]), v[0] * x / (v[1] + x), ca.if_else(x < v[1], v[0], 0)):
        with pytest.raises(InseparableError) as error:
            separate(Graph.of([x, v], law), fixed={})
        assert error.value.variables == {1}


def fleeing(strength, reach):
    return mc.Swarm(
        LINE,
        drift=lambda x: -reach * x,
        interaction=lambda x, y: strength**2 * np.tanh(y - x),
        leader_law=lambda x, y: strength * (x - y) * np.exp(-((x - y) ** 2) / reach),
        leaders=mc.SingleIntegrator(1),
    )


def test_a_factor_changes_the_matrices_as_a_new_fit_would_and_a_length_is_refused_by_name():
    model = mc.reduce(fleeing(mc.Parameter("strength", 1.0), mc.Parameter("reach", 2.0)), KERNELS)
    replaced = model.replace(parameters={"strength": -3, "reach": 2})
    refitted = mc.reduce(fleeing(-3, 2), KERNELS)
    for name in ("A", "B", "Gamma"):
        assert getattr(replaced, name) == pytest.approx(getattr(refitted, name), abs=1e-6)
    assert replaced.C([[0.5]]) == pytest.approx(refitted.C([[0.5]]), abs=1e-6)
    assert replaced.residuals["leaders"] == pytest.approx(3 * model.residuals["leaders"], abs=1e-9)
    assert model.stationary and "one value of reach" in model.summary()
    with pytest.raises(mc.InputError, match=r"'reach'.*Quadrature"):
        model.replace(parameters={"reach": 1})


def test_limits_fix_the_parameters_of_their_term_alone():
    pull = mc.Parameter("pull", 1.0)
    decay = mc.Parameter("decay", 1.0)
    swarm = mc.Swarm(LINE, drift=lambda x: -decay * x, interaction=lambda x, y: pull * np.tanh(y - x))
    model = mc.reduce(swarm, KERNELS, mc.Projection(log_norm=mc.LogNormLimits(interaction=0.1)))
    assert pytest.approx(2 * model.A) == model.replace(parameters={"decay": 2}).A
    with pytest.raises(mc.InputError, match="'pull'"):
        model.replace(parameters={"pull": 2})


def test_a_leader_that_moves_changes_the_matrix_of_an_alignment():
    swarm = mc.Swarm(LINE, velocity=LINE, leader_law=lambda x, y: y[1] - x[1], leaders=mc.DoubleIntegrator(1))
    model = mc.reduce(swarm, mc.Monomials(swarm.states, 1))
    assert model.C([[0.3, 0.7]])[2] == pytest.approx([0.7, 0, -1], abs=1e-10)
    assert not model.stationary and "at rest" in model.summary()


@pytest.mark.parametrize(
    ("arguments", "method", "message"),
    [
        ({"walls": [mc.Box(0, 1)]}, mc.Projection(), "walls.*Quadrature.*Mixture"),
        ({"closed": True}, mc.Projection(), "closed=True.*Quadrature"),
        ({"traits": mc.Box([0] * 4, [1] * 4), "noise": 1}, mc.Projection(), "at most 4 states.*Mixture"),
        ({"drift": lambda x: np.tanh(x - mc.Time())}, mc.Projection(), "the Time to enter drift.*Quadrature"),
        ({"drift": lambda x: x * mc.Time()}, mc.Projection(np.inf), "reads no Input, Time"),
        ({"noise": 1}, mc.Quadrature(), "Quadrature cannot model noise.*Mixture"),
    ],
)
def test_what_a_closure_cannot_model_is_refused_with_the_one_that_can(arguments, method, message):
    swarm = mc.Swarm(LINE, **arguments)
    with pytest.raises(mc.InputError, match=message):
        mc.reduce(swarm, mc.Legendre(swarm.states, 1), method)
