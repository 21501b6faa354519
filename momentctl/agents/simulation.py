"""Integrate every agent, with error control, or in fixed steps if there is noise."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from momentctl.agents.drive import Drive
from momentctl.agents.motion import Motion
from momentctl.agents.response import AgentResponse
from momentctl.agents.sums.checked import SUM_TOLERANCE, CheckedSum, SumReport
from momentctl.core.checks import Array, check_memory
from momentctl.core.ode import DivergenceError
from momentctl.core.progress import progress

if TYPE_CHECKING:
    from momentctl.agents.swarm import Swarm

Rate = Callable[[float, Array], Array]

_REMEDY = "Check that the laws are finite and bounded wherever the agents go."


def simulate_agents(
    swarm: "Swarm",
    times: Array,
    agents: Array,
    drive: Drive,
    rng: np.random.Generator,
    tolerance: float,
    step: float | None = None,
    summation: str = "auto",
    sum_tolerance: float = SUM_TOLERANCE,
) -> AgentResponse:
    """Return the run of `agents` `(N, d)` at `times` `(T,)`. The arguments are checked already."""
    check_memory(f"{len(agents)} agents at {len(times)} times", agents.size * (len(times) + 12), "Ask for fewer times.")
    box, direct = swarm.domain, swarm.direct_sum
    interaction = None if direct is None else CheckedSum(direct, box, len(agents), summation, sum_tolerance)
    motion = Motion(swarm, agents, drive, interaction)
    if swarm.noise is None:
        history = motion.solve(times, tolerance, subject="The agents", remedy=_REMEDY, escape=1e15)
    else:
        step = step or min(noisy_step(swarm, swarm.noise), drive.max_step(times))
        history = _stochastic_heun(motion.rate, times, motion.start, swarm.noise, len(agents), step, rng)
    report = SumReport({}, 0.0) if interaction is None else interaction.report
    return AgentResponse(box, times, motion.positions(history), *drive.histories(times, history[agents.size :]), report)


def _stochastic_heun(
    rate: Rate, times: Array, start: Array, noise: Array, count: int, step: float, rng: np.random.Generator
) -> Array:
    """Integrate additive noise on the first `count` points: strong order 1, weak order 2."""
    history = np.empty((len(start), len(times)))
    history[:, 0] = state = start
    kick = np.zeros(len(start))
    with np.errstate(all="ignore"), progress("The agents", times[-1] - times[0]) as bar:
        for k, span in enumerate(np.diff(times)):
            steps = int(np.ceil(span / step * (1 - 1e-9)))
            h = span / steps
            for t in times[k] + h * np.arange(steps):
                kick[: count * len(noise)] = (rng.normal(0, np.sqrt(h), (count, noise.shape[1])) @ noise.T).ravel()
                slope = rate(t, state)
                state = state + h / 2 * (slope + rate(t + h, state + h * slope + kick)) + kick
                if not np.abs(state).max() < 1e100:
                    raise DivergenceError(f"The agents diverged at t = {t:.4g}. Pass a smaller step. {_REMEDY}", t)
                bar.update(h)
            history[:, k + 1] = state
    return history


def noisy_step(swarm: "Swarm", noise: Array) -> float:
    """Return a tenth of the laws' fastest time scale, or the time to diffuse over 1% of the box if less."""
    box, count = swarm.domain, 2000
    points = box.sample(count)
    leaders = box.sample(count * swarm.team.count, seed=1).reshape(count, -1)
    slopes = np.linalg.norm(swarm.field.jacobian(points, leaders, np.zeros(len(swarm.max_input))), axis=1)
    if swarm.interaction is not None:
        near = points + 0.05 * (box.sample(count, seed=2) - points)
        slopes = slopes + np.linalg.norm(swarm.interaction.jacobian(points, near), axis=1)
    diffusion = np.max(np.linalg.norm(noise, axis=1) / box.half_widths) ** 2 / 0.02**2
    fastest = 10 * np.nanquantile(slopes, 0.995)
    return 1 / max(fastest, min(diffusion, 10 * fastest), 1e-12)
