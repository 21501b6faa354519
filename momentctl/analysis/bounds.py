"""The a-priori bound on the error of a projected model."""

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.analysis.bound_result import ErrorBound
from momentctl.analysis.norms import ErrorNorm, as_norm
from momentctl.core.checks import Array, as_array, as_count, as_positive, as_times, as_vector
from momentctl.core.errors import InputError
from momentctl.core.grids import blocks
from momentctl.models.model import MomentModel, as_model
from momentctl.models.projection.model import ProjectedModel
from momentctl.models.projection.residuals import extremal_grid, formations, largest_residuals, mass_weights

# The points on each axis at which a log-norm is sampled, by dimension.
_SAMPLES = (1001, 41, 13, 7)
_MOST_INPUTS_FOR_CORNERS = 8


class NoBoundError(InputError):
    """The model's closure has no a-priori bound."""


def error_bound(
    model: MomentModel,
    time: ArrayLike,
    *,
    initial_error: ArrayLike = 0.0,
    norm: float | str = 2,
    weight: ArrayLike | None = None,
    max_input: ArrayLike | None = None,
    count: int | None = None,
) -> ErrorBound:
    """Bound ‖m(t) − m̄(t)‖ for every start, leader path and input: e^{ζt}·initial + (e^{ζt} − 1)/ζ·residual.

    It holds while agents and leaders stay in the domain and, with an interaction, the model's moments stay
    those of some distribution on it. With noise, m is the moments of infinitely many agents, unless `count`
    is given.

    Args:
        model: A model fitted by `Projection`.
        time: The time since the start: one number, or increasing ones `(T,)`.
        initial_error: m(0) − m̄(0) `(M,)`, or its norm if the total mass is right.
        norm: 1, 2, `np.inf`, or "lyapunov" for a weighted 2-norm in which a stable A contracts.
        weight: Factors `(M,)` or an invertible matrix `(M, M)` that multiply the error before its norm is taken.
        max_input: The limit on each component of the common input; by default the swarm's.
        count: The number of noisy agents. The bound is then on the root mean square error over the noise.
    """
    as_model(model)
    if not isinstance(model, ProjectedModel):
        raise NoBoundError(
            f"model must be fitted by Projection to have an a-priori bound, got {model!r}: a closure such as "
            "Quadrature has no residuals or matrices to bound. Use validate, or reduce with Projection()."
        )
    times = as_times(np.atleast_1d(as_array("time", time)))
    if times[0] < 0:
        raise InputError(f"time must count from the start, got {times[0]:g}. Subtract the first time.")
    start, same_mass = _as_initial_error(model, initial_error)
    measure, limits = as_norm(model, norm, weight, same_mass), _as_input_limits(model, max_input)
    points = extremal_grid(model.domain, _SAMPLES[model.domain.dimension - 1])
    fluctuation = 0.0 if count is None else _fluctuation(model, measure, points) / np.sqrt(as_count("count", count))
    rates, sampled = _rates(model, measure, points, limits)
    return ErrorBound(
        times,
        **rates,
        residual=float(measure(_residual(model, measure, limits))),
        initial_error=float(measure(measure.weight @ start) if start.ndim else start),
        fluctuation=fluctuation,
        size=float(measure(measure.rows @ model.kernels.orthonormal(points).T).max()),
        norm=measure.order,
        weight=measure.weight,
        without_mass=measure.without_mass,
        sampled=(*sampled, "residual", *["fluctuation"] * bool(fluctuation)),
        assumptions=_assumptions(model, limits, count),
    )


def _as_initial_error(model: ProjectedModel, value: ArrayLike) -> tuple[Array, bool]:
    """Return the initial error, a vector or its norm, and whether it leaves the total mass alone."""
    if as_array("initial_error", value).ndim == 0:
        return np.array(as_positive("initial_error", value, zero=True)), True
    error, mass = as_vector("initial_error", value, model.size), mass_weights(model.kernels)
    return error, mass is None or bool(abs(mass @ error) <= 1e-13 * max(1.0, np.abs(error).max()))


def _as_input_limits(model: ProjectedModel, max_input: ArrayLike | None) -> Array:
    own = model.swarm.max_input
    limits = own if max_input is None else as_vector("max_input", max_input, len(own), spread=True)
    if not (np.isfinite(limits) & (limits >= 0)).all():
        raise InputError(
            f"max_input must be finite and not negative to bound a common input, got {limits.tolist()}. "
            "Pass max_input= here or to the Swarm."
        )
    return limits


def _rates(model: ProjectedModel, norm: ErrorNorm, points: Array, limits: Array) -> tuple[dict[str, Any], list[str]]:
    """Return each term's greatest log-norm, and the names of those that were sampled."""
    tensors, swarm = model.coefficients, model.swarm
    rates, sampled = dict.fromkeys(("nu", "beta", "tau", "bilinear"), 0.0), []

    def greatest(factors: Array, matrices: Array) -> float:
        restricted = norm.restrict(matrices)
        parts = blocks(len(factors), model.size**2, 2**20)
        return max(norm.rate(np.tensordot(factors[rows], restricted, axes=1)) for rows in parts)

    if tensors.drift is not None:
        rates["nu"] = norm.rate(norm.restrict(tensors.drift))
    if tensors.interaction is not None:
        # The log-norm is convex, so among all possible moments it is greatest at those of a single point.
        slopes = tensors.interaction.transpose(1, 0, 2) + tensors.interaction.transpose(2, 0, 1)
        rates["beta"] = greatest(model.kernels.orthonormal(points), slopes)
        sampled.append("beta")
    if tensors.leaders is not None:
        # It is also subadditive, so it is greatest with all leaders in one place.
        rates["tau"] = swarm.team.count * greatest(model.leader_kernels.orthonormal(points), tensors.leaders)
    if swarm.leader_field is not None:
        rates["tau"] += max(norm.rate(norm.restrict(model.field_matrix(ys))) for ys in formations(swarm))
    if tensors.leaders is not None or swarm.leader_field is not None:
        sampled.append("tau")
    if tensors.common is not None:
        each = np.einsum("kil,iu->ukl", tensors.common, swarm.input_matrix * limits)
        groups = np.array_split(each, -(-len(each) // _MOST_INPUTS_FOR_CORNERS))
        rates["bilinear"] = sum(greatest(np.array(list(product((-1, 1), repeat=len(g)))), g) for g in groups)
    return rates, sampled


def _residual(model: ProjectedModel, norm: ErrorNorm, limits: Array) -> Array:
    """Return the most that all terms together leave over in each weighted row, `(M,)`."""
    factors = np.diag(norm.weight)
    if np.array_equal(norm.weight, np.diag(factors)):
        rows = {name: (np.abs(factors) * values.T).T for name, values in model.residuals.items()}
    else:
        rows = largest_residuals(model, norm.rows)
    if "leaders" in rows:
        rows["leaders"] = model.swarm.team.count * rows["leaders"]
    if "bilinear" in rows:
        rows["bilinear"] = rows["bilinear"] @ np.abs(model.swarm.input_matrix) @ limits
    return sum(rows.values(), np.zeros(model.size))


def _fluctuation(model: ProjectedModel, norm: ErrorNorm, points: Array) -> float:
    """Return the greatest ‖W ∇φ σ‖, the strength of one agent's noise in the weighted moments."""
    if model.swarm.noise is None:
        return 0.0
    if norm.order != 2:
        raise InputError(f"count needs a 2-norm, as it bounds a mean square, got norm={norm.order:g}. Drop either.")
    kicks = norm.rows @ model.kernels.orthonormal.gradient(points) @ model.swarm.noise
    return float(np.linalg.norm(kicks, axis=(1, 2)).max())


def _assumptions(model: ProjectedModel, limits: Array, count: int | None) -> tuple[str, ...]:
    swarm = model.swarm
    needed = {
        f"the agents{' and leaders' * bool(swarm.team.count)} stay in the domain": True,
        "the model's moments stay those of a distribution on it": swarm.interaction is not None,
        f"the common input stays within ±{limits.tolist()}": limits.size > 0,
        "the noisy agents are infinitely many": swarm.noise is not None and count is None,
    }
    return tuple(text for text, holds in needed.items() if holds)
