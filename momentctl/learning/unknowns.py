"""What is being fitted, and what is known of each entry before the data are seen."""

from dataclasses import dataclass, replace

import numpy as np

from momentctl.core.checks import Array
from momentctl.core.externals import Externals

# A variance falls by at most this factor in a step. At zero, the filter would trust a wrong model completely.
_FASTEST_FALL = 30.0
# A constant inside a nonlinear term moves by at most these multiples of its size, towards zero and away from it.
# Further steps are where a length changes its sign or a term flattens out, and the fit does not come back.
_INWARD = 0.7
_OUTWARD = 2.0
# Its size counts as at least this share of its starting value, so that it can cross zero.
_LEAST_SIZE = 0.2


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The q unknowns: the swarm's flat parameters, and after them any variances. Each array is `(q,)`.

    Attributes:
        lower: The least value.
        upper: The greatest.
        rest: The value where the data say nothing: zero if that removes a term, and else the starting value.
        linear: Whether the laws are affine in it.
        variance: Whether it is a variance.
        curves: The entries of each `Curve`.
    """

    lower: Array
    upper: Array
    rest: Array
    linear: Array
    variance: Array
    curves: tuple[slice, ...]

    @classmethod
    def of(cls, externals: Externals, linear: Array) -> "Unknowns":
        """Return the parameters of `externals`, of which the laws are affine in those marked `linear`."""
        rest = np.where(linear, 0.0, externals.vector)
        linear = linear.copy()
        for name, curve in externals.curves.items():
            rest[externals.slices[name]] = curve.beyond or 0.0
            linear[externals.slices[name]] = True
        rest = rest.clip(externals.lower, externals.upper)
        curves = tuple(externals.slices[name] for name in externals.curves)
        return cls(externals.lower, externals.upper, rest, linear, np.zeros(len(rest), bool), curves)

    def with_variances(self, least: Array) -> "Unknowns":
        """Return these unknowns followed by variances of at least `least`."""
        ones = np.ones(len(least), bool)
        return Unknowns(
            np.append(self.lower, least),
            np.append(self.upper, np.inf * ones),
            np.append(self.rest, least),
            np.append(self.linear, ~ones),
            np.append(self.variance, ones),
            self.curves,
        )

    def holding(self, held: Array) -> "Unknowns":
        """Return these unknowns with those marked `held` fixed at rest."""
        lower = np.where(held, self.rest, self.lower)
        return replace(self, lower=lower, upper=np.where(held, self.rest, self.upper))

    @property
    def free(self) -> Array:
        """Which may change."""
        return self.lower < self.upper

    def trusted(self, values: Array) -> "Unknowns":
        """Return these unknowns with their bounds narrowed to one step from `values`."""
        size = np.maximum(np.abs(values), _LEAST_SIZE * np.abs(self.rest))
        size = np.where(self.linear | (self.rest == 0), np.inf, size)
        lower = values - size * np.where(values > 0, _INWARD, _OUTWARD)
        upper = values + size * np.where(values > 0, _OUTWARD, _INWARD)
        lower = np.where(self.variance, values / _FASTEST_FALL, lower)
        upper = np.where(self.variance, np.inf, upper)
        return replace(self, lower=np.maximum(lower, self.lower), upper=np.minimum(upper, self.upper))
