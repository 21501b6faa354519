"""Swarms whose laws are published. Their constants are those of the sources."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentctl.agents import Leaders, SingleIntegrator, Swarm
from momentctl.core.checks import Array
from momentctl.core.domains import Box


def line() -> Swarm:
    """Return the first example of Zhang, Ringh, Hu and Karlsson: a pull to the centre, and repulsion."""
    return Swarm(
        Box(-2, 2),
        drift=lambda x: -x,
        interaction=lambda x, y: 2 * np.exp(-0.6 * (x - y) ** 2) * (x - y),
    )


def crowd(leaders: Leaders | None = None, strength: float = 1.0) -> Swarm:
    """Return their second example: pedestrians on [−2, 2]² who repel each other and follow leaders.

    `leaders` are by default four single integrators with inputs within ±1.5. `strength` scales their law.
    """

    def repel(x: Any, y: Any) -> Any:
        r = np.linalg.norm(x - y)
        return 4.8 * np.exp(-0.4 * r) / (r + 0.1) * (x - y)

    def follow(x: Any, y: Any) -> Any:
        r = np.linalg.norm(x - y)
        return strength * (0.09 + 6 * np.exp(-r / 50) - 6 / (r + 0.1)) * (y - x)

    leaders = leaders or SingleIntegrator(4, max_input=1.5)
    return Swarm(Box([-2, -2], [2, 2]), interaction=repel, leader_law=follow, leaders=leaders)


def crowd_corners() -> Array:
    """Return where the crowd's four leaders start, `(4, 2)`."""
    return np.array([[1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])


def crowd_path(t: float) -> Array:
    """Return the crowd's leaders, `(4, 2)`, on a square that turns, shrinks, drifts and wobbles."""
    cos = np.cos(0.15 * t)
    sin = np.sin(0.15 * t)
    square = (1 - 0.03 * t) * crowd_corners() @ [[cos, sin], [-sin, cos]]
    return square + np.array([0.04 * t, 0.02 * t]) + 0.2 * np.outer(np.sin(1.5 * t + np.arange(4)), [1, -1])


def kuramoto(coupling: float = 1.0, pacemaker: float = 0.0, noise: float = 0.0) -> Swarm:
    """Return Kuramoto's oscillators on [−π, π). A `pacemaker` of that strength is their one leader."""
    return Swarm(
        Box(-np.pi, np.pi, periodic=True),
        interaction=lambda x, y: coupling * np.sin(y - x),
        leader_law=(lambda x, y: pacemaker * np.sin(y - x)) if pacemaker else None,
        leaders=SingleIntegrator(1, max_input=3) if pacemaker else None,
        noise=noise,
    )


def opinions(confidence: float = 0.15, noise: float = 0.002**0.5) -> Swarm:
    """Return Hegselmann and Krause's opinions on [−1, 1], each drawn to those within `confidence` of it."""
    return Swarm(Box(-1, 1), interaction=lambda x, y: np.where(abs(y - x) <= confidence, y - x, 0), noise=noise)


def shepherding(herders: int = 10, noise: float = 2**0.5) -> Swarm:
    """Return Lama and di Bernardo's diffusing targets on [−50, 50]², which flee herders within 2.5."""

    def flee(x: Any, y: Any) -> Any:
        r = np.linalg.norm(x - y)
        return np.where(r <= 2.5, 3 * (2.5 - r) * (x - y) / r, 0)

    return Swarm(Box([-50, -50], [50, 50]), leader_law=flee, leaders=SingleIntegrator(herders), noise=noise)
