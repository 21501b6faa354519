"""Kernel families φ, whose means are the moments, and the outputs that are read from a population."""

from momentctl.kernels.base import Kernels
from momentctl.kernels.gaussians import Gaussians
from momentctl.kernels.outputs import Centroid, Covariance, Mean, Output, Share
from momentctl.kernels.products import Chebyshev, Fourier, Legendre, Monomials

__all__ = [
    "Centroid",
    "Chebyshev",
    "Covariance",
    "Fourier",
    "Gaussians",
    "Kernels",
    "Legendre",
    "Mean",
    "Monomials",
    "Output",
    "Share",
]
