"""From agents or moments to components, and back to outputs."""

import numpy as np
import pytest

import momentctl as mc
from tests.models.mixture.helpers import PLANE, RING, cloud, mixture, overall

STILL = mc.Swarm(PLANE)
RNG = np.random.default_rng(1)
CLOUDS = {
    "one": [[1.0, 2.0]],
    "few": RNG.normal(size=(3, 2)),
    "coincident": np.tile([0.1, 0.7], (50, 1)),
    "two places": np.repeat([[0.1, 0.7], [-3, 0.3]], [20, 5], axis=0),
    "line": np.outer(RNG.normal(size=40), [0.6, 0.8]),
    "lattice": np.stack(np.meshgrid(*[np.arange(-2.0, 3)] * 2), -1).reshape(-1, 2),
    "tiny": 3 + 1e-5 * RNG.normal(size=(100, 2)),
    "many": RNG.uniform(-1, 1, (20_000, 2)) ** 3,
}


@pytest.fixture(scope="module")
def model():
    return mc.reduce(STILL, mc.Legendre(PLANE, 4), mc.Mixture(5))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", CLOUDS)
def test_agents_keep_their_centroid_and_covariance(model, name, weighted):
    agents = np.asarray(CLOUDS[name])
    weights = (np.arange(len(agents)) + 1.0) % 4 if weighted else None
    gaussians = model.gaussians(model.state(agents=agents, weights=weights))
    center, covariance = overall(gaussians)
    assert gaussians.weights.min() > 0
    assert gaussians.weights.sum() == pytest.approx(1, abs=1e-13)
    np.testing.assert_allclose(center, np.average(agents, axis=0, weights=weights), atol=1e-13)
    np.testing.assert_allclose(covariance, mc.Covariance().of_agents(agents, weights), rtol=1e-9, atol=1e-14)


def test_separate_groups_get_components_of_their_own():
    agents = np.vstack([cloud([-2, 0], 0.2, 240), cloud([2, 1], 0.2, 60)])
    model = mixture(STILL, 2)
    assert sorted(model.gaussians(model.state(agents=agents)).weights) == pytest.approx([0.2, 0.8])


def test_components_move_little_when_the_agents_do(model):
    agents = cloud([0, 0], [0.9, 0.5], 1000)
    shaken = agents + 0.01 * np.random.default_rng(2).normal(size=agents.shape)
    assert np.abs(model.state(agents=agents) - model.state(agents=shaken)).max() < 0.05


def test_a_crowd_on_the_seam_is_one_component():
    model = mixture(mc.Swarm(RING), 1)
    phases = cloud([np.pi], 0.3)
    assert model.gaussians(model.state(agents=RING.wrap(phases))).covariances.item() == pytest.approx(phases.var())


def test_discrete_traits_stay_exact():
    swarm = mc.Swarm(PLANE, traits=mc.Box(0, 1), drift=lambda x: np.where(x[2] == 0.3, 1, -1) - x[:2] ** 3, noise=0.3)
    model = mixture(swarm, 4)
    agents = np.column_stack([cloud([0, 0], 0.5), np.resize([0.1, 0.3, 0.7], 300)])
    state = model.simulate([0, 1], agents=agents, tolerance=1e-6).states[:, -1]
    points, weights = model.particles(state)
    assert set(points[:, 2]) == {0.1, 0.3, 0.7}
    assert weights[points[:, 2] == 0.3].sum() == pytest.approx(1 / 3)
    assert np.average(points[:, 0], weights=weights * (points[:, 2] == 0.3)) > 0.5


def test_too_few_components_for_the_species_are_reported():
    swarm = mc.Swarm(PLANE, traits=mc.Box(0, 2), drift=lambda x: np.where(x[2] == 1, 1, -1) * x[:2])
    with pytest.warns(mc.AccuracyWarning, match="3 kinds.*Mixture\\(3\\)"):
        mixture(swarm, 2).state(agents=np.column_stack([cloud([0, 0], 0.5), np.arange(300) % 3]))


@pytest.mark.parametrize("agents", [cloud([1, -1], [0.6, 0.3]), CLOUDS["many"], cloud([3, 3], 0.02)])
def test_moments_are_matched(model, agents):
    moments = model.kernels.moments(agents)
    state = model.state(moments=moments)
    np.testing.assert_allclose(model.moments(state).full().ravel(), moments, atol=1e-7)
    np.testing.assert_allclose(overall(model.gaussians(state))[1], np.cov(agents.T, bias=True), atol=1e-9)


def test_fourier_moments_are_matched():
    model = mc.reduce(mc.Swarm(RING), mc.Fourier(RING, 3), mc.Mixture(4))
    moments = model.kernels.moments(cloud([3], 0.7))
    np.testing.assert_allclose(model.moments(model.state(moments=moments)).full().ravel(), moments, atol=1e-7)


def test_one_gaussian_keeps_the_covariance_of_moments_that_it_cannot_hold():
    model = mc.reduce(STILL, mc.Legendre(PLANE, 3), mc.Mixture(1))
    agents = np.exp(cloud([0, 0], 0.4))
    with pytest.warns(mc.AccuracyWarning, match="relative error"):
        state = model.state(moments=model.kernels.moments(agents))
    np.testing.assert_allclose(model.gaussians(state).covariances[0], np.cov(agents.T, bias=True), atol=1e-9)


def test_impossible_moments_are_refused_or_projected():
    line = mc.Box(-2, 2)
    model = mc.reduce(mc.Swarm(line), mc.Monomials(line, 2), mc.Mixture(2))
    for moments in ([1, 1, 0.5], [1, 0, 9], [2, 0, 1]):
        with pytest.raises(mc.InputError, match="must be those of a population"):
            model.state(moments=moments)
    assert model.gaussians(model.state(moments=[1, 1, 0.9], project=True)).covariances.max() < 1e-3


def test_outputs_are_those_of_the_gaussians():
    model = mixture(STILL, 1)
    state = np.array([1, -0.5, 0.3, 0.1, 0.2, 1])
    read = model.output(mc.Mean(lambda x: [(x[0] - 1) ** 6, (x[0] - 1) ** 2 * (x[1] + 0.5) ** 2 / 4]))
    np.testing.assert_allclose(read(state).full().ravel(), [15 * 0.3**3, (0.3 * 0.2 + 2 * 0.1**2) / 4], rtol=1e-12)
    wave = model.output(mc.Mean(lambda x: np.cos(x[0] + x[1])))
    assert float(wave(state)) == pytest.approx(np.cos(0.5) * np.exp(-0.7 / 2), abs=1e-4)


def test_a_covariance_that_an_integrator_has_overshot_is_read_as_semidefinite():
    model = mixture(STILL, 1)
    slight = np.array([0, 0, 0.04, 0.0201, 0.01, 1])
    covariance = model.output(mc.Covariance())(slight).full().reshape(2, 2)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-15
    np.testing.assert_allclose(covariance, [[0.04, 0.0201], [0.0201, 0.01]], atol=2e-4)
    np.testing.assert_allclose(model.gaussians(slight).covariances[0], covariance, atol=1e-12)


def test_no_component_straddles_a_thin_wall():
    swarm = mc.Swarm(PLANE, walls=[mc.Box([0.3, -9], [0.32, 9])])
    agents = swarm.expelled(cloud([0, 0], [0.5, 0.6], 1000))
    model = mixture(swarm, 4)
    weights, means, _ = model.gaussians(model.state(agents=agents))
    assert weights[means[:, 0] > 0.31].sum() == pytest.approx(np.mean(agents[:, 0] > 0.31), abs=0.01)


def test_an_oblong_crowd_is_cut_across_both_of_its_axes():
    # Groups in one row would stay in a row, and miss the crowd's profile across it.
    model = mixture(mc.Swarm(PLANE), 4)
    means = model.gaussians(model.state(agents=cloud([0, 0], [0.9, 0.3]))).means
    assert np.ptp(means[:, 0]) > 0.9 and np.ptp(means[:, 1]) > 0.3
