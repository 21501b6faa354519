"""What every estimator does, and the default one, which takes each measurement as it comes.

An `Estimator` holds settings. Attached to a problem it gives an `Observer`, whose work `observer.c` does. A
controller runs that C itself. Any other observer is called with the `Past`, and all that it remembers is in the
`Estimate` that it returns, so a step can be tried and then discarded.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from momentctl.clouds.clustering import MOST_CLUSTERED
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.ode import DivergenceError
from momentctl.estimation.sensor import FAULTS, Measurement, Reading, Sensor, collected
from momentctl.estimation.uncertainty import Uncertainty
from momentctl.models.leaders_alone import whole_model
from momentctl.models.model import SPAN_TOLERANCE, MomentModel, Reduced
from momentctl.models.reduction import is_native
from momentctl.native import Hook, Library, Struct
from momentctl.native.laws import law, law_of
from momentctl.native.workspace import program
from momentctl.solvers.transcription import Transcription

# The trial crowd has more agents than any closure has nodes. It follows a beta law, so that no odd moment is zero.
_TRIAL_AGENTS = 1000
_TRIAL_SKEW = (3, 6)
# An output that a reduction reproduces to this share is held exactly, but for the tolerance of its iteration.
_HELD = 1e-5


class Population(NamedTuple):
    """What an estimator makes of the population.

    Attributes:
        reduced: The population as the closure holds it.
        parameters: The flat parameters of the laws.
        agents: Points `(N, states)` that stand for it, with `weights` `(N,)` or equal ones, if there are any.
        clipped: Whether `reduced` was made from those points after moving some into the domain.
        uncertainty: The standard deviations of the estimate's errors, if they are known.
        belief: Whatever else the estimator carries to the next step.
    """

    reduced: Reduced
    parameters: Array
    agents: Array | None = None
    weights: Array | None = None
    clipped: bool = False
    uncertainty: Uncertainty | None = None
    belief: Any = None


class Estimate(NamedTuple):
    """The plant at one time. The observed vector w holds the outputs that matter, then the leaders' states.

    Attributes:
        state: The model's state, `(state_size,)`.
        observed: The plant's w.
        residual: That minus the model's w at `state`.
        offset: What to add to the model's w in a prediction.
        population: The part of the estimate that is the estimator's own.
        outside: How many of the agents read were outside the domain.
        lost: Whether it rests on no new measurement of the population.
        leaders_read: The leaders' states as they were read, `(count, states)`.
        fault: Why a reading was not believed, or "".
        faults: For how many steps in a row that has happened.
    """

    state: Array
    observed: Array
    residual: Array
    offset: Array
    population: Population
    outside: int
    lost: bool
    leaders_read: Array
    fault: str
    faults: int

    def without_agents(self) -> "Estimate":
        """Return what is worth remembering. The agents may be millions, in an array that the user goes on to reuse."""
        return self._replace(population=self.population._replace(agents=None, weights=None))


class Past(NamedTuple):
    """What is known before a measurement arrives.

    Attributes:
        estimate: The last one, made `elapsed` ago. That is zero if the present stamp is no later.
        applied: The input that has acted since, `(inputs,)`.
        expected: The state that the model has reached under it.
        forecast: The w that the model predicted for now, without an offset, if that is to correct the offset.
        reach: How far ahead that prediction looked, as a share of the time for which the offset is meant.
    """

    estimate: Estimate
    elapsed: float
    applied: Array
    expected: Array
    forecast: Array | None
    reach: float


class Estimator(Immutable, ABC):
    """A way from measurements to a model's state, for `MPC(estimator=)`."""

    @abstractmethod
    def attach(self, problem: Transcription, dt: float, offset_gain: float) -> "Observer":
        """Return the observer for a controller that solves `problem` every `dt`."""


class DirectEstimator(Estimator):
    """The default: reduce each measurement as it comes, and learn the model's bias as an offset b on the outputs.

    With w measured and ŵ predicted one step earlier, b ← b + gain·(w − ŵ − b), where the gain is the controller's
    `offset_gain`. A constant disturbance then leaves no steady error. Noise is passed on, and a little amplified.
    """

    def attach(self, problem: Transcription, dt: float, offset_gain: float) -> "Observer":
        return Observer(problem, Sensor(problem.model, dt), offset_gain)

    def __repr__(self) -> str:
        return "DirectEstimator()"


class Observer:
    """The `DirectEstimator` at work. Another estimator overrides `_population`.

    Attributes:
        rides_over_losses: Whether a step may come with neither agents nor moments.
        learns: Whether it knows more than one measurement shows, and so is told the past when a stamp is late.
        struct, sensor: The `Observer` of `observer.c`, and what fills its measurement.
        model: The model, with its present parameters.
    """

    rides_over_losses = False
    learns = False
    _most_reduced = MOST_CLUSTERED

    def __init__(self, problem: Transcription, sensor: Sensor, offset_gain: float) -> None:
        model = problem.model
        closure: Any = whole_model(model)
        swarm = model.swarm
        conditions = problem.conditions
        self.model = model
        self.sensor = sensor
        self._problem = problem
        self._past: Past | None = None
        self._found: Population | None = None
        population_at = 0 if closure is model else model.constant_rows.start
        self.struct = Struct(
            "Observer",
            **problem.sizes("Observer"),
            output_count=len(conditions.outputs),
            parameter_count=len(swarm.externals.vector),
            timed=swarm.externals.timed,
            patience=problem.steps,
            population_at=population_at,
            constants_at=model.constant_rows.start + (0 if closure is model else closure.size),
            leaders_at=model.leader_rows.start,
            clock_at=model.clock_rows.start,
            parameters_at=model.parameter_rows.start,
            senses=swarm.team.senses is not None,
            always_asks=not self._is_own("_population"),
            gain=offset_gain,
            sensor=sensor.struct,
            past=Struct("Past", **problem.sizes("Past")),
            memory=Struct("ObserverMemory", **problem.sizes("ObserverMemory")),
            reduction=closure.reduction(self._most_reduced)
            if is_native(closure, "from_agents", "from_sample")
            else None,
            believe=Hook(lambda: sensor.believes(self.struct.past.expected if self.struct.past.known else None)),
            populate=Hook(self._populate),
            observe=law_of(problem.observe),
            outputs=self._output_structs(),
            reduced=Struct("Points"),
            agents=Struct("Points"),
            context=np.append(swarm.externals.vector, 0),
        )

    @property
    def is_native(self) -> bool:
        """Whether a controller may run `struct` without calling this object."""
        return self._is_own("__call__") and self._is_own("_population")

    def _is_own(self, method: str) -> bool:
        return method not in vars(self) and getattr(type(self), method).__module__.startswith("momentctl.")

    @cached_property
    def library(self) -> Library:
        """The program that works on `struct`."""
        return program("controller", self.struct, compiled=True)

    def __call__(
        self, model: MomentModel, time: float, measurement: Measurement, past: Past | None, strict: bool
    ) -> Estimate:
        """Return the estimate at `time`. `model` holds the parameters; `strict` is as in `Sensor.read`."""
        struct = self.struct
        self.load(measurement)
        self.model = model
        self._past = past
        self._found = None
        struct.context[:-1] = model.swarm.externals.vector
        struct.past.known = past is not None
        if past is not None:
            self.remember(past.estimate)
            struct.past.elapsed = past.elapsed
            struct.past.reach = past.reach
            struct.past.has_forecast = past.forecast is not None
            struct.past.applied[:] = past.applied
            struct.past.expected[:] = past.expected
            struct.past.forecast[:] = 0 if past.forecast is None else past.forecast
        observe = self.library.function("observe_plant", int).bind(struct, calls_back=True)
        if fault := observe(float(time), self.sensor.measured, strict):
            raise self.error(fault)
        state = struct.memory.state.copy()
        reduced = Reduced(state[: model.size], state[model.constant_rows], struct.mismatch)
        found = self._found or self._with_belief(
            Population(
                reduced, state[model.parameter_rows], *collected(self.library, struct.agents), bool(struct.clipped)
            )
        )
        observed, residual, offset = (each.copy() for each in (struct.observed, struct.residual, struct.memory.offset))
        read = struct.sensor
        doubts = (self.sensor.doubt(), int(struct.memory.doubts))
        return Estimate(
            state, observed, residual, offset, found, read.outside, bool(struct.lost), read.leaders_read.copy(), *doubts
        )

    def load(self, measurement: Measurement) -> None:
        """Check `measurement`, and give it to the sensor."""
        if measurement.agents is None and measurement.moments is None and not self.rides_over_losses:
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got neither. Pass agents= or "
                "moments=, or give the MPC estimator=KalmanFilter() to ride over lost measurements."
            )
        self.sensor.load(measurement)

    def remember(self, estimate: Estimate) -> None:
        """Write `estimate` to `struct`, as if that had just found it."""
        struct = self.struct
        struct.memory.state[:] = estimate.state
        struct.memory.offset[:] = estimate.offset
        struct.memory.doubts = estimate.faults
        struct.observed[:] = estimate.observed
        struct.residual[:] = estimate.residual
        struct.lost = estimate.lost
        struct.sensor.outside = estimate.outside
        struct.sensor.leaders_read[:] = estimate.leaders_read
        struct.sensor.leaders[:] = estimate.state[self.model.leader_rows].reshape(struct.sensor.leaders.shape)
        self._remember_population(estimate.population)

    def outputs(self, state: Array) -> Array:
        """Return the model's w at `state`."""
        return self._problem.observe(state).full().ravel()

    def with_parameters(self, estimate: Estimate, model: MomentModel, names: list[str]) -> Estimate:
        """Return `estimate` after the user has set the parameters `names` to the values in `model`."""
        self.remember(estimate)
        self.set_parameters(model, names)
        return estimate._replace(population=self._with_belief(estimate.population))

    def set_parameters(self, model: MomentModel, names: list[str]) -> None:
        """The same for `struct`."""
        self.model = model
        externals = model.swarm.externals
        for entries in map(externals.slices.__getitem__, names):
            values = np.array(externals.vector[entries])
            self.library.function("set_parameters")(self.struct, entries.start, len(values), values)

    def cloud(self) -> tuple[Array | None, Uncertainty | None]:
        """Return the particles in `struct` and their uncertainty, if it has any."""
        return None, None

    def error(self, fault: int) -> Exception:
        """Return the error for a `fault` of `sensor.c`."""
        struct = self.struct
        if fault == FAULTS["TOO_MANY_DOUBTS"]:
            return InputError(
                f"the measurements must be possible ones, got {struct.patience + 1} in a row that are not. "
                f"{self.sensor.doubt()} Check the sensor and its units, or enlarge the Box."
            )
        if fault == FAULTS["OUTPUT_NOT_FINITE"]:
            output = self._problem.conditions.outputs[struct.bad_output]
            return InputError(f"{output!r} must be finite at the agents, got NaN or infinity. Guard its function.")
        if fault == FAULTS["LAWS_DIVERGED"]:
            return DivergenceError(
                f"The filter's particles diverged before t = {struct.time:.4g}. Check the laws.", struct.time
            )
        self.check_reduction()
        return self.sensor.error(fault)

    def check_reduction(self) -> None:
        """Warn or raise if the closure could not hold the last agents."""
        closure: Any = whole_model(self.model)
        if self.struct.reduction is not None:
            closure.check_reduction(self.struct.reduction, self.struct.mismatch)

    def _with_belief(self, population: Population) -> Population:
        return population

    def _population(self, model: MomentModel, time: float, reading: Reading, past: Past | None) -> Population:
        parameters = model.swarm.externals.vector
        if reading.agents is not None:
            reduced = model.close(reading.agents, None, reading.weights, project=True)
            return Population(reduced, parameters, reading.strays, reading.weights, reading.outside > 0)
        if reading.moments is not None:
            return Population(model.from_moments(reading.moments, True), parameters)
        assert past is not None
        return Population(Reduced(past.expected[: model.size], past.expected[model.constant_rows]), parameters)

    def _populate(self) -> None:
        struct = self.struct
        reading = self.sensor.reading(self.library)
        self._found = found = self._population(self.model, struct.time, reading, self._past)
        struct.memory.state[:] = self.model.assemble(found.reduced, reading.leaders, struct.time, found.parameters)
        Observer._remember_population(self, found)

    def _remember_population(self, population: Population) -> None:
        self.struct.mismatch = population.reduced.mismatch
        self.struct.clipped = population.clipped
        points = self.struct.agents
        points.states = population.agents
        points.weights = population.weights
        points.admit = None
        points.width = self.struct.sensor.width
        points.rows = points.count = 0 if population.agents is None else len(population.agents)
        points.mass = points.count if population.weights is None else population.weights.sum()

    def _output_structs(self) -> list[Struct]:
        """Return an `Output` for each. Reducing a trial crowd shows which of them the closure holds exactly."""
        model = self.model
        swarm = model.swarm
        box = swarm.states
        conditions = self._problem.conditions
        unit = np.random.default_rng(0).beta(*_TRIAL_SKEW, (_TRIAL_AGENTS, box.dimension))
        trial = swarm.expelled(box.lower + 2 * box.half_widths * unit)
        modelled = self.outputs(model.assemble(model.close(trial, None, None, True), np.zeros(swarm.team.state_size)))
        structs = []
        for output in conditions.outputs:
            entries = np.asarray(conditions.entries(output))
            features = output.features(box)
            means = ca.SX.sym("means", features.size)
            combine = ca.Function("combine", [means], [ca.densify(output.combine(means, box))])
            # Kernels span only what is finite on the whole box, so only then can it be evaluated here.
            held = model.kernels.span_error(output) <= SPAN_TOLERANCE and np.allclose(
                modelled[entries],
                combine(features(trial).mean(axis=0)).full().ravel(),
                rtol=_HELD,
                atol=_HELD * np.abs(modelled[entries]).max(),
            )
            laws = {"features": law(features, hot=not held), "combine": law_of(combine)}
            structs.append(Struct("Output", first=entries[0], held=held, feature_count=features.size, **laws))
        return structs
