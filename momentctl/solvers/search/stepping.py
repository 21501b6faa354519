"""Choose the integrator's step by trying it, since the stiffness of a law shows only where the points go."""

from collections.abc import Callable

import numpy as np

from momentctl.core.checks import Array

# A roll-out takes at most this many Heun steps. A law that needs more is too stiff to be searched.
_MOST_STEPS = 4000
# This share of the probes must agree. The others may be chaotic, which no step resolves.
_AGREEING = 0.75


def choose_substeps(
    costs: Callable[[int], Array], intervals: int, error: float, least: int = 1, most: int = _MOST_STEPS
) -> int:
    """Return the fewest Heun steps in each of `intervals` at which twice as many change `costs` by at most `error`.

    `costs(substeps)` gives the costs of a few probes, and `error` is relative.
    """
    substeps = least
    while substeps < min(most, _MOST_STEPS // intervals):
        fine = costs(2 * substeps)
        with np.errstate(invalid="ignore"):
            close = np.abs(costs(substeps) - fine) <= error * np.abs(fine)
        if np.mean(close & np.isfinite(fine)) >= _AGREEING:
            break
        substeps += 1 + substeps // 3
    return substeps
