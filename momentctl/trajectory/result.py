"""A planned trajectory, with the replay that checked it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BPoly

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_number
from momentctl.core.domains import Region
from momentctl.core.files import PathLike
from momentctl.kernels.outputs import Centroid, Covariance, Output
from momentctl.plotting.animation import Animation, animate
from momentctl.plotting.movie import Movie
from momentctl.plotting.overview import Trace, plot_overview
from momentctl.problem.goals import LeaderPositions, Track, signal_scale
from momentctl.tables import write_tracks
from momentctl.tables.signals import Signals, result_signals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """Leader trajectories from t = 0 to `duration`. A plan is a path: `plan(t)` gives the positions.

    Its histories are those of `replay`, at several times within each step of held inputs.

    Attributes:
        swarm: The swarm that it is for.
        replay: The inputs, played open loop on the agents, or on a finer closure if only moments were given.
        checked_on: "agents" or "finer model".
        outputs: The outputs of the goals.
        traces: For each goal, its `name`, its output in the replay (`values`) and its `reference`.
        obstacles: The regions that were to be avoided.
        errors: For each output, the largest distance between what the optimiser predicted and the replay.
        error: The largest of these, each relative to its output's scale; at most `tolerance` if `agreed`.
        refinements: How often the plan was corrected by its replay and solved again.
        optimal: Whether it rests on an optimum that IPOPT converged to. If IPOPT failed, or its optimum did not
            survive the replay, the plan is the best Gauss–Newton solution, checked all the same.
        cost: The cost of the goals and the inputs, in the replay.
    """

    swarm: Swarm
    replay: AgentResponse
    checked_on: str
    outputs: tuple[Output, ...]
    traces: tuple[Trace, ...]
    obstacles: tuple[Region, ...]
    errors: dict[str, float]
    error: float
    tolerance: float
    refinements: int
    cost: float
    optimal: bool

    @property
    def agreed(self) -> bool:
        """Whether prediction and replay agree to the tolerance."""
        return self.error <= self.tolerance

    @property
    def time(self) -> Array:
        """The times of the histories, `(T,)`."""
        return self.replay.time

    @property
    def duration(self) -> float:
        """The last time."""
        return float(self.time[-1])

    @property
    def leaders(self) -> Array:
        """The leaders' positions, `(count, d, T)`."""
        return self.replay.leaders

    @property
    def inputs(self) -> Array:
        """The input that is held from each time on, `(inputs, T)`."""
        return self.replay.inputs

    def __call__(self, t: ArrayLike) -> Array:
        """Return the positions `(count, d)` at `t`, or `(count, d, T)` at times `(T,)`; they rest past the ends."""
        return self.states(t)[:, : self.swarm.domain.dimension]

    def states(self, t: ArrayLike) -> Array:
        """Return the leaders' whole states at `t`, `(count, states)` or `(count, states, T)`."""
        times = np.clip(as_array("t", t), 0, self.duration)
        if self.swarm.team.count == 0:
            return np.zeros((0, self.swarm.team.states, *times.shape))
        return np.moveaxis(self._curve(times), (-2, -1), (0, 1))

    def input(self, t: float) -> Array:
        """Return the input vector at `t`, `(inputs,)`; zero past the ends."""
        t = as_number("t", t)
        return self.inputs[:, np.searchsorted(self.time, t + 1e-12 * self.duration) - 1] * (0 <= t <= self.duration)

    @cached_property
    def _curve(self) -> BPoly:
        team, states = self.swarm.team, self.replay.leader_states.transpose(2, 0, 1)
        held = self.inputs[: team.input_size, :-1].T.reshape(-1, team.count, team.inputs)
        start, end, third = states[:-1], states[1:], np.diff(self.time)[:, None, None] / 3
        points = [start, start + third * team.graph(start, held), end - third * team.graph(end, held), end]
        return BPoly(np.array(points), self.time)

    def measure(self, output: Output) -> Array:
        """Return `output` of the replay, with time as the last axis."""
        return self.replay.measure(output)

    def goals(self, leaders: float | None = None) -> list[Track]:
        """Return the goals by which `MPC` follows this plan: its outputs, and with weight `leaders` its path.

        A centroid has the weight 10. So by default has the path if there is no output, and otherwise 0.1.
        """
        leaders = (0.1 if self.outputs else 10) if leaders is None else leaders
        length = signal_scale(Centroid(), self.swarm, np.zeros(1))
        scales = [signal_scale(output, self.swarm, np.median(self.measure(output), axis=-1)) for output in self.outputs]
        goals = [
            Track(output, self, 10 * (length / scale) ** 2) for output, scale in zip(self.outputs, scales, strict=True)
        ]
        return goals + [Track(LeaderPositions(), self, leaders)] * bool(self.swarm.team.count)

    def to_csv(
        self, path: PathLike, time: ArrayLike | None = None, *, layout: str = "tidy", height: float = 1.0
    ) -> None:
        """Write the leaders' positions at `time` `(T,)`, by default the plan's own, for `read_tracks` to read.

        The "tidy" layout has each leader's inputs too. "crazyswarm" is that project's table of waypoints, with
        `height` as z for leaders in the plane.
        """
        team, times = self.swarm.team, self.time if time is None else np.atleast_1d(as_array("time", time))
        inputs = np.column_stack([self.input(t) for t in times])
        extra = {f"input{i}": inputs[i : team.input_size : team.inputs] for i in range(team.inputs)}
        write_tracks(path, times, self(times), layout=layout, extra=extra if layout == "tidy" else None, height=height)

    def save(self, path: PathLike) -> None:
        """Write the plan, with its swarm and its replay, to the .npz file `path`, for `load` to open."""
        from momentctl.trajectory.stored import save_plan

        save_plan(self, path)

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
        centroid, leaders = self.measure(Centroid()), self.leaders
        scene = self.swarm.domain, self.time, self.replay.agents, leaders, self.traces, self.obstacles
        return animate(Movie(*scene, lambda k: (leaders[..., k:], centroid[:, k:])), path, axes, frames, fps, width)

    def to_control(self, *outputs: Output) -> Any:
        """Return a `control.TimeResponseData` of the replay: `outputs` as for the agents, then the goals."""
        return self._signals(outputs).to_control("plan")

    def to_pandas(self, *outputs: Output) -> Any:
        """Return the time, the outputs of `to_control` and the inputs as the columns of a data frame."""
        return self._signals(outputs).to_pandas()

    def _signals(self, outputs: tuple[Output, ...]) -> Signals:
        return result_signals(self, outputs or (Centroid(), Covariance()), self.swarm.input_names, self.traces)

    def plot(self, ax: Any = None, *, axes: tuple[int, int] = (0, 1)) -> Any:
        """Draw the replay, each goal against its reference, and the inputs. Return the array of axes."""
        return plot_overview(
            ax,
            self.swarm.domain,
            self.time,
            self.replay.agents,
            self.leaders,
            self.traces,
            self.inputs,
            self.obstacles,
            axes,
        )

    def __repr__(self) -> str:
        verdict = "agrees" if self.agreed else "DOES NOT agree"
        lines = [f"Plan({self.swarm.team.count} leaders, duration {self.duration:.4g}, cost {self.cost:.3g})"]
        lines.append(f"  replay on the {self.checked_on} {verdict} after {self.refinements} refinements")
        lines += ["  feasible, but not confirmed as an optimum by IPOPT"] * (not self.optimal)
        lines += [f"  {name}: predicted to within {error:.2g}" for name, error in self.errors.items()]
        lines += [
            f"  {name}: ends {np.linalg.norm((values - reference)[..., -1]):.2g} from its reference"
            for name, values, reference in self.traces
        ]
        return "\n".join(lines)
