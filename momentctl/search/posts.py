"""The law of posts: a steering law that reads the crowd's groups, down to single strays. `posts.c` evaluates it.

Each leader chooses one agent that is not yet in the pen, by the score

    way to the pen + stray · distance from the centroid − travel · distance from me − rivalry, if another is nearer.

The agents round that one are its group. The leader's post is a `standoff` behind the group's hindmost members on its
own flank, as seen along their way round the walls. It walks round the group to get there, and round the walls. A
leader that attracts stands ahead instead. All leaders share the constants, so there are as few for twenty as for one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from momentctl.core.checks import Array
from momentctl.search.course import Course
from momentctl.search.influence import Influence
from momentctl.search.steering import CLEARANCE, LOOKAHEAD, OPTIONS, PACE, least_lookahead

# What a stalled drive tries, as factors on the constants: come closer, for agents that are bolder than the model's;
# keep off, which lets one that is pressed to a wall come away; and take smaller groups, the nearest first.
_VARIANTS: tuple[dict[str, float], ...] = (
    {},
    {"standoff": 0.5},
    {"standoff": 1.6, "swing": 1.6},
    {"standoff": 0.7, "group": 0.4, "travel": 3.0, "rivalry": 10.0},
)


class Posts(NamedTuple):
    """The constants of that law, in the order of `Options` in `swarm.c`.

    Attributes:
        standoff: How far behind the agents a post is; negative for ahead.
        group: The radius of a group.
        flank: How much a leader looks to its own side of the group, rather than to the rear.
        collect, own_way: How much it pushes the hindmost towards the group's centre, and along their own way.
        travel, rivalry, stray: As in the score.
        crew: A leader rests if this many others are nearer to the agent that it chose.
        margin: How far into the pen the agents are driven.
        berth: How wide a group is taken round corners.
        swing, cut: How much wider than its post a leader walks round a group, and the cosine of the angle that it cuts.
        retreat: How far from the agents a leader rests, once they are in.
        range: The distance within which a leader acts.
    """

    standoff: float
    group: float
    flank: float
    collect: float
    own_way: float
    travel: float
    rivalry: float
    crew: float
    margin: float
    berth: float
    swing: float
    cut: float
    stray: float
    retreat: float
    range: float

    @classmethod
    def variants(cls) -> Array:
        """Return the factors on a law's options and constants that a stalled drive tries in turn. The first are 1."""
        return np.array([[1.0] * OPTIONS + [factors.get(name, 1.0) for name in cls._fields] for factors in _VARIANTS])

    def __repr__(self) -> str:
        return f"Posts({', '.join(f'{name}={value:.3g}' for name, value in self._asdict().items())})"


class _Gene(NamedTuple):
    """The span of a constant, in a `unit` of `Genome`, and its value in each of the three first laws.

    A span that starts above zero is searched on a logarithmic scale.
    """

    unit: str
    least: float
    most: float
    first: tuple[float, float, float]


# The first laws: drive a flock from its flanks; fetch the farthest agent to which I am the nearest; and fetch the
# agent whose distance most exceeds my travel to it.
_GENES = {
    "standoff": _Gene("behind", 0.1, 1.6, (0.6, 0.45, 0.45)),
    "group": _Gene("range", 0.05, 6.0, (1.5, 0.2, 0.5)),
    "flank": _Gene("one", 0.0, 3.0, (1.0, 0.3, 0.3)),
    "collect": _Gene("one", 0.0, 5.0, (1.0, 0.3, 0.5)),
    "own_way": _Gene("one", 0.0, 3.0, (0.5, 0.5, 0.5)),
    "travel": _Gene("one", 0.0, 2.0, (0.2, 0.1, 0.9)),
    "rivalry": _Gene("range", 0.01, 40.0, (0.05, 20.0, 3.0)),
    "crew": _Gene("leaders", 0.0, 2.0, (1.5, 0.02, 0.1)),
    "margin": _Gene("depth", 0.0, 0.9, (0.25, 0.25, 0.25)),
    "berth": _Gene("range", 0.0, 1.5, (0.5, 0.3, 0.3)),
    "swing": _Gene("range", 0.0, 2.0, (0.7, 0.2, 0.3)),
    "cut": _Gene("one", -1.0, 0.97, (0.75, -0.7, 0.3)),
    "stray": _Gene("one", 0.0, 2.0, (0.3, 0.1, 0.1)),
    "retreat": _Gene("range", 1.0, 4.0, (2.5, 1.5, 1.5)),
    "lookahead": _Gene("lookahead", 1.0, 6.0, (1.3, 1.2, 1.2)),
    "clearance": _Gene("clearance", 1.0, 6.0, (2.0, 2.0, 2.0)),
}
_LOGARITHMIC = np.array([gene.least > 0 for gene in _GENES.values()])


class Genome:
    """Translates genes, which are unbounded and of like size, into options for leaders with that `influence`.

    `dt` is the time for which inputs are held.

    Attributes:
        first: The genes of the first laws, `(3, size)`.
    """

    def __init__(self, course: Course, influence: Influence, dt: float, clearance: float) -> None:
        assert course.way is not None
        team = course.swarm.team
        units = {
            "one": 1.0,
            "range": influence.range,
            "behind": influence.range * (1 if influence.repels else -1),
            "leaders": team.count,
            "depth": course.way.depth,
            "lookahead": least_lookahead(team, dt),
            "clearance": clearance,
        }
        self._range = influence.range
        self._units = np.array([units[gene.unit] for gene in _GENES.values()])
        values = np.array([(gene.least, gene.most, *gene.first) for gene in _GENES.values()]).T
        values[:, _LOGARITHMIC] = np.log(values[:, _LOGARITHMIC])
        self._least = values[0]
        self._width = values[1] - values[0]
        self.first = logit((values[2:] - self._least) / self._width)

    def options(self, genes: Array) -> Array:
        """Return the options and the constants of `Posts` for `genes` `(S, size)`, side by side."""
        values = self._least + self._width * expit(genes)
        values = np.where(_LOGARITHMIC, np.exp(values), values) * self._units
        named = dict(zip(_GENES, values.T, strict=True)) | {"range": np.full(len(genes), self._range)}
        options = np.zeros((len(genes), OPTIONS))
        options[:, LOOKAHEAD] = named["lookahead"]
        options[:, PACE] = 1
        options[:, CLEARANCE] = named["clearance"]
        return np.column_stack([options, *(named[name] for name in Posts._fields)])
