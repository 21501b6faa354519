"""A model in which only the leaders move, for a solver that has only their constraints to keep."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.models.closure import row_count
from momentctl.models.model import MomentModel, Parts, Reduced


class LeadersAlone(MomentModel):
    """The model `whole`, with its population among the constants. A step on it costs the same for any closure."""

    def __init__(self, whole: MomentModel) -> None:
        super().__init__(whole.swarm, whole.kernels, 0, whole.size + row_count(whole.constant_rows))
        self.whole = whole

    def _rate(self, parts: Parts) -> Any:
        return ca.MX(0, 1)

    def _means(self, features: Graph, parts: Parts) -> tuple[Any, float]:
        population, constants = ca.vertsplit(parts.constants, [0, self.whole.size, parts.constants.numel()])
        return self.whole._means(features, parts._replace(population=population, constants=constants))

    def from_agents(self, agents: Array, weights: Array) -> Reduced:
        return _as_constants(self.whole.from_agents(agents, weights))

    def from_sample(self, agents: Array) -> Reduced:
        return _as_constants(self.whole.from_sample(agents))

    def from_moments(self, moments: Array, project: bool) -> Reduced:
        return _as_constants(self.whole.from_moments(moments, project))

    def compile_reduction(self) -> bool:
        return self.whole.compile_reduction()

    def particles(self, state: Array) -> tuple[Array, Array] | None:
        return self.whole.particles(whole_state(self, state))

    def check_adjustable(self, names: Iterable[str]) -> None:
        self.whole.check_adjustable(names)

    def replace(self, *, parameters: Mapping[str, ArrayLike]) -> Self:
        return super().replace(parameters=parameters)._with(whole=self.whole.replace(parameters=parameters))


def whole_model(model: MomentModel) -> MomentModel:
    """Return the user's model behind `model`."""
    return model.whole if isinstance(model, LeadersAlone) else model


def whole_state(model: MomentModel, state: Array) -> Array:
    """Return a copy of the `state` of `model`, laid out as that of the user's model."""
    if not isinstance(model, LeadersAlone):
        return state.copy()
    moving, population, rest = np.split(state, [model.moving_size, model.moving_size + model.whole.size])
    return np.concatenate([population, moving, rest])


def _as_constants(reduced: Reduced) -> Reduced:
    return Reduced(np.zeros(0), np.append(reduced.population, reduced.constants), reduced.mismatch)
