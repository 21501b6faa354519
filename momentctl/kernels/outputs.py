"""Outputs: what is read from a population. Each is a function of the means of a few features."""

from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_points, as_positive, as_weights
from momentctl.core.domains import Ball, Box, Region
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks
from momentctl.core.immutable import Immutable
from momentctl.core.tracing import Law, trace


class Output(Immutable, ABC):
    """A quantity `combine(mean of features(x))` over the agents x."""

    @abstractmethod
    def features(self, domain: Box) -> Graph:
        """Return the functions of one agent whose means give this output."""

    def combine(self, means: Any, domain: Box) -> Any:
        """Return the output, flat and row by row, from the CasADi column of the features' means."""
        return means

    def shape(self, domain: Box) -> tuple[int, ...]:
        """Return the shape of one value."""
        return (self.features(domain).size,)

    def of_agents(self, agents: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the output of `agents` `(N, d)`, with optional `weights` `(N,)`."""
        points = as_array("agents", agents)
        points = as_points("agents", points, points.shape[1] if points.ndim == 2 else 1)
        around = Box(points.min(axis=0) - 1, points.max(axis=0) + 1)
        return self.of_history(points[:, :, None], around, weights)[..., 0]

    def of_history(self, agents: Array, domain: Box, weights: ArrayLike | None = None) -> Array:
        """Return the output of `agents` `(N, d, T)` in `domain`, `(*shape, T)`."""
        features, shares = self.features(domain), as_weights(weights, len(agents))
        means = np.zeros((agents.shape[2], features.size))
        for rows in blocks(len(agents), means.size, 2**20):
            means += np.tensordot(shares[rows], features(agents[rows].transpose(0, 2, 1)), axes=1)
        symbols = ca.SX.sym("means", features.size)
        values = Graph.of([symbols], self.combine(symbols, domain))(means)
        if not np.isfinite(values).all():
            raise InputError(f"{self!r} must be finite at the agents, got NaN or infinity. Guard its function.")
        return values.T.reshape(*self.shape(domain), -1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Centroid(Output):
    """The mean position, `(d,)`. For a periodic axis, take the `Mean` of its cosine and sine instead."""

    def features(self, domain: Box) -> Graph:
        x = ca.SX.sym("x", domain.dimension)
        return Graph.of([x], x - ca.DM(domain.center))

    def combine(self, means: Any, domain: Box) -> Any:
        return means + ca.DM(domain.center)


class Covariance(Output):
    """The covariance of the positions, `(d, d)`, normalised by N."""

    def features(self, domain: Box) -> Graph:
        x = ca.SX.sym("x", domain.dimension)
        offset = x - ca.DM(domain.center)
        return Graph.of([x], ca.vertcat(offset, ca.vec(offset @ offset.T)))

    def combine(self, means: Any, domain: Box) -> Any:
        mean, second = means[: domain.dimension], means[domain.dimension :]
        return second - ca.vec(mean @ mean.T)

    def shape(self, domain: Box) -> tuple[int, ...]:
        return (domain.dimension, domain.dimension)


class Mean(Output):
    """The mean of `function`, which takes one point `(d,)` and gives k numbers; `(k,)`."""

    def __init__(self, function: Law) -> None:
        if not callable(function):
            raise InputError(f"function must be callable, got {function!r}. Pass a function of one point.")
        self._function = function
        self._traced: dict[int, Graph] = {}

    def features(self, domain: Box) -> Graph:
        d = domain.dimension
        if d not in self._traced:
            self._traced[d] = trace("the function of Mean", self._function, [(d,)])
        return self._traced[d]

    def __repr__(self) -> str:
        return f"Mean({getattr(self._function, '__name__', 'function')})"


class Share(Output):
    """The share of the agents in `region`, `(1,)`, with the edge smoothed so that it has a gradient.

    An agent at distance s outside the edge counts 1/(1 + exp(s/smoothing)). The default `smoothing` is a
    tenth of the region's radius, or of its least half width.
    """

    def __init__(self, region: Region, smoothing: float | None = None) -> None:
        self.region = as_region(region)
        reach = region.radius if isinstance(region, Ball) else region.half_widths.min()
        self.smoothing = as_positive("smoothing", reach / 10 if smoothing is None else smoothing)

    def features(self, domain: Box) -> Graph:
        x = ca.SX.sym("x", domain.dimension)
        distance = region_distance(self.region, domain, x)
        return Graph.of([x], (1 - ca.tanh(distance / (2 * self.smoothing))) / 2)

    def __repr__(self) -> str:
        return f"Share({self.region!r})"


def as_output(value: Any) -> Output:
    """Return `value` if it is an output."""
    if not isinstance(value, Output):
        raise InputError(
            f"output must be Centroid(), Covariance(), Mean(function), Share(region) or kernels, got {value!r}. "
            "Pass an instance of one."
        )
    return value


def as_region(value: Any) -> Region:
    """Return `value` if it is a region."""
    if not isinstance(value, Box | Ball):
        raise InputError(f"region must be a Box or a Ball, got {value!r}. Pass Ball(center, radius).")
    return value


def region_distance(region: Region, domain: Box, point: Any) -> Any:
    """Return the signed distance of the CasADi column `point` from `region`.

    A region with fewer axes than the domain bounds the first ones: the positions, in a domain of positions
    and velocities.
    """
    if region.dimension > domain.dimension:
        raise InputError(
            f"region must have at most the {domain.dimension} axes of the domain, got {region!r}. Drop an axis."
        )
    center = np.concatenate([region.center, domain.center[region.dimension :]])
    return region.signed_distance(domain.nearest_image(point, ca.DM(center))[: region.dimension])
