"""From the least-squares fit of a term to its minimax fit, or to one that keeps log-norm limits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.errors import InputError, SolverError, warn_accuracy
from momentctl.core.grids import blocks
from momentctl.core.progress import progress
from momentctl.fit.convex import admm, interior_point
from momentctl.fit.convex.cones import Band, Spectra
from momentctl.fit.convex.correction import Axes, Correction, balanced_rows, principal_axes, user_rows
from momentctl.kernels.base import Kernels
from momentctl.models.projection.residuals import Term, extremal_grid, mass_weights

# The most points, or pairs of points, of a minimax grid, and the fewest on an axis for each one that resolves
# the kernels.
_MOST_POINTS = 40_000
_MOST_PAIRS = 200_000
_OVERSAMPLING = 2
# The most multiplications in one interior-point step of all rows: a few minutes for the whole fit.
_MOST_WORK = 4e10
# Least squares with more unknowns than this goes to ADMM.
_MOST_FOR_INTERIOR = 3500
# Limits are kept with this share to spare, besides what rounding may add.
_MARGIN = 1e-6
# A limit of 0 leaves no room inside, so it is held to this share of the term's natural rate.
_ZERO = 1e-9
_WORST_GAP = 0.5
# A minimax fit this many times larger than the least-squares one, in orthonormal kernels, is no usable model.
_SWOLLEN = 100
_REMEDY = "Use better conditioned kernels (Legendre, or normalize=True), fewer of them, or looser limits."


def minimax_grid(name: str, kernels: Kernels, other: Kernels | None, limited: bool) -> int:
    """Return the points on each axis for a minimax fit, or refuse one that is too large."""
    d, m, r = kernels.domain.dimension, kernels.size, 1 if other is None else other.size
    resolution = max(kernels.resolution, 0 if other is None else other.resolution)
    if other is None:
        count = min(max(2000, 30 * resolution), int(_MOST_POINTS ** (1 / d)))
        work = m * (count**d * m**2 + m**3)
    else:
        count = min(max(180, 4 * resolution), max(100, 12 * resolution), int(_MOST_PAIRS ** (1 / (2 * d))))
        work = m * (count ** (2 * d) * (r**2 + 500) + count**d * (m * r) ** 2 + (m * r) ** 3 / 6)
    mass = mass_weights(kernels)
    together = m if limited else 1 if mass is None else np.count_nonzero(mass)
    if count < _OVERSAMPLING * resolution or work > _MOST_WORK or together * m * r > interior_point.MAX_UNKNOWNS:
        raise InputError(
            f"an L∞ fit of the {name} term{' with limits' * limited} is too large, at {m} kernels in {d} dimensions "
            f"and {m * m * r} coefficients. Use norm=2, or fewer kernels."
        )
    return count


def minimax(term: Term, count: int, limits: Array | None) -> tuple[Term, float, Array]:
    """Return `term` with the least Σₖ max |εₖ| on `count` points an axis, its gap, and those maxima `(M,)`."""
    correction = Correction(term, user_rows(term.kernels), principal_axes(term.kernels), principal_axes(term.other))
    points, rows, coordinates = extremal_grid(term.kernels.domain, count), correction.rows, term.kernels.coordinates
    others = term.second(points)
    parts = blocks(len(points), len(others) * term.kernels.size * points.shape[1] ** 2, 2**20)
    residual = np.vstack([term.residual(coordinates, points[part], points, others) for part in parts]).swapaxes(0, 1)
    first = term.kernels.orthonormal(points) @ correction.first.in_orthonormal
    second = others @ correction.second.in_orthonormal

    def band(columns: Any) -> tuple[Band, Any]:
        used = rows[:, columns].any(axis=1)
        return Band(residual[used], rows[np.ix_(used, columns)], first, second), used

    # Without limits each row is a problem of its own, but for those whose sum is the mass.
    shared = np.count_nonzero(rows, axis=0) > 1
    groups = [*np.flatnonzero(~shared)[:, None], *[np.flatnonzero(shared)] * bool(shared.any())]
    rounding = 1e-12 * np.abs(coordinates).sum(axis=1) * np.abs(term.tensor).max()
    z, gap = np.zeros(correction.shape), 0.0
    with progress(f"L∞ fit of {term.name}", len(groups)) as bar:
        for columns in groups:
            cone, used = band(columns)
            if np.abs(cone.residual).max() > rounding[used].max():
                z[columns], reached = _least_maxima(cone, None, z[columns], lambda _: None)
                gap = max(gap, reached)
            bar.update(1)
    if limits is not None and (correction.log_norms(z) > limits - _rounding(term)).any():
        spectra, start = _strictly_inside(correction, _aimed(term, limits), z)
        with _closing(term, interior_point.GAP) as report:
            z, gap = _least_maxima(band(np.arange(len(z)))[0], spectra, start, report)
    maxima = np.abs(residual - first @ np.tensordot(rows, z, axes=1) @ second.T).max(axis=(1, 2))
    fitted = correction.apply(z) if limits is None else correction.apply_exactly(z)
    if (growth := np.abs(fitted.tensor).max() / max(np.abs(term.tensor).max(), 1e-300)) > _SWOLLEN:
        warn_accuracy(
            f"The L∞ fit of the {term.name} term is best for each kernel, but these are so nearly dependent that its "
            f"coefficients grew {growth:.2g}-fold. Use Chebyshev or Legendre kernels, or norm=2."
        )
    return _verified(fitted, limits, gap), gap, np.maximum(maxima, rounding)


def limited_least_squares(term: Term, first: Axes, second: Axes, limits: Array) -> tuple[Term, float]:
    """Return the least-squares `term` changed as little as `limits` `(R,)` allow, and the solver's gap."""
    if (term.log_norms() <= _allowed(term, limits)).all():
        return term, 0.0
    correction, aimed = Correction(term, balanced_rows(term.kernels), first, second), _aimed(term, limits)
    count, m, r = correction.shape
    if count * (m * (m + 1) // 2 if correction.doubled else m * r) > _MOST_FOR_INTERIOR:
        with _closing(term, admm.GAP) as report:
            z, gap = admm.least_correction(correction, aimed, report)
    else:
        spectra, z = _strictly_inside(correction, aimed, np.zeros(correction.shape), correction.doubled)
        x = spectra.pack(z)
        multiplier = x @ x / spectra.degree * spectra.invert(spectra.slack(x))
        with _closing(term, interior_point.GAP) as report:
            x, gap = interior_point.minimize([spectra], [multiplier], x, 0, report)
        z = spectra.unpack(x)
    return _verified(correction.apply_exactly(z), limits, gap), gap


def _least_maxima(
    band: Band, spectra: Spectra | None, z: Array, report: Callable[[float], None]
) -> tuple[Array, float]:
    maxima = np.abs(band.residual - band.fitted(z.ravel())).max(axis=(1, 2))
    x = np.append(z, maxima + maxima.mean())
    multiplier = np.full((2, *band.residual.shape), len(maxima) / band.degree)
    if spectra is None:
        x, gap = interior_point.minimize([band], [multiplier], x, len(maxima), report)
    else:
        balanced = maxima.sum() / band.degree * spectra.invert(spectra.slack(x))
        x, gap = interior_point.minimize([band, spectra], [multiplier, balanced], x, len(maxima), report)
    return x[: z.size].reshape(z.shape), gap


def _strictly_inside(correction: Correction, limits: Array, z: Array, symmetric: bool = False) -> tuple[Spectra, Array]:
    """Return the limits as a cone, and a point well inside it on the way from its middle to `z`."""
    inside = correction.inside(limits)
    spectra = Spectra(correction, limits, symmetric)
    try:
        reach = spectra.approach(spectra.slack(spectra.pack(inside)), spectra.change(spectra.pack(z - inside)))
    except np.linalg.LinAlgError:
        raise SolverError(f"The limits on the {correction.term.name} term are lost to rounding. {_REMEDY}") from None
    return spectra, inside + (z - inside) / (2 * max(reach, 1))


def _rounding(term: Term) -> Array:
    """Return by how much rounding in the change of kernels may move each log-norm, `(R,)`."""
    sizes = np.abs(term.kernels.inverse_coordinates).T @ np.tensordot(
        np.abs(term.kernels.coordinates), np.abs(term.tensor), 1
    )
    sizes = sizes if term.other is None else sizes @ np.abs(term.other.inverse_coordinates)
    sizes = sizes + sizes.transpose(0, 2, 1) if term.name == "interaction" else sizes
    return 4 * np.finfo(float).eps * np.linalg.norm(sizes, axis=(0, 1))


def _natural(term: Term) -> Array:
    """Return the size that each matrix would have in well conditioned kernels, `(R,)`."""
    sizes = np.ones(1) if term.other is None else np.linalg.norm(term.other.coordinates, axis=1)
    return max(float(np.abs(term.tensor).max()), 1e-100) / sizes


def _allowed(term: Term, limits: Array) -> Array:
    """Return `limits`, with room for rounding in place of each 0."""
    return np.where(limits == 0, _ZERO * _natural(term) + 10 * _rounding(term), limits)


def _aimed(term: Term, limits: Array) -> Array:
    """Return the limits that a solver is to keep, so that the returned matrices keep `limits`."""
    allowed, rounding = _allowed(term, limits), _rounding(term)
    if (lost := (rounding > np.abs(allowed) / 5) | ((limits == 0) & (allowed > 1e-3 * _natural(term)))).any():
        raise InputError(
            f"the {term.name} limit must be well above the rounding errors of its matrix in these kernels, "
            f"{rounding[lost.argmax()]:.2g}, got {limits[lost.argmax()]:g}. {_REMEDY}"
        )
    return np.where(limits == 0, allowed / 2, limits * (1 - _MARGIN * np.sign(limits)) - rounding)


def _verified(term: Term, limits: Array | None, gap: float) -> Term:
    """Return `term` if the solver got near the optimum and the matrices themselves keep `limits`."""
    if not (gap <= _WORST_GAP and np.isfinite(term.tensor).all()):
        raise SolverError(f"The fit of the {term.name} term did not converge: its gap is {gap:.2g}. {_REMEDY}")
    if limits is not None and (over := term.log_norms() - _allowed(term, limits)).max() > 0:
        raise SolverError(
            f"Matrix {over.argmax()} of the {term.name} term breaks its limit of {limits[over.argmax()]:g} by "
            f"{over.max():.2g}, through rounding. {_REMEDY}"
        )
    return term


@contextmanager
def _closing(term: Term, goal: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that shows how many of the digits between 1 and `goal` a solver's gap has closed."""
    with progress(f"Limiting {term.name}", 1.0) as bar:
        yield lambda gap: bar.update(max(0.0, np.log(np.clip(gap, goal, 1)) / np.log(goal) - bar.n))
