"""Goals, constraints, their one transcription, and leader trajectories by hand or by optimisation."""

from momentctl.trajectory.clearance import Avoid, Separation
from momentctl.trajectory.constraints import Limit
from momentctl.trajectory.goals import LeaderPositions, Reach, Track
from momentctl.trajectory.path_check import check_path
from momentctl.trajectory.paths import Formation, Waypoints
from momentctl.trajectory.planning import plan
from momentctl.trajectory.references import Distribution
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
