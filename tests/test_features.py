"""Swarms that combine the features, through the whole toolbox, judged on their agents.

`tests/analysis/test_features.py` takes the features one by one through validation and the choice of a model, and
checks each refusal against the manual's table.
"""

import ctypes
import shutil
import subprocess
from functools import cached_property

import control
import numpy as np
import pytest
from PIL import Image

import momentctl as mc
from momentctl.core.grids import gauss_grid

pytestmark = pytest.mark.usefixtures("no_compiler")

PULL = mc.Parameter("pull", 2.0, lower=0, upper=5)
GUST = mc.Curve("gust", [0, 1, 2, 3], [0, 0.3, -0.2, 0])
GAIN = mc.Input("gain", 0, 0.5)
CLOCK = mc.Time()
STRONGER = {"pull": 2.6}

LINE = mc.Box(-3, 3)
PLANE = mc.Box([-3, -3], [3, 3])
RING = mc.Box(-np.pi, np.pi, periodic=True)
NOTCHED = mc.Polygon([[-2, 0.35], [2, 0.3], [2, 2], [0, 1], [-2, 2]])
TIME = np.linspace(0, 1, 5)


def swarm_on(domain, **terms):
    """Return two species with inertia, whose laws read a parameter, a curve, an input and the time."""
    d = domain.dimension

    def offset(x, y):
        return np.sin(y[:d] - x[:d]) if domain.periodic.any() else y[:d] - x[:d]

    return mc.Swarm(
        domain,
        velocity=mc.Box([-2] * d, [2] * d),
        traits=mc.Box(0, 1),
        drift=lambda x: GUST(CLOCK) + 0.3 * x[-1] - 2 * x[d : 2 * d],
        interaction=lambda x, y: GAIN * offset(x, y),
        leader_law=lambda x, y: PULL * offset(x, y),
        leaders=mc.SingleIntegrator(1, max_input=2),
        **terms,
    )


class Case:
    """A model, a start around `center`, and a goal 0.8 from it along the first axis."""

    def __init__(self, swarm, family, method, center=0.0):
        d = swarm.domain.dimension
        self.swarm = swarm
        self.model = mc.reduce(swarm, family(swarm.states, 2), method)
        agents = np.random.default_rng(0).uniform(-0.2, 0.2, (40, swarm.states.dimension))
        agents[:, 0] += center
        agents[:, -1] = np.arange(len(agents)) % 2
        self.start = {"agents": agents, "leaders": center * np.eye(1, d)}
        self.inputs = np.full(swarm.input_size, 0.4)
        periodic = swarm.domain.periodic.any()
        self.output = mc.Mean(lambda x: np.sin(x[0] - center - 0.8)) if periodic else mc.Centroid()
        self.target = np.zeros(1) if periodic else np.array([center + 0.8, 0.1])[:d]

    @cached_property
    def response(self):
        return self.model.simulate(TIME, **self.start, inputs=self.inputs)

    @cached_property
    def plan(self):
        goal = mc.Reach(self.output, self.target)
        return mc.plan(self.model, goal, **self.start, duration=3, steps=5, starts=1, tolerance=0.03)

    @cached_property
    def run(self):
        mpc = self.controller()
        mpc.update(parameters=STRONGER)
        return mc.closed_loop(self.swarm.replace(parameters=STRONGER), mpc, **self.start, duration=3.2)

    def controller(self, model=None, **options):
        goal = mc.Track(self.output, self.target)
        return mc.MPC(model or self.model, goal, horizon=5, dt=0.4, effort=1e-3, **options)

    def assert_arrives(self, result):
        np.testing.assert_allclose(result.measure(self.output)[:, -1], self.target, atol=0.04)
        for leader in result.leaders:
            assert not self.swarm.geometry.buried(leader.T).any()


CASES = {
    "projection": lambda: Case(swarm_on(LINE, noise=0.05), mc.Monomials, mc.Projection()),
    "quadrature": lambda: Case(swarm_on(PLANE, walls=[NOTCHED], closed=True), mc.Chebyshev, mc.Quadrature(8)),
    "mixture": lambda: Case(swarm_on(RING, noise=0.05, walls=[mc.Box(-2.5, -2.48)]), mc.Fourier, mc.Mixture(2), 2.7),
}


@pytest.fixture(scope="module", params=CASES)
def case(request, no_compiler):
    return CASES[request.param]()


def test_the_model_follows_the_agents_and_its_moments_give_a_density(case):
    truth = case.swarm.simulate(TIME, **case.start, inputs=case.inputs)
    np.testing.assert_allclose(case.response.measure(case.output), truth.measure(case.output), atol=0.01)
    density = mc.reconstruct(case.model.kernels, case.response.moments[:, -1], swarm=case.swarm)
    assert not density.mass[case.swarm.geometry.buried(density.points)].any()
    assert density.mass @ np.sin(density.points[:, 0]) == pytest.approx(np.sin(truth.agents[:, 0, -1]).mean(), abs=0.02)


def test_a_plan_arrives(case):
    case.assert_arrives(case.plan.replay)


def test_a_controller_arrives_after_a_change_of_parameter(case):
    case.assert_arrives(case.run)
    built = case.controller(case.model.replace(parameters=STRONGER))
    np.testing.assert_allclose(case.run.inputs[:, 0], built.step(0, **case.start).input, atol=1e-6)


def test_a_filter_finds_the_parameter_from_noisy_readings(case):
    mpc = case.controller(estimator=mc.KalmanFilter(noise=0.01, parameters={"pull": 1}))
    plant = case.swarm.replace(parameters=STRONGER)
    run = mc.closed_loop(plant, mpc, **case.start, duration=3.2, measurement_noise=0.01)
    case.assert_arrives(run)
    assert run.parameters["pull"][-1] == pytest.approx(STRONGER["pull"], abs=0.2)


def test_a_file_keeps_the_laws_and_the_changed_parameters(case, tmp_path):
    model = case.model.replace(parameters=STRONGER)
    model.save(tmp_path / "model.npz")
    loaded = mc.load(tmp_path / "model.npz")
    for ours, theirs in ((model, loaded), (model.swarm, loaded.swarm)):
        expected, found = (system.simulate(TIME[:2], **case.start, inputs=case.inputs) for system in (ours, theirs))
        np.testing.assert_allclose(found.measure(model.kernels), expected.measure(model.kernels), atol=1e-9)


def test_saved_results_are_drawn_and_animated(case, tmp_path):
    for result in (case.plan, case.run):
        result.save(tmp_path / "result.npz")
        loaded = mc.load(tmp_path / "result.npz")
        np.testing.assert_array_equal(loaded.measure(case.output), result.measure(case.output))
        assert np.ravel(loaded.plot())[0].has_data()
    loaded.animate(tmp_path / "run.gif", frames=2, width=300)
    with Image.open(tmp_path / "run.gif") as movie:
        assert movie.n_frames == 2


def test_python_control_integrates_the_same_moments(case):
    system = case.model.to_control(dt=TIME[1])
    inputs = np.tile(case.inputs[:, None], len(TIME))
    outputs = control.input_output_response(system, TIME, inputs, case.model.state(**case.start)).outputs
    np.testing.assert_allclose(outputs[: case.model.kernels.size], case.response.moments, atol=5e-3)


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_the_c_source_gives_the_same_rate(case, tmp_path):
    case.model.to_c(tmp_path / "model.c")
    subprocess.run(["cc", "-std=c99", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"], cwd=tmp_path, check=True)
    state = case.response.states[:, -1].copy()
    rate = np.empty_like(state)
    assert ctypes.CDLL(str(tmp_path / "model.so")).model_dynamics(state.ctypes, case.inputs.ctypes, rate.ctypes) == 0
    np.testing.assert_allclose(rate, case.model.dynamics(state, case.inputs).full().ravel(), atol=1e-9)


def test_bad_parameters_are_refused_everywhere(case):
    for change in (case.swarm.replace, case.model.replace, case.controller().update):
        with pytest.raises(mc.InputError, match=r"'push'.*pull|pull.*'push'"):
            change(parameters={"push": 1})
        with pytest.raises(mc.InputError, match=r"pull.*6"):
            change(parameters={"pull": 6})
    with pytest.raises(mc.InputError, match="push"):
        case.controller(estimator=mc.KalmanFilter(parameters={"push": 1}))
    with pytest.raises(mc.InputError, match="pull"):
        case.swarm.replace(drift=lambda x: mc.Parameter("pull", 1.0) * x[: case.swarm.domain.dimension])


def test_a_bad_start_is_refused_everywhere(case):
    d = case.swarm.domain.dimension
    agents = case.start["agents"]
    wrong = [({"agents": agents[:, :d]}, "of position, . of velocity, 1 of traits")]
    for wall in case.swarm.walls:
        inside = np.array([[-1, 0.6]] if d == 2 else [wall.center])
        wrong.append(({"leaders": inside}, "leaders must start outside the walls"))
        wrong.append(({"agents": np.hstack([inside, agents[:1, d:]])}, "agents must start outside the walls"))
    mpc = case.controller()
    for change, message in wrong:
        for call in (
            lambda **start: case.swarm.simulate(TIME, **start),
            lambda **start: case.model.simulate(TIME, **start),
            lambda **start: mc.plan(case.model, mc.Reach(case.output, case.target), duration=1, **start),
            lambda **start: mc.closed_loop(case.swarm, mpc, duration=1, **start),
            lambda **start: mpc.step(0, **start),
        ):
            with pytest.raises(mc.InputError, match=message):
                call(**case.start | change)


FAMILIES = {
    "Legendre": lambda box: mc.Legendre(box, 2),
    "Chebyshev": lambda box: mc.Chebyshev(box, 2),
    "Monomials": lambda box: mc.Monomials(box, 2),
    "Fourier": lambda box: mc.Fourier(box, 2),
    "Gaussians": lambda box: mc.Gaussians(box, [[0, 0, 0.5]], 2),
    "Kernels": lambda box: mc.Kernels(box, lambda x: [1, np.cos(x[0]), np.sin(x[0]), x[1], x[1] * x[2]]),
}


@pytest.fixture(scope="module")
def rotors(no_compiler):
    """Pendulums on a ring, each with a torque of its own, and their run."""
    swarm = mc.Swarm(RING, velocity=mc.Box(-2, 2), traits=mc.Box(0, 1), drift=lambda x: x[2] - PULL * np.sin(x[0]))
    agents = np.random.default_rng(0).normal([0.3, 0, 0.5], 0.1, (60, 3))
    return swarm, swarm.simulate(TIME, agents=agents)


@pytest.mark.parametrize("method", [mc.Quadrature(12), mc.Mixture(2)], ids=repr)
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_of_kernels_reads_whole_states_on_a_ring(rotors, family, method):
    swarm, truth = rotors
    kernels = FAMILIES[family](swarm.states)
    response = mc.reduce(swarm, kernels, method).simulate(TIME, agents=truth.agents[..., 0])
    np.testing.assert_allclose(response.moments, truth.measure(kernels), atol=2e-3)


@pytest.mark.parametrize("family", ["Fourier", "Gaussians", "Kernels"])
def test_a_projection_on_each_family_is_exact_for_a_uniform_population(rotors, family):
    # The residual of least squares is orthogonal to the constant, which every one of these families spans.
    swarm, _ = rotors
    kernels = FAMILIES[family](swarm.states)
    model = mc.reduce(swarm, kernels, mc.Projection())
    points, weights = gauss_grid(swarm.states, [200, 12, 8])
    velocities = np.column_stack([points[:, 1], points[:, 2] - 2 * np.sin(points[:, 0]), np.zeros(len(points))])
    expected = np.einsum("p,pkn,pn->k", weights, kernels.gradient(points), velocities)
    state = model.state(agents=points, weights=weights)
    # A projection's moments are linear in its state.
    np.testing.assert_allclose(model.moments(model.dynamics(state, [])).full().ravel(), expected, atol=1e-4)


def test_a_projection_on_a_ring_asks_for_periodic_kernels(rotors):
    swarm, _ = rotors
    with pytest.raises(mc.InputError, match="Use Fourier kernels"):
        mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Projection())
