"""What is wanted: goals, references and constraints. Nothing here knows a model."""

from momentctl.problem.avoidance import Avoid, Separation
from momentctl.problem.constraints import Constraint, Limit
from momentctl.problem.gathering import Gather
from momentctl.problem.goals import Goal, Minimize, Reach, Track
from momentctl.problem.references import Distribution
from momentctl.problem.signals import LeaderPositions

__all__ = [
    "Avoid",
    "Constraint",
    "Distribution",
    "Gather",
    "Goal",
    "LeaderPositions",
    "Limit",
    "Minimize",
    "Reach",
    "Separation",
    "Track",
]
