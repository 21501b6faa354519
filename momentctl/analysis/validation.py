"""Run a model beside the agents that it stands for, and judge it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Inputs, Path
from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.analysis.bound import ErrorBound, NoBoundError, error_bound
from momentctl.analysis.comparison import LEAST_DRAWN, OutputError, as_outputs, compare, run_until_divergence, sizes
from momentctl.analysis.validation_events import EVENTS, first_events
from momentctl.core.checks import Array, as_instance, as_positive, as_times
from momentctl.core.errors import InputError
from momentctl.kernels.outputs import Output
from momentctl.models.model import MomentModel, as_model
from momentctl.models.response import ModelResponse
from momentctl.plotting.panels import panels
from momentctl.plotting.series import plot_series

# An error counts against a crowd that hardly moves once it is this share of the tolerance.
_NOTICEABLE = 0.1
# Moments count as at least this large, and a drawn bound as within this range, so that their ratio is finite.
_LEAST_MOMENTS = 1e-150
_DRAWN_BOUND = (1e-100, 1e100)
# Errors below this share of their median are the rounding at the start, which would squash a logarithmic plot.
_DRAWN_SHARE = 1e-5
# The plot shows the range of the agents' moments, and this share more on each side.
_PLOT_MARGIN = 0.3
_PANEL_INCHES = (7.5, 2.7)
# Arguments agree with those of a given run if they are within this share of their scale. Leaders are integrated
# once with the agents and once with the model, so theirs is this many half widths.
_SAME = 1e-4
_LEADER_SCALE = 100


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """A model's run beside its agents' run.

    Attributes:
        truth, prediction: The two runs. That of a model that diverged ends early.
        moments, outputs: The moments, and each output, of both.
        tolerance: The relative error above which the prediction is poor.
        left_domain, leader_left_domain: The first sample time with an agent, or a leader, outside, or `None`.
        impossible_moments: The first one at which no distribution on the domain has the model's moments.
        diverged: When the model blew up.
        left_velocity_box: The first sample time at which an agent with inertia is faster than its box allows.
    """

    truth: AgentResponse
    prediction: ModelResponse
    moments: OutputError
    outputs: tuple[OutputError, ...]
    tolerance: float
    left_domain: float | None
    leader_left_domain: float | None
    impossible_moments: float | None
    diverged: float | None
    left_velocity_box: float | None = None

    @property
    def time(self) -> Array:
        """The sample times, `(T,)`."""
        return self.truth.time

    @property
    def error(self) -> Array:
        """The relative moment error ‖m̄ − m‖/‖m‖ in the model's kernels, `(T,)`; infinite after a divergence."""
        return self._relative(self.moments.error)

    def _relative(self, errors: Array) -> Array:
        return errors / np.maximum(sizes(self.moments.true), _LEAST_MOMENTS)

    @property
    def broken(self) -> dict[str, float]:
        """The assumptions that broke, by the name of their attribute, each with its first time, earliest first."""
        times = {name: time for name in EVENTS if (time := getattr(self, name)) is not None}
        return dict(sorted(times.items(), key=lambda item: item[1]))

    @cached_property
    def bound(self) -> ErrorBound | None:
        """The a-priori bound on the absolute `moments.error`, found on first use; `None` if the model has none.

        It takes the common input to stay within its largest sample, and counts the noise of this many agents.
        """
        model = self.prediction.model
        common = self.truth.inputs[model.swarm.team.input_size :][: len(model.swarm.max_input)]
        largest = np.abs(common).max(axis=1)
        elapsed = self.time - self.time[0]
        try:
            return error_bound(model, elapsed, max_input=largest, count=len(self.truth.agents))  # type: ignore[arg-type]
        except NoBoundError:
            return None

    @property
    def passed(self) -> bool:
        """Whether the model predicted this run within the tolerance."""
        return not self._faults()

    @property
    def verdict(self) -> str:
        """One or two sentences that say whether the prediction is good, and if not, why."""
        if faults := self._faults():
            return f"Poor prediction: {'; '.join(faults)}. Try more or other kernels, a weight, or another closure."
        return f"Good prediction: the moment error is at most {self.error.max():.2g}."

    def _faults(self) -> list[str]:
        if self.diverged is not None:
            return [f"the model diverged at t = {self.diverged:.4g}"]
        faults = []
        worst = self.error.max()
        if worst > self.tolerance:
            faults.append(
                f"the moment error passes {self.tolerance:g} at t = "
                f"{self.time[np.argmax(self.error > self.tolerance)]:.4g} and reaches {worst:.2g}"
            )
        elif worst > _NOTICEABLE * self.tolerance and self.moments.error.max() > self.moments.movement / 2:
            faults.append(f"the moment error, up to {worst:.2g}, is more than half of all that the moments change")
        return faults + [repr(output) for output in self.outputs if output.relative.max() > self.tolerance]

    def plot(self, ax: Any = None) -> Any:
        """Draw the moments, their error and the outputs' errors, and return the 2 or 3 axes drawn on."""
        axes = panels(ax, 2 + bool(self.outputs), size=_PANEL_INCHES)
        shown = np.where(np.isfinite(self.moments.predicted), self.moments.predicted, np.nan)
        plot_series(axes[0], self.time, shown, "moments", names=self.prediction.model.kernels.names)
        axes[0].plot(self.time, self.moments.true.T, "k--", lw=0.7)
        margin = _PLOT_MARGIN * np.ptp(self.moments.true) or 1.0
        axes[0].set_ylim(self.moments.true.min() - margin, self.moments.true.max() + margin)
        axes[0].set_title(f"{self.verdict.partition(':')[0]} (agents dashed)")
        self._plot_error(axes[1])
        for output in self.outputs:
            axes[2].semilogy(self.time, _drawable(output.error), label=repr(output.output))
            axes[2].set(xlabel="time", ylabel="output error")
        for panel in axes[1:]:
            panel.set_xlim(axes[0].get_xlim())
            panel.legend(fontsize="x-small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        return axes

    def _plot_error(self, ax: Any) -> None:
        ax.semilogy(self.time, _drawable(self.error), label="error")
        ax.set_ylim(ax.get_ylim()[0], 10 * np.nanmax(_drawable(self.error), initial=1.0))
        if self.bound is not None:
            relative = self._relative(np.clip(self.bound.values, *_DRAWN_BOUND))
            ax.semilogy(self.time, relative, "--", label="a-priori bound")
        ax.axhline(self.tolerance, color="grey", lw=0.8, label="tolerance")
        for k, (name, time) in enumerate(self.broken.items()):
            ax.axvline(time, color=f"C{k + 2}", ls=":", label=name.replace("_", " "))
        ax.set(xlabel="time", ylabel="relative moment error")

    def __repr__(self) -> str:
        lines = [f"Validation of {self.prediction.model!r} on {len(self.truth.agents)} agents", self.verdict]
        if self.diverged is None:
            lines += [f"{output!r}." for output in self.outputs if repr(output) not in self.verdict]
        lines += [f"At t = {time:.4g} {EVENTS[name]}." for name, time in self.broken.items() if name != "diverged"]
        return "\n  ".join(lines)


def validate(
    model: MomentModel,
    time: ArrayLike,
    *,
    agents: ArrayLike | None = None,
    leaders: Path | ArrayLike | None = None,
    inputs: Inputs | None = None,
    outputs: Output | Sequence[Output] | None = None,
    seed: int = 0,
    truth: AgentResponse | None = None,
    tolerance: float = 0.1,
) -> Validation:
    """Simulate `model` and its agents from the same start, and report how they differ.

    The error is ‖m̄ − m‖/‖m‖ at each time, for the model's moments m̄ and the agents' m.

    Args:
        time, agents, leaders, inputs, seed: As in `Swarm.simulate`.
        outputs: What to compare besides the moments. By default the centroid and the covariance, where the
            kernels span them.
        truth: A run of the agents at `time`, made before with the same `leaders` and `inputs`. It replaces
            their simulation, and `agents` may then be left out.
        tolerance: The relative error above which the prediction counts as poor.

    Example:
        The kernels 1 and x take ẋ = −x³ for ẋ = −0.6x, which is poor. Nodes move by the true law:

        >>> import momentctl as mc
        >>> line = mc.Box(-1, 1)
        >>> swarm = mc.Swarm(line, drift=lambda x: -x**3)
        >>> for method in (mc.Projection(), mc.Quadrature()):
        ...     model = mc.reduce(swarm, mc.Monomials(line, 1), method)
        ...     print(mc.validate(model, [0, 1, 2], agents=[[0.3], [0.5]]).passed)
        False
        True
    """
    swarm = as_model(model).swarm
    times = as_times(time)
    tolerance = as_positive("tolerance", tolerance)
    chosen = as_outputs(model, outputs)
    start = _start(swarm, times, agents, truth)
    prediction, diverged = run_until_divergence(model, times, agents=start, leaders=leaders, inputs=inputs)
    if truth is None:
        truth = swarm.simulate(times, agents=start, leaders=leaders, inputs=inputs, seed=seed)
    else:
        _check_same_drive(truth, prediction)
    return Validation(
        truth,
        prediction,
        compare(model.kernels, truth, prediction),
        tuple(compare(output, truth, prediction) for output in chosen),
        tolerance,
        diverged=diverged,
        **first_events(truth, prediction),
    )


def _start(swarm: Swarm, times: Array, agents: ArrayLike | None, truth: AgentResponse | None) -> Array:
    """Return the agents' first states `(N, n)`, having checked that `truth` belongs to them."""
    box = swarm.states
    if truth is None:
        if agents is None:
            raise InputError(
                f"agents must have shape (count, {box.dimension}), got None. Pass agents=, or a run of them as truth=."
            )
        return swarm.as_agents(agents)
    as_instance("truth", truth, AgentResponse, "the result of swarm.simulate")
    if truth.states != box or truth.domain != swarm.domain or not _same(truth.time, times, np.ptp(times)):
        raise InputError(
            f"truth must be a run on {box} at the {len(times)} times given, got {truth!r} on "
            f"{truth.states}. Pass a run of the model's swarm, and truth.time."
        )
    start = truth.agents[:, :, 0]
    if agents is not None and not _same(box.wrap(swarm.as_agents(agents)), start, box.half_widths.max()):
        raise InputError("agents must be where truth starts, got other states. Leave agents out.")
    return start


def _check_same_drive(truth: AgentResponse, prediction: ModelResponse) -> None:
    count = len(prediction.time)
    pairs = (
        ("leaders", truth.leaders, prediction.leaders, _LEADER_SCALE * truth.domain.half_widths.max()),
        ("inputs", truth.inputs, prediction.inputs, np.abs(truth.inputs).max(initial=0)),
    )
    for name, true, predicted, scale in pairs:
        if not _same(true[..., :count], predicted, scale):
            raise InputError(f"{name} must be those that truth was run with, got others. Pass the same to both.")


def _same(first: Array, second: Array, scale: float) -> bool:
    return first.shape == second.shape and bool((np.abs(first - second) <= _SAME * scale).all())


def _drawable(errors: Array) -> Array:
    """Return `errors` for a logarithmic axis: none far below the rest, and none infinite."""
    finite = np.isfinite(errors)
    least = max(_DRAWN_SHARE * np.median(errors[finite]), LEAST_DRAWN)
    return np.where(finite, np.maximum(errors, least), np.nan)
