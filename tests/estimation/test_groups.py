"""The filter on a crowd in several groups, which move as its model does not say."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import momentctl as mc

FIELD = mc.Box([-20, -20], [20, 20])


@pytest.fixture(scope="module")
def mpc():
    model = mc.reduce(mc.Swarm(FIELD, leaders=mc.SingleIntegrator(1, 1)), mc.Legendre(FIELD, 2), mc.Mixture(4))
    return mc.MPC(model, mc.Track(mc.LeaderPositions(), [[0, 0]]), horizon=2, dt=0.1, estimator=mc.KalmanFilter(0.1))


@pytest.mark.parametrize("seen", [0.25, 0.6])
def test_groups_and_a_stray_stay_apart_under_a_partial_view(mpc, seen):
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1, 2], [20, 19, 1])
    agents = rng.normal(np.array([[-5, 0], [5, 0], [0, 4]])[groups], 0.6)
    velocities = np.array([[0, 0], [0, -0.4], [0, 0.5]])[groups]
    misses, phantoms, shares = [], [], []
    for t in 0.1 * np.arange(200):
        step = mpc.step(t, agents=rng.normal(agents[rng.random(40) < seen], 0.1), leaders=[[0, 0]])
        distances = cdist(step.particles, agents)
        misses.append(distances.min(axis=0).max())
        phantoms.append(np.mean(distances.min(axis=1) > 1))
        shares.append(np.bincount(groups[distances.argmin(axis=1)], minlength=3) / len(distances))
        agents = agents + 0.1 * velocities
    assert np.quantile(misses[30:], 0.9) < 0.7
    assert np.mean(phantoms) < 0.01
    assert np.mean(shares[30:], axis=0) == pytest.approx([20 / 40, 19 / 40, 1 / 40], abs=0.03)


def test_a_reading_that_nothing_confirms_makes_no_stray(mpc):
    agents = np.random.default_rng(0).normal(np.repeat([[-5, 0], [5, 0]], 20, axis=0), 0.6)
    for k in range(20):
        step = mpc.step(0.1 * k, agents=np.vstack([agents, *[[0, 15]] * (k == 10)]), leaders=[[0, 0]])
        assert np.abs(step.particles[:, 1]).max() < 3
