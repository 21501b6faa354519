"""Fisher's scoring, or Gauss–Newton, within bounds and with a ridge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.optimize import lsq_linear

from momentctl.core.checks import Array
from momentctl.learning.unknowns import Unknowns

LEAST_RIDGE = 1e-9
"""This share of each unknown's own information is added to it, so that two that act alike still get a solution."""

_MOST_PASSES = 20
# Levenberg and Marquardt's damping: where it starts after a failed step, its factor, and where it gives up.
_FIRST_DAMPING = 0.1
_DAMPING_FACTOR = 10.0
_MOST_DAMPING = 10.0
# A step that does not lower the cost must shorten the next step to this share, and raise the cost by no more than
# this much for each residual.
_CONTRACTION = 0.8
_COST_SLACK = 0.01


class Score:
    """A cost, with its derivatives summed in each of B blocks of time.

    Attributes:
        cost: Half the sum of the squared residuals, and whatever else the caller adds.
        count: The number of those residuals.
        pulls: Minus the gradient, `(B, q)`.
        informations: The Gauss–Newton Hessian, `(B, q, q)`.
    """

    def __init__(self, blocks: int, size: int) -> None:
        self.cost = 0.0
        self.count = 0
        self.pulls = np.zeros((blocks, size))
        self.informations = np.zeros((blocks, size, size))

    def add(self, blocks: Array, residuals: Array, design: Array, *, costs: bool = True) -> None:
        """Add `residuals` `(K, d)` in `blocks` `(K,)`. `design` `(K, d, r)` is how the last r unknowns lower them."""
        if costs:
            self.cost += np.sum(residuals**2) / 2
            self.count += residuals.size
        size = design.shape[-1]
        for first, last in pairwise(np.flatnonzero(np.diff(blocks, prepend=-1, append=-1)) if size else []):
            rows = design[first:last].reshape(-1, size)
            self.pulls[blocks[first], -size:] += residuals[first:last].ravel() @ rows
            self.informations[blocks[first], -size:, -size:] += rows.T @ rows


Objective = Callable[[Array], Score]


@dataclass(frozen=True, eq=False)
class Iterate:
    """The quadratic model about `values` `(q,)` of a cost plus ½ sᵀ·ridge·s, where s = values − rest."""

    unknowns: Unknowns
    values: Array
    score: Score
    ridge: Array

    @property
    def cost(self) -> float:
        """The cost with its penalty."""
        offsets = self.values - self.unknowns.rest
        return float(self.score.cost + offsets @ self.ridge @ offsets / 2)

    @property
    def pull(self) -> Array:
        """Minus its gradient, `(q,)`."""
        return self.score.pulls.sum(axis=0) - self.ridge @ (self.values - self.unknowns.rest)

    @property
    def hessian(self) -> Array:
        """Its Hessian, `(q, q)`."""
        return self.score.informations.sum(axis=0) + self.ridge

    def step(self, bounds: Unknowns | None = None, damping: float = 0.0) -> Array:
        """Return the step to the minimum of the model within `bounds`, by default those of one trusted step."""
        bounds = bounds or self.unknowns.trusted(self.values)
        hessian = self.hessian
        scale = np.sqrt(np.diag(hessian))
        free = bounds.free & (scale > 0)
        step = self.values.clip(bounds.lower, bounds.upper) - self.values
        step[free] = 0
        if free.any():
            scale = scale[free]
            scaled = hessian[np.ix_(free, free)] / np.outer(scale, scale)
            factor = np.linalg.cholesky(scaled + (LEAST_RIDGE + damping) * np.eye(len(scale)))
            target = np.linalg.solve(factor, (self.pull - hessian @ step)[free] / scale)
            limits = ((bounds.lower - self.values)[free] * scale, (bounds.upper - self.values)[free] * scale)
            step[free] = lsq_linear(factor.T, target, limits, method="bvls").x / scale
        return step

    def remaining(self) -> float:
        """Return the length of the next step, in the standard errors that independent residuals would give."""
        step = self.step()
        return float(np.sqrt(max(step @ self.hessian @ step, 0.0)))

    def moved(self, objective: Objective, values: Array) -> "Iterate | None":
        """Return the model of `objective` about `values`, or `None` if the laws or the filter break down there."""
        values = values.clip(self.unknowns.lower, self.unknowns.upper)
        score = evaluate(objective, values)
        return None if score is None else replace(self, values=values, score=score)


def evaluate(objective: Objective, values: Array) -> Score | None:
    """Return the score at `values`, or `None` if it is not finite."""
    try:
        with np.errstate(all="ignore"):
            score = objective(values)
    except np.linalg.LinAlgError:
        return None
    return score if np.isfinite(score.cost) and np.isfinite(score.informations).all() else None


def minimize(objective: Objective, iterate: Iterate, tolerance: float) -> Iterate:
    """Iterate until the next step is shorter than `tolerance` standard errors, or no step helps."""
    damping = 0.0
    for _ in range(_MOST_PASSES):
        if iterate.remaining() < tolerance or damping > _MOST_DAMPING:
            break
        trial = iterate.moved(objective, iterate.values + iterate.step(damping=damping))
        if trial is not None and _is_better(trial, iterate):
            iterate = trial
            damping = damping / _DAMPING_FACTOR if damping > _FIRST_DAMPING else 0.0
        else:
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
    return iterate


def _is_better(trial: Iterate, last: Iterate) -> bool:
    """Tell whether the cost fell, or else the pull.

    The filter's pull leaves out how the parameters change its gain and its weights. It is still zero on average at
    the true values, but near its root the cost may rise a little along it.
    """
    rise = trial.cost - last.cost
    return rise < 0 or (rise < _COST_SLACK * last.score.count and trial.remaining() < _CONTRACTION * last.remaining())
