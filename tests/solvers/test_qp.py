"""The QP solver, compiled and as installed, against an independent solver on the condensed program."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

from examples.benchmarks.qp import condensed, rows_of
from momentctl.native import compile_library, installed
from momentctl.solvers.qp.program import POOL, program_struct


@pytest.fixture(params=["0", "1"], ids=["installed", "compiled"])
def library(request, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", request.param)
    return compile_library('#include "solvers/qp/solver.c"\n') or installed("solver")


def solved(library, program):
    return library.function("solve_program", int)(program)


def program_of(stages, inputs, rows, constraints):
    """Return the program whose every stage has those `rows`, with squares of weight 1."""
    program = program_struct(stages, inputs, sparse.csr_array(np.array(rows, dtype=float)), constraints)
    ordered = np.array(rows)[program.order]
    scattered = program.row_count - program.dense_count
    program.sparse[:] = ordered[:scattered][ordered[:scattered] != 0]
    program.dense[..., : ordered.shape[1]] = ordered[scattered:]
    program.stiffness[:] = 1
    return program


def transitions(program):
    size = program.states + program.inputs
    return program.transitions.reshape(program.stages, size, -1)[..., : program.states]


def random_program(seed, stages=5, states=3, inputs=2, constraints=6, pull=3.0, growth=1.0):
    """Return a program whose rows hold at zero. Each reads a few entries of z, so some are sparse."""
    rng = np.random.default_rng(seed)
    size = states + inputs
    filled = rng.uniform(size=(constraints + size, size)) < rng.uniform(size=(constraints + size, 1))
    filled[np.arange(len(filled)), np.arange(len(filled)) % size] = True
    program = program_of(stages, inputs, filled, constraints)
    transitions(program)[:] = 0.3 * rng.normal(size=(stages, size, states)) / states**0.5
    transitions(program)[:, :states] += growth * np.eye(states)
    program.linear[:, :size] = pull * rng.normal(size=(stages, size)) / 2
    program.sparse[:] = rng.normal(size=program.sparse.shape)
    program.dense[:] *= rng.normal(size=program.dense.shape)
    program.values[:] = rng.uniform(0.1, 1, program.values.shape)
    program.stiffness[:] = rng.uniform(0.05, 0.5, program.stiffness.shape)
    program.compliance[:] = 1e-9
    program.damping[:] = 0.1
    return program


def inputs_of(program):
    return program.step[:, program.states : program.states + program.inputs].ravel().copy()


@pytest.mark.parametrize("pull", [0.3, 30])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["active set", "interior point"])
def test_it_agrees_with_slsqp(library, pull, seed, method):
    program = random_program(seed, pull=pull)
    # An exported controller uses this memory for other work in between.
    for name in POOL:
        getattr(program.active_set, name)[:] = np.nan
    if method == "interior point":
        program.active_set.capacity = 0
    hessian, gradient, matrix = condensed(program)
    values = program.values.ravel()
    best = minimize(
        lambda u: (u @ hessian @ u / 2 + gradient @ u, hessian @ u + gradient),
        np.zeros(len(gradient)),
        jac=True,
        constraints={"type": "ineq", "fun": lambda u: values + matrix @ u, "jac": lambda u: matrix},
        tol=1e-11,
    )
    assert solved(library, program)
    u = inputs_of(program)
    assert program.objective == pytest.approx(best.fun, rel=1e-5 if method == "active set" else 1e-3)
    assert program.objective == pytest.approx(u @ hessian @ u / 2 + gradient @ u)
    np.testing.assert_allclose(program.reached.ravel(), values + matrix @ u, atol=1e-9)
    assert program.reached.min() > -1e-6


@pytest.mark.parametrize("states", [3, 19, 53])
def test_without_constraints_the_gains_are_those_of_the_riccati_equation(library, states):
    program = random_program(0, 2, states, 3)
    program.values[:] = np.inf
    solved(library, program)
    assert program.count == 1
    library.function("write_gains")(program)
    squares = rows_of(program, 1)[program.constraints :]
    hessian = squares.T * program.stiffness[1, program.constraints :] @ squares
    expected = -np.linalg.solve(
        hessian[states:, states:] + np.diag(program.damping[states:]), hessian[states:, :states]
    )
    np.testing.assert_allclose(program.gains[1], expected, atol=1e-9)


@pytest.mark.parametrize("rounding", [-1e-16, 0, 1e-16])
def test_rounding_does_not_decide_whether_a_row_stays_active(library, rounding):
    # The optimum u = 0 lies on the row u ≥ 0, which therefore has a multiplier of zero.
    program = program_of(3, 1, [[0, 1]] * 2, 1)
    program.values[:] = rounding
    program.compliance[:] = 1e-10
    assert solved(library, program)
    assert program.count == 1


def test_rows_that_conflict_yield_in_proportion_to_their_compliance(library):
    # u ≥ 1 and u ≤ −1, the second three times as stiff: the penalties balance at u = −1/2.
    program = program_of(3, 1, [[0, 1], [0, -1], [0, 1]], 2)
    program.values[:] = -1
    program.compliance[:] = [3e-7, 1e-7]
    assert solved(library, program)
    np.testing.assert_allclose(inputs_of(program), -0.5, atol=1e-3)


def test_a_long_unstable_program_is_solved_in_few_recursions(library):
    # The open loop grows by 1.3¹⁵⁰ = 1e17, so the condensed Hessian would be singular to rounding.
    program = random_program(0, stages=150, pull=0.3, growth=1.3)
    assert solved(library, program)
    assert program.count <= 25
    assert program.objective < 0
    assert program.reached.min() > -1e-6
    following = (program.step[:-1, None, :5] @ transitions(program)[:-1])[:, 0]
    np.testing.assert_allclose(program.step[1:, : program.states], following, atol=1e-9)


def test_it_says_so_if_it_breaks_down(library):
    program = random_program(0, pull=30)
    transitions(program)[1, 0, 0] = np.nan
    solved(library, program)
    assert np.isnan(program.objective)
