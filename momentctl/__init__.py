"""Steer a large population with a few leaders, through a small model of its moments."""

from momentctl import cases
from momentctl.agents import DoubleIntegrator, Leaders, SingleIntegrator, Swarm, Unicycle, solve_vlasov, wasserstein
from momentctl.analysis import Scenario, error_bound, estimate_error, monte_carlo, select_model, validate
from momentctl.core.regions import Ball, Box
from momentctl.core.errors import AccuracyWarning, InfeasibleError, InputError, SolverError
from momentctl.fit import LogNormLimits, Projection, Quadrature, reduce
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
from momentctl.loading import load
from momentctl.models import MomentModel
from momentctl.mpc import MPC, closed_loop
from momentctl.reconstruction import Functional, MaxEntropy, TotalVariation, mass_bounds, moment_gap, reconstruct
from momentctl.tables import read_tracks
from momentctl.trajectory import (
    Avoid,
    Distribution,
    Formation,
    LeaderPositions,
    Limit,
    Plan,
    Reach,
    Separation,
    Track,
    Waypoints,
    check_path,
    plan,
)
from momentctl.core.regions import Polygon, Region
from momentctl.core.parameters import Parameter, Curve, Input, Time
from momentctl.core.errors import CompilerWarning
from momentctl.problem import Gather, Minimize
from momentctl.tables import Tracks

__all__ = [
    "Tracks",
    "Gather",
    "Minimize",
    "CompilerWarning",
    "Parameter",
    "Curve",
    "Input",
    "Time",
    "Polygon",
    "Region",
    "MPC",
    "AccuracyWarning",
    "Avoid",
    "Ball",
    "Box",
    "Centroid",
    "Chebyshev",
    "Covariance",
    "Distribution",
    "DoubleIntegrator",
    "Formation",
    "Fourier",
    "Functional",
    "Gaussians",
    "InfeasibleError",
    "InputError",
    "Kernels",
    "LeaderPositions",
    "Leaders",
    "Legendre",
    "Limit",
    "LogNormLimits",
    "MaxEntropy",
    "Mean",
    "MomentModel",
    "Monomials",
    "Plan",
    "Projection",
    "Quadrature",
    "Reach",
    "Scenario",
    "Separation",
    "Share",
    "SingleIntegrator",
    "SolverError",
    "Swarm",
    "TotalVariation",
    "Track",
    "Unicycle",
    "Waypoints",
    "cases",
    "check_path",
    "closed_loop",
    "error_bound",
    "estimate_error",
    "load",
    "mass_bounds",
    "moment_gap",
    "monte_carlo",
    "plan",
    "read_tracks",
    "reconstruct",
    "reduce",
    "select_model",
    "solve_vlasov",
    "validate",
    "wasserstein",
]
