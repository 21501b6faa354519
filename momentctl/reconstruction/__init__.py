"""From moments back to the population: densities, and bounds on the mass in a region."""

from momentctl.reconstruction.bounds import MassBounds, mass_bounds
from momentctl.reconstruction.density import Density, reconstruct
from momentctl.reconstruction.methods import Functional, MaxEntropy, TotalVariation
from momentctl.reconstruction.possible import moment_gap

__all__ = [
    "Density",
    "Functional",
    "MassBounds",
    "MaxEntropy",
    "TotalVariation",
    "mass_bounds",
    "moment_gap",
    "reconstruct",
]
