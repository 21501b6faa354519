"""From measurements to a model's state."""

from momentctl.estimation.estimator import DirectEstimator, Estimator
from momentctl.estimation.kalman import KalmanFilter
from momentctl.estimation.uncertainty import Uncertainty

__all__ = ["DirectEstimator", "Estimator", "KalmanFilter", "Uncertainty"]
