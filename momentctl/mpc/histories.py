"""What a run keeps of the controller's own view: its estimates, and the model's nodes or Gaussians."""

from dataclasses import dataclass

from momentctl.core.checks import Array
from momentctl.storage.container import Record, Tree, listed, text_array


@dataclass(frozen=True, eq=False, repr=False)
class Estimated:
    """One quantity as a filter estimated it at each of S steps.

    Attributes:
        values: `(..., S)`.
        deviations: The standard deviation of each value's error, likewise.
        actual: The simulated plant's own values, likewise, if it has any.
    """

    name: str
    values: Array
    deviations: Array
    actual: Array | None

    def record(self) -> Tree:
        """Return the entries of a saved file."""
        return {**vars(self), "name": text_array([self.name])[0]}

    @classmethod
    def from_record(cls, record: Record, steps: int) -> "Estimated":
        """Return what `record` wrote."""
        shape = (*record.array("values", None).shape[:-1], steps)
        actual = record.floats("actual", *shape) if "actual" in record else None
        return cls(record.text("name"), record.floats("values", *shape), record.floats("deviations", *shape), actual)

    def __repr__(self) -> str:
        if self.values.ndim > 1:
            return (
                f"{self.name}: {self.values[..., -1].size} values, last within ± {self.deviations[..., -1].max():.2g}"
            )
        actual = "" if self.actual is None else f" (the plant has {self.actual[-1]:.4g})"
        return f"{self.name}: {self.values[-1]:.4g} ± {self.deviations[-1]:.2g}{actual}"


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """What a filter made of the plant at each step: the `centroid`, the `covariance`, and `parameters` by name."""

    centroid: Estimated
    covariance: Estimated
    parameters: dict[str, Estimated]

    def record(self) -> Tree:
        """Return the entries of a saved file."""
        return {
            "centroid": self.centroid.record(),
            "covariance": self.covariance.record(),
            "parameters": listed([each.record() for each in self.parameters.values()]),
        }

    @classmethod
    def from_record(cls, record: Record, steps: int) -> "Estimates":
        """Return what `record` wrote."""
        centroid, covariance = (Estimated.from_record(record[name], steps) for name in ("centroid", "covariance"))
        parameters = [Estimated.from_record(item, steps) for item in record.items("parameters")]
        return cls(centroid, covariance, {each.name: each for each in parameters})

    def __repr__(self) -> str:
        return f"Estimates({'; '.join(map(repr, (self.centroid, self.covariance, *self.parameters.values())))})"


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """The n nodes or Gaussians that the model started from at each of S steps. An unused one has weight zero.

    Attributes:
        weights: `(n, S)`.
        positions: The nodes, or the Gaussians' means, `(n, d, S)`.
        covariances: Those of the Gaussians' positions, `(n, d, d, S)`; `None` for nodes.
    """

    weights: Array
    positions: Array
    covariances: Array | None

    def record(self) -> Tree:
        """Return the entries of a saved file."""
        return dict(vars(self))

    @classmethod
    def from_record(cls, record: Record, dimension: int, steps: int) -> "Components":
        """Return what `record` wrote."""
        weights = record.floats("weights", None, steps)
        shape = (len(weights), dimension)
        covariances = record.floats("covariances", *shape, dimension, steps) if "covariances" in record else None
        return cls(weights, record.floats("positions", *shape, steps), covariances)

    def __repr__(self) -> str:
        kind = "nodes" if self.covariances is None else "Gaussians"
        return f"Components({len(self.weights)} {kind} at {self.weights.shape[1]} steps)"
