"""What a user checks before flying a plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentctl.agents.response import AgentResponse
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.regions import Region
from momentctl.plotting.scene import Trace

# As for a settling time, an output has met its reference within this share of its largest error.
_SETTLED = 0.02
# A summary has a line for each leader up to this many, and else one for the worst of them.
_MOST_LISTED = 4


class Report(NamedTuple):
    """Figures of a plan's replay.

    Attributes:
        travel, top_speed: Of each leader, `(count,)`.
        clearance: The least distance of each leader's disc from walls and avoided regions; infinite without any.
        separation: The same from the other leaders' discs.
        met_at: When each goal is first met, `(goals,)`; infinite if never. A `Gather` is met by its share, and
            another goal within 2% of its largest error.
        success: The share of the replays under noise that hold, or `None` without noise.
    """

    travel: Array
    top_speed: Array
    clearance: Array
    separation: Array
    met_at: Array
    success: float | None

    def lines(self) -> list[str]:
        """Return the leaders' lines of a summary."""
        rows = {f"leader {j}": row for j, row in enumerate(zip(*self[:4], strict=True))}
        if len(rows) > _MOST_LISTED:
            rows = {"at worst, a leader": (*np.max(self[:2], axis=1), *np.min(self[2:4], axis=1))}
        phrases = ("travels {:.3g}", "at up to {:.3g}", "clears obstacles by {:.2g}", "clears other leaders by {:.2g}")
        return [
            f"{name} " + ", ".join(text.format(x) for text, x in zip(phrases, row, strict=True) if np.isfinite(x))
            for name, row in rows.items()
        ]


def leader_figures(swarm: Swarm, run: AgentResponse, obstacles: Sequence[tuple[Region, Array]]) -> list[Array]:
    """Return the first four fields of the `Report` on `run`. Each of the `obstacles` comes with its shift `(d, T)`."""
    paths = run.leaders.transpose(0, 2, 1)
    radius = swarm.team.radius
    strides = swarm.domain.length_of(np.diff(paths, axis=1))
    flat = swarm.domain.wrap(paths.reshape(-1, paths.shape[2]))
    walls = [solid.region.distance(flat) if solid.region else solid.plane(flat)[0] for solid in swarm.geometry.solids]
    clearances = [np.min([np.full(len(flat), np.inf), *walls], axis=0).reshape(paths.shape[:2])]
    clearances += [region.distance(paths[..., : region.dimension] - shift.T) for region, shift in obstacles]
    gaps = [
        swarm.domain.length_of(np.delete(paths, j, axis=0) - path).min(initial=np.inf) for j, path in enumerate(paths)
    ]
    return [
        strides.sum(axis=1),
        (strides / np.diff(run.time)).max(axis=1),
        np.min(clearances, axis=(0, 2)) - radius,
        np.array(gaps) - 2 * radius,
    ]


def first_met(time: Array, trace: Trace, gathers: bool) -> float:
    """Return the first of `time` `(T,)` at which the goal of `trace` is met, or infinity."""
    errors = np.linalg.norm((trace.values - trace.reference).reshape(-1, len(time)), axis=0)
    met = (trace.values >= trace.reference).ravel() if gathers else errors <= _SETTLED * errors.max()
    return float(time[met].min(initial=np.inf))
