"""Score and evolve the manoeuvres of one task on one cloud of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.search.budget import ENDLESS, Budget
from momentctl.search.evolution import Evolution
from momentctl.search.prior import Prior
from momentctl.search.rollouts import Rollouts
from momentctl.search.scores import Scores
from momentctl.search.setting import Setting, make_setting
from momentctl.search.steering import PACE
from momentctl.solvers.transcription import Task, Transcription

# Breaking a hard row by its whole scale costs this many times as much as a typical random manoeuvre.
_VIOLATION_PRICE = 30.0
# Ending a half width short of where the crowd must be costs a tenth of that, so that no row is broken to get there.
_SHORTFALL_PRICE = 3.0
# So does being pushed that far by walls on the way there. The agents reach farther out than the points do, and are
# scraped off at a corner that the points only just pass.
_CONTACT_PRICE = 3.0
# Enough manoeuvres for a median.
_PROBES = 16
# The relative error of the integration while routes are compared. This share of the probes must keep it: the others
# may be chaotic, which no step resolves.
_ROUGH_ERROR = 0.02
_AGREEING = 0.75
# A roll-out takes at most this many Heun steps. A law that needs more is too stiff to be searched.
_MOST_STEPS = 4000

Shortfall = Callable[[Array, Array], Array]
"""(points `(S, n, states)`, weights `(n,)`) → how far each cloud ends from where it must be, `(S,)`."""


class Manoeuvre(NamedTuple):
    """A manoeuvre and what it did on the search's points.

    Attributes:
        inputs: `(N, inputs)`, within all limits on their size and their rate. Each is held for `dt`.
        cost: The task's cost, soft rows included.
        violation: Of the hard rows, in scales; zero if they all hold.
        merit: What the search minimises: the cost, with a price on the violation and on time.
        knots, options: The manoeuvre, `(K, channels)` and `(OPTIONS,)`.
    """

    inputs: Array
    dt: float
    cost: float
    violation: float
    merit: float
    knots: Array
    options: Array


class Islands:
    """Islands that evolve, with the best `genes` `(islands, size)` that each has drawn and their `merits`."""

    def __init__(self, means: Array, roots: Array, follow: Array, samples: int, rng: np.random.Generator) -> None:
        self.evolution = Evolution(means, roots, samples, rng)
        self.follow = follow
        self.genes = means.copy()
        self.merits = np.full(len(means), np.inf)

    def probes(self, prior: Prior) -> Array:
        """Return a few manoeuvres from each island, to try a setting on."""
        each = -(-_PROBES // len(self.follow))
        return prior.manoeuvres(self.evolution.ask()[:, :each], self.follow)

    def keep_best(self, count: int) -> None:
        """Keep the `count` best islands, the best first."""
        order = np.argsort(self.merits, kind="stable")[:count]
        self.evolution.keep(order)
        self.follow = self.follow[order]
        self.genes = self.genes[order]
        self.merits = self.merits[order]


class Sampler(NamedTuple):
    """The roll-outs of `task` on `cloud`, whose arrays are `setting`.

    Attributes:
        typical: The size of a random manoeuvre's cost.
        time_cost: The cost of taking the whole duration.
        shortfall: The condition on the end, if there is one.
        report: Is told the number of roll-outs after each generation.
        budget: Evolving stops at its end.
    """

    rollouts: Rollouts
    problem: Transcription
    task: Task
    cloud: WeightedPoints
    prior: Prior
    setting: Setting
    typical: float = 1.0
    time_cost: float = 0.0
    shortfall: Shortfall | None = None
    report: Callable[[int], object] = lambda count: None
    budget: Budget = ENDLESS

    @property
    def operations(self) -> int:
        """The arithmetic of one roll-out."""
        each = self.rollouts.equations.operations(self.setting.point_count, self.setting.substeps)
        return self.problem.intervals * each

    def on(self, cloud: WeightedPoints, rng: np.random.Generator | None, substeps: int | None = None) -> "Sampler":
        """Return this sampler on `cloud`, with new noise from `rng`, and with other `substeps` if given."""
        substeps = substeps or self.setting.substeps
        setting = make_setting(self.problem, self.rollouts.equations, self.task, cloud, self.prior.knots, substeps, rng)
        return self._replace(cloud=cloud, setting=setting)

    def refined(self, islands: Islands, error: float, least: int, most: int, rng: np.random.Generator) -> "Sampler":
        """Return this sampler with the fewest Heun steps in an interval that give the costs of `islands` to `error`.

        The stiffness of a law shows only where the points go, so each number of steps is tried against twice as many.
        """
        probes = islands.probes(self.prior)

        def costs(substeps: int) -> Array:
            # Noise would differ from one grid to the next, and hide the integrator's error.
            return self.rollouts(self.on(self.cloud, None, substeps).setting, probes).cost

        substeps = least
        while substeps < min(most, _MOST_STEPS // self.problem.intervals) and self.budget.left > 0:
            fine = costs(2 * substeps)
            with np.errstate(invalid="ignore"):
                close = np.abs(costs(substeps) - fine) <= error * np.abs(fine)
            if np.mean(close & np.isfinite(fine)) >= _AGREEING:
                break
            substeps += 1 + substeps // 3
        return self.on(self.cloud, rng, substeps)

    def merits(self, manoeuvres: Array, scores: Scores) -> Array:
        """Return what is minimised, `(S,)`."""
        pace = manoeuvres[:, self.prior.knot_entries + PACE]
        penalty = _VIOLATION_PRICE * scores.violation
        if self.shortfall is not None:
            distance = self.shortfall(scores.ends, self.setting.weights)
            penalty += (_SHORTFALL_PRICE * distance + _CONTACT_PRICE * scores.contact) / self.prior.half_width
        # The typical cost is infinite only if every roll-out diverges, and the penalty is then zero.
        return scores.cost + self.time_cost * pace + np.nan_to_num(self.typical + self.time_cost) * penalty

    def evolve(self, islands: Islands, generations: int) -> None:
        """Run `generations` on each island."""
        index = np.arange(len(islands.follow))
        for _ in self.budget.rounds(generations):
            genes = islands.evolution.ask()
            manoeuvres = self.prior.manoeuvres(genes, islands.follow)
            scores = self.rollouts(self.setting, manoeuvres)
            merits = self.merits(manoeuvres, scores).reshape(genes.shape[:2])
            islands.evolution.tell(merits)
            best = merits.argmin(axis=1)
            better = merits[index, best] < islands.merits
            islands.genes[better] = genes[index, best][better]
            islands.merits[better] = merits[index, best][better]
            self.report(len(manoeuvres))

    def rescore(self, islands: Islands) -> list[Manoeuvre]:
        """Judge each island's best genes in this setting, and return them as samples in the islands' order."""
        manoeuvres = self.prior.manoeuvres(islands.genes[:, None], islands.follow)
        scores = self.rollouts(self.setting, manoeuvres)
        islands.merits = self.merits(manoeuvres, scores)
        knots, options = np.split(manoeuvres, [self.prior.knot_entries], axis=1)
        return [
            Manoeuvre(
                inputs=scores.inputs[i].astype(float),
                dt=self.task.dt * float(options[i, PACE]),
                cost=float(scores.cost[i]),
                violation=float(scores.violation[i]),
                merit=float(islands.merits[i]),
                knots=knots[i].reshape(self.prior.knots, -1),
                options=options[i],
            )
            for i in range(len(manoeuvres))
        ]


def make_sampler(
    rollouts: Rollouts,
    problem: Transcription,
    task: Task,
    cloud: WeightedPoints,
    prior: Prior,
    islands: Islands,
    rng: np.random.Generator,
    substeps: int | None = None,
    budget: Budget = ENDLESS,
) -> Sampler:
    """Return a sampler that takes its typical cost, and its `substeps` if none are given, from samples of `islands`.

    That cost is infinite if they all diverge.
    """
    setting = make_setting(problem, rollouts.equations, task, cloud, prior.knots, substeps or 1, rng)
    sampler = Sampler(rollouts, problem, task, cloud, prior, setting, budget=budget)
    if substeps is None:
        sampler = sampler.refined(islands, _ROUGH_ERROR, 1, _MOST_STEPS, rng)
    costs = rollouts(sampler.setting, islands.probes(prior)).cost
    finite = np.abs(costs[np.isfinite(costs)])
    return sampler._replace(typical=(float(np.median(finite)) or 1.0) if len(finite) else np.inf)
