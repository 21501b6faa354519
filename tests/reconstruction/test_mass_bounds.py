import re

import numpy as np
import pytest
from scipy.optimize import linprog

import momentctl as mc
from momentctl.reconstruction import mass_bounds

LINE, ROOM = mc.Box(-2, 2), mc.Box([-2, -2], [2, 2])
CIRCLE = mc.Box(-np.pi, np.pi, periodic=True)


@pytest.mark.parametrize(("mean", "variance", "distance"), [(0, 0.25, 1), (1, 1, 0.5), (-1, 0.01, 2), (0, 1e-6, 1e-3)])
def test_cantelli_is_met_from_the_safe_side(mean, variance, distance):
    kernels, exact = mc.Monomials(mc.Box(-10, 10), 2), variance / (variance + distance**2)
    moments = [1, mean, variance + mean**2]
    assert exact <= mass_bounds(kernels, moments, mc.Box(mean + distance, 50)).upper <= 1.01 * exact
    assert exact <= 1 - mass_bounds(kernels, moments, mc.Box(-50, mean + distance)).lower <= 1.01 * exact


@pytest.mark.parametrize("d", [2, 3])
def test_chebyshev_holds_for_a_ball_far_from_the_origin(d):
    box = mc.Box([1000, 500, 0][:d], [1200, 530, 40][:d])
    center, kernels = box.center + 1.234, mc.Legendre(box, 2)
    agents = center + 2 * np.vstack([np.eye(d), -np.eye(d)])
    assert 0.99 * 0.84 <= mass_bounds(kernels, kernels.moments(agents), mc.Ball(center, 5)).lower <= 1 - 4 / 25


def test_a_tolerance_widens_markov_by_itself():
    kernels = mc.Monomials(mc.Box(0, 10), 1)
    for tolerance, exact in ((0, 1 / 4), (0.5, 1.5 / 4), ([0, 1], 2 / 4), ([1, 0], 1 / 4)):
        assert exact <= mass_bounds(kernels, [1, 1], mc.Box(4, 10), tolerance).upper <= 1.01 * exact


def test_a_union_agrees_with_a_fine_linear_program():
    kernels, regions = mc.Chebyshev(LINE, 8), [mc.Box(-1, -0.25), mc.Box(-0.25, 0.125), mc.Ball(1, 0.5)]
    moments, grid = kernels.moments(LINE.sample(300)), np.linspace(-2, 2, 4097)[:, None]
    inside = np.any([region.contains(grid) for region in regions], axis=0)
    least, most = (s * linprog(s * inside, A_eq=kernels(grid).T, b_eq=moments).fun for s in (1.0, -1.0))
    lower, upper = mass_bounds(kernels, moments, regions)
    assert least - 0.005 <= lower <= least
    assert most <= upper <= most + 0.005


def test_regions_may_cover_miss_or_wrap_around_the_domain():
    kernels = mc.Legendre(ROOM, 2)
    moments = kernels.moments(ROOM.sample(50))
    assert mass_bounds(kernels, moments, ROOM) == (1, 1)
    assert mass_bounds(kernels, moments, [mc.Box([-3, -3], [0.1, 3]), mc.Box([0.1, -3], [3, 3])]) == (1, 1)
    assert mass_bounds(kernels, moments, mc.Ball([3, 3], 1.2)) == (0, 0)
    # With a mean cosine of −0.9, the mass where the cosine exceeds −cos 1 is at most 0.1/(1 − cos 1).
    lower, _ = mass_bounds(mc.Fourier(CIRCLE, 1), [1, -0.9, 0], mc.Ball(5 * np.pi, 1))
    assert lower == pytest.approx(1 - 0.1 / (1 - np.cos(1)), abs=2e-3)


def test_a_region_narrower_than_any_cell_is_seen():
    kernels = mc.Legendre(ROOM, 4)
    agents = [[0.3217, -0.7713], [1.1, 0.9]]
    lower, upper = mass_bounds(kernels, kernels.moments(agents), mc.Ball(agents[0], 1e-7))
    assert lower <= 0.5 <= upper < 0.51


@pytest.mark.parametrize("seed", range(15))
def test_the_true_mass_lies_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    kernels = [
        mc.Monomials(LINE, 10),
        mc.Gaussians(LINE, np.linspace(-1.5, 1.5, 5), 2 / 3),
        mc.Fourier(CIRCLE, 4),
        mc.Monomials(mc.Box([1000, 500], [1200, 530]), 3),
        mc.Kernels(LINE, lambda x: np.abs(x - np.array([-1.03, 0.21, 0.77]))),
    ][seed % 5]
    box = kernels.domain
    centers = box.center + 0.8 * (box.sample(1 + seed % 3, seed) - box.center)
    agents = np.repeat(centers, 30, axis=0)
    agents += [0, 0.01, 0.2][seed // 5] * box.half_widths * rng.uniform(-1, 1, agents.shape)
    regions = [mc.Ball(centers[0], 0.15 * box.half_widths.max()), mc.Box(box.lower - 1e-3, box.sample(1, seed + 99)[0])]
    truth = np.any([region.contains(agents) for region in regions], axis=0).mean()
    tolerance = 1e-4 * (seed % 2) * np.abs(kernels.moments(agents))
    moments = kernels.moments(agents) + tolerance * rng.uniform(-1, 1, kernels.size)
    lower, upper = mass_bounds(kernels, moments, regions, tolerance)
    assert lower <= truth <= upper
    if seed in (0, 2):  # these moments allow one distribution only
        assert upper - lower < 0.01


@pytest.mark.parametrize(
    ("kernels", "moments", "least"),
    [
        (mc.Monomials(LINE, 2), [1, 0, -0.1], 0.1),
        (mc.Monomials(LINE, 2), [1, 1, 0.9], (3 - 8.6**0.5) / 2),  # (1 − t)² = 0.9 + t
        (mc.Monomials(LINE, 1), [1.2, 0], 0.2),
        (mc.Fourier(CIRCLE, 1), [1, 0.8, 0.8], 0.8 - 0.5**0.5),
    ],
)
def test_impossible_moments_are_told_the_least_tolerance(kernels, moments, least):
    with pytest.raises(mc.InputError, match="impossible") as caught:
        mass_bounds(kernels, moments, mc.Box(0.5, 2), tolerance=least / 2)
    advised = float(re.search(r"tolerance=([^;]+)", str(caught.value))[1])
    assert least <= advised <= 1.02 * least
    lower, upper = mass_bounds(kernels, moments, mc.Box(0.5, 2), advised)
    assert 0 <= lower <= upper <= 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"region": [0, 1]}, "region must be a Box"),
        ({"region": []}, "region must be a Box"),
        ({"region": ROOM}, "region must have 1 axes"),
        ({"tolerance": -1}, "tolerance must be zero or positive"),
        ({"tolerance": [1, 2]}, r"tolerance must have shape \(3,\)"),
        ({"moments": [1, 0, -1], "tolerance": [0, 0, 0.5]}, "add 0.50?1? to each"),
    ],
)
def test_bad_arguments_are_refused(changes, message):
    with pytest.raises(mc.InputError, match=message):
        mass_bounds(**{"kernels": mc.Monomials(LINE, 2), "moments": [1, 0, 1], "region": LINE} | changes)
