"""Check what a user has measured, and take the harm out of readings that cannot be true."""

from contextlib import suppress
from functools import cached_property
from operator import ge, le
from typing import Any, NamedTuple

import numpy as np
from numpy.ma import MaskedArray
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_weights
from momentctl.core.errors import InputError
from momentctl.dynamics.leaders import Team
from momentctl.models.model import MomentModel

# An agent read more than this many half widths outside the domain is a fault of the sensor, not a stray.
_FARTHEST_STRAY = 1.0
# A leader is not believed if it is read outside the domain and this many half widths from where it should be.
_LONGEST_JUMP = 0.5
# A moment may leave the range that its kernel has on the domain by this share of it: strays and noise do that.
_RANGE_MARGIN = 0.25
# NumPy reduces a tall, narrow array slowly, so its rows are first laid side by side in groups of this many.
_ROWS_SIDE_BY_SIDE = 256


class Measurement(NamedTuple):
    """The arguments of `MPC.step` that describe the plant, unchecked."""

    agents: ArrayLike | None
    moments: ArrayLike | None
    leaders: ArrayLike | None
    weights: ArrayLike | None

    @property
    def is_masked(self) -> bool:
        """Whether it has agents, and all of them are masked."""
        return self.agents is not None and _is_blank(self.agents)


class Reading(NamedTuple):
    """A checked measurement. It has neither agents nor moments if the population's was lost or not believed.

    Attributes:
        leaders: The whole states to control from, `(count, states)`.
        leaders_read: The same as they were read, believed or not.
        agents: `(N, states)`, moved onto the edge of the states' box or of a wall if they were beyond it.
        strays: The agents as read, but no farther outside the box than others confirm.
        weights: `(N,)`, summing to 1, or `None` for equal ones.
        moments: Those of the orthonormal kernels, `(M,)`.
        outside: How many agents were outside the box.
        fault: Why a reading was not believed, or "".
        whole_leaders: Whether every state of every leader was read and believed, after the start of a run.
    """

    leaders: Array
    leaders_read: Array
    agents: Array | None = None
    strays: Array | None = None
    weights: Array | None = None
    moments: Array | None = None
    outside: int = 0
    fault: str = ""
    whole_leaders: bool = False


class Sensor:
    """Reads measurements for `model`, taken about `dt` apart.

    Args:
        slack: How far noise can carry a reading of an agent out of the states' box or into a wall, `(states,)`.
        gaps: Whether NaN and an empty frame mean that something was not seen, as a masked entry does.
    """

    def __init__(self, model: MomentModel, dt: float, slack: Array | float = 0.0, gaps: bool = False) -> None:
        self._gaps = gaps
        self._model = model
        self._dt = dt
        self._slack = slack
        self._box = box = model.swarm.states
        # Any finite value is inside a periodic axis.
        largest = np.finfo(float).max
        self._lower = np.where(box.periodic, -largest, box.lower).tolist()
        self._upper = np.where(box.periodic, largest, box.upper).tolist()
        self._joined = bool(box.periodic.any())
        # No leader whose states are all this near their prediction is wild.
        self._harmless_jump = _LONGEST_JUMP * model.domain.inner_radius / max(dt, 1)

    def read(self, model: MomentModel, measurement: Measurement, expected: Array | None, strict: bool) -> Reading:
        """Return the reading, given the state `expected` of the model, or `None` at the start of a run.

        `model` holds the present parameters. With `strict`, agents and leaders must be where a run may start.
        """
        agents, moments, leaders, weights = map(_with_gaps, measurement) if self._gaps else measurement
        if moments is not None and (agents is not None or weights is not None):
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got both. "
                "Pass agents= or moments=."
            )
        reading = self._leaders(
            model.swarm.team, leaders, expected, strict, optional=_is_blank(agents) and _is_blank(moments)
        )
        if agents is not None:
            return self._agents(reading, agents, weights, strict)
        if moments is not None and not np.ma.is_masked(moments):
            return self._moments(reading, moments, expected)
        return reading

    def _leaders(self, team: Team, leaders: Any, expected: Array | None, strict: bool, optional: bool) -> Reading:
        if expected is None:
            states = self._model.swarm.as_leaders(leaders) if strict else team.as_states(leaders)
            if strict and team.count:
                self._model.domain.inside("leaders", states[:, : team.dimension])
            return Reading(states, states)
        predicted = expected[self._model.leader_rows].reshape(team.count, team.states)
        if leaders is None and optional:
            return Reading(predicted, predicted)
        masked = isinstance(leaders, MaskedArray) and np.ma.is_masked(leaders)
        if masked and leaders.shape in (predicted.shape, (team.count, team.dimension)):
            leaders = np.where(np.ma.getmaskarray(leaders), predicted[:, : leaders.shape[1]], np.ma.getdata(leaders))
        states = team.as_states(leaders, predicted)
        # On so few numbers, Python is faster than NumPy.
        near = all(abs(jump) <= self._harmless_jump for jump in (states - predicted).ravel().tolist())
        if near or not (wild := self._wild_leaders(team, states, predicted)).any():
            return Reading(states, states, whole_leaders=not masked and np.shape(leaders) == states.shape)
        fault = f"The reading of leader {wild.argmax()} cannot be true, so its predicted state was used."
        return Reading(np.where(wild[:, None], predicted, states), states, fault=fault)

    def _wild_leaders(self, team: Team, states: Array, predicted: Array) -> Array:
        """Return which leaders have leapt out of the domain, or would cross it within one sample."""
        domain = self._model.domain
        jumps = np.abs(states - predicted)
        d = team.dimension
        wild = (jumps[:, :d] > _LONGEST_JUMP * domain.half_widths).any(axis=1) & (domain.excess(states[:, :d]) > 0)
        # Only the speed that the other states imply counts: a heading, say, may rightly jump by a whole turn.
        at_rest = [np.zeros(size) for size in team.graph.sizes[1:]]
        speeds = np.abs(team.graph(states, *at_rest) - team.graph(predicted, *at_rest))[:, :d]
        return wild | (self._dt * speeds > domain.half_widths).any(axis=1)

    def _agents(self, reading: Reading, agents: Any, weights: Any, strict: bool) -> Reading:
        swarm = self._model.swarm
        box = self._box
        if isinstance(agents, MaskedArray) or isinstance(weights, MaskedArray):
            agents, weights = unmasked(agents, weights)
            if len(agents) == 0:
                return reading
        # Extremes inside the box prove every entry finite, so an ordinary array needs no other pass over it.
        plain = type(agents) is np.ndarray and agents.dtype == float
        points = agents if plain else as_array("agents", agents)
        if points.shape[1:] != (box.dimension,) or len(points) == 0:
            swarm.as_agents(points)
        shares = None if weights is None else as_weights(weights, len(points))
        least, greatest = _extremes(points)
        if all(map(ge, least.tolist(), self._lower)) and all(map(le, greatest.tolist(), self._upper)):
            inside = strays = points = box.wrap(points) if self._joined else points
            outside = 0
        else:
            points = box.wrap(as_array("agents", points))
            inside = np.clip(points, box.lower, box.upper)
            strays = self._confirmed(points, inside)
            outside = int(np.count_nonzero(box.excess(points)))
        inside = swarm.expelled(inside)
        if strict and inside is not points:
            swarm.as_agents(np.where(np.abs(points - inside) <= self._slack, inside, points))
        return reading._replace(agents=inside, strays=strays, weights=shares, outside=outside)

    def _confirmed(self, points: Array, inside: Array) -> Array:
        """Return `points`, with none farther out of the box than the second farthest that is plausible.

        A crowd that has really strayed keeps its centroid, while one wild reading counts as an agent on the edge.
        """
        box = self._box
        plausible = np.where(np.abs(points - inside) <= _FARTHEST_STRAY * box.half_widths, points, inside)
        if len(points) < 2:
            return inside
        ordered = np.partition(plausible, [1, len(points) - 2], axis=0)
        return np.clip(plausible, np.minimum(ordered[1], box.lower), np.maximum(ordered[-2], box.upper))

    def _moments(self, reading: Reading, moments: ArrayLike, expected: Array | None) -> Reading:
        kernels = self._model.kernels
        values = kernels.to_orthonormal(moments)
        if expected is None or _within(values, self._kernel_range):
            return reading._replace(moments=values)
        # A population that leaves the domain does so gradually, and takes the prediction with it.
        predicted = kernels.inverse_coordinates @ self._model.moments(expected).full().ravel()
        if _within(values, np.vstack([self._kernel_range, predicted])):
            return reading._replace(moments=values)
        return reading._replace(fault="No population in the domain has the moments read, so the predicted were used.")

    @cached_property
    def _kernel_range(self) -> Array:
        """The least and the greatest value of each orthonormal kernel, `(2, M)`. Every moment lies between them."""
        kernels = self._model.kernels
        return np.array(_extremes(kernels.orthonormal(kernels.grid[0])))


def _with_gaps(value: Any) -> Any:
    """Return `value` as a masked array if it is empty or has a NaN. Whatever else it is, later checks judge."""
    with suppress(TypeError, ValueError):
        if value is not None and (np.size(value) == 0 or np.isnan(value).any()):
            return np.ma.masked_where(np.isnan(value), value)
    return value


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, MaskedArray) and bool(np.ma.getmaskarray(value).all()))


def _within(values: Array, known: Array) -> bool:
    """Return whether `values` `(M,)` lie in the range of the rows of `known`, or near it."""
    lower = known.min(axis=0)
    upper = known.max(axis=0)
    # The constant kernel has no range, so its margin is taken from its size, which is 1.
    margin = _RANGE_MARGIN * np.maximum(upper - lower, 1)
    return bool(((values >= lower - margin) & (values <= upper + margin)).all())


def _extremes(points: Array) -> tuple[Array, Array]:
    """Return the least and the greatest entry of each column of `points` `(N, n)`; NaN propagates."""
    count, width = points.shape
    if count < _ROWS_SIDE_BY_SIDE**2 or not points.flags.c_contiguous:
        columns = np.ascontiguousarray(points.T)
        return np.minimum.reduce(columns, 1), np.maximum.reduce(columns, 1)
    whole = count - count % _ROWS_SIDE_BY_SIDE
    wide = points[:whole].reshape(-1, _ROWS_SIDE_BY_SIDE * width)
    return _extremes(np.concatenate([wide.min(axis=0), wide.max(axis=0), points[whole:].ravel()]).reshape(-1, width))


def unmasked(agents: Any, weights: Any) -> tuple[Any, Any]:
    """Return the agents that have no masked entry or weight, and their weights."""
    hidden = np.ma.getmaskarray(agents).any(axis=tuple(range(1, np.ndim(agents))))
    if weights is not None:
        if np.shape(weights) != hidden.shape:
            raise InputError(
                f"weights must have shape {hidden.shape}, got {np.shape(weights)}. Pass one for each agent, "
                "masked or not."
            )
        hidden = hidden | np.ma.getmaskarray(weights)
        weights = np.ma.getdata(weights)[~hidden]
    return np.ma.getdata(agents)[~hidden], weights
