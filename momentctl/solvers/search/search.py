"""The schedules of the search: a whole one for a plan, and a few generations for each step of a controller."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.threads import OneThread
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.solvers.search.equations import Equations
from momentctl.solvers.search.prior import Prior
from momentctl.solvers.search.rollouts import make_rollouts
from momentctl.solvers.search.sampler import Islands, Sample, Sampler
from momentctl.solvers.search.setting import Cloud, Setting, make_setting, step_phases
from momentctl.solvers.search.steering import interpolate
from momentctl.solvers.transcription import Task, Transcription


class Stage(NamedTuple):
    """The best `islands` so far evolve for `generations`, on a cloud of at most `points` points."""

    points: int
    islands: int
    generations: int


STAGES = (Stage(8, 24, 18), Stage(8, 12, 12), Stage(8, 6, 20), Stage(24, 2, 20))
KNOTS = 10
SAMPLES = 48
VIA_PULL = 2.0
_INTEGRATION_ERROR = 0.02
_MOST_INTEGRATION_STEPS = 4000

# A controller's step: islands that carry on from the last step, new ones, and the size of each.
_KEPT_ISLANDS = 2
_NEW_ISLANDS = 4
_STEP_KNOTS = 6
_STEP_SAMPLES = 32
_STEP_POINTS = 8
# The kept islands spread by these shares of the leaders' range: one refines, and one looks further.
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

    def __init__(self, problem: Transcription) -> None:
        self.problem = problem
        self.equations = Equations(problem.model.swarm, problem.conditions)
        self.rollouts = make_rollouts(self.equations)
        self._one_thread = OneThread()

    def run(
        self,
        task: Task,
        population: Cloud,
        rng: np.random.Generator,
        time_cost: float = 0.0,
        report: Callable[[float], object] = lambda share: None,
    ) -> list[Sample]:
        """Return the best manoeuvres of a whole search, the best first, or none if every roll-out diverges.

        With a `time_cost` for the whole duration, they may take less. `report` is told each share of the work done.
        """
        box = self.problem.model.domain
        total = sum(stage.islands * stage.generations for stage in STAGES) * SAMPLES
        with self._one_thread():
            cloud = population.thinned(STAGES[0].points, box.dimension)
            prior = Prior(self.problem, task, cloud, KNOTS, free_time=bool(time_cost))
            islands = Islands(*prior.islands(STAGES[0].islands, rng), SAMPLES, rng)
            probes = prior.manoeuvres(islands.evolution.ask()[:, :2], islands.follow)
            substeps = self._substeps(task, cloud, prior, probes)
            typical = self._typical_cost(self._setting(task, cloud, prior, substeps, rng), probes)
            if not np.isfinite(typical):
                return []
            for stage in STAGES:
                cloud = population.thinned(stage.points, box.dimension)
                setting = self._setting(task, cloud, prior, substeps, rng)
                sampler = Sampler(
                    self.rollouts, setting, prior, typical, time_cost, task.dt, lambda count: report(count / total)
                )
                generations = stage.generations
                if stage is STAGES[0]:
                    via = rng.uniform(box.lower, box.upper, (stage.islands, box.dimension))
                    pull = VIA_PULL * typical / box.half_widths.min() * (rng.random(stage.islands) < 0.5)
                    sampler.evolve(islands, 2 * generations // 3, via, pull)
                    generations -= 2 * generations // 3
                else:
                    sampler.rescore(islands)
                    islands.keep_best(stage.islands)
                sampler.evolve(islands, generations)
            islands.keep_best(stage.islands)
            return [sample for sample in sampler.rescore(islands) if np.isfinite(sample.merit)]

    def explore(
        self, task: Task, memory: Memory | None = None, seed: int = 0, generations: int = 8
    ) -> tuple[Sample, Memory]:
        """Return the best manoeuvre after a few `generations` from `task.start`, and the `memory` for the next call.

        Some islands carry on from `memory`, moved on by the time that has passed. The others are new.
        """
        rng = np.random.default_rng([seed, 0 if memory is None else memory.calls])
        with self._one_thread():
            cloud = self.cloud(task.start).thinned(_STEP_POINTS, self.problem.model.domain.dimension)
            prior = Prior(self.problem, task, cloud, _STEP_KNOTS)
            means, roots, follow = prior.islands(_KEPT_ISLANDS + _NEW_ISLANDS, rng)
            if memory is not None:
                passed = (task.time - memory.time) / (task.dt * max(self.problem.steps - 1, 1))
                knots = memory.genes[:, : prior.knot_entries].reshape(_KEPT_ISLANDS, _STEP_KNOTS, -1)
                means[-_KEPT_ISLANDS:] = memory.genes
                moved = interpolate(knots, step_phases(_STEP_KNOTS) + passed)
                means[-_KEPT_ISLANDS:, : prior.knot_entries] = moved.reshape(_KEPT_ISLANDS, -1)
                roots[-_KEPT_ISLANDS:] = np.multiply.outer(_KEPT_SPREADS, prior.root())
                follow[-_KEPT_ISLANDS:] = memory.follow
            islands = Islands(means, roots, follow, _STEP_SAMPLES, rng)
            probes = prior.manoeuvres(islands.evolution.ask()[:, :4], follow)
            substeps = self._substeps(task, cloud, prior, probes) if memory is None else memory.substeps
            setting = self._setting(task, cloud, prior, substeps, rng)
            typical = self._typical_cost(setting, probes)
            sampler = Sampler(self.rollouts, setting, prior, typical, 0.0, task.dt, lambda count: None)
            # Scoring the means first ensures that the last manoeuvre is given up only for a better one.
            sampler.rescore(islands)
            sampler.evolve(islands, generations if np.isfinite(typical) else 0)
            islands.keep_best(_KEPT_ISLANDS)
            calls = 1 if memory is None else memory.calls + 1
            return sampler.rescore(islands)[0], Memory(islands.genes, islands.follow, task.time, substeps, calls)

    def cloud(self, state: Array) -> Cloud:
        """Return weighted points that stand for the model's `state`: its own, or else nodes with its moments."""
        model = self.problem.model
        if (particles := model.particles(state)) is not None:
            return Cloud(*particles)
        moments = model.kernels.to_orthonormal(model.moments(state).full().ravel())
        points, weights, _ = NodeFinder(model.kernels, _STEP_POINTS).from_moments(moments, project=True)
        return Cloud(points, weights)

    def _setting(self, task: Task, cloud: Cloud, prior: Prior, substeps: int, rng: np.random.Generator) -> Setting:
        return make_setting(self.problem, self.equations, task, cloud, prior.knots, substeps, rng)

    def _typical_cost(self, setting: Setting, probes: Array) -> float:
        """Return the median size of the costs of `probes`, which is infinite if they all diverge."""
        costs = self.rollouts(setting, probes).cost
        finite = np.abs(costs[np.isfinite(costs)])
        return (float(np.median(finite)) or 1.0) if len(finite) else np.inf

    def _substeps(self, task: Task, cloud: Cloud, prior: Prior, probes: Array) -> int:
        """Return the fewest Heun steps in an interval at which twice as many hardly change the costs of `probes`."""

        def costs(substeps: int) -> Array:
            setting = self._setting(task, cloud, prior, substeps, np.random.default_rng(0))
            return self.rollouts(setting._replace(noisy=0), probes).cost

        substeps = 1
        while substeps * self.problem.intervals < _MOST_INTEGRATION_STEPS:
            fine = costs(2 * substeps)
            with np.errstate(invalid="ignore"):
                close = np.abs(costs(substeps) - fine) <= _INTEGRATION_ERROR * np.abs(fine)
            if np.mean(close & np.isfinite(fine)) >= 0.75:
                break
            substeps += 1 + substeps // 3
        return substeps
