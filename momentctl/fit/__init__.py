"""From a swarm and kernels to a moment model."""

from momentctl.fit.limits import LogNormLimits
from momentctl.fit.mixture import Mixture
from momentctl.fit.projection import Projection
from momentctl.fit.quadrature import Quadrature
from momentctl.fit.reduction import reduce

__all__ = ["LogNormLimits", "Mixture", "Projection", "Quadrature", "reduce"]
