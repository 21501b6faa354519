"""Check the form of what a user has measured, and hand it to `sensor.c`, which judges whether it can be true."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.ma import MaskedArray
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_weights
from momentctl.core.errors import InputError
from momentctl.models.model import MomentModel
from momentctl.native import Library, Struct, installed
from momentctl.native.declarations import constants
from momentctl.native.laws import law

FAULTS = constants("estimation/sensor.c", "NO_FAULT")
_DOUBTS = constants("estimation/sensor.c", "NO_DOUBT")

# A moment may leave the range that its kernel has on the domain by this share of it: strays and noise do that.
_RANGE_MARGIN = 0.25


class Measurement(NamedTuple):
    """The arguments of `MPC.step` that describe the plant, unchecked."""

    agents: ArrayLike | None
    moments: ArrayLike | None
    leaders: ArrayLike | None
    weights: ArrayLike | None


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

    Attributes:
        struct, measured: The `Sensor` and the `Measurement` of `sensor.c`.
        moments: Those of the orthonormal kernels that were last loaded, or `None`.
    """

    def __init__(self, model: MomentModel, dt: float, slack: Array | float = 0.0, gaps: bool = False) -> None:
        self._gaps = gaps
        self._model = model
        swarm = model.swarm
        team = swarm.team
        rate = swarm.equations.leader_rate
        self.struct = Struct(
            "Sensor",
            width=swarm.states.dimension,
            leader_count=team.count,
            leader_states=team.states,
            gaps=gaps,
            dt=dt,
            terrain=swarm.equations.exits.terrain(),
            leader_rate=law(rate),
            slack=np.broadcast_to(slack, swarm.states.dimension),
            nothing=np.zeros(max(rate.sizes)),
            strays=Struct("Points"),
            inside=Struct("Points"),
        )
        self._agent_shape = (swarm.states.dimension,)
        self._leaders = np.zeros((team.count, team.states))
        self.measured = Struct("Measurement", leaders=self._leaders)
        self.moments: Array | None = None

    def load(self, measurement: Measurement) -> None:
        """Fill `measured`, or raise if `measurement` has the wrong form."""
        agents, moments, leaders, weights = self._given = measurement
        if moments is not None and (agents is not None or weights is not None):
            raise InputError(
                "exactly one of agents (with optional weights) and moments is needed, got both. "
                "Pass agents= or moments=."
            )
        if not (_is_plain(agents) and weights is None and agents.shape[1:] == self._agent_shape and len(agents)):
            agents, weights = self._checked_agents(agents, weights)
        self.moments = None
        if moments is not None:
            moments = _with_gaps(moments) if self._gaps else moments
            self.moments = None if np.ma.is_masked(moments) else self._model.kernels.to_orthonormal(moments)
        self.measured.agents = agents
        if weights is not None or self.measured.fields.weights:
            self.measured.weights = weights
        measured = self.measured.fields
        measured.count = 0 if agents is None else len(agents)
        measured.moments = self.moments is not None
        measured.partial = not (_is_plain(leaders) and leaders.shape == self._leaders.shape)
        self._leaders[:] = self._checked_leaders(leaders) if measured.partial else leaders

    def _checked_agents(self, agents: Any, weights: Any) -> tuple[Array | None, Array | None]:
        if self._gaps:
            agents, weights = _with_gaps(agents), _with_gaps(weights)
        if agents is not None and (isinstance(agents, MaskedArray) or isinstance(weights, MaskedArray)):
            agents, weights = unmasked(agents, weights)
            agents = agents if len(agents) else None
        if agents is None:
            return None, None
        points = as_array("agents", agents)
        if points.shape[1:] != (self.struct.width,) or len(points) == 0:
            self._model.swarm.as_agents(points)
        return points, None if weights is None else as_weights(weights, len(points))

    def _checked_leaders(self, leaders: Any) -> Array:
        """Return their whole states, with NaN for those that were not read."""
        team = self._model.swarm.team
        unread = np.full(self._leaders.shape, np.nan)
        if leaders is None and not (self.measured.count or self.measured.moments):
            return unread
        leaders = _with_gaps(leaders) if self._gaps and team.count else leaders
        if np.ma.is_masked(leaders) and leaders.shape in (unread.shape, (team.count, team.dimension)):
            unread[:, : leaders.shape[1]] = leaders.astype(float).filled(np.nan)
            return unread
        return team.as_states(leaders, unread)

    def believes(self, expected: Array | None) -> bool:
        """Return whether `moments` are possible ones, given the state `expected` unless a run starts."""
        assert self.moments is not None
        if expected is None or _within(self.moments, self._kernel_range):
            return True
        # A population that leaves the domain does so gradually, and takes the prediction with it.
        predicted = self._model.kernels.inverse_coordinates @ self._model.moments(expected).full().ravel()
        return _within(self.moments, np.vstack([self._kernel_range, predicted]))

    def read(self, model: MomentModel, measurement: Measurement, expected: Array | None, strict: bool) -> Reading:
        """Return the reading, given the state `expected` of the model, or `None` at the start of a run.

        `model` holds the present parameters. With `strict`, agents and leaders must be where a run may start.
        """
        self.load(measurement)
        predicted = None if expected is None else np.array(expected[model.leader_rows])
        read = installed("controller").function("read_plant", int)
        if fault := read(self.struct, self.measured, predicted, model.swarm.context(), strict):
            raise self.error(fault)
        if self.moments is not None and not self.believes(expected):
            self.struct.doubt = _DOUBTS["WILD_MOMENTS"]
        return self.reading(installed("controller"))

    def reading(self, library: Library) -> Reading:
        """Return what the C of `library` has last read."""
        read = self.struct
        agents, weights = collected(library, read.inside)
        return Reading(
            leaders=read.leaders.copy(),
            leaders_read=read.leaders_read.copy(),
            agents=agents,
            strays=collected(library, read.strays)[0],
            weights=weights,
            moments=None if read.doubt == _DOUBTS["WILD_MOMENTS"] else self.moments,
            outside=read.outside,
            fault=self.doubt(),
            whole_leaders=bool(read.whole_leaders),
        )

    def doubt(self) -> str:
        """Return why the last reading was not believed, or ""."""
        return (
            "",
            f"The reading of leader {self.struct.wild_leader} cannot be true, so its predicted state was used.",
            "Most agents were read far outside the domain, so the prediction was used.",
            "No population in the domain has the moments read, so the predicted were used.",
        )[self.struct.doubt]

    def error(self, fault: int) -> InputError:
        """Return the error for a `fault` of the last measurement. The usual checks of arguments may raise it."""
        swarm = self._model.swarm
        if fault in (FAULTS["LEADERS_NOT_FINITE"], FAULTS["LEADERS_MISPLACED"]):
            swarm.domain.inside("leaders", swarm.as_leaders(self._given.leaders)[:, : swarm.team.dimension])
        if fault in (FAULTS["AGENTS_NOT_FINITE"], FAULTS["AGENTS_MISPLACED"]):
            points = self.measured.agents
            points = swarm.states.wrap(as_array("agents", points[~(self._gaps & np.isnan(points).any(axis=1))]))
            inside = swarm.expelled(np.clip(points, *swarm.states.bounds))
            swarm.as_agents(np.where(np.abs(points - inside) <= self.struct.slack, inside, points))
        return InputError(
            "a step that starts a run needs agents or moments, got neither, or only masked, empty or wild ones. "
            "Wait for the first measurement."
        )

    @cached_property
    def _kernel_range(self) -> Array:
        """The least and the greatest value of each orthonormal kernel, `(2, M)`. Every moment lies between them."""
        kernels = self._model.kernels
        values = kernels.orthonormal(kernels.grid[0])
        return np.array([values.min(axis=0), values.max(axis=0)])


def collected(library: Library, points: Struct) -> tuple[Any, Any]:
    """Return the states and the weights of the `Points` of `points.c`. Each is `None` if there are none."""
    if not points.count:
        return None, None
    states = np.empty((points.count, points.width))
    weights = np.empty(points.count)
    library.function("collect")(points, states, weights)
    return states, weights if np.ptp(weights) else None


def _with_gaps(value: Any) -> Any:
    """Return `value` as a masked array if it is empty or has a NaN. Whatever else it is, later checks judge."""
    with suppress(TypeError, ValueError):
        if value is not None and (np.size(value) == 0 or np.isnan(value).any()):
            return np.ma.masked_where(np.isnan(value), value)
    return value


def _is_plain(value: Any) -> TypeGuard[Array]:
    return type(value) is np.ndarray and value.dtype == float


def _within(values: Array, known: Array) -> bool:
    """Return whether `values` `(M,)` lie in the range of the rows of `known`, or near it."""
    lower = known.min(axis=0)
    upper = known.max(axis=0)
    # The constant kernel has no range, so its margin is taken from its size, which is 1.
    margin = _RANGE_MARGIN * np.maximum(upper - lower, 1)
    return bool(((values >= lower - margin) & (values <= upper + margin)).all())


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
