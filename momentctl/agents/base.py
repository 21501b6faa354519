"""What follows from a swarm's terms: its rates, its input vector, and where its agents may be."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.arguments import as_agents
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.externals import Externals
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box, Region
from momentctl.dynamics.equations import Equations
from momentctl.dynamics.laws import LAW_NAMES, Laws
from momentctl.dynamics.leaders import Team
from momentctl.dynamics.sums.direct import DirectSum
from momentctl.dynamics.walls.geometry import Walls
from momentctl.dynamics.walls.sliding import layer_width

# The spread of a crowd that is not known, as a share of the domain's least half width.
_USUAL_SPREAD = 0.2


class SwarmBase(Immutable):
    """The part of `Swarm` that simulation reads. `Swarm` sets and describes the attributes, and adds `simulate`."""

    domain: Box
    states: Box
    velocity: Box | None
    traits: Box | None
    walls: tuple[Region, ...]
    exits: tuple[Region, ...]
    closed: bool
    geometry: Walls
    drift: Graph | None
    interaction: Graph | None
    leader_law: Graph | None
    leader_field: Graph | None
    response: Graph | None
    noise: Array | Graph | None
    team: Team
    externals: Externals
    input_matrix: Array
    max_input: Array
    input_size: int
    _leader_view: int

    @property
    def parameters(self) -> dict[str, Any]:
        """Name → value, for each `Parameter` and `Curve` that the laws read."""
        return self.externals.parameters

    def context(self, time: float = 0.0) -> Array:
        """Return the last argument of `own_rate` and `pair_rate`: the flat parameters, then the time if it is read."""
        return self.externals.context(time)

    @property
    def laws(self) -> Laws:
        """The agents' traced laws."""
        noise = self.noise if isinstance(self.noise, Graph) else None
        return Laws(**{name: getattr(self, name) for name in LAW_NAMES}, noise=noise, leader_view=self._leader_view)

    @cached_property
    def equations(self) -> Equations:
        """The rates and all that is compiled from them, shared by swarms that differ only in parameters."""
        inertia = self.velocity is not None
        constant = None if isinstance(self.noise, Graph) else self.noise
        return Equations(
            self.states, inertia, self.laws, self.input_matrix, constant, self.team, self.geometry, self.externals
        )

    @property
    def diffusion(self) -> Array | None:
        """A constant σ on the whole state, `(n, k)`, or `None` if there is no noise."""
        if isinstance(self.noise, Graph):
            raise InputError("diffusion needs a constant noise, got a function. Use swarm.equations.diffusion.")
        return None if self.noise is None else self.equations.constant_noise

    @property
    def own_rate(self) -> Graph:
        """(x, the leaders' flat whole states, common inputs, context) → ẋ `(n,)` without interaction and walls."""
        return self.equations.own_rate

    @property
    def pair_rate(self) -> Graph | None:
        """(x, y, common inputs, context) → `(n,)`, whose mean over all y is the interaction's part of ẋ."""
        return self.equations.pair_rate

    @cached_property
    def slide(self) -> Graph:
        """(x, ẋ) → ẋ with its part into a wall taken out smoothly, for closures that are differential equations."""
        return self._with_usual_layer(self.equations.slide)

    @cached_property
    def confine(self) -> Graph:
        """(x before a step, x after it) → x after it, moved so that a step of any length crosses no wall."""
        return self._with_usual_layer(self.equations.confine)

    def _with_usual_layer(self, graph: Graph) -> Graph:
        """Return `graph` with the layer of a crowd that suits the domain, for a caller who has only one point."""
        width = layer_width(self.geometry, _USUAL_SPREAD * self.domain.inner_radius)
        return graph.transformed(lambda law, *arguments: law(*arguments, width), graph.sizes[:2])

    @cached_property
    def field(self) -> Graph:
        """`own_rate` at the present parameters and t = 0: of x, what the laws see of the leaders, and common inputs."""
        team = self.team
        x, _, common, _ = self.own_rate.symbols()
        seen = ca.SX.sym("seen", self._leader_view, team.count)
        leaders = ca.vec(ca.vertcat(seen, ca.SX.zeros(team.states - self._leader_view, team.count)))
        return Graph.of([x, ca.vec(seen), common], self.own_rate.function(x, leaders, common, ca.DM(self.context())))

    @cached_property
    def direct_sum(self) -> DirectSum | None:
        """The interaction summed over every pair at the present parameters, or `None` if there is no interaction."""
        if self.interaction is None or (pair_sum := self.equations.pair_sum) is None:
            return None
        return DirectSum(pair_sum, np.concatenate([[], *(read.array.ravel() for read in self.interaction.reads)]))

    @property
    def input_bounds(self) -> Array:
        """The lower and the upper bound on each entry of the input vector, `(2, inputs)`."""
        own = np.tile(self.team.input_limits, self.team.count)
        return np.hstack([own, [-self.max_input, self.max_input], self.externals.input_bounds])

    @property
    def max_input_rate(self) -> Array:
        """The limit on each entry's change in unit time, `(inputs,)`. Common inputs have none."""
        own = np.tile(self.team.max_input_rate, self.team.count)
        return np.append(own, np.full(self.input_size - len(own), np.inf))

    @property
    def rest(self) -> Array:
        """The input vector within those bounds that is nearest to zero, `(inputs,)`."""
        return np.clip(0.0, *self.input_bounds)

    @property
    def input_limits(self) -> Array:
        """The largest size of each entry of the input vector, `(inputs,)`."""
        return np.abs(self.input_bounds).max(axis=0)

    @property
    def input_names(self) -> list[str]:
        """A name for each entry of the input vector: leader by leader, then the common input, then each `Input`."""
        own = [f"u{j}_{i}" for j in range(self.team.count) for i in range(self.team.inputs)]
        common = [f"common{i}" for i in range(len(self.max_input))]
        return own + common + [each.name for each in self.externals.inputs]

    def as_agents(self, agents: Any, name: str = "agents") -> Array:
        """Return `agents` as whole states `(N, n)`, or refuse them if any is outside its box or inside a wall."""
        states = as_agents(name, agents, self.states, self.velocity, self.traits)
        self.geometry.check_outside(name, states[:, : self.domain.dimension])
        return states

    def as_leaders(self, leaders: ArrayLike | None) -> Array:
        """Return `leaders` as whole states `(count, states)`, or refuse them if any is inside a wall."""
        states = self.team.as_states(leaders)
        self.geometry.check_outside("leaders", states[:, : self.domain.dimension])
        return states

    def expelled(self, agents: Array) -> Array:
        """Return `agents` `(N, n)`, with any that is inside a wall put on about its nearest face."""
        if not self.geometry:
            return agents
        d = self.domain.dimension
        return np.hstack([self.geometry.expelled(agents[:, :d]), agents[:, d:]])

    def moved(self, before: Array, after: Array) -> Array:
        """Return where agents `(N, n)` arrive who head from `before` to `after`, given the walls and the exits."""
        if not self.equations.bounded:
            return after
        ends = np.array(after, dtype=float, order="C")
        self.equations.collide(np.ascontiguousarray(before, dtype=float), ends)
        return ends
