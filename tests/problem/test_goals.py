import numpy as np
import pytest

import momentctl as mc
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.diagnosis import explain_misses
from momentctl.problem.objective import Objective

ROOM = mc.Box([-2, -2], [2, 2])
PEN = mc.Ball([1, 0], 0.5)
SWARM = mc.Swarm(ROOM, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1, max_input=1, max_input_rate=2))


def still(agents, leaders=((0, 0),), inputs=None):
    return SWARM.replace(leader_law=None).simulate(np.linspace(0, 1, 11), agents=agents, leaders=leaders, inputs=inputs)


def distance_to_go(swarm, constraints, agents):
    (signal,) = Objective(swarm, [mc.Gather(PEN)], 0, 0, constraints).signals
    return signal.of_history(np.array(agents, float)[:, :, None], ROOM).item()


def test_gather_counts_the_agents_exactly():
    run = still([[1, 0]] * 8 + [[1.499, 0], [1.501, 0]])
    assert mc.Gather(PEN).shortfall(SWARM, run) == pytest.approx(0.05)
    assert mc.Gather(PEN, share=0.9).shortfall(SWARM, run) == 0
    assert "90.0% inside" in mc.Gather(PEN).missed(SWARM, run)


def test_gather_goes_round_walls_and_standing_obstacles_only():
    block = mc.Box([-0.1, -3], [0.1, 1])
    straight = distance_to_go(SWARM, [], [[-1, 0]])
    longer = straight + 2 * np.hypot(0.9, 1) + 0.2 - 2
    assert straight == pytest.approx(1.8, abs=1e-3)
    assert distance_to_go(SWARM.replace(walls=[block]), [], [[-1, 0]]) == pytest.approx(longer, rel=0.01)
    assert distance_to_go(SWARM, [mc.Avoid(block)], [[-1, 0]]) == pytest.approx(longer, rel=0.01)
    assert distance_to_go(SWARM, [mc.Avoid(block, followers=False)], [[-1, 0]]) == straight
    assert distance_to_go(SWARM, [mc.Avoid(block, path=lambda t: [t, 0])], [[-1, 0]]) == straight


def test_gather_aims_at_the_free_part_of_a_region():
    half_covered = SWARM.replace(walls=[mc.Box([0.9, -3], [3, 3])])
    (signal,) = Objective(half_covered, [mc.Gather(PEN)], 0, 0).signals
    assert signal.detours.destination == pytest.approx([0.7, 0], abs=0.05)


def test_minimize_is_a_price_and_no_square():
    height = mc.Mean(lambda x: x[1])
    goals = [mc.Track(mc.Centroid(), [0, 0], 4), mc.Minimize(height, 3), mc.Minimize(height, -2, final=True)]
    objective = Objective(SWARM, goals, 0, 0)
    assert objective.prices(2).tolist() == [[0, 0, 3, 0], [0, 0, 3, -2]]
    assert objective.roots(2, [None] * 3)[1] == pytest.approx(np.diag([2, 2, 0, 0]))
    assert objective.changed(1, weight=5).prices(2)[0, 2] == 5
    assert objective.prices(2)[0, 2] == 3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mc.Gather(PEN, share=95), "share must be at most 1"),
        (lambda: mc.Gather([1, 0]), "region must be"),
        (lambda: Objective(SWARM, [mc.Gather(mc.Ball([9, 0], 1))], 0, 0), "must have a part in the domain"),
        (lambda: Objective(SWARM, [mc.Minimize(mc.Centroid())], 0, 0), "must be one number"),
        (lambda: mc.Gather(PEN).changed(reference=[0, 0]), "has none"),
    ],
)
def test_bad_goals_are_refused(make, words):
    with pytest.raises(mc.InputError, match=words):
        make()


@pytest.mark.parametrize(
    ("leaders", "inputs", "words"),
    [
        ([[2, 0]], [0, 0.5], "The domain for leader 0 at 100%"),
        ([[0, 0]], [1, 0], "max_input of leader 0 at 100%"),
        ([[0, 0]], lambda t: [2 * t - 0.9 if t < 0.9 else 0.9, 0], "max_input_rate of leader 0"),
        ([[0, 0]], [0.2, 0], "no limit binds"),
    ],
)
def test_a_missed_goal_names_the_limit_that_binds(leaders, inputs, words):
    goal = mc.Track(mc.Centroid(), [1, 1])
    limits = ConstraintSet(SWARM, [goal.output], [])
    miss, cause = explain_misses([goal], limits, still([[0, 1]], leaders, inputs))
    assert "missed by 1 " in miss
    assert words in cause
    assert explain_misses([goal], limits, still([[1, 1]], leaders, inputs)) == ()
