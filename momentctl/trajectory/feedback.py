"""The feedback law that a plan was found with."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.swarm import Swarm
from momentctl.clouds.points import WeightedPoints, picked
from momentctl.clouds.strata import Strata
from momentctl.core.checks import Array, as_number, as_points, as_positive, as_vector
from momentctl.core.immutable import Immutable
from momentctl.search.course import Course
from momentctl.search.posts import Posts
from momentctl.search.rollouts import Decisions
from momentctl.search.setting import Setting, step_phases
from momentctl.search.steering import (
    CLEARANCE,
    FOLLOW,
    LOOKAHEAD,
    OPTIONS,
    PACE,
    channel_count,
    clearance_within,
    interpolate,
    least_lookahead,
    resting_knot,
)
from momentctl.search.tuning import Tuned
from momentctl.storage.container import Record, Tree

# One decision reads a crowd by at most this many points.
_MOST_POINTS = 256
_OUTLINE_POINTS = 32


class Feedback(Immutable):
    """In step k, leader j heads for waypointₖⱼ + follow · centroid, as fast as its limits allow.

    With `posts` it heads for a post behind a group of agents instead, which does not depend on the time.

    Attributes:
        schedule: For each step, the leaders' flat waypoints and then the common inputs, `(N, channels)`.
        follow: 1 if the waypoints move with the agents' centroid, and 0 if they are fixed to the ground.
        lookahead: The time within which a leader tries to reach its waypoint.
        dt: The length of a step.
        clearance: The distance that leaders aim to keep from walls and from the domain's edge.
        course: The pen, and what else the leaders keep clear of.
        posts: The constants of the law of posts, or `None` for waypoints.
        outline: Whole states `(n, states)` of a crowd like the plan's, which stand in if only a centroid is given.
        patience: How long a drive by that law may make no progress before it counts as stalled.
    """

    def __init__(
        self,
        swarm: Swarm,
        schedule: Array,
        follow: float,
        lookahead: float,
        dt: float,
        clearance: float | None = None,
        course: Course | None = None,
        posts: Posts | None = None,
        patience: float = 0.0,
        outline: Array | None = None,
    ) -> None:
        self.swarm = swarm
        self.course = course or Course(swarm)
        self.posts = posts
        self.patience = patience
        self.outline = swarm.states.center[None] if outline is None else outline
        self.schedule = schedule
        self.follow = follow
        self.lookahead = lookahead
        self.dt = dt
        self.clearance = clearance_within(swarm.domain.inner_radius) if clearance is None else clearance

    @classmethod
    def of(
        cls, swarm: Swarm, knots: Array, options: Array, steps: int, dt: float, course: Course | None = None
    ) -> "Feedback":
        """Return the law of the search's manoeuvre with `knots` and `options`, on `steps` steps of `dt`."""
        schedule = interpolate(knots, step_phases(steps))
        follow, lookahead, clearance = options[[FOLLOW, LOOKAHEAD, CLEARANCE]].tolist()
        posts = Posts(*options[OPTIONS:].tolist()) if len(options) > OPTIONS else None
        return cls(swarm, schedule, follow, lookahead, dt, clearance, course, posts)

    @classmethod
    def of_posts(cls, course: Course, tuned: Tuned, steps: int) -> "Feedback":
        """Return the law that was `tuned` on `course`, with the common inputs at rest for `steps` steps."""
        swarm = course.swarm
        return cls.of(swarm, np.tile(resting_knot(swarm), (2, 1)), tuned.options, steps, tuned.dt, course)._with(
            patience=tuned.patience
        )

    def every(self, dt: float) -> "Feedback":
        """Return this law with steps of `dt`."""
        return self._with(dt=dt)

    def outlined(self, agents: Array) -> "Feedback":
        """Return this law for a crowd that, seen by its centroid alone, is taken to be like `agents` `(N, states)`."""
        return self._with(outline=agents[picked(len(agents), None, min(len(agents), _OUTLINE_POINTS))])

    def options(self, held: float) -> Array:
        """Return this law as the end of a manoeuvre, for inputs that are `held` that long."""
        options = np.zeros(OPTIONS)
        options[FOLLOW] = self.follow
        options[PACE] = 1
        options[CLEARANCE] = self.clearance
        # A leader that looks less far ahead than it holds its input overshoots.
        options[LOOKAHEAD] = max(self.lookahead, least_lookahead(self.swarm.team, held) if self.posts else held)
        return np.append(options, self.posts or [])

    def waypoints(
        self, t: float, centroid: ArrayLike, leaders: ArrayLike | None = None, *, agents: ArrayLike | None = None
    ) -> Array:
        """Return where the leaders head at time `t`, `(count, d)`. The arguments are those of `input`.

        Posts depend on where the `leaders` are. Without them, each is taken to come from the centroid.
        """
        team = self.swarm.team
        if leaders is None and team.count:
            leaders = np.tile(as_vector("centroid", centroid, team.dimension), (team.count, 1))
        knot = self._decided(t, centroid, agents, leaders, 0.0, self.dt)[1]
        return knot[: len(team.position_rows)].reshape(-1, team.dimension)

    def input(
        self,
        t: float,
        centroid: ArrayLike | None,
        leaders: ArrayLike | None,
        previous: ArrayLike = 0.0,
        dt: float | None = None,
        *,
        agents: ArrayLike | None = None,
    ) -> Array:
        """Return the input `(inputs,)` to hold from `t` on. Past the plan's end the last waypoints stay in force.

        Args:
            t, centroid, leaders: The time, the agents' centroid `(d,)`, and the leaders' states `(count, states)`.
            previous: The input before, from which the rate limits count.
            dt: How long each input is held, by default the plan's own step.
            agents: Their whole states `(N, states)`, in place of the centroid. Without them `posts` sees no stray.
        """
        return self._decided(t, centroid, agents, leaders, previous, self._held(dt))[0]

    def _held(self, dt: float | None) -> float:
        return self.dt if dt is None else as_positive("dt", dt)

    def _decided(
        self,
        t: float,
        centroid: ArrayLike | None,
        agents: ArrayLike | None,
        leaders: ArrayLike | None,
        previous: ArrayLike,
        held: float,
    ) -> tuple[Array, Array]:
        swarm = self.swarm
        setting = Setting.at_start(
            self.course,
            self._cloud(centroid, agents),
            self.posts is not None,
            np.float64,
            leaders=swarm.team.as_states(leaders),
            previous=as_vector("previous", previous, swarm.input_size, spread=True),
            context=swarm.context(t),
            spans=[held, held],
        )
        return self._decide(setting, self.schedule[self._step(t)], self.options(held))

    def _cloud(self, centroid: Any, agents: ArrayLike | None) -> WeightedPoints:
        states = self.swarm.states
        d = self.swarm.domain.dimension
        if agents is None:
            points = self.outline.copy()
            points[:, :d] += as_vector("centroid", centroid, d) - points[:, :d].mean(axis=0)
            return WeightedPoints.equal(points)
        points = as_points("agents", agents, states.dimension)
        if self.posts is None:
            points = points.mean(axis=0, keepdims=True)
        return Strata(WeightedPoints.equal(points), _MOST_POINTS, d).central()

    @cached_property
    def _decide(self) -> Decisions:
        return Decisions(self.course)

    def _step(self, t: float) -> int:
        # A time that is a step's start but for rounding belongs to that step.
        step = int(np.floor(as_number("t", t) / self.dt + 1e-9))
        return min(max(step, 0), len(self.schedule) - 1)

    def record(self) -> Tree:
        """Return the entries of this law in a saved file, which holds the swarm already."""
        tree = {name: getattr(self, name) for name in ("schedule", "follow", "lookahead", "dt", "clearance")}
        if self.course.way is not None:
            tree["course"] = self.course.record()
        if self.posts is not None:
            tree |= {"posts": np.array(self.posts), "patience": float(self.patience), "outline": self.outline}
        return tree

    @classmethod
    def from_record(cls, record: Record, swarm: Swarm) -> "Feedback":
        """Return the law that `record` wrote."""
        schedule = record.floats("schedule", None, channel_count(swarm))
        if len(schedule) == 0 or record.number("dt") <= 0:
            raise record.fault("schedule", "have a step of positive length")
        clearance = record.number("clearance") if "clearance" in record else None
        course = Course.from_record(record["course"], swarm) if "course" in record or "posts" in record else None
        posts = Posts(*record.floats("posts", len(Posts._fields)).tolist()) if "posts" in record else None
        if posts is not None and min(posts.group, posts.range, 1 - abs(posts.cut)) <= 0:
            raise record.fault("posts", "have a positive group and range, and a cosine as the cut")
        patience = record.number("patience") if posts else 0.0
        outline = record.floats("outline", None, swarm.states.dimension) if posts else None
        if outline is not None and len(outline) == 0:
            raise record.fault("outline", "have a point")
        follow, lookahead, dt = map(record.number, ("follow", "lookahead", "dt"))
        return cls(swarm, schedule, follow, lookahead, dt, clearance, course, posts, patience, outline)

    def __repr__(self) -> str:
        if self.posts is not None:
            return f"Feedback({self.posts!r}, lookahead {self.lookahead:.3g})"
        anchor = "that move with the centroid" if self.follow else "fixed to the ground"
        return f"Feedback({len(self.schedule)} steps of waypoints {anchor}, lookahead {self.lookahead:.3g})"
