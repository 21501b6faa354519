"""The schedules of the search: a whole one for a plan, and a few generations for each step of a controller."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.threads import OneThread
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.solvers.search.archive import spread_routes
from momentctl.solvers.search.equations import Equations
from momentctl.solvers.search.prior import Prior
from momentctl.solvers.search.rollouts import MOST_POINTS, make_rollouts
from momentctl.solvers.search.sampler import Islands, Sample, Sampler, Shortfall
from momentctl.solvers.search.setting import Cloud, make_setting, step_phases
from momentctl.solvers.search.steering import interpolate
from momentctl.solvers.search.stepping import choose_substeps
from momentctl.solvers.transcription import Task, Transcription


class Schedule(NamedTuple):
    """How a whole search spends its roll-outs.

    Attributes:
        points, fine_points: The size of the cloud while routes are compared, and while the best are refined.
        heats: For each heat, how many of the best islands so far take part, and for how many generations.
        routes: Generations of the archive of routes, which follows the first heat; zero for none.
        finals: The most blocks of generations on the fine cloud. They end sooner when a block gains little.
        operations: If the heats would take more arithmetic than this, they get fewer islands and generations.
    """

    points: int
    fine_points: int
    heats: tuple[tuple[int, int], ...]
    routes: int
    finals: int
    operations: float


GLANCE = Schedule(points=8, fine_points=8, heats=((8, 10),), routes=0, finals=0, operations=4e9)
"""Other starts for a polish, where a local descent has met the goals already."""
USUAL = Schedule(points=8, fine_points=24, heats=((20, 12), (8, 14), (4, 20)), routes=0, finals=6, operations=2e10)
THOROUGH = Schedule(points=8, fine_points=32, heats=((12, 12), (12, 20), (4, 30)), routes=40, finals=8, operations=4e10)
"""For when the usual search has failed."""
EXHAUSTIVE = Schedule(
    points=16, fine_points=MOST_POINTS, heats=((24, 16), (16, 25), (4, 30)), routes=80, finals=8, operations=1e11
)

# Ten knots let the leaders change sides several times. Many leaders get fewer, to bound the number of genes.
_KNOTS = 10
_FEWEST_KNOTS = 3
_MOST_GENES = 250
# The samples of one island in a generation: a multiple of the widest vector.
_SAMPLES = 48
# The relative error of the integration while routes are compared, and while the best are refined. The second is
# met with at most this many times as many steps.
_ROUGH_ERROR = 0.02
_FINE_ERROR = 0.005
_MOST_REFINEMENT = 4
# The archive's children in a generation, and how many of its best members become islands, spread by this share of the
# leaders' range.
_CHILDREN = 512
_ROUTE_ISLANDS = 8
_ROUTE_SPREAD = 0.2
# The islands of the final, the generations of each of its blocks, and the share of the merit that one must gain.
_FINALISTS = 2
_BLOCK = 12
_WORTHWHILE = 0.01

# A controller's step: the islands that are new, their knots and samples, and the cloud.
_NEW_ISLANDS = 4
_STEP_KNOTS = 6
_STEP_SAMPLES = 32
_STEP_POINTS = 8
# Two islands carry on from the last step, spread by these shares of the leaders' range: to refine, and to look further.
_KEPT_SPREADS = (0.1, 0.3)


class Memory(NamedTuple):
    """What `Search.explore` carries from one call to the next: the best islands' genes at `time`, and the grid."""

    genes: Array
    follow: Array
    time: float
    substeps: int
    calls: int


class Search:
    """Samples manoeuvres for the tasks of `problem`. Building it compiles the roll-outs, if there is a compiler.

    The search rolls out a few weighted points by the agents' own laws, whatever the model's closure is. Its results
    depend on the seed alone, and not on the number of cores.
    """

    def __init__(self, problem: Transcription, equations: Equations | None = None) -> None:
        self.problem = problem
        self.equations = equations or Equations(problem.model.swarm, problem.conditions)
        self.rollouts = make_rollouts(self.equations)
        self._one_thread = OneThread()

    def run(
        self,
        task: Task,
        population: Cloud,
        rng: np.random.Generator,
        schedule: Schedule = USUAL,
        time_cost: float = 0.0,
        shortfall: Shortfall | None = None,
        report: Callable[[float], object] = lambda share: None,
    ) -> list[Sample]:
        """Return the best manoeuvres of a whole search, the best first, or none if every roll-out diverges.

        With a `time_cost` for the whole duration they may take less. `shortfall` is a condition on their end, and
        `report` is told each share of the work as it is done.
        """
        problem = self.problem
        d = problem.model.domain.dimension
        with self._one_thread():
            cloud = population.thinned(schedule.points, d)
            knots = int(np.clip(_MOST_GENES // self.equations.channels, _FEWEST_KNOTS, _KNOTS))
            prior = Prior(problem, task, cloud, knots, free_time=bool(time_cost))
            islands = Islands(*prior.islands(schedule.heats[0][0], rng), _SAMPLES, rng)
            probes = islands.probes(prior)
            substeps = self._substeps(task, cloud, prior, probes, _ROUGH_ERROR)
            sampler = self._sampler(task, cloud, prior, substeps, probes, rng)
            if not np.isfinite(sampler.typical):
                return []

            planned = _SAMPLES * sum(count * generations for count, generations in schedule.heats)
            planned += _CHILDREN * schedule.routes
            thrift = min(1.0, schedule.operations / (planned * self._operations(sampler)))
            total = thrift * planned + _SAMPLES * _FINALISTS * _BLOCK * schedule.finals
            sampler = sampler._replace(time_cost=time_cost, shortfall=shortfall, report=lambda n: report(n / total))
            for heat, (count, generations) in enumerate(schedule.heats):
                if heat == 1 and schedule.routes:
                    islands = self._with_routes(sampler, islands, int(np.ceil(thrift * schedule.routes)), rng)
                islands.keep_best(max(_FINALISTS, round(np.sqrt(thrift) * count)))
                sampler.evolve(islands, int(np.ceil(np.sqrt(thrift) * generations)))

            islands.keep_best(_FINALISTS)
            if schedule.finals:
                cloud = population.thinned(schedule.fine_points, d)
                limits = substeps, _MOST_REFINEMENT * substeps
                substeps = self._substeps(task, cloud, prior, islands.probes(prior), _FINE_ERROR, *limits)
                sampler = sampler._replace(
                    setting=make_setting(problem, self.equations, task, cloud, knots, substeps, rng)
                )
                self._final(sampler, islands, schedule)
            return [sample for sample in sampler.rescore(islands) if np.isfinite(sample.merit)]

    def _with_routes(self, sampler: Sampler, islands: Islands, generations: int, rng: np.random.Generator) -> Islands:
        """Return islands around the best of `islands`, and around the best routes that grow from their samples."""
        prior = sampler.prior
        _, _, follow = fresh = prior.islands(len(islands.follow), rng)
        drawn = Islands(*fresh, _SAMPLES, rng).evolution.ask().reshape(-1, prior.size)
        seeds = np.vstack([islands.genes, drawn]), np.append(islands.follow, follow.repeat(_SAMPLES))
        genes, follow = (each[:_ROUTE_ISLANDS] for each in spread_routes(sampler, *seeds, generations, _CHILDREN, rng))
        islands.keep_best(_ROUTE_ISLANDS // 2)
        genes = np.vstack([genes, islands.genes])
        roots = np.tile(_ROUTE_SPREAD * prior.root(), (len(genes), 1, 1))
        joined = Islands(genes, roots, np.append(follow, islands.follow), _SAMPLES, rng)
        sampler.rescore(joined)
        return joined

    def _final(self, sampler: Sampler, islands: Islands, schedule: Schedule) -> None:
        """Refine `islands` for as long as that pays, and for no more arithmetic than the heats were allowed."""
        sampler.rescore(islands)
        affordable = int(schedule.operations / (_SAMPLES * _FINALISTS * self._operations(sampler)))
        for done in range(0, min(affordable, _BLOCK * schedule.finals), _BLOCK):
            before = islands.merits.min()
            sampler.evolve(islands, min(_BLOCK, affordable - done))
            if done and not before - islands.merits.min() > _WORTHWHILE * abs(before):
                break
        islands.keep_best(_FINALISTS)

    def explore(
        self, task: Task, memory: Memory | None = None, seed: int = 0, generations: int = 8
    ) -> tuple[Sample, Memory]:
        """Return the best manoeuvre after a few `generations` from `task.start`, and the `memory` for the next call.

        Some islands carry on from `memory`, moved on by the time that has passed. The others are new.
        """
        calls = 0 if memory is None else memory.calls
        rng = np.random.default_rng([seed, calls])
        kept = len(_KEPT_SPREADS)
        with self._one_thread():
            cloud = self.cloud(task.start).thinned(_STEP_POINTS, self.problem.model.domain.dimension)
            prior = Prior(self.problem, task, cloud, _STEP_KNOTS)
            means, roots, follow = prior.islands(_NEW_ISLANDS + kept, rng)
            if memory is not None:
                passed = (task.time - memory.time) / (task.dt * max(self.problem.steps - 1, 1))
                knots = memory.genes[:, : prior.knot_entries].reshape(kept, _STEP_KNOTS, -1)
                moved = interpolate(knots, step_phases(_STEP_KNOTS) + passed)
                means[-kept:] = np.hstack([moved.reshape(kept, -1), memory.genes[:, prior.knot_entries :]])
                roots[-kept:] = np.multiply.outer(_KEPT_SPREADS, prior.root())
                follow[-kept:] = memory.follow
            islands = Islands(means, roots, follow, _STEP_SAMPLES, rng)
            probes = islands.probes(prior)
            substeps = self._substeps(task, cloud, prior, probes, _ROUGH_ERROR) if memory is None else memory.substeps
            sampler = self._sampler(task, cloud, prior, substeps, probes, rng)
            if np.isfinite(sampler.typical):
                # Scoring the means first ensures that the last manoeuvre is given up only for a better one.
                sampler.rescore(islands)
                sampler.evolve(islands, generations)
            islands.keep_best(kept)
            return sampler.rescore(islands)[0], Memory(islands.genes, islands.follow, task.time, substeps, calls + 1)

    def cloud(self, state: Array) -> Cloud:
        """Return weighted points that stand for the model's `state`: its own, or else nodes with its moments."""
        model = self.problem.model
        if (particles := model.particles(state)) is not None:
            return Cloud(*particles)
        moments = model.kernels.to_orthonormal(model.moments(state).full().ravel())
        points, weights, _ = NodeFinder(model.kernels, _STEP_POINTS, model.swarm).from_moments(moments, project=True)
        return Cloud(points, weights)

    def _sampler(
        self, task: Task, cloud: Cloud, prior: Prior, substeps: int, probes: Array, rng: np.random.Generator
    ) -> Sampler:
        """Return a sampler whose typical cost is the median size of those of `probes`; infinite if all diverge."""
        setting = make_setting(self.problem, self.equations, task, cloud, prior.knots, substeps, rng)
        costs = self.rollouts(setting, probes).cost
        finite = np.abs(costs[np.isfinite(costs)])
        typical = (float(np.median(finite)) or 1.0) if len(finite) else np.inf
        return Sampler(self.rollouts, setting, prior, typical, task.dt)

    def _substeps(self, task: Task, cloud: Cloud, prior: Prior, probes: Array, error: float, *limits: int) -> int:
        def costs(substeps: int) -> Array:
            # Noise would differ from one grid to the next, and hide the integrator's error.
            setting = make_setting(self.problem, self.equations, task, cloud, prior.knots, substeps, None)
            return self.rollouts(setting, probes).cost

        return choose_substeps(costs, self.problem.intervals, error, *limits)

    def _operations(self, sampler: Sampler) -> int:
        """Return the arithmetic of one roll-out."""
        return self.problem.intervals * self.equations.operations(sampler.setting.point_count, sampler.setting.substeps)
