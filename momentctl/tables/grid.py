"""Place the rows of a table in arrays over agents and times."""

import numpy as np

from momentctl.core.checks import Array, check_memory
from momentctl.core.immutable import Immutable
from momentctl.tables.rows import Indices
from momentctl.tables.source import Source


class Grid(Immutable):
    """Row k belongs to `ids[agent[k]]` at `time[k]`; `layers` arrays `(N, T)` will be filled."""

    def __init__(
        self,
        source: Source,
        lines: Indices,
        ids: np.ndarray,
        agent: Indices,
        time: Array,
        layers: int,
        duplicates: str,
    ) -> None:
        import pandas as pd

        step, self.time = pd.factorize(time + 0.0, sort=True)  # Adding zero turns -0.0 into 0.0.
        self._shape = len(ids), len(self.time)
        check_memory(
            f"{source.name}, with {len(ids)} ids at {len(self.time)} distinct times,",
            layers * len(ids) * len(self.time),
            "Split the file by time, drop columns, or round the times so that agents share them.",
        )
        place = agent * len(self.time) + step
        taken = np.zeros(len(ids) * len(self.time), bool)
        taken[place] = True
        repeats = np.count_nonzero(taken) < len(place)
        if repeats and duplicates == "error":
            again = pd.Series(place).duplicated().to_numpy()
            row = again.argmax()
            raise source.error(
                lines[row],
                f"id {ids[agent[row]]} at t = {time[row]:.12g} s repeats line "
                f"{lines[np.argmax(place == place[row])]} ({again.sum()} of {len(place)} rows are repeats). "
                "Pass duplicates='first', 'last' or 'mean'.",
            )
        self._place = place
        self._average = repeats and duplicates == "mean"
        keep = "last" if duplicates == "last" else "first"
        self._kept = ~pd.Series(place).duplicated(keep=keep).to_numpy() if repeats else slice(None)

    def positions(self, axes: list[Array]) -> Array:
        """Return the coordinates of the rows as `(N, d, T)`, NaN where there is no row."""
        positions = np.empty((self._shape[0], len(axes), self._shape[1]))
        for k, values in enumerate(axes):
            positions[:, k] = self._mean(values) if self._average else self.spread(values)
        positions.flags.writeable = False
        return positions

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return one value for each row as `(N, T)`, NaN or an empty text where there is no row."""
        table = np.full(self._shape, "" if values.dtype == object else np.nan, values.dtype)
        table.reshape(-1)[self._place[self._kept]] = values[self._kept]
        table.flags.writeable = False
        return table

    def _mean(self, values: Array) -> Array:
        known, size = ~np.isnan(values), self._shape[0] * self._shape[1]
        total = np.bincount(self._place[known], values[known], size)
        count = np.bincount(self._place[known], minlength=size)
        return np.divide(total, count, out=np.full(size, np.nan), where=count > 0).reshape(self._shape)
