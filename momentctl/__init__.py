"""Steer a large population with a few leaders, through a small model of its moments."""

from momentctl import cases
from momentctl.agents import DoubleIntegrator, Leaders, SingleIntegrator, Swarm, Unicycle
from momentctl.core.domains import Ball, Box
from momentctl.core.errors import AccuracyWarning, InfeasibleError, InputError, SolverError
from momentctl.fit import Projection, Quadrature, reduce
from momentctl.kernels import (
    Centroid,
    Chebyshev,
    Covariance,
    Fourier,
    Gaussians,
    Kernels,
    Legendre,
    Mean,
    Monomials,
    Share,
)
from momentctl.models import MomentModel
from momentctl.tables import read_tracks

__all__ = [
    "AccuracyWarning",
    "Ball",
    "Box",
    "Centroid",
    "Chebyshev",
    "Covariance",
    "DoubleIntegrator",
    "Fourier",
    "Gaussians",
    "InfeasibleError",
    "InputError",
    "Kernels",
    "Leaders",
    "Legendre",
    "Mean",
    "MomentModel",
    "Monomials",
    "Projection",
    "Quadrature",
    "Share",
    "SingleIntegrator",
    "SolverError",
    "Swarm",
    "Unicycle",
    "cases",
    "read_tracks",
    "reduce",
]
