"""The README's sheep and dogs as a plant of their own, in Euler steps, to judge controllers on."""

import numpy as np

# In one step no sheep gets across the thinnest fence of the examples.
STEP = 0.025


def walking(dogs, inputs):
    return inputs


def driving(dogs, inputs):
    """Return the rate of (x, y, heading) for a speed and a rate of turn."""
    return np.column_stack([inputs[:, 0] * np.cos(dogs[:, 2]), inputs[:, 0] * np.sin(dogs[:, 2]), inputs[:, 1]])


def accelerating(dogs, inputs):
    return np.hstack([dogs[:, 2:], inputs])


class Meadow:
    """Sheep `(N, 2)` that huddle, wander by `noise` and flee the `dogs`, but never step where `blocked(points)`."""

    def __init__(self, sheep, dogs, blocked, seed, fear=1.2, noise=0.1):
        self.sheep = np.array(sheep, dtype=float)
        self.dogs = np.array(dogs, dtype=float)
        self.blocked = blocked
        self.fear = fear
        self.noise = noise
        self._gait = {2: walking, 3: driving, 4: accelerating}[self.dogs.shape[1]]
        self._rng = np.random.default_rng(seed)

    def advance(self, inputs, duration):
        inputs = np.reshape(inputs, (len(self.dogs), 2))
        for _ in range(round(duration / STEP)):
            move = STEP * self._velocity() + self.noise * np.sqrt(STEP) * self._rng.normal(size=self.sheep.shape)
            # One axis at a time, so that a sheep slides along a fence.
            for along in np.eye(2):
                moved = self.sheep + move * along
                self.sheep = np.where(self.blocked(moved)[:, None], self.sheep, moved)
            self.dogs = self.dogs + STEP * self._gait(self.dogs + STEP / 2 * self._gait(self.dogs, inputs), inputs)

    def _velocity(self):
        squares = np.sum(self.sheep**2, axis=1)
        pull = 0.5 * (1 - 3 / (1 + 4 * (squares[:, None] + squares - 2 * self.sheep @ self.sheep.T)))
        huddling = (pull @ self.sheep - pull.sum(axis=1, keepdims=True) * self.sheep) / len(self.sheep)
        away = self.sheep[:, None] - self.dogs[:, :2]
        distances = np.sqrt(np.sum(away**2, axis=2, keepdims=True) + 0.01)
        return huddling + self.fear * np.sum(np.exp(-distances) * away / distances, axis=1)
