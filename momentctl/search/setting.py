"""What all the samples of a generation share: the start, the noise, the grid and the weights of the cost."""

from typing import Any, NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.search.course import Course
from momentctl.search.equations import RolloutLaws
from momentctl.search.steering import knot_weights
from momentctl.solvers.transcription import Task, Transcription


class Setting(NamedTuple):
    """A task on a cloud, as the arrays that a roll-out reads. `swarm.c` has the same fields.

    One decision needs only the fields that have no default.

    Attributes:
        points, weights, leaders, previous, context: The start.
        spans: The length of a step, and the time since the previous input.
        common_bounds: The lowest and the highest value of each common input, `(inputs, 2)`.
        shares: The share that must be gathered, and that at which the leaders rest.
        posts: Whether the manoeuvres have the constants of `Posts`. The task's goals then cost nothing.
        kicks: Each point's Brownian increments over each step of the integrator, `(K·substeps, n, k)`, if `noisy`.
        boldness: For each point, by what share the leaders seem farther off to it than they are, `(n,)`.
        knot, blend: For each step, the knot before it and the weight of the knot after it.
        roots, root_rows, root_columns: The `terms` entries of the task's Rₖ that are not always zero.
        soft, hard: For each row, the weight of its squared violation, and that of its violation if it is hard.
        observes: Whether the outputs are needed.
    """

    points: Any
    weights: Any
    leaders: Any
    previous: Any
    context: Any
    spans: Any
    common_bounds: Any
    shares: Any
    point_count: int
    posts: int
    kicks: Any = None
    boldness: Any = None
    blend: Any = None
    roots: Any = None
    references: Any = None
    prices: Any = None
    offsets: Any = None
    margins: Any = None
    data: Any = None
    soft: Any = None
    hard: Any = None
    effort: Any = None
    smoothness: Any = None
    knot: Any = None
    root_rows: Any = None
    root_columns: Any = None
    tracked: Any = None
    steps: int = 0
    checks: int = 0
    substeps: int = 0
    knots: int = 0
    terms: int = 0
    goals: int = 0
    noisy: int = 0
    observes: int = 1

    @classmethod
    def at_start(cls, course: Course, cloud: WeightedPoints, posts: bool, dtype: type, **start: Any) -> "Setting":
        """Return the setting of one decision. `start` holds `leaders`, `previous`, `context` and `spans`."""
        swarm = course.swarm
        bounds = swarm.input_bounds[:, swarm.team.input_size :].T
        reals = cloud._asdict() | start | {"common_bounds": bounds, "shares": [course.share, course.aim]}
        arrays: dict[str, Any] = {name: np.ascontiguousarray(value, dtype) for name, value in reals.items()}
        return cls(**arrays, point_count=len(cloud.points), posts=int(posts))


def step_phases(steps: int) -> Array:
    """Return where each step reads the knots: the first at the first knot, and the last at the last."""
    return np.linspace(0, 1, steps)


def make_setting(
    problem: Transcription,
    equations: RolloutLaws,
    task: Task,
    cloud: WeightedPoints,
    knots: int,
    substeps: int,
    rng: np.random.Generator | None,
    posts: bool = False,
) -> Setting:
    """Return `task` on `cloud`, for manoeuvres of `knots` knots and `substeps` Heun steps in each interval.

    `rng` draws the noise, and without one there is none.
    """
    model = problem.model
    swarm = model.swarm
    conditions = task.conditions
    kicks = np.zeros(0)
    if swarm.noise is not None and rng is not None:
        sources = equations.graphs["kick"].sizes[1]
        normals = rng.standard_normal((problem.intervals * substeps, len(cloud.points), sources))
        # Each point stands for many agents, whose noise spreads them but hardly moves their centroid.
        normals -= (cloud.weights @ normals)[:, None]
        kicks = np.sqrt(task.dt / problem.checks / substeps) * normals
    knot, blend = knot_weights(knots, step_phases(problem.steps))
    rows, columns = np.nonzero(task.roots.any(axis=0))
    start = Setting.at_start(
        equations.course,
        cloud,
        posts,
        equations.dtype,
        leaders=task.start[model.leader_rows],
        previous=task.previous,
        context=model.context(task.start),
        spans=[task.dt, task.dt if task.elapsed is None else task.elapsed],
    )
    reals: dict[str, Any] = {
        "kicks": kicks,
        "blend": blend,
        "roots": task.roots[:, rows, columns],
        "references": task.references,
        "prices": np.broadcast_to(task.prices, task.references.shape),
        "offsets": task.offsets,
        "margins": np.broadcast_to(task.margins, (problem.intervals, len(conditions.labels))),
        "data": task.data,
        "soft": conditions.soft / problem.checks,
        "hard": (conditions.soft == 0) / conditions.scales,
        "effort": task.effort,
        "smoothness": task.smoothness,
    }
    indices = {"knot": knot, "root_rows": rows, "root_columns": columns, "tracked": problem.tracked}
    arrays: dict[str, Any] = {name: np.ascontiguousarray(value, equations.dtype) for name, value in reals.items()}
    arrays |= {name: np.ascontiguousarray(value, np.intc) for name, value in indices.items()}
    return start._replace(
        **arrays,
        steps=problem.steps,
        checks=problem.checks,
        substeps=substeps,
        knots=knots,
        terms=len(rows),
        goals=len(problem.tracked),
        noisy=int(kicks.size > 0),
    )
