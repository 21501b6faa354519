"""Problems whose goal is a shape or a consensus, and not a place."""

from typing import Any

import numpy as np

from momentctl.agents import SingleIntegrator, Swarm
from momentctl.cases.problem import Problem
from momentctl.core.checks import Array, as_count
from momentctl.core.parameters import Input
from momentctl.core.regions import Box
from momentctl.fit import Mixture, Quadrature, reduce
from momentctl.kernels import Legendre, Mean
from momentctl.problem.gathering import Gather
from momentctl.problem.goals import Reach
from momentctl.problem.references import Distribution


def ring(seed: int = 0) -> Problem:
    """Return six leaders that are to spread a crowd of 500 into a ring of radius 1.2 ± 0.1 by t = 10.

    With d = x − y and r = ‖d‖, the laws are f = −0.3x, g = exp(−5r²)·d and η = 0.5·exp(−r²/0.7)·d. The leaders start
    evenly at radius 2. `seed` fixes the agents and the target's samples.
    """
    rng = _generator(seed)
    angles = rng.uniform(0, 2 * np.pi, 500)
    target = rng.normal(1.2, 0.1, (500, 1)) * _on_circle(angles)
    leaders = 2 * _on_circle(np.arange(6) * np.pi / 3)

    def repel(x: Any, y: Any) -> Any:
        return 0.5 * np.exp(-np.sum((x - y) ** 2) / 0.7) * (x - y)

    return _shaping(target, leaders, rng, drift=lambda x: -0.3 * x, leader_law=repel)


def split(seed: int = 0) -> Problem:
    """Return two leaders that are to split a crowd of 500 into equal groups at (±1.5, 0) ± 0.2 by t = 10.

    With d = x − y and r = ‖d‖, the laws are g = exp(−5r²)·d and η = −2·exp(−r²)·d. The leaders start at
    ±(0.1, 0.5). `seed` fixes the agents and the target's samples.
    """
    rng = _generator(seed)
    target = rng.normal(0, 0.2, (500, 2)) + np.repeat([[1.5, 0], [-1.5, 0]], 250, axis=0)

    def attract(x: Any, y: Any) -> Any:
        return -2 * np.exp(-np.sum((x - y) ** 2)) * (x - y)

    return _shaping(target, np.array([[0.1, 0.5], [-0.1, -0.5]]), rng, leader_law=attract)


def opinion_leader(seed: int = 0) -> Problem:
    """Return one leader who is to bring 95% of 500 opinions to within 0.15 of 0.5 by t = 40.

    Opinions start uniform on [−0.8, 0.8], and have noise σ = 0.03. Each is drawn to the others within 0.3 of it at
    rate 1, and to the leader within 0.3 at rate 0.5. The leader starts at 0, with a speed of at most 0.5.
    """

    def listen(x: Any, y: Any) -> Any:
        return np.where(abs(y - x) < 0.3, y - x, 0)

    line = Box(-1.2, 1.2)
    swarm = Swarm(
        line,
        interaction=listen,
        leader_law=lambda x, y: 0.5 * listen(x, y),
        noise=0.03,
        leaders=SingleIntegrator(1, max_input=0.5),
    )
    return Problem(
        model=reduce(swarm, Legendre(line, 6), Mixture(8)),
        goals=(Gather(Box(0.35, 0.65)),),
        agents=_generator(seed).uniform(-0.8, 0.8, (500, 1)),
        leaders=np.zeros((1, 1)),
        duration=40,
    )


def synchronisation(seed: int = 0) -> Problem:
    """Return Biccari and Zuazua's oscillators θ̇ᵢ = ωᵢ + u(t)·mean sin(θⱼ − θᵢ), to be synchronised by t = 3.

    The 1,000 frequencies ω are a trait, normal with a standard deviation of 0.1, and the phases start normal with
    one of 0.5. The gain u is an `Input` between 0 and 10. The goal is an order parameter of 1.
    """
    gain = Input("gain", 0, 10)
    swarm = Swarm(
        Box(-np.pi, np.pi, periodic=True),
        traits=Box(-0.5, 0.5),
        drift=lambda x: x[1:],
        interaction=lambda x, y: gain * np.sin(y[:1] - x[:1]),
    )
    agents = _generator(seed).normal(0, [0.5, 0.1], (1000, 2)).clip(swarm.states.lower, swarm.states.upper)
    # The coupling cancels in the mean, so the mean phase at the end is known.
    phase = agents[:, 0].mean() + 3 * agents[:, 1].mean()

    def order(x: Any) -> Any:
        return np.cos(x[0] - phase)

    return Problem(
        model=reduce(swarm, Legendre(swarm.states, 3), Quadrature()),
        # With this weight, a lack of 0.0003 costs as much as a gain of 3 throughout.
        goals=(Reach(Mean(order), 1, weight=3e6),),
        agents=agents,
        leaders=None,
        duration=3,
    )


def _shaping(target: Array, leaders: Array, rng: np.random.Generator, **laws: Any) -> Problem:
    """Return the problem of giving a crowd the moments of `target`, up to degree 4."""
    room = Box([-3, -3], [3, 3])
    swarm = Swarm(
        room,
        interaction=lambda x, y: np.exp(-5 * np.sum((x - y) ** 2)) * (x - y),
        leaders=SingleIntegrator(len(leaders), max_input=1),
        **laws,
    )
    kernels = Legendre(room, 4)
    return Problem(
        model=reduce(swarm, kernels, Quadrature()),
        goals=(Reach(kernels, Distribution(target), weight=1000),),
        agents=rng.normal(0, 0.4, (500, 2)),
        leaders=leaders,
        duration=10,
        target=target,
    )


def _on_circle(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _generator(seed: int) -> np.random.Generator:
    return np.random.default_rng(as_count("seed", seed, least=0))
