import pickle

import numpy as np
import pytest

import momentctl as mc
from momentctl import cases
from momentctl.analysis import validate
from momentctl.fit import reduce

UNIT = mc.Box(-1, 1)
TIME = np.linspace(0, 2, 21)
AGENTS = np.linspace(-0.4, 0.5, 10)[:, None]


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature()], ids=repr)
def test_an_exact_model_passes_under_driven_leaders_and_a_common_input(method):
    swarm = mc.Swarm(
        UNIT,
        interaction=lambda x, y: y - x,
        leader_law=lambda x, y: y - x,
        input_matrix=[[0.1]],
        leaders=mc.SingleIntegrator(1),
    )
    model = reduce(swarm, mc.Legendre(UNIT, 3), method)
    result = validate(model, TIME, agents=AGENTS, leaders=[[0.1]], inputs=lambda t: [0.2, np.sin(t)])
    assert result.passed and result.broken == {} and result.error.shape == TIME.shape and result.error.max() < 1e-5
    assert [output.error.max() < 1e-5 for output in result.outputs] == [True, True]
    assert (result.bound is None) == isinstance(method, mc.Quadrature)


def test_the_errors_are_those_of_the_closed_forms():
    # ẋ = −x³ is fitted as ẋ = −0.6x.
    model = reduce(mc.Swarm(UNIT, drift=lambda x: -(x**3)), mc.Monomials(UNIT, 1))
    result = validate(model, 5 + TIME, agents=[[0.5]], outputs=mc.Centroid())
    true = 0.5 / np.sqrt(1 + 0.5 * TIME)
    missed = true - 0.5 * np.exp(-0.6 * TIME)
    assert result.outputs[0].error == pytest.approx(missed, abs=1e-6)
    assert result.error == pytest.approx(missed / np.hypot(1, true), abs=1e-6)
    assert result.bound.values == pytest.approx(0.4 * (1 - np.exp(-0.6 * TIME)) / 0.6)
    assert not result.passed and result.verdict.startswith("Poor")


def test_it_finds_when_an_agent_a_leader_and_the_moments_leave_the_domain():
    swarm = mc.Swarm(UNIT, drift=lambda x: 0.4, leaders=mc.SingleIntegrator(1))
    result = validate(reduce(swarm, mc.Monomials(UNIT, 1)), TIME, agents=[[0.1], [0.7]], leaders=lambda t: [[0.8 * t]])
    # The exact times are 0.75, 1.25 and, for the mean, 1.5.
    assert result.broken == pytest.approx({"left_domain": 0.8, "leader_left_domain": 1.3, "impossible_moments": 1.6})
    assert "an agent left the domain" in repr(result)


def test_moments_turn_impossible_when_the_variance_turns_negative():
    model = reduce(mc.Swarm(UNIT, drift=lambda x: -(x**3)), mc.Monomials(UNIT, 2))
    result = validate(model, TIME, agents=[[0.6], [1.0]])
    _, mean, square = result.prediction.moments
    assert result.impossible_moments == TIME[np.argmax(square < mean**2)] > 0.1
    with pytest.warns(mc.AccuracyWarning, match=f"indefinite at t = {result.impossible_moments:g},"):
        result.prediction.measure(mc.Covariance())


def test_a_model_that_diverges_is_reported_with_its_time():
    # The agents feel nothing below 0.5, but the fit turns the law into a rate that is quadratic in the mean.
    swarm = mc.Swarm(UNIT, interaction=lambda x, y: 40 * np.maximum(x * y - 0.25, 0) ** 3)
    model = reduce(swarm, mc.Monomials(UNIT, 1))
    constant, square = model.B[1, 0, 0], model.B[1, 1, 1]
    result = validate(model, 2 * TIME, agents=[[0.0]])
    assert result.diverged == pytest.approx(np.pi / 2 / np.sqrt(constant * square), rel=1e-3)
    assert not result.passed and "diverged at t" in result.verdict
    assert np.array_equal(np.isinf(result.error), result.time > result.diverged)
    result.plot()[0].figure.canvas.draw()


def test_one_run_of_the_crowd_fails_the_projection_and_passes_the_quadrature(crowd_prediction):
    swarm, truth = cases.crowd(), crowd_prediction
    projected, quadrature = (
        validate(reduce(swarm, mc.Legendre(swarm.domain, 7), method), truth.time, leaders=cases.crowd_path, truth=truth)
        for method in (mc.Projection(), mc.Quadrature())
    )
    assert not projected.passed and "Covariance" in projected.verdict and projected.impossible_moments < 1
    assert quadrature.passed and quadrature.broken == {} and quadrature.truth is truth


def test_raw_powers_far_from_the_origin_cannot_hide_a_wrong_centroid():
    box = mc.Box(100_000, 100_200)
    swarm = mc.Swarm(box, drift=lambda x: -100 * ((x - 100_100) / 100) ** 3)
    result = validate(reduce(swarm, mc.Monomials(box, 1)), TIME, agents=100_130 + 10 * AGENTS)
    assert result.error.max() < 1e-3 and not result.passed and "Centroid" in result.verdict


def test_the_seed_fixes_the_noise_and_the_result_pickles_and_plots():
    model = reduce(mc.Swarm(UNIT, drift=lambda x: -x, noise=0.05), mc.Legendre(UNIT, 2))
    first, again, other = (validate(model, TIME, agents=AGENTS, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.error, again.error) and not np.array_equal(first.error, other.error)
    assert first.bound.fluctuation > 0
    axes = pickle.loads(pickle.dumps(first)).plot()
    assert len(axes) == 3 and all(ax.get_xlabel() and ax.get_ylabel() for ax in axes)


def test_a_run_that_does_not_belong_to_the_request_is_refused():
    swarm = mc.Swarm(UNIT, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1))
    model, truth = reduce(swarm, mc.Legendre(UNIT, 2)), swarm.simulate(TIME, agents=AGENTS, leaders=[[0.2]])
    good = {"model": model, "time": TIME, "leaders": [[0.2]], "truth": truth}
    assert validate(**good).passed
    for change, message in [
        ({"time": TIME[:-1]}, "truth must be a run"),
        ({"agents": -AGENTS}, "where truth starts"),
        ({"leaders": [[0.5]]}, "leaders must be those"),
        ({"truth": None}, "agents must have shape"),
        ({"model": swarm}, "model must be"),
        ({"outputs": [mc.Centroid]}, "output must be"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            validate(**(good | change))
