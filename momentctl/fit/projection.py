"""The paper's method: fit the moment equations in the span of the kernels."""

from dataclasses import replace
from typing import Any

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_instance, as_positive
from momentctl.core.errors import InputError, warn_accuracy
from momentctl.fit.convex.correction import conserving_mass, principal_axes
from momentctl.fit.convex.fits import limited_least_squares, minimax, minimax_grid
from momentctl.fit.least_squares import least_squares
from momentctl.fit.limits import LogNormLimits
from momentctl.fit.method import ClosureMethod, check_kernels
from momentctl.fit.weights import Measure, measures
from momentctl.kernels.base import Kernels
from momentctl.models.projection.coefficients import LOOSE_GAP, Coefficients, FitReport
from momentctl.models.projection.model import ProjectedModel
from momentctl.models.projection.residuals import LAWS, Term, has_terms, terms

# A minimax residual may be this many times larger between the points of its grid before that is worth a warning.
_BETWEEN_POINTS = 1.5


class Projection(ClosureMethod):
    """Close the moments by approximating each term of their equations in the kernels.

    Args:
        norm: The norm of the residual that is minimised: 2 or `np.inf`. A general `leader_field` is always
            fitted in L2.
        log_norm: Limits on the logarithmic norms of the model's matrices.
        leader_kernels: The kernels ψ of a leader's position; by default the model's own.
        weight: Where the fit is to be best: a density (a function of one point), points `(P, d)`, recorded
            tracks, or a simulation's result, which also weights the leaders' positions. By default uniform.
            Only for norm 2.
        tolerance: The grid is refined until the coefficients change by less than this share.
    """

    def __init__(
        self,
        norm: float = 2,
        log_norm: LogNormLimits | None = None,
        leader_kernels: Kernels | None = None,
        weight: Any = None,
        *,
        tolerance: float = 1e-3,
    ) -> None:
        if not np.isscalar(norm) or norm not in (2, np.inf):
            raise InputError(f"norm must be 2 or np.inf, got {norm!r}. Pass one of them.")
        if log_norm is not None:
            as_instance("log_norm", log_norm, LogNormLimits, "LogNormLimits(drift=..., interaction=..., leaders=...)")
        if leader_kernels is not None:
            as_instance("leader_kernels", leader_kernels, Kernels, "Legendre(domain, degree)")
        if weight is not None and norm != 2:
            raise InputError("weight needs norm=2, got norm=inf, which counts every point alike. Drop one of the two.")
        self.norm, self.log_norm, self.leader_kernels = 2 if norm == 2 else np.inf, log_norm, leader_kernels
        self.weight, self.tolerance = _as_weight(weight), as_positive("tolerance", tolerance)

    def fit(self, swarm: Swarm, kernels: Kernels) -> ProjectedModel:
        given = self.leader_kernels
        psi = kernels if given is None else check_kernels("leader_kernels", given, swarm.domain)
        limits = {} if self.log_norm is None else self.log_norm.for_fit(swarm, kernels, psi)
        counts = {} if self.norm == 2 else _minimax_grids(swarm, kernels, psi, limits)
        agents, leaders = measures(swarm.domain, self.weight)
        coefficients, grids, changes = least_squares(swarm, kernels, psi, agents, leaders, self.tolerance)
        gaps: dict[str, float] = {}
        maxima: dict[str, float] = {}
        fitted = []
        for term in map(conserving_mass, terms(swarm, kernels, psi, coefficients)):
            law, own = LAWS[term.name], _limits_of(term, limits)
            if self.norm != 2:
                term, gap, rows = minimax(term, counts[law], own)
                maxima[term.name] = maxima.get(term.name, 0) + rows.sum()
            elif own is not None:
                term, gap = _limited(term, own, agents, leaders, grids[law])
            if self.norm != 2 or own is not None:
                gaps[law] = max(gaps.get(law, 0.0), gap)
            fitted.append(term)
        report = FitReport(
            self.norm,
            self.weight is not None,
            grids | counts,
            {law: change for law, change in changes.items() if law not in counts},
            self.tolerance,
            {LAWS[name]: [float(v) if v < np.inf else None for v in each] for name, each in limits.items()},
            gaps,
        )
        model = ProjectedModel(swarm, kernels, psi, _with_terms(coefficients, fitted), report)
        _warn_if_inexact(model, maxima)
        return model

    def __repr__(self) -> str:
        given = {
            "norm": None if self.norm == 2 else self.norm,
            "log_norm": self.log_norm,
            "leader_kernels": self.leader_kernels,
        }
        parts = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"Projection({', '.join(parts + ['weight=...'] * (self.weight is not None))})"


def _as_weight(weight: Any) -> Any:
    """Return `weight`, with points as an array. Whether it suits the domain is known only at the fit."""
    if weight is None or callable(weight) or hasattr(weight, "points") or hasattr(weight, "leaders"):
        return weight
    points = as_array("weight", weight)
    if points.ndim != 2 or points.size == 0:
        raise InputError(
            f"weight must be a density, points (count, d), tracks or a run, got shape {points.shape}. Pass one of them."
        )
    return points


def _minimax_grids(swarm: Swarm, kernels: Kernels, psi: Kernels, limits: dict[str, Array]) -> dict[str, int]:
    present = has_terms(swarm)
    others = {"interaction": kernels, "leaders": psi}
    return {LAWS[name]: minimax_grid(name, kernels, others.get(name), name in limits) for name in LAWS if present[name]}


def _limits_of(term: Term, limits: dict[str, Array]) -> Array | None:
    if term.name not in limits:
        return None
    own = limits[term.name][[term.axis]] if term.name == "bilinear" else limits[term.name]
    return own if np.isfinite(own).any() else None


def _limited(term: Term, limits: Array, agents: Measure, leaders: Measure, count: int) -> tuple[Term, float]:
    first = principal_axes(term.kernels, agents.rule(count))
    second = first if term.name == "interaction" else principal_axes(term.other, leaders.rule(count))
    return limited_least_squares(term, first, second, limits)


def _with_terms(coefficients: Coefficients, fitted: list[Term]) -> Coefficients:
    for term in fitted:
        if term.name == "bilinear":
            common = np.array(coefficients.common)
            common[:, term.axis] = term.tensor[:, :, 0]
            coefficients = replace(coefficients, common=common)
        else:
            layouts = {
                "drift": term.tensor[:, :, 0],
                "interaction": term.tensor,
                "leaders": term.tensor.transpose(2, 0, 1),
            }
            coefficients = replace(coefficients, **{term.name: layouts[term.name]})
    return coefficients


def _warn_if_inexact(model: ProjectedModel, maxima: dict[str, float]) -> None:
    """Warn of a grid that is too coarse or a solver that stopped early. `maxima` are the minimax objectives."""
    report, sharp = model.report, "The law is too sharp for the domain: smooth it, shrink the Box, or use Quadrature()."
    worst = max(report.changes, key=report.changes.__getitem__, default=None)
    if worst is not None and report.changes[worst] > report.tolerance:
        warn_accuracy(
            f"The fit of {worst} has not converged: its finest grid, of {report.grids[worst]} points an axis, still "
            f"changed it by {report.changes[worst]:.2g}, and the tolerance is {report.tolerance:g}. {sharp}"
        )
    for name, on_grid in maxima.items():
        if (ratio := model.residuals[name].sum() / max(on_grid, 1e-300)) > _BETWEEN_POINTS:
            warn_accuracy(
                f"The L∞ residual of {LAWS[name]} is {ratio:.2g} times as large between the "
                f"{report.grids[LAWS[name]]} points an axis of its grid as on them. {sharp}"
            )
    for law, gap in report.gaps.items():
        if gap > LOOSE_GAP:
            warn_accuracy(
                f"The fit of {law} keeps its limits, but its objective may be {gap:.1%} above the least. "
                "Better conditioned kernels, such as Legendre, let the solver finish."
            )
