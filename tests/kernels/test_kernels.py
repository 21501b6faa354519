import pickle

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from momentctl.core.errors import InputError
from momentctl.core.grids import gauss_grid
from momentctl.core.regions import Ball, Box, Polygon
from momentctl.kernels import (
    Centroid,
    Chebyshev,
    Covariance,
    Fourier,
    Gaussians,
    Kernels,
    Legendre,
    Mean,
    Monomials,
    Share,
)

LINE = Box(-2, 2)
HALL = Box([1000, -530], [1200, -500])
FAMILIES = {
    "monomials": lambda: Monomials(Box([-1, 0], [2, 1]), 4),
    "normalised": lambda: Monomials(HALL, 4, normalize=True),
    "chebyshev": lambda: Chebyshev(Box([0, 0, 0], [1, 2, 3]), 3),
    "legendre": lambda: Legendre(HALL, 5),
    "fourier": lambda: Fourier(Box([0, 0], [1, 2], periodic=True), 3),
    "cylinder": lambda: Fourier(Box([0, 0], [1, 2], periodic=[True, False]), 3),
    "gaussians": lambda: Gaussians(LINE, np.linspace(-1.5, 1.5, 7), 2 / 3),
    "own": lambda: Kernels(LINE, lambda x: [1, x[0], np.sin(x[0]), np.exp(x[0])]),
}


@pytest.fixture(params=FAMILIES)
def kernels(request):
    return pickle.loads(pickle.dumps(FAMILIES[request.param]()))


def test_gradients_match_central_differences(kernels):
    points = kernels.domain.sample(10)
    for axis, step in enumerate(np.diag(1e-6 * kernels.domain.half_widths)):
        slope = (kernels(points + step) - kernels(points - step)) / (2 * step[axis])
        np.testing.assert_allclose(kernels.gradient(points)[:, :, axis], slope, atol=1e-6, rtol=1e-6)


def test_the_orthonormal_basis_is_orthonormal_and_gives_back_the_kernels(kernels):
    points, weights = gauss_grid(kernels.domain, 40)
    basis = kernels.orthonormal(points)
    np.testing.assert_allclose(basis.T * weights @ basis, np.eye(len(kernels)), atol=1e-8)
    np.testing.assert_allclose(basis @ kernels.coordinates.T, kernels(points), atol=1e-9)
    np.testing.assert_allclose(basis @ kernels.constant, 1, atol=1e-8)


def test_moments_are_weighted_means(kernels):
    points, weights = kernels.domain.sample(9000), np.arange(9000.0)
    np.testing.assert_allclose(
        kernels.moments(points, weights), np.average(kernels(points), axis=0, weights=weights), atol=1e-12
    )


def test_families_match_their_formulas():
    np.testing.assert_allclose(Monomials(HALL, 2)([[2, 3]]), [[1, 2, 3, 4, 6, 9]])
    x = np.linspace(-2, 2, 7)
    np.testing.assert_allclose(Chebyshev(LINE, 14)(x[:, None]), chebyshev.chebvander(x / 2, 14), atol=1e-12)
    waves = np.column_stack([x**0, np.cos(x), np.sin(x), np.cos(2 * x), np.sin(2 * x)])
    np.testing.assert_allclose(Fourier(Box(-np.pi, np.pi, periodic=True), 2)(x[:, None]), waves, atol=1e-12)
    bell = np.exp(-((x - 1) ** 2) / 0.25) / np.sqrt(2 * np.pi * 0.25)
    np.testing.assert_allclose(Gaussians(LINE, [1], 0.5)(x[:, None]), np.column_stack([bell, x * bell, x**0]))


def test_outputs_of_agents_match_numpy_far_from_the_origin():
    agents = np.random.default_rng(0).normal([1e6, -5e5], [2, 0.1], (500, 2))
    np.testing.assert_allclose(Centroid().of_agents(agents), agents.mean(axis=0), rtol=1e-14)
    np.testing.assert_allclose(Covariance().of_agents(agents), np.cov(agents.T, bias=True), atol=1e-10)
    mean = pickle.loads(pickle.dumps(Mean(lambda x: np.sin(x[1]))))
    np.testing.assert_allclose(mean.of_agents(agents), [np.sin(agents[:, 1]).mean()])


@pytest.mark.parametrize(
    "region", [Ball([0.2, 0], 0.7), Box([-1, -0.5], [0, 1]), Polygon([[0, 0], [2, 0], [0.5, 0.5], [0, 2]])]
)
def test_a_sharp_share_counts_the_agents_in_the_region(region):
    agents = np.random.default_rng(0).normal(size=(2000, 2))
    assert Share(region, 1e-6).of_agents(agents)[0] == pytest.approx(region.contains(agents).mean(), abs=1e-3)


def test_the_span_error_of_a_square_by_lines_is_two_thirds():
    # The best line for x² on [-1, 1] is the constant 1/3.
    assert Monomials(Box(-1, 1), 1).span_error(Covariance()) == pytest.approx(2 / 3)
    assert Monomials(HALL, 2).span_error(Covariance()) < 1e-12


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Kernels(LINE, lambda x: [1, x[0], 2 * x[0] + 1]), "linearly independent.*kernel 2"),
        (lambda: Gaussians(LINE, [0, 0], 1), "linearly independent"),
        (lambda: Kernels(LINE, lambda x: [1, np.log(x[0])]), "NaN"),
        (lambda: Legendre(HALL, 500), "at most 1000"),
        (lambda: Legendre(HALL, 2.5), "degree"),
        (lambda: Legendre(HALL, 2)(np.zeros((2, 9))), r"Pass points\.T"),
        (lambda: Box([0, 1], [1, 1]), "below upper"),
        (lambda: Box(0, np.inf), "finite"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_objects_cannot_be_changed():
    with pytest.raises(AttributeError, match="immutable"):
        LINE.lower = 0
    with pytest.raises(ValueError, match="read-only"):
        LINE.lower[0] = 0


def test_bells_on_a_periodic_axis_are_sums_over_its_copies():
    cylinder = Box([0, 0], [1, 2], periodic=[True, False])
    centers = [[0.1, 0.5], [0.6, 1.2]]
    plain = Gaussians(Box([0, 0], [1, 2]), centers, 0.4)
    points = cylinder.sample(20)
    expected = sum(plain(points + np.array([turns, 0]))[:, :-1] for turns in range(-5, 6))
    np.testing.assert_allclose(Gaussians(cylinder, centers, 0.4)(points)[:, :-1], expected, atol=1e-12)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("family", ["legendre", "gaussians"])
def test_sums_with_and_without_weights_match_the_values(family, compiled):
    kernels = FAMILIES[family]().orthonormal
    if compiled and not kernels.compile():
        pytest.skip("no C compiler")
    points = np.asfortranarray(kernels.domain.sample(9001))
    weights = np.linspace(0, 2, 9001) / 9001
    values = kernels(points)
    np.testing.assert_allclose(kernels.weighted_sum(points), values.mean(axis=0), atol=1e-11)
    np.testing.assert_allclose(kernels.weighted_sum(points, weights), weights @ values, atol=1e-11)


RING = Box([0, 0, -1], [1, 2, 1], periodic=[True, False, False])
STATES = RING.extended(Box([-1, -1, -1], [1, 1, 1]), Box([0, 0], [1, 3]))


@pytest.mark.parametrize(
    "build",
    [
        lambda: Legendre(STATES, 3),
        lambda: Chebyshev(STATES, 2),
        lambda: Monomials(STATES, 2),
        lambda: Fourier(STATES, 2),
        lambda: Gaussians(STATES, STATES.sample(3), 0.3),
        lambda: Kernels(STATES, lambda x: [1, *x, x[3] * x[7]]),
    ],
)
def test_every_family_works_on_eight_states(build):
    kernels = build()
    points = STATES.sample(50, seed=3)
    np.testing.assert_allclose(kernels.moments(points), kernels(points).mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(kernels.orthonormal(points) @ kernels.constant, 1, atol=1e-7)
    assert kernels.span_error(kernels) < 1e-8
    assert kernels.span_error(Mean(lambda x: np.abs(x[4]))) > 0.05


def test_outputs_read_the_positions_of_whole_states():
    agents = STATES.sample(300)
    positions = agents[:, :3]
    ball = Ball([0.5, 1, 0], 0.45)
    for output, expected in [
        (Centroid(), positions.mean(axis=0)),
        (Covariance(), np.cov(positions.T, bias=True)),
        (Share(ball, 1e-9), [ball.contains(positions).mean()]),
        (Mean(lambda x: x[7]), [agents[:, 7].mean()]),
        (Fourier(RING, 1), Fourier(RING, 1).moments(positions)),
    ]:
        np.testing.assert_allclose(output.of_agents(agents, domain=STATES), expected, atol=1e-12)
    with pytest.raises(InputError, match="at most the 3 axes"):
        Share(Ball(np.zeros(4), 1)).features(STATES)


def test_masked_agents_are_left_out():
    agents = np.ma.masked_equal([[1.0], [0.0], [2.0]], 0)
    assert Centroid().of_agents(agents) == pytest.approx([1.5])
    assert Monomials(LINE, 1).moments(agents) == pytest.approx([1, 1.5])
