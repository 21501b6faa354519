"""Lay out a quadratic program in stages, for `solver.c`.

It minimises, over the inputs u₀ … of N stages,

    Σₖ linearₖ·zₖ + ½ Σᵢ stiffnessₖᵢ (Sₖ zₖ)ᵢ² + ½ damping·zₖ² + ½ Σᵢ min(0, valueₖᵢ + (Gₖ zₖ)ᵢ)² / complianceₖᵢ,

where zₖ = (xₖ, uₖ), xₖ₊₁ = Fₖ zₖ and x₀ = 0. The `transitions` are the Fₖᵀ.

The last sum stands for the constraints value + G z ≥ 0. Each may be violated by its compliance times its
multiplier. So the program always has one solution, also if constraints conflict or repeat each other, and a soft
constraint differs from a hard one only in that number. The rows and the cost should be of order 1.

The results are the `step` z, the values that it has `reached`, the `multipliers`, and the `objective` without the last
sum. The `gains` are the derivative of the optimal uₖ in xₖ.
"""

import numpy as np
from scipy import sparse

from momentctl.core.checks import Array
from momentctl.native import Struct, aligned_zeros
from momentctl.native.source import padded

# A row with more than this share of its entries filled is quicker in whole vectors than entry by entry.
_DENSE_SHARE = 1 / 3
# A round of the active-set method takes in this many rows for each input of the horizon, within these limits.
_BATCH_SHARE = 0.15
_BATCHES = (8, 96)
# With more active rows than this, the interior-point method is quicker.
_MOST_ACTIVE = 600

POOL = ("effects", "coupling", "factor", "new_effects", "new_coupling")
"""The large arrays of the active set. They hold nothing from one program to the next."""


def program_struct(
    stages: int, inputs: int, pattern: sparse.csr_array, constraints: int, transitions: Array | None = None
) -> Struct:
    """Return the `Program` whose first `constraints` rows G, and the rows S below them, have that `pattern`.

    `transitions` are padded arrays that exist already, of which the last for each stage is to be used.
    """
    rows, size = pattern.shape
    is_dense = np.diff(pattern.indptr) > _DENSE_SHARE * size
    scattered = sparse.csr_array(pattern[np.flatnonzero(~is_dense)])
    scattered.sort_indices()
    if transitions is None:
        transitions = aligned_zeros(stages, size, padded(size - inputs))
    stride = transitions.size // stages
    total = stages * constraints
    all_inputs = stages * inputs
    batch = padded(int(np.clip(_BATCH_SHARE * all_inputs, *_BATCHES)))
    # The last limit keeps the pool's memory within twice that of the stages, and so linear in their number.
    capacity = padded(min(all_inputs + batch, total, _MOST_ACTIVE, 2 * size * padded(size) // inputs))
    return Struct(
        "Program",
        stages=stages,
        states=size - inputs,
        inputs=inputs,
        constraints=constraints,
        row_count=rows,
        dense_count=is_dense.sum(),
        entries=scattered.nnz,
        transition_stride=stride,
        active_set=Struct("ActiveSet", capacity=capacity, batch=batch, size=size, all_inputs=all_inputs, total=total),
        interior_point=Struct("InteriorPoint", stages=stages, size=size, row_count=rows, total=total),
        order=np.argsort(is_dense, kind="stable"),
        starts=scattered.indptr,
        columns=scattered.indices,
        transitions=transitions.ravel()[stride - transitions[0].size :],
    )
