"""Put a controller's block of memory together: the `Controller` of `controller.c`, with all that it leads to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from momentctl.estimation.estimator import DirectEstimator, Estimator, Observer
from momentctl.models.model import MomentModel
from momentctl.models.reduction import is_native
from momentctl.mpc.conditions import conditions_struct, set_data
from momentctl.mpc.pilot import Brief, pilot_struct, supervisor_struct
from momentctl.mpc.receding import RecedingObjective
from momentctl.mpc.signals import Signals
from momentctl.native import Struct
from momentctl.native.laws import law_of, python_law
from momentctl.native.workspace import arrays_of, memories
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.solvers.gauss_newton import SolverWorkspace
from momentctl.solvers.transcription import Transcription
from momentctl.trajectory.pens import Pens

SOLVERS = ("realtime", "ipopt")
ON_FAILURE = ("raise", "fallback")

SOLVER_SHARE = 0.9
"""The share of a deadline that the solver may use up. The rest is for packing the result, and for jitter."""

# The points that stand for a crowd of which nothing is known.
_UNSEEN = 100


class Settings(NamedTuple):
    """The checked arguments of `MPC` that never change."""

    dt: float
    solver: str
    on_failure: str
    estimator: Estimator
    offset_gain: float
    delay: int
    deadline: float | None
    explore: bool
    start: float
    seed: int
    clock: Callable[[], float]
    max_blind: float


class Specification(NamedTuple):
    """What `MPC.update` may change between steps: the model's parameters, the goals and the constraints."""

    model: MomentModel
    receding: RecedingObjective
    conditions: ConstraintSet


class Assembly:
    """The controller of `problem` as structs. One that is `standalone` is for export, and needs no Python if it can.

    Attributes:
        struct: The `Controller`.
        observer: The one whose struct that has.
        traced: The signals whose law stands for a function of Python's.
        foreign: The estimator's own, if a user's code is in it; else `None`.
    """

    def __init__(
        self,
        problem: Transcription,
        settings: Settings,
        brief: Brief | None,
        specification: Specification,
        standalone: bool,
    ) -> None:
        model = problem.model
        swarm = model.swarm
        dt = settings.dt
        self.signals = Signals(problem.steps * dt, standalone)
        self.workspace = SolverWorkspace(problem, settings.clock, real_time=True, standalone=standalone)
        self.workspace.struct.task.dt = dt
        attached: Any = settings.estimator.attach(problem, dt, settings.offset_gain)
        self.foreign: Any = None if issubclass(type(attached), Observer) and attached.is_native else attached
        self.observer: Observer = attached if self.foreign is None else DirectEstimator().attach(problem, dt, 0.0)
        # An exported controller brakes on bad input.
        brakes = standalone or settings.max_blind < np.inf
        pilot = pilot_struct(problem, brief, dt) if brakes or brief else None
        pens = Pens(specification.receding.objective)
        n = swarm.states.dimension
        d = swarm.domain.dimension
        self.struct = struct = Struct(
            "Controller",
            **problem.sizes("Controller"),
            delay=settings.delay,
            falls_back=settings.on_failure == "fallback",
            learns=attached.learns,
            forgets_law=brief is not None and brief.law is None,
            start=settings.start,
            max_blind=settings.max_blind,
            memory=Struct(
                "ControllerMemory", **problem.sizes("ControllerMemory"), depth=settings.delay + 1, dimension=d
            ),
            observer=self.observer.struct,
            solver=self.workspace.struct,
            conditions=conditions_struct(problem, standalone),
            supervisor=supervisor_struct(pens, n, brief, pilot, settings.deadline is None) if pens else None,
            brake=pilot,
            scale=_scale_law(model),
            extent=None if standalone else _extent_law(model),
            rest=swarm.rest,
            unseen=swarm.expelled(swarm.states.sample(_UNSEEN)) if brakes else None,
            unseen_count=_UNSEEN,
            report=Struct("Report"),
        )
        parts: list[Any] = [
            part for memory in memories(struct).values() for part in (memory, *arrays_of(memory).values())
        ]
        lengths = [(part.numbers() if isinstance(part, Struct) else part).size for part in parts]
        struct.backup = Struct("Backup", count=len(parts), size=sum(lengths), parts=parts, lengths=lengths)
        self.specify(specification, None)
        self.observer.model = specification.model
        self.observer.struct.context[:-1] = specification.model.swarm.externals.vector

    def specify(self, specification: Specification, last: Specification | None) -> None:
        """Give the struct the goals and the constraints of `specification`, as far as they differ from the `last`."""
        _, receding, conditions = specification
        if last is None or receding is not last.receding:
            self.struct.goals = receding.struct(conditions, self.signals)
            self.workspace.set_penalties(receding.objective.effort, receding.objective.smoothness)
        if last is None or conditions.constraints is not last.conditions.constraints:
            set_data(self.struct.conditions, conditions, self.signals)
        self.signals.building = False
        signals = [goal.reference for goal in self.struct.goals.goals] + [
            each.data for each in self.struct.conditions.constraints
        ]
        self.traced = [signal for signal in signals if signal.law and signal.hook]
        self.struct.solver.interrupted = False


def _scale_law(model: Any) -> Struct:
    """Return `model.scale` as a law of a state and a length."""
    if model.size and not is_native(model, "population_scale", "_population_scale", "scale"):
        return python_law(
            lambda state, length: model.scale(state, length.item()), [model.state_size, 1], model.moving_size
        )
    state = ca.SX.sym("state", model.state_size)
    length = ca.SX.sym("length")
    team = model.swarm.team
    half_widths = ca.vertcat(ca.repmat(length, team.dimension), *model.swarm.states.half_widths[team.dimension :])
    scale = ca.SX.ones(model.moving_size)
    if model.size:
        scale[: model.size] = model.scale_function(state, half_widths)
    for row in (model.size + team.position_rows).tolist():
        scale[row] = length
    return law_of(ca.Function("scale", [state, length], [scale]))


def _extent_law(model: MomentModel) -> Struct:
    d = model.domain.dimension
    return python_law(
        lambda state: ca.vertcat(*model.centroid_and_covariance(state)).full().ravel(), [model.state_size], d + d * d
    )
