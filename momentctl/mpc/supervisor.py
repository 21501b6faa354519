"""Watch a drive, and choose what steers it: the local solver on the goals, or a law of posts."""

from typing import NamedTuple

import numpy as np

from momentctl.clouds.points import WeightedPoints, picked
from momentctl.estimation.estimator import Estimate
from momentctl.models.model import MomentModel
from momentctl.mpc.pilot import Pilot
from momentctl.mpc.progress import Progress
from momentctl.search.search import model_cloud
from momentctl.solvers.transcription import Task
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.pens import Pens

# No drive counts as stalled within this many horizons.
_LEAST_PATIENCE = 2.0
# A path is given up once the crowd is this many of the leaders' ranges from it.
_OFF_THE_PATH = 0.5
# So it is if the goal is met, but its reserve of agents is this far off: they may draw the rest out again.
_LEFT_BEHIND = 0.15
# A larger crowd is judged by a sample of this size.
_MOST_AGENTS = 1000


class Herding(NamedTuple):
    """What a controller remembers of its way to the `Gather`s.

    Attributes:
        law: The law of posts, once it is known.
        taken_over: After how many stalls that law took over, or `None` if it has not.
    """

    progress: Progress
    law: Feedback | None
    taken_over: int | None

    @property
    def steering(self) -> Feedback | None:
        """The law that steers now, if one does."""
        if self.law is None or self.law.posts is None or self.taken_over is None:
            return None
        return self.law.with_posts(self.law.posts.variant(self.progress.stalls - self.taken_over))


class Supervisor:
    """Judges the progress towards `pens`, over a `horizon` of that duration. Without a `pilot` it only reports.

    A law that the pilot has to find for itself is tuned only if there is `time_to_tune`.
    """

    def __init__(self, pens: Pens, pilot: Pilot | None, horizon: float, time_to_tune: bool) -> None:
        self._pens = pens
        self._pilot = pilot
        self._least_patience = _LEAST_PATIENCE * horizon
        self._time_to_tune = time_to_tune

    def __call__(
        self, last: Herding | None, task: Task, cloud: WeightedPoints, off_the_path: float, stopped: bool
    ) -> Herding:
        """Return the drive at the start of `task`, where the crowd is that far `off_the_path` of a plan.

        The time for which the leaders are `stopped` does not count towards a stall.
        """
        pilot = self._pilot
        left = self._pens.way_left(cloud)
        if last is None:
            last = Herding(Progress.at_start(task.time, left), None if pilot is None else pilot.brief.law, None)
        progress = last.progress.after(task.time, left)
        if stopped:
            progress = progress._replace(since=task.time)
        law = last.law
        waited = task.time - progress.since
        leads = pilot is not None and pilot.brief.leads
        if pilot is not None and law is None and (leads or waited > self._least_patience):
            law = pilot.own_law(task, cloud, tuned=leads and self._time_to_tune)
        if waited > max(self._least_patience, 0.0 if law is None else law.patience):
            progress = progress.given_up(task.time)
        if pilot is None or law is None or law.posts is None or last.taken_over is not None:
            return Herding(progress, law, last.taken_over)
        stragglers = 0.0 if left else float(self._pens.shortfall(cloud.points[None], cloud.weights)[0])
        astray = max(off_the_path / _OFF_THE_PATH, stragglers / _LEFT_BEHIND) > law.posts.range
        takes_over = leads or progress.stalled or astray
        return Herding(progress, law, progress.stalls if takes_over else None)


def estimated_cloud(model: MomentModel, estimate: Estimate) -> WeightedPoints:
    """Return the agents or the particles of `estimate`, or else points for its state."""
    agents = estimate.population.agents
    weights = estimate.population.weights
    if agents is None:
        return model_cloud(model, estimate.state)
    if len(agents) > _MOST_AGENTS:
        return WeightedPoints.equal(agents[picked(len(agents), weights, _MOST_AGENTS)])
    return WeightedPoints.equal(np.asarray(agents)) if weights is None else WeightedPoints(agents, weights)
