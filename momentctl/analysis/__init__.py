"""How far a model can be trusted: validation, error bounds and estimates, and the choice of a model."""

from momentctl.analysis.bound import ErrorBound, error_bound
from momentctl.analysis.estimate import ErrorEstimate, estimate_error
from momentctl.analysis.monte_carlo_study import MonteCarlo, monte_carlo
from momentctl.analysis.scenario import Scenario
from momentctl.analysis.selection import Selection, select_model
from momentctl.analysis.validation import Validation, validate

__all__ = [
    "ErrorBound",
    "ErrorEstimate",
    "MonteCarlo",
    "Scenario",
    "Selection",
    "Validation",
    "error_bound",
    "estimate_error",
    "monte_carlo",
    "select_model",
    "validate",
]
