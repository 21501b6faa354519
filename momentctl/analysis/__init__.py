"""How far a model can be trusted: error bounds and validation."""

from momentctl.analysis.validation import validate
from momentctl.analysis.verdict import Validation

__all__ = ["Validation", "validate"]
