import base64
import io
import re
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image

import momentctl as mc
from momentctl.loading import load

SAVED = Path(__file__).parents[1] / "saved"

pytestmark = pytest.mark.usefixtures("no_compiler")


def scene(animation, frame):
    """Return the pixels of a frame, without the legend."""
    with Image.open(io.BytesIO(animation.gif)) as image:
        image.seek(frame)
        return np.array(image.convert("RGB"), dtype=float)[: -image.width // 9]


def where(pixels, color, within=30):
    """Return the mean (right, up) of the pixels of a colour."""
    rows, columns = np.nonzero(np.abs(pixels - 255 * np.array(to_rgb(color))).max(axis=2) < within)
    assert len(rows), f"nothing is drawn in {color}"
    return np.array([columns.mean(), -rows.mean()])


@pytest.mark.parametrize("kind", ["run", "plan"])
def test_a_gif_shows_the_leader_where_it_is_with_agents_obstacles_and_prediction(kind, tmp_path):
    result = load(SAVED / f"{kind}.npz")
    domain = result.domain if kind == "run" else result.swarm.domain
    animation = result.animate(tmp_path / "herd.gif", frames=3, fps=10, width=400, view=domain)
    with Image.open(tmp_path / "herd.gif") as image:
        assert (image.n_frames, image.width, image.info["duration"]) == (3, 400, 100)
    first = scene(animation, 0)
    last = scene(animation, 2)
    moved = where(last, "C3") - where(first, "C3")
    travelled = result.leaders[0, :, -1] - result.leaders[0, :, 0]
    assert moved / np.linalg.norm(moved) == pytest.approx(travelled / np.linalg.norm(travelled), abs=0.05)
    assert where(first, "C0")[0] < where(last, "C0")[0]
    assert where(first, "C2")[0] > where(first, "C3")[0]
    cleared = scene(replace(result, obstacles=()).animate(frames=2, width=400, view=domain), 0)
    grey = [(np.abs(pixels - 255 * 0.75).max(axis=2) < 8).sum() for pixels in (first, cleared)]
    assert grey[0] - grey[1] > 500
    assert (first[0, 0] == 255).all()
    assert not plt.get_fignums()


@pytest.mark.parametrize(("dimension", "axes"), [(1, (0, 1)), (3, (2, 0))])
def test_a_line_and_a_projection_show_the_coordinate_asked_for(dimension, axes):
    box, target = mc.Box([100] * dimension, [104] * dimension), np.full(dimension, 102.0)
    target[axes[0]] = 101
    swarm = mc.Swarm(box, input_matrix=np.eye(dimension), max_input=2)
    goals = [mc.Track(mc.Centroid(), target), mc.Track(mc.Covariance(), 0.1 * np.eye(dimension))]
    mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(box, 2)), goals, horizon=3, dt=0.3)
    run = mc.closed_loop(swarm, mpc, agents=102 + (box.sample(20) - 102) / 4, duration=0.9)
    animation = run.animate(axes=axes, width=400)
    right, up = where(scene(animation, 3), "C0") - where(scene(animation, 0), "C0")
    assert right < -50
    assert abs(up) < 15


def test_a_notebook_gets_the_gif_and_bad_arguments_write_nothing(tmp_path):
    run = load(SAVED / "run.npz")
    animation = run.animate(frames=2, width=300)
    assert base64.b64decode(re.search('base64,(.*)"', animation._repr_html_())[1]) == animation.gif
    for name, keywords in [("a.mp4", {}), ("a.gif", {"axes": (0, 2)}), ("a.gif", {"fps": 0}), ("a.gif", {"width": 9})]:
        with pytest.raises(mc.InputError, match=f"{next(iter(keywords), 'path')} must"):
            run.animate(tmp_path / name, **keywords)
    assert not list(tmp_path.iterdir())


def test_an_obstacle_moves_and_the_whole_domain_can_be_asked_for():
    run = load(SAVED / "run.npz")
    disc = mc.Ball(run.positions[..., 0].mean(axis=0), run.domain.half_widths.min() / 5)
    shift = np.outer([0, disc.radius], np.linspace(0, 2, len(run.time)))
    moving = replace(run, obstacles=(disc,), obstacle_shifts=(shift,))
    animation = moving.animate(frames=2, width=400, view=run.domain)
    right, up = where(scene(animation, 1), "0.75", 8) - where(scene(animation, 0), "0.75", 8)
    assert up > 20 > 4 * abs(right)
