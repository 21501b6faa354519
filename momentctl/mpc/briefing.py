"""Decide from a controller's goals what the local solver optimises, and whether a steering law is at hand."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from momentctl.models.model import MomentModel
from momentctl.mpc.leaders_alone import LeadersAlone
from momentctl.mpc.pilot import Brief
from momentctl.problem.constraints import Constraint
from momentctl.problem.objective import Objective
from momentctl.problem.signals import LeaderPositions
from momentctl.search.course import Course
from momentctl.solvers.transcription import Transcription
from momentctl.trajectory.result import Plan


def briefed(
    model: MomentModel,
    asked: Sequence[Any],
    constraints: Sequence[Constraint],
    penalties: tuple[ArrayLike, ArrayLike],
    horizon: int,
    delay: int,
    explore: bool,
) -> tuple[Objective, Transcription, Brief | None]:
    """Return the objective, the local solver's problem, and the pilot's brief if gathering is all that is asked.

    `asked` are the goals and plans as they were given, and `penalties` the effort and the smoothness.
    """
    swarm = model.swarm
    goals = [part for each in asked for part in (each.goals() if hasattr(each, "goals") else [each])]
    objective = gathering = Objective(swarm, goals, *penalties, constraints)
    plan = asked[0] if len(asked) == 1 and isinstance(asked[0], Plan) else None
    law = None if plan is None else plan.steering
    if law is not None:
        gathering = Objective(swarm, goals[:1], *penalties, constraints)
    course = Course.of(gathering, constraints)
    if course.way is None:
        return objective, Transcription(model, objective.signals, constraints, horizon), None
    leads = explore or (plan is not None and plan.feedback is not None and plan.feedback.posts is not None)
    signals = objective.signals
    if leads:
        objective = gathering
        signals = (LeaderPositions(),)
        if not swarm.team.senses and not any(constraint.outputs for constraint in constraints):
            model = LeadersAlone(model)
    # These are the signals of a plan, so that the roll-outs which that has compiled serve here too.
    own = Transcription(model, [course.way, LeaderPositions()], constraints, delay + horizon)
    return objective, Transcription(model, signals, constraints, horizon), Brief(own, course, law, leads)
