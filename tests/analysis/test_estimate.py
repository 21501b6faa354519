import pickle

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases
from momentctl.analysis import estimate_error, validate

TIME = np.linspace(0, 1.5, 16)
FAR = mc.Box([5000, 800], [5200, 830])
LAWS = {
    "line": (cases.line(), {}),
    "phases": (cases.kuramoto(1.5, pacemaker=0.7), {"leaders": [[1.0]], "inputs": lambda t: [np.cos(t)]}),
    "crowd": (cases.crowd(strength=0.2), {"leaders": cases.crowd_path}),
    "far box": (mc.Swarm(FAR, interaction=lambda x, y: np.exp(-np.sum((x - y) ** 2) / 500) * (y - x)), {}),
    "noise": (
        mc.Swarm(mc.Box(-2, 2), drift=lambda x: -np.tanh(2 * x), input_matrix=[[1]], noise=0.3),
        {"inputs": lambda t: [0.3 * t]},
    ),
}


def largest_error(run, truth, output):
    return np.linalg.norm((run.unchecked(output) - truth.measure(output)).reshape(-1, len(run.time)), axis=0).max()


def test_the_estimate_is_within_a_factor_three_of_the_true_error_in_nine_of_ten():
    ratios = []
    for k, (swarm, drive) in enumerate(LAWS.values()):
        box = swarm.domain
        for seed in (k % 2, 3 - k % 2):
            rng = np.random.default_rng([k, seed])
            agents = box.center + 0.7 * box.half_widths * (
                2 * rng.beta(*rng.uniform(1, 4, 2), (300, box.dimension)) - 1
            )
            kernels = (mc.Fourier if box.periodic.any() else mc.Legendre)(box, int(rng.integers(2, 5)))
            output = kernels if seed < 2 or box.periodic.any() else mc.Covariance()
            model = mc.reduce(swarm, kernels, mc.Quadrature() if seed % 2 and swarm.noise is None else mc.Projection())
            truth = swarm.simulate(TIME, agents=agents, seed=seed, **drive)
            true = largest_error(model.simulate(TIME, agents=agents, **drive), truth, output)
            ratios.append(estimate_error(model, output, TIME, agents=agents, **drive).largest / true)
    assert len(ratios) == 10
    assert np.mean(np.abs(np.log(ratios)) <= np.log(3)) >= 0.9
    assert np.median(ratios) == pytest.approx(1, abs=0.05)


def test_the_error_of_an_output_outside_the_span_is_counted_and_not_warned_of():
    # Agents at rest at ±0.5 have a mean x² of 1/4, while the best line for x² on [-1, 1] is 1/3.
    swarm = mc.Swarm(mc.Box(-1, 1), drift=lambda x: 0 * x)
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 1))
    estimate = estimate_error(model, mc.Mean(lambda x: x**2), TIME, agents=[[-0.5], [0.5]])
    np.testing.assert_allclose(estimate.values, 1 / 12)
    assert estimate.uncertainty == 0
    assert pickle.loads(pickle.dumps(estimate)).largest == estimate.largest
    assert estimate.plot().get_xlabel() == "time"


def test_from_moments_it_finds_the_error_against_ott_and_antonsen():
    swarm = cases.kuramoto(coupling=2)
    model = mc.reduce(swarm, mc.Fourier(swarm.domain, 3))
    start = np.append(1, np.outer(0.2 ** np.arange(1, 4), [1, 0]))
    order = mc.Mean(np.cos)
    exact = (1 + (0.2**-2 - 1) * np.exp(-2 * TIME)) ** -0.5
    true = np.abs(model.simulate(TIME, moments=start).measure(order)[0] - exact).max()
    assert true / 2 < estimate_error(model, order, TIME, moments=start).largest < 2 * true


def test_an_exact_noisy_model_is_left_with_the_fluctuation_of_its_agents():
    # The centroid of N Ornstein–Uhlenbeck agents has the variance σ²(1 − exp(−2t))/2N.
    swarm = mc.Swarm(mc.Box([-3, -3], [3, 3]), drift=lambda x: -x, noise=0.5)
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2))
    for count in (50, 5000):
        estimate = estimate_error(model, mc.Centroid(), TIME, agents=swarm.domain.sample(count) / 3)
        expected = np.sqrt(0.25 * (1 - np.exp(-2 * TIME)) / count)
        assert np.linalg.norm(estimate.values) == pytest.approx(np.linalg.norm(expected), rel=0.4)
        assert "Noise alone" in estimate.verdict
    # The quiet reference is far closer to the mean field than an ordinary sample of 400, which is 0.025 off.
    assert np.abs(estimate.reference - estimate.predicted).max() < 0.003


def test_a_reference_that_is_no_better_than_the_model_is_not_trusted():
    swarm, share = cases.line(), mc.Share(mc.Ball(0.3, 0.2), smoothing=0.005)
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 8), mc.Quadrature(24))
    agents = np.random.default_rng(0).uniform(-1.5, 1.5, (400, 1))
    coarse, fine = (estimate_error(model, share, TIME, agents=agents, points=n) for n in (16, 400))
    assert not coarse.trusted
    assert "Do not trust" in repr(coarse)
    assert fine.trusted


def test_a_model_that_diverges_gets_an_infinite_estimate():
    swarm = cases.opinions()
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 12))
    agents = np.random.default_rng(0).uniform(-0.8, 0.8, (40, 1))
    estimate = estimate_error(model, mc.Covariance(), np.linspace(0, 30, 11), agents=agents)
    assert np.isinf(estimate.largest)
    assert np.isfinite(estimate.values[estimate.time < estimate.diverged]).all()
    assert not estimate.passed
    assert "diverged" in estimate.verdict
    estimate.plot()


def test_opinions_and_shepherding_are_reported_as_poorly_predicted():
    rng, time = np.random.default_rng(0), np.linspace(0, 20, 11)
    targets = rng.normal(0, 2, (50, 2))
    herders = 3 * np.column_stack([np.cos(np.arange(10) * 0.2 * np.pi), np.sin(np.arange(10) * 0.2 * np.pi)])
    runs = [
        (cases.opinions(), 8, {"agents": rng.uniform(-0.8, 0.8, (300, 1))}),
        (cases.shepherding(), 2, {"agents": targets, "leaders": herders}),
    ]
    for swarm, degree, scenario in runs:
        model = mc.reduce(swarm, mc.Legendre(swarm.domain, degree), mc.Projection(tolerance=0.5))
        found = [validate(model, time, **scenario, seed=seed) for seed in range(2)]
        estimate = estimate_error(model, model.kernels, time, **scenario, points=200)
        assert not any(each.passed for each in found)
        assert estimate.verdict.startswith("Poor prediction")
        assert 1 / 3 < estimate.largest / np.mean([each.moments.error.max() for each in found]) < 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": None}, "exactly one of agents"),
        ({"agents": [[3.0]]}, "outside the domain"),
        ({"output": mc.Centroid}, "output must be"),
        ({"model": cases.line()}, "model must be"),
        ({"points": 4}, "at least 16"),
        ({"points": 10**6}, "at most 10000"),
        ({"agents": None, "moments": [1, 0, -1]}, "negative variance"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    swarm = cases.line()
    model = mc.reduce(swarm, mc.Monomials(swarm.domain, 2))
    with pytest.raises(mc.InputError, match=message):
        estimate_error(**{"model": model, "output": mc.Centroid(), "time": [0, 0.1], "agents": [[0.0]]} | changes)
