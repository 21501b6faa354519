"""Changing a running controller, and the kinds of swarm and goal that it serves."""

import numpy as np
import pytest

import momentctl as mc

pytestmark = pytest.mark.usefixtures("no_compiler")

LINE = mc.Box(-2, 2)
ROOM = mc.Box([-2, -2], [2, 2])
FEW = np.linspace(-0.3, 0.3, 7)[:, None]
CROWD = np.random.default_rng(0).normal(0, 0.1, (40, 2))


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature(), mc.Mixture(1)], ids=repr)
def test_a_parameter_changes_between_steps_as_if_the_controller_were_built_with_it(method):
    wind = mc.Parameter("wind", 0.0, lower=-1, upper=1)
    model = mc.reduce(mc.Swarm(LINE, drift=lambda x: wind + 0 * x, input_matrix=1), mc.Legendre(LINE, 2), method)
    mpc = mc.MPC(model, mc.Track(mc.Centroid(), 0), horizon=4, dt=0.2, effort=1e-6, offset_gain=0)
    assert mpc.step(0, agents=FEW).input[0] == pytest.approx(0, abs=1e-6)
    mpc.update(parameters={"wind": 0.4})
    step = mpc.step(0.2, agents=FEW)
    assert step.input[0] == pytest.approx(-0.4, abs=0.01)
    assert step.parameters == mpc.model.swarm.parameters == {"wind": 0.4}
    assert model.swarm.parameters == {"wind": 0}
    for bad, message in (({"wind": 2}, "wind"), ({"gust": 0}, "unknown name")):
        with pytest.raises(mc.InputError, match=message):
            mpc.update(0, reference=1, parameters=bad)
    assert mpc.goals[0].reference == 0


def test_a_law_that_reads_the_time_is_predicted_from_the_time_of_the_step():
    time = mc.Time()
    swarm = mc.Swarm(LINE, drift=lambda x: np.sin(time) + 0 * x, input_matrix=1)
    model = mc.reduce(swarm, mc.Legendre(LINE, 2), mc.Quadrature())
    mpc = mc.MPC(model, mc.Track(mc.Centroid(), 0), horizon=4, dt=0.2, effort=1e-6)
    # The input cancels the mean of the drift over the step.
    assert mpc.step(4, agents=FEW).input[0] == pytest.approx((np.cos(4.2) - np.cos(4)) / 0.2, abs=0.01)


def test_an_input_with_one_sided_bounds_stays_within_them_under_a_delay():
    gain = mc.Input("gain", lower=0.5, upper=2)
    swarm = mc.Swarm(LINE, drift=lambda x: -gain * x)
    goal = mc.Track(mc.Centroid(), lambda t: np.exp(-min(t, 1)))
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(LINE, 2)), goal, horizon=2, dt=0.1, effort=0, delay=1)
    run = mc.closed_loop(swarm, mpc, agents=FEW + 1, duration=1.5)
    np.testing.assert_allclose(run.inputs[0, [0, 6, -1]], [0.5, 1, 0.5], atol=0.02)
    assert (run.input_names, run.input_bounds.tolist()) == (("gain",), [[0.5], [2]])


def test_a_limit_changes_between_steps(pushed):
    limit = mc.Limit(mc.Centroid(), upper=0.1)
    mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), 1), horizon=5, dt=0.2, constraints=[limit])
    for k, upper in enumerate([0.1, 0.6, 0.3]):
        mpc.update(limit, upper=upper)
        step = mpc.step(0.2 * k, agents=FEW, applied=0)
        assert upper - 0.05 < step.prediction.measure(mc.Centroid()).max() <= upper
    assert mpc.constraints[0].upper == 0.3
    mpc.update(0, upper=-0.05)
    assert mpc.step(0.6, agents=FEW, applied=0).status == "violated"
    with pytest.raises(mc.InputError, match="constraint must be one of"):
        mpc.update(mc.Limit(mc.Centroid(), upper=0.1), upper=1)
    with pytest.raises(mc.InputError, match="path"):
        mpc.update(limit, path=lambda t: 0)


def test_a_crowd_gives_way_to_an_obstacle_that_sets_off_and_the_run_keeps_its_path(pushed, tmp_path):
    barrier = mc.Avoid(mc.Box(-1.9, -1))
    mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), 0), horizon=5, dt=0.2, constraints=barrier)
    with pytest.raises(mc.InputError, match="path"):
        mpc.update(barrier, path=lambda t: [t, t])
    mpc.update(barrier, path=lambda t: 0.5 * t)
    run = mc.closed_loop(pushed.swarm, mpc, agents=FEW, duration=2.4)
    assert (run.agents[:, 0] > 0.5 * run.time - 1).all()
    assert "Avoid" in "".join(run.remarks)
    run.save(tmp_path / "run.npz")
    np.testing.assert_allclose(mc.load(tmp_path / "run.npz").obstacle_shifts[0], [0.5 * run.time])


def test_minimize_is_not_squared_and_its_weight_changes(pushed):
    goal = mc.Minimize(mc.Centroid(), weight=1)
    mpc = mc.MPC(pushed, goal, horizon=3, dt=0.2, effort=1, offset_gain=0)
    # The first input moves all three centroids by dt each, so it minimises 3·dt·weight·u + u².
    assert mpc.step(0, agents=FEW).input[0] == pytest.approx(-0.3, abs=0.005)
    mpc.update(goal, weight=-2)
    assert mpc.step(0.2, agents=FEW).input[0] == pytest.approx(0.6, abs=0.005)


def test_a_crowd_is_gathered_round_a_wall_that_its_leader_keeps_out_of(tmp_path):
    wall = mc.Box([-0.1, -2.5], [0.1, 0.3])
    pen = mc.Ball([1.2, -0.6], 0.5)
    leaders = mc.SingleIntegrator(1, max_input=1.5)
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: 2 * (y - x), leaders=leaders, walls=[wall])
    goal = mc.Gather(pen)
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(ROOM, 1), mc.Quadrature(3)), goal, horizon=8, dt=0.25)
    mpc.update(goal, weight=2)
    # This crowd shrinks to a point, which may stick at the corner until the controller notices the stall.
    start = {"agents": np.add(CROWD, [-1, -0.6]), "leaders": [[-1, -0.6]]}
    run = mc.closed_loop(swarm, mpc, **start, duration=25, tolerance=1e-3)
    assert pen.contains(run.agents[..., -1]).mean() >= goal.share
    assert wall.distance(run.leaders[0].T).min() >= 0
    assert not run.remarks
    run.save(tmp_path / "run.npz")
    opened = mc.load(tmp_path / "run.npz")
    assert (repr(opened.pens), opened.walls, repr(opened)) == (repr((pen,)), (wall,), repr(run))
    centroids = np.einsum("ns,nds->ds", opened.components.weights, opened.components.positions)
    np.testing.assert_allclose(centroids, run.measure(mc.Centroid())[:, :-1], atol=1e-3)
    for buried in ({"agents": CROWD, "leaders": [[-1, 0]]}, {"agents": CROWD - 1, "leaders": [[0, 0]]}):
        mpc.reset()
        with pytest.raises(mc.InputError, match="wall"):
            mpc.step(0, **buried)


def test_a_plant_may_have_a_wall_that_the_model_lacks(pushed):
    mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), 1), horizon=5, dt=0.2)
    run = mc.closed_loop(pushed.swarm.replace(walls=[mc.Box(0.6, 0.62)]), mpc, agents=FEW, duration=2, tolerance=1e-3)
    np.testing.assert_allclose(run.agents[..., -1], 0.6, atol=1e-3)
    assert "is missed by 0.4" in repr(run)


def test_agents_with_inertia_are_steered_by_their_whole_states():
    swarm = mc.Swarm(LINE, velocity=mc.Box(-3, 3), input_matrix=1, max_input=2)
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(swarm.states, 2)), mc.Track(mc.Centroid(), 1), horizon=8, dt=0.2)
    agents = np.hstack([FEW, np.full((7, 1), -0.5)])
    run = mc.closed_loop(swarm, mpc, agents=agents, duration=4)
    np.testing.assert_allclose(run.agents[..., -1].mean(axis=0), [1, 0], atol=0.01)
    assert mpc.to_control(agents=7).ninputs == 14
    with pytest.raises(mc.InputError, match="velocit"):
        mpc.step(5, agents=FEW)
    with pytest.raises(mc.InputError, match="not its sizes"):
        mc.closed_loop(mc.Swarm(LINE, input_matrix=1), mpc, agents=FEW, duration=1)


def test_the_summary_names_the_limit_that_keeps_a_goal_from_being_met():
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: 0.2 * (y - x) - x, leaders=mc.SingleIntegrator(2, max_input=3))
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(ROOM, 2)), mc.Track(mc.Centroid(), [1.5, 0]), horizon=5, dt=0.2)
    run = mc.closed_loop(swarm, mpc, agents=CROWD, leaders=[[1.9, 0.3], [1.9, -0.3]], duration=3)
    assert "The domain for leader 0" in repr(run)


def test_a_run_shows_and_saves_its_estimates(tmp_path):
    wind = mc.Parameter("wind", [0.0, 0.0])
    swarm = mc.Swarm(ROOM, drift=lambda x: wind + 0 * x, input_matrix=np.eye(2), noise=0.05)
    model = mc.reduce(swarm, mc.Legendre(ROOM, 2), mc.Mixture(1))
    options = {"horizon": 3, "dt": 0.2}
    estimator = mc.KalmanFilter(parameters={"wind": 0.3}, particles=40)
    mpc = mc.MPC(model, mc.Track(mc.Centroid(), [0, 0]), **options, estimator=estimator)
    start = {"agents": CROWD, "duration": 2, "lost": lambda t: round(t / 0.2) % 5 == 4}
    run = mc.closed_loop(swarm.replace(parameters={"wind": [0.2, -0.1]}), mpc, **start)
    run.save(tmp_path / "run.npz")
    opened = mc.load(tmp_path / "run.npz")
    assert opened.lost == (4, 9)
    assert "2 measurements were lost" in repr(opened)
    np.testing.assert_allclose(opened.parameters["wind"][:, -1], [0.2, -0.1], atol=0.03)
    np.testing.assert_allclose(opened.components.covariances[0], run.estimates.covariance.values, atol=1e-5)
    assert [ax.get_ylabel() for ax in opened.plot_estimates()] == ["centroid", "covariance", "wind"]
    unfiltered = mc.MPC(model, mc.Track(mc.Centroid(), [0, 0]), **options)
    with pytest.raises(mc.InputError, match="KalmanFilter"):
        mc.closed_loop(swarm, unfiltered, **start)
    with pytest.raises(mc.InputError, match="probability"):
        mc.closed_loop(swarm, mpc, agents=CROWD, duration=1, lost=5)
