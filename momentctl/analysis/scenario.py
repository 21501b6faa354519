"""One situation to try a model in, and what a model predicts there."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_array, as_count, as_instance, as_points, as_times
from momentctl.core.errors import AccuracyWarning, InputError
from momentctl.core.immutable import Immutable


class Scenario(Immutable):
    """The arguments of one `Swarm.simulate`: sample times, a start, what moves the leaders, and a noise seed.

    Args:
        time: Increasing sample times `(T,)`, at least two.
        agents: Start positions `(N, d)`.
        leaders: A path `t → (count, d)`, or start states `(count, states)` that `inputs` then drive.
        inputs: A function `t → (inputs,)` or a constant.
        seed: Fixes the noise.
    """

    def __init__(
        self,
        time: ArrayLike,
        *,
        agents: ArrayLike,
        leaders: Path | ArrayLike | None = None,
        inputs: Inputs | None = None,
        seed: int = 0,
    ) -> None:
        self.time = as_times(time)
        if len(self.time) < 2:
            raise InputError("time must hold at least two sample times, got one. Pass np.linspace(0, end, count).")
        points = as_array("agents", agents)
        self.agents = as_points("agents", points, points.shape[1] if points.ndim == 2 else 1)
        self.leaders = leaders if leaders is None or callable(leaders) else as_array("leaders", leaders)
        self.inputs = inputs if inputs is None or callable(inputs) else as_array("inputs", inputs)
        self.seed = as_count("seed", seed, least=0)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords `time`, `agents`, `leaders` and `inputs`, which every simulation and `validate` take."""
        return {"time": self.time, "agents": self.agents, "leaders": self.leaders, "inputs": self.inputs}

    def __repr__(self) -> str:
        return (
            f"Scenario({len(self.agents)} agents, t from {self.time[0]:g} to {self.time[-1]:g} in "
            f"{len(self.time)} samples, seed {self.seed})"
        )


def as_scenarios(value: Any, swarm: Swarm) -> tuple[Scenario, ...]:
    """Return the argument `scenarios`, one or several, having checked that `swarm` can run each."""
    scenarios = tuple(value) if isinstance(value, Sequence | Iterator) else (value,)
    if not scenarios:
        raise InputError("scenarios must hold at least one Scenario, got none. Pass [Scenario(time, agents=...)].")
    for k, scenario in enumerate(scenarios):
        as_instance(f"scenarios[{k}]", scenario, Scenario, "Scenario(time, agents=..., leaders=...)")
        try:
            swarm.domain.inside("agents", scenario.agents)
            Drive(swarm, scenario.time[0], scenario.leaders, scenario.inputs)
        except InputError as error:
            raise InputError(f"In scenarios[{k}], {error}") from None
    return scenarios


def distances(first: Array, second: Array) -> Array:
    """Return the Euclidean distance at each time between two histories `(..., T)`, as `(T,)`."""
    return np.linalg.norm((first - second).reshape(-1, first.shape[-1]), axis=0)


@contextmanager
def accuracy_notes() -> Iterator[list[str]]:
    """Collect accuracy warnings as notes, for a caller that measures the error which they warn of."""
    notes: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *rest: Any) -> None:
            if category is not AccuracyWarning:
                show(message, category, *rest)
            elif str(message) not in notes:
                notes.append(str(message))

        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield notes
