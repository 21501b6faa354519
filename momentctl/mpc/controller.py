"""The receding-horizon controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from math import isfinite
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import as_array, as_choice, as_count, as_instance, as_number, as_positive, as_vector
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.core.interrupts import interruptible
from momentctl.estimation.estimator import DirectEstimator, Estimator
from momentctl.estimation.sensor import Measurement
from momentctl.models.leaders_alone import whole_model
from momentctl.models.model import MomentModel, as_model
from momentctl.mpc import block
from momentctl.mpc.assembly import ON_FAILURE, SOLVERS, Settings, Specification
from momentctl.mpc.briefing import Order, briefed
from momentctl.mpc.decision import Decider, Snapshot
from momentctl.mpc.export import export_controller
from momentctl.mpc.receding import RecedingObjective
from momentctl.mpc.recording import Logbook
from momentctl.mpc.run import Run
from momentctl.mpc.saving import controller_tree, read_settings, read_snapshot
from momentctl.mpc.step import Step
from momentctl.mpc.stored_order import OrderReader
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import Goal
from momentctl.problem.objective import as_list
from momentctl.storage.container import Record, write_archive
from momentctl.trajectory.result import Plan

# Every step predicts over the whole delay, and no model is of use that far ahead.
_LONGEST_DELAY = 1000


class MPC:
    """Model predictive control of a population, through its moment `model`.

    Each step minimises, over the inputs u₁ … u_N of the horizon,

        Σₖ weight·‖outputₖ − referenceₖ‖² + effort·‖uₖ‖² + smoothness·‖uₖ − uₖ₋₁‖²

    and returns u₁. Limits on the inputs and their rates hold exactly. The leaders stay in the domain and out of walls.
    If gathering is all that is asked, a steering law can take the goal's place: the inputs then stay near the law's.

    Args:
        goals: `Track`, `Reach`, `Gather` and `Minimize` goals, or a `Plan` to follow.
        horizon: The number N of steps ahead.
        dt: The length of a step.
        effort, smoothness: Numbers, or one for each input.
        constraints: `Avoid`, `Separation` and `Limit` constraints.
        solver: "realtime" takes one Gauss–Newton step for each sample; "ipopt" solves to convergence.
        offset_gain: How much of each one-step prediction error enters the outputs' offset, from 0 to 1.
        on_failure: "raise", or "fallback" to go on with the last good plan, while it lasts, and flag the step.
        explore: Search for manoeuvres with no plan. For a `Gather` alone, a steering law is tuned at the first step.
            Otherwise each step samples some, and switches to one that is clearly better.
        estimator: A `KalmanFilter`. By default each measurement is taken as it comes.
        delay: The whole number of samples before an input takes effect.
        deadline: The seconds that a step may take. One that runs out of time returns the best safe input it has.
        start: The clock's reading at which plans, references, paths and `Time()` begin.
        seed: Fixes the samples of `explore`.
        clock: The function that gives the time in seconds, for `deadline` and `Step.seconds`.
        max_blind: After this long with no measurement of the population, the leaders brake until one comes.
        record: Keep the steps for `run`.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> line = mc.Box(-2, 2)
        >>> model = mc.reduce(mc.Swarm(line, input_matrix=1, max_input=1), mc.Legendre(line, 2))
        >>> mpc = mc.MPC(model, [mc.Track(mc.Centroid(), 1.5)], horizon=5, dt=0.2)
        >>> mpc.step(0, agents=np.array([[-0.1], [0.1]]))
        Step(t = 0, input (1), solved)
    """

    @interruptible()
    def __init__(
        self,
        model: MomentModel,
        goals: Any,
        *,
        horizon: int,
        dt: float,
        effort: ArrayLike = 1e-3,
        constraints: Sequence[Constraint] = (),
        smoothness: ArrayLike = 0.0,
        solver: str = "realtime",
        offset_gain: float = 0.7,
        on_failure: str = "raise",
        explore: bool = False,
        estimator: Estimator | None = None,
        delay: int = 0,
        deadline: float | None = None,
        seed: int = 0,
        clock: Callable[[], float] = perf_counter,
        start: float = 0.0,
        max_blind: float | None = None,
        record: bool = False,
    ) -> None:
        model = as_model(model)
        horizon = as_count("horizon", horizon)
        self._settings = _checked_settings(
            dt, solver, on_failure, estimator, offset_gain, delay, deadline, explore, start, seed, max_blind, clock
        )
        asked = as_list(goals)
        goals = [part for each in asked for part in (each.goals() if hasattr(each, "goals") else [each])]
        plan = asked[0] if len(asked) == 1 and isinstance(asked[0], Plan) else None
        self._build(Order(model, goals, plan, as_list(constraints), (effort, smoothness), horizon, bool(record)))

    def _build(self, order: Order) -> None:
        settings = self._settings
        objective, self._problem, self._brief = briefed(order, settings.dt, settings.delay, settings.explore)
        receding = RecedingObjective(order.model.swarm, objective, order.horizon, self.dt, time=self.dt)
        specification = Specification(self._problem.model, receding, self._problem.conditions)
        self._plan = order.plan
        self._logbook = Logbook(self.dt, self.delay, self.start) if order.record else None
        self._decide = Decider(self._problem, settings, self._brief, specification)

    @property
    def _specification(self) -> Specification:
        return self._decide.specification

    @property
    def model(self) -> MomentModel:
        """The model that predicts, with the parameters that were last set."""
        return whole_model(self._specification.model)

    @property
    def goals(self) -> tuple[Goal, ...]:
        """The goals as they stand."""
        return self._specification.receding.objective.goals

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints that were given, as they stand."""
        return self._specification.conditions.constraints[:-1]

    @property
    def horizon(self) -> int:
        """The number of steps ahead."""
        return self._problem.steps

    @property
    def dt(self) -> float:
        """The length of a step."""
        return self._settings.dt

    @property
    def delay(self) -> int:
        """The number of samples before an input takes effect."""
        return self._settings.delay

    @property
    def start(self) -> float:
        """The clock's reading at which plans, references, paths and `Time()` begin."""
        return self._settings.start

    @property
    def estimator(self) -> Estimator:
        """What turns measurements into the model's state."""
        return self._settings.estimator

    @property
    def compiled(self) -> bool:
        """Whether the prediction runs as generated C."""
        return self._decide.compiled

    def reset(self) -> None:
        """Forget the last plan, the offset and every estimate, so that the next step starts afresh."""
        self._decide.restore(None)

    def run(self) -> Run:
        """Return the steps since the last fresh start as a `Run`, for a controller that was built with `record`.

        Its agents are the filter's particles, or else those measured, and its times count from `start`.
        """
        if self._logbook is None or not self._logbook:
            raise InputError(
                f"run needs recorded steps, got {'record=False' if self._logbook is None else 'none yet'}. "
                "Build the MPC with record=True, and call step."
            )
        return self._logbook.run(self.model.swarm, self.goals)

    def update(
        self,
        goal: Goal | Constraint | int = 0,
        *,
        reference: Any = None,
        weight: ArrayLike | None = None,
        effort: ArrayLike | None = None,
        path: Callable[[float], ArrayLike] | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        smoothness: ArrayLike | None = None,
    ) -> None:
        """Change what is given, from the next step on. Nothing is traced or compiled again.

        If one change is refused, none is made.

        Args:
            goal: The goal or the constraint to change, or its index.
            reference, weight: For a goal.
            effort, smoothness: As in the constructor.
            path: For an `Avoid`.
            lower, upper: For a `Limit`.
            parameters: Name → value. A filter's estimate of such a parameter starts again from that value.
        """
        model, receding, conditions = self._specification
        memory = self._decide.struct.memory
        time = memory.time if memory.started else self.dt
        if any(value is not None for value in (reference, weight, effort, smoothness)):
            receding = receding.updated(goal, reference, weight, time, effort=effort, smoothness=smoothness)
        given = {"path": path, "lower": lower, "upper": upper}
        if changes := {name: value for name, value in given.items() if value is not None}:
            conditions = conditions.replace(goal, **changes)  # type: ignore[arg-type]
            # This checks the new path or limits now, rather than in the next step.
            conditions.data(np.array([time, time]))
        if parameters is not None:
            model = model.replace(parameters=parameters)
            conditions = conditions.for_swarm(model.swarm)
        self._decide.specify(Specification(model, receding, conditions), list(parameters or ()), reference is not None)

    def step(
        self,
        t: float,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        applied: ArrayLike | None = None,
    ) -> Step:
        """Return the input to apply from `t` on. A call that is not later than the last one starts afresh.

        With a filter or `max_blind`, giving neither agents nor moments means that the measurement was lost. A filter
        takes agents with a NaN as not seen, and keeps what it has learnt over a call up to a horizon too early.

        Args:
            agents: All agents or any sample of them, `(N, states)`, with optional `weights` `(N,)`. Masked rows
                are left out.
            moments: Instead of agents, the moments `(M,)` in the model's kernels.
            leaders: Their states `(count, states)`; or positions `(count, d)`, the rest being as predicted.
            applied: The input that really acted last, `(inputs,)`. By default the one that the controller gave.
        """
        step = self._step(t, Measurement(agents, moments, leaders, weights), applied)
        struct = self._decide.struct
        if self._logbook is not None and struct.memory.started:
            self._logbook.add(step, None if step.lost else agents, weights, afresh=bool(struct.report.fresh))
        return step

    def save(self, path: PathLike) -> None:
        """Write the controller to the .npz file `path`. What `load` makes of that goes on from the next step.

        References and paths that are functions are traced. Recorded steps and `clock` are not saved.
        """
        objective = self._specification.receding.objective
        penalties = (objective.effort, objective.smoothness)
        order = Order(
            self.model, self.goals, self._plan, self.constraints, penalties, self.horizon, self._logbook is not None
        )
        if self._brief is not None:
            order = order._replace(leads=bool(self._brief.leads), points=self._brief.points)
        write_archive(path, "controller", controller_tree(order, self._settings, self._decide.snapshot()))

    @classmethod
    def from_record(cls, record: Record) -> MPC:
        """Return the controller that `save` wrote."""
        mpc = object.__new__(cls)
        mpc._settings = _checked_settings(**read_settings(record))
        mpc._build(OrderReader(record).order)
        mpc._decide.restore(read_snapshot(record, mpc._decide.snapshot(), mpc.dt))
        return mpc

    def to_c(self, folder: PathLike, name: str = "controller") -> None:
        """Write this controller, started afresh, as C99: `name`.c and .h, a CMakeLists.txt and an example main.c.

        It is the code that `step` runs. It allocates nothing and needs only libm. The header states its interface and
        its memory. Whatever needs Python is refused: IPOPT, `explore`, and a user's own closure or estimator.
        """
        export_controller(self._problem, self._settings, self._brief, self._specification, folder, name)

    def to_control(self, *, agents: int | None = None, leader_states: bool = False, name: str = "mpc") -> Any:
        """Return a discrete-time block for `control.interconnect` that acts as calling `step` at each sample does.

        It reads the moments and the leaders' positions, named as `model.to_control()` names them. With `agents`
        it reads that many agents instead of the moments, and with `leader_states` the leaders' whole states.
        Its one state counts the steps, from 0.
        """
        return block.to_control(self._try, self.model, self.dt, agents, leader_states, name)

    def _try(self, snapshot: Snapshot | None, t: float, measurement: Measurement) -> tuple[Step, Snapshot]:
        """Return the step that would follow `snapshot`, and the one after it. The controller stays as it is."""
        own = self._decide.snapshot()
        try:
            self._decide.restore(snapshot)
            return self._step(t, measurement, None), self._decide.snapshot()
        finally:
            self._decide.restore(own)

    def _step(self, t: float, measurement: Measurement, applied: ArrayLike | None) -> Step:
        began = self._settings.clock()
        agents = measurement.agents
        if (
            self._settings.max_blind < np.inf
            and measurement.moments is None
            and (agents is None or np.size(agents) == 0)
        ):
            measurement = measurement._replace(
                agents=np.ma.masked_all((1, self.model.swarm.states.dimension)), weights=None
            )
        if applied is not None:
            size = self.model.input_size
            given = as_array("applied", applied)
            # Inputs may come leader by leader.
            applied = np.ascontiguousarray(as_vector("applied", given.ravel() if given.size == size else given, size))
        # The general check is slow enough to show in the fastest steps.
        time = float(t) if isinstance(t, float) and isfinite(t) else as_number("t", t)
        return self._decide(time, measurement, applied, began)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_decide": (self._specification, self._decide.snapshot())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        specification, snapshot = state["_decide"]
        self._decide = Decider(self._problem, self._settings, self._brief, specification)
        self._decide.restore(snapshot)

    def __repr__(self) -> str:
        receding = ", ".join(map(repr, (*self.goals, *self.constraints)))
        return f"MPC({receding}; {self.horizon} steps of {self.dt:g}, {self._settings.solver}, on {self.model!r})"


def _checked_settings(
    dt: float,
    solver: str,
    on_failure: str,
    estimator: Estimator | None,
    offset_gain: float,
    delay: int,
    deadline: float | None,
    explore: bool,
    start: float,
    seed: int,
    max_blind: float | None,
    clock: Callable[[], float] = perf_counter,
) -> Settings:
    estimator = DirectEstimator() if estimator is None else estimator
    settings = Settings(
        dt=as_positive("dt", dt),
        solver=as_choice("solver", solver, SOLVERS),
        on_failure=as_choice("on_failure", on_failure, ON_FAILURE),
        estimator=as_instance("estimator", estimator, Estimator, "KalmanFilter(), or leave it out"),
        offset_gain=as_positive("offset_gain", offset_gain, zero=True),
        delay=as_count("delay", delay, least=0),
        deadline=None if deadline is None else as_positive("deadline", deadline),
        explore=bool(explore),
        start=as_number("start", start),
        seed=as_count("seed", seed, least=0),
        clock=clock,
        max_blind=np.inf if max_blind is None else as_positive("max_blind", max_blind, zero=True),
    )
    if settings.offset_gain > 1:
        raise InputError(f"offset_gain must be at most 1, got {settings.offset_gain:g}. Lower it.")
    if settings.delay > _LONGEST_DELAY:
        raise InputError(f"delay must be at most {_LONGEST_DELAY} samples, got {delay}. Count samples of dt.")
    if not callable(clock):
        raise InputError(f"clock must be a function that gives seconds, got {clock!r}. Pass time.perf_counter.")
    return settings
