"""Robots that only drive forward, and that have a size."""

import numpy as np
import pytest

import momentctl as mc
from momentctl.trajectory.feedback import Feedback

ROBOTS = mc.Unicycle(2, input_limits=([0, -1.5], [1.5, 1.5]), radius=0.3)
YARD = mc.Polygon([[0, 0], [12, 0], [14, 3], [14, 9], [4, 10], [0, 7]])
POND = mc.Ball([7, 5], 1)
FLOCK = np.random.default_rng(0).normal([4, 3], 0.3, (30, 2))
SWARM = mc.Swarm(
    YARD,
    interaction=lambda x, y: 0.5 * (y - x) * (1 - 2 / (1 + 4 * np.sum((x - y) ** 2))),
    leader_law=lambda x, y: (x - y) * np.exp(-np.sum((x - y) ** 2) / 3),
    walls=[POND],
    leaders=ROBOTS,
)


@pytest.fixture(scope="module")
def model():
    return mc.reduce(SWARM, mc.Legendre(SWARM.domain, 2), mc.Quadrature())


def arcs(start, inputs, dt):
    """Return the unicycles' positions `(count, 2, T)`, fifty times as finely as `inputs` `(inputs, steps)` change."""
    speeds, turns = inputs.reshape(-1, 2, inputs.shape[1]).repeat(50, axis=2).transpose(1, 0, 2) * dt / 50
    headings = start[:, 2:] + np.cumsum(turns, axis=1) - turns / 2
    return start[:, :2, None] + np.cumsum(speeds[:, None] * np.stack([np.cos(headings), np.sin(headings)], 1), axis=2)


def assert_drivable(start, inputs, dt, avoided=()):
    assert (inputs[::2] >= 0).all() and (np.abs(inputs) <= 1.5).all()
    first, second = paths = arcs(np.array(start, dtype=float), inputs, dt).transpose(0, 2, 1)
    gaps = [-YARD.distance(paths), *(region.distance(paths) for region in (POND, *avoided))]
    assert np.min(gaps) >= 0.3 - 1e-3
    assert np.linalg.norm(first - second, axis=1).min() >= 0.6 - 1e-3


def test_robots_that_face_away_turn_round_and_herd_without_reversing_or_touching(model):
    start = {"agents": FLOCK, "leaders": [[1.2, 1.5, 3.0], [1.2, 4.5, -3.0]]}
    pen = mc.Ball([11, 3], 1.5)
    plan = mc.plan(model, mc.Gather(pen), **start, duration=20)
    assert_drivable(start["leaders"], plan.inputs[:, :-1:4], plan.duration / 30)
    run = mc.closed_loop(SWARM, mc.MPC(model, plan, horizon=15, dt=0.25), **start, duration=22)
    assert_drivable(start["leaders"], run.inputs[:, :-1], 0.25)
    assert pen.contains(run.agents[..., -1]).mean() >= 0.95
    labels = {artist.get_label() for artist in np.ravel(run.plot())[0].get_children()}
    assert "wall" in labels


@pytest.mark.parametrize("solver", ["realtime", "ipopt"])
def test_discs_that_are_sent_through_walls_and_each_other_stop_at_their_radius(model, solver):
    leaders = [[10, 2, 0.3], [12, 6, -1.2]]
    hut = mc.Box([11.5, 3], [12.5, 3.6])
    goal = mc.Track(mc.LeaderPositions(), [[13.5, 1], [13.5, 1]])
    mpc = mc.MPC(model, goal, horizon=6, dt=0.5, constraints=[mc.Avoid(hut, followers=False)], solver=solver)
    run = mc.closed_loop(SWARM, mpc, agents=FLOCK, leaders=leaders, duration=6)
    assert_drivable(leaders, run.inputs[:, :-1], 0.5, [hut])
    assert -YARD.distance(run.leaders[..., -1]).max() < 0.35


def test_a_closed_edge_is_a_wall_for_a_disc_and_a_file_keeps_the_robot(tmp_path):
    line = mc.Box(0, 4)
    swarm = mc.Swarm(line, closed=True, leaders=mc.SingleIntegrator(1, input_limits=(-0.5, 2), radius=0.4))
    mc.reduce(swarm, mc.Legendre(line, 1), mc.Quadrature()).save(tmp_path / "model.npz")
    model = mc.load(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["momentctl_format"] == 3
    for target, fastest, end in ((9, 2, 3.6), (-9, -0.5, 0.4)):
        mpc = mc.MPC(model, mc.Track(mc.LeaderPositions(), [[target]]), horizon=4, dt=0.5)
        run = mc.closed_loop(swarm, mpc, agents=[[2.0]], leaders=[[2.0]], duration=4)
        assert (run.inputs[0, 0], run.leaders[0, 0, -1]) == pytest.approx((fastest, end), abs=0.01)
    run.save(tmp_path / "run.npz")
    assert mc.load(tmp_path / "run.npz").radius == 0.4


def test_an_aircraft_is_never_told_to_stop_not_before_the_first_input_nor_after_a_plan():
    sky = mc.Box([-9, -9], [9, 9])
    swarm = mc.Swarm(sky, leaders=mc.Unicycle(1, input_limits=([0.5, -1], [2, 1]), max_input_rate=[0.2, 9]))
    model = mc.reduce(swarm, mc.Legendre(sky, 1))
    start = {"agents": [[3.0, 3.0]], "leaders": [[0.0, 0.0, 0.0]]}
    goal = mc.Track(mc.LeaderPositions(), [[0, 0]])
    run = mc.closed_loop(swarm, mc.MPC(model, goal, horizon=8, dt=0.5, delay=2), **start, duration=4)
    plan = mc.plan(model, goal, **start, duration=4, steps=8)
    assert min(run.inputs[0].min(), plan.inputs[0].min(), plan.input(5)[0]) == 0.5


def test_a_path_is_checked_facing_forward_and_with_the_radius():
    time = np.linspace(0, 2, 41)
    west = mc.check_path(SWARM, lambda t: [[5 - t, 2], [5 - t, 6]], time)
    assert west
    np.testing.assert_allclose(west.inputs[:, 0], 1, atol=1e-6)
    shunting = mc.check_path(SWARM, lambda t: [[3 + (t - 1) ** 2 / 2, 2], [5 - t, 0.2]], time)
    broken = " ".join(each.constraint for each in shunting.violations)
    assert "input_limits of input 0 of leader 0" in broken
    assert "for leader 1" in broken


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Unicycle(1, input_limits=([1.5, 1.5], [0, -1.5])), "lower below upper.*Swap"),
        (lambda: mc.Unicycle(1, input_limits=[0, 1, 2]), "must be a pair"),
        (lambda: mc.Unicycle(1, 2, input_limits=(0, 1)), "Drop max_input"),
        (lambda: mc.Swarm(YARD, leaders=mc.Unicycle(1, input_limits=([0] * 3, 1))), r"input_limits must.*\(2,\)"),
        (lambda: mc.DoubleIntegrator(1, radius=-1), "radius must"),
    ],
)
def test_bad_limits_are_refused(make, message):
    with pytest.raises(mc.InputError, match=message):
        make()


def steered(swarm, waypoints, leaders, steps):
    """Return the leaders' states under the search's steering law alone, `(count, states, steps)`."""
    law = Feedback(swarm, np.reshape(waypoints, (1, -1)), follow=0.0, lookahead=0.5, dt=0.25, clearance=0.02)
    states = [np.array(leaders, dtype=float)]
    for _ in range(steps):
        inputs = law.input(0, [0, 0], states[-1])
        assert (np.clip(inputs, *swarm.input_bounds) == inputs).all()
        run = swarm.simulate([0, 0.25], agents=[[1, 1]], leaders=states[-1], inputs=inputs)
        states.append(run.leader_states[..., -1])
    return np.stack(states, axis=-1)


OPEN = mc.Box([-9, -9], [9, 9])


@pytest.mark.parametrize("limits", [([0, -1.5], [1.5, 1.5]), ([-1.5, -1.5], [0, 1.5])], ids=["forward", "backward"])
@pytest.mark.parametrize("heading", [0, 2, np.pi])
def test_the_steering_law_turns_a_one_way_robot_towards_any_waypoint(limits, heading):
    swarm = mc.Swarm(OPEN, leaders=mc.Unicycle(1, input_limits=limits))
    np.testing.assert_allclose(steered(swarm, [3, 0], [[0, 0, heading]], 30)[0, :2, -1], [3, 0], atol=0.1)


def test_the_steering_law_keeps_discs_apart_and_a_limit_on_the_velocity():
    discs = steered(mc.Swarm(OPEN, leaders=mc.SingleIntegrator(2, 2, radius=0.5)), [0] * 4, [[-3, 0], [3, 1]], 20)
    assert 1 <= np.linalg.norm(discs[0] - discs[1], axis=0).min() < 1.1
    slow = mc.DoubleIntegrator(1, 5, state_limits=([-np.inf, -np.inf, -1, -1], [np.inf, np.inf, 1, 1]))
    velocities = steered(mc.Swarm(OPEN, leaders=slow), [8, 4], [[0, 0, 0, 0]], 10)[0, 2:]
    assert velocities.max() <= 1
    np.testing.assert_allclose(velocities[:, -1], [1, 0.5], atol=0.02)


def test_a_fallback_does_not_reverse(model, monkeypatch):
    leaders = [[5, 7, 0], [9, 2, 1]]
    goal = mc.Track(mc.LeaderPositions(), [[2, 6], [8, 1]])
    mpc = mc.MPC(model, goal, horizon=6, dt=0.5, on_failure="fallback", solver="ipopt")
    mpc.step(0, agents=FLOCK, leaders=leaders)

    def fail(*arguments):
        raise mc.SolverError("No solution.")

    monkeypatch.setattr("momentctl.solvers.step.StepSolver.result", fail)
    steps = [mpc.step(t, agents=FLOCK, leaders=leaders, applied=[-1, 0, -1, 0]) for t in (0.5, 1, 1.5)]
    assert {step.status for step in steps} == {"fallback"}
    assert min(step.input[::2].min() for step in steps) >= 0
