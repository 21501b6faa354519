"""Herding plans are optima on the model, calm, and held by their feedback on sheep that are written apart."""

from dataclasses import replace

import numpy as np
import pytest

import momentctl as mc
from examples.sheep import Meadow
from momentctl import cases
from momentctl.trajectory.polish import Polish

GATE = replace(cases.pen("gate"), duration=35)
PEN = GATE.goals[0].region


def travel(plan, since=0.0):
    return np.linalg.norm(np.diff(plan(np.linspace(since, plan.duration, 2000))), axis=1).sum(axis=1)


def changes(plan):
    inputs = np.array([plan.input(t) for t in np.arange(0, plan.duration, 0.5)]).reshape(-1, 2, 2)
    return np.linalg.norm(np.diff(inputs, axis=0), axis=2).sum()


def meadow(sheep, **options):
    return Meadow(
        sheep, GATE.leaders, lambda x: np.any([w.contains(x) for w in GATE.swarm.walls], axis=0), 0, **options
    )


@pytest.fixture(scope="module")
def plan():
    return GATE.plan(seed=3)


def test_the_dogs_take_a_short_smooth_way_and_rest_with_the_flock_in_the_middle(plan):
    assert plan.optimal
    assert travel(plan).sum() <= 28
    assert travel(plan, since=0.75 * 35).sum() <= 1.5
    assert changes(plan) <= 12
    assert np.linalg.norm(plan.measure(mc.Centroid())[:, -1] - [6, 0]) < 0.4


def test_mpc_flies_it_on_noisy_sheep_that_are_bolder(plan):
    mpc = mc.MPC(GATE.model, plan, horizon=20, dt=0.25)
    plant = meadow(GATE.agents)
    for t in np.arange(0, 40, 0.25):
        plant.advance(mpc.step(t, agents=plant.sheep, leaders=plant.dogs).input, 0.25)
    assert PEN.contains(plant.sheep).mean() >= 0.95


def test_its_gains_hold_a_displaced_flock_nearer_the_plan_than_its_inputs_do(plan):
    errors = []
    for steered in (True, False):
        plant = meadow(np.add(GATE.agents, [0, 0.3]), fear=1.5, noise=0)
        for t in np.arange(0, 20, 0.025):
            held = plan.feedback.input(t, None, plant.dogs, agents=plant.sheep) if steered else plan.input(t)
            plant.advance(held, 0.025)
        errors.append(np.linalg.norm(plant.sheep.mean(axis=0) - plan.measure(mc.Centroid())[:, plan.time <= 20][:, -1]))
    assert errors[0] < errors[1] / 2


def test_the_report_is_that_of_the_paths(plan):
    report = plan.report
    times = np.linspace(0, 35, 2000)
    paths = plan(times)
    np.testing.assert_allclose(report.travel, travel(plan), rtol=2e-3)
    np.testing.assert_allclose(report.top_speed, np.hypot(plan.inputs[::2], plan.inputs[1::2]).max(axis=1))
    nearest = [min(wall.distance(path.T).min() for wall in GATE.swarm.walls) for path in paths]
    np.testing.assert_allclose(report.clearance, nearest, atol=0.03)
    np.testing.assert_allclose(report.separation, np.linalg.norm(paths[0] - paths[1], axis=0).min(), atol=0.03)
    shares = np.array([PEN.contains(agents).mean() for agents in plan.replay.agents.transpose(2, 0, 1)])
    assert report.met_at == [plan.time[np.argmax(shares >= 0.95)]]
    assert report.success is None
    assert f"leader 1 travels {report.travel[1]:.3g}" in repr(plan)


def test_effort_shortens_the_way_and_smoothness_steadies_it(plan):
    frugal, steady = ([GATE.plan(seed=3, **{name: w}) for w in (0.1, 1)] for name in ("effort", "smoothness"))
    assert (np.diff([travel(each).sum() for each in (plan, *frugal)]) < -1).all()
    assert (np.diff([changes(each) for each in (plan, *steady)]) < -0.5).all()


def test_the_least_time_is_sooner(plan):
    assert GATE.plan(seed=3, least_time=True).report.met_at < 0.9 * plan.report.met_at


def test_four_gaussians_err_less_than_one():
    one, four = (replace(GATE, model=mc.reduce(GATE.swarm, GATE.model.kernels, mc.Mixture(k))).plan() for k in (1, 4))
    assert one.optimal
    assert four.error < one.error / 2


def test_a_polish_that_fails_leaves_the_sample_and_says_why(monkeypatch):
    def fail(*arguments):
        raise mc.SolverError("The model diverged from every start.")

    monkeypatch.setattr(Polish, "run", fail)
    plan = cases.pen("wrong side").plan()
    assert not plan.optimal
    assert PEN.contains(plan.replay.agents[..., -1]).mean() >= 0.95
    assert "the polish failed. The model diverged" in repr(plan)


def test_a_flock_that_must_pass_two_fences_gets_an_optimum_that_does_not_scrape_them():
    # Without a price on contact, the sample that slides along the fences is cheaper than any path with a margin.
    fences = [mc.Box([-2.2, -9], [-1.8, 2]), mc.Box([2.8, -2], [3.2, 9])]
    model = mc.reduce(GATE.swarm.replace(walls=fences), GATE.model.kernels, mc.Quadrature())
    problem = replace(GATE, model=model, agents=np.add(GATE.agents, [-5.5, 0]), leaders=[[-4, 1], [-4, -1]])
    assert sum(problem.plan(duration=70, seed=seed).optimal for seed in (0, 2, 3)) >= 2


def test_veldmans_sheep_can_be_asked_to_end_at_rest():
    problem = cases.veldman(2)
    rest = mc.Reach(mc.Mean(lambda x: x[2:]), [0, 0], weight=1e4)
    plans = [each.plan() for each in (problem, replace(problem, goals=(*problem.goals, rest)))]
    free, asked = (np.linalg.norm(each.replay.agents[:, 2:, -1], axis=1).max() for each in plans)
    assert asked < min(0.8 * free, 0.1)
