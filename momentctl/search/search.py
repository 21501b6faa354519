"""The two ways to search: a whole tournament for a plan, and a few generations for each step of a controller."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.core.checks import Array
from momentctl.core.threads import OneThread
from momentctl.models.model import MomentModel
from momentctl.models.quadrature.nodes import NodeFinder
from momentctl.search.budget import ENDLESS, Budget
from momentctl.search.equations import RolloutLaws
from momentctl.search.prior import Prior
from momentctl.search.rollouts import Rollouts
from momentctl.search.sampler import Islands, Manoeuvre, Shortfall, make_sampler
from momentctl.search.setting import step_phases
from momentctl.search.steering import interpolate
from momentctl.search.tournament import SAMPLES, USUAL, Schedule, Tournament
from momentctl.solvers.transcription import Task, Transcription

# Ten knots let the leaders change sides several times. Leaders that swing need more, and many leaders get fewer, to
# bound the number of genes.
_KNOTS = 10
_SWINGING_KNOTS = 20
_FEWEST_KNOTS = 3
_MOST_GENES = 250

# A controller's step: the islands that are new, their knots and samples, and the cloud.
_NEW_ISLANDS = 4
_STEP_KNOTS = 6
_STEP_SAMPLES = 32
_STEP_POINTS = 8
# Two islands carry on from the last step, spread by these shares of the leaders' range: to refine, and to look further.
_KEPT_SPREADS = (0.1, 0.3)
# The grid is chosen again once a parameter has changed by this share.
_SAME_LAWS = 0.2


class Survivors(NamedTuple):
    """What `Search.explore` carries from one call to the next: the best islands' genes at `time`, and the grid.

    The grid is the one that suits the laws at `parameters`.
    """

    genes: Array
    follow: Array
    time: float
    substeps: int
    parameters: Array
    calls: int


class Search:
    """Samples manoeuvres for the tasks of `problem`. Without `rollouts` it compiles its own, if it can.

    The search rolls out a few weighted points by the agents' own laws, whatever the model's closure is. Its results
    depend on the seed alone, and not on the number of cores.
    """

    def __init__(self, problem: Transcription, rollouts: Rollouts | None = None) -> None:
        self.problem = problem
        self.rollouts = rollouts or Rollouts(RolloutLaws(problem.model.swarm, problem.conditions))
        self.equations = self.rollouts.equations
        self._one_thread = OneThread()

    def run(
        self,
        task: Task,
        population: WeightedPoints,
        rng: np.random.Generator,
        schedule: Schedule = USUAL,
        time_cost: float = 0.0,
        shortfall: Shortfall | None = None,
        report: Callable[[float], object] = lambda share: None,
        budget: Budget = ENDLESS,
    ) -> list[Manoeuvre]:
        """Return the best manoeuvres of a whole search, the best first, or none if every roll-out diverges.

        With a `time_cost` for the whole duration they may take less. `shortfall` is a condition on their end, and
        `report` is told each share of the work as it is done.
        """
        with self._one_thread():
            cloud = Strata(population, schedule.points, self.problem.model.domain.dimension).central()
            most = _SWINGING_KNOTS if self.problem.model.swarm.team.swings else _KNOTS
            knots = int(np.clip(_MOST_GENES // self.equations.channels, _FEWEST_KNOTS, most))
            prior = Prior(self.problem, task, cloud, knots, free_time=bool(time_cost))
            islands = Islands(*prior.islands(schedule.heats[0][0], rng), SAMPLES, rng)
            sampler = make_sampler(self.rollouts, self.problem, task, cloud, prior, islands, rng, budget=budget)
            if not np.isfinite(sampler.typical):
                return []
            sampler = sampler._replace(
                time_cost=time_cost, shortfall=shortfall, report=lambda count: report(count / schedule.rollouts)
            )
            samples = Tournament(schedule, population, rng).play(sampler, islands)
            return [sample for sample in samples if np.isfinite(sample.merit)]

    def explore(
        self, task: Task, memory: Survivors | None = None, seed: int = 0, generations: int = 8
    ) -> tuple[Manoeuvre, Survivors]:
        """Return the best manoeuvre after a few `generations` from `task.start`, and the `memory` for the next call.

        Some islands carry on from `memory`, moved on by the time that has passed. The others are new.
        """
        calls = 0 if memory is None else memory.calls
        rng = np.random.default_rng([seed, calls])
        kept = len(_KEPT_SPREADS)
        with self._one_thread():
            cloud = Strata(
                model_cloud(self.problem.model, task.start), _STEP_POINTS, self.problem.model.domain.dimension
            ).central()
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
            parameters = task.start[self.problem.model.parameter_rows]
            substeps = None
            if memory is not None and np.allclose(parameters, memory.parameters, rtol=_SAME_LAWS, atol=0):
                parameters = memory.parameters
                substeps = memory.substeps
            sampler = make_sampler(self.rollouts, self.problem, task, cloud, prior, islands, rng, substeps)
            if np.isfinite(sampler.typical):
                # Scoring the means first ensures that the last manoeuvre is given up only for a better one.
                sampler.rescore(islands)
                sampler.evolve(islands, generations)
            islands.keep_best(kept)
            return sampler.rescore(islands)[0], Survivors(
                islands.genes, islands.follow, task.time, sampler.setting.substeps, parameters, calls + 1
            )


def model_cloud(model: MomentModel, state: Array) -> WeightedPoints:
    """Return weighted points that stand for the `state` of `model`: its own, or else nodes with its moments."""
    if (particles := model.particles(state)) is not None:
        return WeightedPoints(*particles)
    moments = model.kernels.to_orthonormal(model.moments(state).full().ravel())
    points, weights, _ = NodeFinder(model.kernels, _STEP_POINTS, model.swarm).from_moments(moments, project=True)
    return WeightedPoints(points, weights)
