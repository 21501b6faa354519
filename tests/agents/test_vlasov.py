import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

import momentctl as mc
from momentctl.agents import solve_vlasov, wasserstein

LINE, CIRCLE = mc.Box(-2, 2), mc.Box(0, 1, periodic=True)


def test_every_term_converges_to_the_agents_at_first_order():
    swarm = mc.cases.line().replace(
        leader_law=lambda x, y: 0.3 * np.tanh(y - x),
        leader_field=lambda x, ys: 0.1 * ys[0] * ys[1],
        input_matrix=1,
        leaders=mc.DoubleIntegrator(2),
    )
    given = {
        "agents": np.linspace(-1.2, 1, 3000)[:, None],
        "leaders": [[-1], [0.5]],
        "inputs": lambda t: [1, -0.5, 0.4 * np.sin(3 * t)],
    }
    truth = swarm.simulate([0, 1], **given)
    runs = [solve_vlasov(swarm, [0, 1], cells=cells, **given) for cells in (200, 800)]
    coarse, fine = (wasserstein(run.at(1), truth.agents[:, :, -1]) for run in runs)
    assert fine < min(0.01, coarse / 2.5)
    np.testing.assert_allclose(runs[0].leaders, truth.leaders, atol=1e-6)
    np.testing.assert_allclose(runs[0].mass.sum(axis=0), 1)
    assert runs[0].mass.min() >= 0


def test_noise_and_the_schemes_own_diffusion_set_the_stationary_variance():
    run = solve_vlasov(mc.Swarm(LINE, drift=lambda x: -x, noise=0.5), [0, 6], agents=[[0.5]])
    assert run.measure(mc.Covariance())[0, 0, -1] == pytest.approx(0.5**2 / 2 + 2 * 0.02 / 2, rel=0.01)


def test_mass_is_carried_around_a_circle():
    start = np.arange(400) // 100 == 3
    run = pickle.loads(pickle.dumps(solve_vlasov(mc.Swarm(CIRCLE, drift=lambda x: 1), [0, 0.5], mass=start)))
    assert wasserstein(run.at(0.5), np.linspace(0.25, 0.5, 1000)) < 0.002
    assert run.plot().get_xlabel() == "time"
    assert run.at(0).plot().get_ylabel() == "density"


def test_a_density_held_by_the_ends_is_warned_of():
    with pytest.warns(mc.AccuracyWarning, match="Enlarge the Box"):
        solve_vlasov(mc.Swarm(LINE, drift=lambda x: 1), [0, 3], agents=[[0]])


def test_the_distance_agrees_with_scipy():
    rng = np.random.default_rng(0)
    agents, cells = rng.normal(size=(70, 1)), SimpleNamespace(points=rng.normal(size=(9, 1)), mass=rng.random(9))
    expected = wasserstein_distance(agents[:, 0], cells.points[:, 0], None, cells.mass)
    assert wasserstein(agents, cells) == pytest.approx(expected)
    assert wasserstein(cells, agents[:, 0]) == pytest.approx(expected)


def test_on_a_circle_the_distance_is_that_of_the_best_cyclic_matching():
    a, b = np.sort(np.random.default_rng(1).beta(0.5, [[2], [0.3]], (2, 12)))
    best = min(np.abs((a - np.roll(b, k) + 0.5) % 1 - 0.5).mean() for k in range(12))
    assert wasserstein(a, b + 3, CIRCLE) == pytest.approx(best)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_vlasov(mc.cases.crowd(), [0, 1], agents=[[0, 0]]), "one axis"),
        (lambda: solve_vlasov(mc.cases.line(), [0, 1]), "Exactly one of agents and mass"),
        (lambda: solve_vlasov(mc.cases.line(), [0, 1], mass=[1, -1, 1]), "non-negative"),
        (lambda: solve_vlasov(mc.cases.line(), [0, 1], agents=[[0]], cells=10**6), "at most 5000"),
        (lambda: solve_vlasov(mc.cases.line(), [0, 1], agents=[[0]]).at(0.4), "sample time"),
        (lambda: wasserstein(np.zeros((5, 2)), [0]), "one axis"),
        (lambda: wasserstein([0], mc.cases.line().simulate([0], agents=[[0]])), "whole run"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(mc.InputError, match=message):
        call()


def test_a_closed_density_reads_parameters_inputs_and_the_time():
    gain = mc.Parameter("gain", 0.0)
    pull = mc.Input("pull")
    clock = mc.Time()
    swarm = mc.Swarm(LINE, drift=lambda x: gain * clock, interaction=lambda x, y: pull * (y - x), closed=True)
    given = {"agents": np.linspace(-1, 1.9, 200)[:, None], "inputs": lambda t: [t / 2]}
    swarm = swarm.replace(parameters={"gain": 3})
    density = solve_vlasov(swarm, [0, 1], **given)
    assert wasserstein(density.at(1), swarm.simulate([0, 1], **given).agents[:, :, -1]) < 0.03


@pytest.mark.parametrize("feature", [{"velocity": LINE}, {"traits": LINE}, {"walls": [mc.Box(1, 2)]}])
def test_what_the_density_cannot_hold_is_refused_by_name(feature):
    with pytest.raises(mc.InputError, match=f"no {next(iter(feature))} for solve_vlasov"):
        solve_vlasov(mc.Swarm(LINE, **feature), [0, 1], agents=[[0]])
