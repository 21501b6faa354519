"""How well an estimator knows the population and its laws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.tracing import point_text


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """Standard deviations of an estimate's errors.

    Attributes:
        centroid: Of the mean position, `(d,)`. On a periodic axis, of the mean direction, as a length.
        covariance: Of each entry of the positions' covariance, `(d, d)`.
        parameters: Name → that of each parameter that is estimated, in its own shape.
    """

    centroid: Array
    covariance: Array
    parameters: dict[str, Any]

    def __repr__(self) -> str:
        named = "".join(f", {name} ± {np.max(deviation):.2g}" for name, deviation in self.parameters.items())
        centroid = point_text(np.array([float(f"{entry:.2g}") for entry in self.centroid]))
        return f"Uncertainty(centroid ± {centroid}, covariance ± {self.covariance.max():.2g}{named})"
