"""Manoeuvres that a local solver alone does not find, judged on the agents."""

import numpy as np
import pytest

import momentctl as mc
from momentctl.mpc.exploring import Explorer
from tests.solvers.test_gauss_newton import posed, stepper


def penned(run):
    return np.mean(np.linalg.norm(run.agents[..., -1] - [6, 0], axis=1) <= 1.5)


@pytest.fixture(scope="module")
def wrong_side():
    problem = mc.cases.pen("wrong side")
    # With a second goal, no steering law takes the search's place.
    goals = [*problem.goals, mc.Track(mc.Centroid(), [6, 0], weight=0.1)]
    return problem, mc.MPC(problem.model, goals, horizon=20, dt=0.5, explore=True)


def test_exploring_takes_the_dogs_round_the_flock(wrong_side):
    problem, mpc = wrong_side
    run = mc.closed_loop(problem.swarm, mpc, **problem.start, duration=20)
    assert penned(run) >= 0.95
    assert f"ends at {penned(run):.3g}" in repr(run)


def test_exploring_is_repeatable(wrong_side):
    problem, mpc = wrong_side
    first, second = (mc.closed_loop(problem.swarm, mpc, **problem.start, duration=1.5) for _ in range(2))
    assert np.array_equal(first.inputs, second.inputs)


@pytest.mark.parametrize(("saving", "switches"), [(0.01, False), (0.2, True)])
def test_a_sampled_manoeuvre_takes_over_only_if_it_is_clearly_better(saving, switches):
    room = mc.Box([-2, -2], [2, 2])
    swarm = mc.Swarm(room, leader_law=lambda x, y: y - x, leaders=mc.SingleIntegrator(1, 1))
    model = mc.reduce(swarm, mc.Legendre(room, 1), mc.Quadrature())
    problem, task = posed(model, {"agents": [[-1, 0], [-0.9, 0.1]], "leaders": [[-1, 0]]}, [1, 0])
    held = stepper(problem)(task, np.zeros((8, 2)), warm=False)
    rival = held._replace(cost=(1 - saving) * held.cost)
    solver = stepper(problem)
    answers = iter([held, rival])
    solver.result = lambda task, outcome: next(answers)
    explorer = Explorer(problem, solver, seed=0, clock=lambda: 0.0)
    assert explorer(task, 0, None, np.inf)[0] is (rival if switches else held)


def test_a_gathering_plan_waits_for_a_slow_flock():
    problem = mc.cases.pen("gate")
    plan = problem.plan()
    weak = problem.swarm.replace(parameters={"fear": 1.2})
    mpc = mc.MPC(problem.model, plan, horizon=20, dt=0.25)
    run = mc.closed_loop(weak, mpc, **problem.start, duration=45)
    assert penned(run) >= 0.95
    assert "missed" not in str(run)
