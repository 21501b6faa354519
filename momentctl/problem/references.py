"""References: what an output should be, as a constant, a function of time, samples or a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_times, as_weights, density_values
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.grids import gauss_grid
from momentctl.core.immutable import Immutable
from momentctl.core.tracing import trace
from momentctl.kernels.outputs import Output

# Gauss points on each axis that integrate a density, for 1 to 4 axes: some tens of thousands in all.
_DENSITY_POINTS = (2000, 160, 32, 14)


class Distribution(Immutable):
    """A target population, as the reference of any output; with kernels as the output it gives moments.

    Args:
        source: Samples `(P, n)` of whole states, or a density: a function of one, which need not be normalised.
        weights: The weights `(P,)` of the samples.

    Example:
        >>> import momentctl as mc
        >>> mc.Distribution([[0.0], [1.0]], weights=[1, 3]).value(mc.Centroid(), mc.Box(-2, 2))
        array([0.75])
    """

    def __init__(self, source: ArrayLike | Callable[[Array], Any], weights: ArrayLike | None = None) -> None:
        if callable(source) and weights is not None:
            raise InputError("weights go with samples, got a density. Leave them out.")
        self.source = source if callable(source) else as_array("source", source)
        self.weights = None if weights is None else as_array("weights", weights)

    def value(self, output: Output, domain: Box) -> Array:
        """Return `output` of this population on `domain`."""
        if callable(self.source):
            if domain.dimension > len(_DENSITY_POINTS):
                raise InputError(
                    f"a density must be on at most {len(_DENSITY_POINTS)} axes, got {domain.dimension}. Pass samples."
                )
            points, weights = gauss_grid(domain, _DENSITY_POINTS[domain.dimension - 1])
            weights = as_weights(weights * density_values("density", self.source, points), len(points))
        else:
            points = domain.wrap(domain.inside("samples", self.source))
            weights = as_weights(self.weights, len(points))
        return output.of_history(points[:, :, None], domain, weights)[..., 0]


class TracedFunction(Immutable):
    """A function of time as a `graph` of one number, whose flat result has that `shape`."""

    def __init__(self, graph: Graph, shape: tuple[int, ...]) -> None:
        self.graph = graph
        self.shape = shape

    def __call__(self, t: float) -> Array:
        return self.graph(np.array([t], dtype=float)).reshape(self.shape)


class Reference(Immutable):
    """A function of time, or `values` `(T, k)` at `times` that are joined by lines and held past the ends."""

    def __init__(self, name: str, source: Any, shape: tuple[int, ...]) -> None:
        self.name = name
        self.shape = shape
        self.size = int(np.prod(shape))
        self.function = source if callable(source) else None
        times, values = (np.zeros(0), np.zeros(0)) if callable(source) else self._samples(source)
        self.times: Array = times
        self.values: Array = values

    def _samples(self, source: Any) -> tuple[Array, Array]:
        if not self._is_sampled(source):
            return np.zeros(1), self._flat(source)[None]
        times = as_times(source[0], f"the times of {self.name}")
        values = as_array(self.name, source[1])
        if values.shape[-1:] != times.shape or values.size != self.size * len(times):
            raise InputError(
                f"the samples of {self.name} must have shape {(*self.shape, len(times))}, got {values.shape}. "
                "Put time on the last axis."
            )
        return times, values.reshape(self.size, -1).T

    def _is_sampled(self, source: Any) -> bool:
        """Return whether `source` is a pair (times, values), and not a constant with two rows."""
        if not isinstance(source, tuple | list) or len(source) != 2 or np.ndim(source[0]) != 1:
            return False
        return np.ndim(source[1]) > 1 or (self.size == 1 and np.ndim(source[1]) == 1)

    def _flat(self, value: Any, when: str = "") -> Array:
        array = as_array(self.name + when, value)
        if array.size != self.size or array.squeeze().shape not in (np.empty(self.shape).squeeze().shape, (self.size,)):
            raise InputError(
                f"{self.name} must have shape {self.shape}, got {array.shape}{when}. Pass a value of that shape, "
                "a function of time that gives one, or samples (times, values)."
            )
        return array.ravel()

    @property
    def constant(self) -> bool:
        """Whether this is the same at all times."""
        return len(self.times) == 1

    def pieces(self) -> tuple[int, Array, Array] | None:
        """Return the degree, the times and the Bézier points `(degree·(T − 1) + 1, k)`, if this is made of such."""
        if self.function is None:
            return 1, self.times, self.values
        if not hasattr(self.function, "bezier"):
            return None
        self(np.zeros(1))  # This checks the shape.
        curve = self.function.bezier()
        points = curve.c.reshape(*curve.c.shape[:2], -1)
        return len(points) - 1, curve.x, np.vstack([points[:-1].swapaxes(0, 1).reshape(-1, self.size), points[-1, -1]])

    def traced(self, span: float) -> Graph:
        """Return the function as a graph of one number, after checking it on the times up to `span`."""
        function: Any = self.function
        if isinstance(function, TracedFunction):
            return function.graph
        try:
            times = Box(0, span)
            return trace(
                self.name, lambda t: np.ravel(function(t[0])), [(1,)], self.size, within=[times], externals=False
            )
        except InputError as error:
            raise InputError(
                f"{self.name} must be a function that can be traced, to be saved or exported, got one that cannot. "
                "Pass samples instead: (times, values) for a reference, or Waypoints for a path."
            ) from error

    def __call__(self, times: Array) -> Array:
        """Return the flat values at `times` `(T,)`, as `(T, k)`."""
        if self.constant:
            return self.values.repeat(len(times), axis=0)
        if self.function is None:
            return np.column_stack([np.interp(times, self.times, column) for column in self.values.T])
        values = [self.function(t) for t in times.tolist()]
        # A controller comes here at every step, so plain floats of the right shape skip the full checks.
        with suppress(ValueError):
            table = np.array(values)
            plain = table.dtype.kind in "fi" and np.ma.MaskedArray not in map(type, values)
            if plain and table.shape[1:] == self.shape and math.isfinite(table.sum()):
                return table.reshape(len(times), -1).astype(float, copy=False)
        return np.array([self._flat(value, f" at t = {t:g}") for t, value in zip(times, values, strict=True)])
