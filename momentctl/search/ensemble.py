"""Under noise, refine manoeuvres on ever new clouds and draws, so that they hold on the agents and not on one alone.

The cost is least for a manoeuvre that only just succeeds, and one cloud with one draw of the noise would decide where
"only just" is. Each sample is also rolled out twice: with its feedback, and then open loop under other
noise, as its plan will be played.
"""

import numpy as np

from momentctl.clouds.strata import Strata
from momentctl.core.checks import Array
from momentctl.search.sampler import Islands, Sampler
from momentctl.search.setting import Setting

# To gather a crowd, each point's noise and that of the centroid are made this many times as strong. A few points then
# stray as far as the outermost of many agents do, and each draw is as hard as the worst of many.
_EXAGGERATION = (1.5, 4.0)
# The share of the merit that the open loop decides. It is the lesser one, as some manoeuvres need their feedback.
_OPEN_LOOP_SHARE = 1 / 3
# The fixed draws on which one block of generations is compared with the last.
_DRAWS = 8


class Ensemble:
    """Scores and evolves as `sampler` does, but on clouds that `rng` draws from the `strata` of `agents` agents."""

    def __init__(self, sampler: Sampler, strata: Strata, agents: int, rng: np.random.Generator) -> None:
        self._sampler = sampler
        self._strata = strata
        self._agents = agents
        self._rng = rng
        self._draws = [self._draw() for _ in range(_DRAWS)]
        self.operations = 2 * sampler.operations

    def rescore(self, islands: Islands) -> None:
        """Give each island the better of its best genes and its mean, by their mean merits on the fixed draws."""
        genes = np.stack([islands.genes, islands.evolution.means], axis=1)
        manoeuvres = self._sampler.prior.manoeuvres(genes, islands.follow)
        draws = (self._draws[k] for k in self._sampler.budget.rounds(_DRAWS, least=1))
        merits = np.mean([self._merits(manoeuvres, *draw) for draw in draws], axis=0).reshape(genes.shape[:2])
        islands.genes = genes[np.arange(len(genes)), merits.argmin(axis=1)]
        islands.merits = merits.min(axis=1)

    def evolve(self, islands: Islands, generations: int) -> None:
        """Run `generations` on each island, each on a new draw. No sample is kept, since the best has been lucky."""
        for _ in self._sampler.budget.rounds(generations):
            genes = islands.evolution.ask()
            manoeuvres = self._sampler.prior.manoeuvres(genes, islands.follow)
            islands.evolution.tell(self._merits(manoeuvres, *self._draw()).reshape(genes.shape[:2]))
            self._sampler.report(len(manoeuvres))
        self.rescore(islands)

    def _merits(self, manoeuvres: Array, recording: Setting, replay: Setting) -> Array:
        sampler = self._sampler
        steered = sampler.rollouts(recording, manoeuvres)
        merits = sampler.merits(manoeuvres, steered)
        played = sampler.merits(manoeuvres, sampler.rollouts(replay, manoeuvres, steered.inputs))
        return (1 - _OPEN_LOOP_SHARE) * merits + _OPEN_LOOP_SHARE * played

    def _draw(self) -> list[Setting]:
        """Return two settings of a new cloud that differ in their noise."""
        # Stragglers decide whether a crowd is gathered. For any other goal the central members give truer moments.
        cloud = self._sampler.cloud if self._sampler.shortfall is None else self._strata.drawn(self._rng)
        return [self._shaken(self._sampler.on(cloud, self._rng).setting) for _ in range(2)]

    def _shaken(self, setting: Setting) -> Setting:
        """Return `setting` with noise that also moves the centroid, by as much as that of the agents moves."""
        kicks = setting.kicks
        common = self._rng.permutation(kicks[:, 0])[:, None] / np.sqrt(self._agents)
        own, shared = (1, 1) if self._sampler.shortfall is None else _EXAGGERATION
        return setting._replace(kicks=(own * kicks + shared * common).astype(kicks.dtype))
