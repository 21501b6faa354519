import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from momentctl import cases
from momentctl.agents import DoubleIntegrator, Leaders, SingleIntegrator, Swarm, Unicycle
from momentctl.core.errors import InputError, SolverError
from momentctl.core.regions import Box
from momentctl.kernels import Centroid, Covariance, Mean

ROOM = Box([-2, -2], [2, 2])


@pytest.mark.parametrize("compiled", ["0", "1"])
def test_all_five_terms_match_a_plain_loop(compiled, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", compiled)
    f, g = (
        lambda x: np.sin(x[::-1]),
        lambda x, y: np.exp(-np.linalg.norm(x - y, axis=-1, keepdims=True)) * (x - y),
    )
    eta, h = lambda x, y: np.tanh(y - x), lambda x, ys: 0.1 * ys[0] * ys[1] - x
    matrix = np.array([[1.0], [-0.5]])
    swarm = Swarm(
        ROOM,
        drift=f,
        interaction=g,
        leader_law=eta,
        leader_field=h,
        input_matrix=matrix,
        leaders=SingleIntegrator(2),
    )
    agents, start, u = ROOM.sample(210), np.array([[1.0, 0], [0, -1]]), np.array([0.1, 0.2, -0.3, 0.4, 0.5])

    def plain(t, flat):
        xs, ys = flat.reshape(-1, 2), start + t * u[:4].reshape(2, 2)
        return np.ravel([f(x) + g(x, xs).mean(axis=0) + eta(x, ys).sum(axis=0) + h(x, ys) + matrix @ u[4:] for x in xs])

    expected = solve_ivp(plain, (0, 0.5), agents.ravel(), rtol=1e-8, atol=1e-8).y[:, -1].reshape(-1, 2)
    run = pickle.loads(pickle.dumps(swarm)).simulate([0, 0.5], agents=agents, leaders=start, inputs=u)
    np.testing.assert_allclose(run.agents[:, :, -1], expected, atol=2e-6)


def test_the_crowd_ends_at_the_published_centroid_and_covariance(crowd_prediction):
    np.testing.assert_allclose(crowd_prediction.measure(Centroid())[:, -1], [0.3772, 0.2257], atol=6e-5)
    expected = [[0.04834, 0.00695], [0.00695, 0.00659]]
    np.testing.assert_allclose(crowd_prediction.measure(Covariance())[:, :, -1], expected, atol=6e-6)


@pytest.mark.parametrize(
    ("leaders", "inputs", "end"),
    [
        (SingleIntegrator(1), [0.5, -0.25], [1, -0.5]),
        (DoubleIntegrator(1), [0.5, -0.25], [1, -0.5, 1, -0.5]),
        (Unicycle(1), [1, 1], [np.sin(2), 1 - np.cos(2), 2]),
        (Leaders(1, lambda y, u: u[0] - y, states=2, inputs=1), [1], [1 - np.exp(-2)] * 2),
    ],
)
def test_each_kind_of_leader_follows_its_closed_form(leaders, inputs, end):
    run = Swarm(ROOM, leaders=leaders).simulate([0, 2], agents=ROOM.sample(500), leaders=[[0, 0]], inputs=inputs)
    np.testing.assert_allclose(run.leader_states[0, :, -1], end, atol=1e-6)


def test_a_short_pulse_of_input_is_not_stepped_over():
    swarm = Swarm(Box(-2, 2), input_matrix=1)
    run = swarm.simulate([0, 100], agents=[[0]], inputs=lambda t: 0.5 * (60 < t < 62))
    assert run.agents[0, 0, -1] == pytest.approx(1, abs=1e-5)


def test_noisy_agents_reach_the_lyapunov_covariance_and_repeat_with_the_seed():
    drift, noise = np.array([[-1, 0.5], [0, -2.0]]), np.array([[0.3, 0], [0.2, 0.4]])
    swarm = Swarm(ROOM, drift=lambda x: drift @ x, noise=noise)
    runs = [swarm.simulate([0, 1], agents=np.zeros((20000, 2)), seed=seed) for seed in (1, 1, 2)]
    limit = solve_continuous_lyapunov(drift, -noise @ noise.T)
    expected = limit - expm(drift) @ limit @ expm(drift).T
    np.testing.assert_allclose(runs[0].measure(Covariance())[:, :, -1], expected, rtol=0.04)
    assert np.array_equal(runs[0].agents, runs[1].agents)
    assert not np.array_equal(runs[0].agents, runs[2].agents)


def test_agents_on_a_circle_meet_across_its_ends():
    swarm = Swarm(Box(0, 1, periodic=True), interaction=lambda x, y: y - x)
    run = swarm.simulate([0, 20], agents=[[0.9], [0.2]])
    np.testing.assert_allclose(run.agents[:, 0, -1], 0.05, atol=1e-6)
    assert run.measure(Mean(lambda x: x)).shape == (1, 2)


@pytest.mark.parametrize("drift", [lambda x: x**2, lambda x: np.sqrt(2 - x) + 1])
def test_a_blow_up_or_a_nan_raises(drift):
    with pytest.raises(SolverError, match="diverged at t"):
        Swarm(Box(-2, 2), drift=drift).simulate([0, 5], agents=[[1.0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agents": np.zeros((2, 9))}, r"agents must have shape \(count, 2\), got \(2, 9\). Pass agents.T"),
        ({"agents": [[0, np.nan]]}, "agents must be finite"),
        ({"agents": [[0, 0], [2.31, 0.4]]}, r"1 of 2 agents lie outside.*\(2.31, 0.4\)"),
        ({"leaders": None}, "leaders must have shape"),
        ({"leaders": np.zeros((3, 2))}, r"leaders must have shape \(4, 2\)"),
        ({"inputs": [1, 2]}, r"inputs must have shape \(8,\)"),
        ({"leaders": cases.crowd_path, "inputs": np.zeros(8)}, "nothing to drive"),
        ({"time": [0, 2, 1]}, "time must increase"),
        ({"time": np.arange(1e6), "agents": np.zeros((1000, 2))}, "GB of memory"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    arguments = {"time": [0, 1], "agents": [[0, 0]], "leaders": cases.crowd_corners()} | changes
    with pytest.raises(InputError, match=message):
        cases.crowd().simulate(**arguments)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"drift": np.log}, "drift must be finite.*NaN"),
        ({"interaction": lambda x, y: x / np.linalg.norm(x - y)}, "interaction must be finite.*infinity"),
        ({"leader_law": lambda x, y: y - x}, "leaders must be given"),
        ({"input_matrix": np.ones((3, 1))}, r"input_matrix must have shape \(2, k\)"),
        ({"noise": -1}, "noise"),
        ({"leaders": [[0, 0]]}, "SingleIntegrator"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(InputError, match=message):
        Swarm(ROOM, **terms)
