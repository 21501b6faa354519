"""Parameters, inputs, time, inertia, traits and walls, in both closures, against closed forms and the agents."""

import pickle

import casadi as ca
import numpy as np
import pytest

import momentctl as mc

LINE = mc.Box(-3, 3)
PLANE = mc.Box([-4, -4], [4, 4])
RING = mc.Box(-np.pi, np.pi, periodic=True)
TIME = np.linspace(0, 1, 3)
BOTH = pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature()], ids=repr)


def crowd(box, count=40, spread=0.3, seed=0):
    return box.center + spread * (box.sample(count, seed) - box.center)


def affine_swarm():
    """Every kind of external in every kind of law. The laws are affine in the agents, so both closures are exact."""
    pull = mc.Parameter("pull", 0.5)
    wind = mc.Parameter("wind", [0.3, -0.1])
    drag = mc.Parameter("drag", 0.7)
    gain = mc.Input("gain", 0, 3)
    t = mc.Time()
    return mc.Swarm(
        LINE,
        velocity=mc.Box(-3, 3),
        drift=lambda x: wind[0] * np.sin(2 * t) + wind[1] * x[0] - x[1],
        interaction=lambda x, y: gain * pull * (y[0] - x[0]) + (y[1] - x[1]) / (1 + t),
        leader_law=lambda x, y: pull**2 * (y[0] - x[0]) + gain * (y[1] - x[1]),
        leader_field=lambda x, ys: np.tanh(drag * ys[0, 1] * t + gain) - 0.1 * x[0],
        input_matrix=[[2]],
        leaders=mc.Leaders(2, lambda y, u: [y[1], u[0] - drag * y[1] + gain * t], states=2, inputs=1),
    )


@pytest.fixture(scope="module", params=[mc.Projection(), mc.Quadrature()], ids=repr)
def affine(request):
    swarm = affine_swarm()
    return mc.reduce(swarm, mc.Monomials(swarm.states, 2), request.param)


START = {"agents": crowd(mc.Box([-3, -3], [3, 3])), "leaders": [[1, 0.5], [-1, 0]]}


def inputs(t):
    return [0.5, -t, 0.2, 1 + t]


@pytest.mark.parametrize("parameters", [{}, {"pull": 1.2, "wind": [-1, 0.4], "drag": 0.1}], ids=["given", "replaced"])
def test_affine_laws_with_every_external_are_exact(affine, parameters):
    model = affine.replace(parameters=parameters)
    run = model.simulate(2 + TIME, inputs=inputs, **START)
    truth = affine_swarm().replace(parameters=parameters).simulate(2 + TIME, inputs=inputs, tolerance=1e-9, **START)
    assert run.moments == pytest.approx(truth.measure(model.kernels), abs=1e-6)
    assert run.measure(mc.Covariance()) == pytest.approx(truth.measure(mc.Covariance()), abs=1e-6)
    assert run.leader_states == pytest.approx(truth.leader_states, abs=1e-6)
    assert run.states[model.clock_rows][0] == pytest.approx(2 + TIME)


def assert_jacobian_is_casadis(model, state):
    x = ca.MX.sym("x", model.state_size)
    u = ca.MX.sym("u", model.input_size)
    n = model.moving_size
    rate = model.dynamics(x, u)[:n]
    expected = ca.Function("f", [x, u], [rate, ca.horzcat(ca.jacobian(rate, x)[:, :n], ca.jacobian(rate, u))])
    held = np.linspace(0.3, 1, model.input_size)
    for ours, theirs in zip(model.flow[1](state, held), expected(state, held), strict=True):
        np.testing.assert_allclose(ours.full(), theirs.full(), atol=1e-9)


def test_the_jacobian_covers_the_clock_the_inputs_and_the_leaders_velocities(affine):
    assert_jacobian_is_casadis(affine, affine.state(time=0.7, **START))


def test_replacing_parameters_shares_every_function_and_leaves_the_original(affine):
    changed = affine.replace(parameters={"pull": 2}).replace(parameters={"drag": 3})
    assert changed.dynamics is affine.dynamics and changed.flow is affine.flow
    assert changed.state(**START)[changed.parameter_rows].tolist() == [3, 2, 0.3, -0.1]
    assert affine.state(**START)[affine.parameter_rows].tolist() == [0.7, 0.5, 0.3, -0.1]
    assert pickle.loads(pickle.dumps(changed)).swarm.parameters["pull"] == 2
    assert changed.state_names[-3:] == ["parameter_pull", "parameter_wind[0]", "parameter_wind[1]"]
    with pytest.raises(mc.InputError, match="unknown name 'push'"):
        affine.replace(parameters={"push": 1})


def test_a_sampled_system_keeps_the_time_in_its_state(affine):
    system = affine.to_control(dt=0.5)
    state = affine.state(time=2, **START)
    for _ in range(2):
        state = system.dynamics(0, state, inputs(1))
    assert state == pytest.approx(affine.simulate(2 + TIME, inputs=inputs(1), **START).states[:, -1], abs=1e-7)
    assert system.input_labels[-1] == "gain"


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature(), mc.Mixture(1)], ids=repr)
def test_laws_that_read_the_time_rest_only_at_a_time_that_is_held(method):
    t = mc.Time()
    rate = mc.Parameter("rate", 2.0)
    swarm = mc.Swarm(LINE, drift=lambda x: rate * (t - x), input_matrix=[[1]])
    model = mc.reduce(swarm, mc.Legendre(LINE, 1), method).replace(parameters={"rate": 4})
    with pytest.raises(mc.InputError, match="time must be given"):
        model.equilibrium(agents=crowd(LINE))
    rest = model.equilibrium(agents=crowd(LINE), inputs=[1], time=0.5)
    assert rest.measure(mc.Centroid()) == pytest.approx([0.75])
    assert model.linearize(rest, output=mc.Centroid())(1j) == pytest.approx(1 / (1j + 4))


@BOTH
def test_a_damped_flock_with_inertia_has_the_transfer_function_of_a_spring(method):
    swarm = mc.Swarm(LINE, velocity=LINE, drift=lambda x: -2 * x[0] - 3 * x[1], input_matrix=[[1]])
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 1), method)
    rest = model.equilibrium(agents=crowd(swarm.states), inputs=[1])
    assert rest.measure(mc.Centroid()) == pytest.approx([0.5])
    assert model.linearize(rest, output=mc.Centroid())(2j) == pytest.approx(1 / (2 - 4 + 6j))


def test_noise_on_the_velocity_gives_a_projection_the_equipartition_of_a_spring():
    swarm = mc.Swarm(LINE, velocity=LINE, drift=lambda x: -2 * x[0] - 3 * x[1], noise=0.6)
    rest = mc.reduce(swarm, mc.Monomials(swarm.states, 2)).equilibrium(agents=[[1, 0]])
    assert rest.moments[3:] == pytest.approx([0.36 / 12, 0, 0.36 / 6], abs=1e-9)


@BOTH
def test_a_curve_is_a_parameter_like_any_other(method):
    def with_values(values):
        force = mc.Curve("force", [-3, -1, 0, 1, 3], values, beyond=0)
        return mc.reduce(mc.Swarm(LINE, drift=force), mc.Legendre(LINE, 3), method)

    values = [1, 0.5, 0, -1, 0]
    replaced = with_values([0.1, 2, 1, 0, 0]).replace(parameters={"force": values})
    expected = with_values(values).simulate(TIME, agents=crowd(LINE)).moments
    assert replaced.simulate(TIME, agents=crowd(LINE)).moments == pytest.approx(expected, abs=2e-3)
    assert np.abs(expected[:, -1] - expected[:, 0]).max() > 0.05


@BOTH
def test_oscillators_with_a_frequency_and_a_gain_follow_the_agents_across_the_seam(method):
    gain = mc.Input("gain")
    swarm = mc.Swarm(
        RING, traits=mc.Box(0.5, 1.5), drift=lambda x: x[1], interaction=lambda x, y: gain * np.sin(y[0] - x[0])
    )
    rng = np.random.default_rng(0)
    agents = np.column_stack([RING.wrap(rng.normal(3, 0.6, (200, 1))), rng.uniform(0.8, 1.2, 200)])
    order = mc.Mean(lambda x: [np.cos(x[0]), np.sin(x[0])])
    run = mc.reduce(swarm, mc.Fourier(swarm.states, 5), method).simulate(TIME, agents=agents, inputs=[0.8])
    assert run.measure(order) == pytest.approx(
        swarm.simulate(TIME, agents=agents, inputs=[0.8]).measure(order), abs=5e-3
    )


# Polynomials see a crowd on the seam as two groups, one at each end, and say less about the shape of either.
@pytest.mark.parametrize(("family", "error"), [(mc.Legendre, 3e-2), (mc.Fourier, 5e-3)])
def test_nodes_on_a_ring_with_inertia_take_kernels_that_are_periodic_or_not(family, error):
    swarm = mc.Swarm(RING, velocity=LINE, interaction=lambda x, y: np.sin(y[0] - x[0]) + y[1] - x[1])
    agents = swarm.states.wrap(np.random.default_rng(0).normal([3, 1], 0.3, (200, 2)))
    model = mc.reduce(swarm, family(swarm.states, 3), mc.Quadrature())
    run = model.simulate(TIME, agents=agents)
    assert run.moments[:, 0] == pytest.approx(model.kernels.moments(agents), abs=1e-7)
    order = mc.Mean(lambda x: [np.cos(x[0]), np.sin(x[0])])
    assert run.measure(order) == pytest.approx(swarm.simulate(TIME, agents=agents).measure(order), abs=error)


def test_cucker_smale_nodes_in_eight_states_keep_the_mean_velocity_and_follow_the_agents():
    box = mc.Box([-4] * 3, [4] * 3)
    swarm = mc.Swarm(
        box,
        velocity=box,
        traits=mc.Box([0, 0], [1, 2]),
        interaction=lambda x, y: (1 + x[6] * y[6]) * (y[3:6] - x[3:6]) / (1 + np.sum((y[:3] - x[:3]) ** 2) / 4),
    )
    agents = crowd(swarm.states, 150)
    agents[:, 7] = np.arange(150) % 2
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Quadrature(nodes=24))
    run = model.simulate(TIME, agents=agents, tolerance=1e-7)
    truth = swarm.simulate(TIME, agents=agents).measure(mc.Covariance())
    assert run.moments[:, 0] == pytest.approx(model.kernels.moments(agents), abs=1e-7)
    assert run.measure(mc.Mean(lambda x: x[3:6]))[:, -1] == pytest.approx(agents[:, 3:6].mean(axis=0), abs=1e-6)
    assert np.linalg.norm(run.measure(mc.Covariance()) - truth) < 0.02 * np.linalg.norm(truth)


@pytest.mark.parametrize(("species", "degree", "nodes"), [(2, 3, None), (3, 2, None), (5, 2, None), (3, 1, 3)])
def test_nodes_keep_each_species_and_its_share(species, degree, nodes):
    swarm = mc.Swarm(PLANE, traits=mc.Box(0, 5), drift=lambda x: np.where(x[2] == 1, 1.0, -1.0) * np.array([1, 0]))
    rng = np.random.default_rng(species)
    kinds = rng.choice(species, 300, p=np.arange(1, species + 1) / sum(range(species + 1)))
    agents = np.column_stack([rng.normal(0.2 * kinds[:, None], 0.4, (300, 2)), kinds])
    model = mc.reduce(swarm, mc.Legendre(swarm.states, degree), mc.Quadrature(nodes))
    run = model.simulate(TIME, agents=agents)
    points, weights = model.particles(run.states[:, -1])
    assert set(points[:, 2]) == set(range(species))
    assert np.bincount(points[:, 2].astype(int), weights) == pytest.approx(np.bincount(kinds) / 300)
    assert run.moments[:, 0] == pytest.approx(model.kernels.moments(agents), abs=1e-7)
    assert run.measure(mc.Centroid()) == pytest.approx(swarm.simulate(TIME, agents=agents).measure(mc.Centroid()))


def test_fewer_nodes_than_species_warn_and_invent_no_species():
    swarm = mc.Swarm(LINE, traits=mc.Box(0, 5))
    agents = np.column_stack([np.linspace(-1, 1, 50), np.arange(50) % 5])
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Quadrature(nodes=2))
    with pytest.warns(mc.AccuracyWarning, match="Add nodes"):
        points, _ = model.particles(model.state(agents))
    assert set(points[:, 1]) <= set(range(5))


SLOPE = mc.Polygon([[-5, -5], [5, -5], [5, 1], [-5, -2]])


@pytest.mark.parametrize("inertia", [False, True])
def test_nodes_slide_along_a_slanted_wall_as_agents_do(inertia):
    wind = np.array([0.5, -1.0])
    velocity = PLANE if inertia else None
    swarm = mc.Swarm(PLANE, velocity=velocity, drift=lambda x: wind - x[2:] if inertia else wind, walls=[SLOPE])
    agents = crowd(swarm.states, spread=0.08)
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Quadrature())
    run = model.simulate([0, 5, 7], agents=agents, tolerance=1e-7)
    centroid = run.measure(mc.Centroid())
    tangent = np.array([10, 3]) / np.hypot(10, 3)
    assert (centroid[:, 2] - centroid[:, 1]) / 2 == pytest.approx(tangent * (tangent @ wind), abs=2e-3)
    assert centroid == pytest.approx(swarm.simulate([0, 5, 7], agents=agents).measure(mc.Centroid()), abs=0.03)
    assert_jacobian_is_casadis(model, run.states[:, 1])


@pytest.mark.parametrize("drift", [lambda x: [30, 0], lambda x: [mc.Time() ** 3, 0]], ids=["fast", "from rest"])
def test_no_node_leaps_a_thin_wall_or_a_closed_edge(drift):
    swarm = mc.Swarm(PLANE, drift=drift, walls=[mc.Box([2, -5], [2.02, 5])], closed=True)
    model = mc.reduce(swarm, mc.Legendre(PLANE, 1), mc.Quadrature())
    start = [[-3, 0], [1.9, 1], [3, 0]]
    run = model.simulate([0, 3], agents=start, tolerance=1e-6)
    assert model.particles(run.states[:, -1])[0][:, 0] == pytest.approx([1.99, 1.99, 3.99], abs=0.01)
    leap = run.states[:, 0] + np.append(np.tile([6, 0], 3), np.zeros(model.state_size - 6))
    confined, _ = model.particles(model.confine(run.states[:, 0], leap).full().ravel())
    assert (confined[:, 0] <= [2, 2, 4]).all()


@pytest.mark.parametrize("nodes", [4, 6, 15])
def test_nodes_for_a_crowd_round_a_pillar_stand_outside_it(nodes):
    pillar = mc.Ball([0, 0], 1)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 300)
    agents = np.linspace(1.001, 1.1, 300)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    model = mc.reduce(mc.Swarm(PLANE, walls=[pillar]), mc.Legendre(PLANE, 4), mc.Quadrature(nodes))
    for start in ({"agents": agents}, {"moments": model.kernels.moments(agents)}):
        state = model.state(**start, project=True)
        assert pillar.distance(model.particles(state)[0]).min() > -1e-9
    if nodes == 15:
        assert model.moments(model.state(agents)).full().ravel() == pytest.approx(start["moments"], abs=1e-7)


def test_a_start_inside_a_wall_or_with_too_few_columns_is_refused():
    swarm = mc.Swarm(LINE, velocity=LINE, walls=[mc.Box(1, 2)], leaders=mc.SingleIntegrator(1))
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 1), mc.Quadrature())
    for agents, leader, message in [
        ([[1.5, 0]], 0, "agents must start outside"),
        ([[0, 0]], 1.5, "leaders must start outside"),
        ([[0.0]] * 3, 0, "whole states"),
    ]:
        with pytest.raises(mc.InputError, match=message):
            model.state(agents=agents, leaders=[[leader]])
    with pytest.raises(mc.InputError, match=r"swarm\.states"):
        mc.reduce(swarm, mc.Legendre(LINE, 1), mc.Quadrature())


def test_masked_agents_are_left_out():
    model = mc.reduce(mc.Swarm(LINE), mc.Monomials(LINE, 1))
    agents = np.ma.masked_equal([[1.0], [0.0], [2.0]], 0)
    assert model.moments(model.state(agents)).full().ravel() == pytest.approx([1, 1.5])
    with pytest.raises(mc.InputError, match="masked"):
        model.state(agents, weights=[1, 1, 1])
