"""The equations of points that move by a swarm's laws, together with its leaders."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from momentctl.agents.drive import Drive
from momentctl.core.checks import Array
from momentctl.core.ode import solve_ode

if TYPE_CHECKING:
    from momentctl.agents.swarm import Swarm


class Motion:
    """`points` `(N, d)` and the leaders as one flat state. `interaction` gives the points' effect on each other."""

    def __init__(
        self, swarm: "Swarm", points: Array, drive: Drive, interaction: Callable[[Array], Array] | None
    ) -> None:
        self._swarm, self._points, self._drive, self._interaction = swarm, points, drive, interaction
        self.start = np.append(points, drive.start)

    def rate(self, t: float, state: Array) -> Array:
        """Return the rate of `state`, without the noise."""
        team, drive, size = self._swarm.team, self._drive, self._points.size
        x, leaders, u = state[:size].reshape(self._points.shape), drive.states(t, state[size:]), drive.input(t)
        velocity = self._swarm.field(x, leaders[team.position_rows], u[team.input_size :])
        if self._interaction is not None:
            velocity = velocity + self._interaction(x)
        if drive.path is not None or team.count == 0:
            return np.append(velocity, np.zeros(team.state_size))
        own = u[: team.input_size].reshape(team.count, -1)
        return np.append(velocity, team.graph(leaders.reshape(team.count, -1), own))

    def solve(self, times: Array, tolerance: float, **options: Any) -> Array:
        """Return the states `(n, T)` without the noise. `options` are those of `solve_ode`."""
        box, points = self._swarm.domain, self._points
        spread = np.clip(points.std(axis=0), 1e-3 * box.half_widths, box.half_widths)
        # SciPy averages the error over all states, which would let the few leaders drift.
        leaders = np.full(self._swarm.team.state_size, min(1.0, spread.min()) / np.sqrt(len(points)))
        scale, longest = np.append(np.tile(spread, len(points)), leaders), self._drive.max_step(times)
        return solve_ode(self.rate, times, self.start, scale=scale, tolerance=tolerance, max_step=longest, **options)

    def positions(self, states: Array) -> Array:
        """Return the points `(N, d, T)` in `states` `(n, T)`, wrapped into the domain."""
        history = states[: self._points.size].reshape(*self._points.shape, -1)
        return self._swarm.domain.wrap(history.transpose(0, 2, 1)).transpose(0, 2, 1)
