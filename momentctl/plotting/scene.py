"""Everything that a picture of a run can show, as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box, Region
from momentctl.plotting import style
from momentctl.plotting.shapes import thinned

# A trait with more values than there are colours is drawn in this many groups of equal size.
_QUANTILES = 4


class Trace(NamedTuple):
    """An output's name, its values and its reference, both with time as the last axis."""

    name: str
    values: Array
    reference: Array


class ComponentsLike(Protocol):
    """A model's n nodes or Gaussians at S steps: `(n, S)`, `(n, d, S)` and, for Gaussians, `(n, d, d, S)`."""

    @property
    def weights(self) -> Array: ...

    @property
    def positions(self) -> Array: ...

    @property
    def covariances(self) -> Array | None: ...


class Group(NamedTuple):
    """Agents that share a colour: their `positions` and, with inertia, their `velocities`, each `(N, d, T)`."""

    label: str
    color: str
    positions: Array
    velocities: Array | None


@dataclass(frozen=True, eq=False)
class Scene:
    """A population and its surroundings at the T times `time`.

    What a controller knew has one entry for each of its S = T − 1 steps.

    Attributes:
        agents: Whole states, `(N, n, T)`.
        leaders: Positions, `(count, d, T)`.
        closed: Whether the domain's edge is a wall.
        shifts: How far each of the `obstacles` has moved, `(d, T)`; empty if none has.
        traces: The goals.
        limits: An output's name → the lower and the upper limit of each of its k entries, `(2, k)`.
        components: What the model took the population to be.
        estimate: A filter's centroid `(d, S)` and covariance `(d, d, S)`.
        ahead: k → what was expected at time k: the leaders `(count, d, H)` and, if known, the centroid `(d, H)`.
        ahead_label: What to call that.
        radius: The leaders'.
        prediction: The centroid that a model predicted from the start, at even times: `(d, K + 1)`.
    """

    domain: Box
    time: Array
    agents: Array
    leaders: Array
    walls: Sequence[Region] = ()
    closed: bool = False
    obstacles: Sequence[Region] = ()
    shifts: Sequence[Array] = ()
    pens: Sequence[Region] = ()
    traces: Sequence[Trace] = ()
    limits: Mapping[str, Array] = field(default_factory=dict)
    components: ComponentsLike | None = None
    estimate: tuple[Array, Array] | None = None
    ahead: Callable[[int], tuple[Array, Array | None]] | None = None
    ahead_label: str = "predicted"
    exits: Sequence[Region] = ()
    radius: float = 0.0
    prediction: Array | None = None

    @classmethod
    def of(cls, run: Any, **more: Any) -> "Scene":
        """Return the scene of the `AgentResponse` `run`, with `more` of the attributes."""
        own = {"exits": run.states.exits, "radius": run.radius}
        return cls(run.domain, run.time, run.agents, run.leaders, run.walls, run.closed, **own, **more)

    @property
    def positions(self) -> Array:
        """The agents' positions, `(N, d, T)`."""
        return self.agents[:, : self.domain.dimension]

    @cached_property
    def centroid(self) -> Array:
        """Their mean, `(d, T)`."""
        return self.positions.mean(axis=0)

    def trace(self, name: str) -> Trace | None:
        """Return the first goal on the output of that name, if there is one."""
        return next((trace for trace in self.traces if trace.name == name), None)

    def step(self, k: int) -> int:
        """Return the controller's step at the time of index `k`. At the last time that is the one before."""
        return min(k, len(self.time) - 2)

    def regions(self) -> list[tuple[str, Region, Array | None]]:
        """Return the kind of each region, the region, and its shift `(d, T)` if it moves."""
        moves: list[Array | None] = [shift if shift.any() else None for shift in self.shifts]
        obstacles = zip(self.obstacles, moves or [None] * len(self.obstacles), strict=False)
        return [
            *(("pen", pen, None) for pen in self.pens if repr(pen) not in map(repr, self.exits)),
            *(("exit", region, None) for region in self.exits),
            *(("obstacle", obstacle, shift) for obstacle, shift in obstacles),
            *(("wall", wall, None) for wall in self.walls),
        ]

    def groups(self, most: int) -> list[Group]:
        """Return at most `most` of the agents, sorted into colours by the trait with the fewest values."""
        d = self.domain.dimension
        agents = thinned(self.agents, most)
        # A history does not say which further columns are velocities and which traits, but traits never change.
        further = agents[:, d:]
        inertia = bool((further[:, :d] != further[:, :d, :1]).any())
        traits = further[:, d if inertia else 0 :, 0]
        return [
            Group(label, color, agents[members, :d], further[members, :d] if inertia else None)
            for (label, members), color in zip(_classes(traits), style.SPECIES, strict=False)
        ]


def _classes(traits: Array) -> list[tuple[str, Array]]:
    """Return a label and a mask `(N,)` for each class of agents, by their `traits` `(N, k)`."""
    counts = {k: count for k, trait in enumerate(traits.T) if (count := len(np.unique(trait))) > 1}
    if not counts:
        return [("agents", np.ones(len(traits), dtype=bool))]
    chosen = min(counts, key=counts.__getitem__)
    trait = traits[:, chosen]
    name = "trait" if traits.shape[1] == 1 else f"trait[{chosen}]"
    if counts[chosen] <= len(style.SPECIES):
        return [(f"{name} = {value:.3g}", trait == value) for value in np.unique(trait)]
    edges = np.quantile(trait, np.linspace(0, 1, _QUANTILES + 1))
    ranks = np.searchsorted(edges[1:-1], trait)
    return [(f"{name} {edges[k]:.2g} to {edges[k + 1]:.2g}", ranks == k) for k in np.unique(ranks)]
