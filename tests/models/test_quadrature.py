import shutil

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases
from momentctl.models.quadrature.nodes import NodeFinder

ROOM = cases.crowd().domain
CORNERS = cases.crowd_corners()
RNG = np.random.default_rng(0)
CLOUDS = {
    "uniform": RNG.uniform(-2, 2, (500, 2)),
    "many": RNG.normal(0, 0.3, (30_000, 2)),
    "skewed": RNG.exponential(0.2, (800, 2)) - 1,
    "few": RNG.uniform(-1, 1, (5, 2)),
    "one": np.array([[0.3, -1.0]]),
    "coincident": np.tile([0.7, 0.2], (100, 1)),
    "three places": np.repeat([[0.7, 0.2], [-1, 1], [0, 0]], 40, axis=0),
    "line": np.outer(RNG.uniform(-1, 1, 300), [1, 0.5]),
    "groups": np.vstack([RNG.normal(center, 0.05, (200, 2)) for center in ([1, 1], [-1, 0.5], [0, -1])]),
    "straggler": np.vstack([RNG.normal(1, 0.02, (5000, 2)), [[-2, -2]]]),
    "tiny": RNG.normal(1, 1e-3, (500, 2)),
    "corners": 2 * np.repeat(CORNERS, 10, axis=0),
}


@pytest.fixture(scope="module")
def model():
    return mc.reduce(cases.crowd(), mc.Legendre(ROOM, 7), mc.Quadrature())


def relative(value, truth):
    axes = tuple(range(truth.ndim - 1))
    return np.sqrt(((value - truth) ** 2).sum(axis=axes) / (truth**2).sum(axis=axes)).max()


@pytest.mark.parametrize("given", ["agents", "moments"])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_nodes_are_a_distribution_on_the_domain_with_the_same_moments(model, cloud, given):
    moments = model.kernels.moments(CLOUDS[cloud])
    arguments = {given: CLOUDS[cloud] if given == "agents" else moments, "leaders": CORNERS}
    state = model.state(**arguments)
    points, weights = model.particles(state)
    assert ROOM.contains(points).all()
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(model.kernels.moments(points, weights), moments, atol=1e-5)
    assert np.isfinite(model.flow[1](state, np.zeros(8))[1].full()).all()
    assert np.array_equal(state, model.state(**arguments))


@pytest.mark.parametrize("given", ["agents", "moments"])
def test_the_crowd_is_predicted_to_half_a_percent(model, crowd_prediction, given):
    agents = crowd_prediction.agents[:, :, 0]
    start = {given: agents if given == "agents" else model.kernels.moments(agents)}
    run = model.simulate(crowd_prediction.time, leaders=cases.crowd_path, **start)
    assert model.nodes == 36
    assert relative(run.moments, crowd_prediction.measure(model.kernels)) <= 0.005
    assert relative(run.measure(mc.Covariance()), crowd_prediction.measure(mc.Covariance())) <= 0.02


@pytest.mark.parametrize("seed", range(6))
def test_random_kernels_and_dimensions_match_weighted_agents(seed):
    rng, d = np.random.default_rng(seed), 1 + seed % 4
    lower = rng.normal(0, 100, d)
    box = mc.Box(lower, lower + rng.uniform(1, 200, d), periodic=seed == 5)
    kernels = {0: mc.Gaussians, 5: mc.Fourier}.get(seed, mc.Chebyshev)
    kernels = kernels(box, box.sample(4), box.half_widths[0] / 2) if seed == 0 else kernels(box, 3)
    agents, weights = box.sample(400, seed), rng.exponential(size=400)
    model = mc.reduce(mc.Swarm(box), kernels, mc.Quadrature())
    moments = kernels.moments(agents, weights)
    for state in (model.state(agents, weights=weights), model.state(moments)):
        np.testing.assert_allclose(model.moments(state).full().ravel(), moments, atol=1e-7)


def test_with_a_node_for_each_agent_the_model_is_the_agents():
    swarm = cases.crowd().replace(
        drift=lambda x: -x, leader_field=lambda x, ys: 0.1 * ys[0] * ys[2], input_matrix=[[1], [2]]
    )
    arguments = {"agents": CLOUDS["few"], "leaders": CORNERS, "inputs": lambda t: np.sin(t + np.arange(9)) / 3}
    model = mc.reduce(swarm, mc.Legendre(ROOM, 3), mc.Quadrature())
    expected = swarm.simulate([0, 1], **arguments, tolerance=1e-9).measure(model.kernels)
    np.testing.assert_allclose(model.simulate([0, 1], **arguments).moments, expected, atol=1e-6)


def test_a_crowd_a_thousand_times_smaller_than_its_domain_keeps_its_shape():
    box = mc.Box([0, 0], [2000, 2000])
    swarm = mc.Swarm(box, interaction=lambda x, y: (x - y) * np.exp(-np.sum((x - y) ** 2) / 4))
    agents = np.random.default_rng(0).uniform(1500, 1502, (400, 2))
    truth = swarm.simulate([0, 1], agents=agents).measure(mc.Covariance())
    run = mc.reduce(swarm, mc.Legendre(box, 5), mc.Quadrature()).simulate([0, 1], agents=agents)
    assert relative(run.measure(mc.Covariance()), truth) < 0.005


def test_too_few_nodes_warn_and_keep_the_centroid_and_covariance():
    model = mc.reduce(cases.crowd(), mc.Legendre(ROOM, 7), mc.Quadrature(nodes=5))
    with pytest.warns(mc.AccuracyWarning, match="Add nodes"):
        points, weights = model.particles(model.state(CLOUDS["skewed"], CORNERS))
    np.testing.assert_allclose(mc.Covariance().of_agents(points, weights), np.cov(CLOUDS["skewed"].T, bias=True))


@pytest.mark.parametrize(
    ("moments", "reason"), [([1, 0.5, 0.2], "negative variance"), ([2, 0, 1], "total mass"), ([1, 0, 5], "no non-neg")]
)
def test_impossible_moments_are_refused_or_projected(moments, reason):
    model = mc.reduce(cases.line(), mc.Monomials(cases.line().domain, 2), mc.Quadrature())
    with pytest.raises(mc.InputError, match=f"{reason}.*project=True"):
        model.state(moments=moments)
    mass, mean, square = model.moments(model.state(moments=moments, project=True)).full().ravel()
    assert mass == pytest.approx(1)
    assert mean**2 - 1e-9 <= square <= 4 + 1e-9


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_nodes_beside_a_pillar_keep_the_moments_of_any_cloud():
    pillar = mc.Ball([0, 0], 0.3)
    kernels = mc.Legendre(ROOM, 3)
    finder = NodeFinder(kernels, 10, mc.Swarm(ROOM, walls=[pillar]))
    for cloud in ("uniform", "many", "skewed", "groups", "coincident", "three places"):
        agents = CLOUDS[cloud][~pillar.contains(CLOUDS[cloud])]
        for weights in (None, np.random.default_rng(0).dirichlet(np.ones(len(agents)))):
            found = finder.from_agents(agents, weights)
            assert kernels.moments(found.points, found.weights) == pytest.approx(
                kernels.moments(agents, weights), abs=1e-7
            )


def test_one_far_agent_among_more_than_are_sampled_is_not_lost(model):
    agents = np.random.default_rng(0).normal(1, 0.05, (40_000, 2))
    agents[12_345] = -2
    points, weights = model.particles(model.state(agents, CORNERS))
    np.testing.assert_allclose(model.kernels.moments(points, weights), model.kernels.moments(agents), atol=1e-6)


@pytest.mark.parametrize("nodes", [1, 2, 12])
def test_few_nodes_for_hundreds_of_kernels_keep_the_centroid_and_the_covariance_that_they_span(nodes):
    box = mc.Box([-2] * 6, [2] * 6)
    agents = np.random.default_rng(0).normal(0.2, 0.3, (300, 6))
    found = NodeFinder(mc.Legendre(box, 4), nodes).from_agents(agents, None)
    assert found.mismatch > 1e-3
    assert found.weights @ found.points == pytest.approx(agents.mean(axis=0))
    if nodes > 6:
        assert np.cov(found.points.T, aweights=found.weights, bias=True) == pytest.approx(np.cov(agents.T, bias=True))


def test_moments_of_six_states_give_nodes_or_the_nearest_possible_ones():
    box = mc.Box([-2] * 6, [2] * 6)
    model = mc.reduce(mc.Swarm(box), mc.Legendre(box, 1), mc.Quadrature())
    possible = model.kernels.moments(box.sample(5))
    assert model.moments(model.state(moments=possible)).full().ravel() == pytest.approx(possible)
    with pytest.raises(mc.InputError, match="project=True"):
        model.state(moments=[1, 2, 0, 0, 0, 0, 0])


def test_nodes_whose_jacobian_would_not_fit_in_memory_are_refused():
    box = mc.Box([-2] * 16, [2] * 16)
    with pytest.raises(mc.InputError, match="GB of memory"):
        mc.reduce(mc.Swarm(box), mc.Legendre(box, 1), mc.Quadrature(400))
