"""From measurements to a model's state."""

from momentctl.estimation.estimator import DirectEstimator, Estimator

__all__ = ["DirectEstimator", "Estimator"]
