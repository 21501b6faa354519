"""Plans that need the global search, judged by simulations that the planner has not seen."""

import _thread
import threading
from dataclasses import replace

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases
from momentctl.problem.objective import Objective
from momentctl.search import Search
from momentctl.search.tournament import GLANCE, THOROUGH
from momentctl.trajectory.pens import Pens

LINE = mc.Box(-3, 3)
CROWD = np.linspace(-0.1, 0.1, 6)[:, None]


def inside(problem, plan, seed=0):
    run = problem.swarm.simulate([0, plan.duration], agents=problem.agents, leaders=plan, seed=seed)
    region = problem.goals[-1].region
    return region.contains(run.agents[:, : region.dimension, -1]).mean()


def pushed(pen, duration):
    """Return a crowd on a line that flees one leader, who starts on the wrong side."""
    swarm = mc.Swarm(
        LINE, leader_law=lambda x, y: 2 * np.exp(-4 * (x - y) ** 2) * (x - y), leaders=mc.SingleIntegrator(1, 3)
    )
    model = mc.reduce(swarm, mc.Legendre(LINE, 2), mc.Quadrature())
    return cases.Problem(model, (mc.Gather(pen),), CROWD, np.array([[1.0]]), duration, {"steps": 16})


@pytest.fixture
def searches(monkeypatch):
    """The schedules of the searches that have been run."""
    schedules = []
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda *arguments: schedules.append(arguments[4]) or run(*arguments))
    return schedules


@pytest.fixture(scope="module")
def gate():
    problem = cases.pen("gate")
    return problem, problem.plan()


def test_the_flock_goes_through_the_gate_and_the_dogs_keep_out_of_the_fence(gate):
    problem, plan = gate
    assert inside(problem, plan) >= 0.95
    dogs = plan(np.linspace(0, 30, 3001)).transpose(0, 2, 1).reshape(-1, 2)
    assert not any(wall.contains(dogs).any() for wall in problem.swarm.walls)
    assert np.abs(plan.inputs).max() <= 2
    assert plan.optimal
    assert not (plan.unpolished or plan.needs_feedback or plan.misses or plan.spread)


def test_the_flock_is_not_scraped_along_the_fence(gate):
    problem, plan = gate
    paths = plan.replay.agents.transpose(0, 2, 1)
    nearest = np.min([wall.distance(paths).min(axis=1) for wall in problem.swarm.walls], axis=0)
    assert np.mean(nearest < 1e-3) < 0.05


def test_a_plan_reports_the_error_of_the_model_that_was_given(gate):
    problem, fine = gate
    point = mc.reduce(problem.swarm, problem.model.kernels, mc.Quadrature(1))
    with pytest.warns(mc.AccuracyWarning, match="holds the moments"):
        coarse = replace(problem, model=point).plan()
    for model, plan in ((problem.model, fine), (point, coarse)):
        run = model.simulate(plan.time[::4], agents=problem.agents, leaders=plan, project=True, tolerance=1e-7)
        gaps = np.linalg.norm(run.measure(mc.Centroid()) - plan.measure(mc.Centroid())[:, ::4], axis=0)
        assert plan.errors["Centroid()"] == pytest.approx(gaps.max(), rel=0.05)
    assert coarse.error > 2 * fine.error > 0
    assert not coarse.agreed
    assert coarse.unpolished in repr(coarse)
    assert coarse.unpolished.startswith("the polish")
    assert "DOES NOT agree" in repr(coarse)


def test_a_saved_plan_keeps_its_pen_and_its_feedback(gate, tmp_path):
    _, plan = gate
    plan.save(tmp_path / "plan.npz")
    loaded = mc.load(tmp_path / "plan.npz")
    assert repr(loaded) == repr(plan)
    assert repr(loaded.goals()) == repr(plan.goals())
    assert isinstance(loaded.goals()[0], mc.Gather)
    centroid = plan.measure(mc.Centroid())[:, 40]
    np.testing.assert_allclose(loaded.feedback.input(10, centroid, plan.states(10)), plan.input(10), atol=1e-3)
    moved = loaded.feedback.waypoints(10, centroid + 1) - loaded.feedback.waypoints(10, centroid)
    np.testing.assert_allclose(moved, 1)


def test_a_plan_under_noise_reports_its_spread_and_says_if_it_needs_feedback(tmp_path):
    # One dog pushes from behind, which is unstable, and a small flock's centroid wanders.
    problem = cases.pen(noise=0.1)
    swarm = problem.swarm.replace(leaders=mc.SingleIntegrator(1, 2))
    model = mc.reduce(swarm, problem.model.kernels, mc.Mixture(2))
    problem = replace(problem, model=model, agents=problem.agents[:12], leaders=problem.leaders[:1], duration=40)
    plan = problem.plan()
    assert plan.needs_feedback
    assert min(inside(problem, plan, seed) for seed in (11, 12, 13)) < 0.95
    assert plan.spread.held.all()
    assert np.ptp(plan.spread.costs) > 0
    assert "holds only with feedback" in repr(plan)
    assert "4 of 4 seeds" in repr(plan)
    plan.save(tmp_path / "plan.npz")
    assert repr(mc.load(tmp_path / "plan.npz")) == repr(plan)


def test_the_way_round_a_fence_that_is_only_a_force_beats_the_published_cost():
    problem = cases.veldman(4)
    plan = problem.plan()
    run = problem.swarm.simulate(np.linspace(0, 27.9, 280), agents=problem.agents, leaders=plan)
    effort = np.sum(plan.inputs[:, :-1] ** 2 * np.diff(plan.time))
    assert np.trapezoid(run.measure(problem.goals[0].output)[0], run.time) + effort < 236.391
    assert plan.optimal
    assert np.linalg.norm(run.agents[:, :2, -1] - [2, -1], axis=1).max() <= 0.4


def test_stiff_laws_are_searched_on_a_grid_fine_enough_for_the_first_search_to_hold(searches):
    assert not cases.veldman(2).plan().misses
    assert searches == [THOROUGH]


def test_a_leader_wins_over_the_opinions():
    problem = cases.opinion_leader()
    assert inside(problem, problem.plan(), seed=99) >= 0.95


def test_the_search_asks_for_more_than_the_share_as_a_reserve_against_other_noise():
    swarm = pushed(mc.Box(1, 2), 8).swarm
    pens = Pens(Objective(swarm, [mc.Gather(mc.Box(1, 2), share=0.8)], 0, 0, []))
    clouds = np.where(np.arange(20)[:, None] < [[[16]], [[19]]], 1.5, -1.0)
    only_just, nearly_all = pens.shortfall(clouds, np.full(20, 0.05))
    assert only_just > nearly_all == 0


def test_a_gain_that_is_an_input_synchronises_oscillators_without_leaders(searches):
    problem = cases.synchronisation()
    problem = replace(problem, model=mc.reduce(problem.swarm, mc.Legendre(problem.swarm.states, 2), mc.Quadrature()))
    agents = problem.agents[:60] - problem.agents[:60].mean(axis=0) + problem.agents.mean(axis=0)
    plan = problem.plan(agents=agents, steps=10)
    phases = problem.swarm.simulate([0, 3], agents=agents, inputs=plan.input).agents[:, 0, -1]
    assert abs(np.exp(1j * phases).mean()) >= 0.9997
    assert 0 <= plan.input(0)[0] < plan.input(2.9)[0] <= 10
    assert searches == [GLANCE]


def test_the_same_seed_gives_the_same_plan_on_any_number_of_cores_and_as_good_a_one_without_a_compiler(monkeypatch):
    problem = pushed(mc.Box(1, 2.4), 8)
    monkeypatch.setattr("momentctl.search.rollouts._OPERATIONS_PER_CORE", 1)
    plans = []
    for cores, seed in ((1, 0), (3, 0), (1, 1)):
        monkeypatch.setattr("momentctl.search.rollouts.core_count", lambda cores=cores: cores)
        plans.append(problem.plan(seed=seed))
    np.testing.assert_array_equal(plans[0].inputs, plans[1].inputs)
    assert not np.array_equal(plans[0].inputs, plans[2].inputs)
    monkeypatch.setenv("MOMENTCTL_COMPILE", "0")
    plain = problem.plan()
    assert inside(problem, plain) == 1
    assert plain.cost == pytest.approx(plans[0].cost, rel=0.1)


def test_a_plan_is_no_worse_than_its_guess_even_if_the_search_finds_nothing(monkeypatch):
    problem = pushed(mc.Box(1, 2.4), 8)
    first = problem.plan()
    monkeypatch.setattr(Search, "run", lambda *arguments: [])
    # Positions alone are followed less exactly than a plan's own inputs.
    for guess, slack in ((first, 1e-4), (lambda t: first(t), 1e-3)):
        assert problem.plan(guess=guess).cost <= first.cost * (1 + slack)


def test_a_crowd_is_gathered_in_the_least_time():
    problem = pushed(mc.Box(1, 2.4), 20)
    plan = problem.plan(least_time=True)
    assert inside(problem, plan) == 1
    # No agent is ever faster than 0.43, and the last has 1.1 to go.
    assert 1.1 / 0.43 < plan.duration < 6


def test_a_pen_out_of_reach_raises_with_the_best_attempt_and_names_the_limit():
    swarm = mc.Swarm(LINE, leader_law=lambda x, y: 3 * (y - x), leaders=mc.SingleIntegrator(1, 0.5))
    model = mc.reduce(swarm, mc.Legendre(LINE, 2), mc.Quadrature())
    with pytest.raises(mc.InfeasibleError, match="Gather") as caught:
        mc.plan(model, mc.Gather(mc.Box(2, 3)), agents=CROWD, leaders=[[0]], duration=2, steps=4)
    best = caught.value.best
    assert (caught.value.time, caught.value.amount) == pytest.approx((2, 0.95))
    np.testing.assert_allclose(best(2), [[1]], atol=1e-3)
    assert "INFEASIBLE" in repr(best)
    assert "max_input of leader 0" in repr(best)
    assert len(best.plot()) == 3


def test_ctrl_c_stops_a_search(monkeypatch):
    run = Search.run

    def interrupted(*arguments):
        timer = threading.Timer(0.001, _thread.interrupt_main)
        timer.start()
        try:
            return run(*arguments)
        finally:
            timer.join(10)

    monkeypatch.setattr(Search, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pushed(mc.Box(1, 2.4), 8).plan()


@pytest.mark.parametrize(
    ("build", "argument"), [(cases.pen, "gap"), (cases.veldman, 3), (cases.ring, -1), (cases.split, 0.5)]
)
def test_a_case_refuses_what_it_does_not_have(build, argument):
    with pytest.raises(mc.InputError, match="must be"):
        build(argument)


def test_noisy_plans_hold_open_loop_under_draws_that_they_have_not_seen():
    problem = cases.pen("wrong side", noise=0.1)
    # Without the leaders' stand-off, one replay in six would lose the flock.
    plans = [problem.plan(seed=seed) for seed in range(6)]
    held = np.array([[inside(problem, plan, seed) >= 0.95 for seed in range(100, 105)] for plan in plans])
    assert held.mean() >= 0.9


@pytest.mark.parametrize("seed", [1, 2])
def test_a_noisy_flock_passes_the_gate_with_no_need_of_feedback(seed):
    assert not cases.pen("gate", noise=0.1).plan(seed=seed).needs_feedback


def test_leaders_are_held_in_formation_where_the_model_errs_if_they_plough_through_the_crowd():
    swarm = cases.crowd(mc.Unicycle(4, [1.5, 3]))
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Quadrature())
    start = {
        "agents": np.random.default_rng(0).normal(-1.1, 0.1, (200, 2)),
        "leaders": 0.6 * cases.crowd_corners() - 1.1,
    }
    constraints = [mc.Avoid(mc.Ball([0, 0], 0.35)), mc.Separation(0.3)]
    plan = mc.plan(model, mc.Reach(mc.Centroid(), [1.1, 1.1]), **start, duration=6, constraints=constraints, steps=15)
    assert plan.agreed
