"""Choose the cheapest model that predicts sample scenarios within a tolerance."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.analysis.candidates import CLOSURES, Candidate, ladder
from momentctl.analysis.choice import Selection, Trial
from momentctl.analysis.scenario import Scenario, accuracy_notes, as_scenarios, distances
from momentctl.core.checks import Array, as_choice, as_count, as_instance, as_vector
from momentctl.core.errors import InputError, SolverError
from momentctl.core.progress import progress
from momentctl.core.tasks import as_executor, run_tasks
from momentctl.kernels.outputs import Output, as_output
from momentctl.models import MomentModel

# How many candidates go to an executor at once. The result does not depend on it.
_BATCH = 8
_OCCUPANCY_AGENTS = 100
_OCCUPANCY_TIMES = 60


class _Problem(NamedTuple):
    """What every trial needs. `truths[s][k]` is output k of the agents in scenario s."""

    swarm: Swarm
    scenarios: tuple[Scenario, ...]
    outputs: tuple[Output, ...]
    tolerances: Array
    truths: list[list[Array]]
    choosing: int
    occupancy: AgentResponse


def select_model(
    swarm: Swarm,
    scenarios: Scenario | Sequence[Scenario],
    outputs: Output | Sequence[Output],
    tolerance: ArrayLike,
    *,
    max_states: int = 100,
    closures: str | Sequence[str] | None = None,
    models: Sequence[MomentModel] = (),
    executor: Executor | None = None,
) -> Selection:
    """Return the model with the fewest states that meets `tolerance`, and the table of what was tried.

    The agents are simulated once in each scenario. Candidates are then tried from the cheapest up. Of several
    scenarios the last is held out: it weights no fit, and only a candidate that passes the others is run on it.

    Args:
        scenarios: Situations like those that the model is for.
        outputs: What it must predict.
        tolerance: The largest Euclidean distance allowed between the model's output and the agents', in the
            output's own units, at every sample time of every scenario. One number, or one for each output.
        max_states: The most moving states of a candidate: its moments, or its nodes times the dimension.
        closures: Some of "projection", "weighted" and "quadrature". By default all that suit the swarm.
        models: Models of your own, in other kernels say, to compete with those.
        executor: Where to run the simulations and the trials; by default here. The result is the same.
    """
    as_instance("swarm", swarm, Swarm, "Swarm(domain, ...)")
    scenarios, pool = as_scenarios(scenarios, swarm), as_executor(executor)
    outputs, tolerances = _as_targets(swarm, outputs, tolerance)
    candidates = _candidates(swarm, closures, as_count("max_states", max_states), models)
    # With noise, a second run of the first scenario shows how much of an error no model can remove.
    again = [] if swarm.noise is None else [Scenario(**scenarios[0].arguments, seed=scenarios[0].seed + 1)]
    runs = run_tasks(_observe, [(swarm, each, outputs) for each in [*scenarios, *again]], pool, "Simulating the agents")
    truths, choosing = [truth for truth, _ in runs], max(1, len(scenarios) - 1)
    pairs = zip(truths[0], truths[-1 if again else 0], strict=True)
    fluctuations = tuple(float(distances(*pair).max() / np.sqrt(2)) for pair in pairs)
    occupancy = _joined([run for _, run in runs[:choosing]])
    problem = _Problem(swarm, scenarios, outputs, tolerances, truths, choosing, occupancy)

    trials: list[Trial] = []
    closest, least, batch = None, np.inf, 1 if pool is None else _BATCH
    with progress("Trying models", len(candidates)) as bar:
        while len(trials) < len(candidates) and least > 1:
            tasks = [(problem, candidate) for candidate in candidates[len(trials) :][:batch]]
            for trial, model in run_tasks(_try, tasks, pool, "This round"):
                trials.append(trial)
                bar.update(1)
                if trial.excess < least:
                    closest, least = model, trial.excess
                if least <= 1:
                    break
    return Selection(tuple(trials), outputs, tuple(tolerances.tolist()), fluctuations, closest)


def _as_targets(
    swarm: Swarm, outputs: Output | Sequence[Output], tolerance: ArrayLike
) -> tuple[tuple[Output, ...], Array]:
    chosen = tuple(as_output(output) for output in (outputs if isinstance(outputs, Sequence) else [outputs]))
    if not chosen:
        raise InputError("outputs must hold at least one output, got none. Pass [Centroid()].")
    for output in chosen:
        output.features(swarm.domain)
    tolerances = as_vector("tolerance", tolerance, len(chosen), spread=True)
    if tolerances.min() <= 0:
        raise InputError(f"tolerance must be positive, got {tolerances.min():g}. Raise it.")
    return chosen, tolerances


def _candidates(
    swarm: Swarm, closures: str | Sequence[str] | None, max_states: int, models: Sequence[MomentModel]
) -> list[Candidate | MomentModel]:
    if closures is None:
        closures = CLOSURES if swarm.noise is None else CLOSURES[:2]
    names = closures if isinstance(closures, list | tuple) else [closures]
    standard = ladder(swarm.domain, [as_choice("closures", name, CLOSURES) for name in names], max_states)
    own = list(models) if isinstance(models, Sequence) else [models]
    for model in own:
        as_instance("each of models", model, MomentModel, "results of reduce(swarm, kernels)")
        if model.domain != swarm.domain:
            raise InputError(f"models must be on {swarm.domain}, got one on {model.domain}. Reduce this swarm.")
    if not standard and not own:
        raise InputError(
            f"there must be a candidate, got none of {list(names)} within max_states={max_states}. "
            "Raise max_states, or allow more closures."
        )
    return sorted([*own, *standard], key=lambda each: each.states if isinstance(each, Candidate) else each.size)


def _observe(swarm: Swarm, scenario: Scenario, outputs: Sequence[Output]) -> tuple[list[Array], AgentResponse]:
    """Return the agents' outputs in `scenario`, and a small sample of where they and the leaders went."""
    run = swarm.simulate(**scenario.arguments, seed=scenario.seed)
    times = np.linspace(0, len(run.time) - 1, _OCCUPANCY_TIMES).round().astype(int)
    who = np.random.default_rng(0).integers(len(run.agents), size=(_OCCUPANCY_AGENTS, len(times)))
    agents = run.agents[who, :, times].transpose(0, 2, 1)
    sample = AgentResponse(run.domain, run.time[times], agents, run.leader_states[..., times], run.inputs[:, times])
    return [run.measure(output) for output in outputs], sample


def _joined(runs: Sequence[AgentResponse]) -> AgentResponse:
    parts = zip(*((run.time, run.agents, run.leader_states, run.inputs) for run in runs), strict=True)
    time, agents, leaders, inputs = (np.concatenate(part, axis=-1) for part in parts)
    return AgentResponse(runs[0].domain, time, agents, leaders, inputs)


def _try(problem: _Problem, candidate: Candidate | MomentModel) -> tuple[Trial, MomentModel | None]:
    """Build and run one candidate. Whatever stops it becomes its row."""
    count, everyone = len(problem.outputs), range(len(problem.scenarios))
    model, errors, check, checking = None, np.full(count, np.inf), None, False
    with accuracy_notes() as notes:
        try:
            model = candidate.build(problem.swarm, problem.occupancy) if isinstance(candidate, Candidate) else candidate
            errors = np.max([_errors(problem, model, s) for s in everyone[: problem.choosing]], axis=0)
            status = "chosen" if (errors <= problem.tolerances).all() else "too coarse"
            if checking := status == "chosen" and len(everyone) > problem.choosing:
                check = np.full(count, np.inf)
                check = _errors(problem, model, everyone[-1])
                status = "chosen" if (check <= problem.tolerances).all() else "failed the check"
        except (InputError, SolverError) as error:
            stopped = "diverged" if model is not None and isinstance(error, SolverError) else "refused"
            status = "failed the check" if checking else stopped
            notes.insert(0, str(error))
    excess = float(np.max((errors if check is None else np.maximum(errors, check)) / problem.tolerances))
    if isinstance(candidate, Candidate):
        label = (str(candidate), candidate.closure, candidate.states)
    else:
        label = (repr(candidate), "given", candidate.size)
    checked = None if check is None else tuple(check.tolist())
    return Trial(*label, status, tuple(errors.tolist()), checked, excess, " ".join(notes)), model


def _errors(problem: _Problem, model: MomentModel, scenario: int) -> Array:
    """Return each output's largest error in one scenario, `(outputs,)`."""
    run = model.simulate(**problem.scenarios[scenario].arguments, tolerance=1e-8)
    pairs = zip(problem.outputs, problem.truths[scenario], strict=True)
    errors = np.array([distances(run.measure(output), truth).max() for output, truth in pairs])
    return np.where(np.isnan(errors), np.inf, errors)
