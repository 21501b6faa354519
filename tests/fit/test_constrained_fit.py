import json
import pickle
from dataclasses import asdict
from math import comb, e

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import momentctl as mc
from momentctl import cases
from momentctl.analysis import validate
from momentctl.core.grids import gauss_grid
from momentctl.fit import LogNormLimits, Projection, reduce
from momentctl.fit.convex import interior_point
from momentctl.models.projection.coefficients import FitReport

UNIT = mc.Box(-1, 1)
MINIMAX = Projection(norm=np.inf)
LINE = cases.line()
LINE_KERNELS = {
    "monomials": mc.Monomials(LINE.domain, 14),
    "chebyshev": mc.Chebyshev(LINE.domain, 14),
    "gaussians": mc.Gaussians(LINE.domain, np.linspace(-1.5, 1.5, 7), 2 / 3),
}
BERNSTEIN = mc.Kernels(UNIT, lambda x: [comb(3, k) * (1 + x[0]) ** k * (1 - x[0]) ** (3 - k) / 8 for k in range(4)])


def every_term(box):
    def unit(x):
        return (x - box.center) / box.half_widths

    return mc.Swarm(
        box,
        drift=lambda x: box.half_widths * np.sin(2 * unit(x) + 0.3),
        interaction=lambda x, y: (x - y) * np.exp(-np.sum((unit(x) - unit(y)) ** 2)),
        leader_law=lambda x, y: box.half_widths * np.tanh(unit(y) - unit(x)),
        input_matrix=np.diag(box.half_widths),
        leaders=mc.SingleIntegrator(2),
    )


def matrices(model):
    return {
        "drift": model.A[None],
        "interaction": np.array([model.B[:, k, :] + model.B[:, :, k] for k in range(model.size)]),
        "leaders": model.Gamma,
        "bilinear": model.Lambda.transpose(1, 0, 2),
    }


def log_norms(model):
    spectra = {name: np.linalg.eigvalsh(each + each.transpose(0, 2, 1)) / 2 for name, each in matrices(model).items()}
    return {name: (values if name == "drift" else np.abs(values)).max(axis=1) for name, values in spectra.items()}


@pytest.mark.parametrize("degree", [1, 4, 9, 16])
def test_the_least_uniform_residual_of_a_square_is_chebyshevs(degree):
    model = reduce(mc.Swarm(UNIT, drift=lambda x: x**2), mc.Monomials(UNIT, degree), MINIMAX)
    assert model.residuals["drift"][-1] == pytest.approx(degree * 2.0**-degree, rel=1e-3)
    assert model.residuals["drift"][:-1].max() < 1e-10


@pytest.mark.parametrize(("power", "degree"), [(9, 4), (12, 6), (21, 10)])
def test_the_best_approximation_of_a_power_lies_within_newman_and_rivlins_bounds(power, degree):
    model = reduce(mc.Swarm(UNIT, drift=lambda x: x**power), mc.Monomials(UNIT, degree), MINIMAX)
    tail = sum(comb(power, j) for j in range((power + degree) // 2 + 1, power + 1)) / 2 ** (power - 1)
    assert tail / (4 * e) <= model.residuals["drift"][1] <= tail


def test_a_law_of_one_of_two_variables_has_the_minimax_residual_of_that_one():
    swarm = mc.Swarm(UNIT, interaction=lambda x, y: x**2, leader_law=lambda x, y: y**4, leaders=mc.SingleIntegrator(1))
    method = Projection(np.inf, leader_kernels=mc.Legendre(UNIT, 3))
    residuals = reduce(swarm, mc.Monomials(UNIT, 5), method).residuals
    assert residuals["interaction"][-1] == pytest.approx(5 / 32, rel=1e-2)
    assert residuals["leaders"][1] == pytest.approx(1 / 8, rel=1e-2)


def test_minimax_in_the_plane_meets_the_closed_form():
    box = mc.Box([-1, -1], [1, 1])
    model = reduce(mc.Swarm(box, drift=lambda x: [x[0] ** 3, 0]), mc.Monomials(box, 2), MINIMAX)
    assert model.residuals["drift"][1] == pytest.approx(1 / 4, rel=1e-2)


def test_minimax_agrees_with_highs_in_two_variables():
    kernels = mc.Chebyshev(LINE.domain, 3)
    points = 2 * np.cos(np.linspace(0, np.pi, 45))[:, None]
    target = (kernels.gradient(points)[:, 3] * LINE.interaction(points[:, None], points)[..., 0]).ravel()
    design, ones = np.kron(kernels(points), kernels(points)), np.ones((len(target), 1))
    rows = np.block([[design, -ones], [-design, -ones]])
    least = linprog(np.eye(17)[-1], rows, np.append(target, -target), bounds=(None, None)).fun
    assert reduce(LINE, kernels, MINIMAX).residuals["interaction"][3] == pytest.approx(least, rel=1e-2)


@pytest.mark.parametrize("family", LINE_KERNELS)
def test_minimax_converges_on_the_line_and_beats_least_squares_in_every_row(family):
    plain, model = (reduce(LINE, LINE_KERNELS[family], method) for method in (Projection(), MINIMAX))
    assert model.report.converged and max(model.report.gaps.values()) < 1e-4
    assert (model.residuals["interaction"] <= plain.residuals["interaction"] + 1e-9).all()
    assert model.residuals["interaction"].sum() < plain.residuals["interaction"].sum() / 2


def test_residuals_are_those_of_the_users_matrices():
    box = mc.Box(1, 3)
    swarm, kernels = every_term(box).replace(noise=0.3), mc.Monomials(box, 3)
    model, points = reduce(swarm, kernels), np.linspace(1, 3, 301)[:, None]
    values, slopes, curves = kernels(points), kernels.gradient(points)[..., 0], kernels.hessian(points)[..., 0, 0]

    def pair(law, tensor):
        exact = slopes.T[:, :, None] * law(points[:, None], points)[..., 0]
        return np.abs(exact - values @ tensor @ values.T).max(axis=(1, 2))

    drift = slopes * swarm.drift(points) + 0.045 * curves - values @ model.A.T
    assert model.residuals["drift"] == pytest.approx(np.abs(drift).max(axis=0), rel=1e-3, abs=1e-9)
    assert model.residuals["interaction"] == pytest.approx(pair(swarm.interaction, model.B), rel=1e-3, abs=1e-9)
    leaders = pair(swarm.leader_law, model.Gamma.transpose(1, 2, 0))
    assert model.residuals["leaders"] == pytest.approx(leaders, rel=1e-3, abs=1e-9)
    assert model.residuals["bilinear"].shape == (4, 1) and model.residuals["bilinear"].max() < 1e-9


@pytest.mark.parametrize(
    ("kernels", "norm"),
    [
        (mc.Legendre(mc.Box([5000, -300], [5200, -270]), 2), 2),
        (mc.Monomials(mc.Box(1, 3), 3), 2),
        (mc.Chebyshev(mc.Box(5000, 5200), 3), np.inf),
        (BERNSTEIN, 2),
        (BERNSTEIN, np.inf),
    ],
)
def test_every_limit_holds_on_the_returned_matrices_and_mass_is_conserved(kernels, norm):
    swarm = every_term(kernels.domain)
    limits = {name: 0.4 * values + 1e-3 for name, values in log_norms(reduce(swarm, kernels)).items()}
    model = reduce(swarm, kernels, Projection(norm, LogNormLimits(**limits)))
    mass = np.ones(4) if kernels is BERNSTEIN else np.eye(kernels.size)[0]
    for name, values in log_norms(model).items():
        assert (values <= limits[name]).all() and (values > 0.99 * limits[name]).any()
        assert model.log_norms[name] == pytest.approx(values, abs=1e-9)
        assert np.abs(mass @ matrices(model)[name]).max() < 1e-9


def limited_by_cvxpy(kernels, plain, limit, cost):
    """Solve the interaction's program as the paper states it, for kernels whose first is the constant."""
    m = kernels.size
    rows = [np.zeros((m, m))] + [cp.Variable((m, m)) for _ in range(m - 1)]
    constraints = []
    for k in range(m):
        tilde = cp.vstack([row[k, :] + row[:, k] for row in rows])
        constraints += [cp.lambda_max(sign * (tilde + tilde.T) / 2) <= limit for sign in (1, -1)]
    changes = cp.vstack([cp.vec(row - before, order="C") for row, before in zip(rows, plain.B, strict=True)])
    problem = cp.Problem(cp.Minimize(cost(changes)), constraints)
    problem.solve(solver=cp.CLARABEL)
    return np.array([rows[0]] + [row.value for row in rows[1:]]), problem.value


@pytest.mark.parametrize("most_for_interior", [0, 10_000], ids=["admm", "interior"])
@pytest.mark.parametrize("weight", [None, lambda x: np.exp(-2 * x[0] ** 2)], ids=["uniform", "weighted"])
def test_limited_least_squares_agrees_with_cvxpy(monkeypatch, most_for_interior, weight):
    monkeypatch.setattr("momentctl.fit.convex.limited._MOST_FOR_INTERIOR", most_for_interior)
    kernels = mc.Monomials(LINE.domain, 3)
    points, shares = gauss_grid(LINE.domain, 60)
    if weight is not None:
        density = shares * [weight(point) for point in points]
        shares = 1e-3 * shares + 0.999 * density / density.sum()
    root = np.linalg.cholesky(kernels(points).T * shares @ kernels(points))

    uniform = gauss_grid(LINE.domain, 60)
    values, vectors = np.linalg.eigh(np.cov(kernels(uniform[0])[:, 1:].T, aweights=uniform[1], bias=True))

    def cost(changes):
        return cp.sum_squares((vectors * values**-0.25).T @ changes[1:] @ np.kron(root, root))

    plain = reduce(LINE, kernels, Projection(weight=weight))
    expected, least = limited_by_cvxpy(kernels, plain, 0.5, cost)
    model = reduce(LINE, kernels, Projection(log_norm=LogNormLimits(interaction=0.5), weight=weight))
    assert cost((model.B - plain.B).reshape(4, -1)).value == pytest.approx(least, rel=1e-3)
    assert np.abs(model.B - expected).max() < 0.02 * np.abs(plain.B - expected).max()


def test_limited_minimax_agrees_with_cvxpy():
    kernels = mc.Monomials(LINE.domain, 2)
    plain, points = reduce(LINE, kernels), 2 * np.cos(np.linspace(0, np.pi, 31))[:, None]
    exact = kernels.gradient(points).transpose(1, 0, 2) * LINE.interaction(points[:, None], points)[..., 0]
    design = np.kron(kernels(points), kernels(points)).T
    left = exact.reshape(3, -1) - plain.B.reshape(3, -1) @ design
    _, least = limited_by_cvxpy(kernels, plain, 0.1, lambda changes: cp.sum(cp.max(cp.abs(left - changes @ design), 1)))
    model = reduce(LINE, kernels, Projection(np.inf, LogNormLimits(interaction=0.1)))
    assert model.residuals["interaction"].sum() == pytest.approx(least, rel=1e-2)


def test_a_limit_stops_the_gaussian_model_of_the_line_from_oscillating(line_truth):
    time = line_truth.time
    free, limited = (
        validate(reduce(LINE, LINE_KERNELS["gaussians"], Projection(log_norm=limits)), time, truth=line_truth)
        for limits in (None, LogNormLimits(interaction=20))
    )
    assert limited.error[time >= 50].max() < 0.01 and free.error[time >= 50].max() > 0.1
    for k, allowed in ((time.searchsorted(3), 0.05), (-1, 0.07)):
        density = mc.reconstruct(LINE_KERNELS["gaussians"], limited.moments.predicted[:, k], mc.TotalVariation())
        assert mc.wasserstein(density, line_truth.agents[..., k]) < allowed


def test_limits_hold_for_the_crowd_in_36_kernels():
    swarm = cases.crowd()
    model = reduce(swarm, mc.Legendre(swarm.domain, 7), Projection(log_norm=LogNormLimits(interaction=5, leaders=20)))
    found = log_norms(model)
    assert 4.99 < found["interaction"].max() <= 5 and 19.99 < found["leaders"].max() <= 20
    assert model.report.converged


@pytest.mark.parametrize("norm", [2, np.inf])
def test_a_slack_limit_changes_nothing(norm):
    kernels = mc.Legendre(LINE.domain, 4)
    free, limited = (reduce(LINE, kernels, Projection(norm, v)) for v in (None, LogNormLimits(1e3, 1e3, leaders=1)))
    assert np.allclose(limited.B, free.B, atol=1e-12) and np.allclose(limited.A, free.A, atol=1e-12)


def test_the_drift_limit_may_be_zero_with_mass_and_negative_without():
    swarm = mc.Swarm(UNIT, drift=lambda x: x - x**3)
    with_mass = reduce(swarm, mc.Legendre(UNIT, 4), Projection(log_norm=LogNormLimits(drift=0)))
    assert abs(log_norms(with_mass)["drift"][0]) < 1e-7
    odd = mc.Kernels(UNIT, lambda x: [x[0], x[0] ** 3])
    assert log_norms(reduce(swarm, odd, Projection(log_norm=LogNormLimits(drift=-0.5))))["drift"][0] == pytest.approx(
        -0.5, rel=1e-3
    )


def test_the_report_is_plain_data_and_names_the_field_that_stays_in_l2():
    swarm = every_term(UNIT).replace(leader_field=lambda x, ys: np.sin(x - ys[0]) * ys[1])
    method = Projection(np.inf, LogNormLimits(interaction=[np.inf, 0.1, 0.1]))
    model = pickle.loads(pickle.dumps(reduce(swarm, mc.Legendre(UNIT, 2), pickle.loads(pickle.dumps(method)))))
    assert FitReport(**json.loads(json.dumps(asdict(model.report)))) == model.report
    assert model.report.limits == {"interaction": [None, 0.1, 0.1]}
    assert "fitted in L2" in model.summary() and "leader_field: residual" in model.summary()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Projection(norm=1), "norm must be 2 or np.inf"),
        (lambda: Projection(norm="inf"), "norm must be 2 or np.inf"),
        (lambda: Projection(log_norm=100), "LogNormLimits"),
        (lambda: Projection(leader_kernels=3), "leader_kernels"),
        (lambda: Projection(weight=3), "weight must be a density"),
        (lambda: Projection(np.inf, weight=[[0.0]]), "weight needs norm=2"),
        (lambda: LogNormLimits(interaction=-1), "cannot both be negative"),
        (lambda: LogNormLimits(drift=[1, 2]), "one number"),
        (lambda: LogNormLimits(leaders=np.nan), "leaders limit"),
        (lambda: reduce(LINE, mc.Legendre(LINE.domain, 3), Projection(2, LogNormLimits(-0.1))), "mass"),
        (lambda: reduce(LINE, mc.Legendre(LINE.domain, 3), Projection(2, LogNormLimits(1, [1, 2]))), r"shape \(4,\)"),
        (lambda: reduce(cases.crowd(), mc.Legendre(cases.crowd().domain, 7), MINIMAX), "too large"),
        (
            lambda: reduce(
                mc.Swarm(UNIT, leader_field=lambda x, ys: ys[0] - x, leaders=mc.SingleIntegrator(1)),
                mc.Legendre(UNIT, 2),
                Projection(log_norm=LogNormLimits(leaders=1)),
            ),
            "leader_field",
        ),
        (
            lambda: reduce(
                every_term(mc.Box(5000, 5200)),
                mc.Monomials(mc.Box(5000, 5200), 6),
                Projection(log_norm=LogNormLimits(drift=1)),
            ),
            "rounding",
        ),
    ],
)
def test_bad_requests_are_refused_with_the_reason(build, message):
    with pytest.raises(mc.InputError, match=message):
        build()


def test_a_solver_that_stops_early_is_not_passed_off_as_a_fit(monkeypatch):
    monkeypatch.setattr(interior_point, "_STEPS", 1)
    with pytest.raises(mc.SolverError, match="did not converge"):
        reduce(LINE, mc.Legendre(LINE.domain, 3), MINIMAX)


def test_minimax_in_raw_powers_far_from_the_origin_warns():
    box = mc.Box(5000, 5200)
    with pytest.warns(mc.AccuracyWarning, match="nearly dependent"):
        reduce(mc.Swarm(box, drift=lambda x: np.sin(x / 30)), mc.Monomials(box, 6), MINIMAX)
