"""A noisy flock that two dogs drive across a field: the test of a closure with noise."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentctl.agents import SingleIntegrator, Swarm
from momentctl.core.checks import Array, as_count
from momentctl.core.regions import Box


def noisy_flock(inertia: bool = False, fence: bool = False) -> Swarm:
    """Return sheep on [0, 50] × [0, 30] that keep together, flee two dogs, and have the noise σ = 0.3.

    Args:
        inertia: The laws are accelerations, with friction and alignment besides. A state is then `(4,)`.
        fence: A steep force pushes the sheep back beyond x₂ = 17.
    """

    def gather(x: Any, y: Any) -> Any:
        offset = x[:2] - y[:2]
        squared = np.sum(offset**2)
        cohesion = -0.4 * offset * (1 - 3 / (1 + squared)) / np.sqrt(1 + squared / 4)
        return cohesion + (y[2:] - x[2:]) / (1 + squared / 4) if inertia else cohesion

    def flee(x: Any, dog: Any) -> Any:
        offset = x[:2] - dog[:2]
        squared = np.sum(offset**2)
        return 2 * np.exp(-squared / 32) * offset / np.sqrt(1 + squared)

    def drift(x: Any) -> Any:
        push = np.array([0, -1]) * np.log(1 + np.exp(3 * (x[1] - 17))) if fence else np.zeros(2)
        return push - x[2:] if inertia else push

    return Swarm(
        Box([0, 0], [50, 30]),
        velocity=Box([-3, -3], [3, 3]) if inertia else None,
        drift=drift if inertia or fence else None,
        interaction=gather,
        leader_law=flee,
        leaders=SingleIntegrator(2),
        noise=0.3,
    )


def noisy_flock_agents(count: int = 3000, inertia: bool = False, seed: int = 0) -> Array:
    """Return sheep around (10, 15): positions `(count, 2)`, or with `inertia` small velocities too, `(count, 4)`."""
    rng = np.random.default_rng(as_count("seed", seed, least=0))
    positions = rng.normal([10, 15], 1.5, (as_count("count", count), 2))
    return np.hstack([positions, rng.normal(0, 0.1, positions.shape)]) if inertia else positions


def noisy_flock_path(t: float) -> Array:
    """Return the two dogs, `(2, 2)`, which weave behind the flock until t = 30."""
    return np.array([[2 + 0.5 * t, 15 + 3 * np.sin(0.5 * t)], [3 + 0.5 * t, 12 - 2 * np.sin(0.4 * t)]])
