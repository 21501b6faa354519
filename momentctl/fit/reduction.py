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
    """Return a small model of the moments m = mean of φ(xᵢ) over the agents of `swarm`.

    Their rate is the mean of ∇φ·ẋ, which depends on more than m. The `method` closes that gap.

    Args:
        swarm: The agents' laws.
        kernels: The M kernels φ, on `swarm.states`.
        method: `Projection()`, `Quadrature()` or `Mixture()`.

    Example:
        >>> import momentctl as mc
        >>> line = mc.Box(-2, 2)
        >>> model = mc.reduce(mc.Swarm(line, drift=lambda x: -x), mc.Monomials(line, 2))
        >>> model.simulate([0, 1], agents=[[0.5], [1.5]]).moments[:, -1].round(4)
        array([1.    , 0.3679, 0.1692])
    """
    as_instance("swarm", swarm, Swarm, "Swarm(domain, ...)")
    as_instance("method", method, ClosureMethod, "Projection(), Quadrature() or Mixture()")
    return method.fit(swarm, check_kernels("kernels", kernels, swarm.states))
