"""An error bound over time, with its ingredients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from momentctl.core.checks import Array, as_array
from momentctl.core.errors import InputError
from momentctl.plotting.panels import one_panel

_SYMBOLS = {"nu": "ν[A]", "beta": "β", "tau": "τ", "bilinear": "bilinear", "residual": "residual"}


@dataclass(frozen=True, eq=False, repr=False)
class ErrorBound:
    """A bound on the norm of `weight` times the error in the moments.

    Attributes:
        time: Since the start, `(T,)`.
        nu, beta, tau, bilinear: The greatest log-norms of the drift, the interaction, the leaders and the common
            input; 0 for an absent term.
        residual: The norm of the rows' largest residuals, summed over the terms.
        initial_error: The norm of the error at the start.
        fluctuation: The strength of the noise in the moments of finitely many agents, or 0.
        size: The norm of the largest moments that a population in the domain can have.
        norm, weight: 1, 2 or infinity, and `(M, M)`.
        without_mass: Whether the total mass, which has no error, was left out of the log-norms.
        sampled: The ingredients that are maxima over a fine grid. The others are rigorous up to rounding.
        assumptions: What must hold for the bound to hold.
    """

    time: Array
    nu: float
    beta: float
    tau: float
    bilinear: float
    residual: float
    initial_error: float
    fluctuation: float
    size: float
    norm: float
    weight: Array
    without_mass: bool
    sampled: tuple[str, ...]
    assumptions: tuple[str, ...]

    @property
    def rate(self) -> float:
        """The rate ζ at which errors may grow: the sum of the log-norms."""
        return self.nu + self.beta + self.tau + self.bilinear

    @property
    def values(self) -> Array:
        """The bound, `(T,)`; infinite where it passes the largest float."""
        t, total = self.time, np.zeros(len(self.time))
        with np.errstate(over="ignore", under="ignore"):
            parts = (
                (self.initial_error, np.exp(self.rate * t)),
                (self.residual, t * exprel(self.rate * t)),
                (self.fluctuation, np.sqrt(t * exprel(2 * self.rate * t))),
            )
            return sum((factor * growth for factor, growth in parts if factor), total)

    @property
    def ceiling(self) -> float:
        """A bound for all time; as a rule it is infinite unless the rate is negative."""
        if self.rate < 0:
            return max(self.initial_error, self.residual / -self.rate) + self.fluctuation / (-2 * self.rate) ** 0.5
        grows = self.residual or self.fluctuation or (self.rate and self.initial_error)
        return np.inf if grows else self.initial_error

    @property
    def useless_from(self) -> float | None:
        """The first of the times at which the bound exceeds the size of the moments themselves, or `None`."""
        beyond = self.values > self.size
        return float(self.time[beyond.argmax()]) if beyond.any() else None

    def distance(self, errors: ArrayLike) -> Array:
        """Return the bound's norm of `errors` in the moments, `(M, T)`, as `(T,)`, to compare with `values`."""
        array = as_array("errors", errors)
        if array.ndim not in (1, 2) or len(array) != len(self.weight):
            raise InputError(f"errors must have shape ({len(self.weight)}, T), got {array.shape}. Put time last.")
        return np.linalg.norm(self.weight @ array, self.norm, axis=0)

    def plot(self, ax: Any = None) -> Any:
        """Draw the bound and the size of the moments against time, and return the axes."""
        ax = one_panel(ax)
        ax.semilogy(self.time, np.clip(self.values, 1e-17 * self.size, 1e9 * self.size), label="bound")
        ax.axhline(self.size, color="grey", ls="--", label="largest possible moments")
        low = np.min(self.values, where=self.values > 0, initial=self.size)
        ax.set(xlabel="time", ylabel="error in the moments", ylim=(low / 10, 1e3 * self.size))
        ax.legend(fontsize="small")
        return ax

    def __repr__(self) -> str:
        weighted = "" if np.array_equal(self.weight, np.eye(len(self.weight))) else "weighted "
        kind = "root mean square error" if self.fluctuation else "error"
        parts = [
            f"{symbol} = {getattr(self, name):.4g} ({'sampled' if name in self.sampled else 'rigorous'})"
            for name, symbol in _SYMBOLS.items()
            if name != "bilinear" or self.bilinear
        ]
        lines = [
            f"ErrorBound: {kind} at most {self.values[-1]:.3g} at t = {self.time[-1]:g}, "
            f"in the {weighted}{self.norm:g}-norm",
            f"rate {self.rate:.4g}{' without the mass' * self.without_mass}: {', '.join(parts)}",
            f"It holds while {', and '.join(self.assumptions)}.",
        ]
        if self.ceiling < np.inf:
            lines.append(f"It stays below {self.ceiling:.3g} for all time.")
        if self.useless_from is not None:
            lines.append(
                f"From t = {self.useless_from:.4g} it says nothing, as it exceeds the size of the moments themselves "
                f"({self.size:.3g}). Use validate to measure the error."
            )
        return "\n  ".join(lines)
