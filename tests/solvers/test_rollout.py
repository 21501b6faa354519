"""The optimisers' integrator against closed forms and the stiff integrator, and its C against its NumPy."""

import os
import signal
import threading

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import momentctl as mc
from momentctl.core.ode import DivergenceError
from momentctl.models.rollout import Rollout, rollout_source
from momentctl.native import installed

pytestmark = pytest.mark.usefixtures("no_compiler")
LINE = mc.Box(-2, 2)
START = {"agents": np.random.default_rng(0).uniform(-0.6, 0.6, (60, 2)), "leaders": [[1, 0.8, 3.5], [-1, -0.7, 0.3]]}
INPUTS = np.random.default_rng(1).uniform(-1, 1, (4, 4))


def steered():
    swarm = mc.cases.crowd(mc.Unicycle(2, max_input=1))
    return mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Quadrature())


def walled():
    swarm = mc.Swarm(LINE, drift=lambda x: 3 + 0 * x, input_matrix=1, walls=[mc.Box(0.5, 0.52)])
    return mc.reduce(swarm, mc.Legendre(LINE, 1), mc.Quadrature())


def test_the_states_and_their_slopes_agree_with_the_stiff_integrator():
    model = steered()
    n = model.moving_size

    def exact(inputs):
        states = [model.state(**START)]
        for u in inputs.repeat(2, axis=0):
            solved = solve_ivp(
                lambda t, x, u=u: model.dynamics(x, u).full().ravel(), (0, 0.05), states[-1], rtol=1e-9, atol=1e-10
            )
            states.append(solved.y[:, -1])
        return np.array(states)[:, :n]

    rollout = Rollout(model, 4, 2, tolerance=1e-5)
    rollout(model.state(**START), INPUTS, 0, 0.1)
    base = exact(INPUTS)
    np.testing.assert_allclose(rollout.states[:, :n], base, atol=1e-4)
    change = np.random.default_rng(2).normal(size=INPUTS.shape)
    deviations = [np.zeros(n)]
    for step, u in enumerate(change):
        deviations += list(np.append(deviations[-1], u) @ rollout.transitions[2 * step : 2 * step + 2])
    np.testing.assert_allclose(deviations, (exact(INPUTS + 1e-5 * change) - base) / 1e-5, atol=2e-3)


def test_a_stiff_mode_settles_in_one_step():
    model = mc.reduce(mc.Swarm(LINE, drift=lambda x: -1e4 * x, input_matrix=1e4), mc.Legendre(LINE, 1))
    rollout = Rollout(model, 1, 1)
    rollout(model.state(np.array([[1.0], [1.4], [1.5]])), np.array([[0.3]]), 0, 0.1)
    assert float(model.output(mc.Centroid())(rollout.states[-1])) == pytest.approx(0.3, abs=1e-3)


def test_a_long_step_does_not_leap_a_thin_wall():
    model = walled()
    rollout = Rollout(model, 2, 1)
    rollout(model.state(np.array([[-0.5], [-0.2], [-0.1]])), np.zeros((2, 1)), 0, 1.0)
    points = model.particles(rollout.states[-1])[0]
    assert 0.4 < points.min() <= points.max() <= 0.5


def test_a_blow_up_is_raised_with_its_time():
    model = mc.reduce(mc.Swarm(LINE, drift=lambda x: x**2, input_matrix=1), mc.Legendre(LINE, 1), mc.Quadrature())
    # ẋ = x² from x = 1 ends at t = 1.
    with pytest.raises(DivergenceError, match=r"t = 5\.9"):
        Rollout(model, 6, 1)(model.state(np.array([[1.0]] * 3)), np.zeros((6, 1)), 5.0, 0.3)


@pytest.mark.parametrize("build", [steered, walled])
def test_the_installed_integrator_takes_the_steps_of_the_compiled(build, monkeypatch):
    results = []
    for setting in ("0", "1"):
        monkeypatch.setenv("MOMENTCTL_COMPILE", setting)
        model = build()
        start = model.state(**START) if build is steered else model.state(np.array([[-0.5], [-0.2], [-0.1]]))
        n = model.moving_size
        m = model.input_size
        gains = np.random.default_rng(3).normal(size=(4, m, m + n))
        rollout = Rollout(model, 4, 2, tolerance=1e-3)
        assert rollout.compiled == (setting == "1")
        rollout(start, INPUTS[:, :m], 0, 0.2)
        struct = rollout.struct
        struct.lag = m
        struct.gains = gains
        struct.targets = np.tile(start[:n], (4, 1))
        struct.bounds = np.outer([-1, 1], np.ones(m))
        struct.changes = np.full((4, m), 0.8)
        struct.previous = np.zeros(m)
        assert installed("solver").function("rollout", int).bind(struct, calls_back=True)(4, 2, 0.2, True) == 4
        assert np.abs(np.diff(struct.inputs, axis=0, prepend=0)).max() <= 0.8 + 1e-12
        results.append([rollout.states, struct.inputs, rollout.transitions])
    for plain, compiled in zip(*results, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=1e-8)


def test_ctrl_c_ends_an_interpreted_roll_out_and_leaves_it_usable(monkeypatch, capfd):
    monkeypatch.setenv("MOMENTCTL_COMPILE", "0")
    model = steered()
    rollout = Rollout(model, 4, 2)
    start = model.state(**START)
    rollout(start, INPUTS, 0, 0.2)
    expected = rollout.states.copy()
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(10**6):
            rollout(start, INPUTS, 0, 0.2)
    rollout(start, INPUTS, 0, 0.2)
    np.testing.assert_array_equal(rollout.states, expected)
    assert capfd.readouterr().err == ""


def test_the_faster_product_still_replaces_that_of_casadi():
    swarm = mc.cases.crowd()
    source = rollout_source(mc.reduce(swarm, mc.Legendre(swarm.domain, 2)).flow)
    assert source.count("  dense_product(") >= 2
    assert "  casadi_mtimes_dense(" not in source
