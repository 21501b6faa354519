"""Predict a model along held inputs, with the sensitivities that an optimiser needs."""

from collections.abc import Sequence
from typing import Any, Protocol

import casadi as ca

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.ode import DivergenceError
from momentctl.native import Library, Struct, compile_library, installed, routine, will_compile
from momentctl.native.source import fast_c, gcc_options, macros, work_size

TOLERANCE = 1e-2
"""The largest correction of a step, relative to each state's scale. What is left after it is far smaller."""


class Flow(Protocol):
    """What a roll-out needs of a model."""

    swarm: Swarm
    state_size: int
    moving_size: int
    input_size: int

    @property
    def flow(self) -> tuple[ca.Function, ca.Function]: ...

    @property
    def confine(self) -> ca.Function: ...

    @property
    def native_rollout(self) -> Library | None: ...

    def scale(self, state: Array, length: float | None = None) -> Array: ...


class Rollout:
    """Integrates ẋ = f(x, u) over `steps` held inputs, each of `checks` intervals (1 or 2), K in all.

    Each call overwrites the results. The method is in `rollout.c`.

    Attributes:
        states: `(K + 1, state_size)`.
        transitions: The derivative of the n moving states at the end of each interval, in those at the start of its
            step and in that step's input, transposed: `(K, n + m, n)`.
        compiled: Whether the model runs as C.
        struct: The `Rollout` of `rollout.c`. If it is to be `standalone`, it leaves the compiling to the user.
    """

    def __init__(
        self, model: Flow, steps: int, checks: int, tolerance: float = TOLERANCE, standalone: bool = False
    ) -> None:
        if checks not in (1, 2):
            raise ValueError(f"A step has one or two intervals, not {checks}.")
        self._model = model
        self._tolerance = tolerance
        functions = _functions(model)
        library = None if standalone else model.native_rollout
        self.compiled = library is not None
        fields: dict[str, Any] = {function.name(): routine(function) for function in functions if library is None}
        if library is not None:
            fields["compiled"] = library.function("rollout", int)
            fields["work_size"] = work_size(functions)
            fields["index_count"] = max(function.sz_iw() for function in functions)
        self.struct = Struct(
            "Rollout",
            steps=steps,
            checks=checks,
            moving=model.moving_size,
            input_size=model.input_size,
            state_size=model.state_size,
            affine_input=_has_affine_input(functions[1]),
            walls=len(functions) > 2,
            **fields,
        )
        self.states = self.struct.states
        self.transitions = self.struct.transitions[:, :, : model.moving_size]

    def __call__(self, start: Array, inputs: Array, time: float, dt: float, length: float | None = None) -> None:
        """Predict from `start` at `time` for `inputs` `(steps, m)`, each held for `dt`, or raise `DivergenceError`."""
        struct = self.struct
        struct.states[0] = start
        struct.inputs[:] = inputs
        struct.allowed[:] = self._tolerance * self._model.scale(start, length)
        integrate = installed("solver").function("rollout", int).bind(struct, calls_back=True)
        if (done := integrate(struct.steps, struct.checks, float(dt), False)) < struct.steps:
            raise divergence(time + dt * done)


def divergence(time: float) -> DivergenceError:
    """Return the error for a prediction that has diverged at `time`."""
    return DivergenceError(
        f"The model's prediction diverged at t = {time:.4g}. Check it with validate, or look less far.", time
    )


def compile_rollout(model: Flow) -> Library | None:
    """Return the integrator compiled for `model`, or `None` without a compiler or for a very large model."""
    functions = _functions(model)
    return compile_library(rollout_source(functions), "the model") if will_compile("the model", functions) else None


def rollout_source(functions: Sequence[ca.Function]) -> str:
    """Return the C of the integrator for a model's rate, its linearisation and, with walls or exits, `confine`."""
    rate = functions[0]
    constants = {
        "FIXED_SIZES": 1,
        "N": rate.numel_out(0),
        "M": rate.numel_in(1),
        "STATE": rate.numel_in(0),
        "POINTERS": max(max(function.sz_arg(), function.sz_res()) for function in functions),
    }
    model = fast_c("model", functions)
    if len(functions) == 2:
        model += "#define confine(arguments, results, ...) ((void)arguments, (void)results)\n"
    # At -O3, GCC takes twice as long, as it unrolls CasADi's many small copying loops for no gain.
    options = gcc_options("O2", "vect-cost-model=cheap")
    return f'{options}{macros(constants)}{model}#include "models/rollout.c"\n'


def _has_affine_input(linearize: ca.Function) -> bool:
    """Return whether the rate is f(x) + B u with a constant B, so that a new input needs no new evaluation."""
    n = linearize.size1_out(1)
    varying = (row for argument in (0, 1) for row in linearize.jac_sparsity(1, argument).row())
    # The Jacobian is stored by columns, so those of the input come after the first n² entries.
    return max(varying, default=0) < n * n


def _functions(model: Flow) -> tuple[ca.Function, ...]:
    return (*model.flow, model.confine) if model.swarm.equations.bounded else model.flow
