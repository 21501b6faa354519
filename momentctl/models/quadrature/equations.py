"""The nodes' rate and its Jacobians in CasADi.

Each law and its derivatives are one small function that is mapped over the nodes or their pairs. The code then
does not grow with their number, and a Jacobian costs a few rates where automatic differentiation would need one
for each entry of the state. A matrix here has one column, or one block of columns, for each node.
"""

from typing import Any

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.regions.base import TINY
from momentctl.dynamics.walls.sliding import layer_width
from momentctl.models.closure import Parts


class NodeEquations:
    """żₐ = slide(zₐ, rate(zₐ, Σ_b w_b pair(zₐ, z_b))) for `count` nodes of `swarm`."""

    def __init__(self, swarm: Swarm, count: int) -> None:
        self._swarm = swarm
        self._count = count
        self._moving = swarm.moving_states
        team = swarm.team
        # Without inertia the laws see only the leaders' positions.
        self._seen_rows = team.position_rows.tolist() if swarm.velocity is None else list(range(team.state_size))

    def points(self, parts: Parts) -> Any:
        """Return the nodes' whole states, `(states, count)`."""
        moving = ca.reshape(parts.population, self._moving, self._count)
        if self._swarm.traits is None:
            return moving
        return ca.vertcat(moving, ca.reshape(parts.constants[self._count :], -1, self._count))

    def weights(self, parts: Parts) -> Any:
        """Return their weights, `(count,)`."""
        return parts.constants[: self._count]

    def rate(self, parts: Parts) -> Any:
        """Return the flat rate of the nodes."""
        sums = [self._summed(each) for each in self._pairs(parts, slopes=False)]
        (rate,) = self._own(parts, sums, slopes=False)
        if self._swarm.equations.bounded:
            (rate,) = self._slide(parts, rate, slopes=False)
        return ca.vec(rate)

    def linearize(self, parts: Parts) -> tuple[Any, ...]:
        """Return that rate, and its Jacobians in the nodes, the leaders, the common inputs and the clock."""
        size = self._count * self._moving
        pairs = self._pairs(parts, slopes=True)
        by_other = pairs.pop(2) if pairs else None
        sums = [self._summed(each) for k, each in enumerate(pairs) if k < 2 or each.nnz()]
        rate, by_self, by_leaders, by_shared, by_crowd = self._own(parts, sums, slopes=True)
        by_nodes = ca.MX(size, size)
        if by_other is not None:
            by_nodes = ca.horzcat(*(block.T for block in ca.horzsplit(by_other, self._count * by_crowd.shape[0])))
            # Otherwise the crowd is simply added to the rate.
            if self._swarm.response is not None or self._swarm.velocity is not None:
                by_nodes = self._block_diagonal(by_crowd) @ by_nodes
        by_nodes += self._block_diagonal(by_self)
        jacobians = [by_nodes, *(each.T if each.numel() else ca.MX(size, 0) for each in (by_leaders, by_shared))]
        if self._swarm.equations.bounded:
            rate, by_point, by_rate, by_layer = self._slide(parts, rate, slopes=True)
            jacobians = [self._block_diagonal(by_rate) @ each for each in jacobians]
            jacobians[0] += self._block_diagonal(by_point) + ca.vec(by_layer) @ self._layer(parts)[1]
        by_nodes, by_leaders, by_shared = jacobians
        common = parts.common.numel()
        return ca.vec(rate), by_nodes, by_leaders, by_shared[:, :common], by_shared[:, common:]

    def confined(self, before: Parts, after: Parts) -> Any:
        """Return the flat nodes of `after`, moved so that none has crossed a wall since `before`."""
        confine = self._swarm.equations.confine.function.map(self._count)
        points = confine(self.points(before), self.points(after), self._layer(before)[0])
        return ca.vec(points[: self._moving, :])

    def _own(self, parts: Parts, sums: list[Any], slopes: bool) -> list[Any]:
        """Return each node's rate, given the `sums` of `_pairs` over the other nodes, but for the Jacobian in those.

        With `slopes`, its transposed Jacobians follow: in the node, the leaders, the inputs and the clock, and the sum.
        """
        law = self._swarm.equations.point_rate
        x, weight, crowd, leaders, common, context = law.symbols()
        rate = law.function(x, weight, crowd, leaders, common, context)[: self._moving]
        variables = [x[: self._moving], leaders[self._seen_rows, 0], self._shared(common, context), crowd]
        results = self._with_slopes(rate, variables if slopes else [])
        crowd_slopes = [ca.SX.sym("slopes", each.shape[0], crowd.numel()) for each in sums[1:]]
        for k, slope in zip((1, 3), crowd_slopes, strict=False):
            results[k] += slope @ results[-1]
        results = [_unless_zero(weight, result) for result in results]
        summed = [crowd, *crowd_slopes][: len(sums)]
        own = ca.Function("own", [x, weight, leaders, common, context, *summed], results)
        arguments = [self.points(parts), self.weights(parts).T, parts.leaders, parts.common, parts.context, *sums]
        return own.map(self._count).call(arguments)

    def _pairs(self, parts: Parts, slopes: bool) -> list[Any]:
        """Return w_b pair(zₐ, z_b) for all a ≠ b, with a running fastest; or nothing without an interaction.

        With `slopes`, its transposed Jacobians follow: in zₐ, in z_b, and in the inputs and the clock.
        """
        if (law := self._swarm.equations.pair_term) is None:
            return []
        n = self._count
        x, y, common, context = law.symbols()
        weight = ca.SX.sym("weight")
        rate = weight * law.function(x, y, common, context)
        variables = [x[: self._moving], y[: self._moving], self._shared(common, context)] if slopes else []
        # The last Jacobian is usually zero, and is then left without entries.
        results = self._with_slopes(rate, variables)
        results = [
            _unless_zero(weight, result) if k < 3 or result.nnz() else result for k, result in enumerate(results)
        ]
        # An argument of a map is copied for each pair, so the law gets only the entries that it reads.
        shared = ca.vertcat(common, context)
        read = [k for k in range(shared.numel()) if ca.depends_on(rate, shared[k])]
        pair = ca.Function("pair", [x, y, weight, shared[read, 0]], results, {"cse": True})
        weights = self.weights(parts)
        pair_weights = ((weights > 0) @ weights.T) * ca.DM(1 - np.eye(n))
        points = self.points(parts)
        others = ca.reshape(ca.repmat(points, n, 1), points.shape[0], -1)
        given = ca.vertcat(parts.common, parts.context)[read, 0]
        return pair.map(n * n).call([ca.repmat(points, 1, n), others, ca.vec(pair_weights).T, given])

    def _slide(self, parts: Parts, rates: Any, slopes: bool) -> list[Any]:
        """Return `rates` without their part into a wall; with `slopes`, also Jacobians in node, rate and layer."""
        x = ca.SX.sym("x", self._swarm.states.dimension)
        rate = ca.SX.sym("rate", self._moving)
        weight = ca.SX.sym("weight")
        layer = ca.SX.sym("layer")
        slid = self._swarm.equations.slide.function(x, ca.vertcat(rate, ca.SX.zeros(x.numel() - self._moving)), layer)
        results = self._with_slopes(slid[: self._moving], [x[: self._moving], rate, layer] if slopes else [])
        results = [_unless_zero(weight, each) for each in results]
        slide = ca.Function("slide", [x, rate, layer, weight], results, {"cse": True})
        return slide.map(self._count).call([self.points(parts), rates, self._layer(parts)[0], self.weights(parts).T])

    def _layer(self, parts: Parts) -> list[Any]:
        """Return the width of the walls' layer, which follows the nodes' spread, and its gradient as a row."""
        nodes = ca.SX.sym("nodes", self._moving, self._count)
        weights = ca.SX.sym("weights", self._count)
        positions = nodes[: self._swarm.domain.dimension, :]
        offsets = positions - ca.repmat(positions @ weights, 1, self._count)
        width = layer_width(self._swarm.geometry, ca.sqrt(ca.sum1(offsets**2) @ weights + TINY))
        layer = ca.Function("layer", [ca.vec(nodes), weights], [width, ca.gradient(width, ca.vec(nodes)).T])
        return layer.call([parts.population, self.weights(parts)])

    def _shared(self, common: ca.SX, context: ca.SX) -> ca.SX:
        """Return the common inputs and then the time, which act on every node alike."""
        return ca.vertcat(common, context[len(self._swarm.externals.vector) :, 0])

    def _with_slopes(self, rate: ca.SX, variables: list[ca.SX]) -> list[ca.SX]:
        return [rate, *(ca.jacobian(rate, variable).T for variable in variables)]

    def _summed(self, pairs: Any) -> Any:
        """Return the sum over the second node of each pair."""
        # A single node has no pairs, and for the sum of nothing CasADi writes C that does not compile.
        return ca.repsum(pairs, 1, self._count) if self._count > 1 else pairs

    def _block_diagonal(self, transposed: Any) -> Any:
        """Return the matrix whose diagonal blocks are the transposes of the nodes' blocks."""
        return ca.diagcat(*ca.horzsplit(transposed, self._moving)).T


def _unless_zero(weight: ca.SX, value: ca.SX) -> ca.SX:
    """Return `value`, dense, or exactly zero for a weight of zero. A product would keep a NaN."""
    return ca.densify(ca.if_else(weight, value, 0)) if value.numel() else value
