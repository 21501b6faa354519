"""Kernels that are products of one function for each axis, ordered by total degree."""

from functools import cached_property
from itertools import product
from math import comb
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from momentctl.core.checks import Array, as_count
from momentctl.core.domains import Box, as_domain
from momentctl.core.graph import Graph
from momentctl.core.grids import blocks
from momentctl.kernels.base import Kernels, check_size


class ProductKernels(Kernels):
    """Products of one-dimensional functions, up to a total `degree`, the lowest first.

    Within one degree the first axis leads: 1, x, y, x², xy, y².

    Attributes:
        indices: Which function each kernel takes on each axis, `(M, d)`; for polynomials, the degrees.
    """

    def __init__(self, domain: Box, degree: int) -> None:
        self.degree = as_count("degree", degree, least=0)
        self.domain = check_size(domain, comb(self.degree + as_domain(domain).dimension, self.degree))
        orders = [self._orders(axis) for axis in range(domain.dimension)]
        totals = {
            index: sum(order[i] for order, i in zip(orders, index, strict=True))
            for index in product(*(range(len(order)) for order in orders))
        }
        kept = [index for index, total in totals.items() if total <= self.degree]
        self.indices = np.array(sorted(kept, key=lambda index: (totals[index], self._rank(index))))
        self.size = len(kept)
        check_size(domain, self.size)

    def _orders(self, axis: int) -> list[int]:
        """Return the degree of each function of one axis."""
        return list(range(self.degree + 1))

    def _rank(self, index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(-i for i in index)

    def _functions(self, x: Any, axis: int) -> list[Any]:
        """Return the functions of one axis at `x`, an array or a CasADi symbol."""
        raise NotImplementedError

    def _unit(self, x: Any, axis: int) -> Any:
        return (x - float(self.domain.center[axis])) * (1 / float(self.domain.half_widths[axis]))

    def _legendre(self, x: Any, axis: int) -> list[Any]:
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

    def weighted_sum(self, points: Array, weights: Array) -> Array:
        total = np.zeros(self.size)
        for rows in blocks(len(points), 1, 2**12):
            tables = [np.array(self._functions(x, axis)) for axis, x in enumerate(points[rows].T.copy())]
            leading = weights[None, rows]
            for table in tables[:-1]:
                leading = (leading[:, None] * table).reshape(-1, table.shape[1])
            sums = (leading @ tables[-1].T).reshape([len(table) for table in tables])
            total += sums[tuple(self.indices.T)]
        return total

    @property
    def resolution(self) -> int:
        return int(self.indices.max()) + 1

    @cached_property
    def orthonormal(self) -> Kernels:
        return Legendre(self.domain, self.degree)

    @cached_property
    def coordinates(self) -> Array:
        # Converted axis by axis, by a recurrence, so that raw powers far from the origin stay exact.
        matrix = np.ones((self.size, self.size))
        for axis, column in enumerate(self.indices.T):
            x = legendre.Legendre([self.domain.center[axis], self.domain.half_widths[axis]])
            table = np.zeros((self.degree + 1, self.degree + 1))
            for row, series in zip(table, self._functions(x, axis), strict=True):
                row[: len(series.coef)] = series.coef
            matrix *= (table / np.sqrt(2 * np.arange(self.degree + 1) + 1))[np.ix_(column, column)]
        return matrix

    @property
    def names(self) -> list[str]:
        return ["m" + "_".join(map(str, index)) for index in self.indices]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.domain!r}, {self.degree})"


class Monomials(ProductKernels):
    """Raw powers up to a total `degree`; with `normalize`, powers of the coordinates scaled to [−1, 1]."""

    def __init__(self, domain: Box, degree: int, normalize: bool = False) -> None:
        self.normalize = bool(normalize)
        super().__init__(domain, degree)

    def _functions(self, x: Any, axis: int) -> list[Any]:
        s = self._unit(x, axis) if self.normalize else x
        values = [0 * s + 1]
        for _ in range(self.degree):
            values.append(values[-1] * s)
        return values

    def __repr__(self) -> str:
        return f"Monomials({self.domain!r}, {self.degree}{', normalize=True' if self.normalize else ''})"


class Chebyshev(ProductKernels):
    """Chebyshev polynomials of the first kind on `domain`, up to a total `degree`."""

    def _functions(self, x: Any, axis: int) -> list[Any]:
        s = self._unit(x, axis)
        values = [0 * s + 1, s]
        for _ in range(1, self.degree):
            values.append(2 * s * values[-1] - values[-2])
        return values[: self.degree + 1]


class Legendre(ProductKernels):
    """Legendre polynomials up to a total `degree`, orthonormal for the uniform probability on `domain`."""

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
        cos, sin = library.cos(angle), library.sin(angle)
        values = [0 * x + 1, self._amplitude * cos, self._amplitude * sin]
        for _ in range(1, self.degree):
            values += [values[-2] * cos - values[-1] * sin, values[-1] * cos + values[-2] * sin]
        return values[: 2 * self.degree + 1]

    @property
    def resolution(self) -> int:
        return super().resolution if self.domain.periodic.any() else 2 * super().resolution + 8

    @cached_property
    def orthonormal(self) -> Kernels:
        return _UnitFourier(self.domain, self.degree)

    @cached_property
    def coordinates(self) -> Array:
        waves = [self._is_wave(axis) for axis in range(self.domain.dimension)]
        return np.diag((self._amplitude / 2**0.5) ** np.count_nonzero(self.indices[:, waves], axis=1))


class _UnitFourier(Fourier):
    _amplitude = 2**0.5
