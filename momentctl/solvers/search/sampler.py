"""Score and evolve the manoeuvres of one task on one cloud of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.solvers.search.evolution import Evolution
from momentctl.solvers.search.prior import Prior
from momentctl.solvers.search.rollouts import Rollouts, Scores
from momentctl.solvers.search.setting import Setting
from momentctl.solvers.search.steering import PACE

# Breaking a hard row by its whole scale costs this many times as much as a typical random manoeuvre.
_VIOLATION_PRICE = 30.0
# Ending a half width short of where the crowd must be costs a tenth of that, so that no row is broken to get there.
_SHORTFALL_PRICE = 3.0
# So does being pushed that far by walls on the way there. The agents reach farther out than the points do, and are
# scraped off at a corner that the points only just pass.
_CONTACT_PRICE = 3.0
# Enough manoeuvres for a median.
_PROBES = 16

Shortfall = Callable[[Array, Array], Array]
"""(points `(S, n, states)`, weights `(n,)`) → how far each cloud ends from where it must be, `(S,)`."""


class Sample(NamedTuple):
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
    """The roll-outs of one setting.

    Attributes:
        typical: The size of a random manoeuvre's cost.
        dt, time_cost: The length of a step if the whole duration is taken, and the cost of that.
        shortfall: The condition on the end, if there is one.
        report: Is told the number of roll-outs after each generation.
    """

    rollouts: Rollouts
    setting: Setting
    prior: Prior
    typical: float
    dt: float
    time_cost: float = 0.0
    shortfall: Shortfall | None = None
    report: Callable[[int], object] = lambda count: None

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
        for _ in range(generations):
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

    def rescore(self, islands: Islands) -> list[Sample]:
        """Judge each island's best genes in this setting, and return them as samples in the islands' order."""
        manoeuvres = self.prior.manoeuvres(islands.genes[:, None], islands.follow)
        scores = self.rollouts(self.setting, manoeuvres, keep_inputs=True)
        islands.merits = self.merits(manoeuvres, scores)
        knots, options = np.split(manoeuvres, [self.prior.knot_entries], axis=1)
        return [
            Sample(
                inputs=scores.inputs[i],
                dt=self.dt * float(options[i, PACE]),
                cost=float(scores.cost[i]),
                violation=float(scores.violation[i]),
                merit=float(islands.merits[i]),
                knots=knots[i].reshape(self.prior.knots, -1),
                options=options[i],
            )
            for i in range(len(manoeuvres))
        ]
