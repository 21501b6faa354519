"""Which moments are possible: the distribution on the domain whose moments lie nearest to given ones."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from momentctl.core.checks import Array, as_instance
from momentctl.core.errors import SolverError
from momentctl.core.grids import tensor_points
from momentctl.kernels import Kernels
from momentctl.kernels.base import MAX_GRID_DIMENSION

EXACT = 1e-8
"""A distance between orthonormal moments that counts as none."""

_ROUNDS = 80
# The points on each axis of the grid of candidates, by the number of axes: from 200 to about 14,000 in all.
_FEWEST_ON_AXIS = (200, 32, 12, 7)
_MOST_ON_AXIS = (4000, 100, 24, 10)
_SCATTERED_POINTS = 2000
_FIRST_ROUND_POINTS = 300


class Atoms(NamedTuple):
    """Point masses `weights` `(K,)` at `points` `(K, d)`, and the target less their moments, `(M,)`."""

    points: Array
    weights: Array
    residual: Array

    @property
    def gap(self) -> float:
        """The distance from their moments to the target."""
        return float(np.linalg.norm(self.residual))


def moment_gap(kernels: Kernels, moments: ArrayLike) -> float:
    """Return how far `moments` `(M,)` lie from those of any distribution on the kernels' domain.

    The distance is Euclidean in `kernels.orthonormal`, less what rounding of `moments` explains. It is
    found from above to about 1%, and is below 1e-6 for the moments of real agents.
    """
    target = as_kernels(kernels).to_orthonormal(moments)
    blur = float(np.linalg.norm(orthonormal_rounding(kernels)))
    return max(0.0, nearest_atoms(kernels.orthonormal, target, max(blur, EXACT)).gap - blur)


def nearest_atoms(basis: Kernels, target: Array, enough: float = EXACT, hints: Array | None = None) -> Atoms:
    """Return the point masses whose moments in `basis` are nearest to `target` `(M,)`, or within `enough`.

    Each round weighs the candidates anew, and then adds the points that promise the most: the best of a
    grid, and the best at several distances from each atom. `hints` `(P, d)` join the grid, and resolve a
    crowd that is smaller than its cells.
    """
    box = basis.domain
    d = box.dimension
    grid, count = _candidates(basis)
    if hints is not None:
        grid = np.vstack([grid, hints])
    on_grid = basis(grid)
    steps = np.pi / count * box.half_widths * np.vstack([np.eye(d), -np.eye(d)])
    # Hints crowd together, and least squares on so many nearly equal columns is slow. Later rounds see them all.
    stride = 1 if hints is None else max(1, len(grid) // _FIRST_ROUND_POINTS)
    points = grid[::stride]
    values = on_grid[::stride]
    reach = 1.0
    for _ in range(_ROUNDS):
        weights = nearest_weights(values, target)
        points, values, weights = points[weights > 0], values[weights > 0], weights[weights > 0]
        atoms = Atoms(points, weights, target - weights @ values)
        if atoms.gap <= enough:
            break
        near = np.vstack([_climb(basis, atoms, steps * reach), _between(atoms, box.half_widths)])
        near = np.clip(box.wrap(near), box.lower, box.upper)
        best = np.argsort(on_grid @ atoms.residual)[-basis.size :]
        points, values = np.vstack([points, near, grid[best]]), np.vstack([values, basis(near), on_grid[best]])
        # No distribution comes nearer than the plane through the best point, normal to the residual.
        if reach < 0.1 and ((target - values) @ atoms.residual).min() > 0.99 * atoms.gap**2:
            break
        reach = reach / 2 if reach > 1e-3 else 0.7
    return atoms


def _candidates(basis: Kernels) -> tuple[Array, int]:
    """Return points that cover the domain, most densely near its edge, and about how many stand on each axis."""
    box = basis.domain
    d = box.dimension
    if d > MAX_GRID_DIMENSION:
        angles = np.random.default_rng(0).uniform(-np.pi / 2, np.pi / 2, (_SCATTERED_POINTS, d))
        return box.center + box.half_widths * np.sin(angles), _FEWEST_ON_AXIS[-1]
    count = max(_FEWEST_ON_AXIS[d - 1], min(2 * basis.resolution, _MOST_ON_AXIS[d - 1]))
    return box.center + box.half_widths * tensor_points([np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))] * d), count


def nearest_weights(values: Array, target: Array) -> Array:
    """Return the weights `(P,)`, summing to 1, that mix the rows of `values` `(P, M)` nearest to `target`."""
    # The nearest point of a convex hull is a rescaled solution of this non-negative least squares problem.
    offsets = (values - target).T / max(1.0, np.abs(target).max())
    try:
        weights, _ = nnls(
            np.vstack([offsets, np.ones(len(values))]), np.append(np.zeros(len(target)), 1), maxiter=50 * len(values)
        )
    except RuntimeError as error:
        raise SolverError("The nearest possible moments were not found. Use fewer kernels.") from error
    return weights / weights.sum()


def _climb(basis: Kernels, atoms: Atoms, steps: Array) -> Array:
    """Return points around the atoms: one step along each axis, and the best of shorter and longer ones."""
    box = basis.domain
    moves = np.multiply.outer([1, 8, 1 / 8, 1 / 64], steps).reshape(-1, box.dimension)
    trials = np.clip(box.wrap(atoms.points[:, None] + moves), box.lower, box.upper)
    gains = (basis(trials.reshape(-1, box.dimension)) @ atoms.residual).reshape(len(trials), -1)
    return np.vstack([*trials[:, : len(steps)], trials[np.arange(len(trials)), gains.argmax(axis=1)]])


def _between(atoms: Atoms, scale: Array) -> Array:
    """Return the centres of mass of each atom's nearest few, as atoms close in on an agent from all sides."""
    points, weights = atoms.points, atoms.weights
    order = np.linalg.norm((points[:, None] - points) / scale, axis=-1).argsort(axis=1)[:, : 2 * len(scale) + 1]
    centers = np.cumsum(weights[order, None] * points[order], axis=1) / np.cumsum(weights[order, None], axis=1)
    return centers[:, 1:].reshape(-1, len(scale))


def rounding(kernels: Kernels) -> Array:
    """Return how far rounding may have moved each moment of real agents, `(M,)`."""
    return 32 * np.finfo(float).eps * np.abs(kernels.coordinates).sum(axis=1)


def orthonormal_rounding(kernels: Kernels) -> Array:
    """Return the same in `kernels.orthonormal`. It is large for raw powers far from the origin."""
    return np.abs(kernels.inverse_coordinates) @ rounding(kernels)


def as_kernels(value: Kernels) -> Kernels:
    """Return the argument `kernels` if it is that."""
    return as_instance("kernels", value, Kernels, "the kernels that the moments belong to, such as model.kernels")
