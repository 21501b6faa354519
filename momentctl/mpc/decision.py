"""One step of the controller, from a measurement and a memory to an input and the next memory."""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InfeasibleError, SolverError, warn_accuracy
from momentctl.core.threads import OneThread
from momentctl.estimation.estimator import Estimate, Estimator
from momentctl.estimation.sensor import Measurement
from momentctl.models.model import MomentModel
from momentctl.mpc.braking import Brake
from momentctl.mpc.exploring import Explorer
from momentctl.mpc.leaders_alone import whole_state
from momentctl.mpc.memory import ExpectedOutputs, Memory, Predictor
from momentctl.mpc.pilot import Brief, Pilot, anchored
from momentctl.mpc.prediction import SteeredPrediction
from momentctl.mpc.present import PresentCheck
from momentctl.mpc.receding import RecedingObjective
from momentctl.mpc.step import Prediction, Step
from momentctl.mpc.supervisor import Supervisor, estimated_cloud
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.lengths import Lengths
from momentctl.solvers.realtime import StepSolver
from momentctl.solvers.transcription import Solution, Task, Transcription
from momentctl.trajectory.pens import Pens

# The share of a deadline that the solver may use up. The rest is for packing the result, and for jitter.
_SOLVER_SHARE = 0.9
# Stamps are multiples of dt only up to this share of it.
_ROUNDING = 1e-6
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


class Decider:
    """The compiled functions and buffers that a step needs. It remembers nothing, so any step can be discarded."""

    def __init__(self, problem: Transcription, settings: Settings, pens: Pens, brief: Brief | None) -> None:
        self._problem = problem
        self._settings = settings
        self.solver = StepSolver(problem, converged=settings.solver == "ipopt", clock=settings.clock)
        self.observer = settings.estimator.attach(problem, settings.dt, settings.offset_gain)
        self._predictor = Predictor(problem, self.observer, settings.dt, settings.delay)
        explores = settings.explore and not (brief and brief.leads)
        self._explorer = Explorer(problem, self.solver, settings.seed, settings.clock) if explores else None
        self._pilot = brief and Pilot(brief, settings.dt, settings.seed)
        horizon = problem.steps * settings.dt
        self._supervisor = Supervisor(pens, self._pilot, horizon, settings.deadline is None) if pens else None
        self._brake = Brake(problem) if settings.max_blind < np.inf else None
        self._broken_now = PresentCheck(problem.conditions)
        self._scaled: tuple[Any, ...] = (None, None)
        self._nodes = np.linspace(0, problem.steps * settings.dt, problem.intervals + 1)
        # Limiting BLAS's threads takes a tenth of the fastest steps, which do not need it.
        all_in_c = self.solver.compiled and settings.solver == "realtime" and not (settings.explore or pens)
        self._guards: list[Callable[[], Any]] = [] if all_in_c and not self.observer.uses_blas else [OneThread()]
        if settings.deadline is not None:
            self._guards.append(_no_collection)

    def __call__(self, *arguments: Any) -> tuple[Step, Memory | None]:
        """Return `_step(*arguments)`, kept from threads and from garbage collection where those would slow it."""
        if not self._guards:
            return self._step(*arguments)
        with ExitStack() as stack:
            for guard in self._guards:
                stack.enter_context(guard())
            return self._step(*arguments)

    def _step(
        self,
        specification: Specification,
        last: Memory | None,
        reading: float,
        measurement: Measurement,
        applied: Array | None,
        began: float,
    ) -> tuple[Step, Memory | None]:
        """Return the step at the user's clock `reading`, and the memory after it. `began` is when it was called."""
        settings = self._settings
        t = reading - settings.start
        restarted = last is not None and t <= last.time
        # A frame that has come late is no reason to forget what a filter has learnt.
        late = last is not None and self.observer.learns and last.time - t <= self._nodes[-1]
        memory = None if restarted and not late else last
        if last is None and t > specification.receding.following.end:
            warn_accuracy(
                f"The first step is at t = {reading:g}, after the end of the plan that began at {settings.start:g}. "
                f"Pass MPC(..., start={reading:.15g}) to have the plan begin now."
            )
        sent, elapsed = self._inputs_so_far(last, t, applied, memory is not None)
        past = None if memory is None else self._predictor.past(memory, t, sent[0] if applied is None else applied)
        # A run must start inside the domain, but a controller that is to fall back must survive a repeated stamp.
        strict = memory is None and not (restarted and settings.on_failure == "fallback")
        until = np.inf if settings.deadline is None else began + _SOLVER_SHARE * settings.deadline
        # Before the first measurement the crowd may be anywhere. The leaders wait, and nothing is remembered.
        waiting = memory is None and self._brake is not None and measurement.is_masked
        if waiting:
            swarm = specification.model.swarm
            measurement = measurement._replace(agents=swarm.expelled(swarm.states.sample(_UNSEEN)), weights=None)
        estimate = self.observer(specification.model, t, measurement, past, strict)
        if waiting:
            estimate = estimate._replace(lost=True)
        try:
            after, status, failure = self._planned(specification, memory, t, estimate, sent, elapsed, until)
        except SolverError as error:
            if settings.on_failure == "raise" or not (older := self._fallback(last, t, estimate, sent, elapsed)):
                raise
            after = older
            status = "fallback"
            failure = str(error)
        population = estimate.population
        externals = specification.model.swarm.externals
        step = Step(
            time=reading,
            input=after.sent[-1].copy(),
            status=status,
            failure=f"{failure} {estimate.fault}".strip(),
            prediction=after.prediction,
            outside=estimate.outside,
            mismatch=population.reduced.mismatch,
            restarted=restarted,
            timed_out=after.current and after.solution.timed_out,
            lost=estimate.lost,
            state=whole_state(specification.model, estimate.state),
            parameters=externals.unpack(population.parameters.copy()) if externals.members else {},
            uncertainty=population.uncertainty,
            particles=None if population.belief is None else np.array(population.agents),
            progress=after.herding and after.herding.progress.share,
            stalled=after.herding is not None and after.herding.progress.stalled,
            steered=status != "stopped" and isinstance(after.prediction, SteeredPrediction),
            _posed=after.posed,
            seconds=settings.clock() - began,
        )
        return step, None if waiting else after

    def _planned(
        self,
        specification: Specification,
        memory: Memory | None,
        t: float,
        estimate: Estimate,
        sent: tuple[Array, ...],
        elapsed: float,
        until: float,
    ) -> tuple[Memory, str, str]:
        """Return the memory that holds a new plan, the step's status, and what is wrong."""
        following = specification.receding.following
        signals = estimate.observed.take(self._problem.tracked)
        seen = (-np.inf if memory is None else memory.seen) if estimate.lost else t
        stopped = t - seen > self._settings.max_blind + _ROUNDING * self._settings.dt
        lead = following.lead(t, signals) if memory is None else memory.lead
        lag = following.lag(t, signals, lead)
        lengths = (memory and memory.lengths) or specification.receding.lengths(
            self.observer.lengths(estimate), t - lag
        )
        task = self._task(specification, lengths, t, estimate, sent, elapsed, lag)
        broken = self._broken_now(task.conditions, t, estimate)
        herding = None if memory is None else memory.herding
        proposal = explored = None
        braking = self._brake(task) if self._brake is not None and stopped else None
        if self._supervisor is not None and seen > -np.inf:
            cloud = estimated_cloud(specification.model, estimate)
            herding = self._supervisor(herding, task, cloud, following.departure(signals), stopped)
            if self._pilot is not None and (law := herding.steering) is not None:
                proposal = self._pilot.propose(law, task, cloud, estimate.state, sent, braking)
        try:
            if braking is not None:
                solution = self.solver.newton.evaluate(self._problem.without_goals(task), braking)
            elif proposal is not None:
                # The proposal is nearly the solution, unless it is to be smoothed.
                nearly = not task.smoothness.any()
                solution = self.solver(anchored(self._problem, task, proposal), proposal.inputs, nearly, until)
            else:
                solution, explored = self._solve(specification, task, memory, lag, until)
        except InfeasibleError as error:
            # No input puts a leader back within its limits at once. The one that comes nearest is the one to give.
            solution = error.best
            error.best = None
            if solution is None or not self._broken_now.by_leaders(task.conditions):
                raise
        first = self._problem.checks
        forecast = ExpectedOutputs(task.time + task.dt, solution.observed[first] - task.offsets[first])
        earlier = () if memory is None else memory.forecasts
        prediction = Prediction.of(specification.model, task.conditions, task, solution, self._settings.start)
        after = Memory(
            time=t,
            estimate=estimate.without_agents(),
            sent=(*sent[1:], solution.inputs[0]),
            solution=solution,
            prediction=prediction if proposal is None else SteeredPrediction(prediction, proposal.cloud),
            current=True,
            forecasts=(*earlier, forecast)[-len(sent) :],
            lengths=lengths,
            lead=lead,
            explored=explored,
            herding=herding,
            seen=seen,
            posed=(specification.receding.objective, task),
            fresh=memory is None,
        )
        if stopped:
            return after, "stopped", f"No agent has been measured within max_blind. {broken}".strip()
        if not solution.timed_out:
            return after, "violated" if broken else "solved", broken
        # Only a solver that has run out of time returns a plan that breaks a hard row.
        if not broken and (ahead := task.conditions.worst(after.prediction.time[1:], solution.rows)):
            broken = f"{ahead.constraint} will be broken at t = {ahead.time:.4g}, unless a later step mends that."
        return after, "violated" if broken else "solved", f"The deadline cut the solve short. {broken}".strip()

    def _fallback(
        self, last: Memory | None, t: float, estimate: Estimate, sent: tuple[Array, ...], elapsed: float
    ) -> Memory | None:
        """Return the memory after going on with the last good plan, or `None` if there is none for this time."""
        dt = self._settings.dt
        if last is None or not 0 <= (shift := self._shift(last, t + self._settings.delay * dt)) < self._problem.steps:
            return None
        planned = np.broadcast_to(last.solution.inputs[shift], last.solution.inputs.shape)
        allowed = self._problem.admissible(planned, sent[-1], dt, elapsed)[0]
        seen = last.seen if estimate.lost else t
        return last._replace(
            time=t, estimate=estimate.without_agents(), sent=(*sent[1:], allowed), current=False, seen=seen, fresh=False
        )

    def _inputs_so_far(
        self, last: Memory | None, t: float, applied: Array | None, goes_on: bool
    ) -> tuple[tuple[Array, ...], float]:
        """Return the input that has acted and those still under way, and the time for which rate limits hold."""
        settings = self._settings
        if applied is not None:
            # If what acted was beyond the limits on its size, those win over the limits on the rate.
            applied = np.clip(applied, *self._problem.input_bounds)
        # No time has passed under a repeated stamp. A clock that was set back says nothing, and counts as one step.
        elapsed = settings.dt if last is None or t < last.time else t - last.time
        if last is not None and goes_on:
            return (last.sent if applied is None else (applied, *last.sent[1:])), elapsed
        if applied is None:
            return (self._problem.model.swarm.rest,) * (settings.delay + 1), settings.dt
        return (applied,) * (settings.delay + 1), elapsed

    def _shift(self, memory: Memory, start: float) -> int:
        """Return how many steps of the last good plan lie before `start`."""
        return round((self._settings.start + start - memory.prediction.time.item(0)) / self._settings.dt)

    def _task(
        self,
        specification: Specification,
        lengths: Lengths,
        t: float,
        estimate: Estimate,
        sent: tuple[Array, ...],
        elapsed: float,
        lag: float,
    ) -> Task:
        """Return the problem of the inputs that are still free: those from the end of the delay on."""
        delay = self._settings.delay
        start = t + delay * self._settings.dt
        offsets = np.empty((len(self._nodes), len(estimate.offset)))
        offsets[1:] = estimate.offset
        # The offset is the error of a prediction over `delay + 1` steps, of which `delay` have passed at the start.
        offsets[0] = (estimate.residual + delay * estimate.offset) / (delay + 1) if delay else estimate.residual
        references, roots = specification.receding.over_horizon(start, lag)
        conditions, margins, length = self._scaled_to(specification.conditions, lengths)
        return Task(
            start=self._predictor.after_delay(estimate.state, t, sent[1:], length),
            time=start,
            dt=self._settings.dt,
            conditions=conditions,
            references=references,
            roots=roots,
            effort=specification.receding.objective.effort,
            smoothness=specification.receding.objective.smoothness,
            previous=sent[-1],
            offsets=offsets,
            margins=margins,
            data=conditions.data(start + self._nodes),
            prices=specification.receding.prices,
            elapsed=elapsed,
        )

    def _scaled_to(self, conditions: ConstraintSet, lengths: Lengths) -> tuple[Any, ...]:
        """Return `conditions` scaled to `lengths`, their margins and the task's length. Few steps change those."""
        if self._scaled[0] is not conditions or self._scaled[1] is not lengths:
            scaled = conditions.scaled(lengths)
            self._scaled = (conditions, lengths, scaled, self._problem.receding_margins(scaled), lengths.task)
        return self._scaled[2:]

    def _solve(
        self, specification: Specification, task: Task, memory: Memory | None, lag: float, until: float
    ) -> tuple[Solution, Any]:
        """Return the solution of `task`, and what the explorer keeps."""
        if memory is None:
            guess = specification.receding.guess(task.time - lag, None, 0)
        else:
            guess = specification.receding.guess(
                task.time - lag, memory.solution.inputs, self._shift(memory, task.time)
            )
        warm = memory is not None and memory.solution
        if self._explorer is None:
            return self.solver(task, guess, warm, until), None
        explored = None if memory is None else memory.explored
        return self._explorer(task, guess, warm, explored, until)


@contextmanager
def _no_collection() -> Iterator[None]:
    """Put off garbage collection, a full round of which takes longer than a typical deadline."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
