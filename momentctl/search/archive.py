"""Spread manoeuvres over all the routes that the crowd can be made to take.

A fence that is only a force is invisible to the distance from the goal, so every island ends up pressing the crowd
against it. The way round is worse until it is nearly complete. An archive therefore keeps the best manoeuvre for each
route, however bad, and breeds from all of them: MAP-Elites (Mouret and Clune, 2015).
"""

import numpy as np

from momentctl.core.checks import Array
from momentctl.search.sampler import Sampler

# Routes are told apart by where the centroid is halfway and at the end, to this share of the room's half width.
_CELL = 0.2
# A child differs from its parent by between these shares of the leaders' range.
_MUTATIONS = (0.1, 1.0)
# A parent is the best of this many random members.
_TOURNAMENT = 4


def spread_routes(
    sampler: Sampler, genes: Array, follow: Array, generations: int, children: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the archive that grows from `genes` `(S, size)` and their `follow` `(S,)`, the best members first."""
    prior = sampler.prior
    root = prior.root().astype(np.float32)
    archive = _best_of_routes(genes, follow, *_judge(sampler, genes, follow))
    for _ in sampler.budget.rounds(generations):
        genes, follow, _, _ = archive
        parents = rng.integers(len(genes), size=(_TOURNAMENT, children)).min(axis=0)
        steps = rng.standard_normal((children, prior.size), dtype=np.float32) @ root
        least, most = np.log(_MUTATIONS)
        steps *= np.exp(rng.uniform(least, most, (children, 1)))
        # A child changes only a stretch of the knots, and so keeps what its parent has achieved before that.
        first, last = np.sort(rng.integers(-1, prior.knots + prior.knots // 2, (2, children, 1)), axis=0)
        knot = np.arange(prior.knot_entries) // (prior.knot_entries // prior.knots)
        steps[:, : prior.knot_entries] *= (knot >= np.minimum(first, prior.knots - 1)) & (knot <= np.maximum(last, 0))
        born = (genes[parents] + steps, follow[parents])
        archive = _best_of_routes(*map(np.concatenate, zip(archive, (*born, *_judge(sampler, *born)), strict=True)))
    return archive[0], archive[1]


def _best_of_routes(genes: Array, follow: Array, merits: Array, routes: Array) -> tuple[Array, ...]:
    """Return the arguments for only the best member of each route, the best first."""
    order = np.argsort(merits, kind="stable")
    kept = order[np.sort(np.unique(routes[order], return_index=True)[1])]
    return genes[kept], follow[kept], merits[kept], routes[kept]


def _judge(sampler: Sampler, genes: Array, follow: Array) -> tuple[Array, Array]:
    """Return the merits of `genes`, and a number for each one's route."""
    manoeuvres = sampler.prior.manoeuvres(genes[:, None], follow)
    scores = sampler.rollouts(sampler.setting, manoeuvres)
    sampler.report(len(genes))
    end = sampler.setting.weights @ scores.ends[..., : scores.midway.shape[1]]
    cells = np.floor(np.hstack([scores.midway, end]) / (_CELL * sampler.prior.half_width))
    # Irrational weights give different cells different sums.
    return sampler.merits(manoeuvres, scores), cells @ np.pi ** np.arange(cells.shape[1])
