"""The method of the quadrature closure."""

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_count
from momentctl.core.errors import InputError
from momentctl.fit.method import ClosureMethod
from momentctl.kernels.base import Kernels
from momentctl.models.quadrature.model import MAX_NODES, QuadratureModel


class Quadrature(ClosureMethod):
    """Close the moments m = Σ wₐ φ(zₐ) on weighted nodes zₐ that move by the agents' own laws.

    Nothing is fitted in advance, so it takes every term of a swarm but its noise.

    Args:
        nodes: How many nodes, at most 400. The default is one for each kernel, which always suffices. With one
            for each agent, the model is the agents.

    Example:
        >>> import momentctl as mc
        >>> swarm = mc.cases.line()
        >>> mc.reduce(swarm, mc.Legendre(swarm.domain, 7), mc.Quadrature(nodes=4))
        QuadratureModel(Legendre(Box([-2.0], [2.0]), 7): 4 nodes; 8 states)
    """

    def __init__(self, nodes: int | None = None) -> None:
        self.nodes = None if nodes is None else as_count("nodes", nodes)

    def fit(self, swarm: Swarm, kernels: Kernels) -> QuadratureModel:
        if swarm.noise is not None:
            raise InputError(
                "Quadrature cannot model noise, as its nodes move deterministically, and the swarm has noise. "
                "Use Mixture(), or reduce swarm.replace(noise=None) to neglect it."
            )
        # By Carathéodory's theorem M moments need at most M nodes, and one more if the mass is not among them.
        nodes = self.nodes or kernels.size + (kernels.constant is None)
        if nodes > MAX_NODES:
            raise InputError(f"nodes must be at most {MAX_NODES}, got {nodes}. Pass Quadrature(nodes=...) with fewer.")
        return QuadratureModel(swarm, kernels, nodes)

    def __repr__(self) -> str:
        return f"Quadrature({'' if self.nodes is None else f'nodes={self.nodes}'})"
