"""What a solver is given each time, and what it returns."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from momentctl.core.checks import Array
from momentctl.problem.constraint_set import ConstraintSet


@dataclass(frozen=True, eq=False)
class Task:
    """What changes from solve to solve; never change its arrays in place.

    With vₖ the r tracked entries of w at the end of step k, the cost is

        Σₖ ‖Rₖ (vₖ − referenceₖ)‖² + pricesₖ·vₖ + effort·uₖ² + smoothness·(uₖ − uₖ₋₁)² + pull·(uₖ − anchorₖ)².

    Attributes:
        start: The model's state, at `time`; a step lasts `dt`.
        conditions: The problem's constraints, as they stand and scaled to this task.
        references: `(N, r)`.
        roots: Rₖ, `(N, r, r)`.
        effort, smoothness, pull: `(inputs,)`.
        previous: The input before the first, `(inputs,)`.
        offsets: Added to the model's w, `(K + 1, size)`.
        margins: The value above zero that each row aims for, `(q,)` or `(K, q)`. A negative one waives the row.
        data: What moves or changes in the constraints, for each interval: `(K, data_size)`.
        anchor: `(N, inputs)`.
        prices: `(N, r)`. With them the cost may be negative.
        elapsed: The time since `previous` began to act, over which the first rate limit holds; `dt` by default.
        unstable: Whether the crowd is pushed, so that a descent must damp the states too, and keep to its feedback.
    """

    start: Array
    time: float
    dt: float
    conditions: ConstraintSet
    references: Array
    roots: Array
    effort: Array
    smoothness: Array
    previous: Array
    offsets: Array
    margins: Array
    data: Array
    pull: Array | float = 0.0
    anchor: Array | float = 0.0
    prices: Array | float = 0.0
    elapsed: float | None = None
    unstable: bool = False

    def nodes(self, dt: float | None = None) -> Array:
        """Return the times of the nodes, `(K + 1,)`, for steps of `dt`, by default the task's own."""
        return self.time + _grid((dt or self.dt) * len(self.references), len(self.offsets) - 1)

    def changes(self, inputs: Array) -> Array:
        """Return uₖ − uₖ₋₁, `(N, inputs)`."""
        return inputs - np.concatenate([self.previous[None], inputs[:-1]])

    def cost(self, tracked: Array, inputs: Array) -> tuple[float, Array]:
        """Return the cost of `tracked` `(N, r)` and `inputs` `(N, inputs)`, and the goals' flat residuals."""
        residuals = (self.roots @ (tracked - self.references)[:, :, None]).ravel()
        penalties = self.effort * inputs**2
        penalties += self.smoothness * self.changes(inputs) ** 2
        penalties += self.pull * (inputs - self.anchor) ** 2
        return float(residuals @ residuals + np.sum(self.prices * tracked) + penalties.sum()), residuals

    def magnitude(self, cost: float, tracked: Array) -> float:
        """Return a positive size for the `cost` of `tracked` `(N, r)`, for tolerances to be relative to."""
        priced = self.prices * tracked
        return float(cost - priced.sum() + np.abs(priced).sum())


class Solution(NamedTuple):
    """Inputs and what they lead to.

    Attributes:
        inputs: `(N, inputs)`, each held for `dt`.
        states: The moving states, `(K + 1, n)`.
        observed: w with its offsets, `(K + 1, size)`.
        rows: The constraints' rows without their margins, `(K, q)`; non-negative means satisfied.
        cost: That of the task, plus what the soft constraints cost.
        converged: Whether the solver found this to be a local optimum that keeps the hard rows.
        timed_out: Whether a deadline ended the work early.
    """

    inputs: Array
    states: Array
    observed: Array
    rows: Array
    cost: float
    dt: float
    converged: bool = False
    timed_out: bool = False


@lru_cache(maxsize=16)
def _grid(duration: float, intervals: int) -> Array:
    return np.arange(intervals + 1) * (duration / intervals)
