"""`plan(time_limit=)`, on a clock that advances whenever it is read."""

from itertools import count

import pytest

import momentctl as mc
from momentctl.search import budget


@pytest.fixture
def readings(monkeypatch):
    """A clock that gains a second at each reading."""
    clock = count()
    monkeypatch.setattr(budget, "perf_counter", lambda: float(next(clock)))
    return clock


def test_a_goal_out_of_reach_ends_at_the_limit_with_the_best_plan(readings):
    problem = mc.cases.pen("wrong side")
    with pytest.raises(mc.InfeasibleError) as caught:
        mc.plan(problem.model, problem.goals, **problem.start, duration=2, time_limit=150)
    assert next(readings) <= 160
    assert caught.value.best.duration == pytest.approx(2)
    assert "INFEASIBLE" in repr(caught.value.best)


def test_a_round_is_not_begun_if_it_would_end_late(readings):
    assert list(budget.Budget.of(3.5).rounds(10)) == [0]
    assert list(budget.Budget.of(0.1).rounds(10, least=2)) == [0, 1]
    assert list(budget.Budget.of(None).rounds(3)) == [0, 1, 2]


def test_a_generous_limit_changes_nothing_and_a_negative_one_is_refused():
    line = mc.Box(-2, 2)
    model = mc.reduce(mc.Swarm(line, input_matrix=1), mc.Legendre(line, 2))
    task = {"goals": mc.Reach(mc.Centroid(), 1), "agents": [[-0.1], [0.1]], "duration": 2, "steps": 4}
    assert mc.plan(model, **task, time_limit=500).cost == mc.plan(model, **task).cost
    with pytest.raises(mc.InputError, match="time_limit"):
        mc.plan(model, **task, time_limit=-1)
