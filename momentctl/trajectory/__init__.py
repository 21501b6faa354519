"""Leader paths by hand, and plans: search, polish and replay. The goals and constraints are exported here too."""

from momentctl.problem.avoidance import Avoid, Separation
from momentctl.problem.constraints import Limit
from momentctl.problem.goals import Reach, Track
from momentctl.problem.references import Distribution
from momentctl.problem.signals import LeaderPositions
from momentctl.trajectory.path_check import check_path
from momentctl.trajectory.paths import Formation, Waypoints
from momentctl.trajectory.planning import plan
from momentctl.trajectory.result import Plan

__all__ = [
    "Avoid",
    "Distribution",
    "Formation",
    "LeaderPositions",
    "Limit",
    "Plan",
    "Reach",
    "Separation",
    "Track",
    "Waypoints",
    "check_path",
    "plan",
]
