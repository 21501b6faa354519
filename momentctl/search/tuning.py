"""Choose a law of `Posts` and its constants, on roll-outs from several starts and under several draws of the noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.core.checks import Array
from momentctl.search.budget import Budget
from momentctl.search.equations import RolloutLaws
from momentctl.search.evolution import Evolution
from momentctl.search.influence import Influence, crossing_time
from momentctl.search.posts import Genome
from momentctl.search.rollouts import Rollouts
from momentctl.search.scores import Scores
from momentctl.search.setting import Setting, make_setting
from momentctl.search.steering import resting_knot, task_clearance
from momentctl.solvers.transcription import Task, Transcription

# The law decides this often while a leader crosses its range, and between these many times in all.
_DECISIONS_PER_CROSSING = 4.0
_DECISIONS = (200, 1200)
# The way round a group, in ranges.
_WALK_ROUND = 3.0
# Agents that are fetched one by one show no progress for up to this share of the whole drive. A drive's length is
# known if it leaves less than the second share of the way.
_PLATEAU = 0.25
_FINISHING = 0.25
# Without a duration, the task is given this many times as long as the best of the first laws leaves it undone.
_TIME_ALLOWED = 2.5
# Heun's method is stable up to a step of 2 time scales. A law that needs more steps than this is not tuned well.
_TIME_SCALES_PER_STEP = 1.5
_MOST_SUBSTEPS = 16
# The cloud is the largest of these whose step takes no more than this many operations.
_CLOUD_SIZES = (256, 128, 64, 48, 32, 24, 16)
_OPERATIONS_PER_STEP = 3e5
# Another start has the crowd moved by this many ranges, and each leader by as much again.
_OTHER_START = 1.0
# The deviations of the logarithm of the points' boldness: that which all share, and each one's own.
_BOLDNESS = (0.1, 0.2)

# What counts beside the share of the task that is undone: the way left, on average and at the end, relative to the
# first; the squares of the inputs and of their changes, relative to the limits; and a broken row, in scales.
_WAY_PRICE = 0.5
_EFFORT_PRICE = 0.05
_ROUGHNESS_PRICE = 0.05
_VIOLATION_PRICE = 30.0
# An input without a limit is priced as if its limit took a leader across this many half widths of the room.
_FREE_CROSSINGS = 30.0

# The samples of an island in a generation, and their first spread in each gene.
_SAMPLES = 32
_SPREAD = 0.8
# For each heat, the islands that take part and their share of the roll-outs.
_HEATS = ((3, 0.3), (2, 0.2), (1, 0.5))
# The most generations of one island, summed over the heats.
_GENERATIONS = 90
# The fixed draws on which the islands are compared.
_DRAWS = 8


class Tuned(NamedTuple):
    """A law of posts.

    Attributes:
        options: Those of a manoeuvre, and then the constants of `Posts`.
        dt: The time between two decisions.
        patience: How long a healthy drive may show no progress: at least while a leader crosses half the task and
            walks round a group.
    """

    options: Array
    dt: float
    patience: float


def cloud_size(equations: RolloutLaws, operations: float) -> int:
    """Return how many points stand for a crowd under a law of posts, if a step may take that many `operations`."""
    if not equations.swarm.equations.crowd_size:
        return _CLOUD_SIZES[0]  # Agents that ignore each other cost little, and each is a group of its own.
    fitting = [size for size in _CLOUD_SIZES if equations.operations(size, 1, True) <= operations]
    return max(fitting, default=_CLOUD_SIZES[-1])


class Tuner:
    """Tunes the law of posts for the start of `task` and the crowd `population`, over a `duration`, if one is set.

    The law decides a multiple of `multiple` times, and no more often than every `least_dt`.
    """

    def __init__(
        self,
        rollouts: Rollouts,
        problem: Transcription,
        task: Task,
        population: WeightedPoints,
        duration: float | None,
        multiple: int = 1,
        least_dt: float = 0.0,
    ) -> None:
        model = problem.model
        swarm = model.swarm
        team = swarm.team
        lengths = task.conditions.lengths
        self._rollouts = rollouts
        self._course = rollouts.equations.course
        self._leaders = task.start[model.leader_rows].reshape(team.count, team.states)
        context = model.context(task.start)
        rest = swarm.rest[team.input_size :]
        present = population.points[swarm.equations.exits.present(population.points).argmax()]
        self._influence = Influence.on(
            swarm, WeightedPoints.equal(present[None]), self._leaders, rest, context, lengths.room
        )
        reach = self._influence.range
        self._crossing = crossing_time(swarm, self._leaders[0], reach, context, duration or _DECISIONS[1] * least_dt)
        self._patience = self._crossing * (_WALK_ROUND + lengths.task / reach / 2)
        self._knots = np.tile(resting_knot(swarm), 2)
        self._strata = Strata(population, cloud_size(rollouts.equations, _OPERATIONS_PER_STEP), team.dimension)
        slopes = swarm.equations.own_slopes(self._strata.central().points, self._leaders.ravel(), rest, context)
        self._stiffness = float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes))).max())
        self._first_way = float(self._way_left(population.points[None], population.weights)[0]) + reach
        self._multiple = multiple
        self._least_dt = least_dt
        self._open_ended = duration is None
        self._set_grid(
            problem, task, duration or _DECISIONS[1] * max(self._crossing / _DECISIONS_PER_CROSSING, least_dt)
        )

    @property
    def first(self) -> Tuned:
        """The first of the laws that tuning starts from."""
        return Tuned(self._genome.options(self._genome.first)[0], self._task.dt, self._patience)

    def _set_grid(self, problem: Transcription, task: Task, duration: float) -> None:
        steps = np.clip(_DECISIONS_PER_CROSSING * duration / self._crossing, *_DECISIONS)
        steps = self._multiple * int(np.ceil(duration / max(duration / steps, self._least_dt) / self._multiple))
        self._problem = problem.over(steps)
        self._task = calm_task(self._problem, task, duration / steps)
        self._genome = Genome(self._course, self._influence, self._task.dt, task_clearance(task.conditions.lengths))
        interval = duration / self._problem.intervals
        self._substeps = int(np.clip(np.ceil(interval * self._stiffness / _TIME_SCALES_PER_STEP), 1, _MOST_SUBSTEPS))

    def tune(
        self, rng: np.random.Generator, operations: float, budget: Budget, report: Callable[[float], object]
    ) -> Tuned:
        """Return the best law that about that many `operations` find. `report` is told each share of the work."""
        if self._open_ended:
            undone = self._scores(self._genome.first, self._draw(rng, other=False)).undone.min()
            duration = self._problem.steps * self._task.dt * min(_TIME_ALLOWED * undone, 1)
            self._set_grid(self._problem, self._task, max(duration, self._patience))
        draws = [self._draw(rng, other=k > 0) for k in range(_DRAWS)]
        each = self._problem.intervals * self._rollouts.equations.operations(draws[0].point_count, self._substeps, True)
        generations = min(_GENERATIONS, operations / (_SAMPLES * each))
        best = self._genome.first
        evolution = Evolution(best, np.tile(_SPREAD * np.eye(best.shape[1]), (len(best), 1, 1)), _SAMPLES, rng)
        spent = 0.0
        for heat, (count, share) in enumerate(_HEATS):
            spent += share
            rounds = int(np.ceil(share * generations / count))
            for _ in budget.part(spent).rounds(rounds):
                genes = evolution.ask()
                merits = self._merits(genes.reshape(-1, genes.shape[2]), self._draw(rng))
                evolution.tell(merits.reshape(count, -1))
                report(share / rounds)
            if budget.left < 0:
                break
            # A mean that has drifted off by chance gives way to the best of its island so far.
            rivals = np.vstack([best, evolution.means])
            merits = np.mean([self._merits(rivals, draws[k]) for k in budget.rounds(_DRAWS, least=1)], axis=0)
            winners = np.arange(count) + count * merits.reshape(2, count).argmin(axis=0)
            kept = np.argsort(merits[winners], kind="stable")[: _HEATS[min(heat + 1, len(_HEATS) - 1)][0]]
            evolution.keep(kept)
            best = rivals[winners[kept]]
        tuned = self.first._replace(options=self._genome.options(best)[0])
        if budget.left > 0:
            scores = self._scores(best[:1], draws[0])
            if self._way_left(scores.ends, draws[0].weights)[0] < _FINISHING * self._first_way:
                length = float(scores.undone[0]) * self._problem.steps * self._task.dt
                tuned = tuned._replace(patience=max(tuned.patience, _PLATEAU * length))
        return tuned

    def _scores(self, genes: Array, setting: Setting) -> Scores:
        return self._rollouts(setting, np.hstack([np.tile(self._knots, (len(genes), 1)), self._genome.options(genes)]))

    def _merits(self, genes: Array, setting: Setting) -> Array:
        """Return what is minimised, for `genes` `(S, size)`."""
        scores = self._scores(genes, setting)
        left = self._way_left(scores.ends, setting.weights)
        way = (scores.way_left + left) / self._first_way
        return scores.cost + scores.undone + _WAY_PRICE * way + _VIOLATION_PRICE * scores.violation

    def _way_left(self, points: Array, weights: Array) -> Array:
        assert self._course.way is not None
        return self._course.way.shortfall(points, weights, self._course.share, 0.0)

    def _draw(self, rng: np.random.Generator, other: bool = True) -> Setting:
        """Return the task under new noise; and if `other`, from another start and on agents that differ a little."""
        problem = self._problem
        swarm = problem.model.swarm
        d = swarm.domain.dimension
        points, weights = self._strata.drawn(rng)
        points = swarm.expelled(points)
        task = self._task
        if other:
            moved = points.copy()
            moved[:, :d] += _OTHER_START * self._influence.range * rng.standard_normal(d)
            points = swarm.moved(points, np.clip(moved, swarm.states.lower, swarm.states.upper))
            start = task.start.copy()
            start[problem.model.leader_rows] = self._other_leaders(rng).ravel()
            task = replace(task, start=start)
        equations = self._rollouts.equations
        setting = make_setting(
            problem, equations, task, WeightedPoints(points, weights), 2, self._substeps, rng, posts=True
        )
        setting = setting._replace(observes=int(problem.conditions.on_followers.any()))
        if not other or swarm.domain.periodic.any():
            return setting
        boldness = np.expm1(_BOLDNESS[0] * rng.standard_normal() + _BOLDNESS[1] * rng.standard_normal(len(points)))
        return setting._replace(boldness=boldness.astype(equations.dtype))

    def _other_leaders(self, rng: np.random.Generator) -> Array:
        """Return the leaders, each moved at random if that leaves it clear of everything."""
        conditions = self._task.conditions
        leaders = self._leaders.copy()
        d = conditions.swarm.domain.dimension
        leaders[:, :d] += _OTHER_START * self._influence.range * rng.standard_normal((len(leaders), d))
        observed = np.append(np.zeros(conditions.output_size), leaders)[None]
        rows = conditions.at_instants(np.array([self._task.time]), observed)[0]
        return leaders if (rows >= conditions.margins)[~conditions.on_followers].all() else self._leaders


def calm_task(problem: Transcription, task: Task, dt: float) -> Task:
    """Return the start of `task` over all the steps of `problem`, with no goal, and with the prices of calm inputs."""
    steps = problem.steps
    sizes = np.where(
        np.isfinite(problem.max_input), problem.max_input, _FREE_CROSSINGS * task.conditions.lengths.room / (steps * dt)
    )
    unit = 1 / (steps * len(sizes) * np.where(sizes > 0, sizes, 1) ** 2)
    return replace(
        problem.without_goals(task),
        dt=dt,
        elapsed=None,
        effort=_EFFORT_PRICE * unit,
        smoothness=_ROUGHNESS_PRICE * unit,
        offsets=np.zeros((problem.intervals + 1, task.conditions.size)),
        margins=task.conditions.margins,
        data=task.conditions.data(task.time + np.linspace(0, steps * dt, problem.intervals + 1)),
    )
