"""Prove a bound on the mass in part of the domain.

A function p = c + λ·(χ − target) that is at least 1 on that part and at least 0 elsewhere has a mean above
the mass. A linear program on finitely many points proposes p. Raised by its deepest shortfall anywhere, p
is a proof, whatever the solver did. The points where it fell short join the next program, as in any
cutting-plane method.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError, warn_accuracy
from momentctl.core.progress import progress
from momentctl.kernels import Kernels
from momentctl.reconstruction.feasibility import LP_OPTIONS
from momentctl.reconstruction.minimum import lower_bound
from momentctl.reconstruction.patches import Patch

# The weight of ‖λ‖₁ in the program, stage by stage. Without it, a gathered crowd lets λ swing without end.
_REGULARIZATIONS = (1e-3, 1e-5, 1e-7, 1e-9)
_ROUNDS_PER_STAGE = 40
# The first program has this many points for each of its two heights.
_FIRST_POINTS = 300
# For each axis, the search ends within an absolute accuracy plus a share of the mass, or of the rest if that is
# less. The mass counts as at most a fifth.
_ABSOLUTE_ACCURACY = 2e-5
_RELATIVE_ACCURACY = 2e-3
_MOST_COUNTED_MASS = 0.2
# A bound that may be this far from the tightest earns a warning.
_LOOSE = 0.02
# The rounding of p, for each unit of ‖λ‖₁, and that of a cell's edge.
_ROUNDING = 1e-14
_EDGE_ROUNDING = 1e-12
# HiGHS loses its accuracy with larger costs. It needs a few iterations for each moment, and far more mean cycling.
_MOST_COST = 1e8
_ITERATIONS_PER_MOMENT = 200
_SPARE_ITERATIONS = 2000
_TINY = 1e-300


class MomentSet(NamedTuple):
    """The distributions on `support` whose moments in `basis` are `target + deviations @ e`, with every |eₖ| ≤ 1.

    The points `feasible` `(K, n)` can carry such moments.
    """

    basis: Kernels
    target: Array
    deviations: Array
    support: Patch
    feasible: Array


class _Certificate(NamedTuple):
    """The function p = constant + slopes·(χ − target)."""

    allowed: MomentSet
    constant: float
    slopes: Array

    def at(self, points: Array) -> Array:
        return self.constant + (self.allowed.basis(points) - self.allowed.target) @ self.slopes

    @property
    def steepness(self) -> float:
        return float(np.abs(self.slopes).sum())

    @property
    def greatest_mean(self) -> float:
        return self.constant + np.abs(self.slopes @ self.allowed.deviations).sum() + _ROUNDING * self.steepness


class _CuttingPlanes:
    """The linear program on the points so far: p must reach 1 on those of `patches`, and 0 on the others."""

    def __init__(self, allowed: MomentSet, patches: list[Patch]) -> None:
        self._allowed = allowed
        self._parts = [(allowed.support, 0.0)] + [(patch, 1.0) for patch in patches]
        self._offsets = np.zeros((0, len(allowed.target)))
        self._heights = np.zeros(0)
        for patch, height in self._parts:
            count = _FIRST_POINTS // (len(patches) if height else 1)
            self._add(_first_points(patch, allowed.feasible, count), height)

    def __len__(self) -> int:
        return len(self._heights)

    def propose(self, regularization: float) -> _Certificate | None:
        """Return the p with the least c + ‖λ·deviations‖₁ + regularization·‖λ‖₁, if the solver finds it.

        HiGHS gets the dual, whose unknowns are the points' masses, the moments' deviations, the regularization's
        slack, and last a violation either way that keeps the program feasible, at a cost.
        """
        deviations = self._allowed.deviations
        size = len(deviations)
        lengths = np.maximum(np.linalg.norm(deviations, axis=0), _TINY)
        identity = np.eye(size)
        moment_rows = np.hstack([self._offsets.T, deviations / lengths, identity, identity, -identity])
        mass_row = np.append(np.ones(len(self)), np.zeros(4 * size))
        violation_costs = np.full(2 * size, min(1 / regularization, _MOST_COST))
        either_way = [(-length, length) for length in [*lengths, *[regularization] * size]]
        solution = linprog(
            np.concatenate([-self._heights, np.zeros(2 * size), violation_costs]),
            A_eq=np.vstack([mass_row, moment_rows]),
            b_eq=np.append(1, np.zeros(size)),
            bounds=[(0, None)] * len(self) + either_way + [(0, None)] * (2 * size),
            options=LP_OPTIONS | {"maxiter": _ITERATIONS_PER_MOMENT * size + _SPARE_ITERATIONS},
        )
        if not solution.success:
            return None
        multipliers = -solution.eqlin.marginals
        return _Certificate(self._allowed, multipliers[0], multipliers[1:])

    def cut(self, certificate: _Certificate, accuracy: float) -> float:
        """Add points where `certificate` falls short, and return the most by which it does anywhere."""
        shortfall = 0.0
        for patch, height in self._parts:
            least, points = lower_bound(certificate.at, patch, height, accuracy)
            shortfall = max(shortfall, height - least)
            self._add(points, height)
        return shortfall

    def _add(self, points: Array, height: float) -> None:
        if len(points):
            self._offsets = np.vstack([self._offsets, self._allowed.basis(points) - self._allowed.target])
            self._heights = np.append(self._heights, np.full(len(points), height))


def greatest_mass(allowed: MomentSet, patches: list[Patch]) -> float:
    """Return a number that the mass in `patches` stays below, for every distribution that is `allowed`."""
    if not patches:
        return 0.0
    program = _CuttingPlanes(allowed, patches)
    bound = 1.0
    proposed = np.nan
    stage = 0
    rounds = 0
    with progress("Mass bounds", len(_REGULARIZATIONS)) as bar:
        while stage < len(_REGULARIZATIONS) and rounds < _ROUNDS_PER_STAGE:
            if (certificate := program.propose(_REGULARIZATIONS[stage])) is None:
                break
            rounds += 1
            proposed = certificate.greatest_mean
            counted = min(abs(proposed), abs(1 - proposed), _MOST_COUNTED_MASS)
            accuracy = (_ABSOLUTE_ACCURACY + _RELATIVE_ACCURACY * counted) * allowed.basis.domain.dimension
            known_points = len(program)
            if bound - proposed > accuracy:
                bound = min(bound, proposed + program.cut(certificate, accuracy / 2))
            if bound < accuracy:
                return bound
            # While the regularization distorts the value by more than the proof falls short, it must go first.
            is_last = stage == len(_REGULARIZATIONS) - 1
            distortion = 0 if is_last else _REGULARIZATIONS[stage] * certificate.steepness
            if bound - proposed <= max(accuracy, distortion) or len(program) == known_points:
                stage += 1
                rounds = 0
                bar.update(1)
    if np.isnan(proposed):
        raise SolverError("The linear program for the mass bounds failed. Use fewer kernels, or a larger tolerance.")
    if (slack := bound - max(proposed, 0)) > _LOOSE:
        warn_accuracy(
            f"A mass bound is safe, but may be {slack:.2g} from the tightest. "
            "Pass a small tolerance, or use fewer kernels."
        )
    return bound


def _first_points(patch: Patch, feasible: Array, count: int) -> Array:
    """Return those of `feasible` that lie on `patch`, and up to `count` more of its points."""
    reach = patch.halves * (1 + _EDGE_ROUNDING)
    covered = [(np.abs(point - patch.centers) <= reach).all(axis=1).any() for point in feasible]
    chosen = np.vstack([feasible[covered], np.random.default_rng(0).permutation(patch.centers)[:count]])
    return chosen[patch.holds(chosen)] if len(chosen) else chosen
