"""Integrate every agent, with error control, or in fixed steps if there is noise or impact."""

import numpy as np

from momentctl.agents.base import SwarmBase
from momentctl.agents.drive import Drive
from momentctl.agents.motion import Motion
from momentctl.agents.response import AgentResponse
from momentctl.agents.sums.checked import SUM_TOLERANCE, CheckedSum, SumReport
from momentctl.agents.time_step import default_step, refinement, takes_fixed_steps
from momentctl.core.checks import Array, check_memory
from momentctl.core.ode import solve_sde

_REMEDY = "Check that the laws are finite and bounded wherever the agents go."
# The integrator's stages and temporary arrays take as much memory as this many samples.
_WORKING_COPIES = 12
# Agents may leave the box for good, so only a state this many spreads away has diverged.
_ESCAPE = 1e15
# A short run of laws that read the time takes at least this many steps, where a long one takes 50.
_LEAST_TIMED_STEPS = 4
# The laws' time scale is sampled at up to this many times of a run.
_SAMPLED_TIMES = 50
# Compiling every law pays from about this many interacting agents on, or from this many in a series of short runs.
_AGENTS_WORTH_COMPILING = 800
_AGENTS_WORTH_COMPILING_OFTEN = 32


def simulate_agents(
    swarm: SwarmBase,
    times: Array,
    agents: Array,
    drive: Drive,
    rng: np.random.Generator,
    tolerance: float,
    step: float | None = None,
    summation: str = "auto",
    sum_tolerance: float = SUM_TOLERANCE,
    *,
    short: bool = False,
) -> AgentResponse:
    """Return the run of `agents` `(N, n)` at `times` `(T,)`. The arguments are checked already.

    `short` says that the run is one of many, each about as long as one step of the integrator.
    """
    floats = agents.size * (len(times) + _WORKING_COPIES)
    check_memory(f"{len(agents)} agents at {len(times)} times", floats, "Ask for fewer times.")
    pair_sum = swarm.equations.pair_sum
    checked: CheckedSum | None = None

    def interaction(points: Array) -> Array:
        nonlocal checked
        assert motion.direct_sum is not None
        checked = checked or CheckedSum(motion.direct_sum, swarm.states, len(points), summation, sum_tolerance)
        return checked(points, motion.direct_sum)

    compiled = len(agents) >= (_AGENTS_WORTH_COMPILING_OFTEN if short else _AGENTS_WORTH_COMPILING)
    compiled &= short or pair_sum is not None
    motion = Motion(swarm, agents, drive, None if pair_sum is None else interaction, compiled=compiled)
    span = times[-1] - times[0]
    longest = drive.max_step(times)
    if short and swarm.externals.timed:
        longest = span / _LEAST_TIMED_STEPS
    if not takes_fixed_steps(swarm):
        options = {"max_step": longest, "first_step": span if short else None, "escape": _ESCAPE}
        history = motion.solve(times, tolerance, subject="The agents", remedy=_REMEDY, **options)
    else:
        step = step or min(refinement(swarm, tolerance) * step_for_run(swarm, drive, times), longest)
        remedy = f"Pass a smaller step. {_REMEDY}"
        history = solve_sde(
            motion.rate, times, motion.start, motion.noise(rng), step=step, subject="The agents", remedy=remedy
        )
    leaders, inputs = drive.histories(times, history[agents.size :])
    report = SumReport({}, 0.0) if checked is None else checked.report
    return AgentResponse.of(swarm, times, motion.positions(history), leaders, inputs, report)


def step_for_run(swarm: SwarmBase, drive: Drive, times: Array) -> float:
    """Return the default fixed step, for the inputs that `drive` gives over `times`."""
    sampled = np.linspace(times[0], times[-1], _SAMPLED_TIMES)
    if not (swarm.externals.inputs or swarm.externals.timed or swarm.equations.walls):
        return default_step(swarm)
    return default_step(swarm, np.array([drive.input(t)[swarm.team.input_size :] for t in sampled]), sampled)
