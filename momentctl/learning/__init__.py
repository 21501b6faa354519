"""Learn a swarm's parameters, curves and noise from recorded tracks.

Start at `learn`, which runs the `stages` of a fit and returns a `result`. That makes a `forecast`. They rest on:

- `recordings`: tracks to checked and cleaned arrays;
- `costs`: how badly given values explain those;
- `regression`: the values of least cost, their errors, and which of them the data support.
"""

from momentctl.learning.forecast import Forecast
from momentctl.learning.learn import learn
from momentctl.learning.result import LearntLaws

__all__ = ["Forecast", "LearntLaws", "learn"]
