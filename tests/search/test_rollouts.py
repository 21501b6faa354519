"""The roll-outs, compiled and interpreted, against the agents' own simulation."""

import textwrap

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.core.graph import Graph, apply_symbolic
from momentctl.core.operations import OPERATIONS
from momentctl.native import compile_library
from momentctl.native.laws import interpreted, lane_functions
from momentctl.search import Search
from momentctl.search.evolution import Evolution
from momentctl.search.prior import Prior
from momentctl.search.rollouts import Rollouts
from momentctl.search.sampler import Islands
from momentctl.search.setting import make_setting
from momentctl.solvers.transcription import Task, Transcription

STEPS = 6
DT = 0.3


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-12)])
def test_every_operation_on_lanes_agrees_with_numpy(dtype, tolerance):
    x = ca.SX.sym("x", 4)
    # A wide range for what takes one, and else a number between 0 and 1, or above 1.
    wide = {"exp", "sin", "cos", "tanh", "floor", "ceil", "fabs", "sign", "remainder", "fmod", "fmin", "less"}
    first = {name: x[0] if name in wide else x[3] if name in ("acosh", "log") else x[1] for name in OPERATIONS}
    results = [apply_symbolic(name, [first[name], x[2]][: each.arity]) for name, each in OPERATIONS.items()]
    graph = Graph.of([x], ca.vertcat(*results))
    driver = """
    #include "native/interpreter.c"
    void run(const Law *law, const REAL *x, REAL *y, long long size) {
      V in[4], out[100];
      for (int i = 0; i < 4; i++) in[i] = all(x[i]);
      if (law) INTERPRET(law, out, in);
      else function(out, in);
      for (int i = 0; i < size; i++) y[i] = out[i][LANES - 1];
    }"""
    library = compile_library(lane_functions({"function": graph}, dtype) + textwrap.dedent(driver))
    points = np.random.default_rng(0).uniform([-20, 0.05, 0.5, 1], [20, 0.95, 2, 1e4], (200, 4)).astype(dtype)
    for law in (None, interpreted(graph, dtype)):
        found = np.zeros((len(points), graph.size), dtype)
        for point, row in zip(points, found, strict=True):
            library.function("run")(law, point, row, graph.size)
        np.testing.assert_allclose(found, graph(points), rtol=tolerance, atol=tolerance)


def everything(shift=0.0):
    """Return a task with inertia, a trait, a wall, a clock, a parameter, every kind of input and every kind of cost."""
    strength = mc.Parameter("strength", 1.0)
    gain = mc.Input("gain", 0.5, 1.5)
    clock = mc.Time()
    room = mc.Box([shift - 3, -3], [shift + 3, 3])
    swarm = mc.Swarm(
        room,
        velocity=mc.Box([-3, -3], [3, 3]),
        traits=mc.Box(0, 2),
        drift=lambda x: np.array([1 + np.sin(clock), 0]) - x[2:4],
        interaction=lambda x, y: gain * x[4] * (y - x)[:2] / (1 + np.sum((x - y)[:2] ** 2)),
        leader_law=lambda x, y: strength * np.exp(-np.sum(x[2:4] ** 2)) * (y[:2] - x[:2]) / 4,
        input_matrix=[0, 1],
        max_input=0.5,
        walls=[mc.Box([shift + 0.8, -1], [shift + 0.9, 1])],
        leaders=mc.Unicycle(2, [1, 2], max_input_rate=[2, np.inf]),
    ).replace(parameters={"strength": 1.3})
    model = mc.reduce(swarm, mc.Legendre(swarm.states, 1), mc.Quadrature(nodes=5))
    rng = np.random.default_rng(0)
    agents = rng.uniform([shift - 0.4, -0.4, 0, 0, 0.5], [shift + 0.4, 0.4, 0.2, 0.2, 1.5], (5, 5))
    leaders = np.array([[shift - 1, 0.5, 0], [shift - 1, -0.5, 1]])
    cart = mc.Avoid(mc.Ball([shift, 1.5], 0.3), path=lambda t: [0, -0.3 * t])
    problem = Transcription(model, [mc.Centroid(), mc.Covariance()], [cart, mc.Separation(1.2, soft=True)], STEPS)
    task = Task(
        start=model.state(agents=agents, leaders=leaders, time=2.0),
        time=2.0,
        dt=DT,
        conditions=problem.conditions,
        references=rng.normal([shift, 0, 0, 0, 0, 0], size=(STEPS, 6)),
        roots=rng.normal(size=(STEPS, 6, 6)) * (rng.random((6, 6)) < 0.5),
        prices=rng.normal(size=(STEPS, 6)) * [0, 1, 1, 1, 1, 1],
        effort=np.full(6, 0.1),
        smoothness=np.full(6, 0.2),
        previous=np.array([0.1, 0, 0.1, 0, 0, 1]),
        elapsed=0.1,
        offsets=np.zeros((problem.intervals + 1, problem.conditions.size)),
        margins=problem.conditions.margins,
        data=problem.conditions.data(2 + np.linspace(0, STEPS * DT, problem.intervals + 1)),
    )
    return Search(problem), task, WeightedPoints(agents, np.full(5, 0.2)), leaders


def drawn(search, task, cloud, substeps):
    rng = np.random.default_rng(1)
    prior = Prior(search.problem, task, cloud, 4)
    manoeuvres = Islands(*prior.islands(7, rng), 4, rng).probes(prior)
    return make_setting(search.problem, search.equations, task, cloud, 4, substeps, rng), manoeuvres


@pytest.fixture(scope="module")
def near():
    return everything()


@pytest.mark.parametrize("far", [False, True], ids=["single precision", "far from the origin"])
def test_the_compiled_roll_outs_agree_with_the_interpreted_on_any_number_of_cores(near, far, monkeypatch):
    search, task, cloud, _ = everything(shift=5e6) if far else near
    assert search.rollouts.compiled
    assert search.equations.dtype is (np.float64 if far else np.float32)
    setting, manoeuvres = drawn(search, task, cloud, 2)
    kicks = np.random.default_rng(2).normal(0, 0.01, (search.problem.intervals * 2, 5, 5))
    setting = setting._replace(kicks=kicks.astype(search.equations.dtype), noisy=1)
    monkeypatch.setattr("momentctl.search.rollouts._OPERATIONS_PER_CORE", 1)
    found = []
    for cores in (1, 3):
        monkeypatch.setattr(search.rollouts, "cores", cores)
        found.append(search.rollouts(setting, manoeuvres))
    monkeypatch.setenv("MOMENTCTL_COMPILE", "0")
    plain = Rollouts(search.equations)
    assert not plain.compiled
    expected = plain(setting, manoeuvres)
    assert expected.violation.max() > 0
    assert expected.contact.max() > 0
    for one, three, other in zip(*found, expected, strict=True):
        np.testing.assert_array_equal(one, three)
        np.testing.assert_allclose(one - other, 0, atol=2e-3 * (1 + np.ptp(other)))


def test_a_roll_out_costs_what_its_inputs_cost_on_the_agents_and_keeps_their_limits(near):
    search, task, cloud, leaders = near
    problem = search.problem
    conditions = problem.conditions
    setting, manoeuvres = drawn(search, task, cloud, 16)
    scores = search.rollouts(setting, manoeuvres)
    for inputs in scores.inputs:
        np.testing.assert_allclose(problem.admissible(inputs, task.previous, DT, task.elapsed), inputs, atol=1e-6)
    for sample in (scores.contact.argmin(), scores.contact.argmax()):
        inputs = scores.inputs[sample]
        run = problem.model.swarm.simulate(
            task.nodes(),
            agents=cloud.points,
            leaders=leaders,
            inputs=lambda t, inputs=inputs: inputs[min(int((t - 2) / DT), STEPS - 1)],
            tolerance=1e-5,
        )
        w = conditions.observe(run)
        rows = conditions.graph(w[:-1], inputs.repeat(2, axis=0), w[1:], np.array([DT / 2]), task.data)
        soft = np.sum(np.minimum(rows, 0) ** 2 @ conditions.soft) / 2
        assert scores.cost[sample] == pytest.approx(task.cost(w[2::2, problem.tracked], inputs)[0] + soft, rel=0.02)
        np.testing.assert_allclose(scores.ends[sample, :, :2], run.agents[:, :2, -1], atol=0.03)


def test_evolution_finds_the_bottom_of_a_narrow_valley_on_every_island():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0] * np.geomspace(1, 30, 12)
    evolution = Evolution(rng.normal(size=(3, 12)), np.tile(np.eye(12), (3, 1, 1)), 48, rng)
    for _ in range(80):
        evolution.tell(np.sum(((evolution.ask() - 2) @ axes) ** 2, axis=2))
    np.testing.assert_allclose(evolution.means, 2, atol=1e-2)


def test_a_thinned_cloud_keeps_the_centroid_and_the_values_of_a_trait():
    rng = np.random.default_rng(0)
    agents = np.column_stack([rng.normal(size=(300, 2)), rng.integers(2, size=300)])
    strata = Strata(WeightedPoints(agents, np.full(300, 1 / 300)), 8, 2)
    for points, weights in (strata.central(), strata.drawn(rng)):
        assert len(points) == 8
        np.testing.assert_allclose(weights @ points[:, :2], agents[:, :2].mean(axis=0))
        assert set(points[:, 2]) == {0, 1}
