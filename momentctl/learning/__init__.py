"""Learn a swarm's parameters, curves and noise from recorded tracks."""

from momentctl.learning.forecast import Forecast
from momentctl.learning.learn import learn
from momentctl.learning.result import LearntLaws

__all__ = ["Forecast", "LearntLaws", "learn"]
