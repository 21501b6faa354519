"""Gauss–Newton, IPOPT and the real-time step, against closed forms, each other and simulated agents."""

import tracemalloc
from dataclasses import replace
from itertools import count
from time import perf_counter

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import momentctl as mc
from momentctl.native import Struct
from momentctl.solvers.collocation import Collocation
from momentctl.solvers.deadline import Deadline
from momentctl.solvers.gauss_newton import GaussNewton, SolverWorkspace
from momentctl.solvers.step import StepSolver
from momentctl.solvers.transcription import Task, Transcription

pytestmark = pytest.mark.usefixtures("no_compiler")
LINE = mc.Box(-2, 2)
ROOM = mc.Box([-2, -2], [2, 2])
FEW = np.linspace(-0.3, 0.3, 7)[:, None]
STEPS = 8
DT = 0.2
REST = np.zeros((STEPS, 1))


def posed(model, start, reference, constraints=(), steps=STEPS, dt=DT, **changes):
    """Return the problem of tracking `reference` with the centroid, and its task."""
    problem = Transcription(model, [mc.Centroid()], constraints, steps)
    d = model.domain.dimension
    m = model.input_size
    task = Task(
        start=model.state(**start),
        time=0.0,
        dt=dt,
        conditions=problem.conditions,
        references=np.broadcast_to(reference, (steps, d)),
        roots=np.tile(np.eye(d), (steps, 1, 1)),
        effort=np.full(m, 0.01),
        smoothness=np.zeros(m),
        previous=np.zeros(m),
        offsets=np.zeros((problem.intervals + 1, problem.conditions.size)),
        margins=problem.conditions.margins,
        data=problem.conditions.data(np.linspace(0, steps * dt, problem.intervals + 1)),
    )
    return problem, replace(task, **changes)


def stepper(problem, clock=perf_counter):
    """Return a controller's solver."""
    return StepSolver(GaussNewton(problem, workspace=SolverWorkspace(problem, clock, real_time=True)), False, clock)


def both(problem, task):
    """Return the solutions of Gauss–Newton and of IPOPT, each from rest."""
    newton = GaussNewton(problem)
    rest = np.zeros((problem.steps, problem.model.input_size))
    return newton.converge(task, rest, 100, 1e-8), Collocation(problem, 1).solve(task, newton.evaluate(task, rest))


@pytest.fixture(scope="module")
def pushed(no_compiler):
    """Agents on a line whose centroid is the integral of an input between −0.4 and 1."""
    push = mc.Input("push", -0.4, 1)
    return mc.reduce(mc.Swarm(LINE, drift=lambda x: push + 0 * x), mc.Legendre(LINE, 1), mc.Quadrature())


@pytest.fixture(scope="module")
def led(no_compiler):
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: 3 * (y - x), leaders=mc.SingleIntegrator(1, max_input=1.5))
    return mc.reduce(swarm, mc.Legendre(ROOM, 2))


@pytest.mark.parametrize("smoothness", [0, 0.1])
def test_the_step_is_predicted_to_first_order(smoothness):
    swarm = mc.cases.crowd(mc.Unicycle(2, max_input=1))
    start = {"agents": np.random.default_rng(0).normal(0, 0.3, (30, 2)), "leaders": [[1, 0.8, 3.5], [-1, -0.7, 0.3]]}
    model = mc.reduce(swarm, mc.Legendre(ROOM, 2), mc.Quadrature())
    limit = mc.Limit(mc.Covariance(), upper=1)
    problem, task = posed(model, start, [0.2, 0], [limit], steps=3, smoothness=np.full(4, smoothness))
    newton = GaussNewton(problem)
    guess = np.full((3, 4), 0.2)
    before = newton.evaluate(task, guess)
    solver = newton.workspace.struct
    solver.memory.damping = 30
    newton.library.function("iterate", int).bind(solver, calls_back=True)(Struct("Budget", iterations=1, full_steps=1))
    program = solver.subproblem.program
    after = newton.evaluate(task, guess + program.step[:, program.states : program.states + 4])
    moved = (after.states - before.states)[:: problem.checks][:-1]
    predicted = program.step[:, solver.subproblem.lag : program.states]
    assert np.abs(predicted - moved).max() < 0.05 * np.abs(moved).max()
    moved = ((after.rows - before.rows) / task.conditions.scales).reshape(3, -1)
    predicted = (program.reached - program.values)[:, : moved.shape[1]]
    assert np.abs(predicted - moved).max() < 0.05 * np.abs(moved).max()


def test_a_linear_problem_gives_bounded_least_squares(pushed):
    targets = np.array([1, 1, 1, 0.5, -1, -1, -1, 0])
    differences = np.eye(STEPS) - np.eye(STEPS, k=-1)
    matrix = np.vstack([DT * np.tri(STEPS), 0.1 * np.eye(STEPS), 0.2 * differences])
    best = lsq_linear(matrix, np.append(targets, np.zeros(2 * STEPS)), bounds=(-0.4, 1), tol=1e-12)
    assert (best.x.min(), best.x.max()) == pytest.approx((-0.4, 1))
    for solution in both(*posed(pushed, {"agents": FEW}, targets[:, None], smoothness=np.array([0.04]))):
        assert solution.converged
        np.testing.assert_allclose(solution.inputs[:, 0], best.x, atol=1e-3)
        assert solution.cost == pytest.approx(2 * best.cost, rel=1e-4)


@pytest.mark.parametrize("effort", [0.0, 1.0])
def test_a_linear_cost_gives_its_closed_form(pushed, effort):
    # Input k adds dt·u to the N − k centroids after it, each priced at −1, and costs effort·u².
    changes = {"roots": np.zeros((STEPS, 1, 1)), "prices": -np.ones((STEPS, 1)), "effort": np.array([effort])}
    best = DT * np.arange(STEPS, 0, -1) / 2 if effort else np.ones(STEPS)
    for solution in both(*posed(pushed, {"agents": FEW}, 0, **changes)):
        assert solution.converged
        assert solution.cost < 0
        np.testing.assert_allclose(solution.inputs[:, 0], best, atol=2e-3)


def test_the_first_rate_limit_holds_over_the_time_that_elapsed():
    leaders = mc.SingleIntegrator(1, max_input=2, max_input_rate=1)
    model = mc.reduce(mc.Swarm(LINE, leader_law=lambda x, y: y - x, leaders=leaders), mc.Legendre(LINE, 1))
    start = {"agents": FEW, "leaders": [[0]]}
    for solution in both(*posed(model, start, 1.5, elapsed=0.02, previous=np.array([0.1]))):
        np.testing.assert_allclose(solution.inputs[:3, 0], [0.12, 0.32, 0.52], atol=1e-4)


def test_it_agrees_with_ipopt_round_an_obstacle(led):
    start = {"agents": np.random.default_rng(0).normal([-1, 0.1], 0.05, (20, 2)), "leaders": [[-1, 0.1]]}
    problem, task = posed(led, start, [1, 0], [mc.Avoid(mc.Ball([0, 0], 0.3))], steps=10)
    newton = GaussNewton(problem)
    fast = newton.converge(task, np.tile([0.8, 0.3], (10, 1)), 100, 1e-7)
    full = Collocation(problem, 3).solve(task, fast)
    assert fast.converged
    assert 0 < fast.rows.min() < 2e-3
    assert fast.cost == pytest.approx(full.cost, rel=2e-3)
    assert not newton.converge(task, np.tile([0.8, 0.3], (10, 1)), 2, 1e-7).converged


def test_what_cannot_be_met_is_not_called_converged(pushed):
    problem, task = posed(pushed, {"agents": FEW}, 0, [mc.Limit(mc.Centroid(), lower=0.5)])
    assert not GaussNewton(problem).converge(task, REST, 50).converged
    with pytest.raises(mc.InfeasibleError) as caught:
        stepper(problem)(task, REST, warm=False)
    assert caught.value.amount == pytest.approx(0.4, abs=1e-3)


def test_it_balances_an_unstable_crowd_that_no_open_loop_holds():
    # The crowd runs off as exp(2t), so over 12 time units an error in the inputs grows by 1e10.
    swarm = mc.Swarm(LINE, drift=lambda x: 2 * np.sin(x), input_matrix=1, max_input=3)
    model = mc.reduce(swarm, mc.Legendre(LINE, 1), mc.Quadrature())
    problem, task = posed(model, {"agents": np.zeros((3, 1))}, 0.5, steps=60, effort=np.array([1e-4]))
    solution = GaussNewton(problem).converge(task, np.zeros((60, 1)), 40, 1e-6)
    assert solution.converged
    np.testing.assert_allclose(solution.inputs[10:50], -2 * np.sin(0.5), atol=1e-2)


def test_the_compiled_goals_and_rows_give_the_same_step(led, monkeypatch):
    start = {"agents": np.random.default_rng(0).normal([-1, 0.1], 0.05, (20, 2)), "leaders": [[-1, 0.1]]}
    problem, task = posed(led, start, [1, 0], [mc.Avoid(mc.Ball([0, 0], 0.3))])
    guess = np.tile([0.5, 0.3], (STEPS, 1))
    plain = stepper(problem)(task, guess, warm=True)
    monkeypatch.setenv("MOMENTCTL_COMPILE", "1")
    np.testing.assert_allclose(stepper(problem)(task, guess, warm=True).inputs, plain.inputs, atol=1e-6)


def test_memory_is_linear_in_the_horizon(led):
    def peak(steps):
        problem, task = posed(led, {"agents": np.zeros((3, 2)), "leaders": [[0, 0]]}, [0.3, 0], steps=steps)
        tracemalloc.start()
        GaussNewton(problem).converge(task, np.zeros((steps, 2)), 1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(300) < 11 * peak(30)


def test_a_long_horizon_with_many_leaders_is_solved():
    swarm = mc.Swarm(LINE, leader_law=lambda x, y: (y - x) / 40, leaders=mc.SingleIntegrator(40, max_input=1))
    start = {"agents": FEW, "leaders": np.zeros((40, 1))}
    problem, task = posed(mc.reduce(swarm, mc.Legendre(LINE, 1)), start, 0.5, steps=200)
    solution = GaussNewton(problem).converge(task, np.zeros((200, 40)), 3)
    assert solution.observed[-1, 0] == pytest.approx(0.5, abs=1e-3)


def test_a_disc_that_comes_head_on_is_sidestepped(led):
    # Everything is symmetric about the axis, and fleeing along it ends at the domain's edge.
    disc = mc.Avoid(mc.Ball([-1.5, 0], 0.3), path=lambda t: [2 * t, 0])
    start = {"agents": 0.05 * mc.cases.crowd_corners(), "leaders": [[0, 0]]}
    problem, task = posed(led, start, [0, 0], [disc], steps=10)
    solution = stepper(problem)(task, np.zeros((10, 2)), warm=True)
    assert solution.rows.min() > -1e-3
    assert np.abs(solution.observed[:, 1]).max() > 0.3


def test_dogs_do_not_leave_a_squeezed_flock_to_spread_into_the_fence():
    swarm = mc.cases.pen("gate").swarm.replace(walls=[])
    fence = mc.Box([2.8, -8], [3.2, 1.5])
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Quadrature())
    # Relaxed, this flock is about 0.3 wide, and then too near the fence. Only a dog on its far side can help.
    agents = np.random.default_rng(0).normal([1.75, 0], [0.2, 0.35], (30, 2))
    start = {"agents": agents, "leaders": [[-0.5, 3], [-0.5, -3]]}
    problem, task = posed(model, start, [6, 0], [mc.Avoid(fence)], steps=10, dt=0.5)
    task = replace(task, margins=problem.margin_shares() * problem.conditions.scales)
    solver = stepper(problem)
    fleeing = solver.newton.converge(task, np.tile([-1, 1, -1, -1], (10, 1)), 5)
    last = problem.conditions.on_followers
    # Iterating alone only flees better. The margin is won by a dog that goes round to the far side.
    stuck = solver.newton.converge(task, fleeing.inputs, 30)
    found = [solver(replace(task, time=0.5 * k), stuck.inputs, warm=True) for k in range(4)]
    best = max(found, key=lambda solution: solution.rows[-1, last].min())
    assert best.rows[-1, last].min() > stuck.rows[-1, last].min() + 0.05
    dogs = best.observed[:, -4::2]
    assert (dogs > best.observed[:, :1]).any()


@pytest.mark.parametrize("ticks", [0, 3, 30, 1000])
def test_no_deadline_is_overrun_or_leaves_the_first_steps_unsafe(led, ticks):
    start = {"agents": np.random.default_rng(0).normal([-1, 0.1], 0.05, (20, 2)), "leaders": [[-1, 0.1]]}
    problem, task = posed(led, start, [1, 0], [mc.Avoid(mc.Ball([0, 0], 0.3))], steps=9)
    clock = count()
    # This guess drives the crowd into the disc in the second half of the horizon.
    guess = np.tile([0.48, 0], (9, 1))
    before = GaussNewton(problem).evaluate(task, guess).rows.min()
    assert before < -0.05
    solver = stepper(problem, clock.__next__)
    solver.newton.workspace.struct.deadline.until = ticks
    solution = solver(task, guess, False)
    assert solution.timed_out == (ticks < 1000)
    # The guess is rolled out whatever the time, and each decision reads this clock once more.
    assert next(clock) <= max(ticks, 4) + 3
    assert solution.rows[:6].min() > -1e-3
    # Only an iteration that ends in time can improve on the guess.
    assert (solution.rows.min() > before + 0.01) == (ticks >= 30)


def test_ipopt_returns_its_guess_when_time_runs_out(pushed):
    problem, task = posed(pushed, {"agents": FEW}, 1)
    guess = GaussNewton(problem).evaluate(task, REST)
    deadline = Deadline(4, count().__next__)
    assert Collocation(problem, 1).solve(task, guess, deadline=deadline) is guess
    assert deadline.reached
