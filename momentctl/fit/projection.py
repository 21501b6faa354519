"""The paper's method: fit the moment equations in the span of the kernels."""

from typing import Any

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_positive
from momentctl.core.errors import warn_accuracy
from momentctl.fit.least_squares import least_squares
from momentctl.fit.method import Method, check_kernels
from momentctl.fit.weights import measures
from momentctl.kernels.base import Kernels
from momentctl.models.coefficients import FitReport
from momentctl.models.projected import ProjectedModel


class Projection(Method):
    """Close the moments by approximating each term of their equations in the kernels.

    Args:
        norm: The norm of the residual that is minimised: 2 or `np.inf`.
        log_norm: Limits on the logarithmic norms of the model's matrices.
        leader_kernels: The kernels ψ of a leader's position; by default the model's own.
        weight: Where the fit is to be best: a density (a function of one point), points `(P, d)`, recorded
            tracks, or a simulation's result, which also weights the leaders' positions. By default uniform.
        tolerance: The grid is refined until the coefficients change by less than this share.
    """

    def __init__(
        self,
        norm: float = 2,
        log_norm: None = None,
        leader_kernels: Kernels | None = None,
        weight: Any = None,
        *,
        tolerance: float = 1e-3,
    ) -> None:
        self.norm, self.log_norm, self.leader_kernels, self.weight = norm, log_norm, leader_kernels, weight
        self.tolerance = as_positive("tolerance", tolerance)

    def fit(self, swarm: Swarm, kernels: Kernels) -> ProjectedModel:
        psi = (
            kernels
            if self.leader_kernels is None
            else check_kernels("leader_kernels", self.leader_kernels, swarm.domain)
        )
        agents, leaders = measures(swarm.domain, self.weight)
        coefficients, grids, changes = least_squares(swarm, kernels, psi, agents, leaders, self.tolerance)
        report = FitReport(self.norm, self.weight is not None, grids, changes, self.tolerance)
        if not report.converged:
            worst = max(changes, key=changes.__getitem__)
            warn_accuracy(
                f"The fit of {worst} has not converged: its finest grid, of {grids[worst]} points an axis, still "
                f"changed it by {changes[worst]:.2g}, and the tolerance is {self.tolerance:g}. The law is too sharp "
                "for the domain: smooth it, shrink the Box, or use Quadrature()."
            )
        return ProjectedModel(swarm, kernels, psi, coefficients, report)

    def __repr__(self) -> str:
        given = {
            "norm": None if self.norm == 2 else self.norm,
            "log_norm": self.log_norm,
            "leader_kernels": self.leader_kernels,
        }
        parts = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"Projection({', '.join(parts + ['weight=...'] * (self.weight is not None))})"
