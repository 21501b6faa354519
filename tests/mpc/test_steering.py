"""Herding by steering laws, judged on plants that no `Swarm` states."""

import pickle

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import momentctl as mc
from examples import ducks, targets
from momentctl.native import Struct, installed


def away(x, y):
    r = np.sqrt(np.sum((x - y) ** 2) + 1e-4)
    return r, (x - y) / r


def duck_model():
    """Rough laws for the ducks, on a model far too large to optimise on ten times a second."""

    def huddle(x, y):
        r, direction = away(x, y)
        return -0.2 * direction * r**2 / (4 + r**2) * np.exp(-((r / 6) ** 4))

    def flee(x, y):
        r, direction = away(x, y)
        return direction * np.exp(-((r / 3.2) ** 3))

    robots = mc.Unicycle(2, input_limits=(ducks.LOWEST_INPUT, ducks.HIGHEST_INPUT), radius=ducks.ROBOT_RADIUS)
    walls = [mc.Ball(*ducks.POND), *(mc.Box(*corners) for corners in ducks.FENCES)]
    laws = {"interaction": huddle, "leader_law": flee, "noise": 0.15}
    swarm = mc.Swarm(mc.Polygon(ducks.BOUNDARY), **laws, walls=walls, leaders=robots)
    return mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Mixture(6))


def test_robots_pen_ducks_by_a_poor_camera_keep_off_the_walls_and_then_rest():
    camera = mc.KalmanFilter(noise=0.1)
    goal = mc.Gather(mc.Box(*ducks.PEN), share=0.9)
    mpc = mc.MPC(duck_model(), goal, horizon=20, dt=0.1, delay=2, estimator=camera, explore=True, record=True)
    farm = ducks.Farm(1)
    steps = []
    penned = []
    # A drive is chaotic, so rounding decides when it ends: once the robots have rested for 3 s by a penned flock.
    while len(steps) < 30 or min(penned[-30:]) < 0.9 or sum(step.input[::2].sum() for step in steps[-30:]) > 1:
        assert len(steps) < 1800
        steps.append(mpc.step(0.1 * len(steps), agents=farm.camera() if steps else farm.ducks, leaders=farm.robots))
        farm.step(steps[-1].input)
        penned.append(farm.penned)
    assert farm.clearance > 0
    assert {step.status for step in steps} == {"solved"}
    assert steps[0].progress == 0
    assert max(step.progress for step in steps) == 1
    run = mpc.run()
    assert run.agents.shape == (200, 2, len(steps) + 1)
    assert cdist(farm.ducks, run.agents[..., -1]).min(axis=1).max() < 1
    # Inputs act two samples late.
    assert np.array_equal(run.inputs[:, 2:-1], np.transpose([step.input for step in steps[:-2]]))


@pytest.fixture(scope="module")
def scattered():
    box = mc.Box([-25, -25], [25, 25])

    def flee(x, y):
        r, direction = away(x, y)
        return 3 * np.maximum(2.5 - r, 0) * direction

    swarm = mc.Swarm(box, leader_law=flee, noise=np.sqrt(2), leaders=mc.SingleIntegrator(2, 8), closed=True)
    model = mc.reduce(swarm, mc.Legendre(box, 2), mc.Mixture(3))
    first = targets.Targets(0, 7, 2)
    goal = mc.Gather(mc.Ball([0, 0], 5), share=0.99)
    return model, mc.plan(model, goal, agents=first.targets, leaders=first.herders, duration=40)


def finishing_time(seed, herders):
    plant = targets.Targets(seed, 7, 2)
    for t in np.arange(0, 60, targets.DT):
        plant.step(herders(t, plant))
        if plant.penned == 1:
            return t
    return 60


def test_a_saved_law_beats_the_published_rule_from_other_starts(scattered, tmp_path):
    model, plan = scattered
    assert plan.needs_feedback and "steering law" in repr(plan)
    plan.save(tmp_path / "plan.npz")
    assert np.load(tmp_path / "plan.npz")["momentctl_format"] == 3
    loaded = mc.load(tmp_path / "plan.npz")
    assert loaded.steering.posts == plan.steering.posts
    mpc = mc.MPC(model, loaded, horizon=10, dt=targets.DT)

    def ours(t, plant):
        return mpc.step(t, agents=plant.targets, leaders=plant.herders).input

    mine, published = (
        np.median([finishing_time(seed, rule) for seed in (1, 2, 3)])
        for rule in (ours, lambda t, plant: plant.published_rule())
    )
    assert mine <= 0.7 * published


def test_the_local_solver_keeps_constraints_that_the_law_does_not_know(scattered):
    model, plan = scattered
    plant = targets.Targets(0, 7, 2)
    plant.herders[:] = [[0, 0], [1, 0]]
    fence = mc.Limit(mc.LeaderPositions(), lower=-6, upper=6)
    run = mc.closed_loop(
        model.swarm,
        mc.MPC(model, plan, horizon=10, dt=0.05, constraints=[fence]),
        agents=plant.targets,
        leaders=plant.herders,
        duration=3,
    )
    assert 5.9 < np.abs(run.leaders).max() <= 6.001
    assert np.abs(run.inputs).max() <= 8


def test_a_steered_step_predicts_the_crowd_and_can_be_smoothed_and_copied(scattered):
    model, plan = scattered
    plant = targets.Targets(0, 7, 2)
    start = {"agents": plant.targets, "leaders": plant.targets[:2] * 1.1}
    mpc = mc.MPC(model, plan, horizon=10, dt=0.05)
    step = mpc.step(0, **start)
    assert step.steered and mpc.model is model and step.state.shape == (model.state_size,)
    prediction = step.prediction
    played = model.swarm.replace(noise=None).simulate(
        prediction.time, **start, inputs=lambda t: prediction.inputs[:, min(int(t / 0.05), 9)]
    )
    centroid = played.measure(mc.Centroid())
    assert np.abs(prediction.measure(mc.Centroid()) - centroid).max() < 0.1 * np.ptp(centroid, axis=1).max()
    np.testing.assert_allclose(prediction.moments[:, 0], model.moments(step.state).full().ravel(), atol=1e-5)
    assert np.array_equal(pickle.loads(pickle.dumps(mpc)).step(0, **start).input, step.input)
    mpc.update(smoothness=10)
    assert np.abs(mpc.step(0, **start).input).max() < 0.5 * np.abs(step.input).max()


@pytest.fixture(scope="module")
def wrong_side():
    problem = mc.cases.pen("wrong side")
    return problem, problem.plan()


def test_a_plan_serves_from_another_start_by_its_law(wrong_side):
    problem, plan = wrong_side
    mpc = mc.MPC(problem.model, plan, horizon=15, dt=0.25)
    assert not mpc.step(0, **problem.start).steered
    start = {"agents": np.add(problem.agents, [1, 5]), "leaders": [[5, 2], [6, 3]]}
    assert mpc.step(0, **start).steered
    run = mc.closed_loop(problem.swarm.replace(parameters={"fear": 1.2}), mpc, **start, duration=45)
    assert run.traces[0].values[0, -1] >= 0.95


def test_a_drive_that_cannot_move_the_flock_says_so_and_tries_something_else(wrong_side, tmp_path):
    problem, plan = wrong_side
    mpc = mc.MPC(problem.model, plan, horizon=10, dt=0.25)
    deaf = problem.swarm.replace(parameters={"fear": 0})
    run = mc.closed_loop(deaf, mpc, **problem.start, duration=30)
    assert run.stalled[0] < 60 and run.stalled[-1] == 119
    assert "STALLED" in repr(run)
    distances = np.linalg.norm(run.leaders - run.measure(mc.Centroid()), axis=1).min(axis=0)
    assert np.ptp(distances[60:]) > 0.3
    run.save(tmp_path / "run.npz")
    assert mc.load(tmp_path / "run.npz").stalled == run.stalled


def test_a_local_controller_that_stalls_hands_over_to_a_law(wrong_side):
    problem, _ = wrong_side
    mpc = mc.MPC(problem.model, problem.goals, horizon=4, dt=0.25)
    run = mc.closed_loop(problem.swarm, mpc, agents=problem.agents, leaders=[[7, 6], [7, -6]], duration=45)
    assert run.stalled and run.stalled[-1] < 120
    assert run.traces[0].values[0, -1] >= 0.95


def test_progress_counts_only_what_beats_the_best_so_far():
    drive = Struct("SupervisorMemory")

    def since(*readings):
        for time, left in readings:
            installed("controller").function("note_progress")(drive, float(time), float(left))
        return drive.since

    assert since((0, 10), (1, 5), (2, 12), (3, 4.9)) == 1
    drive.stalled = 1
    assert since((5, 4.85)) == 1 and drive.stalled
    assert since((6, 4)) == 6 and not drive.stalled
    # A flock that gets out again is not stalled at once.
    assert since((7, 0), (90, 1)) == 90
