"""The one call that reduces a swarm."""

from typing import overload

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_instance
from momentctl.fit.method import ClosureMethod, check_kernels
from momentctl.fit.mixture import Mixture
from momentctl.fit.projection import Projection
from momentctl.fit.quadrature import Quadrature
from momentctl.kernels.base import Kernels
from momentctl.models import MixtureModel, MomentModel, ProjectedModel, QuadratureModel

_LEAST_SQUARES = Projection()


@overload
def reduce(swarm: Swarm, kernels: Kernels, method: Projection = ...) -> ProjectedModel: ...
@overload
def reduce(swarm: Swarm, kernels: Kernels, method: Quadrature) -> QuadratureModel: ...
@overload
def reduce(swarm: Swarm, kernels: Kernels, method: Mixture) -> MixtureModel: ...
@overload
def reduce(swarm: Swarm, kernels: Kernels, method: ClosureMethod) -> MomentModel: ...
def reduce(swarm: Swarm, kernels: Kernels, method: ClosureMethod = _LEAST_SQUARES) -> MomentModel:
    """Return a model of the moments of `swarm` in `kernels`, closed by `Projection`, `Quadrature` or `Mixture`."""
    as_instance("swarm", swarm, Swarm, "Swarm(domain, ...)")
    as_instance("method", method, ClosureMethod, "Projection(), Quadrature() or Mixture()")
    return method.fit(swarm, check_kernels("kernels", kernels, swarm.domain))
