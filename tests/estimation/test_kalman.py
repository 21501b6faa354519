import pickle

import numpy as np
import pytest

import momentctl as mc

pytestmark = pytest.mark.usefixtures("no_compiler")

LINE = mc.Box(-2, 2)
ROOM = mc.Box([-2, -2], [2, 2])
WIND = mc.Parameter("wind", 0.0)
PULL = mc.Parameter("pull", 1.0, lower=0)
BLOWN = mc.Swarm(LINE, drift=lambda x: WIND + 0 * x, input_matrix=1, max_input=1)
# The leader draws the crowd in, and the agents' repulsion holds it at a size that depends on the pull.
LED = mc.Swarm(
    ROOM,
    interaction=lambda x, y: 2 * (x - y) * np.exp(-4 * np.sum((x - y) ** 2)),
    leader_law=lambda x, y: PULL * (y - x),
    leaders=mc.SingleIntegrator(1, max_input=2),
)
CIRCLE = mc.Track(mc.Centroid(), lambda t: [0.6 * np.sin(t), 0.6 - 0.6 * np.cos(t)])
ROW = np.random.default_rng(0).normal(0, 0.2, (400, 1))
CROWD = np.random.default_rng(0).normal(0, 0.3, (150, 2))


def filtered(model, goal, dt=0.2, **settings):
    return mc.MPC(model, goal, horizon=4, dt=dt, estimator=mc.KalmanFilter(**({"particles": 60} | settings)))


@pytest.fixture(scope="module")
def blown():
    return mc.reduce(BLOWN, mc.Legendre(LINE, 2))


def error_of(estimated, after=0):
    return (estimated.values - estimated.actual)[..., after:]


def test_on_a_linear_problem_it_is_least_squares(blown):
    """A crowd drifts by an unknown wind. The estimate and its deviation are then those of a fitted line."""
    rng = np.random.default_rng(1)
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0), parameters={"wind": 1})
    times = 0.2 * np.arange(20)
    means = []
    for t in times:
        seen = rng.normal(0.1 * t, 0.2, (25, 1))
        means.append(seen.mean())
        step = mpc.step(t, agents=seen, applied=0)
    slope, intercept = np.polyfit(times, means, 1)
    deviation = 0.2 / np.sqrt(25 * np.sum((times - times.mean()) ** 2))
    assert step.parameters["wind"] == pytest.approx(slope, abs=0.7 * deviation)
    assert step.uncertainty.parameters["wind"] == pytest.approx(deviation, rel=0.3)
    assert step.particles.mean() == pytest.approx(intercept + slope * times[-1], abs=0.01)
    assert "wind ±" in repr(step.uncertainty)


def test_its_deviations_are_honest_over_many_seeds(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0), noise=0.1, parameters={"wind": 0.2})
    scores = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        wind = rng.normal(0, 0.1)
        mpc.reset()
        for t in 0.2 * np.arange(8):
            step = mpc.step(t, agents=rng.normal(wind * t, np.hypot(0.2, 0.1), (30, 1)), applied=0)
        errors = [step.parameters["wind"] - wind, step.particles.mean() - wind * t, step.particles.var() - 0.04]
        deviations = step.uncertainty
        scores.append(
            np.divide(errors, [deviations.parameters["wind"], *deviations.centroid, *deviations.covariance[0]])
        )
    root_mean_squares = np.sqrt(np.mean(np.square(scores), axis=0))
    assert ((root_mean_squares > 0.6) & (root_mean_squares < 1.5)).all(), root_mean_squares


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature(), mc.Mixture(2)], ids=repr)
def test_every_closure_finds_the_pull_from_a_noisy_sample_with_losses(method):
    mpc = filtered(mc.reduce(LED, mc.Legendre(ROOM, 2), method), CIRCLE, noise=0.1, parameters={"pull": 0.5})
    plant = LED.replace(parameters={"pull": 1.3})
    run = mc.closed_loop(
        plant, mpc, agents=CROWD, leaders=[[0, 0]], duration=6, seen=40, measurement_noise=0.1, lost=0.2, tolerance=1e-3
    )
    assert 2 <= len(run.lost) <= 12
    assert run.parameters["pull"][-1] == pytest.approx(1.3, rel=0.05)
    # One sample alone gives the centroid to 0.045 on each axis.
    assert np.abs(error_of(run.estimates.centroid, 15)).max() < 0.025
    assert run.rms(after=3) < 0.04


@pytest.mark.parametrize("noise", [0, 0.01])
def test_moments_serve_as_measurements(noise):
    model = mc.reduce(LED, mc.Legendre(ROOM, 3), mc.Quadrature())
    mpc = filtered(model, CIRCLE, noise=noise, parameters={"pull": 0.5})
    plant = LED.replace(parameters={"pull": 0.8})
    rng = np.random.default_rng(0)
    agents = CROWD
    leaders = np.zeros((1, 2))
    for t in 0.2 * np.arange(20):
        step = mpc.step(t, moments=model.kernels.moments(agents) + rng.normal(0, noise, 10), leaders=leaders)
        seen = agents
        moved = plant.advance([t, t + 0.2], agents, leaders, step.input, rng, tolerance=1e-3)
        agents = moved.agents[..., -1]
        leaders = moved.leader_states[..., -1]
    assert step.parameters["pull"] == pytest.approx(0.8, rel=0.03)
    np.testing.assert_allclose(step.particles.mean(axis=0), seen.mean(axis=0), atol=0.002 + noise)
    np.testing.assert_allclose(np.cov(step.particles.T, bias=True), np.cov(seen.T, bias=True), atol=0.003 + noise)


def test_the_sensors_noise_is_taken_out_of_the_first_estimate_and_may_leave_the_domain(blown):
    seen = np.random.default_rng(0).normal(1.6, np.hypot(0.1, 0.2), (20000, 1))
    step = filtered(blown, mc.Track(mc.Centroid(), 0), noise=0.2).step(0, agents=seen)
    assert step.outside > 100
    assert step.particles.mean() == pytest.approx(1.6, abs=0.01)
    assert step.particles.std() == pytest.approx(0.1, rel=0.05)
    with pytest.raises(mc.InputError, match="outside"):
        filtered(blown, mc.Track(mc.Centroid(), 0), noise=0.01).step(0, agents=seen)


def test_without_measurements_it_follows_the_laws_and_grows_less_certain(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 1), parameters={"wind": 0.1})
    with pytest.raises(mc.InputError, match="starts a run"):
        mpc.step(0)
    steps = [mpc.step(0, agents=ROW), *(mpc.step(0.2 * k) for k in range(1, 6))]
    assert [step.lost for step in steps] == [False] + [True] * 5
    assert steps[-1].particles.mean() == pytest.approx(ROW.mean() + 0.2 * sum(step.input[0] for step in steps[:-1]))
    # After one second, the wind's deviation has become the centroid's.
    assert steps[-1].uncertainty.centroid[0] == pytest.approx(0.1, rel=0.1)


def test_it_follows_a_jump_at_once_and_shrugs_off_a_wild_reading(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0), parameters={"wind": 0.1})
    rng = np.random.default_rng(0)
    times = iter(0.2 * np.arange(100))

    def step(center, *wild):
        return mpc.step(next(times), agents=np.append(rng.normal(center, 0.05, 50), wild)[:, None], applied=0)

    settled = [step(0) for _ in range(15)][-1]
    spoilt = step(0, -999)
    assert spoilt.particles.mean() == pytest.approx(settled.particles.mean(), abs=0.004)
    assert spoilt.particles.std() == pytest.approx(0.05, rel=0.1)
    jumped = step(1)
    assert jumped.particles.mean() == pytest.approx(1, abs=0.03)
    assert jumped.particles.std() == pytest.approx(0.05, rel=0.3)
    assert abs(jumped.parameters["wind"]) < 0.01


def test_it_follows_a_parameter_that_changes_and_keeps_to_its_bounds():
    bounded = mc.Parameter("wind", 0.0, upper=0.1)
    swarm = mc.Swarm(LINE, drift=lambda x: bounded + 0 * x, input_matrix=1, max_input=1)
    mpc = filtered(mc.reduce(swarm, mc.Legendre(LINE, 2)), mc.Track(mc.Centroid(), 0), parameters={"wind": 0.3})
    rng = np.random.default_rng(0)
    center = 0
    estimates = []
    for k, wind in enumerate([0.3] * 15 + [-0.2] * 50):
        step = mpc.step(0.2 * k, agents=rng.normal(center, 0.1, (50, 1)))
        center += 0.2 * (wind + step.input[0])
        estimates.append(step.parameters["wind"])
    assert max(estimates) == 0.1
    assert estimates[-1] == pytest.approx(-0.2, abs=0.06)
    assert abs(center) < 0.03


def test_a_wind_that_is_no_parameter_leaves_little_error(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0))
    run = mc.closed_loop(BLOWN.replace(parameters={"wind": 0.2}), mpc, agents=ROW, duration=12, seen=50)
    # The wind moves the crowd by 0.04 in each step, and one sample is 0.028 off.
    assert abs(error_of(run.estimates.centroid, 30).mean()) < 0.012
    assert run.rms(after=6) < 0.04


def test_the_gain_of_the_leaders_own_actuators_is_found():
    gain = mc.Parameter("gain", 1.0)
    leaders = mc.Leaders(1, lambda y, u: gain * u, states=2, inputs=2, max_input=2)
    swarm = LED.replace(interaction=None, leaders=leaders)
    mpc = filtered(mc.reduce(swarm, mc.Legendre(ROOM, 2)), CIRCLE, parameters={"gain": 0.5, "pull": 0.5})
    plant = swarm.replace(parameters={"gain": 0.6, "pull": 1.2})
    run = mc.closed_loop(plant, mpc, agents=CROWD, leaders=[[0, 0]], duration=2, seen=40)
    assert run.parameters["gain"][-1] == pytest.approx(0.6, rel=0.01)
    assert run.parameters["pull"][-1] == pytest.approx(1.2, rel=0.05)


def test_an_update_restarts_an_estimate(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0), parameters={"wind": 0.3})
    for k in range(6):
        learnt = mpc.step(0.2 * k, agents=ROW, applied=0)
    assert learnt.uncertainty.parameters["wind"] < 0.03
    mpc.update(parameters={"wind": 0.5})
    step = mpc.step(1.2, applied=0)
    assert (step.parameters["wind"], step.uncertainty.parameters["wind"]) == pytest.approx((0.5, 0.3))


def test_it_serves_two_noisy_species_with_inertia():
    gain = mc.Parameter("gain", 1.0)
    swarm = mc.Swarm(
        LINE,
        velocity=mc.Box(-3, 3),
        traits=mc.Box(0, 1),
        drift=lambda x: -2 * x[1],
        leader_law=lambda x, y: gain * (1 + x[2]) * (y[0] - x[0]),
        noise=0.2,
        leaders=mc.SingleIntegrator(1, max_input=2),
    )
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Mixture(2))
    mpc = filtered(model, mc.Track(mc.Centroid(), lambda t: 0.5 * np.sin(t)), noise=0.05, parameters={"gain": 0.5})
    agents = np.column_stack([ROW, np.zeros(400), np.arange(400) % 2])
    plant = swarm.replace(parameters={"gain": 1.4})
    run = mc.closed_loop(plant, mpc, agents=agents, leaders=[[0]], duration=6, seen=60, measurement_noise=0.05)
    assert run.parameters["gain"][-1] == pytest.approx(1.4, rel=0.1)
    assert run.rms(after=3) < 0.06
    assert set(mpc.step(6, leaders=run.leaders[..., -1]).particles[:, 2]) == {0, 1}


@pytest.mark.parametrize("start", ["gathered", "spread"])
def test_it_follows_phases_across_the_seam(start):
    circle = mc.Box(-np.pi, np.pi, periodic=True)
    speed = mc.Parameter("speed", 1.0)
    swarm = mc.Swarm(
        circle, drift=lambda x: speed + 0 * x, interaction=lambda x, y: 0.3 * np.sin(y - x), input_matrix=1
    )
    order = mc.Mean(lambda x: [np.cos(x), np.sin(x)])
    model = mc.reduce(swarm, mc.Fourier(circle, 3), mc.Quadrature())
    mpc = mc.MPC(
        model,
        mc.Track(order, [1, 0], 0),
        horizon=3,
        dt=0.2,
        estimator=mc.KalmanFilter(0.05, {"speed": 0.5}, particles=100),
    )
    phases = circle.wrap(2.5 + ROW * {"gathered": 1, "spread": 6}[start])
    plant = swarm.replace(parameters={"speed": 1.3})
    loop = {"agents": phases[:200], "duration": 5, "seen": 40, "measurement_noise": 0.05, "tolerance": 1e-3}
    errors = []
    for seed in range(8):
        run = mc.closed_loop(plant, mpc, **loop, seed=seed)
        step = mpc.step(5)
        assert step.parameters["speed"] == pytest.approx(1.3, rel=0.05)
        errors.append(np.abs(order.of_agents(step.particles) - run.measure(order)[:, -1]).max())
    # One sample of 40 alone errs by about 0.1.
    assert np.mean(errors) < 0.065


def test_particles_stay_behind_a_wall_that_readings_fall_into():
    wall = mc.Box(0.5, 0.7)
    swarm = mc.Swarm(LINE, drift=lambda x: 0.4, noise=0.2, input_matrix=1, max_input=0.01, walls=[wall])
    mpc = filtered(mc.reduce(swarm, mc.Legendre(LINE, 2), mc.Mixture(1)), mc.Track(mc.Centroid(), 0), noise=0.04)
    rng = np.random.default_rng(0)
    buried = 0
    for k in range(15):
        # The wind holds the agents at distances from the wall that follow an exponential law of mean σ²/(2v).
        seen = 0.5 - rng.exponential(0.05, (50, 1)) + rng.normal(0, 0.04, (50, 1))
        buried += wall.contains(seen).sum()
        step = mpc.step(0.2 * k, agents=seen, applied=0)
        assert wall.distance(step.particles).min() > -1e-9
    assert buried > 50
    assert step.particles.mean() == pytest.approx(0.45, abs=0.015)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_few_agents_in_full_view_that_collapse_to_a_point_are_followed(count):
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: 3 * (y - x), leaders=mc.SingleIntegrator(1, max_input=2))
    mpc = filtered(mc.reduce(swarm, mc.Legendre(ROOM, 2), mc.Quadrature()), CIRCLE, dt=0.5)
    run = mc.closed_loop(swarm, mpc, agents=CROWD[:count], leaders=[[0, 0]], duration=8, tolerance=1e-4)
    assert np.abs(error_of(run.estimates.centroid)).max() < 0.01
    assert np.abs(error_of(run.estimates.covariance, 4)).max() < 1e-4


def test_a_long_run_neither_drifts_nor_grows(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0), noise=0.05, parameters={"wind": 0.3}, particles=30)
    rng = np.random.default_rng(0)
    center = 0
    sizes = []
    for k in range(201):
        step = mpc.step(0.2 * k, agents=rng.normal(center, np.hypot(0.1, 0.05), (40, 1)))
        center += 0.2 * (0.1 + step.input[0])
        if k in (20, 200):
            sizes.append(len(pickle.dumps(mpc)))
    assert sizes[1] == pytest.approx(sizes[0], abs=50)
    assert step.parameters["wind"] == pytest.approx(0.1, abs=0.01)
    assert step.particles.std() == pytest.approx(0.1, rel=0.1)
    assert abs(center) < 0.02


def test_a_pickled_controller_goes_on_as_the_original_does(blown):
    mpc = filtered(blown, mc.Track(mc.Centroid(), 0.3), noise=0.02, parameters={"wind": 0.3})
    mpc.step(0, agents=ROW[:50])
    copy = pickle.loads(pickle.dumps(mpc))
    assert copy.step(0.2, agents=ROW[50:90]).parameters == mpc.step(0.2, agents=ROW[50:90]).parameters


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": -1}, "noise must not be negative"),
        ({"noise": np.nan}, "finite"),
        ({"noise": [0.1, 0.2]}, "1 states or the 3 moments"),
        ({"parameters": ["wind"]}, "Pass a dict"),
        ({"parameters": {"wnid": 1}}, "Pass 'wind'"),
        ({"parameters": {"wind": -1}}, "negative"),
        ({"parameters": {"wind": [1, 2]}}, "shape"),
        ({"particles": 3}, "at least 20"),
        ({"particles": 10**6}, "at most"),
    ],
)
def test_bad_settings_are_refused(blown, settings, message):
    with pytest.raises(mc.InputError, match=message):
        filtered(blown, mc.Track(mc.Centroid(), 0), **settings)


@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_samples_and_gaps_gives_finite_estimates_that_return_to_the_truth(seed):
    """Samples are single agents, points, lines or clouds, anywhere, at Unix times that are any time apart."""
    swarm = LED.replace(interaction=None)
    mpc = filtered(mc.reduce(swarm, mc.Legendre(ROOM, 2)), mc.Track(mc.Centroid(), [0, 0]), parameters={"pull": 0.3})
    rng = np.random.default_rng(seed)
    t = 1.7e9
    for k in range(12):
        shape = rng.normal(0, 0.15, (2, 2)) * rng.choice([0, 1e-7, 1], 2)[:, None]
        agents = rng.uniform(-1, 1, 2) + rng.normal(size=(rng.choice([1, 2, 40]), 2)) @ shape
        seen = [{"agents": agents}, {"moments": mpc.model.kernels.moments(agents)}, {}][rng.integers(3 if k else 2)]
        t += rng.choice([1e-3, 0.2, 0.2, 50])
        step = mpc.step(t, **seen, leaders=[[0, 0]], applied=[0, 0])
        assert np.isfinite([*step.input, *step.uncertainty.covariance.ravel(), *step.particles.ravel()]).all()
    # Such samples follow no law, so what they said of the parameter is void.
    mpc.update(parameters={"pull": 1})
    for k in range(1, 7):
        agents = 0.5 + CROWD * np.exp(-0.2 * k)
        step = mpc.step(t + 0.2 * k, agents=agents, leaders=[[0.5, 0.5]], applied=[0, 0])
    np.testing.assert_allclose(step.particles.mean(axis=0), agents.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(step.particles.std(axis=0), agents.std(axis=0), rtol=0.25)
