"""A whole search: many islands compete on a few points, and the best are refined on more."""

from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.search.archive import spread_routes
from momentctl.search.sampler import Islands, Manoeuvre, Sampler

SAMPLES = 48
"""The samples of one island in a generation: a multiple of the widest vector."""

# The archive's children in a generation, and how many of its best members become islands, spread by this share of the
# leaders' range.
_CHILDREN = 512
_ROUTE_ISLANDS = 8
_ROUTE_SPREAD = 0.2
# The islands of the final, the generations of each of its blocks, and the share of the merit that one must gain.
_FINALISTS = 2
_BLOCK = 12
_WORTHWHILE = 0.01
# The relative error of the integration in the final, and the most by which its steps are multiplied for that.
_FINE_ERROR = 0.002
_MOST_REFINEMENT = 3


class Schedule(NamedTuple):
    """How a whole search spends its roll-outs.

    Attributes:
        points, fine_points: The size of the cloud while routes are compared, and those on which the best are refined.
        heats: For each heat, how many of the best islands so far take part, and for how many generations.
        routes: Generations of the archive of routes, which follows the first heat; zero for none.
        finals, patience: The most blocks of generations on a fine cloud, and how many in a row may gain little.
        operations: If the heats would take more arithmetic than this, they get fewer islands and generations.
    """

    points: int
    fine_points: tuple[int, ...]
    heats: tuple[tuple[int, int], ...]
    routes: int
    finals: int
    patience: int
    operations: float

    @property
    def early_rollouts(self) -> int:
        """The roll-outs before the final."""
        return SAMPLES * sum(count * generations for count, generations in self.heats) + _CHILDREN * self.routes

    @property
    def rollouts(self) -> int:
        """The most roll-outs in all."""
        return self.early_rollouts + SAMPLES * _FINALISTS * _BLOCK * self.finals * sum(range(1 + len(self.fine_points)))


GLANCE = Schedule(8, (), heats=((8, 10),), routes=0, finals=0, patience=0, operations=4e9)
"""Other starts for a polish, where a local descent has met the goals already."""
USUAL = Schedule(8, (24,), heats=((20, 12), (8, 14), (4, 20)), routes=0, finals=6, patience=1, operations=2e10)
"""Enough to herd a flock round walls."""
THOROUGH = Schedule(8, (32,), heats=((12, 12), (12, 24), (6, 60)), routes=50, finals=20, patience=3, operations=4e10)
"""For when the usual search has failed, or when the cost itself is what is wanted."""
EXHAUSTIVE = Schedule(16, (64, 256), ((24, 16), (16, 25), (6, 60)), routes=80, finals=20, patience=3, operations=3e11)
"""The last try. Its last cloud tells how a crowd divides between two leaders to within half a percent."""


class Tournament:
    """Plays `schedule` on clouds that are drawn from `population`."""

    def __init__(self, schedule: Schedule, population: WeightedPoints, rng: np.random.Generator) -> None:
        self._schedule = schedule
        self._population = population
        self._rng = rng

    def play(self, sampler: Sampler, islands: Islands) -> list[Manoeuvre]:
        """Return the samples of the finalists among `islands`, the best first. `sampler` is on the coarse cloud."""
        schedule = self._schedule
        first, *later = schedule.heats
        self._heat(sampler, islands, *first)
        if schedule.routes:
            islands = self._with_routes(sampler, islands)
        for count, generations in later:
            self._heat(sampler, islands, count, generations)
        for k, points in enumerate(schedule.fine_points):
            if sampler.budget.left > 0:
                sampler = self._final(sampler, islands, points, _FINALISTS * (len(schedule.fine_points) - k))
            if points >= len(self._population.points):
                break
        islands.keep_best(_FINALISTS)
        return sampler.rescore(islands)

    def _affordable(self, sampler: Sampler) -> float:
        """Return the share of the roll-outs before the final that the schedule's operations pay for."""
        return min(1.0, self._schedule.operations / (self._schedule.early_rollouts * sampler.operations))

    def _heat(self, sampler: Sampler, islands: Islands, count: int, generations: int) -> None:
        share = np.sqrt(self._affordable(sampler))
        islands.keep_best(max(_FINALISTS, round(share * count)))
        sampler.evolve(islands, int(np.ceil(share * generations)))

    def _with_routes(self, sampler: Sampler, islands: Islands) -> Islands:
        """Return new islands around the best routes, and around the best of `islands`."""
        prior = sampler.prior
        fresh = Islands(*prior.islands(len(islands.follow), self._rng), SAMPLES, self._rng)
        genes = np.vstack([islands.genes, *fresh.evolution.ask()])
        follow = np.append(islands.follow, fresh.follow.repeat(SAMPLES))
        generations = int(np.ceil(self._affordable(sampler) * self._schedule.routes))
        genes, follow = spread_routes(sampler, genes, follow, generations, _CHILDREN, self._rng)
        islands.keep_best(_ROUTE_ISLANDS // 2)
        genes = np.vstack([genes[:_ROUTE_ISLANDS], islands.genes])
        follow = np.append(follow[:_ROUTE_ISLANDS], islands.follow)
        joined = Islands(genes, np.tile(_ROUTE_SPREAD * prior.root(), (len(genes), 1, 1)), follow, SAMPLES, self._rng)
        sampler.rescore(joined)
        return joined

    def _final(self, sampler: Sampler, islands: Islands, points: int, count: int) -> Sampler:
        """Refine the `count` best `islands` on `points` points, while that pays and the operations last.

        Return a sampler on those points.
        """
        schedule = self._schedule
        strata = Strata(self._population, points, sampler.problem.model.domain.dimension)
        sampler = sampler.on(strata.central(), self._rng)
        sampler.rescore(islands)
        islands.keep_best(count)
        least = sampler.setting.substeps
        sampler = sampler.refined(islands, _FINE_ERROR, least, _MOST_REFINEMENT * least, self._rng)
        sampler.rescore(islands)
        affordable = int(schedule.operations / (SAMPLES * count * sampler.operations))
        idle = 0
        for done in range(0, min(affordable, _BLOCK * schedule.finals), _BLOCK):
            before = islands.merits.min()
            sampler.evolve(islands, min(_BLOCK, affordable - done))
            idle = 0 if not done or before - islands.merits.min() > _WORTHWHILE * abs(before) else idle + 1
            if idle >= schedule.patience or sampler.budget.left <= 0:
                break
        return sampler
