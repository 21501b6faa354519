"""Names for axes and signals. Leaders count from 0, as in arrays and in error messages."""

import re
from collections.abc import Sequence

import numpy as np

CENTROID = "Centroid()"
COVARIANCE = "Covariance()"
LEADER_POSITIONS = "LeaderPositions()"

_LETTERS = "xyz"


def axis_name(axis: int, dimension: int) -> str:
    """Return "x", "y" or "z", or the axis's index where there are more than three."""
    return _LETTERS[axis] if dimension <= len(_LETTERS) else f"x[{axis}]"


def signal_label(signal: str) -> str:
    """Return a few words for the output whose `repr` is `signal`. A plain name stays as it is.

    Example:
        >>> [signal_label(signal) for signal in ("Centroid()", "Share(Ball([0.0], 1.0))", "Mean(speed)")]
        ['centroid', 'share inside', 'mean of speed']
    """
    kind, bracket, argument = signal.removesuffix(")").partition("(")
    if not bracket:
        return signal
    if kind == "Mean" and argument.isidentifier():
        return f"mean of {argument.replace('_', ' ').strip()}"
    if kind == "Share":
        return "share inside"
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", kind).lower()


def entry_labels(signal: str, shape: Sequence[int]) -> dict[int, str]:
    """Return flat index → name, for those entries of the output `signal` that are worth drawing.

    Example:
        >>> entry_labels("Covariance()", (2, 2))
        {0: 'covariance, xx', 1: 'covariance, xy', 3: 'covariance, yy'}
    """
    label = signal_label(signal)
    entries = list(enumerate(np.ndindex(*shape)))
    if len(entries) == 1:
        return {0: label}
    axes = [axis_name(axis, shape[-1]) for axis in range(shape[-1])]
    if signal == CENTROID:
        return {k: f"{label}, {axes[i]}" for k, (i,) in entries}
    if signal == COVARIANCE:
        return {k: f"{label}, {axes[i]}{axes[j]}" for k, (i, j) in entries if i <= j}
    if signal == LEADER_POSITIONS:
        return {k: f"leader {j}, {axes[i]}" for k, (j, i) in entries}
    return {k: f"{label}, {', '.join(map(str, index))}" for k, index in entries}


def input_labels(names: Sequence[str], leader_states: int, dimension: int) -> list[str]:
    """Return a label for each of a swarm's `input_names`, given the number of states of one leader.

    Example:
        >>> input_labels(["u0_0", "u0_1", "common0", "gain"], leader_states=2, dimension=2)
        ['leader 0, x', 'leader 0, y', 'common input 0', 'gain']
    """
    own = [re.fullmatch(r"u(\d+)_(\d+)", name) for name in names]
    each = max((int(match[2]) + 1 for match in own if match), default=0)
    # Chains of integrators have one input along each axis. The inputs of other leaders go by number.
    along_axes = each == dimension and leader_states % dimension == 0
    labels = []
    for name, match in zip(names, own, strict=True):
        if match is None:
            labels.append(re.sub(r"^common(\d+)$", r"common input \1", name))
        else:
            entry = axis_name(int(match[2]), dimension) if along_axes else f"input {match[2]}"
            labels.append(f"leader {match[1]}, {entry}")
    return labels
