"""What the files of this folder read of a projected model, which itself imports them."""

from typing import Protocol

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.kernels.base import Kernels
from momentctl.models.projection.coefficients import Coefficients, Dependence, FitReport


class Projected(Protocol):
    """See `ProjectedModel`."""

    swarm: Swarm
    kernels: Kernels
    leader_kernels: Kernels
    report: FitReport
    dependence: Dependence

    @property
    def coefficients(self) -> Coefficients:
        """The tensors at the present parameters."""

    def field_matrix(self, positions: Array) -> Array:
        """Return the general field's matrix in orthonormal kernels."""
