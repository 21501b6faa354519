"""Published laws and reference problems, ready to use."""

from momentctl.cases.flock import noisy_flock, noisy_flock_agents, noisy_flock_path
from momentctl.cases.herding import pen, veldman
from momentctl.cases.problem import Problem
from momentctl.cases.published import crowd, crowd_corners, crowd_path, kuramoto, line, opinions, shepherding
from momentctl.cases.shaping import opinion_leader, ring, split, synchronisation

__all__ = [
    "Problem",
    "crowd",
    "crowd_corners",
    "crowd_path",
    "kuramoto",
    "line",
    "noisy_flock",
    "noisy_flock_agents",
    "noisy_flock_path",
    "opinion_leader",
    "opinions",
    "pen",
    "ring",
    "shepherding",
    "split",
    "synchronisation",
    "veldman",
]
