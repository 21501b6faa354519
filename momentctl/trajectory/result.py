"""A planned trajectory, with the replay that checked it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BPoly

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_number
from momentctl.core.files import PathLike
from momentctl.core.regions import Box, Region
from momentctl.kernels.outputs import Centroid, Covariance, Output, Share
from momentctl.plotting.animation import Animation, animate
from momentctl.plotting.names import input_labels
from momentctl.plotting.overview import Inputs, plot_overview
from momentctl.plotting.scene import Scene, Trace
from momentctl.problem.gathering import Gather
from momentctl.problem.goals import Goal, Track
from momentctl.problem.lengths import Lengths
from momentctl.problem.signals import LeaderPositions, signal_scale
from momentctl.storage.container import Record, Since, Tree, listed, text_array, write_archive
from momentctl.storage.histories import history_tree, read_aims, read_response
from momentctl.storage.outputs import output_tree, read_output
from momentctl.storage.record import ANY_COUNT
from momentctl.storage.regions import read_region, region_tree
from momentctl.storage.swarms import read_swarm, swarm_tree
from momentctl.tables import write_tracks
from momentctl.tables.signals import Signals, result_signals
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.regulator import Regulator, read_feedback
from momentctl.trajectory.report import Report, first_met, leader_figures
from momentctl.trajectory.spread import Spread

# The weight with which a controller tracks a plan's centroid, and that of the leaders' path beside other outputs.
OUTPUT_WEIGHT = 10
_PATH_WEIGHT = 0.1
# Beside them a `Gather` only fetches stragglers. At full weight its one large residual makes Gauss–Newton chatter.
_GATHER_WEIGHT = 0.05
# A crowd whose spread is below this share of the task has no covariance to track.
_POINTLIKE = 1e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Plan:
    """Leader trajectories from t = 0 to `duration`. A plan is a path: `plan(t)` gives the positions.

    Its histories are those of `replay`, at several times within each step of held inputs.

    Attributes:
        swarm: The swarm that it is for.
        replay: The plan played on the agents, or on a finer closure if only moments were given. It is open loop
            unless the plan `needs_feedback`.
        checked_on: "agents" or "finer model".
        outputs: The outputs of the goals.
        traces: For each goal, its `name`, its output in the replay (`values`) and its `reference`.
        obstacles, shifts: The regions that were to be avoided, and how far each has moved, `(d, T)`.
        targets, shares: The regions that the agents were to be gathered in, and the share for each.
        errors: For each output, the largest distance between the replay and what the model predicts: for its inputs,
            or under its feedback if it needs that. Corrections by earlier replays do not count, and noise does.
        prediction: The centroid that the model predicts at K + 1 even times, `(d, K + 1)`, if there is one.
        error: The largest of those that a goal is on, each relative to its output's scale; see `agreed`.
        refinements: How often the plan was corrected by its replay and solved again.
        optimal: Whether it rests on a local optimum that the polish converged to. Otherwise it is the best of the
            samples, the guess and the polish's iterates, checked all the same, and `unpolished` says why.
        cost: The cost of the goals and the inputs, in the replay.
        feedback: The polish's Riccati gains, or the law by which the search found a sample. A guess has `None`.
        steering: If gathering is the only goal, the law of posts, by which `MPC` herds off the path.
        needs_feedback: Whether the inputs alone fail, so that the leaders must follow `feedback`, or an `MPC`.
        spread: Under noise, the outcome of several replays; else `None`.
        misses: A sentence for each goal that is left far off, and one on the limits that bind.
        limits: The `repr` of each output under a `Limit` → its lower and upper limits, `(2, k)`.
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
    unpolished: str = ""
    prediction: Array | None = None
    shifts: tuple[Array, ...] = ()
    targets: tuple[Region, ...] = ()
    shares: tuple[float, ...] = ()
    feedback: Feedback | None = None
    steering: Feedback | None = None
    needs_feedback: bool = False
    spread: Spread | None = None
    misses: tuple[str, ...] = ()
    limits: dict[str, Array] = field(default_factory=dict)

    @property
    def agreed(self) -> bool:
        """Whether the model and the replay agree to the tolerance. A plan holds on its replay either way."""
        return self.error <= self.tolerance

    @cached_property
    def report(self) -> Report:
        """Each leader's travel, top speed and least clearance, when each goal is met, and how surely."""
        travel, speed, clearance, separation = leader_figures(
            self.swarm, self.replay, list(zip(self.obstacles, self.shifts, strict=False))
        )
        pens = {repr(Share(region)) for region in self.targets}
        met_at = np.array([first_met(self.time, trace, trace.name in pens) for trace in self.traces])
        success = None if self.spread is None else float(self.spread.held.mean())
        return Report(travel, speed, clearance, separation, met_at, success)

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
        """Return the input vector at `t`, `(inputs,)`; past the ends, the one within the limits nearest to zero."""
        t = as_number("t", t)
        # A time that is a step's start but for rounding belongs to that step.
        sample = np.searchsorted(self.time, t + 1e-12 * self.duration) - 1
        return self.inputs[:, sample].copy() if 0 <= t <= self.duration else self.swarm.rest

    def bezier(self) -> BPoly:
        """Return the leaders' positions by their Bézier points."""
        return BPoly(self._curve.c[..., : self.swarm.domain.dimension], self.time)

    @cached_property
    def _curve(self) -> BPoly:
        """The cubics with the leaders' states and rates at both ends of each sample, by their Bézier points."""
        team = self.swarm.team
        states = self.replay.leader_states.transpose(2, 0, 1)
        held = self.inputs[:, :-1].T
        contexts = np.array([self.swarm.context(t) for t in self.time])
        equations = self.swarm.equations
        flat = states.reshape(len(states), -1)

        def rates(ends: slice) -> Array:
            given = zip(self.replay.agents.transpose(2, 0, 1)[ends], flat[ends], held, contexts[ends], strict=True)
            sensed = [equations.sensed(x, None, y, u[team.input_size :], context) for x, y, u, context in given]
            return equations.leader_rate(flat[ends], held, np.array(sensed), contexts[ends]).reshape(states[ends].shape)

        third = np.diff(self.time)[:, None, None] / 3
        leaving = states[:-1] + third * rates(slice(-1))
        arriving = states[1:] - third * rates(slice(1, None))
        return BPoly(np.array([states[:-1], leaving, arriving, states[1:]]), self.time)

    def measure(self, output: Output) -> Array:
        """Return `output` of the replay, with time as the last axis."""
        return self.replay.measure(output)

    def goals(self, leaders: float | None = None) -> list[Goal]:
        """Return the goals by which `MPC` follows this plan: its `Gather`s, its outputs, and its path.

        A centroid has the weight 10. The path has the weight `leaders`: by default 0.1, or 10 if there is no output.
        """
        outputs = list(self.outputs)
        lengths = Lengths.of_run(self.swarm, self.replay).including(self.measure(Centroid()).T)
        # The share inside a region is flat on the way there, so the crowd's centroid and covariance are followed in
        # its place. So they are if leaders sense the crowd, and keep to their path only while it does. A periodic
        # domain has neither.
        by_moments = bool(self.targets or self.swarm.team.senses) and not self.swarm.domain.periodic.any()
        weight = _GATHER_WEIGHT if by_moments else 1.0
        pairs = zip(self.targets, self.shares, strict=True)
        goals: list[Goal] = [Gather(region, share, weight=weight) for region, share in pairs]
        if self.targets:
            outputs = [output for output in outputs if not isinstance(output, Share)]
        if by_moments:
            outputs = [output for output in outputs if not isinstance(output, Centroid | Covariance)]
            goals.append(Track(Centroid(), self, OUTPUT_WEIGHT))
            variance = float(np.median(np.trace(self.measure(Covariance()))))
            if variance > (_POINTLIKE * lengths.task) ** 2:
                goals.append(Track(Covariance(), self, OUTPUT_WEIGHT / variance))
        length = signal_scale(Centroid(), np.zeros(1), lengths, lengths.task)
        for output in outputs:
            scale = signal_scale(output, np.median(self.measure(output), axis=-1), lengths, lengths.task)
            goals.append(Track(output, self, OUTPUT_WEIGHT * (length / scale) ** 2))
        if leaders is None:
            leaders = _PATH_WEIGHT if outputs or by_moments else OUTPUT_WEIGHT
        if self.swarm.team.count:
            goals.append(Track(LeaderPositions(), self, leaders))
        return goals

    def to_csv(
        self, path: PathLike, time: ArrayLike | None = None, *, layout: str = "tidy", height: float = 1.0
    ) -> None:
        """Write the leaders' positions at `time` `(T,)`, by default the plan's own, for `read_tracks` to read.

        The "tidy" layout has each leader's inputs too. "crazyswarm" is that project's table of waypoints, with
        `height` as z for leaders in the plane.
        """
        team = self.swarm.team
        times = self.time if time is None else np.atleast_1d(as_array("time", time))
        inputs = np.column_stack([self.input(t) for t in times])
        extra = {f"input{i}": inputs[i : team.input_size : team.inputs] for i in range(team.inputs)}
        write_tracks(path, times, self(times), layout=layout, extra=extra if layout == "tidy" else None, height=height)

    def save(self, path: PathLike) -> None:
        """Write the plan, with its swarm and its replay, to the .npz file `path`, for `load` to open."""
        write_archive(path, "plan", self.record())

    def record(self) -> Tree:
        """Return the entries of this plan in a saved file."""
        moving = any(shift.any() for shift in self.shifts)
        pairs = zip(self.targets, self.shares, strict=True)
        targets = [{"region": region_tree(region), "share": share} for region, share in pairs]
        own = {
            "swarm": swarm_tree(self.swarm),
            "checked_on": self.checked_on,
            "outputs": listed([output_tree(output, self.swarm.states) for output in self.outputs]),
            "errors": {"names": text_array(list(self.errors)), "values": np.array(list(self.errors.values()), float)},
            **{name: float(getattr(self, name)) for name in ("error", "tolerance", "cost")},
            "refinements": self.refinements,
            "optimal": int(self.optimal),
            "unpolished": text_array([self.unpolished]) if self.unpolished else None,
            "prediction": self.prediction,
            "shifts": Since(2, listed([{"values": shift} for shift in self.shifts]) if moving else None),
            "targets": listed(targets) if targets else None,
            # An earlier reader would take a law of posts for waypoints.
            "feedback": self.feedback and Since(3 if self.feedback.posts else 1, self.feedback.record()),
            "steering": None if self.steering is None else self.steering.record(),
            # A reader that overlooked this entry would take the inputs for safe to play open loop.
            "needs_feedback": Since(2, True if self.needs_feedback else None),
            "spread": None if self.spread is None else self.spread.record(),
            "misses": text_array(self.misses) if self.misses else None,
        }
        return {**history_tree(self.replay, self.traces, self.obstacles, self.limits), **own}

    @classmethod
    def from_record(cls, record: Record) -> Plan:
        """Return the plan that `save` wrote."""
        swarm = read_swarm(record["swarm"])
        replay = read_response(record)
        found = (replay.domain, *replay.leader_states.shape[:2], len(replay.inputs))
        if found != (swarm.domain, swarm.team.count, swarm.team.states, swarm.input_size):
            raise record.fault("swarm", "have the domain, the leaders and the inputs of the histories")
        errors = record["errors"].floats("values", None, finite=False)
        names = record["errors"].array("names", errors.shape, "U")
        aims = read_aims(record, swarm.domain, len(replay.time))
        shifts = [np.zeros((region.dimension, len(replay.time))) for region in aims["obstacles"]]
        if "shifts" in record:
            shifts = [record["shifts"][str(k)].floats("values", *still.shape) for k, still in enumerate(shifts)]
        targets = record.items("targets") if "targets" in record else []
        return cls(
            swarm=swarm,
            replay=replay,
            checked_on=record.choice("checked_on", ["agents", "finer model"]),
            outputs=tuple(read_output(output, swarm.states) for output in record.items("outputs")),
            errors=dict(zip(names.tolist(), errors.tolist(), strict=True)),
            error=record.number("error", finite=False),
            tolerance=record.number("tolerance"),
            refinements=record.count("refinements", 0, ANY_COUNT),
            cost=record.number("cost"),
            optimal=bool(record.count("optimal", 0, 1)),
            unpolished=record.array("unpolished", (1,), "U").item() if "unpolished" in record else "",
            prediction=record.floats("prediction", swarm.domain.dimension, None) if "prediction" in record else None,
            shifts=tuple(shifts),
            targets=tuple(read_region(target["region"], swarm.states) for target in targets),
            shares=tuple(target.number("share") for target in targets),
            feedback=read_feedback(record["feedback"], swarm) if "feedback" in record else None,
            steering=Feedback.from_record(record["steering"], swarm) if "steering" in record else None,
            needs_feedback="needs_feedback" in record and record.flag("needs_feedback"),
            spread=Spread.from_record(record["spread"], aims["traces"]) if "spread" in record else None,
            misses=tuple(record.array("misses", (None,), "U").tolist()) if "misses" in record else (),
            **aims,
        )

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

    def to_control(self, *outputs: Output) -> Any:
        """Return a `control.TimeResponseData` of the replay: `outputs` as for the agents, then the goals."""
        return self._signals(outputs).to_control("plan")

    def to_pandas(self, *outputs: Output) -> Any:
        """Return the time, the outputs of `to_control` and the inputs as the columns of a data frame."""
        return self._signals(outputs).to_pandas()

    def _signals(self, outputs: tuple[Output, ...]) -> Signals:
        return result_signals(self, outputs or (Centroid(), Covariance()), self.swarm.input_names, self.traces)

    def plot(self, ax: Any = None, *, axes: tuple[int, int] = (0, 1), view: Box | None = None) -> Any:
        """Draw the replay beside the prediction, each goal against its reference, and the inputs. Return the axes.

        Args:
            ax: One of matplotlib's axes, for the scene alone; or one more for each goal and for the inputs.
            axes: The two coordinates that the scene shows.
            view: The part of the domain to show; by default that in which something happens.
        """
        swarm = self.swarm
        labels = input_labels(swarm.input_names, swarm.team.states, swarm.domain.dimension)
        return plot_overview(ax, self._scene(), Inputs(self.inputs, labels, swarm.input_bounds), axes, view)

    def _scene(self) -> Scene:
        centroid = self.measure(Centroid())
        return Scene.of(
            self.replay,
            obstacles=self.obstacles,
            shifts=self.shifts,
            pens=self.targets,
            traces=self.traces,
            limits=self.limits,
            ahead=lambda k: (self.leaders[..., k:], centroid[:, k:]),
            ahead_label="planned",
            prediction=self.prediction,
        )

    def __repr__(self) -> str:
        lines = [f"replayed on the {self.checked_on} after {self.refinements} refinements"]
        if self.feedback is not None and not isinstance(self.feedback, Regulator):
            kind = "found by sampling" if self.feedback.posts is None else "a steering law that was tuned by sampling"
            lines[0] = f"{kind}, and recorded under feedback on the {self.checked_on}"
        if self.needs_feedback:
            lines.append("holds only with feedback, and is replayed with it: follow it by MPC or by plan.feedback")
        if self.optimal:
            lines.append("a local optimum on the model")
        else:
            lines.append(": ".join(filter(None, ["not confirmed as an optimum by the polish", self.unpolished])))
        if self.errors or self.agreed:
            lines.append(f"the model {'agrees' if self.agreed else 'DOES NOT agree'} with the replay")
        else:
            lines.append("the time limit left no time to compare the model with the replay")
        lines += [f"{name}: predicted to within {error:.2g}" for name, error in self.errors.items()]
        for (name, values, reference), met_at in zip(self.traces, self.report.met_at, strict=True):
            if values[..., -1].size == 1:
                lines.append(f"{name}: ends at {values.flat[-1]:.4g}, and its reference at {reference.flat[-1]:.4g}")
            else:
                lines.append(f"{name}: ends {np.linalg.norm((values - reference)[..., -1]):.2g} from its reference")
            lines[-1] += f"; first met at t = {met_at:.3g}" if 0 < met_at < np.inf else ""
        lines += self.report.lines()
        if self.spread is not None:
            lines += self.spread.lines(self.traces)
        title = f"Plan({self.swarm.team.count} leaders, duration {self.duration:.4g}, cost {self.cost:.3g})"
        return "\n  ".join([title, *lines, *self.misses])
