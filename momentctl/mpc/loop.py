"""Close the loop on the simulated agents."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive
from momentctl.agents.response import AgentResponse
from momentctl.agents.simulation import simulate_agents
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import as_count, as_instance, as_positive, check_memory
from momentctl.core.errors import InputError
from momentctl.core.progress import progress
from momentctl.mpc.controller import MPC
from momentctl.mpc.run import Run, record


def closed_loop(
    swarm: Swarm,
    mpc: MPC,
    *,
    agents: ArrayLike,
    leaders: ArrayLike | None = None,
    duration: float,
    measurement_noise: float = 0.0,
    seen: int | Callable[[float], int] | None = None,
    seed: int = 0,
    tolerance: float = 1e-5,
) -> Run:
    """Run `mpc`, started afresh, against every agent of `swarm`, which may differ from the model's swarm.

    Args:
        agents, leaders: Where they start, `(N, d)` and `(count, states)` or `(count, d)`.
        duration: The run covers this in whole steps, from t = 0.
        measurement_noise: The standard deviation of the error in each coordinate of each agent seen.
        seen: How many agents, drawn anew, the controller sees at each step: a number or a function of time.
        seed: Fixes the measurements and the swarm's own noise.
        tolerance: That of `Swarm.simulate`.
    """
    _check_match(
        as_instance("swarm", swarm, Swarm, "the Swarm to steer"), as_instance("mpc", mpc, MPC, "an MPC").model.swarm
    )
    box, x, y = swarm.domain, swarm.domain.inside("agents", agents), swarm.team.as_states(leaders)
    mpc.model.domain.inside("agents", x)
    count = int(np.ceil(as_positive("duration", duration) / mpc.dt - 1e-9))
    noise, tolerance = (
        as_positive("measurement_noise", measurement_noise, zero=True),
        as_positive("tolerance", tolerance),
    )
    kept = (mpc.model.state_size + mpc.model.input_size) * 3 * mpc.horizon
    check_memory(f"{len(x)} agents over {count} steps", (x.size + kept) * (count + 12.0), "Shorten the run.")
    plant, sensor = np.random.default_rng(as_count("seed", seed, least=0)).spawn(2)
    time, steps = mpc.dt * np.arange(count + 1), []
    history, leader_history = np.empty((*x.shape, count + 1)), np.empty((*y.shape, count + 1))
    history[..., 0], leader_history[..., 0] = box.wrap(x), y
    mpc.reset()
    with progress("Closed loop", count) as bar:
        for k, t in enumerate(time[:-1]):
            size = len(x) if seen is None else as_count("seen", seen(t) if callable(seen) else seen)
            measured = x if size >= len(x) else x[sensor.choice(len(x), size, replace=False)]
            if noise:
                measured = measured + sensor.normal(0, noise, measured.shape)
            if k == 0:
                measured = np.clip(box.wrap(measured), mpc.model.domain.lower, mpc.model.domain.upper)
            steps.append(mpc.step(t, agents=measured, leaders=y))
            moved = simulate_agents(swarm, time[k : k + 2], x, Drive(swarm, t, y, steps[-1].input), plant, tolerance)
            x, y = moved.agents[..., -1], moved.leader_states[..., -1]
            history[..., k + 1], leader_history[..., k + 1] = x, y
            bar.update()
    inputs = np.column_stack([step.input for step in (*steps, steps[-1])])
    return record(mpc, AgentResponse(box, time, history, leader_history, inputs, moved.summation), steps)


def _check_match(plant: Swarm, modelled: Swarm) -> None:
    sizes = [(s.domain.dimension, s.team.count, s.team.states, s.input_size) for s in (plant, modelled)]
    if sizes[0] != sizes[1]:
        raise InputError(
            f"swarm must have the model's dimension, leaders, leader states and inputs {sizes[1]}, got {sizes[0]}. "
            "Its laws may differ, but not its sizes."
        )
