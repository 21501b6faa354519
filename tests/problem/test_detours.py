import casadi as ca
import numpy as np
import pytest
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import dijkstra

import momentctl as mc
from momentctl.core.graph import Graph
from momentctl.problem.detours import Detours

FIELD = mc.Box([-8, -8], [10, 8])
FENCE = [mc.Box([2.8, -9], [3.2, 1.5]), mc.Box([2.8, 4.5], [3.2, 9])]


def way(destination, obstacles, domain, points):
    destination, points = np.array(destination, float), np.array(points, float)
    x = ca.SX.sym("x", domain.dimension)
    extra = Graph.of([x], Detours(destination, obstacles, domain).way(x)[0])(points)[:, 0]
    return extra + np.linalg.norm(points - destination, axis=1)


def test_the_way_through_a_gate_bends_at_its_post():
    through = np.hypot(2.8, 1.5) + 0.4 + np.hypot(2.8, 1.5)
    assert way([6, 0], FENCE, FIELD, [[0, 0], [5, -4], [1, 4]]) == pytest.approx(
        [through, np.hypot(1, 4), np.hypot(5, 4)], rel=0.005
    )


def test_the_way_round_a_disc_is_two_tangents_and_an_arc():
    exact = 2 * np.sqrt(8) + np.pi - 2 * np.arccos(1 / 3)
    assert way([3, 0], [mc.Ball([0, 0], 1)], FIELD, [[-3, 0]]) == pytest.approx([exact], rel=0.005)


def test_no_way_leads_outside_the_domain():
    wall = mc.Box([2.8, -9], [3.2, 7])
    assert way([6, -7], [wall], FIELD, [[0, -7]]) == pytest.approx([2 * np.hypot(2.8, 14) + 0.4], rel=0.005)


def test_a_point_in_a_wall_counts_from_its_nearest_face():
    inside, outside = way([6, -4], FENCE, FIELD, [[2.81, -4], [2.79, -4]])
    assert inside == pytest.approx(outside, abs=0.03)
    assert inside > 11


def test_a_wall_in_space_is_passed_over_its_top():
    room = mc.Box([-2, -2, -2], [2, 2, 2])
    wall = mc.Box([-0.1, -3, -3], [0.1, 3, 1])
    assert way([1.1, 0, 0], [wall], room, [[-1.1, 0, 0]]) == pytest.approx([2 * np.sqrt(2) + 0.2], abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_random_walls_agree_with_shortest_paths_on_a_grid(seed):
    rng = np.random.default_rng(seed)
    room, n = mc.Box([0, 0], [1, 1]), 101
    cup = mc.Polygon(np.array([[0, 0], [3, 0], [3, 3], [0, 3], [0, 2], [2, 2], [2, 1], [0, 1]]) / 10 + 0.35)
    walls = [cup, *(mc.Box(low, low + rng.uniform(0.06, 0.3, 2)) for low in rng.uniform(0, 0.6, (3, 2)))]
    cells = np.argwhere(np.ones((n, n)))
    points = cells / (n - 1)
    free = ~np.any([wall.contains(points) for wall in walls], axis=0)
    edges = []
    for move in [(1, 0), (0, 1), (1, 1), (1, -1), (2, 1), (2, -1), (1, 2), (1, -2)]:
        start = np.flatnonzero(free & ((cells + move >= 0) & (cells + move < n)).all(axis=1))
        end = (cells[start] + move) @ [n, 1]
        edges.append((np.full(len(start), np.hypot(*move) / (n - 1))[free[end]], start[free[end]], end[free[end]]))
    lengths, starts, ends = map(np.concatenate, zip(*edges, strict=True))
    expected = dijkstra(coo_matrix((lengths, (starts, ends)), (n * n, n * n)), directed=False, indices=n * n - 1)
    reached = np.isfinite(expected)
    # Sixteen directions overestimate a length by up to 2.8%, and each corner costs up to a cell.
    assert way([1, 1], walls, room, points[reached]) == pytest.approx(expected[reached], rel=0.03, abs=0.04)


def test_too_many_corners_are_refused():
    posts = [mc.Ball([x, y], 0.1) for x in range(-5, 5) for y in np.linspace(-5, 4, 17)]
    with pytest.raises(mc.InputError, match="at most 2000 corners"):
        Detours(np.array([6.0, 5.0]), posts, FIELD)
