"""Problems for `learn`: laws with unknown constants, a form for real sheep, and sheep that follow rules."""

from collections.abc import Callable
from typing import Any

import numpy as np

from momentctl.agents import SingleIntegrator, Swarm
from momentctl.core.checks import Array
from momentctl.core.parameters import Curve, Parameter
from momentctl.core.regions import Box
from momentctl.tables import Tracks

PEN_CONSTANTS = {"fear": 1.5, "reach": 1.0, "crowding": 4.0}
"""The true constants of `pen_laws`."""


def pen_laws(noise: float = 0.05) -> Swarm:
    """Return sheep that huddle and flee two dogs. Of their `PEN_CONSTANTS`, two lie inside nonlinear terms."""
    fear, reach, crowding = (Parameter(name, value, lower=0.01) for name, value in PEN_CONSTANTS.items())

    def huddle(x: Any, y: Any) -> Any:
        return 0.5 * (y - x) * (1 - 3 / (1 + crowding * np.sum((x - y) ** 2)))

    def flee(x: Any, y: Any) -> Any:
        r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
        return fear * np.exp(-r / reach) * (x - y) / r

    dogs = SingleIntegrator(2, max_input=2)
    return Swarm(Box([-8, -8], [10, 8]), interaction=huddle, leader_law=flee, leaders=dogs, noise=noise)


def pen_recording(swarm: Swarm, seed: int, sensor_noise: float = 0.02, duration: float = 30) -> tuple[Tracks, Tracks]:
    """Return the tracks at 10 Hz of 30 sheep of `swarm`, and of two dogs that circle them at changing distances."""
    rng = np.random.default_rng(seed)

    def dogs(t: float) -> Array:
        angles = np.array([0.5 * t, 2 - 0.35 * t])
        radii = np.array([2 + 1.2 * np.sin(0.7 * t), 2.2 + 1.2 * np.cos(0.45 * t)])
        return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])

    time = np.linspace(0, duration, round(10 * duration) + 1)
    run = swarm.simulate(time, agents=rng.normal(0, 0.35, (30, 2)), leaders=dogs, seed=seed, step=0.05)
    measured = rng.normal(run.positions, sensor_noise)
    return Tracks(time, range(30), measured), Tracks(time, range(2), run.leaders)


def sheep_laws(field: Box, leaders: tuple[str, ...] = ("dog", "shepherd")) -> Swarm:
    """Return a form for the laws of real sheep, in metres and seconds, with every value at zero.

    They have inertia and friction, attract and align within 12 m, and flee each of the `leaders` within 30 m by a
    curve of that name.
    """
    near = np.linspace(0, 12, 6)
    attraction = Curve("attraction", near, beyond=0)
    alignment = Curve("alignment", near, beyond=0)
    fears = [Curve(name, np.linspace(0, 30, 6), beyond=0) for name in leaders]
    friction = Parameter("friction", 0.0, lower=0)
    drag = Parameter("drag", 0.0, lower=0)

    def brake(x: Any) -> Any:
        return -(friction + drag * _length(x[2:])) * x[2:]

    def flock(x: Any, y: Any) -> Any:
        r = _length(y[:2] - x[:2])
        return attraction(r) * (y[:2] - x[:2]) / r + alignment(r) * (y[2:] - x[2:])

    def flee(x: Any, ys: Any) -> Any:
        offsets = [x[:2] - y[:2] for y in ys]
        return sum(fear(_length(away)) * away / _length(away) for fear, away in zip(fears, offsets, strict=True))

    team = SingleIntegrator(len(leaders), max_input=3)
    speeds = Box([-8, -8], [8, 8])
    return Swarm(field, velocity=speeds, drift=brake, interaction=flock, leader_field=flee, leaders=team)


def _length(vector: Any) -> Any:
    """Return the length of `vector`, rounded off within 0.1 of zero so that a direction stays smooth."""
    return np.sqrt(np.sum(vector**2) + 0.01)


class RuleSheep:
    """Thirty sheep that move by rules after Strömbom et al. (2014), which no `Swarm` can state.

    In each step, a sheep that sees the dog moves by 1 along a blend of its old heading, the way out of a squeeze,
    the way to most of the flock, the way from the dog and a random one. Any other moves only out of a squeeze.

    Attributes:
        sheep: `(30, 2)`, at first uniform on [−8, 8]².
        dog: `(2,)`, at first near (25, 0).
    """

    COUNT = 30
    SIGHT = 20.0
    PERSONAL_SPACE = 2.0
    DOG_SPEED = 1.5
    PEN_CENTER = (80.0, 0.0)
    PEN_RADIUS = 15.0

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self.sheep = self._rng.uniform(-8, 8, (self.COUNT, 2))
        self.dog = self._rng.normal([25.0, 0.0], 1.0)
        self._headings = np.zeros_like(self.sheep)

    @property
    def penned(self) -> bool:
        """Whether 95% of the sheep are in the pen."""
        return bool(np.mean(np.linalg.norm(self.sheep - self.PEN_CENTER, axis=1) <= self.PEN_RADIUS) >= 0.95)

    def step(self, velocity: Array) -> None:
        """Move the sheep, and the dog by `velocity` or as much of it as its speed allows."""
        offsets = self.sheep[:, None] - self.sheep
        distances = np.linalg.norm(offsets, axis=2)
        np.fill_diagonal(distances, np.inf)
        close = distances < self.PERSONAL_SPACE
        apart = _unit(np.sum(close[..., None] * _unit(offsets), axis=1))
        nearest = np.argsort(distances, axis=1)[:, : 3 * self.COUNT // 4]
        together = _unit(self.sheep[nearest].mean(axis=1) - self.sheep)
        alarmed = np.linalg.norm(self.sheep - self.dog, axis=1) < self.SIGHT
        alarm = 1.05 * together + _unit(self.sheep - self.dog) + 0.3 * _unit(self._rng.normal(size=self.sheep.shape))
        headings = _unit(0.5 * self._headings + 2 * apart + alarmed[:, None] * alarm)
        moving = (alarmed | close.any(axis=1))[:, None]
        self._headings = np.where(moving, headings, self._headings)
        self.sheep = self.sheep + moving * headings
        self.dog = self.dog + velocity / max(1.0, float(np.linalg.norm(velocity)) / self.DOG_SPEED)

    def rule_dog(self) -> Array:
        """Return the velocity of the dog of the same paper, which fetches a stray or else drives from behind."""
        if np.linalg.norm(self.sheep - self.dog, axis=1).min() < 3 * self.PERSONAL_SPACE:
            return np.zeros(2)
        centroid = self.sheep.mean(axis=0)
        stray = self.sheep[np.linalg.norm(self.sheep - centroid, axis=1).argmax()]
        if np.linalg.norm(stray - centroid) > self.PERSONAL_SPACE * self.COUNT ** (2 / 3):
            post = stray + self.PERSONAL_SPACE * _unit(stray - centroid)
        else:
            post = centroid + self.PERSONAL_SPACE * np.sqrt(self.COUNT) * _unit(centroid - self.PEN_CENTER)
        return self.DOG_SPEED * _unit(post - self.dog)

    def drive(self, dog: Callable[[int], Array], limit: int = 600) -> int | None:
        """Move the dog by `dog(step)`, and return after how many steps the sheep are penned, or `None`."""
        for step in range(limit):
            self.step(dog(step))
            if self.penned:
                return step + 1
        return None

    def wander(self, steps: int = 150) -> tuple[Tracks, Tracks]:
        """Return the tracks of the sheep and of a dog that keeps choosing a random post within 35 of the flock."""
        history = [np.vstack([self.sheep, self.dog])]
        post = np.zeros(2)
        for step in range(steps):
            if step % 15 == 0:
                post = self._rng.uniform(3, 35) * _unit(self._rng.normal(size=2))
            self.step(self.sheep.mean(axis=0) + post - self.dog)
            history.append(np.vstack([self.sheep, self.dog]))
        positions = np.stack(history, axis=-1)
        time = np.arange(steps + 1.0)
        return Tracks(time, range(self.COUNT), positions[:-1]), Tracks(time, [0], positions[-1:])

    @classmethod
    def laws(cls) -> Swarm:
        """Return a form for their laws with two unknown curves: the pull of another sheep, and flight from the dog."""
        attraction = Curve("attraction", [0, 1, 2, 4, 8, 16, 30])
        fear = Curve("fear", np.linspace(0, 32, 9), beyond=0)

        def huddle(x: Any, y: Any) -> Any:
            return attraction(_length(y - x)) * (y - x) / _length(y - x)

        def flee(x: Any, y: Any) -> Any:
            return fear(_length(x - y)) * (x - y) / _length(x - y)

        dog = SingleIntegrator(1, max_input=cls.DOG_SPEED)
        return Swarm(Box([-80, -80], [140, 80]), interaction=huddle, leader_law=flee, leaders=dog)


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)
