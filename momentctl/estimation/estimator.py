"""What every estimator does, and the default one, which takes each measurement as it comes.

An `Estimator` holds settings. Attached to a problem it gives an `Observer`, which keeps nothing from step to step:
all that it remembers is in the `Estimate` that it returns, so a step can be tried and then discarded.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.grids import blocks
from momentctl.core.immutable import Immutable
from momentctl.estimation.sensor import Measurement, Reading, Sensor
from momentctl.estimation.uncertainty import Uncertainty
from momentctl.kernels.outputs import Output
from momentctl.models.model import SPAN_TOLERANCE, MomentModel, Reduced
from momentctl.native import Evaluator
from momentctl.native.rows import Interpreted
from momentctl.problem.lengths import Lengths
from momentctl.solvers.transcription import Transcription

# Features of this many agents at a time stay in the cache.
_AGENTS_PER_BLOCK = 2**13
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
        uses_blas: Whether an estimate takes enough linear algebra for BLAS's threads to get in its way.
    """

    rides_over_losses = False
    learns = False

    def __init__(self, problem: Transcription, sensor: Sensor, offset_gain: float) -> None:
        model = problem.model
        model.compile_reduction()
        self._sensor = sensor
        self._gain = offset_gain
        self._patience = problem.steps
        self._output_size = problem.conditions.output_size
        self._observe = Evaluator(problem.observe)
        self._model = model
        self._centroid_and_covariance = Evaluator(model.centroid_and_covariance)
        self._outputs = [
            _OutputOfAgents(output, model, np.asarray(problem.conditions.entries(output)))
            for output in problem.conditions.outputs
        ]
        # Reducing a trial crowd shows which outputs the closure holds exactly, and keeps set-up out of the first step.
        swarm = model.swarm
        unit = np.random.default_rng(0).beta(*_TRIAL_SKEW, (_TRIAL_AGENTS, swarm.states.dimension))
        trial = swarm.expelled(swarm.states.lower + 2 * swarm.states.half_widths * unit)
        state = model.assemble(model.close(trial, None, None, True), np.zeros(swarm.team.state_size))
        # A closure that has particles searches for them, while the others only sum.
        self.uses_blas = model.particles(state) is not None
        modelled = self.outputs(state)
        for output in self._outputs:
            output.compare(trial, modelled[output.entries])

    def __call__(
        self, model: MomentModel, time: float, measurement: Measurement, past: Past | None, strict: bool
    ) -> Estimate:
        """Return the estimate at `time`. `model` holds the parameters; `strict` is as in `Sensor.read`."""
        absent = measurement.agents is None and measurement.moments is None
        if absent and not self.rides_over_losses:
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got neither. Pass agents= or "
                "moments=, or give the MPC estimator=KalmanFilter() to ride over lost measurements."
            )
        reading = self._sensor.read(model, measurement, None if past is None else past.expected, strict)
        lost = reading.agents is None and reading.moments is None
        if lost and past is None:
            raise InputError(
                "a step that starts a run needs agents or moments, got neither, or only masked or empty ones. "
                "Wait for the first measurement."
            )
        faults = past.estimate.faults + 1 if reading.fault and past is not None else 0
        if faults > self._patience:
            raise InputError(
                f"the measurements must be possible ones, got {faults} in a row that are not. {reading.fault} "
                "Check the sensor and its units, or enlarge the Box."
            )
        population = self._population(model, time, reading, past)
        state = model.assemble(population.reduced, reading.leaders, time, population.parameters)
        modelled = self.outputs(state)
        observed = modelled.copy()
        if population.agents is not None:
            for output in self._outputs:
                if population.clipped or not output.held:
                    observed[output.entries] = output(population.agents, population.weights)
        elif lost and past is not None:
            observed += past.estimate.offset
        residual = observed - modelled
        offset = residual if past is None else self._offset(observed, residual, past, lost)
        return Estimate(
            state,
            observed,
            residual,
            offset,
            population,
            reading.outside,
            lost,
            reading.leaders_read,
            reading.fault,
            faults,
        )

    def outputs(self, state: Array) -> Array:
        """Return the model's w at `state`."""
        return self._observe(state)[0].copy()

    def with_parameters(self, estimate: Estimate, model: MomentModel, names: list[str]) -> Estimate:
        """Return `estimate` after the user has set the parameters `names` to the values in `model`."""
        return estimate

    def lengths(self, estimate: Estimate) -> Lengths:
        """Return the lengths of the crowd and the leaders of `estimate`."""
        swarm = self._model.swarm
        leaders = estimate.state[self._model.leader_rows].reshape(swarm.team.count, swarm.team.states)
        agents = estimate.population.agents
        if agents is not None and estimate.population.weights is None:
            return Lengths.of_agents(swarm, agents[:: 1 + len(agents) // _AGENTS_PER_BLOCK], leaders)
        centroid, covariance = self._centroid_and_covariance(estimate.state)
        return Lengths.of(swarm, centroid, covariance[:: len(centroid) + 1], leaders)

    def _population(self, model: MomentModel, time: float, reading: Reading, past: Past | None) -> Population:
        parameters = model.swarm.externals.vector
        if reading.agents is not None:
            reduced = model.close(reading.agents, None, reading.weights, project=True)
            return Population(reduced, parameters, reading.strays, reading.weights, reading.outside > 0)
        if reading.moments is not None:
            return Population(model.from_moments(reading.moments, True), parameters)
        assert past is not None
        return Population(Reduced(past.expected[: model.size], past.expected[model.constant_rows]), parameters)

    def _offset(self, observed: Array, residual: Array, past: Past, lost: bool) -> Array:
        offset = past.estimate.offset
        if past.forecast is None or lost:
            return offset
        # The part of the error beyond the residual grows with the time ahead. A short prediction shows only its
        # share `reach` of that part, and moves the offset by that share of the gain.
        error = observed - past.forecast - offset
        if past.reach != 1:
            error -= (1 - past.reach) * (residual - offset)
        offset = offset + self._gain * error
        # The leaders are measured and their dynamics known, so they get no offset unless they sense the crowd.
        if self._model.swarm.team.senses is None:
            offset[self._output_size :] = 0
        return offset


class _OutputOfAgents:
    """Evaluates `output` on the agents themselves, for the `entries` of w, unless the model has it `held` exactly."""

    def __init__(self, output: Output, model: MomentModel, entries: Array) -> None:
        box = model.swarm.states
        self.entries = entries
        self.held = model.kernels.span_error(output) <= SPAN_TOLERANCE
        self._output = output
        self._features = Interpreted(output.features(box))
        means = ca.SX.sym("means", self._features.graph.size)
        self._combine = Evaluator(ca.Function("combine", [means], [ca.densify(output.combine(means, box))]))

    def compare(self, agents: Array, modelled: Array) -> None:
        """Note whether `modelled`, the output of the model that was reduced from `agents`, is their own."""
        # Kernels span only what is finite on the whole box, so only then can it be evaluated here.
        self.held = self.held and np.allclose(
            modelled, self(agents, None), rtol=_HELD, atol=_HELD * np.abs(modelled).max()
        )

    def __call__(self, agents: Array, weights: Array | None) -> Array:
        means = np.zeros(self._features.graph.size)
        for rows in blocks(len(agents), 1, _AGENTS_PER_BLOCK):
            values = self._features(agents[rows])
            means += values.sum(axis=0) / len(agents) if weights is None else weights[rows] @ values
        (value,) = self._combine(means)
        if not np.isfinite(value).all():
            raise InputError(f"{self._output!r} must be finite at the agents, got NaN or infinity. Guard its function.")
        return value
