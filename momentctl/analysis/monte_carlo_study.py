"""Monte Carlo validation: a model beside its agents in many seeded runs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from momentctl.analysis.comparison import LEAST_DRAWN, as_outputs
from momentctl.analysis.scenario import Scenario, as_scenarios
from momentctl.analysis.validation import validate
from momentctl.core.checks import Array, as_count, as_instance, as_positive, check_memory
from momentctl.core.errors import InputError
from momentctl.core.tasks import as_executor, run_tasks
from momentctl.kernels.outputs import Output
from momentctl.models.model import MomentModel, as_model
from momentctl.plotting.panels import one_panel

Draw = Callable[[np.random.Generator], Scenario]

MAX_RUNS = 100_000

# With no failure in this many runs, the chance of one is below 14%.
_RUNS = 20
_CONFIDENCE = 0.95
# So many seeds that no two runs share one.
_SEEDS = 2**62


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """What `validate` found in each of R runs. Errors are the largest over time, and infinite for a divergence.

    Attributes:
        scenarios: Each run's scenario, with the seed of its noise, so that it can be repeated.
        outputs: The K outputs that were compared.
        tolerance: The relative error above which a prediction is poor.
        errors: The relative moment error, `(R,)`.
        output_errors: Each output's error in its own units, `(K, R)`.
        passed, verdicts, broken: Those of each run's validation, `(R,)`.
    """

    scenarios: tuple[Scenario, ...]
    outputs: tuple[Output, ...]
    tolerance: float
    errors: Array
    output_errors: Array
    passed: NDArray[np.bool_]
    verdicts: tuple[str, ...]
    broken: tuple[dict[str, float], ...]

    @property
    def worst(self) -> int:
        """The index of the run with the largest moment error, among those that failed if any did."""
        return int(np.lexsort((self.errors, ~self.passed))[-1])

    @property
    def failure_bound(self) -> float:
        """The chance of a poor prediction is below this with 95% confidence, if the runs are independent draws."""
        good = int(self.passed.sum())
        # The one-sided interval of Clopper and Pearson.
        return float(betaincinv(len(self.passed) - good + 1, good, _CONFIDENCE)) if good else 1.0

    def plot(self, ax: Any = None) -> Any:
        """Draw the distribution of each error over the runs, and return the axes drawn on."""
        ax = one_panel(ax)
        for name, errors in self._series():
            finite = np.maximum(np.sort(errors[np.isfinite(errors)]), LEAST_DRAWN)
            steps = np.append(finite[:1], finite)
            ax.step(steps, np.arange(len(steps)) / len(errors), where="post", label=name)
        title = f"{self.passed.sum()} of {len(self.passed)} runs predicted well"
        ax.set(xlabel="largest error", ylabel="share of runs below it", xscale="log", ylim=(0, 1.02), title=title)
        # Whole decades, so that the axis has labels however alike the runs are.
        low, high = np.log10(ax.get_xlim())
        ax.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        ax.legend(fontsize="small")
        return ax

    def _series(self) -> list[tuple[str, Array]]:
        names = ["moments, relative", *(type(output).__name__ for output in self.outputs)]
        return list(zip(names, [self.errors, *self.output_errors], strict=True))

    def __repr__(self) -> str:
        lines = [f"MonteCarlo: {self.passed.sum()} of {len(self.passed)} runs predicted well"]
        lines += [f"{name}: median error {np.median(v):.2g}, largest {v.max():.2g}" for name, v in self._series()]
        if not self.passed.all():
            lines.append(f"Run {self.worst}: {self.verdicts[self.worst]}")
        return "\n  ".join(lines)


class _Findings(NamedTuple):
    """What is kept of one validation. The runs themselves would be costly to send back from a worker."""

    error: float
    output_errors: list[float]
    passed: bool
    verdict: str
    broken: dict[str, float]


def monte_carlo(
    model: MomentModel,
    scenarios: Scenario | Sequence[Scenario] | Draw,
    *,
    runs: int | None = None,
    seed: int = 0,
    outputs: Output | Sequence[Output] | None = None,
    tolerance: float = 0.1,
    executor: Executor | None = None,
) -> MonteCarlo:
    """Validate `model` against its agents many times, and return the distribution of its errors.

    Args:
        scenarios: A function that draws a `Scenario` from a NumPy generator; or one scenario or several.
        runs: How many scenarios to draw, 20 by default, each with noise of its own. Scenarios that are given
            run once with their own seeds, or with `runs` that often each, under fresh noise.
        seed: Fixes the draws and the noise. More runs of a function or of one scenario extend the same series.
        outputs, tolerance: As in `validate`.
        executor: Where to run; by default here. The result is the same.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> rate = mc.Parameter("rate", 1.0)
        >>> line = mc.Box(-1, 1)
        >>> model = mc.reduce(mc.Swarm(line, drift=lambda x: -rate * x), mc.Legendre(line, 2))
        >>> def draw(rng):
        ...     return mc.Scenario([0, 1], agents=rng.uniform(-1, 1, (20, 1)), parameters={"rate": rng.uniform(0, 2)})
        >>> mc.monte_carlo(model, draw, runs=3).passed
        array([ True,  True,  True])
    """
    as_model(model)
    chosen = tuple(as_outputs(model, outputs))
    tolerance = as_positive("tolerance", tolerance)
    pool = as_executor(executor)
    if runs is not None and as_count("runs", runs) > MAX_RUNS:
        raise InputError(f"runs must be at most {MAX_RUNS}, got {runs}. Pass fewer.")
    drawn = _draw(model, scenarios, runs, np.random.default_rng(as_count("seed", seed, least=0)))
    results = run_tasks(_validate, [(model, each, chosen, tolerance) for each in drawn], pool, "Validating")
    errors, by_output, passed, verdicts, broken = zip(*results, strict=True)
    return MonteCarlo(
        drawn, chosen, tolerance, np.array(errors), np.array(by_output).T, np.array(passed), verdicts, broken
    )


def _draw(
    model: MomentModel, scenarios: Scenario | Sequence[Scenario] | Draw, runs: int | None, rng: np.random.Generator
) -> tuple[Scenario, ...]:
    """Return every run's scenario. All chance is spent here, so that the order of the tasks cannot matter."""
    if callable(scenarios):
        count = runs or _RUNS
        drawn = []
        for stream in rng.spawn(count):
            drawn.append(as_instance("each draw", scenarios(stream), Scenario, "a function that returns a Scenario"))
            check_memory(f"The starts of {count} runs", count * drawn[0].agents.size, "Ask for fewer runs.")
        given = as_scenarios(drawn, model.swarm)
    else:
        given = as_scenarios(scenarios, model.swarm)
        if runs is None:
            return given
        if runs > 1 and model.swarm.noise is None:
            raise InputError(
                f"runs must be left out, got {runs}: without noise every run of a scenario is the same. "
                "Pass several scenarios, or a function that draws one."
            )
        given = tuple(each for each in given for _ in range(runs))
    return tuple(each.reseeded(int(rng.integers(_SEEDS))) for each in given)


def _validate(model: MomentModel, scenario: Scenario, outputs: Sequence[Output], tolerance: float) -> _Findings:
    model = scenario.adjusted(model)
    found = validate(model, **scenario.arguments, outputs=outputs, seed=scenario.seed, tolerance=tolerance)
    by_output = [float(output.error.max()) for output in found.outputs]
    return _Findings(float(found.error.max()), by_output, found.passed, found.verdict, found.broken)
