"""Named signals against time, handed to python-control or to pandas to plot and process."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array

Named = Mapping[str, Array]
"""Histories `(T,)` by name."""


class Signals(NamedTuple):
    """The histories of a result at `time` `(T,)`."""

    time: Array
    outputs: Named
    inputs: Named
    states: Named

    def to_control(self, title: str) -> Any:
        """Return a `control.TimeResponseData`, which is never squeezed."""
        import control

        return control.TimeResponseData(
            np.array(self.time),
            _stacked(self.outputs),
            _stacked(self.states),
            _stacked(self.inputs),
            issiso=False,
            output_labels=list(self.outputs),
            state_labels=list(self.states) or None,
            input_labels=list(self.inputs) or None,
            title=title,
            sysname=title,
            squeeze=False,
        )

    def to_pandas(self) -> Any:
        """Return a data frame with a row for each time, and the columns time, outputs and inputs."""
        import pandas as pd

        return pd.DataFrame({"time": self.time, **self.outputs, **self.inputs})


def entry_names(stem: str, shape: Sequence[int]) -> list[str]:
    """Return a name for each entry of an array, row by row.

    Example:
        >>> entry_names("leader", (1, 2))
        ['leader0_0', 'leader0_1']
    """
    return [stem + "_".join(map(str, index)) for index in np.ndindex(*shape)]


def output_names(output: Any, shape: Sequence[int]) -> list[str]:
    """Return the names that `output` has for its entries, as kernels do, or else ones made from its type."""
    return getattr(output, "names", None) or entry_names(type(output).__name__.lower(), shape)


def named(*groups: tuple[Sequence[str], Array]) -> Named:
    """Return the rows of each `(names, values (..., T))` by name. A group whose names are taken gets a suffix."""
    found: dict[str, Array] = {}
    for place, (names, values) in enumerate(groups):
        suffix = f"_of_{place}" if found.keys() & set(names) else ""
        rows = values.reshape(len(names), values.shape[-1])
        # python-control reserves points in a signal's name, so only word characters are kept.
        found |= {re.sub(r"\W", "_", name) + suffix: row for name, row in zip(names, rows, strict=True)}
    return found


def result_signals(
    result: Any,
    outputs: Sequence[Any],
    input_names: Sequence[str] | None = None,
    traces: Sequence[tuple[str, Array, Array]] = (),
    states: Named | None = None,
) -> Signals:
    """Return `outputs` of `result`, its leaders' positions, each goal beside its reference, and its inputs."""
    measured = [result.measure(output) for output in outputs]
    groups = [(output_names(own, values.shape[:-1]), values) for own, values in zip(outputs, measured, strict=True)]
    groups.append((entry_names("leader", result.leaders.shape[:-1]), result.leaders))
    for k, (_, values, reference) in enumerate(traces):
        groups.append((entry_names(f"goal{k}_", values.shape[:-1]), values))
        groups.append((entry_names(f"reference{k}_", values.shape[:-1]), reference))
    inputs = named((input_names or entry_names("input", result.inputs.shape[:-1]), result.inputs))
    return Signals(result.time, named(*groups), inputs, states or {})


def _stacked(histories: Named) -> Array | None:
    """Return `histories` as `(count, T)`, or the `None` by which python-control means that there are none."""
    return np.array(list(histories.values())) if histories else None
