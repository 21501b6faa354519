"""Polygons with too many corners to write out, whose edges are a table."""

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.core.graph import Graph
from momentctl.native import compile_library
from momentctl.native.source import code_size, fast_c
from momentctl.problem.detours import Detours
from tests.native.test_native import call

FIELD = mc.Box([-6, -6], [6, 6])
CORNERS = np.array([[-1, -2], [1, -2], [1, 2], [-1, 2], [-1, 1], [0, 1], [0, -1], [-1, -1]], dtype=float)


def subdivided(corners, parts):
    """Return the same polygon with each edge cut into `parts`."""
    shares = np.arange(parts)[:, None] / parts
    return mc.Polygon(np.vstack([a + shares * (b - a) for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)]))


def star(count, depth=0.3):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return mc.Polygon((1.5 + depth * (-1) ** np.arange(count))[:, None] * np.c_[np.cos(angles), np.sin(angles)])


def towed(wall, **more):
    return mc.Swarm(FIELD, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1, 2), walls=[wall], **more)


def test_the_distance_and_its_slopes_are_those_of_the_plain_polygon():
    points = np.random.default_rng(0).uniform(-3, 3, (300, 2))
    plain, fine = mc.Polygon(CORNERS), subdivided(CORNERS, 25)
    np.testing.assert_allclose(fine.distance(points), plain.distance(points), atol=1e-12)
    np.testing.assert_allclose(fine.normal(points), plain.normal(points), atol=1e-9)
    np.testing.assert_allclose(fine.distance_graph.unrolled(points)[:, 0], plain.distance(points), atol=1e-12)
    x = ca.SX.sym("x", 2)
    expected, found = (
        ca.Function("f", [x], [ca.densify(ca.vertcat(d, ca.jtimes(d, x, ca.DM([1, 2])), ca.vec(ca.hessian(d, x)[0])))])
        for d in (plain.signed_distance(x), fine.signed_distance(x))
    )
    source = fast_c("test", [found])
    assert "columns[9][200]" in source
    library = compile_library(source)
    for point in points[:30]:
        np.testing.assert_allclose(found(point), expected(point), atol=1e-8)
        np.testing.assert_allclose(call(library, found, point), expected(point).full().ravel(), atol=1e-8)


def test_a_point_in_a_pocket_feels_its_three_sides():
    sides = subdivided(CORNERS, 25).nearby_pieces()
    assert [side.distance([-0.2, 0.7]) for side in sides] == pytest.approx([0.2, 0.3, 1.7])
    assert sides[1].distance([1.3, 0.2]) > 100


@pytest.mark.parametrize("method", [mc.Quadrature(), mc.Mixture(2)], ids=repr)
def test_a_model_does_not_grow_with_the_corners(method):
    models = [mc.reduce(towed(star(count)), mc.Legendre(FIELD, 2), method) for count in (20, 200)]
    few, many = (code_size([*model.flow, model.confine]).instructions for model in models)
    assert many < 1.05 * few


def test_no_step_of_a_closure_crosses_a_spike():
    swarm = towed(star(200, depth=1))
    rng = np.random.default_rng(0)
    starts = rng.uniform(-3, 3, (600, 2))
    starts = starts[swarm.walls[0].distance(starts) > 0]
    ends = swarm.confine(starts, starts + rng.normal(size=starts.shape))
    for share in np.linspace(0, 1, 100):
        assert swarm.walls[0].distance(starts + share * (ends - starts)).min() > 0
    assert np.median(np.linalg.norm(ends - starts, axis=1)) > 0.5


@pytest.mark.parametrize("method", [mc.Quadrature(), mc.Mixture(2)], ids=repr)
def test_a_crowd_that_is_blown_into_a_pocket_is_predicted(method):
    swarm = mc.Swarm(FIELD, drift=lambda x: [1, 0.5], walls=[subdivided(CORNERS, 25)])
    scenario = {"time": np.linspace(0, 4, 9), "agents": np.random.default_rng(0).normal([-1.5, -0.3], 0.1, (100, 2))}
    truth = swarm.simulate(**scenario).measure(mc.Centroid())
    assert truth[:, -1] == pytest.approx([0, 1], abs=0.01)
    predicted = mc.reduce(swarm, mc.Legendre(FIELD, 2), method).simulate(**scenario).measure(mc.Centroid())
    np.testing.assert_allclose(predicted, truth, atol=0.06)


def test_the_way_out_of_a_pocket_is_that_round_the_plain_polygon():
    x = ca.SX.sym("x", 2)
    points = np.random.default_rng(0).uniform(-3, 3, (500, 2))
    points = points[mc.Polygon(CORNERS).distance(points) > 0]
    plain, fine = (
        Graph.of([x], Detours(np.array([4.0, 0.5]), [wall], FIELD).way(x)[0])
        for wall in (mc.Polygon(CORNERS), subdivided(CORNERS, 125))
    )
    # The way passes up to three corners, and the plain polygon's more widely, by 0.05 each.
    np.testing.assert_allclose(fine(points), plain(points), atol=0.1)
    way = np.hypot(0.5, 1) + 1 + 2 + np.hypot(3, 1.5)
    assert fine(np.array([-0.5, 0]))[0] == pytest.approx(way - np.hypot(4.5, 0.5), abs=0.03)


@pytest.mark.parametrize(("compiled", "corners"), [("0", 20), ("1", 200)])
def test_a_crowd_is_led_round_a_wall_of_many_corners(compiled, corners, monkeypatch, tmp_path):
    monkeypatch.setenv("MOMENTCTL_COMPILE", compiled)
    swarm = towed(star(corners, depth=0.05))
    model = mc.reduce(swarm, mc.Legendre(FIELD, 1), mc.Quadrature(2))
    start = {"agents": np.random.default_rng(0).normal([-3.5, 0.2], 0.1, (20, 2)), "leaders": [[-3, 0]]}
    pen = mc.Ball([3.5, 0], 1)
    plan = mc.plan(model, mc.Gather(pen), **start, duration=12, steps=12)
    plan.save(tmp_path / "plan.npz")
    assert mc.load(tmp_path / "plan.npz").cost == plan.cost
    run = mc.closed_loop(swarm, mc.MPC(model, plan, horizon=6, dt=0.5), **start, duration=14)
    assert pen.contains(run.agents[..., -1]).all()
    path = run.leaders[0].T
    for share in np.linspace(0, 1, 20):
        assert swarm.walls[0].distance(path[:-1] + share * np.diff(path, axis=0)).min() > 0
