"""Judge inputs, or a feedback law, by what the agents do under them."""

from typing import NamedTuple

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array
from momentctl.core.errors import InfeasibleError
from momentctl.kernels.outputs import Output
from momentctl.problem.constraint_set import TOLERANCE
from momentctl.problem.lengths import Lengths
from momentctl.problem.objective import Objective
from momentctl.problem.signals import signal_scale
from momentctl.solvers.transcription import Solution, Task, Transcription
from momentctl.trajectory.feedback import Feedback
from momentctl.trajectory.replay import SAMPLES, Player

# A first solution counts as feasible within this many of the rows' tolerances, as the polish will mend the rest.
_NEARLY = 10


class Attempt(NamedTuple):
    """Inputs `(N, inputs)`, each held for `dt`, with their replay.

    Attributes:
        actual: w of the agents at the nodes, `(K + 1, size)`.
        rows: The constraints' rows at all the replay's times, `(T, q)`.
        cost: The cost of the goals and the inputs. `total` adds those of soft rows and of time.
        failure: The hard constraint that the replay breaks most, or else a required goal that it misses.
        shortfall: By how much, in scales.
        error: How far the replay is from the corrected prediction that led to it, in scales; zero if none did.
        rounds, optimal, feedback: As the `refinements`, `optimal` and `feedback` of `Plan`.
        contested: Whether there was a feasible sample or guess for it to beat.
        steered: Whether its feedback was on in the replay.
        unpolished: Why it is not `optimal`.
    """

    inputs: Array
    dt: float
    run: AgentResponse
    actual: Array
    rows: Array
    cost: float
    total: float
    failure: InfeasibleError | None
    shortfall: float
    error: float = 0.0
    rounds: int = 0
    optimal: bool = False
    feedback: Feedback | None = None
    contested: bool = False
    steered: bool = False
    unpolished: str = ""

    @property
    def by_posts(self) -> bool:
        """Whether it was recorded under a law of posts."""
        return self.feedback is not None and self.feedback.posts is not None


class Checker:
    """Replays with `player`, and judges by `task` as the user stated it. The whole duration costs `time_cost`."""

    def __init__(
        self,
        problem: Transcription,
        objective: Objective,
        task: Task,
        time_cost: float,
        player: Player,
        tolerance: float,
    ) -> None:
        self.problem = problem
        self.objective = objective
        self.task = task
        self.time_cost = time_cost
        self.player = player
        self.tolerance = tolerance
        self._swarm = problem.model.swarm
        self._conditions = task.conditions
        self._start = Lengths.of_agents(self._swarm, player.agents, player.leaders)

    def for_task(self, problem: Transcription, task: Task) -> "Checker":
        """Return this checker for a task with other margins or more constraints."""
        return Checker(problem, self.objective, task, self.time_cost, self.player, self.tolerance)

    def adopt(self, attempt: Attempt) -> Attempt:
        """Return an `attempt` of another checker as this one judges it."""
        kept = {name: getattr(attempt, name) for name in Attempt._field_defaults}
        return self._judge(attempt.run, attempt.dt)._replace(**kept)

    def replay(
        self, inputs: Array, dt: float, draw: int = 0, fine: bool = False, player: Player | None = None
    ) -> Attempt:
        """Play `inputs` open loop, by another `player` if given. `draw` and `fine` are as in `Player.play`."""
        run = (player or self.player).play(lambda step, *_: inputs[step], len(inputs), dt, draw, fine)
        return self._judge(run, dt)

    def carry(self, feedback: Feedback, draw: int = 0, fine: bool = False) -> Attempt:
        """Play `feedback` on the agents. Its steps are the plan's, or else a multiple of the replay's samples."""
        steps = len(feedback.schedule)

        def decide(step: int, agents: Array, leaders: Array, previous: Array) -> Array:
            return feedback.input(step * feedback.dt, None, leaders, previous, agents=agents)

        run = self.player.play(decide, steps, feedback.dt, draw, fine, SAMPLES if steps == self.problem.steps else 1)
        return self._judge(run, feedback.dt)._replace(feedback=feedback, steered=True)

    def compare(self, attempt: Attempt, predicted: Array) -> Attempt:
        """Return `attempt` with the error of the prediction `predicted` `(K + 1, size)` of its w."""
        entries = {output: self._conditions.entries(output) for output in self._conditions.outputs}
        errors = [self.distance(output, predicted[:, at], attempt.actual[:, at])[1] for output, at in entries.items()]
        return attempt._replace(error=max(errors, default=0.0))

    def distance(self, output: Output, predicted: Array, actual: Array) -> tuple[float, float]:
        """Return the largest distance between two histories `(T, k)` of `output`, and the same in its scale."""
        gaps = np.linalg.norm(predicted - actual, axis=1)
        typical = np.maximum(np.abs(actual[gaps.argmax()]), np.median(np.abs(actual), axis=0))
        return float(gaps.max()), float(gaps.max() / signal_scale(output, typical, self._conditions.lengths))

    def rank(self, attempt: Attempt) -> tuple[float, float]:
        """Return a key that puts feasible attempts first, by their cost, and then those that come nearest."""
        return attempt.shortfall, attempt.total

    def is_good(self, attempt: Attempt) -> bool:
        """Return whether the replay is feasible, and agrees with its prediction or is held to it by feedback."""
        return attempt.failure is None and (attempt.error <= self.tolerance or attempt.steered)

    def predicted_misses(self, solution: Solution) -> list[float]:
        """Return how far each goal's signal ends from its reference in `solution`, in scales."""
        end = np.array([solution.dt * len(solution.inputs)])
        objective = self.objective
        goals = zip(objective.signals, objective.references, objective.scales(self._start, end), strict=True)
        return [
            float(np.linalg.norm(solution.observed[-1, self._conditions.entries(signal)] - target(end)[0])) / scale
            for signal, target, scale in goals
        ]

    def predicted_shortfall(self, solution: Solution, nearly: bool = True) -> float:
        """Return how far `solution` is from feasible on the model, in scales; zero if it is, or `nearly` is."""
        pairs = zip(self.objective.goals, self.predicted_misses(solution), strict=True)
        misses = [miss for goal, miss in pairs if goal.exact]
        broken = self._conditions.broken(solution.rows)
        worst = float(max([broken, *misses]))
        if nearly:
            return worst if worst > max(_NEARLY * TOLERANCE, self.tolerance) else 0.0
        return worst if broken > TOLERANCE or max(misses, default=0) > self.tolerance else 0.0

    def _judge(self, run: AgentResponse, dt: float) -> Attempt:
        problem = self.problem
        conditions = self._conditions
        samples = (len(run.time) - 1) // problem.steps
        inputs = run.inputs[:, : -1 : round(dt / run.time[1])].T
        observed = conditions.observe(run)
        rows = conditions.on_agents(run, observed)
        stride = samples // problem.checks
        # Inputs that change within a step count by their mean over it.
        means = inputs.reshape(problem.steps, -1, inputs.shape[1]).mean(axis=1)
        cost = self.task.cost(observed[samples::samples, problem.tracked], means)[0]
        lacking = np.minimum(rows[stride::stride] - self.task.margins, 0)
        softly = float(np.sum(lacking**2 @ conditions.soft)) / problem.checks
        failure = conditions.worst(run.time, rows)
        shortfall = 0.0 if failure is None else conditions.broken(rows)
        for goal in self.objective.goals:
            if goal.required and (amount := goal.shortfall(self._swarm, run, self.tolerance)):
                failure = failure or InfeasibleError(repr(goal), float(run.time[-1]), amount)
                shortfall += amount / signal_scale(goal.output, np.array([amount]), conditions.lengths)
        total = cost + softly + self.time_cost * run.time[-1] / (problem.steps * self.task.dt)
        return Attempt(inputs, dt, run, observed[::stride], rows, cost, total, failure, shortfall)
