"""`learn` finds the laws that made the tracks."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom

import momentctl as mc
from momentctl.cases.learning import PEN_CONSTANTS, pen_laws, pen_recording, sheep_laws
from momentctl.learning import learn
from tests.learning.conftest import record, within

LINE = mc.Box(-50, 50)


def pulled(value=0.3, **options):
    pull = mc.Parameter("pull", value)
    return mc.Swarm(LINE, drift=lambda x: -pull * x, **options)


def exact_tracks(matrix, noise, sensor_noise, step, shape, seed):
    """Sample dx = matrix·x dt + noise on its last axis, in its stationary state, by the exact transition."""
    rng = np.random.default_rng(seed)
    n = len(matrix)
    diffusion = np.diag([0.0] * (n - 1) + [noise**2])
    # Van Loan's formula.
    block = expm(step * np.block([[-matrix, diffusion], [np.zeros((n, n)), matrix.T]]))
    transition = block[n:, n:].T
    root = np.linalg.cholesky(transition @ block[:n, n:])
    states = [np.zeros((shape[0], n))]
    for _ in range(shape[1] + 100):
        states.append(states[-1] @ transition.T + rng.normal(size=(shape[0], n)) @ root.T)
    positions = np.stack(states[-shape[1] :], axis=-1)[:, :1]
    return mc.Tracks(step * np.arange(shape[1]), range(shape[0]), rng.normal(positions, sensor_noise))


def test_the_three_constants_of_the_pen_are_found_within_five_percent():
    truth = pen_laws(noise=0.05)
    guess = truth.replace(parameters={"fear": 0.5, "reach": 2.5, "crowding": 1.0})
    laws = learn(guess, *pen_recording(truth, seed=0, sensor_noise=0.02))
    assert laws.values == pytest.approx(PEN_CONSTANTS, rel=0.05)
    assert (laws.noise, laws.sensor_noise) == pytest.approx((0.05, 0.02), rel=0.05)
    assert laws.swarm.noise == pytest.approx(laws.noise * np.eye(2))
    assert laws.horizon == 0
    assert not laws.unsupported


def test_standard_errors_cover_the_truth_over_many_seeds():
    swarm = pulled()
    scores = []
    for seed in range(40):
        laws = learn(swarm, exact_tracks(np.array([[-1.0]]), 0.5, 0.08, 0.1, (60, 18), seed))
        scores.append([(laws.values["pull"] - 1) / laws.errors["pull"], (laws.noise - 0.5) / laws.noise_error])
    # Errors that cover 95% of the time miss more often than this in one such test in a hundred.
    assert (np.sum(np.abs(scores) > 2, axis=0) <= binom.ppf(0.99, len(scores), 0.05)).all()
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.25)
    assert np.mean(scores, axis=0) == pytest.approx([0, 0], abs=0.5)


def test_standard_errors_allow_for_gusts_that_move_all_agents_together():
    wind = mc.Parameter("wind", 0.0)
    swarm = mc.Swarm(LINE, drift=lambda x: wind)
    scores = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        moves = 0.2 + 0.1 * rng.normal(size=(1, 1, 32)) + 0.05 * rng.normal(size=(20, 1, 32))
        laws = learn(swarm, mc.Tracks(0.1 * np.arange(32), range(20), moves.cumsum(axis=-1)), horizon=0)
        scores.append((laws.values["wind"] - 2) / laws.errors["wind"])
    # Errors that took the agents to be independent would give 4.
    assert np.std(scores) == pytest.approx(1, abs=0.35)


def test_a_spring_with_inertia_is_found_from_noisy_positions():
    spring = mc.Parameter("spring", 0.5)
    friction = mc.Parameter("friction", 0.1)
    swarm = mc.Swarm(LINE, velocity=mc.Box(-5, 5), drift=lambda x: -spring * x[0] - friction * x[1])
    laws = learn(swarm, exact_tracks(np.array([[0, 1], [-2, -0.7]]), 0.5, 0.02, 0.1, (40, 200), seed=0))
    within(laws, {"spring": 2, "friction": 0.7})
    assert (laws.noise, laws.sensor_noise) == pytest.approx((0.5, 0.02), rel=0.05)


def test_samples_that_are_far_apart_do_not_bias_the_fit():
    time = np.arange(8.0)
    positions = np.random.default_rng(0).normal(np.linspace(-40, 40, 20)[:, None, None] * np.exp(-time), 0.05)
    within(learn(pulled(), mc.Tracks(time, range(20), positions)), {"pull": 1}, share=0.01)


def test_exact_tracks_give_exact_values_and_no_noise():
    time = np.linspace(0, 3, 31)
    laws = learn(pulled(), mc.Tracks(time, range(3), np.array([1, -2, 4])[:, None, None] * np.exp(-0.8 * time)))
    assert laws.values["pull"] == pytest.approx(0.8, rel=2e-3)
    assert laws.swarm.noise is None


def test_gaps_uneven_times_glitches_and_agents_who_come_and_go():
    pull = mc.Parameter("pull", 0.7)
    wind = mc.Parameter("wind", [0.5, -0.3])
    truth = mc.Swarm(mc.Box([-9, -9], [9, 9]), drift=lambda x: wind - pull * x, noise=[0.1, 0.2])
    rng = np.random.default_rng(0)
    recordings = []
    for seed, count in enumerate((30, 45)):
        time = 100 * seed + np.cumsum(rng.uniform(0.03, 0.25, 60))
        positions = record(truth, time, rng.uniform(-3, 3, (count, 2)), 0.02, seed)[0].positions.copy()
        positions[3, :, 30] += 50
        lost = rng.random((count, 60)) < 0.2
        lost[3, 29:32] = False
        lost[:8, 40:] = lost[8:16, :10] = lost[16:20, 15:45] = True
        recordings.append(mc.Tracks(time, range(count), np.where(lost[:, None], np.nan, positions)))
    laws = learn(truth.replace(parameters={"pull": 0, "wind": 0}), recordings)
    within(laws, {"pull": 0.7, "wind": np.array([0.5, -0.3])})
    assert np.diag(laws.swarm.noise) == pytest.approx([0.1, 0.2], rel=0.1)
    assert laws.glitches == 2


def test_the_interaction_is_a_mean_over_the_agents_present():
    pull = mc.Parameter("pull", 0.4)
    truth = mc.Swarm(LINE, interaction=lambda x, y: pull * (y - x), noise=0.02)
    time = np.linspace(0, 3, 31)
    positions = np.full((10, 1, 62), np.nan)
    positions[:3, :, :31] = record(truth, time, [[-4], [1], [3]])[0].positions
    positions[3:, :, 31:] = record(truth, time, np.linspace(5, 15, 7)[:, None])[0].positions
    within(
        learn(truth.replace(parameters={"pull": 1}), mc.Tracks(np.arange(62) / 10, range(10), positions)), {"pull": 0.4}
    )


def test_oscillators_with_traits_on_a_circle():
    coupling = mc.Parameter("coupling", 1.2)
    circle = mc.Box(-np.pi, np.pi, periodic=True)
    truth = mc.Swarm(
        circle, traits=mc.Box(0, 6), drift=lambda x: x[1], interaction=lambda x, y: coupling * np.sin(y[0] - x[0])
    ).replace(noise=0.05)
    agents = np.random.default_rng(0).uniform([-2, 2], [2, 4], (12, 2))
    tracks, _ = record(truth, np.linspace(0, 8, 81), agents)
    tracks = mc.Tracks(tracks.time, tracks.ids, tracks.positions, {"frequency": agents[:, 1], "age": agents[:, 0]})
    guess = truth.replace(parameters={"coupling": 0})
    within(learn(guess, tracks, traits=["frequency"]), {"coupling": 1.2})
    with pytest.raises(mc.InputError, match="traits must name"):
        learn(guess, tracks)


def test_laws_that_read_the_time_and_an_input():
    tide = mc.Parameter("tide", 0.8)
    gain = mc.Parameter("gain", 0.5)
    t = mc.Time()
    fan = mc.Input("fan", -2, 2)
    truth = mc.Swarm(LINE, drift=lambda x: tide * np.sin(t) - gain * fan * x, noise=0.05)
    tracks, _ = record(truth, np.linspace(5, 11, 61), np.linspace(-2, 2, 10)[:, None], inputs=np.cos)
    guess = truth.replace(parameters={"tide": 0, "gain": 0})
    within(learn(guess, tracks, inputs=np.cos), {"tide": 0.8, "gain": 0.5})
    with pytest.raises(mc.InputError, match=r"common inputs \['fan'\]"):
        learn(guess, tracks)


def test_agents_pressed_against_a_wall_do_not_weaken_the_wind():
    wind = mc.Parameter("wind", 1.0)
    truth = mc.Swarm(mc.Box(0, 6), drift=lambda x: wind, noise=0.1, walls=[mc.Box(3, 4)])
    tracks, _ = record(truth, np.linspace(0, 6, 61), np.linspace(0, 2, 20)[:, None])
    laws = learn(truth.replace(parameters={"wind": 0.2}), tracks)
    within(laws, {"wind": 1})
    assert np.nanmax(laws.forecast(tracks, None, 4).positions) <= 3 + 1e-6


def test_a_value_stays_within_its_bounds():
    pull = mc.Parameter("pull", 0.1, upper=0.5)
    tracks = exact_tracks(np.array([[-1.0]]), 0.5, 0, 0.1, (40, 60), seed=0)
    laws = learn(mc.Swarm(LINE, drift=lambda x: -pull * x), tracks)
    assert laws.values["pull"] == 0.5
    assert "at its bound" in str(laws)


def test_two_leaders_with_laws_of_their_own_and_a_recording_that_lacks_one():
    dog = mc.Parameter("dog", 1.0)
    shepherd = mc.Parameter("shepherd", -0.5)

    def flee(x, ys):
        return dog * np.exp(-((x - ys[0]) ** 2)) + shepherd * np.exp(-((x - ys[1]) ** 2))

    truth = mc.Swarm(LINE, leader_field=flee, leaders=mc.SingleIntegrator(2), noise=0.03)
    time = np.linspace(0, 5, 51)
    start = np.linspace(-2, 2, 15)[:, None]
    first, both = record(truth, time, start, leaders=lambda t: [[t - 3], [2 - t]])
    second, one = record(truth, time, start, seed=1, leaders=lambda t: [[40], [2 - t]])
    guess = truth.replace(parameters={"dog": 0, "shepherd": 0})
    within(learn(guess, [first, second], [both, one.select(1)], leader_ids=[0, 1]), {"dog": 1, "shepherd": -0.5})
    with pytest.raises(mc.InputError, match="still acts"):
        learn(guess.replace(leader_field=lambda x, ys: dog * (ys[0] - x)), second, one.select(1), leader_ids=[0, 1])


def test_real_sheep_are_forecast_better_than_at_constant_velocity(recordings, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", "1")

    def drives(pattern):
        tables = [mc.read_tracks(path) for path in sorted((recordings / "drives").glob(pattern))]
        return [[each.select(role=role) for each in tables] for role in ("sheep", ["dog", "shepherd"])]

    laws = learn(sheep_laws(mc.Box([-20, -40], [100, 50])), *drives("trial[124]-*.csv"))
    forecast = laws.forecast(*drives("trial9-*.csv"), 5)
    assert laws.horizon > 0
    assert forecast.ratio(2) < 1
    assert forecast.ratio(5) <= 0.9
