"""The unknown of a minimax or limited fit: a correction to the least-squares coefficients of one term."""

from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.immutable import Immutable
from momentctl.kernels.base import Kernels
from momentctl.models.projection.residuals import Term, complement, log_norm, mass_weights


class Axes(NamedTuple):
    """Functions that are orthonormal for the fit's measure, as columns of coefficients in two bases.

    The columns `in_user` are orthogonal too. Thus the objective and the limits differ by a diagonal scaling
    alone, which harms no factorisation however nearly dependent the kernels are.
    """

    in_orthonormal: Array
    in_user: Array


def principal_axes(kernels: Kernels | None, rule: tuple[Array, Array] | None = None) -> Axes:
    """Return the axes of `kernels` for the measure of `rule`, points and weights; by default the uniform one."""
    if kernels is None:
        return Axes(np.ones((1, 1)), np.ones((1, 1)))
    root = np.eye(kernels.size)
    if rule is not None:
        root = np.asarray(np.linalg.qr(np.sqrt(rule[1])[:, None] * kernels.orthonormal(rule[0]), mode="r"))
    left, sizes, right = np.linalg.svd(kernels.coordinates @ root.T)
    return Axes(np.linalg.solve(root, right.T), left / np.maximum(sizes, 1e-30 * sizes[0]))


def conserving_mass(term: Term) -> Term:
    """Return `term` with a rate of the mass that stays at rounding level in the user's kernels too."""
    free = _conserving(term.kernels)
    return term._replace(tensor=np.tensordot(free @ free.T, term.tensor, axes=1))


def _conserving(kernels: Kernels) -> Array:
    mass = mass_weights(kernels)
    return complement(None if mass is None else mass @ kernels.coordinates, kernels.size)


def balanced_rows(kernels: Kernels) -> Axes:
    """Return the changes of the rates that conserve mass, each of size 1 in a norm between two others.

    That norm is the geometric mean of those of the user's and of the orthonormal kernels. The first alone neglects
    the combinations of nearly dependent kernels, and the model may diverge; the second alone overrates them.
    """
    free, normal = _conserving(kernels), complement(mass_weights(kernels), kernels.size)
    left, sizes, right = np.linalg.svd(normal.T @ kernels.coordinates @ free)
    roots = np.sqrt(np.maximum(sizes / sizes[:1], 1e-16))
    return Axes(free @ right.T / roots, normal @ left * sizes / roots)


def user_rows(kernels: Kernels) -> Axes:
    """Return the changes of the rates that conserve mass, each of size 1 in the user's kernels.

    Each is a change of one kernel's rate alone wherever that is possible.
    """
    free = complement(mass_weights(kernels), kernels.size)
    return Axes(kernels.inverse_coordinates @ free, free)


class Correction(Immutable):
    """Changes z `(K, M, R)` of `term`, along the axes of its `rates` and of its `first` and `second` variable.

    They conserve mass, and add ‖z‖² to the squared L2 residuals of the rows that `rates` are orthonormal in.

    Attributes:
        rows: `(M, K)`: how each of the K free rows enters the user's rows.
        base: The limited matrices at z = 0, `(R, M, M)`.
        signs: The signs with which each matrix is limited, `(S, 1, 1, 1)`.
    """

    def __init__(self, term: Term, rates: Axes, first: Axes, second: Axes) -> None:
        self.term, self.rates, self.first, self.second = term, rates, first, second
        self.rows = rates.in_user
        self.shape = (self.rows.shape[1], *term.tensor.shape[1:])
        self.base = term.matrices()
        self.doubled = term.name == "interaction"
        self.signs = np.array([1.0] if term.name == "drift" else [1.0, -1.0]).reshape(-1, 1, 1, 1)

    def apply(self, z: Array) -> Term:
        """Return the term changed by `z`."""
        change = self.first.in_orthonormal @ z @ self.second.in_orthonormal.T
        change = np.tensordot(self.rates.in_orthonormal, change, axes=1)
        return self.term._replace(tensor=self.term.tensor + change)

    def apply_exactly(self, z: Array) -> Term:
        """Return the same, refined so that its matrices are those that a solver saw, however the axes round."""
        changed = self.apply(z)
        missed = self.base + self.matrices(z) - changed.matrices()
        return self.apply(z + self.adjoint(missed) / self.gains**2)

    def matrices(self, z: Array) -> Array:
        """Return what `z` adds to the limited matrices, `(R, M, M)`."""
        change = self.first.in_user @ self._both(z) @ self.second.in_user.T
        return np.tensordot(self.rows, change, axes=1).transpose(2, 0, 1)

    def adjoint(self, matrices: Array) -> Array:
        """Return the adjoint of `matrices`, as a map, at `(R, M, M)`."""
        tensor = np.tensordot(self.rows.T, matrices.transpose(1, 2, 0), axes=1)
        return self._both(self.first.in_user.T @ tensor @ self.second.in_user)

    @property
    def gains(self) -> Array:
        """The singular value of the map `matrices` for each entry of z."""
        sizes = (np.linalg.norm(axes.in_user, axis=0) for axes in (self.rates, self.first, self.second))
        return (1 + self.doubled) * np.einsum("k,l,j->klj", *sizes)

    def log_norms(self, z: Array) -> Array:
        """Return the limited log-norms at `z`, `(R,)`."""
        return log_norm(self.signs * (self.base + self.matrices(z))).max(axis=0)

    def inside(self, limits: Array) -> Array:
        """Return a z that keeps `limits` `(R,)` with room to spare: matrices of 0, or else an even decay."""
        decay = 0.0 if len(self.signs) == 2 else np.abs(self.term.tensor).max() - min(0.0, 2 * limits.min())
        unit = self.rows / np.linalg.norm(self.rows, axis=0)
        return self.adjoint(-decay * unit @ unit.T - self.base) / self.gains**2

    def _both(self, z: Array) -> Array:
        return z + z.transpose(0, 2, 1) if self.doubled else z
