import pickle

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases
from momentctl.analysis import Scenario, monte_carlo, select_model, validate

TIME = np.linspace(0, 2, 11)


def uniform(low, high, count=100, **more):
    return Scenario(TIME, agents=np.random.default_rng(0).uniform(low, high, (count, np.size(low))), **more)


def true_error(model, scenario, output):
    truth = model.swarm.simulate(**scenario.arguments, seed=scenario.seed)
    difference = model.simulate(**scenario.arguments).measure(output) - truth.measure(output)
    return np.linalg.norm(difference.reshape(-1, len(scenario.time)), axis=0).max()


def test_an_affine_swarm_needs_one_node_for_its_centroid_and_two_moments_more_for_its_spread():
    box = mc.Box([5000, 800], [5200, 830])
    swarm = mc.Swarm(box, interaction=lambda x, y: y - x, drift=lambda x: 0.1 * (box.center - x))
    scenario = uniform([5010, 805], [5100, 815])
    assert select_model(swarm, scenario, mc.Centroid(), 1e-3).model.size == 2
    choice = select_model(swarm, scenario, [mc.Centroid(), mc.Covariance()], [1e-3, 1e-2])
    assert (choice.trials[-1].closure, choice.model.kernels.degree) == ("projection", 2)
    assert "unchecked" in choice.verdict


def test_the_winner_meets_the_tolerance_and_everything_cheaper_misses_it():
    scenarios = [uniform(-1.5, 1.5), uniform(-1, 1.2), uniform(-1.2, 0.5)]
    choice = select_model(cases.line(), scenarios, mc.Covariance(), 2e-3)
    errors = [true_error(choice.model, scenario, mc.Covariance()) for scenario in scenarios]
    *losers, winner = choice.trials
    assert max(errors) <= 2e-3
    assert winner.errors + winner.check == pytest.approx((max(errors[:2]), errors[2]), rel=1e-2)
    assert all(trial.excess > 1 and trial.states <= winner.states for trial in losers)
    assert {trial.closure for trial in losers} == {"projection", "weighted", "quadrature"}
    assert pickle.loads(pickle.dumps(choice)).table == choice.table
    assert choice.plot().get_xlabel() == "states"


def test_the_last_scenario_weights_no_fit_and_rejects_a_model_that_only_suits_the_first():
    swarm = mc.Swarm(mc.Box(-2, 2), drift=lambda x: -np.sin(x))
    narrow, wide = uniform(0.1, 0.4), uniform(-0.5, 1.4)
    alone = select_model(swarm, narrow, mc.Centroid(), 0.01, closures="weighted")
    checked = select_model(swarm, [narrow, wide], mc.Centroid(), 0.01, closures=["projection", "weighted"])
    twin = next(trial for trial in checked.trials if trial.name == alone.trials[-1].name)
    assert twin.errors == alone.trials[-1].errors
    assert twin.status == "failed the check"
    assert true_error(checked.model, wide, mc.Centroid()) <= 0.01
    assert "rejected" in checked.verdict


def test_phases_get_fourier_kernels_and_noise_gets_no_quadrature():
    choice = select_model(cases.kuramoto(2, noise=1), uniform(-2, 2, 400), mc.Mean(np.cos), 0.08)
    assert isinstance(choice.model.kernels, mc.Fourier)
    assert "quadrature" not in choice.table


def test_a_noisy_swarm_gets_a_mixture_only_if_no_projection_will_do_or_if_it_is_named():
    swarm = mc.Swarm(mc.Box(-4, 4), drift=lambda x: -x, noise=0.3)
    task = (swarm, uniform(0, 1, 400), mc.Centroid(), 0.1)
    assert {trial.closure for trial in select_model(*task).trials} == {"projection"}
    assert select_model(*task, closures="mixture").trials[-1].closure == "mixture"
    tried = [trial.closure for trial in select_model(*task[:3], 1e-9, max_states=4).trials]
    assert tried[-1] == "mixture" and tried == sorted(tried, key="mixture".__eq__)


def test_refused_candidates_are_rows():
    choice = select_model(cases.opinions(), uniform(-1, 1), mc.Centroid(), 1, closures="quadrature", max_states=3)
    assert [trial.status for trial in choice.trials] == ["refused"] * 3
    assert "cannot model noise" in choice.verdict
    assert choice.closest is None


def test_a_model_of_the_users_competes():
    swarm = mc.Swarm(mc.Box(-1, 1), drift=lambda x: -x)
    own = mc.reduce(swarm, mc.Kernels(swarm.domain, lambda x: x**5))
    assert select_model(swarm, uniform(0, 1), own.kernels, 1e-5, models=[own]).model is own


def test_no_model_of_opinions_is_good_enough_and_one_that_diverges_is_a_row():
    swarm = cases.opinions()
    scenario = Scenario(np.linspace(0, 25, 11), agents=np.random.default_rng(0).uniform(-0.8, 0.8, (150, 1)))
    unstable = mc.reduce(swarm, mc.Legendre(swarm.domain, 12))
    choice = select_model(
        swarm, scenario, mc.Legendre(swarm.domain, 6), 0.1, max_states=8, closures="projection", models=[unstable]
    )
    assert not choice.found
    assert choice.trials[-1].status == "diverged"
    assert choice.closest.size < 13
    with pytest.raises(mc.SolverError, match="No model is good enough"):
        choice.model  # noqa: B018
    choice.plot()


def test_no_model_of_shepherding_is_good_enough_and_the_noise_is_named():
    scenario = uniform([-10, -10], [10, 10], 50, leaders=mc.Box([-10, -10], [10, 10]).sample(10, seed=1))
    choice = select_model(cases.shepherding(), scenario, mc.Centroid(), 0.05, max_states=5, closures="mixture")
    assert choice.verdict.startswith("No model is good enough")
    assert "Noise alone" in choice.verdict


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": []}, "at least one Scenario"),
        ({"scenarios": [{"time": TIME}]}, r"scenarios\[0\] must be of type Scenario"),
        ({"scenarios": [uniform(-1, 1), uniform(-3, 3)]}, r"In scenarios\[1\].*outside"),
        ({"outputs": []}, "at least one output"),
        ({"tolerance": 0}, "must be positive"),
        ({"tolerance": [1, 1]}, "tolerance must have shape"),
        ({"closures": "best"}, "closures must be one of"),
        ({"closures": "projection", "max_states": 1}, "Raise max_states"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"scenarios": uniform(-1, 1), "outputs": mc.Centroid(), "tolerance": 0.1}
    with pytest.raises(mc.InputError, match=message):
        select_model(cases.line(), **arguments | changes)


def test_monte_carlo_over_noise_finds_the_central_limit():
    # The model is exact, and the centroid of N free agents at time 2 is normal with the variance 2σ²/N.
    swarm = mc.Swarm(mc.Box(-9, 9), noise=0.5)
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 1))
    study = monte_carlo(model, Scenario([0, 2], agents=np.zeros((50, 1))), runs=60, outputs=mc.Centroid())
    assert np.sqrt(np.mean(study.output_errors**2)) == pytest.approx(0.1, rel=0.25)
    worst = study.scenarios[study.worst]
    assert validate(model, **worst.arguments, seed=worst.seed).error.max() == study.errors.max()
    assert study.plot().get_xlabel() == "largest error"


def test_monte_carlo_draws_follow_the_seed_and_count_the_failures():
    swarm = cases.line()
    good, poor = (
        mc.reduce(swarm, mc.Legendre(swarm.domain, 4), method) for method in (mc.Quadrature(), mc.Projection())
    )

    def draw(rng):
        return Scenario(TIME, agents=rng.uniform(-1.5, 1.5, (30, 1)))

    three, two = monte_carlo(good, draw, runs=3), monte_carlo(good, draw, runs=2)
    np.testing.assert_array_equal(three.errors[:2], two.errors)
    assert not np.isin(monte_carlo(good, draw, runs=2, seed=1).errors, three.errors).any()
    assert three.failure_bound == pytest.approx(1 - 0.05 ** (1 / 3))
    assert "Poor prediction" in repr(monte_carlo(poor, three.scenarios[:1], tolerance=0.01))
    with pytest.raises(mc.InputError, match="every run of a scenario is the same"):
        monte_carlo(good, three.scenarios[0], runs=5)
