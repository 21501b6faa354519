"""One situation to try a model in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_count, as_instance, as_points, as_times
from momentctl.core.errors import InputError
from momentctl.core.immutable import Immutable, read_only
from momentctl.core.quantities import unmasked_rows
from momentctl.models import MomentModel

Subject = TypeVar("Subject", Swarm, MomentModel)


class Scenario(Immutable):
    """The arguments of one `Swarm.simulate`: sample times, a start, what moves the leaders, and a noise seed.

    Args:
        time: Increasing sample times `(T,)`, at least two.
        agents: Start states `(N, states)`. Masked rows are left out.
        leaders: A path `t → (count, d)`, or start states `(count, states)` that `inputs` then drive.
        inputs: A function `t → (inputs,)` or a constant.
        seed: Fixes the noise.
        parameters: Name → value, for those that differ from the swarm's. Agents and model both take them.

    Example:
        >>> import momentctl as mc
        >>> wind = mc.Parameter("wind", 1.0)
        >>> swarm = mc.Swarm(mc.Box(0, 9), drift=lambda x: wind)
        >>> gale = mc.Scenario([0, 2], agents=[[1.0]], parameters={"wind": 3})
        >>> gale.adjusted(swarm).simulate(**gale.arguments).agents.round(6)
        array([[[1., 7.]]])
    """

    def __init__(
        self,
        time: ArrayLike,
        *,
        agents: ArrayLike,
        leaders: Path | ArrayLike | None = None,
        inputs: Inputs | None = None,
        seed: int = 0,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.time = as_times(time)
        if len(self.time) < 2:
            raise InputError("time must hold at least two sample times, got one. Pass np.linspace(0, end, count).")
        states = as_array("agents", unmasked_rows("agents", agents))
        self.agents = as_points("agents", states, states.shape[1] if states.ndim == 2 else 1)
        self.leaders = leaders if leaders is None or callable(leaders) else as_array("leaders", leaders)
        self.inputs = inputs if inputs is None or callable(inputs) else as_array("inputs", inputs)
        self.seed = as_count("seed", seed, least=0)
        if parameters is not None and not isinstance(parameters, Mapping):
            raise InputError(f"parameters must map names to values, got {parameters!r}. Pass {{'name': value}}.")
        self._parameters = {
            name: read_only(as_array(f"parameters[{name!r}]", value)) for name, value in (parameters or {}).items()
        }

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords `time`, `agents`, `leaders` and `inputs`, which every simulation and `validate` take."""
        return {"time": self.time, "agents": self.agents, "leaders": self.leaders, "inputs": self.inputs}

    @property
    def parameters(self) -> dict[str, Array]:
        """Name → value, for the parameters that this scenario sets."""
        return dict(self._parameters)

    def adjusted(self, subject: Subject) -> Subject:
        """Return a swarm or a model at this scenario's parameters."""
        return subject.replace(parameters=self._parameters) if self._parameters else subject

    def reseeded(self, seed: int) -> Scenario:
        """Return this scenario under other noise."""
        return self._with(seed=as_count("seed", seed, least=0))

    def __repr__(self) -> str:
        parameters = f", parameters {', '.join(self._parameters)}" if self._parameters else ""
        return (
            f"Scenario({len(self.agents)} agents, t from {self.time[0]:g} to {self.time[-1]:g} in "
            f"{len(self.time)} samples, seed {self.seed}{parameters})"
        )


def as_scenarios(value: Any, swarm: Swarm) -> tuple[Scenario, ...]:
    """Return the argument `scenarios`, one or several, having checked that `swarm` can run each."""
    scenarios = tuple(value) if isinstance(value, Sequence | Iterator) else (value,)
    if not scenarios:
        raise InputError("scenarios must hold at least one Scenario, got none. Pass [Scenario(time, agents=...)].")
    for k, scenario in enumerate(scenarios):
        as_instance(f"scenarios[{k}]", scenario, Scenario, "Scenario(time, agents=..., leaders=...)")
        try:
            scenario.adjusted(swarm).as_agents(scenario.agents)
            drive = Drive(swarm, scenario.time[0], scenario.leaders, scenario.inputs)
            swarm.geometry.check_outside("leaders", drive.start[:, : swarm.domain.dimension])
        except InputError as error:
            raise InputError(f"In scenarios[{k}], {error}") from None
    return scenarios
