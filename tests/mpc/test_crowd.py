"""The paper's crowd under the compiled controller."""

import pickle

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases

STRENGTH = mc.Parameter("strength", 1.0)


def follow(x, y):
    r = np.linalg.norm(x - y)
    return STRENGTH * (0.09 + 6 * np.exp(-r / 50) - 6 / (r + 0.1)) * (y - x)


SWARM = cases.crowd().replace(leader_law=follow)
ROOM = SWARM.domain
CORNERS = cases.crowd_corners()
CROWD = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 2))
GATHERED = np.random.default_rng(0).normal(-1.1, 0.1, (150, 2))
STRONGER = SWARM.replace(parameters={"strength": 1.2})
START = {"agents": CROWD, "leaders": CORNERS}
EIGHT = mc.Track(mc.Centroid(), lambda t: [0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])


def turning(t):
    turn = np.array([[np.cos(0.3 * t), -np.sin(0.3 * t)], [np.sin(0.3 * t), np.cos(0.3 * t)]])
    return turn @ np.diag([0.04, 0.008]) @ turn.T


ELLIPSE = [
    mc.Track(mc.Centroid(), lambda t: [0.5 * np.sin(0.4 * t), 0.3 * np.sin(0.8 * t)]),
    mc.Track(mc.Covariance(), turning, 25),
]


@pytest.fixture(scope="module")
def projected():
    return mc.reduce(SWARM, mc.Legendre(ROOM, 4), mc.Projection(leader_kernels=mc.Legendre(ROOM, 7)))


@pytest.fixture(scope="module")
def nodes():
    return mc.reduce(SWARM, mc.Legendre(ROOM, 4), mc.Quadrature())


def test_the_crowd_follows_the_eight_within_its_input_limits(projected):
    run = mc.closed_loop(
        SWARM, mc.MPC(projected, [EIGHT], horizon=20, dt=0.1), agents=CROWD, leaders=CORNERS, duration=10
    )
    errors = run.agents.mean(axis=0) - np.array(EIGHT.reference(run.time))
    assert run.rms(after=2) == pytest.approx(np.sqrt(np.mean(np.sum(errors[:, 20:] ** 2, axis=0))))
    assert run.rms(after=2) <= 0.01
    assert np.abs(run.inputs).max() <= 1.5
    assert [ax.get_ylabel() for ax in run.plot()] == ["y", "centroid", "inputs"]


def test_the_crowd_takes_the_turning_ellipse(nodes):
    mpc = mc.MPC(nodes, ELLIPSE, horizon=20, dt=0.1, effort=1e-4)
    run = mc.closed_loop(SWARM, mpc, agents=CROWD, leaders=CORNERS, duration=10)
    assert run.rms(0, after=2) <= 0.005
    assert run.rms(1, after=2, relative=True) <= 0.02


def test_the_ellipse_survives_a_stronger_plant_and_a_noisy_changing_sample(nodes):
    mpc = mc.MPC(nodes, ELLIPSE, horizon=20, dt=0.1, effort=1e-4)
    run = mc.closed_loop(STRONGER, mpc, **START, duration=6, measurement_noise=0.01, seen=lambda t: 80 + int(7 * t))
    assert run.rms(0, after=2) <= 0.04
    assert run.rms(1, after=2, relative=True) <= 0.25


def test_a_filter_holds_the_ellipse_from_a_late_noisy_sample_with_losses_and_finds_the_strength(nodes):
    estimator = mc.KalmanFilter(0.05, {"strength": 0.3})
    mpc = mc.MPC(nodes, ELLIPSE, horizon=20, dt=0.1, effort=1e-4, estimator=estimator, delay=3)
    sensor = {"seen": 100, "measurement_noise": 0.05, "lost": lambda t: round(10 * t) % 5 == 4}
    run = mc.closed_loop(STRONGER, mpc, **START, duration=6, **sensor)
    assert run.rms(0, after=2) <= 0.002
    assert run.rms(1, after=2, relative=True) <= 0.05
    assert run.parameters["strength"][-1] == pytest.approx(1.2, rel=0.02)


def test_the_crowd_goes_round_the_disc_without_a_plan(nodes):
    disc = mc.Ball([0, 0], 0.35)
    mpc = mc.MPC(
        nodes, mc.Reach(mc.Centroid(), [1.1, 1.1]), horizon=20, dt=0.1, constraints=[mc.Avoid(disc), mc.Separation(0.3)]
    )
    run = mc.closed_loop(SWARM, mpc, agents=GATHERED, leaders=0.6 * CORNERS - 1.1, duration=6)
    assert np.linalg.norm(run.agents[..., -1].mean(axis=0) - 1.1) <= 0.02
    assert max(disc.contains(agents.T).mean() for agents in run.agents.T) <= 0.01
    path = mc.Waypoints(run.time, run.leaders, smooth=False)
    assert mc.check_path(SWARM, path, np.linspace(0, 6, 601), mpc.constraints)


def test_the_real_time_iteration_keeps_up_with_ipopt(projected):
    start = {"agents": GATHERED + 1.1, "leaders": 0.8 * CORNERS, "duration": 0.8}
    fast, full = (
        mc.closed_loop(SWARM, mc.MPC(projected, [EIGHT], horizon=6, dt=0.1, effort=1e-2, solver=solver), **start)
        for solver in ("realtime", "ipopt")
    )
    assert np.abs(full.inputs).max() > 0.1
    np.testing.assert_allclose(fast.inputs, full.inputs, atol=0.02)
    np.testing.assert_allclose(fast.measure(mc.Centroid()), full.measure(mc.Centroid()), atol=2e-3)


@pytest.mark.parametrize("closure", ["projected", "nodes"])
def test_the_controller_is_the_same_without_a_compiler_and_after_pickling(closure, request, monkeypatch):
    model = request.getfixturevalue(closure)
    if closure == "projected":
        # Every kind of term that the shared model lacks.
        swarm = cases.crowd(mc.Unicycle(2, max_input=1))
        swarm = swarm.replace(leader_field=lambda x, ys: 0.1 * ys[0] * ys[1], input_matrix=[[1], [0]])
        model = mc.reduce(swarm, mc.Legendre(ROOM, 2))
    mpc = mc.MPC(model, [EIGHT], horizon=6, dt=0.1)
    seen = {"agents": CROWD[:50] / 3, "leaders": CORNERS[: model.swarm.team.count]}
    mpc.step(0, **seen)
    monkeypatch.setenv("MOMENTCTL_COMPILE", "0")
    plain = pickle.loads(pickle.dumps(mpc))
    assert not plain.compiled
    np.testing.assert_allclose(plain.step(0.1, **seen).input, mpc.step(0.1, **seen).input, atol=1e-8)


def test_a_crowd_sidesteps_a_disc_that_sets_off_straight_at_it(nodes):
    cart = mc.Avoid(mc.Ball([-1.6, 0], 0.35))
    mpc = mc.MPC(nodes, [mc.Track(mc.Centroid(), [0, 0])], horizon=20, dt=0.1, constraints=[cart])
    rng = np.random.default_rng(0)
    agents, leaders = rng.normal(0, 0.15, (300, 2)), 0.6 * CORNERS
    for k, t in enumerate(0.1 * np.arange(60)):
        if k == 20:
            mpc.update(cart, path=lambda t: [0.5 * max(t - 2, 0), 0])
        run = SWARM.advance([t, t + 0.1], agents, leaders, mpc.step(t, agents=agents, leaders=leaders).input, rng)
        agents, leaders = run.agents[..., -1], run.leader_states[..., -1]
        assert cart.region.contains(agents - [0.5 * max(t - 1.9, 0), 0]).mean() <= 0.01


@pytest.mark.parametrize("seed", [0, 2])
def test_a_horizon_over_which_the_prediction_is_unstable_tracks_as_well(seed):
    swarm = mc.cases.crowd()
    closure = mc.Projection(leader_kernels=mc.Legendre(swarm.domain, 7))
    goal = mc.Track(mc.Centroid(), lambda t: [0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(swarm.domain, 4), closure), goal, horizon=200, dt=0.1)
    agents = np.random.default_rng(seed).uniform(-1.5, 1.5, (150, 2))
    assert mc.closed_loop(swarm, mpc, agents=agents, leaders=mc.cases.crowd_corners(), duration=10).rms(after=2) < 0.012
