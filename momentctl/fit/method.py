"""What every closure's method of reduction offers."""

from abc import ABC, abstractmethod

import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_instance
from momentctl.core.domains import Box
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable
from momentctl.kernels.base import Kernels
from momentctl.models.model import MomentModel


class ClosureMethod(Immutable, ABC):
    """A way to close the moment equations."""

    @abstractmethod
    def fit(self, swarm: Swarm, kernels: Kernels) -> MomentModel:
        """Return the model, for arguments that `reduce` has checked."""


Method = ClosureMethod
"""Another name of `ClosureMethod`, which closures written outside the package may import."""


def check_kernels(name: str, kernels: Kernels, domain: Box) -> Kernels:
    """Return the argument `name` if it holds kernels on `domain` that join up at its periodic ends."""
    as_instance(name, kernels, Kernels, "Legendre(domain, degree)")
    if kernels.domain != domain:
        raise InputError(f"{name} must be on the swarm's domain {domain!r}, got {kernels.domain!r}. Build them on it.")
    for axis in np.flatnonzero(domain.periodic):
        lower, upper = domain.sample(20), domain.sample(20)
        lower[:, axis], upper[:, axis] = domain.lower[axis], domain.upper[axis]
        if not np.allclose(kernels.orthonormal(lower), kernels.orthonormal(upper), atol=1e-6):
            raise InputError(f"{name} must be periodic along axis {axis}, got {kernels!r}. Use Fourier kernels.")
    return kernels
