"""The stages of a fit: the likelihood from sample to sample, and then forecasts if the laws need them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError, SolverError
from momentctl.learning.costs.forecast_error import ForecastError, filtered_starts
from momentctl.learning.costs.likelihood import Likelihood
from momentctl.learning.costs.noise import Noise, TrackScales
from momentctl.learning.costs.rates import Rates
from momentctl.learning.recordings.recording import Recording
from momentctl.learning.recordings.windows import Windowing, make_batches
from momentctl.learning.regression.gauss_newton import Iterate, Objective, Unknowns, evaluate, minimize
from momentctl.learning.regression.uncertainty import uncertainty, uninformed, unsupported, with_ridge

# How many standard errors from its optimum a stage may stop: one that another follows, and the last.
_ROUGH = 2.0
_FINE = 0.3
# A fit needs this many scored times, and this many scored coordinates for each unknown.
_LEAST_TIMES = 5
_NUMBERS_PER_UNKNOWN = 5
# A scan tries these multiples of a starting value, 6% apart, which finds a frequency over about eight periods.
_SCAN = np.geomspace(1 / 2.5, 2.5, 33)
# It looks at this many windows of the recordings, so that its time does not grow with their length.
_SCANNED_WINDOWS = 8
# Intervals up to this multiple of the typical one are a single step at first, so that jitter doubles no work.
_JITTER = 1.5
# Tracks of this many samples can spare one more to start the filter, which removes most of the start's bias.
_LONG_TRACK = 12
# The midpoint rule follows a decay of rate λ within 4% if λ·step is below this, and not at all from twice that.
_STABLE_STEP = 0.5
# The step is halved until that moves no value by half its standard error or by 0.2%, but this often at most.
_STEP_ERROR = 0.5
_STEP_SHARE = 2e-3
_MOST_HALVINGS = 4
# Forecasts last as long as an agent takes to cross its crowd twice, within this range of samples and this share of a
# track. Shorter ones leave room for laws that diverge later.
_CROSSINGS = 2
_HORIZON_SAMPLES = (5, 40)
_HORIZON_SHARE = 0.25
# Forecasts add something only if they outlast this many of the filter's time constants.
_MEMORIES = 2.0
# This many forecasts overlap. More would add work, but hardly any information.
_OVERLAP = 3
_LEAST_STEPS = 8
# Shorter forecasts come first, as shares of the horizon, since values that suit single samples may diverge in long.
_STAGES = (1 / 3, 1.0)
# Laws that are only approximate differ from one recording to the next by more than blocks of time show, so their
# curves get a ridge that is this much stronger.
_CAUTION = 10.0


class FittedValues(NamedTuple):
    """The unknowns that a fit ends with.

    Attributes:
        values: `(q,)`.
        covariance: That of their errors, `(q, q)`.
        held: Which were put at their fallback because the data do not support them.
        unknown: Of which the data say nothing at all.
        step: The time step.
    """

    values: Array
    covariance: Array
    held: Array
    unknown: Array
    step: float


class FitStages:
    """The work of one call of `learn`.

    Attributes:
        layout: How the recordings are cut for the filter.
        likelihood: Its objective.
        samples: How many samples that scores.
    """

    def __init__(self, recordings: list[Recording], bar: Any) -> None:
        self._recordings = recordings
        self._bar = bar
        swarm = recordings[0].swarm
        if all(np.isnan(recording.interval) for recording in recordings):
            raise _too_little(0, 0, len(swarm.externals.vector) + 2)
        self._rates = Rates(swarm, max(recording.agents.crowd.radius for recording in recordings) or 1.0)
        self._start = swarm.externals.vector
        self._parameters = Unknowns.of(swarm.externals, self._rates.linear)
        self.noise = Noise(swarm, TrackScales.of(swarm, recordings))
        order = swarm.moving_states // swarm.domain.dimension
        unscored = order + (self.noise.track_length >= _LONG_TRACK)
        self._lay_out(Windowing(_JITTER * self.noise.interval, self.noise.settling(self.noise.guess), unscored))

        scored = [batch.windows.scored for batch in self.likelihood.batches]
        self.samples = int(sum(mask.sum() for mask in scored))
        times = sum(mask.any(axis=2).sum() for mask in scored)
        size = self._parameters.free.sum() + len(self.noise.guess)
        if times < _LEAST_TIMES or self.samples * swarm.domain.dimension < _NUMBERS_PER_UNKNOWN * size:
            raise _too_little(self.samples, times, size)
        self._rates.prepare(np.concatenate([mask.sum(axis=2).ravel() for mask in scored]))

    def by_samples(self) -> Iterate:
        """Return a rough maximum of the likelihood, on a layout that suits it."""
        unknowns = self._parameters.with_variances(self.noise.least)
        values = np.append(self._start, self.noise.guess)
        if self.noise.learnt.any():
            unknowns = unknowns.holding(np.arange(len(values)) == len(self._start), values)
        iterate = self._iterate(self.likelihood, unknowns, values)
        if self._rates.moving > self._rates.dimension:
            # While the variances are guesses, a large friction may pass the sensor's error as motion. They move first.
            step = iterate.step(unknowns.trusted(values).holding(~unknowns.variance, values))
            iterate = iterate.moved(self.likelihood, values + step) or iterate
        iterate = self._solved(self.likelihood, iterate, _ROUGH)
        if unknowns.nonlinear.any() and self.misfit(iterate):
            other = iterate.moved(self.likelihood, self._scanned(iterate))
            if other is not None:
                iterate = min(iterate, self._solved(self.likelihood, other, _ROUGH), key=lambda fit: fit.equations.cost)
        for _ in range(_MOST_HALVINGS):
            layout = self.layout
            stiffness = self.likelihood.diagnostics(iterate.values).stiffness
            if stiffness * min(layout.step, self.noise.interval) > _STABLE_STEP:
                layout = layout._replace(step=min(layout.step, self.noise.interval) / 2)
            settling = self.noise.settling(iterate.values[len(self._start) :])
            if settling > layout.settling:
                layout = layout._replace(settling=settling)
            if layout == self.layout:
                break
            self._lay_out(layout)
            iterate = self._solved(self.likelihood, self._iterate(self.likelihood, unknowns, iterate.values), _ROUGH)
        return iterate

    def misfit(self, rough: Iterate) -> float:
        """Return the share of the motion that the laws of `rough` clearly miss."""
        return self.likelihood.diagnostics(rough.values).misfit(self._rates.interacts)

    def _scanned(self, iterate: Iterate) -> Array:
        """Return the best values in a scan of each constant inside a nonlinear term, with the gains fitted to it.

        A frequency or a place has many local optima, and steps find only the nearest.
        """
        batches = make_batches(self._recordings, self.layout, self._rates.interacts, _SCANNED_WINDOWS)
        likelihood = Likelihood(self._rates, self.noise, batches)
        unknowns = iterate.unknowns
        # Costs compare only at equal variances.
        scan = replace(iterate, unknowns=unknowns.holding(unknowns.variance, iterate.values))
        best = np.append(self._start, iterate.values[len(self._start) :])
        least = np.inf
        for k in np.flatnonzero(unknowns.nonlinear):
            for values in np.where(np.arange(len(best)) == k, self._start[k] * _SCAN[:, None], best):
                if (trial := scan.moved(likelihood, values)) is not None:
                    step = trial.step(trial.unknowns.holding(unknowns.nonlinear, trial.values))
                    if (cost := trial.cost - step @ (trial.score - trial.hessian @ step / 2)) < least:
                        least, best = cost, trial.values + step
        return best

    def finish_by_samples(self, iterate: Iterate) -> FittedValues:
        """Return the parameters and the variances of greatest likelihood."""

        def objective(step: float) -> Objective:
            self._lay_out(self.layout._replace(step=step))
            return self.likelihood

        return self._finished(self.likelihood, iterate, objective, min(self.layout.step, self.noise.interval))

    def finish_by_forecasts(self, rough: Iterate, horizon: float) -> tuple[FittedValues, float, float]:
        """Return the parameters that forecast best, the factor on the variances that suits them, and its error."""
        values = rough.values[: len(self._start)]
        # Forecasts have no noise, so what that reads stays as the likelihood has it.
        parameters = self._parameters.holding(self.noise.learnt, values)
        stiffness = self.likelihood.diagnostics(rough.values).stiffness
        step = min(horizon / _LEAST_STEPS, _STABLE_STEP / max(stiffness, 1 / horizon))
        stages = [self._forecasts(rough, share * horizon) for share in _STAGES]
        for make in stages:
            forecasts = make(step, None)
            # With every linear term at zero the agents coast, which never diverges.
            options = (values, np.where(parameters.linear & parameters.free, parameters.fallback, values))
            squares = [forecasts.mean_squares(option) for option in options]
            values = options[int(squares[1].sum() < squares[0].sum())]
            forecasts = make(step, values)
            iterate = self._solved(forecasts, self._iterate(forecasts, parameters, values), _ROUGH)
            values = iterate.values
        forecasts = stages[-1](step, values)
        iterate = self._iterate(forecasts, parameters, values)
        estimate = self._finished(forecasts, iterate, lambda finer: stages[-1](finer, values), step)
        if self.noise.function is not None:
            spread = uncertainty(rough)
            learnt = np.ix_(self.noise.learnt, self.noise.learnt)
            estimate.covariance[learnt] = spread.covariance[learnt]
            return estimate, 1.0, float(spread.errors[len(values)] / rough.values[len(values)])
        return estimate, *self._noise_factor(forecasts, estimate.values, rough.values[len(self._start) : -1])

    def default_horizon(self, rough: Iterate) -> float:
        """Return how long the forecasts to finish on should be, or zero if the likelihood serves."""
        if not self.likelihood.diagnostics(rough.values).correlated:
            return 0.0
        horizon = self._crossing_time()
        # A filter with a long memory already runs the laws over many samples, and from better starts.
        memory = self.noise.memory(rough.values[len(self._start) :]) * self.noise.interval
        return horizon if horizon > _MEMORIES * memory else 0.0

    def _crossing_time(self) -> float:
        """Return the time in which an agent moves by a few widths of its crowd, within limits."""
        squares = []
        for recording in self._recordings:
            positions = recording.agents.positions[recording.agents.seen.any(axis=1)]
            squares.append(np.nanvar(positions, axis=1).sum(axis=1))
        moves = np.concatenate([recording.agents.steps()[1] for recording in self._recordings])
        width = _CROSSINGS * 2 * np.sqrt(np.median(np.concatenate(squares)))
        samples = np.clip(width / max(np.linalg.norm(moves, axis=1).mean(), np.finfo(float).eps), *_HORIZON_SAMPLES)
        return float(max(1, round(min(samples, _HORIZON_SHARE * self.noise.track_length))) * self.noise.interval)

    def _lay_out(self, layout: Windowing) -> None:
        self.layout = layout
        batches = make_batches(self._recordings, layout, self._rates.interacts)
        self.likelihood = Likelihood(self._rates, self.noise, batches)

    def _forecasts(self, rough: Iterate, horizon: float) -> Callable[[float, Array | None], ForecastError]:
        """Return a maker of the error of forecasts over `horizon`, given the step and values to weight it by."""
        wanted = [each.start_times(horizon, horizon / _OVERLAP) for each in self._recordings]
        starts = filtered_starts(self.likelihood, rough.values, wanted)
        if len(starts) < _LEAST_TIMES:
            raise InputError(
                f"horizon must fit into the recordings at least {_LEAST_TIMES} times, got {horizon:g} s, which fits "
                f"{len(starts)} times. Pass a shorter one, or horizon=0 to fit from sample to sample."
            )

        def make(step: float, values: Array | None) -> ForecastError:
            leads = np.linspace(0, horizon, int(np.ceil(horizon / step - 1e-6)) + 1)
            forecasts = ForecastError(self._rates, self._recordings, starts, leads)
            if values is not None:
                # Every lead counts alike, and together they count as one sample.
                squares = np.maximum(forecasts.mean_squares(values), self.noise.least[-1])
                forecasts.weights = 1 / (squares * len(squares) * _OVERLAP)
            return forecasts

        return make

    def _noise_factor(self, forecasts: ForecastError, values: Array, variances: Array) -> tuple[float, float]:
        """Return the factor on `variances` by which simulated agents scatter as the recorded do, and its error."""
        factor = 1.0
        # The scatter is nearly proportional to the variance, so a second round corrects the first.
        for _ in range(2):
            with np.errstate(all="ignore"):
                recorded, simulated = forecasts.scatter(values, self.noise.matrix(np.sqrt(factor * variances)))
            if not 0 < simulated.sum() < np.inf or not recorded.any():
                return factor, factor
            ratio = recorded.sum() / simulated.sum()
            factor *= ratio
        return factor, factor * float(np.linalg.norm(recorded - ratio * simulated) / recorded.sum())

    def _iterate(self, objective: Objective, unknowns: Unknowns, values: Array) -> Iterate:
        equations = evaluate(objective, values)
        self._bar.update(1)
        if equations is None:
            raise SolverError(
                "learn cannot follow the tracks, as the laws are not finite along them or diverge between two samples. "
                "Start the parameters nearer to their true values, and check the units of the tracks."
            )
        return Iterate(unknowns, values, equations, np.zeros((len(values), len(values))))

    def _solved(self, objective: Objective, iterate: Iterate, tolerance: float) -> Iterate:
        # The ridge is chosen twice, as the first choice rests on the residuals of the starting values. A likelihood
        # that has stalled belongs to laws that are only approximate, and forecasts will finish those.
        caution = 1.0 if iterate.unknowns.variance.any() else _CAUTION
        for _ in range(2):
            iterate = minimize(objective, with_ridge(iterate, caution), tolerance)
            if iterate.remaining() > tolerance and caution == 1:
                break
        return iterate

    def _finished(
        self, objective: Objective, iterate: Iterate, at_step: Callable[[float], Objective], step: float
    ) -> FittedValues:
        """Converge, shorten the step until it does not matter, and drop what the data do not support."""
        unknowns = iterate.unknowns
        iterate = self._solved(objective, iterate, _FINE)
        for _ in range(_MOST_HALVINGS):
            finer = at_step(step / 2)
            trial = replace(self._iterate(finer, unknowns, iterate.values), ridge=iterate.ridge)
            # The error of a rule of second order is four thirds of what halving its step changes.
            step_error = 4 / 3 * (trial.step() - iterate.step())
            allowed = np.maximum(_STEP_ERROR * uncertainty(iterate).errors, _STEP_SHARE * np.abs(iterate.values))
            # In exact tracks the variances are the error of the step itself, and would never settle.
            if ((np.abs(step_error) <= allowed) | unknowns.variance).all():
                break
            step /= 2
            step_error /= 4
            objective = finer
            iterate = minimize(objective, trial, _FINE)

        spread = uncertainty(iterate)
        best = iterate.values + iterate.step()
        _check_converged(iterate, spread.errors)
        held = unsupported(iterate)
        reduced = replace(iterate, unknowns=unknowns.holding(held))
        if held.any():
            moved = reduced.moved(objective, iterate.values + reduced.step(reduced.unknowns))
            reduced = moved or self._iterate(
                objective, reduced.unknowns, np.where(held, unknowns.fallback, iterate.values)
            )
            reduced = minimize(objective, reduced, _FINE)
        values = (reduced.values + reduced.step() * (reduced.remaining() < _FINE)).clip(unknowns.lower, unknowns.upper)
        # Dropping values moves the others too. That shift, and the error of the step, count as errors.
        covariance = spread.covariance + np.outer(values - best, values - best) + np.outer(step_error, step_error)
        return FittedValues(values, covariance, held, uninformed(iterate), step)


def _check_converged(iterate: Iterate, errors: Array) -> None:
    far = np.abs(iterate.step()) > np.maximum(3 * errors, 0.01 * np.abs(iterate.values))
    if (far & ~iterate.unknowns.variance).any():
        raise SolverError(
            "learn did not converge: the fit still pulls at some parameters, but no step improves it. Start them "
            "nearer to their true values, give them lower and upper bounds, or smooth the jumps in the laws."
        )


def _too_little(samples: int, times: int, unknowns: int) -> InputError:
    return InputError(
        f"agents hold too little data: {unknowns} unknowns, the noise included, need {_NUMBERS_PER_UNKNOWN * unknowns} "
        f"coordinates at {_LEAST_TIMES} or more times, got {samples} usable samples at {times} times. A sample is "
        "usable if it follows others of the same agent, away from walls and while the leaders are known. "
        "Pass longer or more recordings."
    )
