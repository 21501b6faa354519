"""The method of the mixture closure."""

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_count, check_memory
from momentctl.core.errors import InputError
from momentctl.fit.method import ClosureMethod
from momentctl.kernels.base import Kernels
from momentctl.models.mixture.components import entry_count
from momentctl.models.mixture.model import MAX_COMPONENTS, MAX_ORDER, MixtureModel

# Building the Jacobian holds about this many numbers for each of its entries, in the tables that assemble it.
_FLOATS_PER_JACOBIAN_ENTRY = 200


class Mixture(ClosureMethod):
    """Close the moments on weighted Gaussians, Σ wₐ N(mₐ, Pₐ). It takes every term of a swarm, noise included.

    Each component's mean moves by its agents' mean rate, and its covariance by Ṗ = J P + P Jᵀ + σσᵀ, where J is
    the mean Jacobian. On n axes the population has K n (n + 3)/2 states. Nothing is fitted in advance, and the
    kernels only say which moments are read.

    Args:
        components: The number K of Gaussians, at most 64. Each value of a discrete trait needs one at least.
        order: The cubature's order, from 2 to 12. In the plane a component has 2·order² points. Raise it if a
            law varies over much less than a component's width.

    Example:
        Noise and a pull to the centre settle at the variance σ²/2:

        >>> import momentctl as mc
        >>> line = mc.Box(-3, 3)
        >>> swarm = mc.Swarm(line, drift=lambda x: -x, noise=1)
        >>> model = mc.reduce(swarm, mc.Legendre(line, 2), mc.Mixture(1))
        >>> model.simulate([0, 20], agents=[[2.0]]).measure(mc.Covariance()).round(6)
        array([[[0. , 0.5]]])
    """

    def __init__(self, components: int = 6, *, order: int = 4) -> None:
        self.components = as_count("components", components)
        self.order = as_count("order", order, least=2)
        if self.components > MAX_COMPONENTS:
            raise InputError(f"components must be at most {MAX_COMPONENTS}, got {components}. Pass fewer.")
        if self.order > MAX_ORDER:
            raise InputError(f"order must be at most {MAX_ORDER}, got {order}. Add components instead.")

    def fit(self, swarm: Swarm, kernels: Kernels) -> MixtureModel:
        size = self.components * entry_count(swarm.states.dimension)
        what = f"{self.components} Gaussians on {swarm.states.dimension} axes"
        check_memory(what, _FLOATS_PER_JACOBIAN_ENTRY * size**2, "Pass fewer components.")
        return MixtureModel(swarm, kernels, self.components, self.order)

    def __repr__(self) -> str:
        return f"Mixture({self.components}{'' if self.order == Mixture().order else f', order={self.order}'})"
