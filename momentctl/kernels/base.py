"""Kernels in general: a vector of functions on a box, with a well-conditioned basis of their span."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from momentctl.core.checks import Array, as_points, as_vector, as_weights
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks, even_grid, gauss_grid
from momentctl.core.regions import Box, as_domain
from momentctl.core.tracing import Law, check_finite, trace
from momentctl.kernels.outputs import Output, as_output
from momentctl.kernels.sums import BLOCK, CompiledSum, compile_sum

MAX_KERNELS = 1000
MAX_DIMENSION = 16
MAX_GRID_DIMENSION = 4
"""The most axes that a tensor grid can cover. Beyond it, kernels are compared on scattered points."""

# Gauss points on each axis, by the number of axes: at most about 20,000 points in all.
_GRID_POINTS = (400, 64, 24, 12)
# Scattered points, in all and for each kernel. Several for each keep least squares well conditioned.
_SCATTERED_POINTS = 2000
_SCATTERED_PER_KERNEL = 6
# A kernel is dependent if less than this share of its norm lies outside the span of those before it.
_INDEPENDENCE = 1e-10
# The relative error up to which the constant counts as spanned.
_CONSTANT_ERROR = 1e-7
# The relative precision of a moment, and the loss by rounding that earns a warning.
_PRECISION = 1e-16
_ROUNDING_LIMIT = 1e-4
_TINY = np.finfo(float).tiny


class Kernels(Output):
    """The M kernels φ that `function` gives for one point `(n,)` of `domain`. Their means are the moments.

    For agents with a velocity or traits, `domain` is `swarm.states`. The kernels must be linearly
    independent. Include the constant, unless the population's mass is not to be a moment. As an output,
    kernels give the moments, `(M,)`.

    Attributes:
        size: The number M of kernels.
        graph: The traced function.

    Example:
        >>> import momentctl as mc
        >>> kernels = mc.Kernels(mc.Box(0, 4), lambda x: [1, x[0], x[0] ** 2])
        >>> kernels.moments([[1], [3]]).tolist()
        [1.0, 2.0, 5.0]
    """

    def __init__(self, domain: Box, function: Law) -> None:
        self.domain = check_size(domain, 1)
        self.graph = trace("the function of Kernels", function, [(domain.dimension,)], within=[domain], externals=False)
        self.size = self.graph.size
        check_size(domain, self.size)
        self.coordinates  # noqa: B018 (refuses dependent kernels)

    def __len__(self) -> int:
        return self.size

    def __call__(self, points: ArrayLike) -> Array:
        """Return φ at `points` `(N, n)`, as `(N, M)`."""
        return self.graph(as_points("points", points, self.domain.dimension))

    def gradient(self, points: ArrayLike) -> Array:
        """Return the exact ∇φ at `points` `(N, n)`, as `(N, M, n)`."""
        n = self.domain.dimension
        return self.graph.jacobian(as_points("points", points, n)).reshape(-1, self.size, n)

    def hessian(self, points: ArrayLike) -> Array:
        """Return the exact ∇²φ at `points` `(N, n)`, as `(N, M, n, n)`."""
        n = self.domain.dimension
        return self.graph.jacobian.jacobian(as_points("points", points, n)).reshape(-1, self.size, n, n)

    def moments(self, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the mean of φ over `points` `(N, n)`, as `(M,)`. `weights` `(N,)` are scaled to sum to 1."""
        points = as_points("points", points, self.domain.dimension, drop_masked=weights is None)
        shares = None if weights is None else as_weights(weights, len(points))
        return self.weighted_sum(self.domain.wrap(points), shares)

    def weighted_sum(self, points: Array, weights: Array | None = None) -> Array:
        """Return Σ wᵢφ(xᵢ), `(M,)`, for arrays that are checked already, in memory that does not grow.

        Without `weights` it is the mean, which is quicker than passing equal ones.
        """
        # Read past the cached property: only `compile` may start the compiler.
        compiled = self.__dict__.get("_compiled_sum")
        if compiled is not None:
            return compiled(points, weights)
        total = np.zeros(self.size)
        for rows in blocks(len(points), 1, BLOCK):
            total += self._block_sum(points[rows], None if weights is None else weights[rows])
        return total / len(points) if weights is None else total

    def compile(self) -> bool:
        """Make `weighted_sum` run as C from now on, and return whether it does.

        That takes about a tenth of a second, so it pays for a controller and not for a single sum.
        """
        return self._compiled_sum is not None

    @cached_property
    def _compiled_sum(self) -> CompiledSum | None:
        return compile_sum(self.graph)

    def _block_sum(self, points: Array, weights: Array | None) -> Array:
        values = self.graph(points)
        return values.sum(axis=0) if weights is None else weights @ values

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """Points `(P, n)` and weights `(P,)` that resolve these kernels: a Gauss rule, or else scattered points."""
        n = self.domain.dimension
        if n <= MAX_GRID_DIMENSION:
            return gauss_grid(self.domain, max(_GRID_POINTS[n - 1], self.resolution + 2))
        points = self._scattered(_SCATTERED_POINTS + _SCATTERED_PER_KERNEL * self.size)
        return points, np.full(len(points), 1 / len(points))

    def _scattered(self, count: int) -> Array:
        return self.domain.sample(count)

    @property
    def resolution(self) -> int:
        """The fewest Gauss points on each axis that can tell these kernels apart."""
        return int(np.ceil(2 * self.size ** (1 / self.domain.dimension)))

    @cached_property
    def coordinates(self) -> Array:
        """The lower triangular T `(M, M)` with φ = T χ, where χ is `orthonormal`."""
        points, weights = self.grid
        values = check_finite("kernels", self.graph, points) * np.sqrt(weights)[:, None]
        factor = np.asarray(np.linalg.qr(values, mode="r"))
        dependent = np.abs(np.diag(factor)) <= _INDEPENDENCE * np.linalg.norm(values, axis=0)
        if dependent.any():
            raise InputError(
                f"kernels must be linearly independent on {self.domain}, but kernel {np.argmax(dependent)} "
                "(counting from 0) is zero or a combination of those before it. Remove it, or make the "
                "kernels overlap less."
            )
        return factor.T * np.sign(np.diag(factor))

    @cached_property
    def inverse_coordinates(self) -> Array:
        """The inverse of `coordinates`, `(M, M)`."""
        return solve_triangular(self.coordinates, np.eye(self.size), lower=True)

    @cached_property
    def orthonormal(self) -> Kernels:
        """Kernels χ with the same span, orthonormal for the uniform probability. Numerics use these."""
        return _Combinations(self, self.inverse_coordinates)

    def to_orthonormal(self, moments: ArrayLike) -> Array:
        """Return the moments of `orthonormal` from the argument `moments` `(M,)` of these kernels."""
        given = as_vector("moments", moments, self.size)
        rounding = _PRECISION * (np.abs(self.inverse_coordinates) @ np.abs(given)).max()
        if rounding > _ROUNDING_LIMIT:
            warn_accuracy(
                f"Moments in {self!r} are so ill-conditioned that rounding alone changes the population by "
                f"{rounding:.1g}, relatively. Use Legendre or normalised kernels, or pass agents."
            )
        return self.inverse_coordinates @ given

    def expand(self, features: Graph) -> tuple[Array, float]:
        """Return the best coefficients `(k, M)` of k functions in `orthonormal`, and the error left.

        The error is the largest one on `grid` and at the domain's edge, relative to that function's
        largest value.
        """
        points, weights = self.grid
        values = check_finite("the output's function", features, points)
        basis = self.orthonormal(points)
        coefficients = (values.T * weights) @ basis
        if self.domain.dimension > MAX_GRID_DIMENSION:
            # On scattered points the basis is only nearly orthonormal, so solve the normal equations.
            coefficients = np.linalg.solve((basis.T * weights) @ basis, coefficients.T).T
        edge = _edge_points(self.domain)
        values = np.vstack([values, np.nan_to_num(features(edge), posinf=0, neginf=0)])
        errors = np.abs(values - np.vstack([basis, self.orthonormal(edge)]) @ coefficients.T).max(axis=0)
        return coefficients, float((errors / np.maximum(np.abs(values).max(axis=0), _TINY)).max())

    def span_error(self, output: Output) -> float:
        """Return by how much these kernels miss `output`: the relative error of its worst feature."""
        return self.expand(as_output(output).features(self.domain))[1]

    @cached_property
    def constant(self) -> Array | None:
        """The c `(M,)` with cᵀχ = 1 for χ = `orthonormal`, or `None` if the constant is not in the span."""
        coefficients, error = self.expand(Graph.of([ca.SX.sym("x", self.domain.dimension)], ca.SX(1)))
        return coefficients[0] if error < _CONSTANT_ERROR else None

    @property
    def names(self) -> list[str]:
        """A short label for each kernel."""
        return [f"m{k}" for k in range(self.size)]

    def features(self, domain: Box) -> Graph:
        axes = self.domain.dimension
        if axes == domain.dimension:
            return self.graph
        if axes != domain.positions.dimension:
            raise InputError(
                f"output kernels must have {domain.dimension} axes, got {self!r}. Build them on swarm.states."
            )
        x = ca.SX.sym("x", domain.dimension)
        return Graph.of([x], self.graph.function(x[:axes]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size} on {self.domain})"


class _Combinations(Kernels):
    """Orthonormal combinations of other kernels, kept as a matrix product."""

    def __init__(self, parent: Kernels, matrix: Array) -> None:
        self.domain = parent.domain
        self.size = parent.size
        self.parent = parent
        self.matrix = matrix

    @cached_property
    def graph(self) -> Graph:  # type: ignore[override]
        (x,) = self.parent.graph.symbols()
        return Graph.of([x], ca.sparsify(ca.DM(self.matrix)) @ self.parent.graph.function(x))

    def __call__(self, points: ArrayLike) -> Array:
        return self.parent(points) @ self.matrix.T

    def gradient(self, points: ArrayLike) -> Array:
        return self.matrix @ self.parent.gradient(points)

    def hessian(self, points: ArrayLike) -> Array:
        return np.einsum("kl,nlij->nkij", self.matrix, self.parent.hessian(points))

    def weighted_sum(self, points: Array, weights: Array | None = None) -> Array:
        return self.matrix @ self.parent.weighted_sum(points, weights)

    def compile(self) -> bool:
        return self.parent.compile()

    def _scattered(self, count: int) -> Array:
        return self.parent._scattered(count)

    @property
    def resolution(self) -> int:
        return self.parent.resolution


def check_size(domain: Box, size: int) -> Box:
    """Return `domain` if `size` kernels on it are within the limits."""
    if as_domain(domain).dimension > MAX_DIMENSION:
        raise InputError(f"domain must have at most {MAX_DIMENSION} axes, got {domain.dimension}. Drop some.")
    if size > MAX_KERNELS:
        raise InputError(f"kernels must number at most {MAX_KERNELS} to fit in memory, got {size}. Lower the degree.")
    return domain


def _edge_points(box: Box) -> Array:
    """Return corners of `box` and the middles of its edges and faces: all of them, or a fixed selection."""
    if box.dimension <= MAX_GRID_DIMENSION:
        return even_grid(box, 3)
    signs = np.random.default_rng(0).integers(-1, 2, (3**MAX_GRID_DIMENSION, box.dimension))
    return np.vstack([box.lower, box.upper, box.center + box.half_widths * signs])
