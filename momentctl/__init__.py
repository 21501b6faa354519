"""Steer a large population with a few leaders, through a small model of its moments."""

from momentctl import cases
from momentctl.agents import DoubleIntegrator, Leaders, SingleIntegrator, Swarm, Unicycle, solve_vlasov, wasserstein
from momentctl.analysis import Scenario, error_bound, estimate_error, monte_carlo, select_model, validate
from momentctl.core.errors import AccuracyWarning, CompilerWarning, InfeasibleError, InputError, SolverError
from momentctl.core.parameters import Curve, Input, Parameter, Time
from momentctl.core.regions import Ball, Box, Polygon, Region
from momentctl.estimation import KalmanFilter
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
from momentctl.problem import Gather, Minimize
from momentctl.reconstruction import Functional, MaxEntropy, TotalVariation, mass_bounds, moment_gap, reconstruct
from momentctl.tables import Tracks, read_tracks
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

__version__ = "0.3.0"
from momentctl.fit import Mixture
from momentctl.learning import learn

__all__ = [
    "MPC",
    "AccuracyWarning",
    "Avoid",
    "Ball",
    "Box",
    "Centroid",
    "Chebyshev",
    "CompilerWarning",
    "Covariance",
    "Curve",
    "Distribution",
    "DoubleIntegrator",
    "Formation",
    "Fourier",
    "Functional",
    "Gather",
    "Gaussians",
    "InfeasibleError",
    "Input",
    "InputError",
    "KalmanFilter",
    "Kernels",
    "LeaderPositions",
    "Leaders",
    "Legendre",
    "Limit",
    "LogNormLimits",
    "MaxEntropy",
    "Mean",
    "Minimize",
    "Mixture",
    "MomentModel",
    "Monomials",
    "Parameter",
    "Plan",
    "Polygon",
    "Projection",
    "Quadrature",
    "Reach",
    "Region",
    "Scenario",
    "Separation",
    "Share",
    "SingleIntegrator",
    "SolverError",
    "Swarm",
    "Time",
    "TotalVariation",
    "Track",
    "Tracks",
    "Unicycle",
    "Waypoints",
    "cases",
    "check_path",
    "closed_loop",
    "error_bound",
    "estimate_error",
    "learn",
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
