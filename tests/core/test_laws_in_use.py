"""What a wrong trace or a lost mask once did to agents and controllers."""

import numpy as np
import pytest
from scipy.special import expit

import momentctl as mc

pytestmark = pytest.mark.usefixtures("no_compiler")

ROOM = mc.Box([-2, -2], [2, 2])


def test_a_lone_agent_does_not_push_itself():
    def push(x, y):
        r = np.linalg.norm(x - y)
        return np.where(r > 0, np.exp(-r), 0) * np.array([1.0, 0])

    run = mc.Swarm(ROOM, interaction=push).simulate([0, 1], agents=[[0.5, 0.5]])
    np.testing.assert_array_equal(run.agents[0, :, -1], [0.5, 0.5])


def test_a_guarded_inverse_square_separates_two_agents_as_its_closed_form_says():
    def push(x, y):
        r = np.linalg.norm(x - y)
        return np.where(r > 0, (x - y) / r**2, 0)

    run = mc.Swarm(ROOM, interaction=push).simulate([0, 1], agents=[[0.5, 0], [-0.5, 0]])
    # The gap obeys g' = 1/g, so g² = 1 + 2t.
    assert np.ptp(run.agents[:, 0, -1]) == pytest.approx(np.sqrt(3), rel=1e-5)


def test_an_unguarded_inverse_square_is_refused():
    with pytest.raises(mc.InputError, match=r"interaction must be finite.*np\.where\(r > 0"):
        mc.Swarm(ROOM, interaction=lambda x, y: (x - y) / np.linalg.norm(x - y) ** 2)


def test_a_sigmoid_that_overflows_for_a_far_leader_steers_as_expit_does():
    field = mc.Box([0, 0], [200, 30])
    agents = np.random.default_rng(0).normal([20, 15], 1, (50, 2))
    inputs = []
    for reach in (lambda z: 1 / (1 + np.exp(z)), lambda z: (1 - np.tanh(z / 2)) / 2, lambda z: expit(-z)):
        swarm = mc.Swarm(
            field,
            leader_law=lambda x, y, reach=reach: (y - x) * reach((np.linalg.norm(x - y) - 5) / 0.2),
            leaders=mc.SingleIntegrator(2, max_input=1),
        )
        model = mc.reduce(swarm, mc.Legendre(field, 2), mc.Quadrature(4))
        mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [22, 15])], horizon=5, dt=0.1)
        inputs.append(mpc.step(0, agents=agents, leaders=[[21, 15], [180, 15]]).input)
    assert np.abs(inputs[0]).max() > 0.1
    np.testing.assert_allclose(inputs[1:], [inputs[0]] * 2, atol=1e-6)
