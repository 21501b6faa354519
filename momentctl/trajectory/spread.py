"""How a plan fares under other draws of the noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.plotting.overview import Trace
from momentctl.storage.container import Record, Tree, listed


class Spread(NamedTuple):
    """The replays of a plan with S seeds, the plan's own first.

    Attributes:
        costs: `(S,)`.
        ends: For each goal, its output at the end, `(S, *shape)`.
        held: Whether each replay kept the hard constraints and met the goals that must be met, `(S,)`.
    """

    costs: Array
    ends: tuple[Array, ...]
    held: Array

    def lines(self, traces: Sequence[Trace]) -> list[str]:
        """Return the lines of a summary. `traces` name the goals."""
        seeds = f"holds for {np.count_nonzero(self.held)} of {len(self.held)} seeds of the noise"
        lines = [f"{seeds}, at costs from {self.costs.min():.3g} to {self.costs.max():.3g}"]
        for trace, ends in zip(traces, self.ends, strict=True):
            if ends[0].size == 1:
                lines.append(f"{trace.name}: ends between {ends.min():.3g} and {ends.max():.3g}")
            else:
                deviation = np.sqrt(ends.var(axis=0, ddof=1).sum())
                lines.append(f"{trace.name}: its end has a standard deviation of {deviation:.2g}")
        return lines

    def record(self) -> Tree:
        """Return the entries in a saved file."""
        return {"costs": self.costs, "held": self.held, "ends": listed([{"values": ends} for ends in self.ends])}

    @classmethod
    def from_record(cls, record: Record, traces: Sequence[Trace]) -> "Spread":
        """Return what `record` wrote for the goals of `traces`."""
        costs = record.floats("costs", None)
        goals = record.items("ends")
        if len(costs) < 2 or len(goals) != len(traces):
            raise record.fault("ends", "have two seeds for each goal")
        pairs = zip(goals, traces, strict=True)
        ends = tuple(goal.floats("values", len(costs), *trace.values.shape[:-1]) for goal, trace in pairs)
        return cls(costs, ends, record.array("held", costs.shape, "b"))
