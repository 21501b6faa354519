"""Place the rows of tables in arrays over agents and times."""

import numpy as np

from momentctl.core.checks import Array, check_memory
from momentctl.core.immutable import Immutable
from momentctl.tables.columns import Indices


class Grid(Immutable):
    """Row k belongs to agent number `agent[k]` of `count`, at `time[k]`; `layers` arrays `(N, T)` will be filled.

    Attributes:
        time: The distinct times, `(T,)`.
        repeats: The rows that have the agent and the time of an earlier one.
    """

    def __init__(self, name: str, count: int, agent: Indices, time: Array, layers: int, duplicates: str) -> None:
        import pandas as pd

        step, self.time = pd.factorize(time + 0.0, sort=True)  # Adding zero turns -0.0 into 0.0.
        self._shape = (count, len(self.time))
        check_memory(
            f"{name}, with {count} ids at {len(self.time)} distinct times,",
            layers * count * len(self.time),
            "Split the file by time, drop columns, or round the times so that agents share them.",
        )
        place = agent * len(self.time) + step
        taken = np.zeros(count * len(self.time), bool)
        taken[place] = True
        has_repeats = np.count_nonzero(taken) < len(place)
        place.flags.writeable = False  # So that it is stored without a copy.
        self._place = place
        self.repeats = np.flatnonzero(pd.Series(place).duplicated() if has_repeats else [])
        self._average = has_repeats and duplicates == "mean"
        keep = "last" if duplicates == "last" else "first"
        self._kept = ~pd.Series(place).duplicated(keep=keep).to_numpy() if has_repeats else slice(None)

    def first_like(self, row: int) -> int:
        """Return the first row that has the agent and the time of `row`."""
        return int(np.argmax(self._place == self._place[row]))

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
        known = ~np.isnan(values)
        size = self._shape[0] * self._shape[1]
        total = np.bincount(self._place[known], values[known], size)
        count = np.bincount(self._place[known], minlength=size)
        return np.divide(total, count, out=np.full(size, np.nan), where=count > 0).reshape(self._shape)
