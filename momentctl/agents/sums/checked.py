"""Choose a fast interaction sum, and check every value that it gives against the direct sum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentctl.agents.sums.direct import DirectSum
from momentctl.agents.sums.mesh import MeshSum, depends_on_difference
from momentctl.agents.sums.spectral import SpectralSum
from momentctl.core.checks import Array
from momentctl.core.domains import Box
from momentctl.core.graph import Graph

SUMMATIONS = ("auto", "direct", "fast")
SUM_TOLERANCE = 1e-4
MOST_FOR_DIRECT = 2000
"""The most agents that `summation="auto"` always sums directly."""

_SAMPLES = 24
_SAMPLES_TO_CHOOSE = 128
_LEAST_BUDGET = 3e7


@dataclass(frozen=True)
class SumReport:
    """How the interaction was summed.

    Attributes:
        evaluations: How often each of "direct", "mesh" and "spectral" gave the sum; empty without interaction.
        error: The largest relative error that a check found in a sum that was used.
    """

    evaluations: dict[str, int]
    error: float

    @property
    def method(self) -> str:
        """The sums that ran, the most used first, such as "mesh" or "mesh+direct"; or else "none"."""
        return "+".join(sorted(self.evaluations, key=lambda name: -self.evaluations[name])) or "none"


class CheckedSum:
    """The interaction sum of one run. It keeps its scheme while that passes, and so stays smooth in time.

    The error is the root mean square of fast less direct, over fresh random agents and the outermost ones,
    relative to that of the direct sum. A scheme is chosen at a quarter of `tolerance` and dropped at a half.
    If none passes for less work than the direct sum, that serves, and the search is repeated ever more rarely.
    """

    def __init__(self, direct: DirectSum, domain: Box, count: int, summation: str, tolerance: float) -> None:
        self._direct, self._domain, self._tolerance = direct, domain, tolerance
        self._budget = max(count**2 * _pair_cost(direct.law) / 2, _LEAST_BUDGET if summation == "fast" else 0)
        is_direct = (
            direct.law.size != domain.dimension
            or summation == "direct"
            or (summation == "auto" and count <= MOST_FOR_DIRECT)
        )
        self._next_search = np.inf if is_direct else 0
        self._scheme: MeshSum | SpectralSum | None = None
        self._middle = domain.center
        self._rng = np.random.default_rng(0)
        self._evaluations: dict[str, int] = {}
        self._error = 0.0

    @cached_property
    def _law_size(self) -> float:
        return _rms(self._direct.law(self._domain.sample(500), self._domain.sample(500, seed=1)))

    @property
    def report(self) -> SumReport:
        """What has run so far."""
        return SumReport(dict(self._evaluations), self._error)

    def __call__(self, agents: Array, direct: DirectSum | None = None) -> Array:
        """Return (1/N) Σⱼ g(xᵢ, xⱼ) for `agents` `(N, d)`, as `(N, d)`."""
        if direct is not None and direct is not self._direct:
            self._direct = direct
            self._scheme = None
        if self._evaluations.get("direct", 0) >= self._next_search:
            if not np.abs(agents).max() < 1e100:
                return np.full(agents.shape, np.nan)  # a trial step of the integrator, which it will reject
            if (total := self._fast(agents)) is not None:
                return total
            self._next_search = 2 * self._evaluations.get("direct", 0) + 32
        return self._record("direct", self._direct(agents), 0.0)

    def _fast(self, agents: Array) -> Array | None:
        rows = self._rng.choice(len(agents), min(len(agents), _SAMPLES), replace=False)
        if self._scheme is not None:
            points, lower, upper, outermost = self._locate(agents)
            if self._scheme.holds(lower, upper):
                check = _Check(self._direct, self._law_size, points, np.union1d(rows, outermost))
                total = self._scheme(points)
                if (error := check.error(total)) <= self._tolerance / 2:
                    return self._record(self._scheme.name, total, error)
        return self._search(agents, rows)

    def _search(self, agents: Array, suspects: np.ndarray) -> Array | None:
        """Refine the axis that helps the most until a scheme passes, and return its sum."""
        box, law, self._scheme = self._domain, self._direct.law, None
        phases = np.exp(1j * np.pi * (agents[:: 1 + len(agents) // 4096] - box.center) / box.half_widths)
        self._middle = box.center + np.angle(phases.mean(axis=0)) * box.half_widths / np.pi
        points, lower, upper, outermost = self._locate(agents)
        rows = self._rng.choice(len(agents), min(len(agents), _SAMPLES_TO_CHOOSE), replace=False)
        check = _Check(self._direct, self._law_size, points, np.unique(np.concatenate([rows, suspects, outermost])))
        # A crowd that is flat or has met in a point still needs a box with some width.
        spans = (upper - lower) / box.half_widths
        padding = np.maximum(max(1e-3 * spans.max(), 1e-6) - spans, 0) * box.half_widths / 2
        lower, upper = lower - padding, upper + padding
        kind = MeshSum if depends_on_difference(law, box) else SpectralSum
        candidates, errors = [np.zeros(box.dimension)], list[float]()
        while True:
            trials = []
            for levels in candidates:
                if kind.cost(box, lower, upper, levels, len(agents)) <= self._budget:
                    scheme = kind(law, box, lower, upper, levels)
                    total = scheme(points)
                    if (error := check.error(total)) <= self._tolerance / 4:
                        self._scheme = scheme
                        return self._record(scheme.name, total, error)
                    trials.append((error, levels))
            if not trials or not np.isfinite(min(error for error, _ in trials)):
                return None
            error, levels = min(trials, key=lambda trial: trial[0])
            # Where no single axis helps, as with a law too narrow for all of them, the coarsest goes next.
            if errors and error > 0.8 * errors[-1]:
                error, levels = min(trials, key=lambda trial: (trial[1] ** 2).sum())
            errors.append(error)
            candidates = list(levels + np.eye(box.dimension))

    def _locate(self, agents: Array) -> tuple[Array, Array, Array, np.ndarray]:
        """Return the agents' periodic copies nearest to their middle, their corners, and who is outermost."""
        box = self._domain
        if box.periodic.any():
            periods = 2 * box.half_widths
            agents = agents - box.periodic * periods * np.rint((agents - self._middle) / periods)
        outermost = np.array([(column.argmin(), column.argmax()) for column in agents.T])
        lower, upper = agents[outermost.T, np.arange(box.dimension)]
        return agents, lower, upper, outermost.ravel()

    def _record(self, name: str, total: Array, error: float) -> Array:
        self._evaluations[name] = self._evaluations.get(name, 0) + 1
        self._error = max(self._error, error)
        return total


class _Check:
    """The direct sum at the `rows` of `agents`, to measure another sum by.

    Where the terms cancel, as at rest, no sum has a small relative error. So the error is relative to at
    least a hundredth of a typical term, and to at least 1e-8 of the law's size on the domain.
    """

    def __init__(self, direct: DirectSum, law_size: float, agents: Array, rows: np.ndarray) -> None:
        self.rows, self.exact = rows, direct(agents, agents[rows])
        terms = direct.law(agents[rows, None], agents[None, :: 1 + len(agents) // 64])
        self.size = max(_rms(self.exact), 1e-2 * _rms(terms), 1e-8 * law_size, 1e-300)

    def error(self, total: Array) -> float:
        error = _rms(total[self.rows] - self.exact) / self.size
        return error if np.isfinite(error) else np.inf


def _pair_cost(law: Graph) -> float:
    """Return the rough work of one pair in the direct sum, where a law with a root and an exponential is 1."""
    slow = ("div", "inverse", "sqrt", "exp", "log", "pow", "constpow", "sin", "cos", "tanh", "atan2")
    return sum(20 if step.operation in slow else 1 for step in law.steps) / 80


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
