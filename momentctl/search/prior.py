"""Where a search starts: Gaussians over manoeuvres, in units that the problem itself supplies."""

import numpy as np

from momentctl.clouds.points import WeightedPoints
from momentctl.core.checks import Array
from momentctl.search.influence import Influence
from momentctl.search.steering import (
    CLEARANCE,
    FOLLOW,
    LOOKAHEAD,
    OPTIONS,
    PACE,
    channel_count,
    least_lookahead,
    task_clearance,
)
from momentctl.solvers.transcription import Task, Transcription

# The standard deviations of the parts of a sample, relative to its island's length: what stays the same along the
# path, what varies smoothly, and what differs from knot to knot.
_CONSTANT = 0.7
_SMOOTH = 0.7
_ROUGH = 0.25
# The smooth part stays correlated over this share of the duration.
_CORRELATION = 0.2
# The standard deviations of the logarithms of the lookahead and of the pace.
_LOOKAHEAD_SPREAD = 0.5
_PACE_SPREAD = 0.3
# The last two genes.
_LAST_GENES = 2


class Prior:
    """Translates between the genes that evolve and manoeuvres, and draws islands to start from.

    Genes are a manoeuvre's knots, then the logarithms of its lookahead and of its pace. Whether it follows the
    centroid belongs to its island.
    """

    def __init__(
        self, problem: Transcription, task: Task, cloud: WeightedPoints, knots: int, free_time: bool = False
    ) -> None:
        model = problem.model
        swarm = model.swarm
        team = swarm.team
        d = team.dimension
        self.knots = knots
        self.knot_entries = knots * channel_count(swarm)
        self.size = self.knot_entries + _LAST_GENES
        self.half_width = task.conditions.lengths.room
        self._clearance = task_clearance(task.conditions.lengths)
        self._swarm = swarm
        self._free_time = free_time
        self._duration = task.dt * problem.steps
        self._states = task.start[model.leader_rows].reshape(team.count, team.states)
        self._context = model.context(task.start)
        self._centroid = cloud.weights @ cloud.points[:, :d]
        self._movable = ~swarm.domain.periodic.any()
        self._common, self._common_spread = self._common_inputs(cloud)
        self._range = Influence.on(swarm, cloud, self._states, self._common, self._context, self.half_width).range
        self._least_lookahead = least_lookahead(team, task.dt)
        limited = np.isfinite(team.max_input) & np.isfinite(team.max_input_rate)
        slewing = (team.max_input[limited] / team.max_input_rate[limited]).max(initial=0)
        self._lookahead = max(1.5 * self._least_lookahead, slewing)

    def islands(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return the means `(count, size)`, roots `(count, size, size)` and `follow` `(count,)` of new islands.

        They take turns between waypoints around the centroid, the first formation carried with the centroid, and
        that formation fixed to the ground. Their lengths are random, around the leaders' range.
        """
        team = self._swarm.team
        positions = self._states[:, : team.dimension]
        kinds = [(1, 0 * positions), (0, positions), (1, 0 * positions), (1, positions - self._centroid)]
        if not self._movable:
            kinds = [(0, positions)]
        means = []
        roots = []
        follows = []
        for k in range(count):
            follow, waypoints = kinds[k % len(kinds)]
            length = (self._range if follow else self.half_width / 2) * 2 ** rng.uniform(-1, 0.5)
            knot = np.append(waypoints, self._common)
            means.append(np.append(np.tile(knot, self.knots), [np.log(self._lookahead), -0.5 * self._free_time]))
            roots.append(self.root(length, together=rng.uniform(0.3, 0.9)))
            follows.append(follow)
        return np.array(means), np.array(roots), np.array(follows, dtype=float)

    def root(self, length: float | None = None, together: float = 0.5) -> Array:
        """Return a square root `(size, size)` of the genes' covariance, for waypoints that vary by `length`.

        `together` is the share of a waypoint's variance that all leaders have in common.
        """
        team = self._swarm.team
        phases = np.linspace(0, 1, self.knots)
        smooth = np.exp(-(((phases[:, None] - phases) / _CORRELATION) ** 2) / 2)
        in_time = _CONSTANT**2 + _SMOOTH**2 * smooth + _ROUGH**2 * np.eye(self.knots)
        if team.swings:
            # A waypoint that changes sides from knot to knot keeps such a leader swinging.
            in_time = np.eye(self.knots)
        between = np.linalg.cholesky(together + (1 - together) * np.eye(team.count))
        waypoints = (length or self._range) * np.kron(between, np.eye(team.dimension))
        in_knot = np.diag(np.append(np.zeros(len(waypoints)), self._common_spread))
        in_knot[: len(waypoints), : len(waypoints)] = waypoints
        root = np.diag(
            np.append(np.zeros(self.size - _LAST_GENES), [_LOOKAHEAD_SPREAD, _PACE_SPREAD * self._free_time])
        )
        root[:-_LAST_GENES, :-_LAST_GENES] = np.kron(np.linalg.cholesky(in_time), in_knot).T
        return root

    def manoeuvres(self, genes: Array, follow: Array) -> Array:
        """Return the manoeuvres of `genes` `(islands, S, size)`, with each island's `follow`."""
        split = self.size - _LAST_GENES
        manoeuvres = np.empty((*genes.shape[:2], split + OPTIONS))
        manoeuvres[..., :split] = genes[..., :split]
        options = manoeuvres[..., split:]
        options[..., CLEARANCE] = self._clearance
        options[..., FOLLOW] = follow[:, None]
        options[..., PACE] = np.exp(np.minimum(genes[..., -1], 0))
        lookahead = np.clip(np.exp(genes[..., -2]), self._least_lookahead, max(self._duration, self._least_lookahead))
        options[..., LOOKAHEAD] = lookahead * options[..., PACE]
        return manoeuvres.reshape(-1, manoeuvres.shape[-1])

    def _common_inputs(self, cloud: WeightedPoints) -> tuple[Array, Array]:
        """Return a mean and a spread for each common input: within its bounds, and enough to cross the room."""
        swarm = self._swarm
        lower, upper = swarm.input_bounds[:, swarm.team.input_size :]
        rest = np.clip(0, lower, upper)
        bounded = np.isfinite(upper - lower)
        spreads = np.where(bounded, (upper - lower) / 3, 1.0)
        half_widths = np.append(
            np.full(swarm.domain.dimension, self.half_width), swarm.states.half_widths[swarm.domain.dimension :]
        )
        for i in np.flatnonzero(~bounded):
            change = self._rates(cloud, self._states, rest + np.eye(len(rest))[i]) - self._rates(
                cloud, self._states, rest
            )
            effect = np.abs(change / half_widths).max() * self._duration
            spreads[i] = 1 / effect if 0 < effect < np.inf else 1.0
        middle = np.where(bounded, lower, 0) / 2 + np.where(bounded, upper, 0) / 2
        return np.where(bounded, middle, rest + spreads * ((lower >= 0) * 1.0 - (upper <= 0))), spreads

    def _rates(self, cloud: WeightedPoints, leaders: Array, common: Array) -> Array:
        """Return the points' rates `(..., n, states)` for the states `leaders` `(..., count, states)`."""
        swarm = self._swarm
        flat = leaders.reshape(*leaders.shape[:-2], swarm.team.state_size)
        return swarm.equations.weighted_rates(*cloud, flat, common, self._context)
