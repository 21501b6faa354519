"""The method of the quadrature closure."""

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_count
from momentctl.core.errors import InputError
from momentctl.fit.method import ClosureMethod
from momentctl.kernels.base import Kernels
from momentctl.models.quadrature.model import MAX_NODES, QuadratureModel


class Quadrature(ClosureMethod):
    """Close the moments on weighted nodes that move by the agents' own laws. Nothing is fitted in advance.

    Args:
        nodes: How many nodes, at most 400. The default is one for each kernel, which always suffices.
    """

    def __init__(self, nodes: int | None = None) -> None:
        self.nodes = None if nodes is None else as_count("nodes", nodes)

    def fit(self, swarm: Swarm, kernels: Kernels) -> QuadratureModel:
        if swarm.noise is not None:
            raise InputError(
                "Quadrature cannot model noise, as its nodes move deterministically, and the swarm has noise. "
                "Use Projection(), or reduce swarm.replace(noise=None) to neglect it."
            )
        nodes = self.nodes or kernels.size + (kernels.constant is None)
        if nodes > MAX_NODES:
            raise InputError(f"nodes must be at most {MAX_NODES}, got {nodes}. Pass Quadrature(nodes=...) with fewer.")
        return QuadratureModel(swarm, kernels, nodes)

    def __repr__(self) -> str:
        return f"Quadrature({'' if self.nodes is None else f'nodes={self.nodes}'})"
