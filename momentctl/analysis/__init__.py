"""How far a model can be trusted: error bounds and validation."""

from momentctl.analysis.bound_result import ErrorBound
from momentctl.analysis.bounds import error_bound
from momentctl.analysis.choice import Selection
from momentctl.analysis.estimate import ErrorEstimate, estimate_error
from momentctl.analysis.sampling import MonteCarlo, monte_carlo
from momentctl.analysis.scenario import Scenario
from momentctl.analysis.selection import select_model
from momentctl.analysis.validation import validate
from momentctl.analysis.verdict import Validation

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
