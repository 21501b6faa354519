"""Lama and di Bernardo's scattered targets, and their rule for the herders. Nothing here uses momentctl.

Targets ignore each other, diffuse, and flee the herders. The constants are those of stefanocovone/shepherding.
"""

import numpy as np

HALF_WIDTH = 25
GOAL_RADIUS = 5
TOP_SPEED = 8
DT = 0.05


class Targets:
    """`count` targets and some `herders`, all scattered round the goal.

    Attributes:
        targets, herders: Their positions, `(count, 2)` and `(herders, 2)`.
    """

    def __init__(self, seed, count, herders):
        self._rng = rng = np.random.default_rng(seed)
        angles = rng.uniform(0, 2 * np.pi, count + herders)
        places = rng.uniform(6, 22.5, (len(angles), 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        self.targets, self.herders = np.split(places, [count])

    @property
    def penned(self):
        """The share of the targets that is in the goal."""
        return np.mean(np.linalg.norm(self.targets, axis=1) <= GOAL_RADIUS)

    def step(self, velocities):
        """Let one sample pass."""
        away = self.targets[:, None] - self.herders
        distances = np.linalg.norm(away, axis=2, keepdims=True)
        flight = np.sum(3 * np.maximum(2.5 - distances, 0) * away / np.maximum(distances, 1e-9), axis=1)
        moved = self._rng.normal(self.targets + DT * flight, np.sqrt(2 * DT))
        self.targets = np.clip(moved, -HALF_WIDTH, HALF_WIDTH)
        moved = self.herders + DT * np.clip(np.reshape(velocities, (-1, 2)), -TOP_SPEED, TOP_SPEED)
        self.herders = np.clip(moved, -HALF_WIDTH, HALF_WIDTH)

    def published_rule(self):
        """Of the targets to which it is the nearest, each herder goes behind the farthest out, or else home."""
        radii = np.linalg.norm(self.targets, axis=1)
        owners = np.linalg.norm(self.targets[:, None] - self.herders, axis=2).argmin(axis=1)
        posts = self.herders * np.minimum(GOAL_RADIUS / np.linalg.norm(self.herders, axis=1, keepdims=True), 1)
        for target in np.argsort(radii):
            posts[owners[target]] = self.targets[target] * (1 + 1.25 / radii[target])
        return 5 * (posts - self.herders)
