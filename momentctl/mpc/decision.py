"""One step of the controller: hand `controller.c` the measurement, serve its hooks, and report what it has decided."""

import gc
from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.core.errors import InfeasibleError, InputError, SolverError, warn_accuracy
from momentctl.core.threads import OneThread
from momentctl.estimation.estimator import Estimate, Past
from momentctl.estimation.sensor import FAULTS, Measurement, collected
from momentctl.models.leaders_alone import whole_state
from momentctl.mpc.assembly import SOLVER_SHARE, Assembly, Settings, Specification
from momentctl.mpc.conditions import already_broken
from momentctl.mpc.exploring import Exploration, Explorer
from momentctl.mpc.pilot import Brief, set_law
from momentctl.mpc.step import STATUSES, Planned, Step
from momentctl.native import Hook
from momentctl.native.workspace import compile_laws, compiling_program, kept, program
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.lengths import Lengths
from momentctl.search.search import model_cloud
from momentctl.solvers.gauss_newton import OUTCOMES, GaussNewton
from momentctl.solvers.step import StepSolver
from momentctl.solvers.transcription import Task, Transcription


class Notes(NamedTuple):
    """What Python remembers beside the block of memory.

    Attributes:
        estimate: That of a user's own estimator.
        explored: What the explorer keeps.
        planned: The last good plan.
    """

    estimate: Estimate | None = None
    explored: Exploration | None = None
    planned: Planned | None = None


class Snapshot(NamedTuple):
    """A controller between two steps: a copy of what its block remembers, by name, and its `notes`."""

    arrays: dict[str, Array]
    notes: Notes


class Decider:
    """A running controller. A step that raises leaves it as it was."""

    def __init__(
        self, problem: Transcription, settings: Settings, brief: Brief | None, specification: Specification
    ) -> None:
        self._problem = problem
        self._settings = settings
        self._brief = brief
        self.specification = specification
        with compiling_program("controller"):
            self._assembly = assembly = Assembly(problem, settings, brief, specification, standalone=False)
            compile_laws(assembly.struct)
        self.struct = struct = assembly.struct
        self.compiled = assembly.workspace.rollout.compiled
        self._observer = assembly.observer
        self._library = self._observer.library = program("controller", struct, compiled=True)
        self._take_step = self._library.function("take_step", int).bind(struct, calls_back=True)
        self._kept = kept(struct)
        self._reported = struct.report.numbers()
        self._drive = struct.supervisor and struct.supervisor.memory.fields
        self._notes = self._next = Notes()
        self._error: SolverError | None = None
        self._nodes = settings.start + np.linspace(0, problem.steps * settings.dt, problem.intervals + 1)
        self._one_thread = OneThread()

        explores = settings.explore and not (brief and brief.leads)
        if explores or settings.solver == "ipopt":
            newton = GaussNewton(problem, workspace=assembly.workspace, library=self._library)
            self._solver = StepSolver(newton, settings.solver == "ipopt", settings.clock)
            self._explorer = Explorer(problem, self._solver, settings.seed, settings.clock) if explores else None
            struct.refine = Hook(self._refine)
        if assembly.foreign is not None:
            struct.observe_in_python = Hook(self._observe)
        if struct.supervisor is not None:
            struct.supervisor.find_cloud = Hook(self._find_cloud)
        if brief is not None:
            struct.brake.find_law = Hook(self._find_law)
            struct.brake.history = np.zeros((problem.intervals + 1) * struct.brake.points.size)

    def snapshot(self) -> Snapshot:
        """Return all that it remembers."""
        return Snapshot({name: array.copy() for name, array in self._kept.items()}, self._notes)

    def restore(self, snapshot: Snapshot | None) -> None:
        """Go on from `snapshot`, or without one start afresh."""
        self.struct.memory.started = self.struct.solver.interrupted = 0
        self._notes = Notes() if snapshot is None else snapshot.notes
        for name, array in () if snapshot is None else snapshot.arrays.items():
            self._kept[name][...] = array

    def specify(self, specification: Specification, parameters: list[str], moved: bool) -> None:
        """Go on with `specification`, in which those `parameters` were set, and a reference may have `moved`."""
        if parameters and self._assembly.foreign is not None and self._notes.estimate is not None:
            estimate = self._assembly.foreign.with_parameters(self._notes.estimate, specification.model, parameters)
            self._notes = self._notes._replace(estimate=estimate)
        self._assembly.specify(specification, self.specification)
        self._observer.set_parameters(specification.model, parameters)
        self.specification = specification
        if moved:
            self.struct.memory.scaled = 0

    def __call__(self, reading: float, measurement: Measurement, applied: Array | None, began: float) -> Step:
        """Return the step at the user's clock `reading`. `began` is when it was called."""
        if self._settings.deadline is None:
            return self._step(reading, measurement, applied, began)
        self.struct.solver.deadline.until = began + SOLVER_SHARE * self._settings.deadline
        # A full round of garbage collection takes longer than a typical deadline.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return self._step(reading, measurement, applied, began)
        finally:
            if collecting:
                gc.enable()

    def _step(self, reading: float, measurement: Measurement, applied: Array | None, began: float) -> Step:
        struct = self.struct
        start = self._settings.start
        if not struct.memory.fields.started and reading - start > self.specification.receding.end:
            warn_accuracy(
                f"The first step is at t = {reading:g}, after the end of the plan that began at {start:g}. "
                f"Pass MPC(..., start={reading:.15g}) to have the plan begin now."
            )
        if self._assembly.foreign is None:
            self._observer.load(measurement)
        self._measurement = (reading - start, measurement)
        self._next = self._notes
        self._error = None
        struct.backup.fields.taken = False
        try:
            status = self._take_step(reading, self._observer.sensor.measured, applied, False)
            while not all(map(self._assembly.signals.still_holds, self._assembly.traced)):
                self._assembly.traced = [signal for signal in self._assembly.traced if signal.law]
                self._library.function("undo_step")(struct)
                self._next = self._notes
                self._error = None
                status = self._take_step(reading, self._observer.sensor.measured, applied, False)
            if not 0 <= status < len(STATUSES):
                raise self._refusal(-status, reading) if status < 0 else self._failure()
            step = self._report(reading, STATUSES[status], began)
        except BaseException:
            self._library.function("undo_step")(struct)
            raise
        self._notes = self._next
        return step

    def _report(self, reading: float, status: str, began: float) -> Step:
        struct = self.struct
        model = self.specification.model
        restarted, fresh, timed_out, steered, lost, outside, mismatch, doubt, broken, _ = self._reported.tolist()
        if fresh:
            self._observer.check_reduction()
        if status != "fallback" or self._next.planned is None:
            self._next = Notes(*self._next[:2], self._planned(bool(steered) and status != "fallback"))
        failure = self._what_is_wrong(status, bool(timed_out), bool(broken)) if status != "solved" or timed_out else ""
        estimate, _, planned = self._next
        assert planned is not None
        particles, uncertainty = self._observer.cloud()
        fault = self._observer.sensor.doubt() if doubt else ""
        if estimate is not None:
            population = estimate.population
            particles = None if population.belief is None else np.array(population.agents)
            uncertainty = population.uncertainty
            fault = estimate.fault
        state = struct.observer.memory.state
        externals = model.swarm.externals
        drive = self._drive
        watched = drive is not None and drive.watching
        return Step._of(
            time=reading,
            input=struct.memory.sent[-1].copy(),
            status=status,
            failure=f"{failure} {fault}".strip(),
            outside=int(outside),
            mismatch=mismatch,
            restarted=bool(restarted),
            timed_out=bool(timed_out),
            lost=bool(lost),
            state=whole_state(model, state),
            parameters=externals.unpack(state[model.parameter_rows].copy()) if externals.members else {},
            uncertainty=uncertainty,
            particles=particles,
            progress=(1 - min(drive.left / drive.first, 1) if drive.left else 1.0) if watched else None,
            stalled=bool(watched and drive.stalled),
            steered=status != "stopped" and planned.steered is not None,
            _planned=planned,
            seconds=self._settings.clock() - began,
        )

    def _planned(self, steered: bool) -> Planned:
        struct = self.struct
        memory = struct.memory
        cloud = None
        if steered:
            law = struct.brake.memory
            shape = (len(self._nodes), int(law.count), law.width)
            points = struct.brake.history[: np.prod(shape)].reshape(shape)
            cloud = WeightedPoints(points.copy(), law.weights[: shape[1]].copy())
        return Planned(
            *self.specification,
            (memory.corners.copy(), memory.fields.spread),
            (memory.fields.plan_time, self._nodes),
            memory.states.copy(),
            memory.inputs.copy(),
            memory.observed.copy(),
            struct.goals.references.copy(),
            struct.goals.fading.copy(),
            struct.solver.task.previous.copy(),
            cloud,
        )

    def _conditions(self) -> ConstraintSet:
        """Return the constraints, scaled to the task."""
        memory = self.struct.memory
        conditions = self.specification.conditions
        return conditions.scaled(Lengths(conditions.swarm, memory.corners.copy(), memory.spread))

    def _what_is_wrong(self, status: str, timed_out: bool, broken_now: bool) -> str:
        struct = self.struct
        if status == "fallback":
            return str(self._failure())
        broken = ""
        if broken_now:
            agents = lambda: collected(self._library, struct.observer.agents)[0]  # noqa: E731
            broken = already_broken(struct.conditions, self._conditions(), struct.memory.time, agents)
        if status == "stopped":
            return f"No agent has been measured within max_blind. {broken}".strip()
        if not broken and (ahead := self._worst_ahead()):
            when = ahead.time + self._settings.start
            broken = f"{ahead.constraint} will be broken at t = {when:.4g}, unless a later step mends that."
        return f"The deadline cut the solve short. {broken}".strip() if timed_out else broken

    def _worst_ahead(self) -> InfeasibleError | None:
        solver = self.struct.solver
        return self._conditions().worst(solver.task.time + self._nodes[1:] - self._settings.start, solver.best.rows)

    def _failure(self) -> SolverError:
        """Return why no plan was found."""
        outcome = int(self.struct.report.outcome)
        infeasible = self._worst_ahead() if outcome == OUTCOMES["INFEASIBLE"] else None
        return self._error or infeasible or self._assembly.workspace.failure(outcome)

    def _refusal(self, fault: int, reading: float) -> Exception:
        if fault == FAULTS["BAD_TIME"]:
            return InputError(f"t must be a time of ordinary size, got {reading:g}. Pass seconds.")
        if fault == FAULTS["BAD_REFERENCE"]:
            return InputError(
                f"references and paths must be finite, got NaN or infinity after t = {reading:g}. Guard them."
            )
        return self._observer.error(fault)

    # The hooks, which run within a step.

    def _observe(self) -> int:
        """Have a user's own estimator take in the measurement."""
        time, measurement = self._measurement
        known = self.struct.observer.past
        past = None
        if known.known and self._next.estimate is not None:
            forecast = known.forecast.copy() if known.has_forecast else None
            past = Past(
                self._next.estimate, known.elapsed, known.applied.copy(), known.expected.copy(), forecast, known.reach
            )
        if past is None and self._settings.max_blind < np.inf and measurement.moments is None:
            self._observer.load(measurement)
            if not self._observer.sensor.measured.count:
                self._next = self._next._replace(estimate=None)
                return FAULTS["NOTHING_TO_START_FROM"]
        model = self.specification.model
        with self._one_thread():
            estimate = self._assembly.foreign(model, time, measurement, past, bool(self.struct.strict))
        self._observer.remember(estimate)
        self._next = self._next._replace(estimate=estimate)
        return FAULTS["NO_FAULT"]

    def _task(self) -> Task:
        posed = self.struct.solver.task
        names = ("start", "references", "roots", "prices", "previous", "offsets", "margins", "data", "anchor")
        return Task(
            **{name: getattr(posed, name).copy() for name in names},
            **dict(zip(("effort", "smoothness", "pull"), posed.penalties.copy(), strict=True)),
            time=posed.time,
            dt=posed.dt,
            elapsed=posed.elapsed,
            conditions=self._conditions(),
        )

    def _refine(self) -> int:
        """Take the solver's result further, by IPOPT or by exploring, and return the outcome."""
        report = self.struct.report
        solver = self.struct.solver
        task = self._task()
        try:
            with self._one_thread():
                if self._explorer is None or report.steered:
                    solution = self._solver.result(task, int(report.outcome))
                else:
                    last = None if report.fresh else self._next.explored
                    solution, explored = self._explorer(task, int(report.outcome), last, solver.deadline.until)
                    self._next = self._next._replace(explored=explored)
        except SolverError as error:
            self._error = error
            if not isinstance(error, InfeasibleError) or error.best is None:
                return OUTCOMES["BROKE_DOWN"]
            solution, error.best = error.best, None
        self._assembly.workspace.set_best(task, solution)
        return OUTCOMES["FOUND" if self._error is None else "INFEASIBLE"]

    def _find_cloud(self) -> None:
        supervisor = self.struct.supervisor
        with self._one_thread():
            points, weights = model_cloud(self.specification.model, self.struct.observer.memory.state)
        chosen = np.argsort(-weights, kind="stable")[: supervisor.capacity]
        supervisor.count = count = len(chosen)
        supervisor.points[:count] = points[chosen]
        supervisor.weights[:count] = weights[chosen] / weights[chosen].sum()

    def _find_law(self) -> None:
        assert self._brief is not None
        supervisor = self.struct.supervisor
        cloud = WeightedPoints(
            supervisor.points[: supervisor.count].copy(), supervisor.weights[: supervisor.count].copy()
        )
        with self._one_thread():
            law = self._brief.own_law(self._task(), cloud, bool(supervisor.pilot.tuned), self._settings.seed)
        set_law(supervisor.pilot, law, self._settings.dt)
