"""Solve a `StageProgram` in NumPy. `solver.c` is the same algorithm, and a test compares the two.

Near the last solution, the constraints that bind are those that bind already. So the solver first guesses the active
set, and corrects all of it at once a few times (the primal–dual active-set method). That is exact and needs one to
three Riccati recursions, but it may cycle. If it does not settle, Mehrotra's interior-point method takes over, which
needs about ten whatever the number of active constraints.
"""

import numpy as np

from momentctl.core.checks import Array
from momentctl.solvers.qp.program import Outcome, StageProgram
from momentctl.solvers.qp.riccati import Riccati

NEARLY_ACTIVE = 1e-4
"""A row whose value is below this is guessed to be active."""

VIOLATED = -1e-7
"""An inactive row joins the active set below this value. Rounding alone then adds none."""

FAR = 1e3
"""A row with a larger value cannot be reached in a step that the linearisation still describes, and is ignored."""

GUESSES = 6
"""The most active sets that are tried. From the third on, the number of wrong rows must fall."""

HOPELESS = 2
"""A guess that violates more rows than this for each stage is too far off to be corrected."""

FIRST_SLACK = 0.03
FIRST_PRODUCT = 1e-4
PER_VIOLATION = 0.3
"""The interior-point method starts with slacks of at least the first of these. Slack × multiplier is the second, plus
the third times the worst violation."""

STALLED = 0.15
BOOST = 30.0
"""A step shorter than the first of these means that the multipliers are far too small, as when rows conflict. They
would grow by only a few percent in each iteration, so they are multiplied by the second."""

TO_BOUNDARY = 0.995
"""The share of the way to the boundary that a step may go."""

RELATIVE_GAP = 1e-3
ABSOLUTE_GAP = 1e-10
"""It ends once the duality gap is below this plus `RELATIVE_GAP` of the objective. The next step mends the rest."""

RESIDUAL = 2e-4
"""And only once this share of the first infeasibility is left, which is within the tolerance of a hard row."""


class NumpySolver:
    """Solves `program` as it stands at each call."""

    def __init__(self, program: StageProgram) -> None:
        self._program = program
        self._riccati = Riccati(program)

    def __call__(self, limit: int, rough: bool = False) -> Outcome:
        """Fill the program's results, with at most `limit` Riccati recursions.

        If `rough`, a corrected guess that is feasible and lowers the objective will do, though it holds some rows that
        should be released. Releasing them takes a recursion for each few, and a controller's next step goes on with it.
        """
        self._limit = limit
        self._count = 0
        try:
            with np.errstate(all="ignore"):
                self._riccati.load()
                finished = self._active_set(rough) or self._interior_point()
                return Outcome(self._riccati.objective(), self._count, finished)
        except np.linalg.LinAlgError:
            return Outcome(np.nan, self._count, False)

    def gains(self) -> Array:
        """Return the derivative of the optimal uₖ in xₖ, with the active constraints held, `(N, inputs, states)`."""
        return self._program.gains

    def _factor(self, stiffness: Array) -> None:
        self._count += 1
        if not self._riccati.factor(stiffness):
            raise np.linalg.LinAlgError

    def _active_set(self, rough: bool) -> bool:
        """Try the rows that bind already and corrections of them, and return whether one was right."""
        program = self._program
        active = program.values < NEARLY_ACTIVE
        last_wrong = 0
        for guess in range(min(GUESSES, self._limit - self._count)):
            stiffness = active / program.compliance
            self._factor(stiffness)
            changes = self._riccati.solve(np.where(active, -stiffness * program.values, 0))
            np.add(program.values, changes, out=program.reached)
            program.multipliers[:] = np.where(active, np.maximum(-stiffness * program.reached, 0), 0)
            wanted = program.reached < np.where(active, 0, VIOLATED)
            wrong = int(np.count_nonzero(wanted != active))
            added = np.count_nonzero(wanted & ~active)
            if wrong == 0 or (rough and guess > 0 and added == 0 and self._riccati.objective() <= 0):
                return True
            if (guess > 1 and wrong >= last_wrong) or added > HOPELESS * program.stages:
                break
            active = wanted
            last_wrong = wrong
        return False

    def _interior_point(self) -> bool:
        """Solve value + G y + compliance·λ = s with s·λ → 0, by Mehrotra's predictor and corrector."""
        program = self._program
        live = program.values < FAR
        if self._count >= self._limit or not live.any():
            return False
        values = program.values[live]
        compliance = program.compliance[live]
        slacks = np.maximum(values, FIRST_SLACK)
        multipliers = (FIRST_PRODUCT - PER_VIOLATION * min(values.min(), 0)) / slacks
        step = np.zeros(program.step.shape)
        changes = np.zeros(live.shape)
        spread = np.zeros(live.shape)
        residual = 1.0
        finished = False

        def newton(products: Array) -> tuple[Array, Array, Array]:
            """Return G y and the changes of s and λ that make s·λ equal to `products`, to first order."""
            shift = products / multipliers
            spread[live] = forces = stiffness * (slacks + shift - values)
            new_changes = self._riccati.solve(spread)
            by_multipliers = forces - stiffness * new_changes[live] - multipliers
            return new_changes, shift - slacks - slacks / multipliers * by_multipliers, by_multipliers

        def longest(by_slacks: Array, by_multipliers: Array) -> float:
            return 1 / max(1.0, (-by_slacks / slacks).max(), (-by_multipliers / multipliers).max())

        length = 1.0
        while not finished and self._count < self._limit:
            if length < STALLED and residual > RESIDUAL:
                multipliers = BOOST * multipliers
                residual = 1.0
            spread[live] = stiffness = 1 / (compliance + slacks / multipliers)
            self._factor(spread)
            gap = slacks @ multipliers
            _, by_slacks, by_multipliers = newton(np.zeros(len(slacks)))
            length = longest(by_slacks, by_multipliers)
            centering = ((slacks + length * by_slacks) @ (multipliers + length * by_multipliers) / gap) ** 3
            products = centering * gap / len(slacks) - length * by_slacks * by_multipliers
            new_changes, by_slacks, by_multipliers = newton(products)
            length = longest(by_slacks / TO_BOUNDARY, by_multipliers / TO_BOUNDARY)
            slacks = slacks + length * by_slacks
            multipliers = multipliers + length * by_multipliers
            changes += length * (new_changes - changes)
            step += length * (program.step - step)
            program.step[:] = step
            residual *= 1 - length
            allowed = ABSOLUTE_GAP + RELATIVE_GAP * abs(self._riccati.objective())
            finished = bool(residual <= RESIDUAL and slacks @ multipliers <= allowed)
        np.add(program.values, changes, out=program.reached)
        program.multipliers[:] = 0
        program.multipliers[live] = multipliers
        return finished
