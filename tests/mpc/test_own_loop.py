"""What a user's own loop gets: braking when blind, a record, and the costs of a step."""

import numpy as np
import pytest

import momentctl as mc

ROOM = mc.Box([-30, -30], [30, 30])
AGENTS = np.random.default_rng(0).normal(0, 0.3, (30, 2))
GOAL = mc.Track(mc.Centroid(), [20, 0])


def towed(team):
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: y - x, leaders=team)
    return swarm, mc.reduce(swarm, mc.Legendre(ROOM, 2))


@pytest.mark.parametrize(
    ("team", "estimator", "delay"),
    [
        (mc.SingleIntegrator(1, 1), None, 0),
        (mc.DoubleIntegrator(1, 1), mc.KalmanFilter(), 2),
        (mc.Unicycle(1, input_limits=([0, -1], [1, 1]), max_input_rate=1), mc.KalmanFilter(), 0),
    ],
    ids=["single", "double", "unicycle"],
)
def test_blind_leaders_brake_and_go_on_once_they_see(team, estimator, delay, tmp_path):
    swarm, model = towed(team)
    mpc = mc.MPC(model, GOAL, horizon=10, dt=0.1, estimator=estimator, delay=delay, max_blind=0.5)
    run = mc.closed_loop(swarm, mpc, agents=AGENTS, leaders=[[0, 0]], duration=7, lost=lambda t: 1.05 < t < 4.95)
    assert run.status == ("solved",) * 16 + ("stopped",) * 34 + ("solved",) * 20
    speeds = np.linalg.norm(np.diff(run.leaders[0]), axis=0) / 0.1
    assert min(speeds[15], speeds[-1]) > 0.9
    assert speeds[40:50].max() < 1e-3
    assert np.abs(np.diff(run.inputs)).max() <= 0.1 * team.max_input_rate.max() + 1e-9
    run.save(tmp_path / "run.npz")
    assert np.load(tmp_path / "run.npz")["momentctl_format"] == 3
    assert mc.load(tmp_path / "run.npz").status == run.status


def test_a_recorded_loop_is_the_simulated_one(tmp_path):
    swarm, model = towed(mc.SingleIntegrator(1, 1))
    mpc = mc.MPC(model, GOAL, horizon=5, dt=0.2, delay=1, start=100, record=True)
    with pytest.raises(mc.InputError, match="none yet"):
        mpc.run()
    for duration in (3, 2):  # The second run starts afresh.
        simulated = mc.closed_loop(swarm, mpc, agents=AGENTS, leaders=[[0, 0]], duration=duration)
    recorded = mpc.run()
    np.testing.assert_allclose(recorded.time, simulated.time)
    assert np.array_equal(recorded.inputs, simulated.inputs)
    for name in ("agents", "leaders"):
        assert np.array_equal(getattr(recorded, name)[..., :-1], getattr(simulated, name)[..., :-1])
    recorded.save(tmp_path / "run.npz")
    assert mc.load(tmp_path / "run.npz").status == recorded.status
    with pytest.raises(mc.InputError, match="record=True"):
        mc.MPC(model, GOAL, horizon=5, dt=0.2).run()


@pytest.mark.parametrize("estimator", [None, mc.KalmanFilter()], ids=["direct", "filter"])
def test_a_record_takes_views_of_any_size_moments_and_lost_frames(estimator):
    _, model = towed(mc.SingleIntegrator(1, 1))
    mpc = mc.MPC(model, GOAL, horizon=5, dt=0.2, estimator=estimator, record=True, max_blind=9)
    moments = model.moments(model.state(agents=AGENTS, leaders=[[0, 0]])).full().ravel()
    views = [{"agents": AGENTS}, {"agents": AGENTS[:20]}, {}, {"agents": []}, {"moments": moments}]
    for k, view in enumerate(views):
        mpc.step(0.2 * k, **view, leaders=[[0, 0]])
    run = mpc.run()
    assert run.lost == (2, 3)
    assert np.abs(run.measure(mc.Centroid())).max() < 0.3
    assert run.plot() is not None


def test_the_costs_are_those_of_the_prediction_and_follow_an_update():
    _, model = towed(mc.SingleIntegrator(1, 1))
    leader = mc.Track(mc.LeaderPositions(), [[0, 1]], weight=3)
    mpc = mc.MPC(model, [GOAL, leader], horizon=5, dt=0.2, effort=0.1)
    start = {"agents": AGENTS, "leaders": [[0, 0]]}
    before = mpc.step(0, **start)
    mpc.update(smoothness=500)
    step = mpc.step(0, **start)
    inputs = step.prediction.inputs[:, :-1]
    assert step.costs == pytest.approx(
        {
            repr(GOAL): np.sum((step.prediction.measure(mc.Centroid())[:, 1:].T - [20, 0]) ** 2),
            repr(leader): 3 * np.sum((step.prediction.leaders[0, :, 1:].T - [0, 1]) ** 2),
            "effort": 0.1 * np.sum(inputs**2),
            "smoothness": 500 * np.sum(np.diff(inputs, prepend=0) ** 2),
        }
    )
    assert before.costs["smoothness"] == 0 and step.input[0] < 0.2 * before.input[0]
    assert step.progress is None and not step.stalled
    with pytest.raises(mc.InputError, match="smoothness must not be negative"):
        mpc.update(smoothness=-1)


def test_the_leaders_wait_for_the_first_frame():
    _, model = towed(mc.SingleIntegrator(1, 1))
    goal = mc.Gather(mc.Ball([20, 0], 2))
    with pytest.warns(mc.AccuracyWarning, match="approximately"):
        mpc = mc.MPC(model, goal, horizon=5, dt=0.2, estimator=mc.KalmanFilter(), max_blind=2, record=True)
    waiting = mpc.step(0, agents=np.zeros((0, 2)), leaders=[[0, 0]])
    assert (waiting.status, waiting.lost, waiting.progress) == ("stopped", True, None)
    assert not waiting.input.any()
    step = mpc.step(0.2, agents=AGENTS, leaders=[[0, 0]])
    assert step.success and np.abs(step.particles).max() < 2
    assert mpc.run().status == ("solved",)
