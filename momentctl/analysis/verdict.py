"""What a validation found, in numbers, words and a figure."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.analysis.bound_result import ErrorBound
from momentctl.analysis.bounds import NoBoundError, error_bound
from momentctl.core.checks import Array
from momentctl.kernels.outputs import Output
from momentctl.models.response import ModelResponse
from momentctl.plotting.panels import panels
from momentctl.plotting.series import plot_series

_EVENTS = {
    "left_domain": "an agent left the domain",
    "leader_left_domain": "a leader left the domain",
    "impossible_moments": "the model's moments stopped being those of any distribution on the domain",
    "diverged": "the model diverged",
}
# An error counts against a crowd that hardly moves once it is this share of the tolerance.
_NOTICEABLE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class OutputError:
    """One output of the agents and of the model.

    Attributes:
        true, predicted: `(..., T)`. The prediction is infinite once the model has diverged.
        spread: By how much single agents differ in this output; for the centroid, the crowd's radius.
    """

    output: Output
    true: Array
    predicted: Array
    spread: float

    @property
    def error(self) -> Array:
        """The Euclidean distance between the two, `(T,)`."""
        return _sizes(self.predicted - self.true)

    @property
    def movement(self) -> float:
        """The farthest that the agents' output gets from its first value."""
        return float(_sizes(self.true - self.true[..., :1]).max())

    @property
    def relative(self) -> Array:
        """The error as a share of the spread, or of the movement if the agents all but coincide, `(T,)`."""
        return self.error / max(self.spread, 0.1 * self.movement, 1e-6 * _sizes(self.true).max(), 1e-9)

    def __repr__(self) -> str:
        return f"{self.output!r} is off by up to {self.error.max():.2g} ({self.relative.max():.2g} of its spread)"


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

    @property
    def time(self) -> Array:
        """The sample times, `(T,)`."""
        return self.truth.time

    @property
    def error(self) -> Array:
        """The relative moment error ‖m̄ − m‖/‖m‖ in the model's kernels, `(T,)`; infinite after a divergence."""
        return self.moments.error / np.maximum(_sizes(self.moments.true), 1e-150)

    @property
    def broken(self) -> dict[str, float]:
        """The assumptions that broke, by the name of their attribute, each with its first time, earliest first."""
        times = {name: time for name in _EVENTS if (time := getattr(self, name)) is not None}
        return dict(sorted(times.items(), key=lambda item: item[1]))

    @cached_property
    def bound(self) -> ErrorBound | None:
        """The a-priori bound on the absolute `moments.error`, found on first use; `None` if the model has none.

        It takes the common input to stay within its largest sample, and counts the noise of this many agents.
        """
        model = self.prediction.model
        largest = np.abs(self.truth.inputs[model.swarm.team.input_size :]).max(axis=1)
        try:
            return error_bound(model, self.time - self.time[0], max_input=largest, count=len(self.truth.agents))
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
        faults, worst = [], self.error.max()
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
        axes = panels(ax, 2 + bool(self.outputs), size=(7.5, 2.7))
        shown = np.where(np.isfinite(self.moments.predicted), self.moments.predicted, np.nan)
        plot_series(axes[0], self.time, shown, "moments", names=self.prediction.model.kernels.names)
        axes[0].plot(self.time, self.moments.true.T, "k--", lw=0.7)
        low, high = self.moments.true.min(), self.moments.true.max()
        room = 0.3 * (high - low) or 1.0
        axes[0].set(ylim=(low - room, high + room), title=f"{self.verdict.partition(':')[0]} (agents dashed)")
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
            relative = np.clip(self.bound.values, 1e-100, 1e100) / np.maximum(_sizes(self.moments.true), 1e-150)
            ax.semilogy(self.time, relative, "--", label="a-priori bound")
        ax.axhline(self.tolerance, color="grey", lw=0.8, label="tolerance")
        for k, (name, time) in enumerate(self.broken.items()):
            ax.axvline(time, color=f"C{k + 2}", ls=":", label=name.replace("_", " "))
        ax.set(xlabel="time", ylabel="relative moment error")

    def __repr__(self) -> str:
        lines = [f"Validation of {self.prediction.model!r} on {len(self.truth.agents)} agents", self.verdict]
        lines += [f"{output!r}." for output in self.outputs if self.diverged is None and repr(output) not in lines[1]]
        lines += [f"At t = {time:.4g} {_EVENTS[name]}." for name, time in self.broken.items() if name != "diverged"]
        return "\n  ".join(lines)


def _sizes(values: Array) -> Array:
    return np.linalg.norm(values.reshape(-1, values.shape[-1]), axis=0)


def _drawable(errors: Array) -> Array:
    """Return `errors` for a logarithmic axis, on which the rounding at the start would squash the rest."""
    finite = np.isfinite(errors)
    return np.where(finite, np.maximum(errors, max(1e-5 * np.median(errors[finite]), 1e-16)), np.nan)
