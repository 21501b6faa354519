"""Prove a bound on the mass in part of the domain.

A function p = c + λ·(χ − target) that is at least 1 on that part and at least 0 elsewhere has a mean above
the mass. A linear program on finitely many points proposes p. Raised by its deepest shortfall anywhere, p
is a proof, whatever the solver did. The points where it fell short join the next program.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from momentctl.core.checks import Array
from momentctl.core.errors import SolverError, warn_accuracy
from momentctl.core.progress import progress
from momentctl.kernels import Kernels
from momentctl.reconstruction.floor import floor
from momentctl.reconstruction.patches import Patch, whole
from momentctl.reconstruction.tolerance import LP_OPTIONS

_PRICES = (1e-3, 1e-5, 1e-7, 1e-9)
"""What a unit of ‖λ‖₁ costs at each stage. Without a price, a gathered crowd lets λ swing without end."""

_ROUNDS = 40
_LOOSE = 0.02


class _Certificate(NamedTuple):
    basis: Kernels
    target: Array
    constant: float
    slopes: Array

    def at(self, points: Array) -> Array:
        return self.constant + (self.basis(points) - self.target) @ self.slopes


def greatest_mass(basis: Kernels, target: Array, doubt: Array, patches: list[Patch], seeds: Array) -> float:
    """Return a bound on the mass in `patches`, for moments `target + doubt @ e` with every |eₖ| ≤ 1.

    `seeds` `(K, d)` are points that can carry such moments.
    """
    if not patches:
        return 0.0
    parts = [(whole(basis), 0.0)] + [(patch, 1.0) for patch in patches]
    starts = [_start(patch, seeds, 300 // (len(patches) if height else 1)) for patch, height in parts]
    offsets = basis(np.vstack(starts)) - target
    heights = np.repeat([height for _, height in parts], [len(points) for points in starts])
    bound, value, stage, rounds = 1.0, np.nan, 0, 0
    with progress("Mass bounds", len(_PRICES)) as bar:
        while stage < len(_PRICES) and rounds < _ROUNDS:
            if (solution := _propose(offsets, heights, doubt, _PRICES[stage])) is None:
                break
            certificate = _Certificate(basis, target, solution[0], solution[1:])
            steepness = np.abs(certificate.slopes).sum()
            value = certificate.constant + np.abs(certificate.slopes @ doubt).sum() + 1e-14 * steepness
            accuracy = (2e-5 + 2e-3 * min(abs(value), abs(1 - value), 0.2)) * basis.domain.dimension
            known, rounds = len(heights), rounds + 1
            if bound - value > accuracy:
                shortfall = 0.0
                for patch, height in parts:
                    least, points = floor(certificate.at, patch, height, accuracy / 2)
                    shortfall = max(shortfall, height - least)
                    if len(points):
                        offsets = np.vstack([offsets, basis(points) - target])
                        heights = np.append(heights, np.full(len(points), height))
                bound = min(bound, value + shortfall)
            if bound < accuracy:
                return bound
            # While the price distorts the value by more than the proof falls short, the price must go first.
            last = stage == len(_PRICES) - 1
            if bound - value <= max(accuracy, 0 if last else _PRICES[stage] * steepness) or len(heights) == known:
                stage, rounds = stage + 1, 0
                bar.update(1)
    if np.isnan(value):
        raise SolverError("The linear program for the mass bounds failed. Use fewer kernels, or a larger tolerance.")
    if bound - max(value, 0) > _LOOSE:
        warn_accuracy(
            f"A mass bound is safe, but may be {bound - max(value, 0):.2g} from the tightest. "
            "Pass a small tolerance, or use fewer kernels."
        )
    return bound


def _propose(offsets: Array, heights: Array, doubt: Array, price: float) -> Array | None:
    """Return (c, λ) with the least c + ‖λ·doubt‖₁ + price·‖λ‖₁ such that c + offsets·λ ≥ heights, if solved.

    HiGHS gets the dual, whose unknowns are masses. Its last columns keep it feasible, at a cost.
    """
    size, lengths = len(doubt), np.maximum(np.linalg.norm(doubt, axis=0), 1e-300)
    identity = np.eye(size)
    rows = np.hstack([offsets.T, doubt / lengths, identity, identity, -identity])
    either_way = [(-length, length) for length in lengths] + [(-price, price)] * size
    solution = linprog(
        np.concatenate([-heights, np.zeros(2 * size), np.full(2 * size, min(1 / price, 1e8))]),
        A_eq=np.vstack([np.append(np.ones(len(heights)), np.zeros(4 * size)), rows]),
        b_eq=np.append(1, np.zeros(size)),
        bounds=[(0, None)] * len(heights) + either_way + [(0, None)] * (2 * size),
        options=LP_OPTIONS | {"maxiter": 200 * (size + 10)},
    )
    return -solution.eqlin.marginals if solution.success else None


def _start(patch: Patch, seeds: Array, count: int) -> Array:
    """Return the `seeds` that lie on `patch`, and up to `count` more of its points."""
    covered = [(np.abs(seed - patch.centers) <= patch.halves * (1 + 1e-12)).all(axis=1).any() for seed in seeds]
    chosen = np.vstack([seeds[covered], np.random.default_rng(0).permutation(patch.centers)[:count]])
    return chosen[patch.holds(chosen)]
