"""Densities, bounds and gaps for agents with more than a position, behind walls, and in regions of any kind."""

import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import momentctl as mc
from momentctl.core.grids import even_grid
from momentctl.core.regions import Region

LINE = mc.Box(-2, 2)
ROOM = mc.Box([-2, -2], [2, 2])
ELL = mc.Polygon([[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]])


class Ring(Region):
    """A user's region that is not convex, and has no convex pieces."""

    def __init__(self):
        super().__init__([-1.5, -1.5], [1.5, 1.5])

    def signed_distance(self, point):
        return ca.fabs(ca.norm_2(point) - 1) - 0.5


class Capsule(Region):
    def __init__(self):
        super().__init__([-1.25, -0.75], [1.25, 0.75])

    def signed_distance(self, point):
        return ca.norm_2(ca.vertcat(ca.fmax(ca.fabs(point[0]) - 0.5, 0), point[1])) - 0.75


def crowd(box, count=500):
    """Agents in `box` whose axes are correlated and differ in mean and spread."""
    n = box.dimension
    draws = np.random.default_rng(0).uniform(-1, 1, (count, n))
    return box.center + box.half_widths * (np.linspace(0.3, -0.2, n) + 0.3 * draws + 0.1 * draws[:, -1:])


def states(domain, others):
    return mc.Swarm(domain, traits=mc.Box([0] * others, [1] * others)).states


def linear_program(kernels, moments, grid, inside):
    return [sign * linprog(sign * inside, A_eq=kernels(grid).T, b_eq=moments).fun for sign in (1.0, -1.0)]


@pytest.mark.parametrize(
    "kernels",
    [
        mc.Legendre(states(ROOM, 2), 3),
        mc.Monomials(states(mc.Box([1000, 500], [1200, 530]), 1), 2),
        mc.Chebyshev(states(ROOM, 14), 2),
        mc.Fourier(states(mc.Box(-np.pi, np.pi, periodic=True), 1), 4),
        mc.Gaussians(states(LINE, 1), states(LINE, 1).sample(5), 1.5),
        mc.Kernels(states(LINE, 5), lambda x: [1, x[0], x[0] * x[3], x[0] ** 2, x[5]]),
    ],
    ids=lambda kernels: f"{type(kernels).__name__}-{kernels.domain.dimension}",
)
def test_moments_of_whole_states_give_the_density_and_the_bounds_of_positions(kernels):
    agents = crowd(kernels.domain)
    domain = kernels.domain.positions
    positions = agents[:, : domain.dimension]
    moments = kernels.moments(agents)
    density = pickle.loads(pickle.dumps(mc.reconstruct(kernels, moments)))
    mean = density.mass @ density.points
    assert density.domain == domain
    np.testing.assert_allclose((mean - positions.mean(axis=0)) / positions.std(axis=0), 0, atol=0.02)
    np.testing.assert_allclose(np.sqrt(density.mass @ (density.points - mean) ** 2), positions.std(axis=0), rtol=0.05)
    assert density.plot(agents=agents).get_xlabel() == "x"

    near = mc.Box(mean - 0.5 * domain.half_widths, mean + 0.5 * domain.half_widths)
    assert near.contains(positions).all()
    lower, upper = mc.mass_bounds(kernels, moments, near)
    assert 0.7 < lower < upper == 1
    if kernels.size < 100:
        assert mc.moment_gap(kernels, moments) < 1e-6


def test_axes_choose_the_marginal():
    kernels = mc.Legendre(mc.Box([-1] * 6, [1] * 6), 2)
    agents = crowd(kernels.domain)
    moments = kernels.moments(agents)
    density = mc.reconstruct(kernels, moments, axes=(2, 5))
    covariance = np.cov(density.points.T, aweights=density.mass, bias=True)
    np.testing.assert_allclose(covariance, np.cov(agents[:, [2, 5]].T, bias=True), atol=1e-4)
    ax = density.plot(agents=agents)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[5]")
    assert mc.moment_gap(kernels, moments) < 1e-6
    assert mc.mass_bounds(kernels, moments, mc.Box(-1, 0.9)).lower > 0.85
    for axes in (None, (5, 2), (0, 6), ()):
        with pytest.raises(mc.InputError, match="axes must be 1 to 4"):
            mc.reconstruct(kernels, moments, axes=axes)
    with pytest.raises(mc.InputError, match="at most 4 axes"):
        mc.mass_bounds(kernels, moments, kernels.domain)


def test_kernels_that_mix_more_axes_than_a_grid_can_cover_are_refused():
    box = states(ROOM, 3)
    kernels = mc.Gaussians(box, box.sample(2), 2)
    moments = kernels.moments(crowd(box))
    with pytest.raises(mc.InputError, match="Use Legendre or Fourier"):
        mc.reconstruct(kernels, moments)
    with pytest.raises(mc.InputError, match="Use Legendre or Fourier"):
        mc.mass_bounds(kernels, moments, ELL)


def test_a_region_may_bound_whole_states():
    # A trait with the mean 0.2 is above 0.8 for at most a quarter of the agents, by Markov's inequality.
    kernels = mc.Monomials(states(LINE, 1), 1)
    assert mc.mass_bounds(kernels, [1, 0, 0.2], mc.Box([-2, 0.8], [2, 1])).upper == pytest.approx(0.25, abs=2e-3)


@pytest.mark.parametrize("region", [ELL, mc.Polygon([[-1, -1], [1.5, -1], [-1, 1.5]]), Capsule(), Ring()], ids=repr)
def test_any_region_agrees_with_a_fine_linear_program(region):
    kernels = mc.Legendre(ROOM, 2)
    center = [0.9, 0] if isinstance(region, Ring) else [-0.3, -0.3]
    moments = kernels.moments(np.random.default_rng(0).normal(center, 0.15, (300, 2)))
    grid = even_grid(ROOM, 81)
    least, _ = linear_program(kernels, moments, grid, region.distance(grid) < -1e-9)
    assert least - 0.03 <= mc.mass_bounds(kernels, moments, region).lower <= least
    moments = kernels.moments(np.random.default_rng(0).normal([1.3, 1.4], 0.15, (300, 2)))
    _, most = linear_program(kernels, moments, grid, region.distance(grid) < 1e-9)
    assert most <= mc.mass_bounds(kernels, moments, region).upper <= most + 0.03


def test_a_polygon_bounds_as_the_box_that_it_equals_and_wraps():
    torus = mc.Box([-2, -2], [2, 2], periodic=[True, False])
    kernels = mc.Fourier(torus, 2)
    moments = kernels.moments(np.random.default_rng(0).normal([2, 0], 0.2, (300, 2)))
    polygon = mc.mass_bounds(kernels, moments, mc.Polygon([[1, -1], [3, -1], [3, 1], [1, 1]]))
    assert polygon.lower > 0.9
    assert polygon == pytest.approx(mc.mass_bounds(kernels, moments, mc.Box([-3, -1], [-1, 1])), abs=2e-3)


def test_walls_narrow_the_bounds_and_widen_the_gap():
    # With a mean of 1 and nobody between 2 and 5, Markov's bound on the mass above 4 falls from 1/4 to 1/5.
    swarm = mc.Swarm(mc.Box(0, 10), walls=[mc.Box(2, 5)])
    kernels = mc.Monomials(swarm.domain, 1)
    assert 0.2 <= mc.mass_bounds(kernels, [1, 1], mc.Box(4, 10), swarm=swarm).upper <= 0.201
    assert mc.mass_bounds(kernels, [1, 1], swarm.walls[0], swarm=swarm) == (0, 0)
    # A mean of 3 then needs a variance of at least 2, which the wall's two faces give.
    kernels = mc.Monomials(swarm.domain, 2)
    assert mc.moment_gap(kernels, [1, 3, 10]) < 1e-6 < 0.01 < mc.moment_gap(kernels, [1, 3, 10], swarm=swarm)
    assert mc.moment_gap(kernels, [1, 3, 11], swarm=swarm) < 1e-6
    with pytest.raises(mc.InputError, match="impossible"):
        mc.mass_bounds(kernels, [1, 3, 10], mc.Box(4, 10), swarm=swarm)
    with pytest.raises(mc.InputError, match="kernels must be on the swarm's states"):
        mc.moment_gap(mc.Monomials(LINE, 1), [1, 0], swarm=swarm)


@pytest.mark.parametrize("method", [mc.MaxEntropy(), mc.TotalVariation()], ids=repr)
def test_no_mass_lies_in_a_wall(method):
    # The uniform density on what the wall leaves free has the most entropy, and no variation.
    swarm = mc.Swarm(ROOM, velocity=ROOM, walls=[ELL], closed=True)
    kernels = mc.Legendre(swarm.states, 2)
    centers = even_grid(mc.Box([-1.875] * 2, [1.875] * 2), 16)
    free = ~ELL.contains(centers)
    agents = np.hstack([centers[free], ROOM.sample(free.sum())])
    density = mc.reconstruct(kernels, kernels.moments(agents), method, cells=16, swarm=swarm)
    assert not density.mass[~free].any()
    np.testing.assert_allclose(density.mass[free], 1 / free.sum(), rtol=1e-3)
    assert len(density.plot(agents=agents).patches) == len(ELL.convex_pieces())


@pytest.mark.parametrize("seed", range(4))
def test_the_true_mass_in_a_random_star_beside_a_wall_lies_within_the_bounds(seed):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
    star = mc.Polygon(rng.uniform(0.5, 1.8, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)]))
    wall = mc.Ball(rng.uniform(-1, 1, 2), 0.4) if seed % 2 else ELL.shifted([1.2, 1.2])
    swarm = mc.Swarm(ROOM, walls=[wall])
    # Agents at the corners, just inside or outside, are the ones that a wrong edge would miss.
    agents = np.vstack([star.vertices[:3] * (1 + 1e-6 * (-1) ** (seed // 2)), rng.normal(0, 0.1, (5, 2))])
    agents = agents[~wall.contains(agents)]
    kernels = mc.Legendre(ROOM, 3)
    lower, upper = mc.mass_bounds(kernels, kernels.moments(agents), star, swarm=swarm)
    assert lower <= star.contains(agents).mean() <= upper
    grid = np.vstack([even_grid(ROOM, 41), agents])
    grid = grid[~wall.contains(grid)]
    least, most = linear_program(kernels, kernels.moments(agents), grid, star.contains(grid))
    assert least - 0.2 <= lower <= least + 1e-9
    assert most - 1e-9 <= upper <= most + 0.2
