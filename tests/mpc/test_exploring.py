"""Manoeuvres that a local solver alone does not find, judged on the agents."""

import numpy as np
import pytest

import momentctl as mc


def penned(run):
    return np.mean(np.linalg.norm(run.agents[..., -1] - [6, 0], axis=1) <= 1.5)


@pytest.fixture(scope="module")
def wrong_side():
    problem = mc.cases.pen("wrong side")
    return problem, mc.MPC(problem.model, problem.goals, horizon=20, dt=0.5, explore=True)


def test_exploring_takes_the_dogs_round_the_flock(wrong_side):
    problem, mpc = wrong_side
    run = mc.closed_loop(problem.swarm, mpc, **problem.start, duration=20)
    assert penned(run) >= 0.95
    assert f"ends at {penned(run):.3g}" in repr(run)


def test_exploring_is_repeatable(wrong_side):
    problem, mpc = wrong_side
    first, second = (mc.closed_loop(problem.swarm, mpc, **problem.start, duration=1.5) for _ in range(2))
    assert np.array_equal(first.inputs, second.inputs)


def test_a_gathering_plan_waits_for_a_slow_flock():
    problem = mc.cases.pen("gate")
    plan = problem.plan()
    weak = problem.swarm.replace(parameters={"fear": 1.2})
    mpc = mc.MPC(problem.model, plan, horizon=20, dt=0.25)
    run = mc.closed_loop(weak, mpc, **problem.start, duration=45)
    assert penned(run) >= 0.95
    assert "missed" not in str(run)
