"""The one statement of how an agent and a leader move, which simulation and every closure use."""

from collections.abc import Callable, Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.degree import degree
from momentctl.core.errors import InputError
from momentctl.core.externals import Externals
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable, read_only
from momentctl.core.regions import Box
from momentctl.dynamics.laws import Laws
from momentctl.dynamics.leaders import Team
from momentctl.dynamics.row_map import RowMap
from momentctl.dynamics.sums.direct import PairSum
from momentctl.dynamics.walls.collider import Collider, Reflection
from momentctl.dynamics.walls.exits import Exits
from momentctl.dynamics.walls.geometry import Walls
from momentctl.dynamics.walls.sliding import confine_graph, slide_graph

_NOTHING = read_only(np.zeros(0))


class Equations(Immutable):
    """A swarm's laws, assembled into rates of whole states.

    A point moves at `rate(x, crowd, ...)`, where `crowd` is the weighted sum of `pair_term(x, y)` over all points y.
    The leaders move at `leader_rate`, given the weighted sum of `sensing`. Walls and exits act afterwards.

    Parameters are arguments here, so swarms that differ only in their values share this object and all that it
    has built or compiled. `Swarm` describes the graphs.

    Attributes:
        driven: The entries of a state whose rate the laws give: the velocity with inertia, or else the position.
        bounded: Whether there are walls or exits.
        crowd_size, sensed_size: The lengths of those two sums.
    """

    def __init__(
        self,
        states: Box,
        inertia: bool,
        laws: Laws,
        input_matrix: Array,
        noise: Array | None,
        team: Team,
        walls: Walls,
        externals: Externals,
    ) -> None:
        self.states = states
        self.inertia = inertia
        self.walls = walls
        self.exits = Exits(states, walls, inertia)
        self.bounded = bool(walls or self.exits)
        self.crowd_size = 0 if laws.interaction is None else laws.interaction.size
        self.sensed_size = 0 if team.senses is None else team.count * team.senses.size
        self._laws = laws
        self._noise = noise
        self._input_matrix = input_matrix
        self._team = team
        self._externals = externals
        self._common_size = input_matrix.shape[1] + len(externals.inputs)
        d = team.dimension
        self.driven = slice(d, 2 * d) if inertia else slice(0, d)

    def forces(self, x: ca.SX, leaders: ca.SX, common: ca.SX, context: ca.SX) -> Iterator[ca.SX]:
        """Yield each term `(d,)` that drives the agent `x` but for the crowd's. A new kind of term goes here.

        `leaders` has a column for each, with as much of its state as the laws see.
        """
        laws = self._laws
        # A sparse matrix keeps products with zero out of the graph.
        yield ca.SX(ca.sparsify(ca.DM(self._input_matrix))) @ common[: self._input_matrix.shape[1], 0]
        if laws.drift is not None:
            yield self._opened(laws.drift, [x], common, context)
        if laws.leader_law is not None and laws.response is None:
            yield self._pushes(x, leaders, common, context)
        if laws.leader_field is not None:
            yield self._opened(laws.leader_field, [x, ca.vec(leaders)], common, context)

    @cached_property
    def rate(self) -> Graph:
        """(x, crowd, leaders, common, context) → the rate of x."""
        d = self._team.dimension
        x = ca.SX.sym("x", self.states.dimension)
        crowd = ca.SX.sym("crowd", self.crowd_size)
        leaders = ca.SX.sym("leaders", self._team.state_size)
        common, context = self._symbols()
        seen = ca.reshape(leaders, self._team.states, self._team.count)[: self._laws.leader_view, :]
        rate = self._placed(sum(self.forces(x, seen, common, context)))
        if self._laws.response is not None:
            pushes = self._pushes(x, seen, common, context)
            rate += self._placed(self._opened(self._laws.response, [x, crowd, pushes], common, context))
        elif self.crowd_size:
            rate += self._placed(crowd)
        if self.inertia:
            rate[:d] = x[self.driven]
        return Graph.of([x, crowd, leaders, common, context], rate)

    @cached_property
    def present_rate(self) -> Graph:
        """The same, but zero for an agent that has left."""
        x, *rest = self.rate.symbols()
        return Graph.of([x, *rest], self.exits.unless_left(x, self.rate.function(x, *rest)))

    @cached_property
    def pair_term(self) -> Graph | None:
        """(x, y, common, context) → what an agent at y adds to the `crowd` of x, before the division by N."""
        if self._laws.interaction is None:
            return None
        x, y = self._laws.interaction.symbols()
        common, context = self._symbols()
        term = self._opened(self._laws.interaction, [x, y], common, context)
        return Graph.of([x, y, common, context], self.exits.unless_left(y, term))

    @cached_property
    def point_rate(self) -> Graph:
        """(x, its weight, the `crowd` of the other points, leaders, common, context) → the rate of a weighted point.

        Its effect on itself belongs here, since many laws have a derivative at distance zero only along x = y.
        """
        x, others, leaders, common, context = self.rate.symbols()
        weight = ca.SX.sym("weight")
        crowd = others
        if self._laws.interaction is not None:
            crowd = others + weight * self._opened(self._laws.interaction, [x, x], common, context)
        rate = self.rate.function(x, crowd, leaders, common, context)
        return Graph.of([x, weight, others, leaders, common, context], rate)

    @cached_property
    def additive(self) -> bool:
        """Whether the rate is `own_rate` plus a sum over pairs, as it is unless a response mixes them."""
        if self._laws.response is None:
            return True
        x, crowd, leaders, *rest = self.rate.symbols()
        slope = ca.jacobian(self.rate.function(x, crowd, leaders, *rest), crowd)
        affine = degree(self.rate, range(self.crowd_size), argument=1) <= 1
        return affine and not ca.depends_on(slope, leaders)

    @cached_property
    def own_rate(self) -> Graph:
        """(x, leaders, common, context) → the rate of x without the interaction."""
        self._check_additive()
        x, crowd, *rest = self.rate.symbols()
        return Graph.of([x, *rest], self.rate.function(x, ca.DM.zeros(crowd.numel()), *rest))

    @cached_property
    def pair_rate(self) -> Graph | None:
        """(x, y, common, context) → what an agent at y adds to the rate of x, before the division by N."""
        if self.pair_term is None:
            return None
        self._check_additive()
        x, y, common, context = self.pair_term.symbols()
        crowd = ca.SX.sym("crowd", self.crowd_size)
        rate = self.rate.function(x, crowd, ca.DM.zeros(self._team.state_size), common, context)
        return Graph.of(
            [x, y, common, context], ca.jacobian(rate, crowd) @ self.pair_term.function(x, y, common, context)
        )

    def _check_additive(self) -> None:
        if not self.additive:
            raise InputError(
                "own_rate and pair_rate need a rate that is a sum over pairs, got a response that is not linear in "
                "the crowd. Use swarm.equations.rate and pair_term, as Quadrature() and Mixture() do."
            )

    @cached_property
    def noise(self) -> Graph:
        """(x, common, context) → σ on the whole state, `(n, k)` row by row, with k = 0 if there is no noise."""
        d = self._team.dimension
        x = ca.SX.sym("x", self.states.dimension)
        common, context = self._symbols()
        rows = ca.SX(np.zeros((d, 0)) if self._noise is None else self._noise)
        if self._laws.noise is not None:
            rows = ca.reshape(self._opened(self._laws.noise, [x], common, context), -1, d).T
        return Graph.of([x, common, context], self._placed(rows).T)

    def noise_matrix(self, x: ca.SX, common: ca.SX, context: ca.SX) -> ca.SX:
        """Return that σ `(n, k)` for CasADi columns."""
        return ca.reshape(self.noise.function(x, common, context), -1, self.states.dimension).T

    def diffusion(self, points: Array, common: Array, context: Array) -> Array:
        """Return σ at `points` `(..., n)`, as `(..., n, k)`; or as one matrix `(n, k)` if it is constant."""
        if self.constant_noise is not None:
            return self.constant_noise
        return self.noise(points, common, context).reshape(*points.shape, -1)

    @cached_property
    def constant_noise(self) -> Array | None:
        """That matrix, or `None` if σ is a function."""
        if self._laws.noise is not None:
            return None
        return read_only(self.noise(*map(np.zeros, self.noise.sizes)).reshape(self.states.dimension, -1))

    @cached_property
    def sensing(self) -> Graph:
        """(x, leaders, common, context) → what an agent at x adds to all that is sensed, before the division by N."""
        team = self._team
        x, _, leaders, common, context = self.rate.symbols()
        terms = [ca.SX(0, 1)]
        for y in ca.vertsplit(leaders, team.states) if team.senses is not None else ():
            assert team.senses is not None
            around = ca.vertcat(y[: team.dimension], ca.DM(self.states.center[team.dimension :]))
            terms.append(self._opened(team.senses, [y, self.states.nearest_image(x, around)], common, context))
        return Graph.of([x, leaders, common, context], self.exits.unless_left(x, ca.vertcat(*terms)))

    @cached_property
    def leader_rate(self) -> Graph:
        """(leaders, the whole input vector, sensed, context) → the rate of the leaders' flat states."""
        leaders = ca.SX.sym("leaders", self._team.state_size)
        own = ca.SX.sym("own", self._team.input_size)
        sensed = ca.SX.sym("sensed", self.sensed_size)
        common, context = self._symbols()
        rate = self._team.rate(leaders, own, common, context, sensed)
        return Graph.of([leaders, ca.vertcat(own, common), sensed, context], rate)

    def sensed(
        self,
        points: Array,
        weights: Array | None,
        leaders: Array,
        common: Array,
        context: Array,
        compiled: bool = False,
    ) -> Array:
        """Return what the leaders sense of `points` `(N, n)` with `weights` `(N,)`, or with equal ones."""
        if not self.sensed_size:
            return _NOTHING
        terms = self._sensing_map(points, leaders, common, context, compiled=compiled)
        return terms.mean(axis=0) if weights is None else weights @ terms

    def rates(self, points: Array, crowd: Array | None, *shared: Array, compiled: bool = False) -> Array:
        """Return the rates of `points` `(N, n)`, given each one's `crowd` and the further arguments of `rate`."""
        rows = points if crowd is None else np.concatenate([points.T, crowd.T]).T
        rates = self._rate_map(rows, *shared, compiled=compiled)
        if self.exits:
            rates[~self.exits.present(points)] = 0
        return rates

    def crowd(self, points: Array, mean: Callable[[Array], Array]) -> Array:
        """Return the `crowd` of each of `points` `(N, n)`, given the `mean` of the interaction within any group."""
        if not self.exits:
            return mean(points)
        present = self.exits.present(points)
        crowd = np.zeros((len(points), self.crowd_size))
        if present.any():
            crowd[present] = present.mean() * mean(points[present])
        return crowd

    def weighted_rates(self, points: Array, weights: Array, leaders: Array, common: Array, context: Array) -> Array:
        """Return the rates `(..., n, states)` of a few `points` with `weights` `(n,)`, for `leaders` `(..., size)`."""
        crowd = (
            _NOTHING if self.pair_term is None else weights @ self.pair_term(points[:, None], points, common, context)
        )
        rates = self.rate(points, crowd, leaders[..., None, :], common, context)
        return np.where(self.exits.present(points)[:, None], rates, 0)

    def own_slopes(self, points: Array, leaders: Array, common: Array, context: Array) -> Array:
        """Return the Jacobian `(N, n, n)` of the rate of each of a few `points` `(N, n)` in its own state."""
        count, n = points.shape
        crowd = np.zeros((count, 0))
        slopes = np.zeros((count, 0))
        if self.pair_term is not None:
            pairs = (points[:, None], points, common, context)
            crowd, slopes = (np.nanmean(graph(*pairs), axis=1) for graph in (self.pair_term, self.pair_term.jacobian))
        both = self._row_rate.jacobian(np.hstack([points, crowd]), leaders, common, context).reshape(count, n, -1)
        return both[..., :n] + both[..., n:] @ slopes.reshape(count, self.crowd_size, n)

    def collide(self, starts: Array, ends: Array, reflection: Reflection | None = None) -> float:
        """Change `ends` to where walls and exits let agents get from `starts`. The rest is as in `Collider`."""
        contact = self.collider(starts, ends, reflection) if self.walls else 0.0
        if self.exits:
            self.exits.absorb(starts, ends, reflection)
            if self.walls and reflection is not None:
                # Noise may have reached an exit that lies behind a thin wall.
                self.collider(starts, ends)
        return contact

    @cached_property
    def reads_leader_motion(self) -> bool:
        """Whether a law reads more of a leader's state than its position."""
        team = self._team
        return any(
            step.operation == "input" and step.first == 1 and step.second % self._laws.leader_view >= team.dimension
            for law in (self._laws.leader_law, self._laws.leader_field)
            if law is not None
            for step in law.steps
        )

    @cached_property
    def has_features(self) -> bool:
        """Whether a law of the agents is not affine, so that a long step could pass a narrow part of it."""
        for law in (self._laws.drift, self._laws.interaction, self._laws.response, self._laws.noise):
            if law is not None:
                symbols = law.opened.symbols()
                if not ca.is_linear(law.opened.function(*symbols), ca.vertcat(*symbols[: len(law.sizes)])):
                    return True
        return False

    @cached_property
    def slide(self) -> Graph:
        """(x, rate, the layer's width) → the rate without its part into a wall, and zero in an exit."""
        graph = slide_graph(self.walls, self.states.dimension, self.inertia)
        return graph.transformed(self.exits.slowed) if self.exits else graph

    @cached_property
    def confine(self) -> Graph:
        """(before, after, the layer's width) → `after`, moved so that the step crosses no wall and no exit."""
        graph = confine_graph(self.walls, self.states.dimension)
        return graph.transformed(self.exits.stopped) if self.exits else graph

    @cached_property
    def _row_rate(self) -> Graph:
        """`rate` with x and its crowd in one argument."""
        x, crowd, *rest = self.rate.symbols()
        return Graph.of([ca.vertcat(x, crowd), *rest], self.rate.function(x, crowd, *rest))

    @cached_property
    def _rate_map(self) -> RowMap:
        return RowMap(self._row_rate)

    @cached_property
    def _sensing_map(self) -> RowMap:
        return RowMap(self.sensing)

    @cached_property
    def pair_sum(self) -> PairSum | None:
        """The interaction summed over an array of agents. Its values are `pair_values(common, context)`."""
        return None if self._laws.interaction is None else PairSum(self._laws.interaction)

    @cached_property
    def collider(self) -> Collider:
        """The exact step at the walls, for an array of agents."""
        return Collider(self.walls, self.inertia)

    def pair_values(self, common: Array, context: Array) -> Array:
        """Return the values of what the interaction reads, flat and in its own order."""
        return np.concatenate([common, context])[self._pair_entries]

    @cached_property
    def _pair_entries(self) -> Array:
        assert self._laws.interaction is not None
        externals = self._externals
        inputs = [each.name for each in externals.inputs]
        context = self._common_size + np.arange(externals.context_size)
        entries: list[int] = []
        for read in self._laws.interaction.reads:
            if read.name in externals.slices:
                entries.extend(context[externals.slices[read.name]])
            elif read.name in inputs:
                entries.append(self._input_matrix.shape[1] + inputs.index(read.name))
            else:
                entries.append(context[-1])  # The time.
        return np.array(entries, dtype=int)

    def _symbols(self) -> tuple[ca.SX, ca.SX]:
        return ca.SX.sym("common", self._common_size), ca.SX.sym("context", self._externals.context_size)

    def _opened(self, law: Graph, arguments: list[ca.SX], common: ca.SX, context: ca.SX) -> ca.SX:
        return self._externals.open(law).function(*arguments, common[self._input_matrix.shape[1] :, 0], context)

    def _pushes(self, x: ca.SX, leaders: ca.SX, common: ca.SX, context: ca.SX) -> ca.SX:
        """Return the sum of the leader law over the columns of `leaders`, or nothing without that law."""
        if (law := self._laws.leader_law) is None:
            return ca.SX(0, 1)
        return sum(self._opened(law, [x, y], common, context) for y in ca.horzsplit(leaders))

    def _placed(self, force: ca.SX) -> ca.SX:
        """Return `force` `(d, k)` in the rows of a whole state that it drives."""
        rate = ca.SX.zeros(self.states.dimension, force.shape[1])
        rate[self.driven, :] = force
        return rate
