"""What a selection tried, and what it chose."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from momentctl.core.errors import SolverError
from momentctl.kernels.outputs import Output
from momentctl.models import MomentModel
from momentctl.plotting.panels import one_panel


@dataclass(frozen=True)
class Trial:
    """One row of a selection's table.

    Attributes:
        name: The candidate, in words.
        closure: "projection", "weighted" or "quadrature"; "given" for a model that the caller passed.
        states: Its cost: the number of the population's states that move.
        status: "chosen", "too coarse", "failed the check", "diverged" or "refused".
        errors: Each output's largest error on the scenarios that choose; infinite if there was no result.
        check: Likewise on the held-out scenario, or `None` if it was not run.
        excess: The largest of all those errors, as a multiple of its tolerance.
        note: The error that stopped the candidate, or the warnings that it gave.
    """

    name: str
    closure: str
    states: int
    status: str
    errors: tuple[float, ...]
    check: tuple[float, ...] | None
    excess: float
    note: str = field(default="", compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `select_model`. Print it for the verdict and the table.

    Attributes:
        trials: What was tried, cheapest first. It ends with the winner, if there is one.
        outputs, tolerances: What was asked for.
        fluctuations: About how far noise alone moves each output in the first scenario. No model follows that.
        closest: The model that came nearest to the tolerances, or `None` if none ran to the end.
    """

    trials: tuple[Trial, ...]
    outputs: tuple[Output, ...]
    tolerances: tuple[float, ...]
    fluctuations: tuple[float, ...]
    closest: MomentModel | None

    @property
    def found(self) -> bool:
        """Whether a model met the tolerances."""
        return self.trials[-1].status == "chosen"

    @property
    def model(self) -> MomentModel:
        """The cheapest model that met the tolerances. It raises a `SolverError` if none did."""
        if not self.found or self.closest is None:
            raise SolverError(self.verdict)
        return self.closest

    @property
    def verdict(self) -> str:
        """A few sentences that name the winner and how it was checked, or say that there is none."""
        best = min(self.trials, key=lambda trial: trial.excess)
        if self.closest is None:
            return f"No model is good enough: all {len(self.trials)} diverged or were refused. {best.note}"
        if not self.found:
            floor = max(np.divide(self.fluctuations, self.tolerances))
            remedy = (
                f"Noise alone moves the agents by about {floor:.2g} times it, which no model can follow. Loosen it."
                if floor > 1
                else "Loosen it, raise max_states, or take `.closest` as it is."
            )
            return (
                f"No model is good enough: the closest of {len(self.trials)} ({best.name}) is off by "
                f"{best.excess:.3g} times the tolerance. {remedy}"
            )
        text = f"Chosen: {best.name}, with {best.states} states, at {best.excess:.2g} of the tolerance."
        if best.check is None:
            return f"{text} It is unchecked, as there was one scenario. Pass more."
        text += " It passed the check on the last scenario."
        if rejected := sum(trial.status == "failed the check" for trial in self.trials):
            text += f" That check rejected {rejected} before it, so confirm the choice with monte_carlo."
        return text

    @property
    def table(self) -> str:
        """The trials in aligned columns: each output's error, and after a slash that of the check."""
        names = [type(output).__name__ for output in self.outputs]
        rows = [["model", "states", *(f"{n} ≤ {t:g}" for n, t in zip(names, self.tolerances, strict=True)), "result"]]
        for trial in self.trials:
            checks = [f" / {error:.2g}" for error in trial.check] if trial.check else [""] * len(names)
            errors = [f"{error:.2g}{check}" for error, check in zip(trial.errors, checks, strict=True)]
            rows.append([trial.name, str(trial.states), *errors, trial.status + " *" * bool(trial.note)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + ["* has a note in .trials"] * any(trial.note for trial in self.trials))

    def plot(self, ax: Any = None) -> Any:
        """Draw each closure's error against its cost, and return the axes drawn on."""
        ax = one_panel(ax)
        for closure in dict.fromkeys(trial.closure for trial in self.trials):
            rows = [trial for trial in self.trials if trial.closure == closure]
            excess = [max(row.excess, 1e-12) if np.isfinite(row.excess) else np.nan for row in rows]
            ax.plot([row.states for row in rows], excess, "o-", ms=4, label=closure)
        ax.axhline(1, color="grey", lw=0.8, label="tolerance")
        if self.found:
            winner = self.trials[-1]
            ax.plot(winner.states, max(winner.excess, 1e-12), "ko", ms=11, mfc="none", label="chosen")
        ax.set(xlabel="states", ylabel="largest error / tolerance", yscale="log")
        ax.legend(fontsize="small")
        return ax

    def __repr__(self) -> str:
        return f"{self.verdict}\n{self.table}"
