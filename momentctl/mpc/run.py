"""The result of a closed loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array
from momentctl.core.domains import Region
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.kernels.outputs import Centroid, Output
from momentctl.mpc.controller import MPC
from momentctl.mpc.step import STATUSES, Step
from momentctl.plotting.animation import Animation, animate
from momentctl.plotting.movie import Movie
from momentctl.plotting.overview import Trace, plot_overview
from momentctl.problem.avoidance import obstacles
from momentctl.problem.objective import trace_goals
from momentctl.storage.container import Record, text_array, write_archive
from momentctl.storage.histories import history_tree, read_aims, read_response
from momentctl.tables.signals import Signals, result_signals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run(AgentResponse):
    """The agents under a controller, over S steps and T = S + 1 times. The last of `inputs` is a repeat.

    Attributes:
        traces: For each goal, its `name`, its output on the agents (`values`) and its `reference`.
        obstacles: The regions that were to be avoided.
        status: Of each step: "solved", "violated" or "fallback", as in `Step`.
        step_times: The seconds that each step took, `(S,)`.
        predicted_leaders: The leaders' positions over each step's horizon, `(count, d, H, S)`.
        predicted_centroid: The centroid over each step's horizon, `(d, H, S)`, if a goal or constraint used it.
    """

    traces: tuple[Trace, ...]
    obstacles: tuple[Region, ...]
    status: tuple[str, ...]
    step_times: Array
    predicted_leaders: Array
    predicted_centroid: Array | None

    def rms(self, goal: int = 0, *, after: float = 0.0, relative: bool = False) -> float:
        """Return the root mean square of ‖output − reference‖ of the goal of that index, from t = `after` on.

        With `relative`, each error is divided by the norm of its reference.
        """
        late = self.time >= after - 1e-9
        if goal not in range(len(self.traces)) or not late.any():
            raise InputError(
                f"goal must be below {len(self.traces)} and after at most {self.time[-1]:g}, got {goal} and "
                f"{after}. Lower them."
            )
        _, values, reference = self.traces[goal]
        errors, sizes = (
            np.sum(v.reshape(-1, len(late))[:, late] ** 2, axis=0) for v in (values - reference, reference)
        )
        if relative and not sizes.all():
            raise InputError("relative needs a reference that is never zero, got one that is. Leave it out.")
        return float(np.sqrt(np.mean(errors / sizes if relative else errors)))

    def save(self, path: PathLike) -> None:
        """Write the run to the .npz file `path`, for `load` to open."""
        own = {name: getattr(self, name) for name in ("step_times", "predicted_leaders", "predicted_centroid")}
        shared = history_tree(self, self.traces, self.obstacles)
        write_archive(path, "run", {**shared, **own, "status": text_array(self.status)})

    @classmethod
    def from_record(cls, record: Record) -> "Run":
        """Return the run that `save` wrote."""
        response = read_response(record)
        d = response.domain.dimension
        steps = len(response.time) - 1
        status = tuple(record.array("status", (steps,), "U").tolist())
        if not set(STATUSES).issuperset(status):
            raise record.fault("status", "hold 'solved', 'violated' or 'fallback'")
        leaders = record.floats("predicted_leaders", len(response.leaders), d, None, steps)
        centroid = None
        if "predicted_centroid" in record:
            centroid = record.floats("predicted_centroid", d, leaders.shape[2], steps)
        return cls(
            **vars(response),
            **read_aims(record, response.domain, steps + 1),
            status=status,
            step_times=record.floats("step_times", steps),
            predicted_leaders=leaders,
            predicted_centroid=centroid,
        )

    def animate(
        self,
        path: PathLike | None = None,
        *,
        axes: tuple[int, int] = (0, 1),
        frames: int = 120,
        fps: float = 20,
        width: int = 560,
    ) -> Animation:
        """Return a GIF of at most `frames` frames, `width` pixels wide, and write it to `path` if given."""
        movie = Movie(self.domain, self.time, self.agents, self.leaders, self.traces, self.obstacles, self._ahead)
        return animate(movie, path, axes, frames, fps, width)

    def _ahead(self, k: int) -> tuple[Array, Array | None]:
        step, centroid = min(k, len(self.status) - 1), self.predicted_centroid
        return self.predicted_leaders[..., step], None if centroid is None else centroid[..., step]

    def _signals(self, outputs: tuple[Output, ...]) -> Signals:
        return result_signals(self, outputs, traces=self.traces)

    def plot(self, ax: Any = None, *, axes: tuple[int, int] = (0, 1)) -> Any:
        """Draw the scene, each goal against its reference, and the inputs. Return the array of axes."""
        return plot_overview(
            ax, self.domain, self.time, self.agents, self.leaders, self.traces, self.inputs, self.obstacles, axes
        )

    def __repr__(self) -> str:
        half = self.time[-1] / 2
        lines = [
            f"Run({len(self.agents)} agents, {len(self.leaders)} leaders, {len(self.status)} steps to "
            f"t = {self.time[-1]:g})"
        ]
        lines += [
            f"  {trace.name}: RMS error {self.rms(k, after=half):.3g} in the second half"
            for k, trace in enumerate(self.traces)
        ]
        lines.append(
            f"  step time: median {1e3 * np.median(self.step_times):.3g} ms, worst {1e3 * self.step_times.max():.3g} ms"
        )
        if failed := self.status.count("fallback"):
            lines.append(f"  {failed} steps FAILED and fell back on an earlier plan")
        if violated := self.status.count("violated"):
            lines.append(f"  at {violated} steps the agents BROKE a hard constraint")
        if self.outside.any():
            lines.append(f"  up to {self.outside.max():.1%} of the agents were outside the domain")
        return "\n".join(lines)


def record(mpc: MPC, run: AgentResponse, steps: Sequence[Step]) -> Run:
    """Return `run` with what `mpc` did in its `steps`."""
    predictions = [step.prediction for step in steps]
    has_centroid = predictions[0].conditions.entries(Centroid()) is not None
    return Run(
        **vars(run),
        traces=trace_goals(mpc.goals, mpc.model.swarm, run),
        obstacles=obstacles(mpc.constraints),
        status=tuple(step.status for step in steps),
        step_times=np.array([step.seconds for step in steps]),
        predicted_leaders=np.stack([prediction.leaders for prediction in predictions], axis=-1),
        predicted_centroid=np.stack([p.measure(Centroid()) for p in predictions], axis=-1) if has_centroid else None,
    )
