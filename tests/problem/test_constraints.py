import numpy as np
import pytest

import momentctl as mc
from momentctl.problem.constraint_set import ConstraintSet

ROOM = mc.Box([-2, -2], [2, 2])
SWARM = mc.Swarm(ROOM, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1))
CUP = mc.Polygon([[0, -1], [1, -1], [1, 1], [0, 1], [0, 0.8], [0.8, 0.8], [0.8, -0.8], [0, -0.8]])


def least_row(constraints, start, end, times=(0, 1)):
    data = constraints.data(np.array(times, float))[0]
    return constraints.graph(np.array(start, float), np.zeros(2), np.array(end, float), np.ones(1), data).min()


def test_rows_that_hold_keep_a_whole_segment_out_of_a_concave_wall():
    constraints = ConstraintSet(SWARM.replace(walls=[CUP]), [], [])
    rng, kept = np.random.default_rng(0), 0
    for start, end in rng.uniform(-1.5, 1.5, (300, 2, 2)):
        if not CUP.contains([start])[0] and least_row(constraints, start, end) > 0:
            kept += 1
            assert not CUP.contains(np.linspace(start, end, 200)).any()
    assert kept > 50
    assert least_row(constraints, [-1, 0], [0.5, 0]) > 0  # into the cup


def test_a_moving_region_cannot_jump_over_a_leader():
    cart = mc.Avoid(mc.Ball([-1, 0], 0.1), path=lambda t: [2 * t, 0], followers=False)
    constraints = ConstraintSet(SWARM, [], [cart])
    assert least_row(constraints, [0, 0], [0, 0]) < 0
    assert least_row(constraints, [0, 0], [0, 0], times=(0, 0.25)) == pytest.approx(0.4)
    assert constraints.at_instants(np.array([0, 0.5]), np.zeros((2, 2))).min(axis=1) == pytest.approx([0.9, -0.1])


def test_the_agents_in_a_moving_region_are_counted():
    cart = mc.Avoid(mc.Ball([-1, 0], 0.1), path=lambda t: [t, 0], share=0.1)
    agents = np.array([[0, 0], [0, 0.05], *[[0, 1.5]] * 8])
    assert [cart.clearance(agents, ROOM, t) for t in (0, 1)] == pytest.approx([np.hypot(1, 0.05) - 0.1, -0.05])


def test_constraints_change_on_the_same_graph():
    cart = mc.Avoid(mc.Ball([-1, 0], 0.1), followers=False)
    limit = mc.Limit(mc.LeaderPositions(), upper=1.5)
    first = ConstraintSet(SWARM, [], [cart, limit])
    changed = first.replace(limit, lower=[0.25, -np.inf])
    assert changed.graph is first.graph
    assert least_row(first, [0, 0], [0, 0]) == pytest.approx(0.9)
    assert least_row(changed, [0, 0], [0, 0]) == pytest.approx(-0.25)
    again = changed.replace(limit, lower=-np.inf).replace(cart, path=lambda t: [0.5, 0])
    assert least_row(again, [0, 0], [0, 0]) == pytest.approx(0.4)
    assert limit.lower == -np.inf


def test_bad_changes_are_refused():
    cart, limit = mc.Avoid(mc.Ball([-1, 0], 0.1)), mc.Limit(mc.Centroid(), upper=1)
    constraints, times = ConstraintSet(SWARM, [], [cart, limit]), np.array([0.0, 1.0])
    for change, words in [
        (lambda: constraints.replace(cart, lower=0), "lower cannot be changed"),
        (lambda: constraints.replace(cart, path=[1, 0]), "path must be a function"),
        (lambda: constraints.replace(cart, path=lambda t: [t]).data(times), r"must have shape \(2,\)"),
        (lambda: constraints.replace(limit, lower=2).data(times), "lower at most upper"),
        (lambda: constraints.replace(mc.Separation(1), lower=2), "must be one of"),
    ]:
        with pytest.raises(mc.InputError, match=words):
            change()
