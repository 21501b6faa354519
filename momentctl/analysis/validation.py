"""Run a model beside the agents that it stands for."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from momentctl.agents.drive import Inputs, Path
from momentctl.agents.response import AgentResponse
from momentctl.analysis.verdict import OutputError, Validation
from momentctl.core.checks import Array, as_instance, as_positive, as_times
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.ode import DivergenceError
from momentctl.core.progress import progress
from momentctl.kernels.outputs import Centroid, Covariance, Output, as_output
from momentctl.models.model import SPAN_TOLERANCE, MomentModel, as_model
from momentctl.models.response import ModelResponse
from momentctl.reconstruction import moment_gap

# A distance from the possible moments, in orthonormal kernels, that integration errors cannot explain.
_IMPOSSIBLE = 1e-5


def validate(
    model: MomentModel,
    time: ArrayLike,
    *,
    agents: ArrayLike | None = None,
    leaders: Path | ArrayLike | None = None,
    inputs: Inputs | None = None,
    outputs: Output | Sequence[Output] | None = None,
    seed: int = 0,
    truth: AgentResponse | None = None,
    tolerance: float = 0.1,
) -> Validation:
    """Simulate `model` and its agents from the same start, and report how they differ.

    Args:
        time, agents, leaders, inputs, seed: As in `Swarm.simulate`.
        outputs: What to compare besides the moments. By default the centroid and the covariance, where the
            kernels span them.
        truth: A run of the agents at `time`, made before with the same `leaders` and `inputs`. It replaces
            their simulation, and `agents` may then be left out.
        tolerance: The relative error above which the prediction counts as poor.
    """
    as_model(model)
    times, tolerance = as_times(time), as_positive("tolerance", tolerance)
    chosen = as_outputs(model, outputs)
    start = _start(model, times, agents, truth)
    prediction, diverged = run_until_divergence(model, times, agents=start, leaders=leaders, inputs=inputs)
    if truth is None:
        truth = model.swarm.simulate(times, agents=start, leaders=leaders, inputs=inputs, seed=seed)
    else:
        _check_same_drive(truth, prediction)
    events = {
        "left_domain": _first(times, truth.outside > 0),
        "leader_left_domain": _first(times, model.domain.excess(truth.leaders.transpose(2, 0, 1)).any(axis=1)),
        "impossible_moments": _first_impossible(prediction, truth),
        "diverged": diverged,
    }
    return Validation(
        truth,
        prediction,
        _compare(model.kernels, truth, prediction),
        tuple(_compare(output, truth, prediction) for output in chosen),
        tolerance,
        **events,
    )


def as_outputs(model: MomentModel, outputs: Output | Sequence[Output] | None) -> list[Output]:
    if outputs is None:
        return [output for output in (Centroid(), Covariance()) if model.kernels.span_error(output) < SPAN_TOLERANCE]
    return [as_output(output) for output in (outputs if isinstance(outputs, Sequence) else [outputs])]


def _start(model: MomentModel, times: Array, agents: ArrayLike | None, truth: AgentResponse | None) -> Array:
    """Return the agents' first positions `(N, d)`, having checked that `truth` belongs to them."""
    if truth is None:
        if agents is None:
            raise InputError("agents must have shape (count, d), got None. Pass agents=, or a run of them as truth=.")
        return model.domain.inside("agents", agents)
    as_instance("truth", truth, AgentResponse, "the result of swarm.simulate")
    if truth.domain != model.domain or not _same(truth.time, times, np.ptp(times)):
        raise InputError(
            f"truth must be a run on {model.domain} at the {len(times)} times given, got {truth!r} on "
            f"{truth.domain}. Pass a run of the model's swarm, and truth.time."
        )
    start = truth.agents[:, :, 0]
    if agents is not None:
        given = model.domain.wrap(model.domain.inside("agents", agents))
        if not _same(given, start, model.domain.half_widths.max()):
            raise InputError("agents must be where truth starts, got other positions. Leave agents out.")
    return start


def _check_same_drive(truth: AgentResponse, prediction: ModelResponse) -> None:
    count = len(prediction.time)
    pairs = (
        ("leaders", truth.leaders, prediction.leaders, 100 * truth.domain.half_widths.max()),
        ("inputs", truth.inputs, prediction.inputs, np.abs(truth.inputs).max(initial=0)),
    )
    for name, true, predicted, scale in pairs:
        if not _same(true[..., :count], predicted, scale):
            raise InputError(f"{name} must be those that truth was run with, got others. Pass the same to both.")


def _same(first: Array, second: Array, scale: float) -> bool:
    return first.shape == second.shape and bool((np.abs(first - second) <= 1e-4 * scale).all())


def run_until_divergence(model: MomentModel, times: Array, **arguments: Any) -> tuple[ModelResponse, float | None]:
    """Return `model.simulate` as far as it gets, and the time at which it diverged, if it did."""
    diverged = None
    while True:
        try:
            return model.simulate(times, **arguments), diverged
        except DivergenceError as error:
            diverged = float(error.time)
            times = times[: np.clip(np.searchsorted(times, diverged), 1, len(times) - 1)]


def measure_padded(prediction: ModelResponse, output: Output, count: int) -> Array:
    """Return `output` at `count` times, `(..., count)`; infinite at those that `prediction` did not reach."""
    values = prediction.measure(output)
    return np.concatenate([values, np.full((*values.shape[:-1], count - len(prediction.time)), np.inf)], axis=-1)


def _compare(output: Output, truth: AgentResponse, prediction: ModelResponse) -> OutputError:
    predicted = measure_padded(prediction, output, len(truth.time))
    return OutputError(output, truth.measure(output), predicted, output_spread(output, truth))


def output_spread(output: Output, truth: AgentResponse) -> float:
    """Return by how much the agents' contributions to `output` differ, as a root mean square over the run.

    For the centroid that is the crowd's radius, and for the covariance about its own size. Unlike the size of
    the output, it does not depend on where the origin lies.
    """
    features = output.features(truth.domain)
    some = truth.agents[:: -(-len(truth.agents) // 500), :, :: -(-len(truth.time) // 20)]
    values = features(some.transpose(2, 0, 1))
    means, symbols = values.mean(axis=1), ca.SX.sym("means", features.size)
    slopes = Graph.of([symbols], output.combine(symbols, truth.domain)).jacobian(means)
    shares = slopes.reshape(len(means), -1, features.size) @ (values - means[:, None]).transpose(0, 2, 1)
    return float(np.sqrt((shares**2).sum(axis=1).mean()))


def _first(times: Array, happened: NDArray[np.bool_] | np.bool_) -> float | None:
    return float(times[happened.argmax()]) if happened.any() else None


def _first_impossible(prediction: ModelResponse, truth: AgentResponse) -> float | None:
    """Return the first time at which no distribution on the domain has the model's moments."""
    model = prediction.model
    basis = model.kernels.orthonormal
    moments = prediction.measure(basis)
    with progress("Checking the moments", len(prediction.time)) as bar:
        for k, time in enumerate(prediction.time):
            # The closure's own points, or else the agents, often show at no cost that the moments are possible.
            points, weights = model.particles(prediction.states[:, k]) or (truth.agents[:, :, k], None)
            witness = basis.moments(np.clip(model.domain.wrap(points), model.domain.lower, model.domain.upper), weights)
            if np.linalg.norm(witness - moments[:, k]) > _IMPOSSIBLE and moment_gap(basis, moments[:, k]) > _IMPOSSIBLE:
                return float(time)
            bar.update(1)
    return None
