from dataclasses import replace
from pathlib import Path

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import momentctl as mc
from momentctl.core.regions import Region
from momentctl.mpc.histories import Components
from momentctl.plotting import style
from momentctl.plotting.scene import Scene, Trace
from momentctl.plotting.series import plot_signal
from momentctl.plotting.still import plot_scene

SAVED = Path(__file__).parents[1] / "saved"
ROOM = mc.Box([-4, -4], [4, 4])
TIME = np.array([0.0, 1.0, 2.0])


class Capsule(Region):
    def __init__(self):
        super().__init__([1, -3], [3, -2])

    def signed_distance(self, point):
        return ca.norm_2(ca.vertcat(ca.fmax(ca.fabs(point[0] - 2) - 0.5, 0), point[1] + 2.5)) - 0.5


def resting(agents, domain=ROOM, **more):
    """Return a scene without leaders in which `agents` `(N, n)` stand still."""
    history = np.repeat(np.array(agents, dtype=float)[:, :, None], len(TIME), axis=2)
    return Scene(domain, TIME, history, np.zeros((0, domain.dimension, len(TIME))), **more)


def kinds_at(ax, points):
    """Return the kind of region that is painted at each of `points`, or None."""
    ax.figure.canvas.draw()
    pixels = np.array(ax.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    colors = [pixels[row, column] for column, row in ax.transData.transform(points).astype(int)]
    fills = {kind: to_rgb(fill) for kind, (fill, _, _) in style.REGIONS.items()}
    return [next((kind for kind in fills if np.allclose(color, fills[kind], atol=0.01)), None) for color in colors]


def points_of(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    points = line.get_xydata()
    return points[np.isfinite(points).all(axis=1)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_regions_of_every_kind_are_painted_where_they_are():
    hook = mc.Polygon([[-3, 0], [0, 0], [0, 1], [-2, 1], [-2, 3], [-3, 3]])
    cart = mc.Ball([0, 3], 0.5)
    shift = np.outer([1.5, 0], TIME)
    scene = resting([[-3.5, -3.5]], walls=[hook], pens=[Capsule()], obstacles=[cart], shifts=[shift])
    ax = plot_scene(None, scene, view=ROOM)
    regions = {"wall": hook, "pen": Capsule(), "obstacle": mc.Ball([3, 3], 0.5)}
    points = np.random.default_rng(0).uniform(-3.3, 3.6, (600, 2))
    distances = np.array([region.distance(points) for region in regions.values()])
    clear = (np.abs(distances).min(axis=0) > 0.08) & (np.abs(points[:, 1] - 3) > 0.08)
    expected = [list(regions)[each.argmin()] if each.min() < 0 else None for each in distances.T[clear]]
    assert kinds_at(ax, points[clear]) == expected
    assert set(expected) == {*regions, None}


def test_a_region_wraps_round_a_periodic_axis_and_one_of_fewer_axes_is_a_strip():
    tube = mc.Box([0, 0], [4, 4], periodic=[True, False])
    scene = resting([[2, 0.2]], tube, pens=[mc.Ball([4, 2], 0.5)], walls=[mc.Box(1.4, 1.6)])
    points = [[3.8, 2], [0.2, 2], [1, 2], [1.5, 0.3], [1.5, 3.7]]
    assert kinds_at(plot_scene(None, scene, view=tube), points) == ["pen", "pen", None, "wall", "wall"]


def test_on_a_line_time_runs_across_and_an_obstacle_leaves_a_band():
    line = mc.Box(-4, 4)
    scene = resting([[-3.5]], line, pens=[mc.Box(-3, -2)], obstacles=[mc.Ball(0, 0.5)], shifts=[TIME[None]])
    points = [[1, -2.5], [0.2, 0.2], [1.8, 1.8], [1.8, 0.2]]
    assert kinds_at(plot_scene(None, scene, view=line), points) == ["pen", "obstacle", "obstacle", None]


def test_alternating_species_keep_their_colours_when_only_some_are_drawn():
    species = np.arange(4000) % 2
    ax = plot_scene(None, resting(np.column_stack([species, ROOM.sample(4000), species])))
    for value in (0, 1):
        drawn = points_of(ax, f"trait[1] = {value}")
        assert 900 < len(drawn) < 1100
        assert (drawn[:, 0] == value).all()


def test_agents_with_inertia_have_tails_and_a_continuous_trait_is_grouped():
    swarm = mc.Swarm(ROOM, velocity=ROOM, traits=mc.Box(0, 1), drift=lambda x: -x[4] * x[2:4])
    agents = np.column_stack([ROOM.sample(8) / 2, np.ones(8), np.zeros(8), np.linspace(0, 1, 8)])
    ax = swarm.simulate([0, 1], agents=agents).plot()
    assert sum(label.startswith("trait ") for label in legend(ax)) == 4
    tails = np.concatenate([line.get_xydata().reshape(-1, 3, 2) for line in ax.lines if line.get_alpha()])
    assert len(tails) == 8
    assert (tails[:, 1, 0] < tails[:, 0, 0]).all()
    assert tails[:, 1, 1] == pytest.approx(tails[:, 0, 1])


def test_ellipses_lie_two_deviations_out_and_unused_components_are_left_out():
    covariance = np.array([[0.5, 0.2], [0.2, 0.1]])
    means = np.repeat(np.array([[1.0, 2.0], [-3.0, -3.0]])[..., None], 2, axis=-1)
    covariances = np.broadcast_to(covariance[..., None], (2, 2, 2, 2))
    components = Components(np.array([[1.0, 1.0], [0.0, 0.0]]), means, covariances)
    ax = plot_scene(None, resting([[0, 0]], components=components, estimate=(means[0], covariances[0])))
    for label in ("model's Gaussians", "estimate"):
        offsets = points_of(ax, label) - [1, 2]
        assert np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1) == pytest.approx(4)
    ax = plot_scene(None, resting([[0, 0]], components=replace(components, covariances=None)), axes=(1, 0))
    assert points_of(ax, "model's nodes").tolist() == [[2, 1]]


def test_the_view_holds_all_that_happens_and_little_more():
    field = mc.Box([-100, -100], [100, 100])
    goal = Trace("Centroid()", np.zeros((2, 3)), np.outer([0, 10], TIME))
    scene = resting([[0, 0]], field, pens=[mc.Ball([20, 0], 2)], walls=[mc.Box([5, -200], [6, 200])], traces=[goal])
    ax = plot_scene(None, scene)
    assert -5 < ax.get_xlim()[0] < 0 and 22 < ax.get_xlim()[1] < 27
    assert -7 < ax.get_ylim()[0] < -2 and 20 < ax.get_ylim()[1] < 25
    assert plot_scene(None, resting([[130, 0], [0, 0]], field)).get_xlim()[1] > 130
    with pytest.raises(mc.InputError, match="view must"):
        plot_scene(None, scene, view=mc.Box(0, 1))


def test_a_plan_names_its_signals_and_draws_the_references_and_the_bounds():
    plan = mc.load(SAVED / "plan.npz")
    scene, goal, *_, inputs = plan.plot()
    assert (scene.get_xlabel(), scene.get_ylabel()) == ("x", "y")
    assert legend(goal) == ["centroid, x", "centroid, y", "reference"]
    assert points_of(goal, "centroid, y")[:, 1] == pytest.approx(plan.replay.agents[:, 1].mean(axis=0))
    assert points_of(inputs, "leader 0, y")[:, 1] == pytest.approx(plan.inputs[1])
    assert points_of(inputs, "limit")[0, 1] == plan.swarm.input_bounds.min()
    given = plt.subplots()[1]
    assert plan.plot(given) is given


def test_a_covariance_shows_each_entry_once_with_its_own_limits():
    values = np.array([[[1.0], [0.2]], [[0.2], [2.0]]]) * np.ones(3)
    limits = np.array([[-np.inf] * 4, [1e6, np.inf, np.inf, 2.5]])
    ax = plot_signal(None, TIME, "Covariance()", values, limits=limits)
    assert legend(ax) == ["covariance, xx", "covariance, xy", "covariance, yy", "limit"]
    assert points_of(ax, "covariance, yy")[0, 1] == 2
    assert points_of(ax, "limit")[0, 1] == 2.5
    assert ax.get_ylim()[1] < 3


def test_a_limit_reaches_the_plots_of_a_step_and_of_a_saved_run(tmp_path, no_compiler):
    swarm = mc.Swarm(ROOM, input_matrix=np.eye(2), max_input=1)
    limits = [mc.Limit(mc.Centroid(), upper=[np.inf, 0.5]), mc.Limit(mc.Centroid(), upper=[np.inf, 0.8])]
    goals = [mc.Track(mc.Covariance(), np.eye(2)), mc.Track(mc.Centroid(), lambda t: [t, 1])]
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(ROOM, 2)), goals, horizon=3, dt=0.3, constraints=limits)
    agents = np.array([[-0.1, 0], [0.1, 0]])
    ax = mpc.step(0, agents=agents).plot(output=mc.Centroid())
    times, reference = points_of(ax, "reference").T
    assert reference == pytest.approx(times) and times[-1] == pytest.approx(0.9)
    assert points_of(ax, "limit")[0, 1] == 0.5
    mc.closed_loop(swarm, mpc, agents=agents, duration=0.9).save(tmp_path / "run.npz")
    scene, covariance, centroid, _ = mc.load(tmp_path / "run.npz").plot()
    assert points_of(scene, "limit on the centroid")[0, 1] == points_of(centroid, "limit")[0, 1] == 0.5
    assert "limit" not in legend(covariance)
