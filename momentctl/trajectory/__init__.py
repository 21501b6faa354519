"""Goals, constraints, their one transcription, and leader trajectories by hand or by optimisation."""

from momentctl.problem.avoidance import Avoid, Separation
from momentctl.problem.constraints import Limit
from momentctl.problem.goals import LeaderPositions, Reach, Track
from momentctl.problem.references import Distribution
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
