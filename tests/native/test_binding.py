import gc
import weakref

import casadi as ca
import numpy as np
import pytest

import momentctl as mc
from momentctl.native import Hook, Struct, bind, compile_library
from momentctl.native.declarations import declared
from tests.native.compilers import needs_gcc

SOURCE = """
#define API static __attribute__((unused))
#include "mpc/controller.c"
double total(const Backup *b, const double *last) { return b->count * (b->parts[0][0] + b->lengths[0]) + last[0]; }
double called(const Deadline *d) { return d->clock(); }
"""
SOURCE += "".join(
    f"int size_of_{kind}(void) {{ return sizeof({kind}); }}\n" for kind in ("Controller", "Solver", "Program", "Law")
)


@needs_gcc
def test_a_bound_function_keeps_every_array_that_it_points_to_and_then_lets_go():
    arrays = [np.full(1, 100.0), np.full(1, 6, dtype=np.longlong), np.full(1, 900.0)]
    watched = [weakref.ref(array) for array in arrays]
    terms = Struct("Backup", count=4, parts=arrays[:1], lengths=arrays[1])
    total = compile_library(SOURCE).function("total", float).bind(terms).bind(arrays[2])
    terms.count = 2
    del arrays, terms
    gc.collect()
    assert all(array() is not None for array in watched)
    assert total() == 1112
    del total
    gc.collect()
    assert all(array() is None for array in watched)


@needs_gcc
def test_python_lays_a_struct_out_as_the_compiler_does():
    for kind in ("Controller", "Solver", "Program", "Law"):
        assert compile_library(SOURCE).function(f"size_of_{kind}", int)() == 8 * len(declared(kind))


@needs_gcc
def test_what_a_hook_raises_comes_out_of_the_call():
    deadline = Struct("Deadline", clock=Hook(lambda: 1 / 0))
    with pytest.raises(ZeroDivisionError):
        compile_library(SOURCE).function("called", float).bind(deadline, calls_back=True)()


def test_a_casadi_function_keeps_the_temporary_arrays_that_it_is_bound_to():
    x = ca.SX.sym("x", 3)
    function = ca.Function("doubled", [x], [2 * x])
    argument = np.arange(3.0)
    watched = weakref.ref(argument)
    result = np.zeros(3)
    run = bind(function, [argument], [result])
    del argument, function
    gc.collect()
    assert watched() is not None
    run()
    assert result.tolist() == [0, 2, 4]


@needs_gcc
def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        compile_library(SOURCE).function("total", float).bind(np.zeros((4, 2))[:, 0])


@pytest.mark.parametrize("kind", [mc.DoubleIntegrator, mc.Unicycle])
def test_parked_leaders_break_nothing_whatever_else_the_script_keeps_in_memory(kind):
    room = mc.Box([-2, -2], [2, 2])
    swarm = mc.Swarm(room, leader_law=lambda x, y: y - x, leaders=kind(2, max_input=1))
    model = mc.reduce(swarm, mc.Legendre(room, 1))
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [0, 0])], horizon=3, dt=0.1, constraints=[mc.Separation(0.5)])
    litter = [np.full(size, np.inf) for size in (1, 4) for _ in range(50)]
    steps = [mpc.step(0.1 * k, agents=[[0.1, 0], [-0.1, 0]], leaders=[[0, 0.5], [0, -0.5]]) for k in range(4)]
    assert [step.status for step in steps] == ["solved"] * 4
    assert np.isinf(np.concatenate(litter)).all()
