"""Decide from a controller's goals what the local solver optimises, and whether a steering law is at hand."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import ArrayLike

from momentctl.models.leaders_alone import LeadersAlone
from momentctl.models.model import MomentModel
from momentctl.mpc.pilot import Brief, affordable_points
from momentctl.problem.constraints import Constraint
from momentctl.problem.goals import Goal
from momentctl.problem.objective import Objective
from momentctl.problem.signals import LeaderPositions
from momentctl.search.course import Course
from momentctl.solvers.transcription import Transcription
from momentctl.trajectory.result import Plan

# With more `_model_work` than this for each second of the plant's, following a path takes a large part of each sample.
_MOST_WORK = 1e7


class Order(NamedTuple):
    """What a controller is asked for.

    Attributes:
        plan: The one that the goals come from, if it is all that was given.
        penalties: The effort and the smoothness.
        leads, points: Those of the `Brief`, if a saved controller has fixed them.
    """

    model: MomentModel
    goals: Sequence[Goal]
    plan: Plan | None
    constraints: Sequence[Constraint]
    penalties: tuple[ArrayLike, ArrayLike]
    horizon: int
    record: bool
    leads: bool | None = None
    points: int | None = None


def briefed(order: Order, dt: float, delay: int, explore: bool) -> tuple[Objective, Transcription, Brief | None]:
    """Return the objective, the local solver's problem, and the pilot's brief if gathering is all that is asked."""
    model, goals, plan, constraints, penalties, horizon, _, leads, points = order
    swarm = model.swarm
    objective = gathering = Objective(swarm, goals, *penalties, constraints)
    law = None if plan is None else plan.steering
    if law is not None:
        gathering = Objective(swarm, goals[:1], *penalties, constraints)
    course = Course.of(gathering, constraints)
    if course.way is None:
        return objective, Transcription(model, objective.signals, constraints, horizon), None
    needs_crowd = bool(swarm.team.senses) or any(constraint.outputs for constraint in constraints)
    if leads is None:
        # A law of posts has no use for common inputs, so with those the search for waypoints explores.
        leads = explore and swarm.input_size == swarm.team.input_size
        if plan is not None and law is not None:
            has_no_path = plan.feedback is not None and plan.feedback.posts is not None
            leads |= has_no_path or (not needs_crowd and horizon * _model_work(model) > _MOST_WORK * dt)
    signals = objective.signals
    if leads:
        objective = gathering
        signals = (LeaderPositions(),)
        model = model if needs_crowd else LeadersAlone(model)
    # These are the signals of a plan, so that the roll-outs which that has compiled serve here too.
    own = Transcription(model, [course.way, LeaderPositions()], constraints, delay + horizon)
    brief = Brief(own, course, law, leads, points or affordable_points(own, course))
    return objective, Transcription(model, signals, constraints, horizon), brief


def _model_work(model: MomentModel) -> int:
    """Return the order of the operations in one evaluation of `model`, with a point for each of its entries."""
    equations = model.swarm.equations
    pair = 0 if equations.pair_term is None else equations.pair_term.work
    return model.size * (model.size * pair + equations.rate.work + equations.slide.work)
