import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import expm

import momentctl as mc
from momentctl import cases

BOXES = [
    mc.Box(-2, 2),
    mc.Box([1000, -530], [1200, -500]),
    mc.Box([-1, 0, 2], [1, 3, 3]),
    mc.Box([-2, -2, -1, -1], [2, 2, 1, 1]),
]
TERMS = ["drift", "interaction", "leader_law", "leader_field", "input_matrix"]


def errors(run, truth):
    true = truth.measure(run.model.kernels)
    return np.linalg.norm(run.moments - true, axis=0) / np.linalg.norm(true, axis=0)


# A pair of points in four dimensions has a large grid, so there the terms are only tried together.
AFFINE_CASES = [*((box, [term]) for box in BOXES[:3] for term in TERMS), *((box, TERMS) for box in BOXES)]


@pytest.mark.parametrize(
    ("box", "terms"), AFFINE_CASES, ids=[f"{box.dimension}d-{'+'.join(terms)}" for box, terms in AFFINE_CASES]
)
def test_affine_laws_match_their_closed_form(box, terms):
    """Each agent follows ẋ = P x + Q mean + b, so x(t) is a matrix exponential."""
    rng, d, c = np.random.default_rng(box.dimension), box.dimension, box.center
    scales = np.outer(box.half_widths, 1 / box.half_widths)
    f, g, eta, h = (0.1 * rng.normal(size=(d, d)) * scales for _ in range(4))
    gain, u, ys = 0.1 * box.half_widths[:, None], np.array([0.7]), box.sample(2) / 2 + c / 2
    laws = {
        "drift": (lambda x: f @ (x - c), f, 0 * f, np.zeros(d)),
        "interaction": (lambda x, y: g @ (y - x), -g, g, np.zeros(d)),
        "leader_law": (lambda x, y: eta @ (y - x), -2 * eta, 0 * f, eta @ (ys - c).sum(axis=0)),
        "leader_field": (lambda x, ys: h @ (2 * ys[1] - ys[0] - x), -h, 0 * f, h @ (2 * ys[1] - ys[0] - c)),
        "input_matrix": (gain, 0 * f, 0 * f, gain @ u),
    }
    p, q, b = (sum(laws[term][i] for term in terms) for i in (1, 2, 3))
    joint = np.block([[p, q, b[:, None]], [0 * p, p + q, b[:, None]], [np.zeros((1, 2 * d + 1))]])
    agents = (box.sample(30) - c) / 2
    lifted = np.column_stack([agents, np.tile(agents.mean(axis=0), (30, 1)), np.ones(30)])
    kernels = mc.Monomials(box, 2 if d == 4 else 3)
    swarm = mc.Swarm(box, leaders=mc.SingleIntegrator(2), **{term: laws[term][0] for term in terms})
    inputs = np.append(np.zeros(2 * d), u[: "input_matrix" in terms])
    run = mc.reduce(swarm, kernels).simulate([0, 2], agents=agents + c, leaders=ys, inputs=inputs)
    expected = (lifted @ expm(2 * joint).T)[:, :d] + c
    np.testing.assert_allclose(run.moments[:, -1], kernels.moments(expected), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(run.measure(mc.Covariance())[..., -1], np.cov(expected.T, bias=True), atol=1e-6)


@pytest.fixture(scope="module")
def every_term():
    return cases.crowd(mc.Unicycle(2)).replace(
        drift=np.sin, leader_field=lambda x, ys: np.tanh(ys[0] * ys[1] - x), input_matrix=[[1, 0], [2, 1]]
    )


def test_the_matrices_in_the_users_kernels_give_the_rate(every_term):
    box = every_term.domain
    model = mc.reduce(every_term, mc.Monomials(box, 2), mc.Projection(leader_kernels=mc.Chebyshev(box, 3)))
    ys, u, m = box.sample(2), np.arange(6.0), model.kernels.moments(box.sample(9))
    state = model.state(m, ys)
    rate = model.moments(model.dynamics(state, u)).full().ravel()
    common = every_term.input_matrix @ u[4:] @ model.Lambda @ m
    np.testing.assert_allclose(model.A @ m + model.B @ m @ m + model.C(ys) @ m + common, rate, atol=1e-10)
    additive = mc.reduce(
        every_term.replace(leader_field=None), model.kernels, mc.Projection(leader_kernels=model.leader_kernels)
    )
    np.testing.assert_allclose(
        np.tensordot(model.leader_kernels(ys).sum(axis=0), model.Gamma, 1), additive.C(ys), atol=1e-10
    )


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature(), mc.Quadrature(nodes=1)], ids=repr)
def test_the_structured_jacobian_is_casadis_own_derivative(every_term, method):
    model = pickle.loads(pickle.dumps(mc.reduce(every_term, mc.Legendre(every_term.domain, 2), method)))
    state = model.state(every_term.domain.sample(50), [[1, 0, 0.3], [0, 1, 2]], project=True)
    x, u, n = ca.MX.sym("x", model.state_size), ca.MX.sym("u", 6), model.moving_size
    rate = model.dynamics(x, u)[:n]
    expected = ca.Function("f", [x, u], [rate, ca.horzcat(ca.jacobian(rate, x)[:, :n], ca.jacobian(rate, u))])
    for ours, theirs in zip(model.flow[1](state, np.arange(6)), expected(state, np.arange(6)), strict=True):
        np.testing.assert_allclose(ours.full(), theirs.full(), atol=1e-10)


def test_the_line_models_are_accurate(line_truth):
    swarm = cases.line()
    time = line_truth.time
    for kernels, early, late in [
        (mc.Monomials(swarm.domain, 14), 4.5e-3, 7.7e-3),
        (mc.Chebyshev(swarm.domain, 14), 0.12, 0.087),
        (mc.Gaussians(swarm.domain, np.linspace(-1.5, 1.5, 7), 2 / 3), 3.7e-4, 0.12),
    ]:
        error = errors(mc.reduce(swarm, kernels).simulate(time, agents=line_truth.agents[..., 0]), line_truth)
        assert error[time <= 3].max() <= early
        assert error[-1] <= late


def test_weighting_by_a_cheap_pilot_run_cuts_the_crowds_error(crowd_prediction):
    swarm, kernels = cases.crowd(), mc.Legendre(crowd_prediction.domain, 7)
    scenario = {"agents": crowd_prediction.agents[:, :, 0], "leaders": cases.crowd_path}
    pilot = mc.reduce(swarm, kernels, mc.Quadrature(nodes=18)).simulate(
        crowd_prediction.time, tolerance=1e-6, **scenario
    )
    plain, weighted = (
        errors(
            mc.reduce(swarm, kernels, method).simulate(pilot.time, tolerance=1e-7, **scenario), crowd_prediction
        ).mean()
        for method in (mc.Projection(), mc.Projection(weight=pilot))
    )
    assert weighted <= 0.02 < plain / 4


@pytest.mark.parametrize(
    "weight", [lambda x: np.exp(-(x[0] ** 2) / 0.08), np.random.default_rng(0).normal(0, 0.2, (3000, 1))]
)
def test_a_weight_makes_the_fit_best_where_it_is_high(weight):
    # Under a normal density of variance v, the best line for −x³ is −3v x; uniformly on [-1, 1] it is −0.6 x.
    swarm = mc.Swarm(mc.Box(-1, 1), drift=lambda x: -(x**3))
    model = mc.reduce(swarm, mc.Monomials(swarm.domain, 1), mc.Projection(weight=weight))
    assert model.A[1, 1] == pytest.approx(-3 * 0.04, rel=0.06)


def test_the_ornstein_uhlenbeck_variance_is_exact():
    box, time, noise = mc.Box([-3, -3], [3, 3]), np.linspace(0, 4, 9), np.array([[0.5, 0], [0.3, 0.2]])
    model = mc.reduce(mc.Swarm(box, drift=lambda x: -0.7 * x, noise=noise), mc.Chebyshev(box, 4))
    covariance = model.simulate(time, agents=[[1, -1]]).measure(mc.Covariance())
    np.testing.assert_allclose(covariance, (noise @ noise.T)[..., None] / 1.4 * (1 - np.exp(-1.4 * time)), atol=1e-8)


def test_kuramoto_oscillators_follow_ott_and_antonsen():
    swarm, time = cases.kuramoto(coupling=2), np.linspace(0, 2, 21)
    cauchy = np.append(1, np.outer(0.1 ** np.arange(1, 21), [1, 0]))
    run = mc.reduce(swarm, mc.Fourier(swarm.domain, 20)).simulate(time, moments=cauchy)
    expected = 1 / np.sqrt(1 + 99 * np.exp(-2 * time))
    assert 0.59 < expected[-1] < 0.6
    np.testing.assert_allclose(np.hypot(*run.moments[1:3]), expected, atol=1e-6)


def test_an_output_outside_the_span_says_by_how_much():
    run = mc.reduce(mc.Swarm(mc.Box(-1, 1)), mc.Monomials(mc.Box(-1, 1), 1)).simulate([0], agents=[[0.5]])
    with pytest.warns(mc.AccuracyWarning, match="0.67"):
        run.measure(mc.Covariance())


def test_a_fit_that_does_not_converge_says_so():
    swarm = mc.Swarm(mc.Box(-1, 1), drift=lambda x: np.sign(x - 0.123))
    with pytest.warns(mc.AccuracyWarning, match="drift has not converged"):
        model = mc.reduce(swarm, mc.Legendre(swarm.domain, 3), mc.Projection(tolerance=1e-9))
    assert not model.report.converged


def test_a_law_of_short_range_is_not_lost_between_the_grid_points():
    # Two coarse grids both miss this bump, whose mean over the box is 4/3 of 0.002, halved.
    swarm = mc.Swarm(mc.Box(-1, 1), drift=lambda x: np.maximum(0, 1 - ((x - 0.123) / 0.002) ** 2))
    model = mc.reduce(swarm, mc.Monomials(swarm.domain, 1), mc.Projection(tolerance=0.5))
    assert model.A[1, 0] == pytest.approx(0.004 / 3, rel=0.2)


def test_a_diverging_model_raises():
    swarm = mc.Swarm(mc.Box(-1, 1), interaction=lambda x, y: x * y)
    with pytest.raises(mc.SolverError, match="diverged at t = 2"):
        mc.reduce(swarm, mc.Legendre(swarm.domain, 1)).simulate([0, 3], agents=[[0.5]])


@pytest.mark.parametrize(
    ("swarm", "kernels", "message"),
    [
        (cases.crowd(), mc.Legendre(cases.crowd().domain, 40), "GB of memory"),
        (cases.crowd(), mc.Legendre(mc.Box(0, 1), 2), "swarm's domain"),
        (cases.kuramoto(), mc.Legendre(cases.kuramoto().domain, 2), "Fourier"),
        (cases.line(), 4, "kernels must be"),
    ],
)
def test_reduce_refuses_bad_input(swarm, kernels, message):
    with pytest.raises(mc.InputError, match=message):
        mc.reduce(swarm, kernels)
