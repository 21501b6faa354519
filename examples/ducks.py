"""A farm to try controllers on. Its ducks follow rules that no `Swarm` can state, and nothing here uses momentctl.

Lengths are in metres and times in seconds.
"""

from collections import deque

import numpy as np
import shapely

BOUNDARY = [(0, 0), (30, 0), (36, 6), (36, 20), (12, 24), (0, 16)]
POND = ((17, 10), 2.5)
PEN = ((29, 9), (36, 17))
# The lower and upper corners of each fence. The gate is in the pen's left side, from 11.5 to 14.5.
FENCES = [((28.9, 8.9), (37, 9.1)), ((28.9, 16.9), (37, 17.1)), ((28.9, 9), (29.1, 11.5)), ((28.9, 14.5), (29.1, 17))]
ROBOTS = [(2, 6, 0.5), (2, 13, -0.5)]
ROBOT_RADIUS = 0.3
LOWEST_INPUT = (0, -1.5)
HIGHEST_INPUT = (1.5, 1.5)
DT = 0.1
DELAY = 2
ONE_FLOCK = [(8, 10)]
THREE_GROUPS = [(8, 10), (15, 19), (21, 4)]


def unit(vectors):
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)


class Farm:
    """`count` ducks round the `groups`, and two robots that act two samples late.

    Attributes:
        ducks, robots: Positions `(count, 2)`, and positions with headings `(2, 3)`.
        clearance: The least distance so far between a robot's disc and any wall.
    """

    def __init__(self, seed, groups=ONE_FLOCK, count=40, pond=POND, pen=PEN, fences=FENCES, robots=ROBOTS):
        self._rng = rng = np.random.default_rng(seed)
        solids = [shapely.Point(pond[0]).buffer(pond[1]), *(shapely.box(*low, *high) for low, high in fences)]
        field = shapely.Polygon(BOUNDARY).difference(shapely.union_all(solids))
        self._walls = field.boundary
        self._free = field.buffer(-0.2)
        shapely.prepare(self._free)
        self._pen = shapely.box(*pen[0], *pen[1])
        homes = np.array(groups, dtype=float)[np.arange(count) % len(groups)]
        ducks = rng.normal(homes, 0.9)
        ducks[:3] = homes[:3] + 3.8 * unit(rng.normal(size=(3, 2)))
        self.ducks = self._kept_off_walls(ducks)
        self.robots = np.array(robots, dtype=float)
        self.clearance = np.inf
        self._flight_distances = rng.uniform(3, 5, count)
        self._flight_distances[rng.choice(count, round(0.15 * count), replace=False)] = 2.2
        self._velocities = np.zeros((count, 2))
        self._grazing = rng.uniform(0, 2 * np.pi, count)
        self._under_way = deque([np.zeros(2 * len(robots))] * DELAY)

    @property
    def penned(self):
        """The share of the ducks that is in the pen."""
        return shapely.contains_xy(self._pen, *self.ducks.T).mean()

    def camera(self):
        """Return the ducks that are seen: each with probability 0.6, and none in one frame of ten."""
        seen = self.ducks[self._rng.random(len(self.ducks)) < 0.6 * (self._rng.random() > 0.1)]
        return self._rng.normal(seen, 0.1)

    def step(self, command):
        """Send each robot's speed and turn rate, and let one sample pass."""
        self._under_way.append(np.ravel(command))
        speed, turn = np.clip(self._under_way.popleft().reshape(-1, 2), LOWEST_INPUT, HIGHEST_INPUT).T
        heading = self.robots[:, 2] + DT * turn / 2
        self._velocities += DT / 0.4 * (self._wanted_velocities() - self._velocities)
        self.ducks = self._kept_off_walls(self.ducks + DT * self._velocities)
        self.robots = self.robots + DT * np.column_stack([speed * np.cos(heading), speed * np.sin(heading), turn])
        gaps = shapely.distance(self._walls, shapely.points(self.robots[:, :2])) - ROBOT_RADIUS
        self.clearance = min(self.clearance, gaps.min())

    def wander(self, duration=60):
        """Return the times, the ducks `(count, 2, T)` and the robots `(2, 2, T)` of a recording at 5 Hz.

        Every 6 s each robot picks a new place near the flock.
        """
        frames = []
        for k in range(round(duration / DT)):
            if k % 60 == 0:
                reach = self._rng.uniform(2, 6, (len(self.robots), 1))
                places = self.ducks.mean(axis=0) + reach * unit(self._rng.normal(size=(len(reach), 2)))
                places = self._kept_off_walls(places)
            if k % 2 == 0:
                frames.append(np.vstack([self._rng.normal(self.ducks, 0.05), self.robots[:, :2]]))
            way = (places - self.robots[:, :2]) @ [1, 1j] * np.exp(-1j * self.robots[:, 2])
            self.step(np.column_stack([way.real, 2 * np.angle(way)]))
        positions = np.stack(frames, axis=-1)
        return 2 * DT * np.arange(len(frames)), *np.split(positions, [len(self.ducks)])

    def _wanted_velocities(self):
        from_robots = self.ducks[:, None] - self.robots[:, :2]
        fear = np.maximum(1 - np.linalg.norm(from_robots, axis=2) / self._flight_distances[:, None], 0)
        from_others = self.ducks[:, None] - self.ducks
        distances = np.linalg.norm(from_others, axis=2)
        neighbours = np.argsort(distances, axis=1)[:, 1:8]
        afraid = fear.any(axis=1)
        alarmed = afraid | (afraid[neighbours].sum(axis=1) >= 3)
        self._grazing += self._rng.normal(0, 0.3, len(self.ducks))
        fleeing = 1.6 * np.sum(fear[..., None] * unit(from_robots), axis=1)
        spacing = 0.35 * unit(np.sum((distances < 0.45)[..., None] * unit(from_others), axis=1))
        grazing = 0.08 * np.column_stack([np.cos(self._grazing), np.sin(self._grazing)])
        huddling = 0.3 * unit(self.ducks[neighbours].mean(axis=1) - self.ducks)
        following = 0.45 * self._velocities[neighbours].mean(axis=1)
        wanted = fleeing + spacing + grazing + alarmed[:, None] * (huddling + following)
        return wanted / np.maximum(np.linalg.norm(wanted, axis=1, keepdims=True) / 1.1, 1)

    def _kept_off_walls(self, points):
        stuck = ~shapely.contains_xy(self._free, *points.T)
        lines = shapely.shortest_line(self._free, shapely.points(points[stuck]))
        points[stuck] = shapely.get_coordinates(lines)[::2]
        return points
