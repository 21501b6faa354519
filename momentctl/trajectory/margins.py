"""The margins that keep a polished herding plan from only just succeeding.

An optimum touches whatever bounds it, and a small model has no stragglers. So the polish adds soft rows, all from the
model's own centroid and covariance: the crowd ends deep in its pen, passes clear of the walls, and is not crowded by
leaders that repel it. Without the last, the leaders squeeze it between them, and its tail slips through.
"""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.clouds.strata import Strata
from momentctl.core.regions.base import TINY
from momentctl.kernels.outputs import Centroid, Covariance
from momentctl.problem.avoidance import MARGIN, Avoid
from momentctl.problem.constraints import Constraint, Interval, Limit, Row
from momentctl.search.influence import Influence
from momentctl.solvers.transcription import Transcription
from momentctl.trajectory.checking import Attempt, Checker
from momentctl.trajectory.pens import Pens
from momentctl.trajectory.posing import calm_inputs, constraint_fields
from momentctl.trajectory.starts import WAIVED

# Feedback moves the leaders off their path, so that keeps up to this share of each hard row's scale as its margin.
_ROOM_FOR_FEEDBACK = 0.03
# To miss a margin on the way by the crowd's own size costs this share of the whole drive, in each step.
_ON_THE_WAY = 0.3
# Leaders stand off by this many of the crowd's RMS radii, if their range allows.
_RADII = 3.5
# The points on which that range is measured.
_PROBES = 16


class _StandOff(Constraint):
    """Keep each leader `_RADII` RMS radii from the crowd's centroid, within `least` and `most`."""

    outputs = (Centroid(), Covariance())

    def __init__(self, least: float, most: float, soft: float) -> None:
        super().__init__(soft)
        self.least = min(least, most)
        self.most = most

    def rows(self, interval: Interval) -> Iterator[Row]:
        d = interval.swarm.domain.dimension
        variance = ca.trace(ca.reshape(interval.after(Covariance()), d, d))
        distance = ca.fmin(ca.sqrt(ca.fmax(_RADII**2 * variance, self.least**2) + TINY), self.most)
        for j in range(interval.swarm.team.count):
            away = interval.hull[-1][:d, j] - interval.after(Centroid())
            yield Row(ca.sqrt(ca.sumsqr(away) + TINY) - distance, f"leader {j}'s stand-off", MARGIN, on_followers=True)


class Margins:
    """The task of `stated` with the soft rows, if it has a pen.

    Attributes:
        checker: That of the new task, with no margins set yet.
        stand_off: The least distance that leaders are to keep from the centroid; zero if they attract.
    """

    def __init__(self, stated: Checker) -> None:
        self.checker = stated
        self.stand_off = 0.0
        self._pens = Pens(stated.objective).enclosures
        task = stated.task
        given = task.conditions.constraints[:-1]
        self._first = len(given)
        if self._pens:
            steps = stated.problem.steps
            problem = Transcription(stated.problem.model, task.conditions.signals, [*given, *self._added()], steps)
            conditions = problem.conditions.scaled(task.conditions.lengths)
            fields = constraint_fields(problem, conditions, stated.player, task.start, steps * task.dt)
            self.checker = stated.for_task(problem, replace(task, **fields))

    def like(self, known: Attempt | None, stand_off: float) -> Checker:
        """Return the checker with that share of the `stand_off`, and no margin that the feasible `known` rules out.

        With no stand-off at all, the crowd may also pass the walls as closely as it does in `known`.
        """
        checker = self.checker
        conditions = checker.task.conditions
        margins = np.tile(conditions.margins, (checker.problem.intervals, 1))
        known = known and checker.adopt(known)
        soft = conditions.soft > 0
        if known is not None:
            room = np.clip(known.rows.min(axis=0) / 2, conditions.margins, _ROOM_FOR_FEEDBACK * conditions.scales)
            # A crowd may have to start or to end close to a wall.
            excused = (known.rows[[0, -1]] if stand_off else known.rows).min(axis=0, initial=0)
            margins[:] = np.where(soft, excused * (conditions.owners >= self._first), room)
        for k, pen in enumerate(self._pens):
            rows = conditions.owners == self._first + k
            reached = 0.0 if known is None else known.actual[-1, conditions.entries(pen.way)].item()
            margins[:, rows] = WAIVED * conditions.scales[rows]
            margins[-1, rows] = -max(pen.way.bound(pen.aim), reached)
        if self.stand_off:
            rows = conditions.owners == len(conditions.constraints) - 2
            margins[:, rows] = (stand_off - 1) * self.stand_off if stand_off else WAIVED * conditions.scales[rows]
        return checker.for_task(checker.problem, replace(checker.task, margins=margins))

    def _added(self) -> list[Constraint]:
        """Return a bound on the way left to each pen, then the walls, and last the stand-off."""
        problem = self.checker.problem
        task = self.checker.task
        swarm = problem.model.swarm
        lengths = task.conditions.lengths
        drive = problem.steps * (task.effort + task.smoothness) @ calm_inputs(problem, task) ** 2
        drive += self.checker.time_cost
        bounds = [pen.way.bound(pen.aim) for pen in self._pens]
        pairs = zip(self._pens, bounds, strict=True)
        added: list[Constraint] = [Limit(pen.way, upper=0, soft=drive / bound**2) for pen, bound in pairs]
        # A periodic domain has no centroid, and a crowd that is to be parted has no use for its own.
        if swarm.domain.periodic.any() or len(self._pens) > 1:
            return added
        soft = _ON_THE_WAY * drive / max(lengths.spread, *bounds) ** 2
        added += [Avoid(wall, leaders=False, soft=soft) for wall in swarm.walls]
        # A model with a point for each agent overlooks no tail.
        whole = swarm.noise is None and len(problem.model.position_rows) >= len(self.checker.player.agents)
        if swarm.team.count and lengths.spread and not whole and (influence := self._influence()).repels:
            added.append(stand_off := _StandOff(_RADII * lengths.spread, influence.range, soft))
            self.stand_off = stand_off.least
        return added

    def _influence(self) -> Influence:
        swarm, agents, leaders, _ = self.checker.player
        cloud = Strata(WeightedPoints.equal(agents), _PROBES, swarm.domain.dimension).central()
        room = self.checker.task.conditions.lengths.room
        return Influence.on(swarm, cloud, leaders, swarm.rest[swarm.team.input_size :], swarm.context(0.0), room)
