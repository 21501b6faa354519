import pickle

import casadi as ca
import numpy as np
import pytest
from matplotlib.path import Path

import momentctl as mc
from momentctl.core.regions import Polygon, Region

ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
COMB = [[0, 0], [2.5, 0], [5, 0], [5, 2], [4, 2], [4, 1], [3, 1], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2]]


class Capsule(Region):
    def __init__(self):
        super().__init__([-2, -1], [2, 1])

    def signed_distance(self, point):
        return ca.norm_2(ca.vertcat(ca.fmax(ca.fabs(point[0]) - 1, 0), point[1])) - 1


def star(seed, count=11):
    rng = np.random.default_rng(seed)
    angles = (np.arange(count) + rng.uniform(0, 0.9, count)) * 2 * np.pi / count
    return rng.uniform(0.3, 2, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])


def area(vertices):
    x, y = vertices.T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


@pytest.mark.parametrize("vertices", [ELL, ELL[::-1], COMB, *map(star, range(5))])
def test_a_polygon_agrees_with_plain_geometry_and_its_pieces_tile_it(vertices):
    polygon = Polygon(vertices)
    starts = np.array(vertices, dtype=float)
    edges = np.roll(starts, -1, axis=0) - starts
    points = np.random.default_rng(0).uniform(-2.5, 5.5, (2000, 2))
    offsets = points[:, None] - starts
    along = np.clip(np.sum(offsets * edges, axis=2) / np.sum(edges**2, axis=1), 0, 1)
    unsigned = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1)
    inside = Path(starts).contains_points(points)
    assert polygon.distance(points) == pytest.approx(np.where(inside, -unsigned, unsigned))
    assert polygon.contains(starts).all()

    pieces = polygon.convex_pieces()
    assert sum(area(piece.vertices) for piece in pieces) == pytest.approx(abs(area(starts)))
    owners = sum((points @ normals.T <= ends).all(axis=1) for normals, ends in (p.halfspaces() for p in pieces))
    assert (owners == inside).all()


@pytest.mark.parametrize("region", [mc.Box([0, 0], [4, 2]), mc.Ball([1, 2], 1), Polygon(ELL), Capsule()], ids=repr)
def test_every_region_offers_the_whole_interface(region):
    outline = region.outline()
    assert region.distance(outline) == pytest.approx(0, abs=1e-9)
    assert np.array([outline.min(axis=0), outline.max(axis=0)]) == pytest.approx(region.bounds, abs=1e-2)
    assert 0.5 <= region.inner_radius <= 1
    assert region.distance(region.deepest_point) == pytest.approx(-region.inner_radius)

    points = np.random.default_rng(0).uniform(-3, 5, (50, 2))
    feet = points - region.distance(points)[:, None] * region.normal(points)
    assert region.distance(feet) == pytest.approx(0, abs=1e-9)
    assert region.shifted([1, -2]).distance(points + np.array([1, -2])) == pytest.approx(region.distance(points))
    assert pickle.loads(pickle.dumps(region)).distance(points) == pytest.approx(region.distance(points))


@pytest.mark.parametrize(
    ("vertices", "message"),
    [
        ([[0, 0], [1, 1], [1, 0], [0, 1]], "does not cross itself"),
        ([[0, 0], [2, 0], [2, 2], [1, 0], [0, 2]], "does not cross itself"),
        ([[0, 0], [1, 0], [2, 0]], "does not cross itself"),
        ([[0, 0], [1, 0], [0, 0]], "3 to 1000 different points, got 2"),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], r"shape \(count, 2\)"),
    ],
)
def test_a_bad_polygon_is_refused(vertices, message):
    with pytest.raises(mc.InputError, match=message):
        Polygon(vertices)


def test_a_box_of_whole_states_knows_its_positions():
    ring = mc.Box(0, 1, periodic=True)
    states = ring.extended(mc.Box(-2, 2), mc.Box(3, 4))
    assert states == mc.Box([0, -2, 3], [1, 2, 4], [True, False, False])
    assert states.positions == ring
    assert ring.positions is ring
