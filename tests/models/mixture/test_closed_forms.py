"""The mixture against what is known exactly."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import erf, i0, i1

import momentctl as mc
from tests.models.mixture.helpers import LINE, PLANE, RING, cloud, final, mixture, overall, wind

PHASOR = mc.Mean(lambda x: [np.cos(x[0]), np.sin(x[0])])


@pytest.mark.parametrize("components", [1, 3])
def test_affine_laws_with_noise_are_exact(components):
    a = np.array([[-1, 2], [-0.5, -0.3]])
    sigma = np.array([[0.3, 0], [0.2, 0.1]])
    swarm = mc.Swarm(PLANE, drift=lambda x: a @ x, interaction=lambda x, y: 0.5 * (y - x), noise=sigma)
    agents = cloud([1, -1], [0.5, 0.2])
    run = mixture(swarm, components).simulate([0, 2], agents=agents)
    closed = a - 0.5 * np.eye(2)
    settled = solve_continuous_lyapunov(closed, -sigma @ sigma.T)
    expected = settled + expm(2 * closed) @ (np.cov(agents.T, bias=True) - settled) @ expm(2 * closed).T
    np.testing.assert_allclose(final(run, mc.Covariance()), expected, atol=1e-8)
    np.testing.assert_allclose(final(run, mc.Centroid()), expm(2 * a) @ agents.mean(axis=0), atol=1e-8)


def test_noise_widens_the_whole_population_exactly_however_the_components_share_it():
    # The law is nonlinear and has no effect, so the components exchange the noise.
    swarm = mc.Swarm(PLANE, drift=lambda x: mc.Parameter("gain", 0.0) * np.sin(x), noise=[[0.5, 0], [0.3, 0.2]])
    model = mixture(swarm, 4)
    agents = cloud([0, 0], 0.3)
    run = model.simulate([0, 3], agents=agents)
    added = 3 * swarm.noise @ swarm.noise.T
    np.testing.assert_allclose(final(run, mc.Covariance()), np.cov(agents.T, bias=True) + added, atol=1e-7)
    # Without the exchange, no mean would move.
    before, after = (np.ptp(model.gaussians(state).means[:, 0]) for state in run.states.T)
    assert after > 1.5 * before


def test_agents_at_rest_in_one_point_diffuse_as_an_integrated_random_walk():
    swarm = mc.Swarm(LINE, velocity=mc.Box(-3, 3), noise=0.5)
    model = mixture(swarm, 2)
    state = model.simulate([0, 2], agents=[[2, 0]] * 5).states[:, -1]
    np.testing.assert_allclose(overall(model.gaussians(state))[1], 0.25 * np.array([[8 / 3, 2], [2, 2]]), rtol=1e-7)


def test_parameters_inputs_and_time_enter_the_laws():
    pull = mc.Parameter("pull", 1.0)
    swarm = mc.Swarm(LINE, drift=lambda x: mc.Input("gain") * mc.Time() - pull * x, noise=1)
    model = mixture(swarm, 2).replace(parameters={"pull": 2.0})
    run = model.simulate([0, 1], agents=[[0.0]], inputs=[3.0])
    assert final(run, mc.Centroid())[0] == pytest.approx(3 * (1 + np.exp(-2)) / 4)
    assert final(run, mc.Covariance()).item() == pytest.approx((1 - np.exp(-4)) / 4)


def test_cucker_smale_alignment_keeps_the_mean_velocity():
    def align(x, y):
        # With a power of at most 1/2, every flock aligns.
        return (y - x)[2:] / (1 + np.sum((x - y)[:2] ** 2)) ** 0.25

    swarm = mc.Swarm(PLANE, velocity=PLANE, interaction=align)
    agents = cloud([0, 0, 0.1, -0.05], 0.5)
    run = mixture(swarm, 3).simulate(np.linspace(0, 40, 5), agents=agents, tolerance=1e-7)
    np.testing.assert_allclose(run.measure(mc.Mean(lambda x: x[2:])).T - agents[:, 2:].mean(axis=0), 0, atol=1e-10)
    spread = final(run, mc.Mean(lambda x: x[2:] ** 2)) - agents[:, 2:].mean(axis=0) ** 2
    np.testing.assert_allclose(spread, 0, atol=1e-7)


def test_lorentzian_oscillators_reach_kuramotos_order():
    swarm = mc.Swarm(
        RING, traits=mc.Box(-400, 400), drift=lambda x: x[1:], interaction=lambda x, y: 2 * np.sin(y[:1] - x[:1])
    )
    frequencies = 0.5 * np.tan(np.pi * ((np.arange(1000) + 0.5) / 1000 - 0.5))
    agents = np.column_stack([cloud([0], 0.5, 1000), frequencies])
    run = mixture(swarm, 12).simulate(np.linspace(0, 30, 31), agents=agents, tolerance=1e-4)
    assert np.hypot(*run.measure(PHASOR))[10:].mean() == pytest.approx(np.sqrt(1 - 2 * 0.5 / 2), abs=0.04)


def test_noisy_oscillators_across_the_seam_reach_the_order_of_von_mises():
    agents = RING.wrap(cloud([np.pi], 0.8))
    run = mixture(mc.cases.kuramoto(coupling=3, noise=1), 4).simulate([0, 15], agents=agents, tolerance=1e-6)
    order = np.hypot(*final(run, PHASOR))
    assert order == pytest.approx(i1(6 * order) / i0(6 * order), abs=0.02)
    assert final(run, PHASOR)[0] < -0.85


def test_weakly_coupled_oscillators_become_uniform_and_stay_so():
    run = mixture(mc.cases.kuramoto(coupling=0.3, noise=1), 2).simulate([0, 30, 300], agents=cloud([0], 0.5))
    assert np.abs(run.measure(PHASOR)[:, 1:]).max() < 0.01


def test_the_mean_of_a_jump_is_the_error_function():
    model = mixture(mc.Swarm(mc.Box(-2, 2), drift=lambda x: -np.sign(x)), 1)
    means = np.linspace(-1, 1, 41)
    rates = [model.dynamics([mean, 0.25, 1], []).full()[0, 0] for mean in means]
    np.testing.assert_allclose(rates, -erf(means / 0.5 / np.sqrt(2)), atol=0.02)


def test_a_crowd_that_collapses_onto_a_jump_keeps_a_semidefinite_covariance():
    swarm = mc.Swarm(PLANE, drift=lambda x: np.array([-np.sign(x[0]), -20 * x[1] + 20 * x[0]]))
    run = mixture(swarm, 2).simulate(np.linspace(0, 4, 30), agents=cloud([1, 0], 0.2), tolerance=1e-4)
    covariances = run.measure(mc.Covariance()).T
    assert np.linalg.eigvalsh(covariances).min() > -1e-12
    assert np.abs(covariances[-1]).max() < 1e-5


@pytest.mark.parametrize("components", [1, 4])
def test_a_wind_against_a_wall_gives_the_exponential_law(components):
    swarm = mc.Swarm(LINE, drift=wind(-1), noise=0.5, closed=True)
    run = mixture(swarm, components).simulate([0, 6], agents=cloud([1], 0.2), tolerance=1e-7)
    assert final(run, mc.Centroid())[0] == pytest.approx(0.125, rel=0.01)
    assert final(run, mc.Covariance()).item() == pytest.approx(0.125**2, rel=0.05)


def test_noise_in_a_closed_box_gives_the_uniform_moments():
    swarm = mc.Swarm(mc.Box([0, 0], [4, 2]), noise=1, closed=True)
    run = mixture(swarm, 4).simulate([0, 40], agents=cloud([1, 1], 0.2), tolerance=1e-6)
    np.testing.assert_allclose(final(run, mc.Centroid()), [2, 1], atol=0.01)
    np.testing.assert_allclose(final(run, mc.Covariance()), np.diag([16, 4]) / 12, atol=0.01)


def test_a_wind_along_a_slanted_wall_moves_by_its_tangential_part():
    swarm = mc.Swarm(PLANE, drift=wind(1, 0), walls=[mc.Polygon([[-5, -5], [5, -5], [5, 5]])])
    path = mixture(swarm, 2).simulate([0, 3, 5], agents=cloud([-3, -2], 0.1), tolerance=1e-7).measure(mc.Centroid())
    np.testing.assert_allclose(path[:, 2] - path[:, 1], [1, 1], atol=0.005)


@pytest.mark.parametrize(("agents", "noise"), [(cloud([-1, 0], 0.2), 0.3), ([[-3.0, 0]], None)])
def test_nobody_crosses_a_thin_wall(agents, noise):
    swarm = mc.Swarm(PLANE, drift=wind(1, 0), noise=noise, walls=[mc.Box([1, -9], [1.02, 9])])
    model = mixture(swarm, 2)
    run = model.simulate(np.linspace(0, 8, 9), agents=agents, tolerance=1e-6)
    assert run.measure(mc.Share(mc.Box([1.02, -9], [9, 9]), 1e-3)).max() < 1e-6
    assert 0.95 < model.particles(run.states[:, -1])[0][:, 0].max() < 1.001
    leap = run.states[:, 0].copy()
    leap[model.position_rows[:, 0]] = 3
    assert model.confine(run.states[:, 0], leap).full()[model.position_rows[:, 0]].max() < 1


def test_a_wedge_holds_a_crowd_at_its_tip():
    sides = [mc.Polygon([[-4, sign], [2, 0], [5, 0], [5, 5 * sign]]) for sign in (1, -1)]
    swarm = mc.Swarm(PLANE, drift=wind(1, 0.2), walls=sides)
    run = mixture(swarm, 1).simulate([0, 8], agents=cloud([-2, 0], 0.1), tolerance=1e-7)
    # The mean rests within 0.3% of the half width from both sides, whose slope is 1/6.
    along, across = final(run, mc.Centroid())
    assert 2 - 6 * 0.012 < along < 2
    assert across == pytest.approx(0, abs=1e-3)


def test_a_wall_stops_agents_with_inertia():
    swarm = mc.Swarm(LINE, velocity=mc.Box(-3, 3), drift=lambda x: -1 - x[1:], closed=True)
    run = mixture(swarm, 2).simulate([0, 8], agents=cloud([2, 0], [0.2, 0]), tolerance=1e-6)
    np.testing.assert_allclose(final(run, mc.Mean(lambda x: x)), 0, atol=0.02)
