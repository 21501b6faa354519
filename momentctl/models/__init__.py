"""Moment models as CasADi systems: their simulation, file format and export."""

from momentctl.models.closure import Parts, Reduced
from momentctl.models.mixture.model import MixtureModel
from momentctl.models.model import MomentModel
from momentctl.models.projection.model import ProjectedModel
from momentctl.models.quadrature.model import QuadratureModel
from momentctl.models.response import ModelResponse

__all__ = ["MixtureModel", "ModelResponse", "MomentModel", "Parts", "ProjectedModel", "QuadratureModel", "Reduced"]
