"""An a-posteriori estimate of a model's error, at a cost that does not grow with the number of agents."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.response import AgentResponse
from momentctl.analysis.noisy_reference import noisy_reference
from momentctl.analysis.reference import Reference, Start, node_reference
from momentctl.analysis.scenario import accuracy_notes, distances
from momentctl.analysis.validation import measure_padded, output_spread, run_until_divergence
from momentctl.analysis.verdict import OutputError
from momentctl.core.checks import Array, as_count, as_positive, as_times, check_memory
from momentctl.core.errors import InputError
from momentctl.kernels.outputs import Output, as_output
from momentctl.models import MomentModel
from momentctl.models.model import as_model
from momentctl.plotting.panels import one_panel

MAX_POINTS = 10_000
_NODES = 128
_NOISY_POINTS = 400
# If the reference is off by no more than this share of the estimate, the estimate is right within a factor of 2.
_MOST_DOUBT = 0.5
# Differences below this share of an output's spread are those of the integrators.
_RESOLUTION = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class ErrorEstimate:
    """How far a model's output is likely to be from the agents'. It is an estimate, and no bound.

    Attributes:
        time: `(T,)`.
        values: The Euclidean distance in the output's units, `(T,)`; infinite once the model has diverged.
            With noise, its root mean square over runs of the agents.
        largest: The largest distance over time. With noise, its mean over runs, which exceeds `values.max()`.
        fluctuation: How far noise alone takes a run of this many agents from their mean. No model follows that.
        uncertainty: How far the reference may be off: its distance from one half as fine.
        predicted, reference: The output of the model and of the reference, `(..., T)`.
        points: How many points the reference has.
        spread: By how much single agents differ in this output; for the centroid, the crowd's radius.
        tolerance: The share of `spread` above which the prediction counts as poor.
        diverged: When the model blew up, or `None`.
    """

    output: Output
    time: Array
    values: Array
    largest: float
    fluctuation: float
    uncertainty: float
    predicted: Array
    reference: Array
    points: int
    spread: float
    tolerance: float
    diverged: float | None

    @property
    def relative(self) -> float:
        """`largest` as a share of `spread`, as `validate` measures an output's error."""
        return self.largest / self.spread

    @property
    def trusted(self) -> bool:
        """Whether the reference is clearly better than the model. If not, `largest` is only a rough size."""
        return self.uncertainty <= max(_MOST_DOUBT * self.largest, _RESOLUTION * self.spread)

    @property
    def passed(self) -> bool:
        """Whether the error is within the tolerance even if the reference is off by its uncertainty."""
        return self.largest + self.uncertainty <= self.tolerance * self.spread

    @property
    def verdict(self) -> str:
        """A few sentences that give the estimate, and say if it cannot be trusted."""
        if self.diverged is not None:
            return f"Poor prediction: the model diverged at t = {self.diverged:.4g}."
        quality = "Good" if self.passed else "Poor" if self.trusted and self.relative > self.tolerance else "Doubtful"
        text = (
            f"{quality} prediction: {self.output!r} is off by an estimated {self.largest:.2g} "
            f"({self.relative:.2g} of its spread)."
        )
        if self.relative < _RESOLUTION:
            text += " That is as small as the integrators' own errors."
        elif self.fluctuation > self.largest / 2:
            text += f" Noise alone moves this many agents by {self.fluctuation:.2g}, which no model can follow."
        if not self.trusted:
            text += (
                f" Do not trust that figure: the reference of {self.points} points is itself uncertain by "
                f"{self.uncertainty:.2g}. Pass more points, or use validate."
            )
        return text

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimate against time, and return the axes drawn on."""
        ax, finite = one_panel(ax), np.isfinite(self.values)
        floor = max(1e-4 * np.median(self.values[finite]), 1e-16)
        ax.semilogy(self.time[finite], np.maximum(self.values[finite], floor), label="estimate")
        ax.axhline(self.tolerance * self.spread, color="grey", lw=0.8, label="tolerance")
        if self.uncertainty > floor:
            ax.axhline(self.uncertainty, color="C1", ls="--", label="uncertainty of the reference")
        if self.diverged is not None:
            ax.axvline(self.diverged, color="C3", ls=":", label="diverged")
        title = self.verdict.partition(":")[0] + ("" if self.trusted else " (estimate not trusted)")
        ax.set(xlabel="time", ylabel=f"estimated error of {type(self.output).__name__}", title=title)
        ax.legend(fontsize="small")
        return ax

    def __repr__(self) -> str:
        return f"ErrorEstimate from {self.points} points\n  {self.verdict}"


def estimate_error(
    model: MomentModel,
    output: Output,
    time: ArrayLike,
    *,
    agents: ArrayLike | None = None,
    moments: ArrayLike | None = None,
    leaders: Path | ArrayLike | None = None,
    inputs: Inputs | None = None,
    project: bool = False,
    tolerance: float = 0.1,
    points: int | None = None,
    seed: int = 0,
) -> ErrorEstimate:
    """Estimate the error of `output` in a run of `model`, without simulating all the agents.

    The model runs beside a reference of a few hundred points that move by the agents' own laws, and a second
    reference half as fine shows whether the first can be trusted.

    Args:
        time, agents, moments, leaders, inputs, project: As in `MomentModel.simulate`. Moments do not fix a
            population, so for them the estimate holds for endlessly many agents, spread smoothly.
        tolerance: The share of the output's spread above which the prediction counts as poor.
        points: The size of the reference, from 16 to 10,000. By default 400 with noise; else 128 or three
            times the model's nodes, and twice that if the first try is not trusted.
        seed: Fixes the reference's noise.
    """
    as_model(model)
    swarm = model.swarm
    output, times, tolerance = as_output(output), as_times(time), as_positive("tolerance", tolerance)
    seed, drive = as_count("seed", seed, least=0), Drive(swarm, times[0], leaders, inputs)
    if points is not None and as_count("points", points, least=16) > MAX_POINTS:
        raise InputError(f"points must be at most {MAX_POINTS}, got {points}. Pass fewer, or use validate.")
    floats = 12 * (points or _NOISY_POINTS) * swarm.domain.dimension * len(times)
    check_memory(f"A reference at {len(times)} times", floats, "Ask for fewer times.")
    crowd = None if agents is None else swarm.domain.wrap(swarm.domain.inside("agents", agents))
    with accuracy_notes():
        run, diverged = run_until_divergence(
            model, times, agents=crowd, moments=moments, leaders=leaders, inputs=inputs, project=project
        )
        predicted = measure_padded(run, output, len(times))
    start = Start(crowd, model.kernels, None if moments is None else model.kernels.to_orthonormal(moments), project)

    def against(reference: Reference) -> ErrorEstimate:
        errors = np.array([distances(predicted, sample) for sample in reference.samples])
        return ErrorEstimate(
            output,
            times,
            values=np.sqrt((errors**2).mean(axis=0)),
            largest=float(errors.max(axis=1).mean()),
            fluctuation=float(np.mean([distances(reference.mean, sample).max() for sample in reference.samples])),
            uncertainty=reference.doubt,
            predicted=predicted,
            reference=reference.mean,
            points=len(reference.cloud[1]),
            spread=_yardstick(model, output, times, reference),
            tolerance=tolerance,
            diverged=diverged,
        )

    if swarm.noise is not None:
        return against(noisy_reference(swarm, output, times, start, drive, points or _NOISY_POINTS, seed))
    particles = model.particles(run.states[:, 0])
    count = points or max(_NODES, 0 if particles is None else 3 * len(particles[1]))
    estimate = against(node_reference(swarm, output, times, start, drive, count))
    if estimate.trusted or points is not None:
        return estimate
    return against(node_reference(swarm, output, times, start, drive, 2 * count))


def _yardstick(model: MomentModel, output: Output, times: Array, reference: Reference) -> float:
    """Return the size that `validate` would hold the output's error against, taken from the reference."""
    history, weights = reference.cloud
    equal = history[np.searchsorted(np.cumsum(weights), (np.arange(500) + 0.5) / 500)]
    spread = output_spread(output, AgentResponse(model.domain, times, equal, np.zeros(0), np.zeros(0)))
    off = OutputError(output, reference.mean, reference.mean + 1, spread)
    return float(off.error[0] / off.relative[0])
