"""Score and evolve the manoeuvres of one task on one cloud of points."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.solvers.search.evolution import Evolution
from momentctl.solvers.search.prior import Prior
from momentctl.solvers.search.rollouts import Rollouts, Scores
from momentctl.solvers.search.setting import Setting
from momentctl.solvers.search.steering import PACE, VIA

# Breaking a hard row by its whole scale costs this many times as much as a typical random manoeuvre.
VIOLATION_PRICE = 30.0


class Sample(NamedTuple):
    """A manoeuvre and what it did on the search's points.

    Attributes:
        inputs: `(N, inputs)`, within all limits on their size and their rate. Each is held for `dt`.
        cost: The task's cost, soft rows included.
        violation: Of the hard rows, in scales; zero if they all hold.
        merit: What the search minimises: the cost, with a price on the violation and on time.
        knots, options: The manoeuvre, `(K, channels)` and `(VIA + d,)`.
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
        time_cost, dt: The cost of taking the whole duration, and the length of a step then.
        report: Is told the number of roll-outs after each generation.
    """

    rollouts: Rollouts
    setting: Setting
    prior: Prior
    typical: float
    time_cost: float
    dt: float
    report: Callable[[int], object]

    def merits(self, manoeuvres: Array, scores: Scores) -> Array:
        """Return what is minimised, `(S,)`."""
        pace = manoeuvres[:, self.prior.knot_entries + PACE]
        return scores.cost + VIOLATION_PRICE * self.typical * scores.violation + self.time_cost * pace

    def evolve(self, islands: Islands, generations: int, via: Array | float = 0.0, pull: Array | float = 0.0) -> None:
        """Run `generations`. Each island also pays `pull` `(islands,)` for each unit by which it misses its `via`."""
        index = np.arange(len(islands.follow))
        for _ in range(generations):
            genes = islands.evolution.ask()
            manoeuvres = self.prior.manoeuvres(genes, islands.follow, via)
            scores = self.rollouts(self.setting, manoeuvres)
            merits = self.merits(manoeuvres, scores).reshape(genes.shape[:2])
            islands.evolution.tell(merits + np.reshape(pull, (-1, 1)) * scores.approach.reshape(merits.shape))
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
        options[:, VIA:] = 0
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
