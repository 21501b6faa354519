"""Sort agents by their discrete traits, by `kinds.c`."""

from typing import NamedTuple

import numpy as np

from momentctl.clouds.clustering import as_rows, clusters_struct
from momentctl.clouds.points import Indices
from momentctl.core.checks import Array
from momentctl.native import Struct, installed

# Agents of any further kind count as the nearest of these.
_MOST_KINDS = 256


class Kinds(NamedTuple):
    """The `axes` of the state that are discrete, and the kind of each agent."""

    axes: Indices
    labels: Indices


def kinds_struct(width: int, first_trait: int) -> Struct | None:
    """Return the `Kinds` of `kinds.c` for whole states of that `width`, or `None` if they have no trait."""
    if first_trait == width:
        return None
    clusters = clusters_struct(width, _MOST_KINDS, _MOST_KINDS)
    return Struct("Kinds", width=width, first_trait=first_trait, capacity=_MOST_KINDS, clusters=clusters)


def find_kinds(agents: Array, first_trait: int) -> Kinds | None:
    """Return the kinds of `agents` `(N, states)`, or `None` if no trait is discrete."""
    kinds = kinds_struct(agents.shape[1], first_trait)
    labels = np.zeros(len(agents), dtype=np.longlong)
    if kinds is None or not installed("reduction").function("label_kinds", int)(kinds, *as_rows(agents, None), labels):
        return None
    return Kinds(np.flatnonzero(kinds.scales), labels.astype(np.intp))
