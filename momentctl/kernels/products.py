"""Kernels that are products of one function for each axis, ordered by total degree."""

from functools import cached_property
from math import comb
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import Polynomial, legendre

from momentctl.core.checks import Array, as_count
from momentctl.core.graph import Graph
from momentctl.core.regions import Box, as_domain
from momentctl.kernels.base import Kernels, check_size
from momentctl.kernels.sums import ProductSum

# Powers take one operation for each degree, where a recurrence takes four. Up to this degree, converting
# their sums into those of another polynomial family costs at most two digits.
_MOST_DEGREE_BY_POWERS = 6
# Waves on an axis that is not periodic are integrated by Gauss points, which need this many more.
_EXTRA_WAVE_POINTS = 8


class ProductKernels(Kernels):
    """Products of one-dimensional functions, up to a total `degree`, the lowest first.

    Within one degree the first axis leads: 1, x, y, x², xy, y².

    Attributes:
        indices: Which function each kernel takes on each axis, `(M, n)`; for polynomials, the degrees.
    """

    def __init__(self, domain: Box, degree: int) -> None:
        self.degree = as_count("degree", degree, least=0)
        self.domain = check_size(domain, comb(self.degree + as_domain(domain).dimension, self.degree))
        # Built axis by axis, since the (degree + 1)ⁿ combinations are too many to list.
        totals: dict[tuple[int, ...], int] = {(): 0}
        for axis in range(domain.dimension):
            totals = {
                (*index, function): total + order
                for index, total in totals.items()
                for function, order in enumerate(self._orders(axis))
                if total + order <= self.degree
            }
        self.size = len(totals)
        check_size(domain, self.size)
        self.indices = np.array(sorted(totals, key=lambda index: (totals[index], self._rank(index))))

    def _orders(self, axis: int) -> list[int]:
        """Return the degree of each function of one axis."""
        return list(range(self.degree + 1))

    def _rank(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """Return what orders the kernels of one total degree."""
        return tuple(-i for i in index)

    def _functions(self, x: Any, axis: int) -> list[Any]:
        """Return the functions of one axis at `x`: an array, a CasADi symbol or a NumPy polynomial."""
        raise NotImplementedError

    def _unit(self, x: Any, axis: int) -> Any:
        """Return `x` scaled so that the axis runs from −1 to 1."""
        return (x - float(self.domain.center[axis])) * (1 / float(self.domain.half_widths[axis]))

    def _legendre(self, x: Any, axis: int) -> list[Any]:
        """Return √(2n + 1) Pₙ, by Bonnet's recurrence (n + 1) Pₙ₊₁ = (2n + 1) s Pₙ − n Pₙ₋₁."""
        s = self._unit(x, axis)
        values = [0 * s + 1, 3**0.5 * s]
        for n in range(1, self.degree):
            ahead = ((2 * n + 1) * (2 * n + 3)) ** 0.5 / (n + 1)
            behind = n / (n + 1) * ((2 * n + 3) / (2 * n - 1)) ** 0.5
            values.append(ahead * s * values[n] - behind * values[n - 1])
        return values[: self.degree + 1]

    @cached_property
    def graph(self) -> Graph:  # type: ignore[override]
        x = ca.SX.sym("x", self.domain.dimension)
        values = ca.SX.ones(self.size)
        for axis, column in enumerate(self.indices.T):
            values *= ca.vertcat(*self._functions(x[axis], axis))[column.tolist()]
        return Graph.of([x], values)

    @cached_property
    def _product_sum(self) -> ProductSum:
        return ProductSum(self.indices)

    def _block_sum(self, points: Array, weights: Array | None) -> Array:
        tables = [np.array(self._functions(x, axis)) for axis, x in enumerate(points.T.copy())]
        return self._product_sum(tables, weights)

    @property
    def resolution(self) -> int:
        return int(self.indices.max()) + 1

    @property
    def names(self) -> list[str]:
        return ["m" + "_".join(map(str, index)) for index in self.indices]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.domain!r}, {self.degree})"


class _Polynomials(ProductKernels):
    """A family whose function k of each axis is a polynomial of degree k."""

    @cached_property
    def orthonormal(self) -> Kernels:
        return Legendre(self.domain, self.degree)

    @cached_property
    def coordinates(self) -> Array:
        norms = np.sqrt(2 * self.indices + 1).prod(axis=1)
        return self._coefficients(legendre.Legendre) / norms

    def _coefficients(self, series: type) -> Array:
        """Return the kernels `(M, M)` in products of the NumPy `series` of the scaled coordinates."""
        # Converted axis by axis, by the recurrence, so that raw powers far from the origin stay exact.
        matrix = np.ones((self.size, self.size))
        for axis, column in enumerate(self.indices.T):
            x = series([self.domain.center[axis], self.domain.half_widths[axis]])
            table = np.zeros((self.degree + 1, self.degree + 1))
            for row, function in zip(table, self._functions(x, axis), strict=True):
                row[: len(function.coef)] = function.coef
            matrix *= table[np.ix_(column, column)]
        return matrix

    @cached_property
    def _from_powers(self) -> Array | None:
        """The matrix that takes the sums of powers of x − centre to those of the kernels, if that is accurate."""
        if self.degree > _MOST_DEGREE_BY_POWERS:
            return None
        return self._coefficients(Polynomial) / (self.domain.half_widths**self.indices).prod(axis=1)

    def _block_sum(self, points: Array, weights: Array | None) -> Array:
        if self._from_powers is None or self.degree == 0:
            return super()._block_sum(points, weights)
        powers = np.empty((self.degree + 1, *points.T.shape))
        powers[0] = 1
        np.subtract(points.T, self.domain.center[:, None], out=powers[1])
        for k in range(1, self.degree):
            np.multiply(powers[k], powers[1], out=powers[k + 1])
        return self._from_powers @ self._product_sum(list(powers.swapaxes(0, 1)), weights)


class Monomials(_Polynomials):
    """Raw powers up to a total `degree`; with `normalize`, powers of the coordinates scaled to [−1, 1].

    Example:
        >>> import momentctl as mc
        >>> mc.Monomials(mc.Box([0, 0], [5, 5]), 2)([[2, 3]]).tolist()
        [[1.0, 2.0, 3.0, 4.0, 6.0, 9.0]]
    """

    def __init__(self, domain: Box, degree: int, normalize: bool = False) -> None:
        self.normalize = bool(normalize)
        super().__init__(domain, degree)

    def _functions(self, x: Any, axis: int) -> list[Any]:
        s = self._unit(x, axis) if self.normalize else x
        values = [0 * s + 1]
        for _ in range(self.degree):
            values.append(values[-1] * s)
        return values

    @cached_property
    def _from_powers(self) -> Array | None:
        # Raw powers of points near the origin would lose their digits in powers about the box's centre.
        return None

    def __repr__(self) -> str:
        return f"Monomials({self.domain!r}, {self.degree}{', normalize=True' if self.normalize else ''})"


class Chebyshev(_Polynomials):
    """Chebyshev polynomials of the first kind on `domain`, up to a total `degree`."""

    def _functions(self, x: Any, axis: int) -> list[Any]:
        s = self._unit(x, axis)
        values = [0 * s + 1, s]
        for _ in range(1, self.degree):
            values.append(2 * s * values[-1] - values[-2])
        return values[: self.degree + 1]


class Legendre(_Polynomials):
    """Legendre polynomials up to a total `degree`, orthonormal for the uniform probability on `domain`.

    On n axes there are M = (n + degree)! / (n! degree!) of them. Take these kernels by default.

    Example:
        >>> import momentctl as mc
        >>> kernels = mc.Legendre(mc.Box([-2, -2], [2, 2]), 4)
        >>> len(kernels), kernels.span_error(mc.Covariance()) < 1e-12
        (15, True)
    """

    def _functions(self, x: Any, axis: int) -> list[Any]:
        return self._legendre(x, axis)

    @cached_property
    def orthonormal(self) -> Kernels:
        return self

    @cached_property
    def coordinates(self) -> Array:
        return np.eye(self.size)


class Fourier(ProductKernels):
    """1, cos θ, sin θ, cos 2θ, … up to `degree` harmonics in all, with θ = 2πx / (the axis's length).

    If only some axes of `domain` are periodic, the others carry Legendre polynomials.

    Example:
        >>> import momentctl as mc
        >>> mc.Fourier(mc.Box(0, 1, periodic=True), 1)([[0]]).tolist()
        [[1.0, 1.0, 0.0]]
    """

    _amplitude = 1.0

    def _is_wave(self, axis: int) -> bool:
        return bool(self.domain.periodic[axis] or not self.domain.periodic.any())

    def _orders(self, axis: int) -> list[int]:
        return [(i + 1) // 2 for i in range(2 * self.degree + 1)] if self._is_wave(axis) else super()._orders(axis)

    def _rank(self, index: tuple[int, ...]) -> tuple[int, ...]:
        return (*(-self._orders(axis)[i] for axis, i in enumerate(index)), *index)

    def _functions(self, x: Any, axis: int) -> list[Any]:
        if not self._is_wave(axis):
            return self._legendre(x, axis)
        library = ca if isinstance(x, ca.SX) else np
        angle = x * (np.pi / float(self.domain.half_widths[axis]))
        cos = library.cos(angle)
        sin = library.sin(angle)
        values = [0 * x + 1, self._amplitude * cos, self._amplitude * sin]
        # Higher harmonics by the addition theorems.
        for _ in range(1, self.degree):
            values += [values[-2] * cos - values[-1] * sin, values[-1] * cos + values[-2] * sin]
        return values[: 2 * self.degree + 1]

    @property
    def resolution(self) -> int:
        return super().resolution if self.domain.periodic.any() else 2 * super().resolution + _EXTRA_WAVE_POINTS

    @cached_property
    def orthonormal(self) -> Kernels:
        return _UnitFourier(self.domain, self.degree)

    @cached_property
    def coordinates(self) -> Array:
        waves = [self._is_wave(axis) for axis in range(self.domain.dimension)]
        return np.diag((self._amplitude / 2**0.5) ** np.count_nonzero(self.indices[:, waves], axis=1))


class _UnitFourier(Fourier):
    """The same waves, scaled to a mean square of 1."""

    _amplitude = 2**0.5
