"""The laws that `learn` found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents import Swarm
from momentctl.core.checks import Array, as_array
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.core.immutable import Immutable, read_only
from momentctl.core.parameters import Curve
from momentctl.learning.forecast import Forecast, Forecaster
from momentctl.learning.recordings.glitches import Burst
from momentctl.learning.regression.uncertainty import SIGNIFICANT
from momentctl.learning.stages import FittedValues
from momentctl.learning.stored import Fit, fit_tree, read_fit
from momentctl.plotting.panels import panels
from momentctl.storage.container import Record, write_archive
from momentctl.tables import Tracks

_PLOTTED_POINTS = 200
_PANEL_INCHES = (4.2, 3.0)
_MOST_COLUMNS = 3
# The axis shows this multiple of a curve's largest value. A wider band leaves the picture rather than flatten it.
_MOST_HEIGHT = 2.0
# The summary lists this many bursts, which keeps it on a screen.
_LISTED_BURSTS = 5


class LearntLaws(Immutable):
    """A swarm fitted to tracks, and how far its values can be trusted.

    Attributes:
        swarm: The swarm with the values and the noise that were found.
        covariance: That of the errors of the flat parameters `(p, p)`, which are sorted by name.
        noise: σ: a number, or a matrix if the swarm's noise differed between axes. It is zero if none was evident.
            For a function it is the factor on that, which is 1 if the function has parameters to fit.
        noise_error: Its standard error, in the same shape.
        sensor_noise: The standard deviation of a recorded coordinate, or zero if none was evident.
        sensor_noise_error: Its standard error.
        horizon: The duration of the forecasts that the fit was finished on, or zero if it needed none.
        samples: How many recorded positions were fitted.
        glitches: How many positions of agents and leaders were dropped because they leapt from their track.
        dropped: Each burst of those, with its `source`, `id`, `start`, `end` and number of `samples`.
        misfit: The share of the systematic motion that the laws miss, or zero if they explain the tracks.
    """

    def __init__(
        self,
        swarm: Swarm,
        estimate: FittedValues,
        variances: Array,
        variance_errors: Array,
        forecaster: Forecaster,
        horizon: float,
        samples: int,
        glitches: int,
        dropped: Sequence[Burst] = (),
        misfit: float = 0.0,
    ) -> None:
        self._fit = Fit(
            swarm, estimate, variances, variance_errors, forecaster, horizon, samples, glitches, dropped, misfit
        )
        size = len(swarm.externals.vector)
        self.covariance = estimate.covariance[:size, :size]
        self._held = estimate.held[:size]
        self._errors = np.where(estimate.unknown[:size], np.inf, np.sqrt(np.diag(self.covariance)))
        self._forecaster = forecaster
        self.horizon = horizon
        self.samples = samples
        self.dropped = tuple(dropped)
        self.glitches = glitches
        self.misfit = misfit

        noise = forecaster.noise
        evident = (variances > SIGNIFICANT * variance_errors) & ~noise.negligible(variances)
        sizes = np.sqrt(variances) * evident
        # Half the way to the root of the variance's upper limit, which stays finite at zero.
        size_errors = (np.sqrt(variances + SIGNIFICANT * variance_errors) - sizes) / SIGNIFICANT
        size_errors = np.where(evident, variance_errors / (2 * np.sqrt(variances)), size_errors)
        if noise.function is not None:
            sizes[0] /= np.sqrt(noise.function.stated)
            size_errors[0] /= np.sqrt(noise.function.stated)
        self.noise = float(sizes[0]) if noise.isotropic else noise.matrix(sizes[:-1])
        self.noise_error = float(size_errors[0]) if noise.isotropic else np.abs(noise.matrix(size_errors[:-1]))
        self.sensor_noise = float(sizes[-1])
        self.sensor_noise_error = float(size_errors[-1])
        changes: dict[str, Any] = {} if noise.learnt.any() else {"noise": self.noise}
        if changes and sizes[0] and (law := swarm.laws.noise) is not None:
            changes["noise"] = law.transformed(lambda stated, x: sizes[0] * stated(x))
        self.swarm = swarm.replace(**changes, parameters=swarm.externals.unpack(estimate.values[:size]))

    @property
    def values(self) -> dict[str, Any]:
        """Name → value, for each `Parameter` and `Curve`."""
        return self.swarm.parameters

    @property
    def errors(self) -> dict[str, Any]:
        """Name → standard error, in the value's shape: zero for a fixed value, infinite for one with no effect."""
        return self.swarm.externals.unpack(self._errors)

    @property
    def unsupported(self) -> dict[str, Any]:
        """Name → which of its entries the data do not support, for the names that have any.

        They are put at zero. A constant inside a nonlinear term keeps its starting value instead.
        """
        masks = self.swarm.externals.unpack(self._held)
        return {name: read_only(mask) if np.ndim(mask) else True for name, mask in masks.items() if np.any(mask)}

    def curve(self, name: str, at: ArrayLike) -> tuple[Array, Array]:
        """Return the curve `name` at the points `at`, and its standard error there."""
        externals = self.swarm.externals
        if name not in externals.curves:
            raise InputError(f"name must be one of the curves {list(externals.curves)}, got {name!r}. Pass one.")
        curve = externals.curves[name]
        entries = externals.slices[name]
        points = as_array("at", at)
        fixed = curve.with_value(0)(points)
        basis = np.stack([curve.with_value(unit)(points) - fixed for unit in np.eye(len(curve.points))], axis=-1)
        variance = np.sum(basis @ self.covariance[entries, entries] * basis, axis=-1)
        unknown = (basis[..., np.isinf(self._errors[entries])] != 0).any(axis=-1)
        return curve(points), np.where(unknown, np.inf, np.sqrt(np.maximum(variance, 0)))

    def forecast(
        self,
        agents: Tracks | Sequence[Tracks],
        leaders: Tracks | Sequence[Tracks | None] | None = None,
        horizon: float | None = None,
        *,
        starts: ArrayLike | None = None,
        inputs: Any = None,
    ) -> Forecast:
        """Forecast the agents for `horizon` seconds from many moments of a recording, given the leaders' tracks.

        Each forecast starts from what the filter knows at that moment, and runs without noise. Wherever the agents
        were recorded afterwards, it is compared with them, and so is a forecast at constant velocity.

        Args:
            agents: As for `learn`. Use recordings that were not fitted.
            leaders: Likewise. They must last until each forecast ends.
            horizon: The duration of each forecast.
            starts: When to start. By default at every tenth sample, and at the last if the leaders go on after it.
            inputs: The common inputs, as for `learn`.
        """
        return self._forecaster(self.swarm, agents, leaders, horizon, starts, inputs)

    def save(self, path: PathLike) -> None:
        """Write the laws, with their errors and all that `forecast` needs, to the .npz file `path`, for `load`."""
        write_archive(path, "learnt laws", fit_tree(self._fit))

    @classmethod
    def from_record(cls, record: Record) -> "LearntLaws":
        """Return the laws that `save` wrote."""
        return cls(*read_fit(record))

    def plot(self, ax: Any = None) -> Any:
        """Draw each curve with a band of two standard errors, then the other values. Return the axes drawn on."""
        externals = self.swarm.externals
        constants: list[tuple[Any, ...]] = [
            (name + (str(list(index)) if index else ""), *(np.asarray(each[name])[index] for each in self._columns()))
            for name, member in externals.members.items()
            if name not in externals.curves
            for index in np.ndindex(member.array.shape)
        ]
        constants.append(("noise", np.abs(self.noise).max(), np.max(self.noise_error), False))
        count = len(externals.curves) + 1
        axes = panels(ax, count, 2 if count == 4 else min(count, _MOST_COLUMNS), _PANEL_INCHES)
        for panel, (name, curve) in zip(axes, externals.curves.items(), strict=False):
            at = np.linspace(curve.points[0], curve.points[-1], _PLOTTED_POINTS)
            _plot_curve(panel, curve, at, *self.curve(name, at), self._held[externals.slices[name]])
        _plot_values(axes[-1], *zip(*constants, strict=True))
        return axes

    def _columns(self) -> tuple[dict[str, Any], ...]:
        return self.values, self.errors, self.swarm.externals.unpack(self._held)

    def __repr__(self) -> str:
        externals = self.swarm.externals
        method = f"finished on forecasts of {self.horizon:.3g} s" if self.horizon else "fitted from sample to sample"
        dropped = f", {self.glitches} dropped as glitches" if self.glitches else ""
        rows = []
        for name, member in externals.members.items():
            entries = externals.slices[name]
            labels = [name + (str(list(index)) if index else "") for index in np.ndindex(member.array.shape)]
            if name in externals.curves:
                labels = [f"{name}({point:.4g})" for point in externals.curves[name].points]
            rows += [(label, self._text(k)) for k, label in enumerate(labels, entries.start)]
        sizes = np.linalg.norm(np.atleast_2d(self.noise), axis=0)
        errors = np.linalg.norm(np.atleast_2d(self.noise_error), axis=0)
        rows.append(
            (
                "factor on noise" if self._forecaster.noise.function else "noise",
                ", ".join(f"{s:.3g} ± {e:.2g}" for s, e in zip(sizes, errors, strict=True)),
            )
        )
        rows.append(("sensor noise", f"{self.sensor_noise:.3g} ± {self.sensor_noise_error:.2g}"))
        rows += [("dropped", str(burst)) for burst in self.dropped[:_LISTED_BURSTS]]
        if len(self.dropped) > _LISTED_BURSTS:
            rows.append(("dropped", f"{len(self.dropped) - _LISTED_BURSTS} more; see the attribute dropped"))
        if self.misfit:
            rows.append(("misfit", misfit_note(self.misfit)))
        width = max(len(label) for label, _ in rows)
        lines = [f"  {label:<{width}}  {text}" for label, text in rows]
        return "\n".join([f"LearntLaws({self.samples:,} samples{dropped}, {method})", *lines])

    def _text(self, k: int) -> str:
        """Return the summary of entry `k` of the flat parameters."""
        externals = self.swarm.externals
        value = externals.vector[k]
        error = self._errors[k]
        if externals.lower[k] == externals.upper[k]:
            return f"{value:.4g}, fixed"
        if np.isinf(error):
            return f"{value:.4g}, unsupported: it has no effect on these recordings"
        text = f"{value:.4g} ± {error:.2g}"
        if self._held[k]:
            return f"{text}, unsupported by the data"
        if value in (externals.lower[k], externals.upper[k]):
            return f"{text}, at its bound"
        return f"{text}, poorly determined" if SIGNIFICANT * error > abs(value) else text


def misfit_note(misfit: float) -> str:
    """Return what the warning and the summary say of laws that miss the share `misfit` of the motion."""
    return (
        f"The laws do not explain the tracks: they miss about {misfit:.0%} of the systematic motion, so the values and "
        "both noises may be off by more than their errors. Add the term, the input or the inertia (velocity=) that is "
        "missing, or start the parameters elsewhere. Judge approximate laws by forecast() on other recordings."
    )


def _plot_curve(ax: Any, curve: Curve, at: Array, values: Array, errors: Array, held: Array) -> None:
    """Draw `values` at the points `at` with a band, and mark the points of `curve` whose values are `held`."""
    known = np.isfinite(errors)
    band = SIGNIFICANT * np.where(known, errors, 0)
    height = _MOST_HEIGHT * np.abs(values).max() or band.max() or 1.0
    lowest = max(min((values - band).min(), 0), -height)
    highest = min(max((values + band).max(), 0), height)
    margin = 0.08 * (highest - lowest or height)
    ax.axhline(0, color="0.6", lw=0.6)
    ax.fill_between(at, values - band, values + band, where=known, alpha=0.25, lw=0, label="±2 errors")
    if not known.all():
        ax.fill_between(at, 0, 1, where=~known, color="0.9", lw=0, transform=ax.get_xaxis_transform(), label="no data")
    ax.plot(at, values, color="C0")
    ax.plot(curve.points[~held], curve.values[~held], "o", color="C0", ms=4)
    if held.any():
        ax.plot(curve.points[held], curve.values[held], "x", color="C3", label="unsupported")
    ax.set(title=curve.name, ylim=(lowest - margin, highest + margin))
    ax.legend(fontsize="x-small", frameon=False)


def _plot_values(
    ax: Any, names: Sequence[str], values: Sequence[float], errors: Sequence[float], held: Sequence[bool]
) -> None:
    """Draw each value on a line of its own, with a bar of two errors to either side where that is finite."""
    ax.axvline(0, color="0.6", lw=0.6)
    for row, (value, error, is_held) in enumerate(zip(values, errors, held, strict=True)):
        bar = SIGNIFICANT * error if np.isfinite(error) else None
        ax.errorbar(value, row, xerr=bar, fmt="xC3" if is_held else "oC0", ms=5, capsize=3)
    ax.set_yticks(range(len(names)), names)
    ax.set(title="constants, ±2 errors", ylim=(len(names) - 0.5, -0.5))
