"""What every closure's method of reduction offers."""

from abc import ABC, abstractmethod

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_instance
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.core.regions import Box
from momentctl.kernels.base import Kernels
from momentctl.models.model import MomentModel


class ClosureMethod(Immutable, ABC):
    """A way to close the moment equations."""

    @abstractmethod
    def fit(self, swarm: Swarm, kernels: Kernels) -> MomentModel:
        """Return the model, for arguments that `reduce` has checked."""


Method = ClosureMethod
"""Another name of `ClosureMethod`, which closures written outside the package may import."""


def check_kernels(name: str, kernels: Kernels, box: Box) -> Kernels:
    """Return the argument `name` if it holds kernels on `box`, a swarm's domain or its whole states."""
    whole_states = box.positions is not box
    as_instance(name, kernels, Kernels, f"Legendre({'swarm.states' if whole_states else 'domain'}, degree)")
    if kernels.domain != box:
        wanted = "whole states" if whole_states else "domain"
        raise InputError(
            f"{name} must be on the swarm's {wanted} {box!r}, got {kernels.domain!r}. "
            f"Build them on swarm.{'states' if whole_states else 'domain'}."
        )
    return kernels
