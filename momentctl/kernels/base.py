"""Kernels in general: a vector of functions on a box, with a well-conditioned basis of their span."""

from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from momentctl.core.checks import Array, as_points, as_vector, as_weights
from momentctl.core.domains import Box, as_domain
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks, even_grid, gauss_grid
from momentctl.core.tracing import Law, check_finite, trace
from momentctl.kernels.outputs import Output, as_output

MAX_KERNELS = 1000
MAX_DIMENSION = 4


class Kernels(Output):
    """The M kernels φ that `function` gives for one point `(d,)` of `domain`.

    They must be linearly independent. Include the constant, unless the population's mass is not to be a
    moment. As an output, kernels give the moments, `(M,)`.

    Attributes:
        size: The number M of kernels.
        graph: The traced function.
    """

    def __init__(self, domain: Box, function: Law) -> None:
        self.domain = check_size(domain, 1)
        self.graph = trace("the function of Kernels", function, [(domain.dimension,)])
        self.size = self.graph.size
        check_size(domain, self.size)
        self.coordinates  # noqa: B018 (refuses dependent kernels)

    def __len__(self) -> int:
        return self.size

    def __call__(self, points: ArrayLike) -> Array:
        """Return φ at `points` `(N, d)`, as `(N, M)`."""
        return self.graph(as_points("points", points, self.domain.dimension))

    def gradient(self, points: ArrayLike) -> Array:
        """Return the exact ∇φ at `points` `(N, d)`, as `(N, M, d)`."""
        d = self.domain.dimension
        return self.graph.jacobian(as_points("points", points, d)).reshape(-1, self.size, d)

    def hessian(self, points: ArrayLike) -> Array:
        """Return the exact ∇²φ at `points` `(N, d)`, as `(N, M, d, d)`."""
        d = self.domain.dimension
        return self.graph.jacobian.jacobian(as_points("points", points, d)).reshape(-1, self.size, d, d)

    def moments(self, points: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the mean of φ over `points` `(N, d)`, as `(M,)`. `weights` `(N,)` are scaled to sum to 1."""
        points = as_points("points", points, self.domain.dimension)
        return self.weighted_sum(self.domain.wrap(points), as_weights(weights, len(points)))

    def weighted_sum(self, points: Array, weights: Array) -> Array:
        """Return Σ wᵢφ(xᵢ), `(M,)`, for arrays that are checked already, in memory that does not grow."""
        parts = blocks(len(points), 1, 2**13)
        return np.sum([weights[rows] @ self.graph(points[rows]) for rows in parts], axis=0)

    @cached_property
    def grid(self) -> tuple[Array, Array]:
        """Points `(P, d)` and weights `(P,)` of a rule that resolves these kernels on the domain."""
        d = self.domain.dimension
        return gauss_grid(self.domain, max((400, 64, 24, 12)[d - 1], self.resolution + 2))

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
        novelty = np.abs(np.diag(factor)) / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        if novelty.min() < 1e-10:
            raise InputError(
                f"kernels must be linearly independent on {self.domain}, but kernel {np.argmax(novelty < 1e-10)} "
                "(counting from 0) is zero or a combination of those before it. Remove it, or make the "
                "kernels overlap less."
            )
        return factor.T * np.sign(np.diag(factor))

    @cached_property
    def inverse_coordinates(self) -> Array:
        """The inverse of `coordinates`, `(M, M)`."""
        return solve_triangular(self.coordinates, np.eye(self.size), lower=True)

    @cached_property
    def orthonormal(self) -> "Kernels":
        """Kernels χ with the same span, orthonormal for the uniform probability. Numerics use these."""
        return _Mixture(self, self.inverse_coordinates)

    def to_orthonormal(self, moments: ArrayLike) -> Array:
        """Return the moments of `orthonormal` from the argument `moments` `(M,)` of these kernels."""
        given = as_vector("moments", moments, self.size)
        if (rounding := 1e-16 * (np.abs(self.inverse_coordinates) @ np.abs(given)).max()) > 1e-4:
            warn_accuracy(
                f"Moments in {self!r} are so ill-conditioned that rounding alone changes the population by "
                f"{rounding:.1g}, relatively. Use Legendre or normalised kernels, or pass agents."
            )
        return self.inverse_coordinates @ given

    def expand(self, features: Graph) -> tuple[Array, float]:
        """Return the best coefficients `(k, M)` of k functions in `orthonormal`, and the error left.

        The error is the largest one on a grid of the domain, relative to that function's largest value.
        """
        points, weights = self.grid
        values = check_finite("the output's function", features, points)
        coefficients = (values.T * weights) @ self.orthonormal(points)
        points = np.vstack([points, even_grid(self.domain, 3)])
        values = np.nan_to_num(features(points), posinf=0, neginf=0)
        errors = np.abs(values - self.orthonormal(points) @ coefficients.T).max(axis=0)
        return coefficients, float((errors / np.maximum(np.abs(values).max(axis=0), 1e-300)).max())

    def span_error(self, output: Output) -> float:
        """Return by how much these kernels miss `output`: the relative error of its worst feature."""
        return self.expand(as_output(output).features(self.domain))[1]

    @cached_property
    def constant(self) -> Array | None:
        """The c `(M,)` with cᵀχ = 1 for χ = `orthonormal`, or `None` if the constant is not in the span."""
        coefficients, error = self.expand(Graph.of([ca.SX.sym("x", self.domain.dimension)], ca.SX(1)))
        return coefficients[0] if error < 1e-7 else None

    @property
    def names(self) -> list[str]:
        """A short label for each kernel."""
        return [f"m{k}" for k in range(self.size)]

    def features(self, domain: Box) -> Graph:
        if domain.dimension != self.domain.dimension:
            raise InputError(
                f"output kernels must have {domain.dimension} axes, got {self!r}. Build them on the domain."
            )
        return self.graph

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size} on {self.domain})"


class _Mixture(Kernels):
    """Orthonormal combinations of other kernels, kept as a matrix product."""

    def __init__(self, parent: Kernels, matrix: Array) -> None:
        self.domain, self.size, self.parent, self.matrix = parent.domain, parent.size, parent, matrix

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

    def weighted_sum(self, points: Array, weights: Array) -> Array:
        return self.matrix @ self.parent.weighted_sum(points, weights)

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
