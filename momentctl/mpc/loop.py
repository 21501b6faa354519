"""Close the loop on the simulated agents."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_count, as_instance, as_positive, check_memory
from momentctl.core.errors import InputError
from momentctl.core.progress import progress
from momentctl.mpc.controller import MPC
from momentctl.mpc.recording import Recorder
from momentctl.mpc.run import Run

# A duration that is a whole number of steps, but for rounding, gets no further one.
_ROUNDING = 1e-9
# The integrator's stages take as much memory as this many samples of the agents.
_WORKING_COPIES = 12
# What a run keeps of one step is at most this many model states for each step of the horizon.
_KEPT_STATES = 3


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
    delay: int | None = None,
    lost: float | Callable[[float], bool] = 0.0,
    step: float | None = None,
) -> Run:
    """Run `mpc`, started afresh, against every agent of `swarm`, which may differ from the model's swarm.

    Args:
        agents: Where they start, `(N, states)`.
        leaders: Likewise, `(count, states)` or `(count, d)`.
        duration: The run covers this in whole steps, from t = 0, when the controller's clock reads its `start`.
        measurement_noise: The standard deviation of the error in each position and velocity of each agent seen.
        seen: How many agents, drawn anew, the controller sees at each step: a number or a function of time.
        seed: Fixes the measurements and the swarm's own noise.
        tolerance, step: Those of `Swarm.simulate`.
        delay: The samples before an input acts on the plant; by default as many as the controller allows for.
        lost: The probability that a measurement of the agents is lost, or a function of time that says whether
            it is. The first always arrives. The controller needs an estimator or `max_blind`.

    Example:
        >>> import numpy as np
        >>> import momentctl as mc
        >>> line = mc.Box(-2, 2)
        >>> swarm = mc.Swarm(line, input_matrix=1, max_input=1)
        >>> mpc = mc.MPC(mc.reduce(swarm, mc.Legendre(line, 2)), [mc.Track(mc.Centroid(), 1)], horizon=5, dt=0.2)
        >>> run = mc.closed_loop(swarm, mpc, agents=np.array([[-0.1], [0.1]]), duration=2)
        >>> run.agents[:, 0, -1].round(2)
        array([0.9, 1.1])
    """
    as_instance("swarm", swarm, Swarm, "the Swarm to steer")
    model = as_instance("mpc", mpc, MPC, "an MPC").model
    _check_match(swarm, model.swarm)
    states = model.swarm.as_agents(swarm.as_agents(agents))
    leader_states = swarm.as_leaders(leaders)
    count = int(np.ceil(as_positive("duration", duration) / mpc.dt - _ROUNDING))
    tolerance = as_positive("tolerance", tolerance)
    step = None if step is None else as_positive("step", step)
    delay = mpc.delay if delay is None else as_count("delay", delay, least=0)
    each_step = states.size + _KEPT_STATES * mpc.horizon * (model.state_size + model.input_size)
    check_memory(f"{len(states)} agents over {count} steps", each_step * (count + _WORKING_COPIES), "Shorten the run.")
    plant_rng, sensor_rng, link_rng = np.random.default_rng(as_count("seed", seed, least=0)).spawn(3)
    camera = _Camera(model.swarm, seen, measurement_noise, lost, sensor_rng, link_rng)

    time = mpc.dt * np.arange(count + 1)
    history = np.empty((*states.shape, count + 1))
    leader_history = np.empty((*leader_states.shape, count + 1))
    inputs = np.empty((swarm.input_size, count + 1))
    history[..., 0] = swarm.states.wrap(states)
    leader_history[..., 0] = leader_states
    under_way = deque([swarm.rest] * min(delay, count))
    recorder = Recorder()
    mpc.reset()
    with progress("Closed loop", count) as bar:
        for k in range(count):
            decided = mpc.step(mpc.start + time[k], agents=camera(time[k], states), leaders=leader_states)
            recorder.add(decided)
            under_way.append(decided.input)
            inputs[:, k] = acting = under_way.popleft()
            times = time[k : k + 2]
            moved = swarm.advance(times, states, leader_states, acting, plant_rng, tolerance=tolerance, step=step)
            history[..., k + 1] = states = moved.agents[..., -1]
            leader_history[..., k + 1] = leader_states = moved.leader_states[..., -1]
            bar.update()
    inputs[:, -1] = inputs[:, -2]
    response = AgentResponse.of(swarm, time, history, leader_history, inputs, moved.summation)
    return recorder.run(mpc.model.swarm, mpc.goals, response, swarm)


class _Camera:
    """The simulated sensor of a controller whose model is of `modelled`. The rest is as in `closed_loop`."""

    def __init__(
        self,
        modelled: Swarm,
        seen: int | Callable[[float], int] | None,
        noise: float,
        lost: float | Callable[[float], bool],
        rng: np.random.Generator,
        link_rng: np.random.Generator,
    ) -> None:
        self._modelled = modelled
        self._seen = seen
        self._noise = as_positive("measurement_noise", noise, zero=True)
        self._lost = lost if callable(lost) else as_positive("lost", lost, zero=True)
        if not callable(self._lost) and self._lost > 1:
            raise InputError(f"lost must be a probability or a function of time, got {lost}. Pass a share, as 0.2.")
        self._rng = rng
        # Losses have a stream of their own, so that the samples of a run are the same with and without them.
        self._link_rng = link_rng

    def __call__(self, time: float, states: Array) -> Array | None:
        """Return what is seen at `time` of the agents `states`, or `None` if that is lost."""
        size = len(states)
        if self._seen is not None:
            size = as_count("seen", self._seen(time) if callable(self._seen) else self._seen)
        seen = states if size >= len(states) else states[self._rng.choice(len(states), size, replace=False)]
        if self._noise:
            moving = self._modelled.moving_states
            seen = seen.copy()
            seen[:, :moving] += self._rng.normal(0, self._noise, (len(seen), moving))
        if time == 0:
            # A controller refuses to start with agents where none can be, and noise must not cause that.
            box = self._modelled.states
            return self._modelled.expelled(np.clip(box.wrap(seen), box.lower, box.upper))
        is_lost = self._lost(time) if callable(self._lost) else self._link_rng.random() < self._lost
        return None if is_lost else seen


def _check_match(plant: Swarm, modelled: Swarm) -> None:
    found, wanted = (
        (each.domain.dimension, each.states.dimension, each.team.count, each.team.states, each.input_size)
        for each in (plant, modelled)
    )
    if found != wanted:
        raise InputError(
            f"swarm must have the model's dimension, states, leaders, leader states and inputs {wanted}, got {found}. "
            "Its laws, parameters and walls may differ, but not its sizes."
        )
