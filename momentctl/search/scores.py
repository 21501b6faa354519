"""What a batch of roll-outs gives."""

from typing import Any, NamedTuple

import numpy as np

from momentctl.core.checks import Array

NUMBERS = 5
"""The leading fields of `Scores`, which are one number for each sample."""


class Scores(NamedTuple):
    """What S roll-outs gave.

    Attributes:
        cost: `(S,)`; infinite if the roll-out diverged.
        violation: Of the hard rows, in scales: the worst, plus the mean over time of their sum. `(S,)`.
        contact: How far the walls have pushed the points, on average and summed over the axes, `(S,)`.
        undone, way_left: Under `Posts`, the means over time of how much of the task is undone, from 0 to 1, and of the
            points' distance from the pen, `(S,)`.
        midway: The centroid after half the steps, `(S, d)`.
        ends: The points at the end, `(S, n, states)`.
        inputs: `(S, N, inputs)`.
    """

    cost: Array
    violation: Array
    contact: Array
    undone: Array
    way_left: Array
    midway: Array
    ends: Array
    inputs: Array


def as_scores(scores: Any, ends: Any, inputs: Any) -> Scores:
    """Return the rows of `scores` `(NUMBERS + d, S)` by name. A roll-out that diverged gets an infinite cost."""
    table = np.array(scores, dtype=float)
    diverged = ~np.isfinite(table).all(axis=0)
    table[:, diverged] = 0
    table[0, diverged] = np.inf
    ends[diverged] = 0
    cost, violation, contact, undone, way_left = table[:NUMBERS]
    return Scores(cost, violation, contact, undone, way_left, table[NUMBERS:].T, ends, inputs)
