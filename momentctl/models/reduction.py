"""The base of the closures that `reduction.c` reduces agents for."""

from abc import abstractmethod

import casadi as ca
import numpy as np

from momentctl.clouds.clustering import as_rows
from momentctl.core.checks import Array
from momentctl.models.closure import Parts, Reduced, row_count, shared_property
from momentctl.models.model import MomentModel
from momentctl.native import Evaluator, Struct, installed
from momentctl.native.workspace import program


class NativeClosure(MomentModel):
    """A closure whose reduction and scales a controller can compute without Python."""

    @abstractmethod
    def reduction(self, agents: int) -> Struct:
        """Return its `Reduction`, for at most that many `agents`."""

    @abstractmethod
    def _symbolic_scale(self, parts: Parts, half_widths: ca.SX) -> ca.SX:
        """Return `population_scale` for a population that stays within a box of these `half_widths` `(states,)`."""

    def check_reduction(self, reduction: Struct, mismatch: float) -> None:
        """Warn or raise if `reduction`, which has run, could not hold the agents."""

    def from_agents(self, agents: Array, weights: Array | None) -> Reduced:
        reduction = self.reduction(len(agents))
        blocks = (np.zeros(self.size), np.zeros(row_count(self.constant_rows)))
        reduce_rows = program("reduction", reduction, bool(self._compiles)).function("reduce_rows", float)
        mismatch = reduce_rows(reduction, *as_rows(agents, weights), self.swarm.context(), *blocks)
        self.check_reduction(reduction, mismatch)
        return Reduced(*blocks, mismatch)

    def from_sample(self, agents: Array) -> Reduced:
        return self.from_agents(agents, None) if is_native(self, "from_agents") else super().from_sample(agents)

    def compile_reduction(self) -> bool:
        compiled = program("reduction", self.reduction(1), compiled=True) is not installed("reduction")
        self._compiles[:] = [True] * compiled
        return compiled

    def population_scale(self, state: Array) -> Array:
        return self._population_scale(state, self.swarm.states.half_widths)

    def _population_scale(self, state: Array, half_widths: Array) -> Array:
        return Evaluator(self.scale_function)(state, half_widths)[0]

    @shared_property
    def scale_function(self) -> ca.Function:
        """The function (state, half widths) → `_symbolic_scale`."""
        state = ca.SX.sym("state", self.state_size)
        half_widths = ca.SX.sym("half_widths", self.swarm.states.dimension)
        scale = self._symbolic_scale(self._parts(state, ca.SX(self.input_size, 1)), half_widths)
        return ca.Function("scale", [state, half_widths], [ca.densify(scale)])

    @shared_property
    def _compiles(self) -> list[bool]:
        """Empty until `compile_reduction` has been called."""
        return []


def is_native(model: MomentModel, *methods: str) -> bool:
    """Return whether `model` is a `NativeClosure` whose `methods` no class of a user's overrides."""
    owners = (getattr(model, name).__module__ for name in methods)
    return isinstance(model, NativeClosure) and all(owner.startswith("momentctl.") for owner in owners)
