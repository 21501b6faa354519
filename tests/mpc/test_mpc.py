import numpy as np
import pytest
from scipy.optimize import lsq_linear

import momentctl as mc
from momentctl import cases

pytestmark = pytest.mark.usefixtures("no_compiler")

SWARM = cases.crowd()
ROOM = SWARM.domain
CORNERS = cases.crowd_corners()
CROWD = np.random.default_rng(0).uniform(-1.5, 1.5, (1000, 2))
EIGHT = mc.Track(mc.Centroid(), lambda t: [0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])
LINE = mc.Box(-2, 2)
FEW = np.linspace(-0.3, 0.3, 7)[:, None]


@pytest.fixture(scope="module")
def projected():
    return mc.reduce(SWARM, mc.Legendre(ROOM, 4), mc.Projection(leader_kernels=mc.Legendre(ROOM, 7)))


@pytest.mark.parametrize("solver", ["realtime", "ipopt"])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_problem_gives_the_bounded_least_squares_solution(pushed, solver, seed):
    times = 0.2 * np.arange(1, 9)
    targets = np.random.default_rng(seed).uniform(-1, 1, 8)
    matrix = np.vstack([0.2 * np.tril(np.ones((8, 8))), 0.1 * np.eye(8), 0.2 * (np.eye(8) - np.eye(8, k=-1))])
    best = lsq_linear(matrix, np.append(targets, np.zeros(16)), bounds=(-1, 1), tol=1e-12).x
    goal = mc.Track(mc.Centroid(), (times, targets[None]))
    mpc = mc.MPC(pushed, goal, horizon=8, dt=0.2, effort=0.01, smoothness=0.04, solver=solver)
    np.testing.assert_allclose(mpc.step(0, agents=FEW).prediction.inputs[0, :-1], best, atol=3e-3)


def test_moments_serve_as_well_as_agents_and_an_earlier_time_starts_afresh(projected):
    mpc = mc.MPC(projected, [EIGHT], horizon=10, dt=0.1)
    first = mpc.step(0, agents=CROWD, leaders=CORNERS)
    mpc.step(0.1, agents=CROWD / 2, leaders=CORNERS)
    np.testing.assert_allclose(
        mpc.step(0, moments=projected.kernels.moments(CROWD), leaders=CORNERS).input, first.input, atol=1e-9
    )


@pytest.mark.parametrize("kind", [mc.SingleIntegrator, mc.DoubleIntegrator, mc.Unicycle])
def test_leaders_stay_in_a_far_hall_and_within_their_rates_when_the_goal_is_outside(kind):
    hall = mc.Box([1000, -530], [1200, -500])
    swarm = mc.Swarm(hall, leader_law=lambda x, y: 0.5 * (y - x), leaders=kind(1, max_input=3, max_input_rate=2))
    mpc = mc.MPC(mc.reduce(swarm, mc.Monomials(hall, 2)), mc.Track(mc.Centroid(), [1215, -510]), horizon=12, dt=0.5)
    run = mc.closed_loop(swarm, mpc, agents=[[1180, -512], [1182, -514]], leaders=[[1181, -513]], duration=25)
    assert 1199 < run.leaders[0, 0, -1] <= run.leaders[0, 0].max() <= 1200
    assert np.abs(run.inputs).max() <= 3
    assert np.abs(np.diff(run.inputs, prepend=0)).max() <= 1 + 1e-12


def test_offset_correction_removes_most_of_a_steady_disturbance(pushed):
    windy = pushed.swarm.replace(drift=lambda x: 0.3)
    plain, corrected = (
        mc.closed_loop(
            windy,
            mc.MPC(pushed, mc.Track(mc.Centroid(), 0.5), horizon=5, dt=0.2, offset_gain=gain),
            agents=FEW,
            duration=4,
        ).rms(after=3)
        for gain in (0, 0.7)
    )
    assert plain == pytest.approx(0.3 * 0.2, rel=0.2)
    assert corrected < plain / 5


def test_a_hard_limit_holds_and_a_soft_one_is_traded_against_the_goal(pushed):
    def end(soft):
        limit = mc.Limit(mc.Centroid(), upper=0.5, soft=soft)
        mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), 1), horizon=5, dt=0.2, constraints=limit)
        return mc.closed_loop(pushed.swarm, mpc, agents=FEW, duration=4).measure(mc.Centroid())[0]

    assert 0.48 < end(False)[-1] <= end(False).max() <= 0.5
    assert end(3)[-1] == pytest.approx((1 + 3 * 0.5) / 4, abs=0.01)


def test_references_and_weights_change_between_steps(pushed):
    goal = mc.Track(mc.Centroid(), 1)
    mpc = mc.MPC(pushed, goal, horizon=5, dt=0.2, offset_gain=0)
    assert mpc.step(0, agents=FEW).input[0] == pytest.approx(1)
    mpc.update(goal, reference=lambda t: -1)
    assert mpc.step(0.2, agents=FEW).input[0] == pytest.approx(-1)
    with pytest.raises(mc.InputError, match="must have shape"):
        mpc.update(goal, reference=[1, 2])
    mpc.update(goal, weight=0)
    assert mpc.step(0, agents=FEW).input[0] == 0


def test_a_target_distribution_and_a_share_are_goals(pushed):
    bell = mc.Distribution(lambda x: np.exp(-((x[0] - 0.8) ** 2) / 0.08))
    mpc = mc.MPC(pushed, mc.Track(pushed.kernels, bell), horizon=5, dt=0.2)
    assert mc.closed_loop(pushed.swarm, mpc, agents=FEW, duration=3).agents[..., -1].mean() == pytest.approx(
        0.8, abs=1e-3
    )
    model = mc.reduce(pushed.swarm, pushed.kernels, mc.Quadrature())
    home = mc.Box(0.4, 1.6)
    mpc = mc.MPC(model, mc.Track(mc.Share(home, 0.1), 1), horizon=5, dt=0.2)
    assert home.contains(mc.closed_loop(pushed.swarm, mpc, agents=FEW, duration=3).agents[..., -1]).all()


def test_an_infeasible_step_raises_or_falls_back_and_strays_are_flagged(pushed):
    options = {"horizon": 3, "dt": 0.2, "constraints": [mc.Limit(mc.Centroid(), upper=0.5)]}
    strict, lenient = (
        mc.MPC(pushed, mc.Track(mc.Centroid(), 0.4), on_failure=way, **options) for way in ("raise", "fallback")
    )
    with pytest.raises(mc.InfeasibleError, match=r"Limit\(Centroid\(\)\)") as caught:
        strict.step(0, agents=FEW + 1)
    assert (caught.value.time, caught.value.amount) == pytest.approx((0.1, 0.4), abs=1e-3)
    assert strict.step(0, agents=FEW + 0.55).status == "violated"
    good = lenient.step(0, agents=FEW)
    bad = lenient.step(0.2, agents=FEW + 1.95)
    assert (good.success, bad.success, bad.status, bad.outside) == (True, False, "fallback", 3)
    assert bad.input == good.prediction.inputs[:, 2]
    with pytest.raises(mc.InfeasibleError):
        lenient.step(0.6, agents=FEW + 1.5)


def test_a_pacemaker_synchronises_noisy_oscillators_across_the_seam():
    swarm = cases.kuramoto(coupling=0.2, pacemaker=1.5, noise=0.2)
    order = mc.Track(mc.Mean(lambda x: [np.cos(x), np.sin(x)]), lambda t: [np.cos(t), np.sin(t)])
    mpc = mc.MPC(
        mc.reduce(swarm, mc.Fourier(swarm.domain, 10), mc.Projection(leader_kernels=mc.Fourier(swarm.domain, 1))),
        order,
        horizon=10,
        dt=0.2,
    )
    run = mc.closed_loop(swarm, mpc, agents=swarm.domain.sample(150), leaders=[[0]], duration=10)
    assert run.leaders[0, 0, -1] > 2 * np.pi
    assert run.rms(after=6) < 0.06


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"goals": mc.Track(mc.Centroid(), [1, 2, 3])},
            r"reference of Track\(Centroid\(\)\) must have shape \(2,\), got \(3,\)",
        ),
        ({"goals": mc.Track(mc.Centroid(), lambda t: [np.nan, 0])}, "finite"),
        ({"goals": mc.Track(mc.Centroid(), ([0, 1, 2], np.zeros((3, 2))))}, "last axis"),
        ({"goals": mc.Track(mc.Centroid(), [0, 0], [[1, 2], [2, 1]])}, "negative"),
        ({"goals": []}, "at least one goal"),
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**5}, "GB of memory"),
        ({"dt": -1}, "dt"),
        ({"delay": 0.3}, "delay must be a whole number"),
        ({"delay": 10**9}, "delay"),
        ({"deadline": 0}, "deadline"),
        ({"estimator": mc.KalmanFilter}, "estimator must be"),
        ({"constraints": [mc.Limit(mc.Centroid(), 1, 0)]}, "lower at most upper"),
        (
            {"model": mc.reduce(cases.line(), mc.Legendre(LINE, 2)), "goals": mc.Track(mc.Centroid(), 0)},
            "must have an input",
        ),
    ],
)
def test_a_bad_controller_is_refused(projected, changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.MPC(**({"model": projected, "goals": [EIGHT], "horizon": 5, "dt": 0.1} | changes))


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        ({"agents": CROWD.T}, "agents.T"),
        ({"agents": 2 * CROWD}, "outside"),
        ({}, "neither"),
        ({"moments": [1, 0]}, r"\(15,\)"),
    ],
)
def test_a_bad_measurement_is_refused(projected, seen, message):
    with pytest.raises(mc.InputError, match=message):
        mc.MPC(projected, [EIGHT], horizon=5, dt=0.1).step(0, leaders=CORNERS, **seen)
