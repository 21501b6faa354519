"""One Gaussian component in CasADi: its entries in the state, and the factor of a covariance that may be singular."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.core.regions import Box

# A standard deviation below this share of an axis's half width counts as zero. Its square is just above rounding.
_LEAST_DEVIATION = 1e-7
# A wrapped Gaussian with this standard deviation, in radians, is uniform to within exp(−3.5²/2) = 0.2%.
_UNIFORM_PHASE = 3.5
# The power of the smooth minimum with it. At half that deviation, the change is 1e-6.
_SATURATION_POWER = 16
_TINY = 1e-100


class Gaussian(NamedTuple):
    """A mean `(n,)` and a covariance `(n, n)`, or the rates of those."""

    mean: ca.SX
    covariance: ca.SX

    @classmethod
    def of(cls, entries: ca.SX, n: int) -> "Gaussian":
        """Return the Gaussian of a component's `entries`: the mean, then the covariance's lower triangle by rows."""
        places = n + triangle_places(n)
        return cls(entries[:n], ca.reshape(entries[places.ravel().tolist()], n, n))

    @property
    def entries(self) -> ca.SX:
        """The column that `of` reads."""
        rows, columns = np.tril_indices(self.mean.numel())
        lower = [self.covariance[i, j] for i, j in zip(rows.tolist(), columns.tolist(), strict=True)]
        return ca.densify(ca.vertcat(self.mean, *lower))

    def carried(self, velocity: ca.SX, slope: ca.SX) -> "Gaussian":
        """Return the rates under the affine field `velocity` + J (x − m), with J = `slope`: Ṗ = J P + P Jᵀ."""
        product = slope @ self.covariance
        return Gaussian(velocity, product + product.T)


def entry_count(n: int) -> int:
    """Return the number of entries of one component on n axes."""
    return n + n * (n + 1) // 2


def triangle_places(n: int) -> Array:
    """Return where each entry of a symmetric matrix `(n, n)` stands in its lower triangle, listed by rows."""
    larger = np.maximum.outer(np.arange(n), np.arange(n))
    return larger * (larger + 1) // 2 + np.minimum.outer(np.arange(n), np.arange(n))


class Factor(NamedTuple):
    """The first k columns L `(n, k)` of a Cholesky factor, and the reciprocals `(k,)` of its diagonal.

    A direction without spread has a column of zeros and a reciprocal of zero. So points that coincide stay
    together, and a discrete trait keeps its value.
    """

    columns: ca.SX
    reciprocals: ca.SX

    @classmethod
    def of(cls, covariance: ca.SX, half_widths: Array, count: int) -> "Factor":
        """Factor `count` columns of the semidefinite `covariance` on axes of the given `half_widths`."""
        columns = ca.SX(covariance.size1(), count)
        reciprocals = ca.SX(count, 1)
        for j in range(count):
            rest = covariance[j:, j] - columns[j:, :j] @ columns[j, :j].T
            least = (_LEAST_DEVIATION * half_widths[j]) ** 2
            reciprocals[j] = (rest[0] > least) / ca.sqrt(ca.fmax(rest[0], least))
            columns[j:, j] = rest * reciprocals[j]
        return cls(columns, reciprocals)

    def divide(self, matrix: ca.SX) -> ca.SX:
        """Return X with X L₁ = `matrix`, for the square top L₁ of the factor, by back substitution."""
        result = ca.SX(*matrix.shape)
        count = self.reciprocals.numel()
        for j in reversed(range(count)):
            known = result[:, j + 1 :] @ self.columns[j + 1 : count, j] if j + 1 < count else 0
            result[:, j] = (matrix[:, j] - known) * self.reciprocals[j]
        return result


def semidefinite(covariance: ca.SX, half_widths: Array) -> ca.SX:
    """Return `covariance` with its variances raised until it is positive semidefinite. A valid one is unchanged.

    The equations keep a covariance semidefinite, but an integrator's error can take a singular one past the
    boundary. This is Cholesky's elimination with each pivot raised to what its column needs. Cutting the
    correlations instead would trap a flock that starts at rest, whose positions spread only through them.
    """
    n = covariance.size1()
    least = (_LEAST_DEVIATION * half_widths) ** 2
    rest = ca.SX(covariance)
    raised = ca.SX(n, 1)
    for j in range(n):
        pivot = ca.fmax(rest[j, j], 0)
        for i in range(j + 1, n):
            # If both variances are too small for their correlation, they share the increase.
            variance = ca.fmax(rest[i, i], ca.fabs(rest[i, j]) * half_widths[i] / half_widths[j])
            pivot = ca.fmax(pivot, rest[i, j] ** 2 / ca.fmax(variance, least[i]))
        raised[j] = pivot - rest[j, j]
        rest -= rest[:, j] @ rest[:, j].T / ca.fmax(pivot, least[j])
    return covariance + ca.diag(raised)


def saturated(covariance: ca.SX, box: Box) -> ca.SX:
    """Return `covariance` with its spread along each periodic axis of `box` limited to that of a uniform phase.

    A wider Gaussian wraps to the same distribution, but a rule's points would fall on it at random.
    """
    if not box.periodic.any():
        return covariance
    shrink = _shrink(covariance, box)
    return covariance * (shrink @ shrink.T)


def phase_damping(covariance: ca.SX, slope: ca.SX, box: Box) -> ca.SX:
    """Return the diagonal matrix to subtract from `slope`, so that a uniform phase stops spreading.

    Agents with different frequencies drift apart without end, at the standard deviation of their speeds. On a ring
    that changes nothing, but the variance would grow until it looked like a divergence.
    """
    damping = ca.SX(*slope.shape)
    shrink = _shrink(covariance, box)
    for axis in np.flatnonzero(box.periodic).tolist():
        speed = ca.sqrt(ca.fmax(slope[axis, :] @ covariance @ slope[axis, :].T, _TINY))
        damping[axis, axis] = (1 - shrink[axis] ** 2) * speed / _uniform_deviation(box, axis)
    return damping


def _shrink(covariance: ca.SX, box: Box) -> ca.SX:
    """Return the factor `(n,)` that limits each axis's standard deviation; 1 if the axis is not periodic."""
    shrink = ca.SX.ones(box.dimension)
    for axis in np.flatnonzero(box.periodic).tolist():
        ratio = covariance[axis, axis] / _uniform_deviation(box, axis) ** 2
        shrink[axis] = (1 + ratio ** (_SATURATION_POWER // 2)) ** (-1 / _SATURATION_POWER)
    return shrink


def _uniform_deviation(box: Box, axis: int) -> float:
    return _UNIFORM_PHASE * box.half_widths[axis] / np.pi
