import pickle

import numpy as np
import pytest
from scipy.special import i0, i1

import momentctl as mc
from momentctl.agents import wasserstein
from momentctl.reconstruction import Functional, MaxEntropy, TotalVariation, moment_gap, reconstruct

LINE, ROOM = mc.Box(-2, 2), mc.Box([-2, -2], [2, 2])
HALL, CIRCLE = mc.Box([1000, 500], [1200, 530]), mc.Box(-np.pi, np.pi, periodic=True)
BELLS = mc.Gaussians(LINE, np.linspace(-1.5, 1.5, 7), 2 / 3)
KERNELS = [
    mc.Monomials(LINE, 14),
    BELLS,
    mc.Fourier(CIRCLE, 8),
    mc.Legendre(ROOM, 7),
    mc.Monomials(HALL, 4),
    mc.Chebyshev(mc.Box([0, 0, 0], [1, 2, 3]), 3),
]


def test_the_most_entropy_for_a_mean_and_a_variance_is_the_normal_density():
    density = reconstruct(mc.Monomials(mc.Box(-6, 6), 2), [1, 0.5, 0.25 + 0.49])
    normal = np.exp(-((density.points[:, 0] - 0.5) ** 2) / 0.98) / np.sqrt(0.98 * np.pi)
    np.testing.assert_allclose(density.values, normal, atol=1e-4)


def test_the_most_entropy_for_one_harmonic_is_the_von_mises_density():
    order = i1(2) / i0(2)
    density = reconstruct(mc.Fourier(CIRCLE, 1), [1, order * np.cos(3), order * np.sin(3)])
    expected = np.exp(2 * np.cos(density.points[:, 0] - 3)) / (2 * np.pi * i0(2))
    np.testing.assert_allclose(density.values, expected, atol=1e-5)


def test_total_variation_recovers_a_plateau_even_across_periodic_ends():
    for kernels, middle in ((mc.Legendre(LINE, 8), 0.3), (mc.Fourier(CIRCLE, 4), 3.0)):
        agents = kernels.domain.wrap(middle + np.linspace(-0.8, 0.8, 4001)[:, None])
        density = reconstruct(kernels, kernels.moments(agents), TotalVariation())
        assert wasserstein(density, agents) < np.diff(density.edges[0])[0] / 2
        assert density.values.max() == pytest.approx(1 / 1.6, rel=0.02)


def test_the_least_squared_density_is_the_legendre_series_where_that_is_positive():
    import cvxpy as cp

    kernels, moments = mc.Legendre(ROOM, 2), np.array([1, 0.1, -0.1, 0.05, 0.1, 0])
    density = reconstruct(kernels, moments, Functional(lambda mass, points: len(points) * cp.sum_squares(mass)))
    np.testing.assert_allclose(16 * density.values.ravel(), kernels(density.points) @ moments, atol=5e-3)


@pytest.mark.parametrize("kernels", KERNELS, ids=repr)
@pytest.mark.parametrize("size", [0.2, 1e-3])
def test_the_default_gets_the_centroid_and_spread_of_any_crowd(kernels, size):
    box = kernels.domain
    agents = box.center + box.half_widths * (0.3 + size * np.random.default_rng(1).uniform(-1, 1, (400, box.dimension)))
    density = reconstruct(kernels, kernels.moments(agents))
    assert density.mass.min() >= 0
    assert density.mass.sum() == pytest.approx(1)
    mean = density.mass @ density.points
    np.testing.assert_allclose((mean - agents.mean(axis=0)) / agents.std(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.sqrt(density.mass @ (density.points - mean) ** 2), agents.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("method", [None, MaxEntropy(0.02), TotalVariation()], ids=repr)
def test_impossible_moments_give_a_density_and_their_true_mismatch(method):
    kernels, moments = mc.Monomials(LINE, 2), [1, 0.5, 0.24]  # a variance of −0.01
    density = pickle.loads(pickle.dumps(reconstruct(kernels, moments, pickle.loads(pickle.dumps(method)))))
    own = kernels.moments(density.points, density.mass)
    assert density.mismatch == pytest.approx(np.linalg.norm(kernels.to_orthonormal(own - moments)))
    assert moment_gap(kernels, moments) * 0.99 <= density.mismatch < 0.05
    assert wasserstein(density, [0.5]) < 0.15


def test_the_line_model_is_reconstructed_near_its_agents():
    swarm, agents = mc.cases.line(), np.random.default_rng(0).uniform(-1.5, 1.5, (1000, 1))
    truth = swarm.simulate([0, 3, 100], agents=agents, summation="fast").agents
    for kernels in (mc.Monomials(LINE, 14), mc.Chebyshev(LINE, 14)):
        moments = mc.reduce(swarm, kernels).simulate([0, 3, 100], agents=agents).moments
        for method in (MaxEntropy(), TotalVariation()):
            assert wasserstein(reconstruct(kernels, moments[:, 1], method), truth[:, :, 1]) < 0.05
            assert wasserstein(reconstruct(kernels, moments[:, 2], method), truth[:, :, 2]) < 0.07


@pytest.mark.parametrize("kernels", KERNELS, ids=repr)
def test_real_agents_have_no_gap(kernels):
    box, rng = kernels.domain, np.random.default_rng(2)
    clusters = np.repeat(box.center + 0.9 * (box.sample(3) - box.center), 20, axis=0)
    clusters += 1e-3 * box.half_widths * rng.normal(size=clusters.shape)
    for agents in (box.sample(1), box.sample(2, seed=3), [box.upper], clusters, box.sample(500)):
        assert moment_gap(kernels, kernels.moments(agents)) < 1e-6


def test_the_gap_is_the_distance_to_the_disc_of_first_harmonics():
    # The orthonormal harmonics are √2 cos and √2 sin.
    assert moment_gap(mc.Fourier(CIRCLE, 1), [1, 0.66, 0.88]) == pytest.approx(0.1 * 2**0.5, rel=0.01)


def test_doubtful_moments_are_warned_of():
    kernels = mc.Legendre(LINE, 4)
    with pytest.warns(mc.AccuracyWarning, match="means and not sums"):
        reconstruct(kernels, 100 * kernels.moments(LINE.sample(100)))
    kernels = mc.Monomials(mc.Box(1000, 1010), 8)
    with pytest.warns(mc.AccuracyWarning, match="rounding"):
        density = reconstruct(kernels, kernels.moments(agents := np.linspace(1002, 1006, 99)[:, None]))
    assert wasserstein(density, agents) < 0.2


def test_a_plot_shows_the_marginal_with_the_chosen_axes():
    kernels = KERNELS[-1]
    agents = kernels.domain.sample(300) * [1, 1, 0.5]
    density = reconstruct(kernels, kernels.moments(agents), cells=(4, 5, 6))
    ax = density.plot(agents=agents, axes=(2, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z", "x")
    np.testing.assert_allclose(ax.collections[0].get_array(), density.mass.reshape(4, 5, 6).sum(axis=1) / (0.25 * 0.5))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kernels": LINE}, "kernels must be of type Kernels"),
        ({"moments": [1, 0]}, r"moments must have shape \(3,\)"),
        ({"moments": [1, 0, np.nan]}, "moments must be finite"),
        ({"method": "tv"}, "method must be"),
        ({"method": Functional(lambda mass, points: -(mass[0] ** 2))}, "convex scalar"),
        ({"method": Functional(lambda mass: 0)}, "function failed"),
        ({"cells": 10**7}, "at most 100000 cells"),
        ({"cells": 2.5}, "cells must be a whole number"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(mc.InputError, match=message):
        reconstruct(**{"kernels": mc.Monomials(LINE, 2), "moments": [1, 0, 1]} | changes)
