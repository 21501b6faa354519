"""The mixture as a CasADi system: its rules, Jacobians, files and exports."""

import pickle

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.models.mixture import terms
from momentctl.models.mixture.cubature import normal_rule
from momentctl.models.rollout import Rollout
from tests.models.mixture.helpers import PLANE, cloud, final, mixture, wind


def everything(**options):
    """Return a swarm with a parameter, an input, the time, a jump and leaders with inertia."""
    fear = mc.Parameter("fear", 1.5)

    def flee(x, y):
        offset = x[:2] - y[:2]
        return fear * np.where(np.sum(offset**2) < 2, offset, 0) + 0.1 * y[-2:] * np.cos(mc.Time() * x[0])

    def huddle(x, y):
        return mc.Input("gain") * np.sin(y[:2] - x[:2]) * (1 + x[-1] ** 2)

    return mc.Swarm(
        **{"interaction": huddle, "leader_law": flee, "noise": 0.3, "leaders": mc.DoubleIntegrator(1), **options}
    )


SWARMS = {
    "walls": lambda: everything(domain=PLANE, walls=[mc.Ball([1.5, 0], 0.5), mc.Box([-9, 1], [9, 2])], closed=True),
    "inertia": lambda: everything(domain=PLANE, velocity=PLANE, walls=[mc.Box([-9, 1], [9, 2])]),
    "cylinder": lambda: everything(domain=mc.Box([-1, -4], [1, 4], periodic=[True, False]), traits=mc.Box(-4, 4)),
}


@pytest.mark.parametrize(("fine", "coarse"), [(0, 0), (1, 0), (2, 0), (3, 0), (2, 1), (2, 2), (3, 5), (6, 4)])
def test_rules_have_the_first_moments_of_a_normal(fine, coarse):
    points, weights = normal_rule(fine, coarse, 4)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    assert len(weights) <= 768
    np.testing.assert_allclose((points.T * weights) @ points, np.eye(fine + coarse), atol=1e-12)
    np.testing.assert_allclose(weights @ (points + points**3), 0, atol=1e-12)
    if fine <= 3:
        np.testing.assert_allclose(weights @ points[:, :fine] ** 6, 15)


@pytest.mark.parametrize(("name", "by_columns"), [("walls", False), ("inertia", True), ("cylinder", False)])
def test_the_jacobian_is_that_of_the_rate(name, by_columns, monkeypatch):
    monkeypatch.setattr(terms, "_MOST_INSTRUCTIONS", 0 if by_columns else np.inf)
    swarm = SWARMS[name]()
    model = mixture(swarm, 3)
    agents = np.random.default_rng(0).uniform(-0.9, 0.9, (60, swarm.states.dimension))
    state = model.state(agents=agents, leaders=[[0.5, -1, 0.3, 0.2]], time=0.7)
    inputs = np.array([0.1, -0.2, 0.8])
    rate, jacobian = model.flow[1](state, inputs)
    np.testing.assert_allclose(rate, model.dynamics(state, inputs)[: model.moving_size], atol=1e-12)
    point = np.append(state, inputs)
    steps = 1e-6 * np.delete(np.eye(len(point)), np.s_[model.moving_size : model.state_size], axis=0)

    def at(point):
        return model.flow[0](point[: len(state)], point[len(state) :]).full().ravel()

    slopes = [(at(point + step) - at(point - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jacobian.full().T, slopes, atol=1e-6, rtol=1e-6)


def test_casadi_can_differentiate_the_dynamics_twice_even_without_spread():
    model = mixture(SWARMS["walls"](), 2)
    state = ca.MX.sym("state", model.state_size)
    hessian, gradient = ca.hessian(ca.sumsqr(model.dynamics(state, [0, 0, 1])), state)
    derivatives = ca.Function("derivatives", [state], [ca.horzcat(hessian, gradient)])
    assert np.isfinite(derivatives(model.state(agents=[[0, 0]], leaders=[[1, -1]])).full()).all()


def test_a_model_survives_a_file_and_a_pickle(tmp_path):
    swarm = SWARMS["walls"]()
    model = mc.reduce(swarm, mc.Legendre(PLANE, 2), mc.Mixture(2, order=3)).replace(parameters={"fear": 0.7})
    state = model.state(agents=cloud([0, 0], 0.2), leaders=[[0.5, -1]])
    rate = model.dynamics(state, [0, 0, 1])
    model.save(tmp_path / "model.npz")
    for copy in (mc.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.state(agents=cloud([0, 0], 0.2), leaders=[[0.5, -1]]), state)
        np.testing.assert_allclose(copy.dynamics(state, [0, 0, 1]), rate, atol=1e-13)


def test_replacing_a_parameter_shares_the_functions():
    model = mixture(mc.Swarm(PLANE, drift=lambda x: -mc.Parameter("pull", 1.0) * x), 2)
    changed = model.replace(parameters={"pull": 3.0})
    assert changed.flow is model.flow
    assert final(changed.simulate([0, 1], agents=[[1, 0]]), mc.Centroid())[0] == pytest.approx(np.exp(-3))


def test_an_equilibrium_and_its_poles():
    line = mc.Box(-3, 3)
    model = mixture(mc.Swarm(line, drift=lambda x: -2 * x, noise=1, input_matrix=[[1]]), 1)
    rest = model.equilibrium(agents=cloud([1], 0.3), inputs=[1])
    np.testing.assert_allclose(rest.state[:2], [0.5, 0.25], atol=1e-8)
    np.testing.assert_allclose(np.sort(model.linearize(rest).poles().real), [-4, -2], atol=1e-7)


def test_the_compiled_controller_decides_as_the_interpreted_one(monkeypatch):
    def decide():
        model = mixture(mc.cases.kuramoto(pacemaker=1, noise=0.3), 2)
        mpc = mc.MPC(model, [mc.Track(mc.Mean(np.sin), [0.5])], horizon=5, dt=0.2)
        return mpc.step(0, agents=cloud([0], 0.4), leaders=[[0]]).input

    interpreted = decide()
    monkeypatch.delenv("MOMENTCTL_COMPILE")
    np.testing.assert_allclose(decide(), interpreted, rtol=1e-6)
    assert interpreted[0] > 0.1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mc.Mixture(0), "components must be a whole number"),
        (lambda: mc.Mixture(2.5), "components must be a whole number"),
        (lambda: mc.Mixture(1000), "at most 64"),
        (lambda: mc.Mixture(order=1), "order"),
        (lambda: mc.Mixture(order=50), "at most 12"),
        (lambda: mixture(mc.Swarm(mc.Box([0] * 16, [1] * 16)), 64), "memory.*fewer components"),
        (lambda: mixture(mc.Swarm(PLANE), 2).gaussians(np.zeros(3)), "state must have shape"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


def test_a_controller_predicts_a_flock_that_is_pressed_along_a_fence_and_round_its_end():
    swarm = mc.Swarm(PLANE, drift=wind(0.6, 0.2), noise=0.1, walls=[mc.Box([0, -9], [0.4, 1])])
    model = mixture(swarm, 3)
    agents = swarm.expelled(cloud([-0.1, 0.3], [0.1, 0.5]))
    agents = agents[agents[:, 0] <= 0]
    rollout = Rollout(model, steps=40, checks=1)
    rollout(model.state(agents=agents), np.zeros((40, 0)), 0, 0.25)
    accurate = final(model.simulate([0, 10], agents=agents, tolerance=1e-6), mc.Centroid())
    assert accurate[0] > 2
    np.testing.assert_allclose(model.output(mc.Centroid())(rollout.states[-1]).full().ravel(), accurate, atol=0.2)
