"""The result of a closed loop."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array, as_number
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.core.regions import Box, Region
from momentctl.kernels.outputs import Output
from momentctl.mpc.histories import Components, Estimates
from momentctl.mpc.step import STATUSES
from momentctl.plotting.animation import Animation, animate
from momentctl.plotting.names import CENTROID, COVARIANCE, input_labels
from momentctl.plotting.overview import Inputs, plot_overview
from momentctl.plotting.scene import Scene, Trace
from momentctl.plotting.series import plot_estimates
from momentctl.storage.container import Record, Since, listed, text_array, write_archive
from momentctl.storage.histories import history_tree, read_aims, read_response
from momentctl.storage.outputs import read_region, region_tree
from momentctl.tables.signals import Signals, result_signals

# Sample times are multiples of dt, which rounding may leave this far short of the time that the user means.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(AgentResponse):
    """The agents under a controller, over S steps and T = S + 1 times.

    `inputs` are those that acted, so under a delay they lag the controller's. The last of them is a repeat.

    Attributes:
        traces: For each goal, its `name`, its output on the agents (`values`) and its `reference`.
        obstacles: The regions that were to be avoided.
        status: Of each step: "solved", "violated", "fallback" or "stopped", as in `Step`.
        step_times: The seconds that each step took, `(S,)`.
        predicted_leaders: The leaders' positions over each step's horizon, `(count, d, H, S)`.
        predicted_centroid: The centroid over each step's horizon, `(d, H, S)`, if a goal or constraint used it.
        obstacle_shifts: How far each obstacle had moved, `(d, T)`; empty if none did.
        pens: The regions that the agents were to be gathered in.
        input_bounds: The lower and the upper bound of each input, `(2, inputs)`.
        input_names: A name for each input.
        lost: The steps, counted from 0, that had no measurement of the population.
        timed_out: The steps that the deadline cut short.
        stalled: The steps that were `stalled`.
        estimates: What a `KalmanFilter` made of the centroid, the covariance and the parameters.
        components: The nodes or Gaussians that each step started from, if the closure has any.
        remarks: Sentences on goals that were missed, and the limits that were binding then.
        limits: The `repr` of each output under a `Limit` → its lower and upper limits, `(2, k)`.
    """

    traces: tuple[Trace, ...]
    obstacles: tuple[Region, ...]
    status: tuple[str, ...]
    step_times: Array
    predicted_leaders: Array
    predicted_centroid: Array | None
    obstacle_shifts: tuple[Array, ...] = ()
    pens: tuple[Region, ...] = ()
    input_bounds: Array | None = None
    input_names: tuple[str, ...] = ()
    lost: tuple[int, ...] = ()
    timed_out: tuple[int, ...] = ()
    estimates: Estimates | None = None
    components: Components | None = None
    remarks: tuple[str, ...] = ()
    limits: dict[str, Array] = field(default_factory=dict)
    stalled: tuple[int, ...] = ()

    @property
    def parameters(self) -> dict[str, Array]:
        """Name → the estimate at each step, `(..., S)`, for the parameters that a filter estimated."""
        return {} if self.estimates is None else {name: each.values for name, each in self.estimates.parameters.items()}

    def rms(self, goal: int = 0, *, after: float = 0.0, relative: bool = False) -> float:
        """Return the root mean square of ‖output − reference‖ of the goal of that index, from t = `after` on.

        With `relative`, each error is divided by the norm of its reference.
        """
        late = self.time >= as_number("after", after) - _ROUNDING
        if goal not in range(len(self.traces)) or not late.any():
            raise InputError(
                f"goal must be below {len(self.traces)} and after at most {self.time[-1]:g}, got {goal} and "
                f"{after}. Lower them."
            )
        trace = self.traces[goal]
        reference = trace.reference.reshape(-1, len(late))[:, late]
        squares = np.sum((trace.values.reshape(-1, len(late))[:, late] - reference) ** 2, axis=0)
        if relative:
            if not reference.any(axis=0).all():
                raise InputError("relative needs a reference that is never zero, got one that is. Leave it out.")
            squares /= np.sum(reference**2, axis=0)
        return float(np.sqrt(squares.mean()))

    def save(self, path: PathLike) -> None:
        """Write the run to the .npz file `path`, for `load` to open."""
        arrays = ("step_times", "predicted_leaders", "predicted_centroid", "input_bounds")
        # A reader of the first format would draw a moving obstacle as standing still.
        shifts = [{"shift": shift} for shift in self.obstacle_shifts]
        tree = {
            **history_tree(self, self.traces, self.obstacles, self.limits),
            **{name: getattr(self, name) for name in arrays},
            **{name: text_array(getattr(self, name)) for name in ("input_names", "remarks")},
            "status": Since(3 if "stopped" in self.status else 1, text_array(self.status)),
            **{name: np.array(getattr(self, name), dtype=int) for name in ("lost", "timed_out", "stalled")},
            "obstacle_shifts": Since(2, listed(shifts) if shifts else None),
            "pens": listed([region_tree(pen) for pen in self.pens]),
            "estimates": None if self.estimates is None else self.estimates.record(),
            "components": None if self.components is None else self.components.record(),
        }
        write_archive(path, "run", tree)

    @classmethod
    def from_record(cls, record: Record) -> "Run":
        """Return the run that `save` wrote."""
        response = read_response(record)
        d = response.domain.dimension
        steps = len(response.time) - 1
        aims = read_aims(record, response.domain, steps + 1)
        status = tuple(record.array("status", (steps,), "U").tolist())
        if not set(STATUSES).issuperset(status):
            raise record.fault("status", "hold 'solved', 'violated', 'fallback' or 'stopped'")
        leaders = record.floats("predicted_leaders", len(response.leaders), d, None, steps)
        # Files of the first release have only the first of these entries.
        optional = {
            "predicted_centroid": lambda name: record.floats(name, d, leaders.shape[2], steps),
            "obstacle_shifts": lambda name: _read_shifts(record, name, aims["obstacles"], steps + 1),
            "pens": lambda name: tuple(read_region(item, response.domain) for item in record.items(name)),
            "input_bounds": lambda name: record.floats(name, 2, len(response.inputs), finite=False),
            "input_names": lambda name: tuple(record.array(name, (None,), "U").tolist()),
            "remarks": lambda name: tuple(record.array(name, (None,), "U").tolist()),
            "lost": lambda name: _read_steps(record, name, steps),
            "timed_out": lambda name: _read_steps(record, name, steps),
            "stalled": lambda name: _read_steps(record, name, steps),
            "estimates": lambda name: Estimates.from_record(record[name], steps),
            "components": lambda name: Components.from_record(record[name], d, steps),
        }
        own: dict[str, Any] = {name: read(name) for name, read in optional.items() if name in record}
        own.setdefault("predicted_centroid", None)
        step_times = record.floats("step_times", steps)
        return cls(**vars(response), **aims, **own, status=status, step_times=step_times, predicted_leaders=leaders)

    def animate(
        self,
        path: PathLike | None = None,
        *,
        axes: tuple[int, int] = (0, 1),
        frames: int = 120,
        fps: float = 20,
        width: int = 560,
        view: Box | None = None,
    ) -> Animation:
        """Return a GIF of at most `frames` frames, `width` pixels wide, and write it to `path` if given.

        `axes` and `view` are as in `plot`.
        """
        return animate(self._scene(), path, axes, frames, fps, width, view)

    def plot(self, ax: Any = None, *, axes: tuple[int, int] = (0, 1), view: Box | None = None) -> Any:
        """Draw the scene, each goal against its reference, and the inputs. Return the array of axes.

        Args:
            ax: One of matplotlib's axes, for the scene alone; or one more for each goal and for the inputs.
            axes: The two coordinates that the scene shows.
            view: The part of the domain to show; by default that in which something happens.
        """
        names = self.input_names or [f"input {k}" for k in range(len(self.inputs))]
        labels = input_labels(names, self.leader_states.shape[1], self.domain.dimension)
        return plot_overview(ax, self._scene(), Inputs(self.inputs, labels, self.input_bounds), axes, view)

    def plot_estimates(self) -> Any:
        """Draw the filter's estimates with their error bands beside the plant's values. Return the array of axes."""
        if self.estimates is None:
            raise InputError("plot_estimates needs a run with a filter, got none. Pass MPC(estimator=KalmanFilter()).")
        moments = {CENTROID: self.estimates.centroid, COVARIANCE: self.estimates.covariance}
        return plot_estimates(self.time[:-1], moments | self.estimates.parameters)

    def _scene(self) -> Scene:
        estimates = self.estimates
        return Scene.of(
            self,
            obstacles=self.obstacles,
            shifts=self.obstacle_shifts,
            pens=self.pens,
            traces=self.traces,
            limits=self.limits,
            components=self.components,
            estimate=None if estimates is None else (estimates.centroid.values, estimates.covariance.values),
            ahead=self._ahead,
        )

    def _ahead(self, k: int) -> tuple[Array, Array | None]:
        """Return the leaders' paths and the centroid's as they were predicted at the time of index `k`."""
        step = min(k, len(self.status) - 1)
        centroid = None if self.predicted_centroid is None else self.predicted_centroid[..., step]
        return self.predicted_leaders[..., step], centroid

    def _signals(self, outputs: tuple[Output, ...]) -> Signals:
        return result_signals(self, outputs, traces=self.traces)

    def __repr__(self) -> str:
        half = self.time[-1] / 2
        milliseconds = 1e3 * self.step_times
        lines = []
        for k, trace in enumerate(self.traces):
            # Of a share that is to be penned, the end says more than the error does.
            end = f"; ends at {trace.values.flat[-1]:.3g}" if trace.values.size == len(self.time) else ""
            lines.append(f"{trace.name}: RMS error {self.rms(k, after=half):.3g} in the second half{end}")
        lines += self.remarks
        if self.estimates is not None:
            lines += [f"estimate of {each!r}" for each in self.estimates.parameters.values()]
        lines.append(f"step time: median {np.median(milliseconds):.3g} ms, worst {milliseconds.max():.3g} ms")
        counts = {
            "{} measurements were lost": len(self.lost),
            "{} steps ran out of time": len(self.timed_out),
            "at {} steps the drive had STALLED": len(self.stalled),
            "at {} steps the leaders were stopped for want of a measurement": self.status.count("stopped"),
            "{} steps FAILED and fell back on an earlier plan": self.status.count("fallback"),
            "at {} steps the agents or leaders BROKE a hard constraint": self.status.count("violated"),
        }
        lines += [text.format(count) for text, count in counts.items() if count]
        if (outside := self.outside).any():
            lines.append(f"up to {outside.max():.1%} of the agents were outside the domain")
        sizes = f"{len(self.agents)} agents, {len(self.leaders)} leaders, {len(self.status)} steps"
        return "\n  ".join([f"Run({sizes} to t = {self.time[-1]:g})", *lines])


def _read_shifts(record: Record, name: str, obstacles: tuple[Region, ...], times: int) -> tuple[Array, ...]:
    items = record.items(name)
    if len(items) not in (0, len(obstacles)):
        raise record.fault(name, "hold one shift for each obstacle, or none")
    return tuple(item.floats("shift", region.dimension, times) for item, region in zip(items, obstacles, strict=False))


def _read_steps(record: Record, name: str, steps: int) -> tuple[int, ...]:
    indices = record.array(name, (None,), "i")
    if ((indices < 0) | (indices >= steps)).any():
        raise record.fault(name, f"hold steps below {steps}")
    return tuple(indices.tolist())
