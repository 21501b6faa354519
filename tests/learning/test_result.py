"""What `learn` returns: support, forecasts, pictures, and a swarm for the rest of the toolbox."""

import pickle

import numpy as np
import pytest

import momentctl as mc
from momentctl.learning import learn
from tests.learning.conftest import record

TRUE_FEAR = np.array([1, 0.6, 0.2, 0, 0, 0, 0, 0])
TIME = np.linspace(0, 12, 121)


def fleeing(values=0.0):
    fear = mc.Curve("fear", [0, 1, 2, 3, 4, 20, 30, 40], values, beyond=0)
    far = mc.Parameter("far", 2.0)
    width = mc.Parameter("width", 0.7)

    def flee(x, y):
        return fear(abs(x - y)) * np.tanh(3 * (x - y))

    def hill(x):
        return far * np.exp(-(((x - 40) / width) ** 2))

    return mc.Swarm(mc.Box(-50, 50), drift=hill, leader_law=flee, leaders=mc.SingleIntegrator(1, 2), noise=0.05)


def drive(seed):
    start = np.linspace(-1, 1, 20)[:, None]
    return record(fleeing(TRUE_FEAR), TIME, start, 0.01, seed, leaders=lambda t: [[4 * np.sin(t / 2)]])


@pytest.fixture(scope="module")
def laws():
    return learn(fleeing(0.5), *drive(0))


def test_a_curve_is_found_where_there_are_data_and_is_zero_elsewhere(laws):
    assert laws.values["fear"][:3] == pytest.approx(TRUE_FEAR[:3], abs=0.05)
    assert not laws.values["fear"][3:].any()
    assert laws.unsupported["fear"].tolist() == [False] * 3 + [True] * 4 + [False]
    at = np.linspace(0, 4, 17)
    values, errors = laws.curve("fear", at)
    assert np.all(np.abs(values - mc.Curve("truth", [0, 1, 2, 3, 4, 20, 30, 40], TRUE_FEAR)(at)) <= 3.5 * errors)
    assert errors.max() < 0.06


def test_constants_without_effect_are_named_and_a_gain_is_put_at_zero(laws):
    assert (laws.values["far"], laws.values["width"]) == (0, 0.7)
    assert laws.unsupported["far"] and laws.unsupported["width"]
    lines = {line.split()[0]: line for line in str(laws).splitlines()}
    assert all("unsupported" in lines[name] for name in ("far", "width", "fear(30)"))
    assert "unsupported" not in lines["fear(1)"]


def test_two_constants_that_act_alike_are_not_passed_as_known():
    first = mc.Parameter("first", 0.2)
    second = mc.Parameter("second", 0.3)
    swarm = mc.Swarm(mc.Box(-5, 5), drift=lambda x: -(first + second) * x, noise=0.05)
    laws = learn(swarm, record(swarm, TIME[:40], np.linspace(-4, 4, 10)[:, None])[0])
    assert sum(laws.values.values()) == pytest.approx(0.5, rel=0.05)
    assert min(laws.errors.values()) > 1
    assert laws.unsupported


def test_a_forecast_beats_constant_velocity_and_agrees_with_a_simulation(laws):
    agents, leaders = drive(1)
    forecast = laws.forecast(agents, leaders, 2)
    assert forecast.ratio() < 0.2
    start = forecast.starts[3]
    quiet = laws.swarm.replace(noise=None)
    run = quiet.simulate(start + forecast.leads, agents=forecast.positions[3, ..., 0], leaders=leaders.path())
    assert forecast.tracks(3).positions == pytest.approx(run.positions, abs=0.02)
    moves = [agents.at(t + 2).mean() - agents.at(t).mean() for t in forecast.starts]
    assert forecast.standing_still[-1] == pytest.approx(np.sqrt(np.mean(np.square(moves))))


def test_a_forecast_uses_no_later_sample_and_goes_beyond_the_recording(laws):
    agents, leaders = drive(1)
    past = mc.Tracks(TIME[:51], agents.ids, agents.positions[..., :51])
    beyond = laws.forecast(past, leaders, 3).tracks()
    assert beyond.time[[0, -1]] == pytest.approx([5, 8])
    assert beyond.positions == pytest.approx(laws.forecast(agents, leaders, 3, starts=5).positions[0], abs=1e-3)
    with pytest.raises(mc.InputError, match="leaders must be known"):
        laws.forecast(agents, leaders, 3, starts=11)


def test_the_learnt_swarm_is_reduced_saved_and_controlled(laws, tmp_path):
    swarm = pickle.loads(pickle.dumps(laws)).swarm
    mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Mixture(1)).save(tmp_path / "model.npz")
    model = mc.load(tmp_path / "model.npz")
    assert model.swarm.parameters["fear"] == pytest.approx(laws.values["fear"])
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [1.5])], horizon=8, dt=0.5)
    agents = np.random.default_rng(0).normal(0, 0.1, (30, 1))
    run = mc.closed_loop(fleeing(TRUE_FEAR), mpc, agents=agents, leaders=[[-1.5]], duration=8)
    assert run.agents[..., -1].mean() == pytest.approx(1.5, abs=0.15)


def test_the_pictures_have_a_band_and_both_baselines(laws):
    curve, constants = laws.plot()
    assert curve.get_title() == "fear" and curve.collections
    assert [label.get_text() for label in constants.get_yticklabels()] == ["far", "width", "noise"]
    assert len(laws.forecast(*drive(1), 1).plot().lines) == 3


def test_bad_arguments_get_clear_errors():
    agents, leaders = drive(0)
    swarm = fleeing()
    two = mc.Tracks(TIME, [0, 1], np.repeat(leaders.positions, 2, axis=0))
    for arguments, message in (
        ((swarm, agents, mc.Tracks(TIME + 100, [0], leaders.positions)), "must overlap in time"),
        ((swarm, agents, two), "swarm's 1 leaders, got 2"),
        ((swarm, agents), "swarm's 1 leaders, got 0"),
        ((swarm, [agents, agents], [leaders]), "each of the 2 recordings"),
        ((mc.Swarm(swarm.domain, drift=lambda x: -x), agents), "nothing to learn"),
        ((swarm, mc.Tracks(TIME[:3], agents.ids, agents.positions[..., :3]), leaders), "too little data"),
        ((swarm, mc.Tracks(TIME[:1], agents.ids, agents.positions[..., :1]), leaders), "too little data"),
        ((swarm, agents.positions, leaders), "must be Tracks"),
        ((swarm, mc.Tracks(TIME, [0], np.ones((1, 2, 121))), leaders), "got 2 axes"),
    ):
        with pytest.raises(mc.InputError, match=message):
            learn(*arguments)
