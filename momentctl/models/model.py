"""The one interface behind which every closure stands."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.core.checks import as_instance, as_positive, as_times
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike
from momentctl.kernels.outputs import Output
from momentctl.models import c_export, control_export
from momentctl.models.closure import Parts, Reduced, shared_property
from momentctl.models.equilibrium import Equilibrium, find_equilibrium
from momentctl.models.response import ModelResponse
from momentctl.models.rollout import compile_rollout
from momentctl.models.simulation import TOLERANCE, simulate_model
from momentctl.models.stored import save_model
from momentctl.models.system import SPAN_TOLERANCE, MomentSystem

__all__ = ["SPAN_TOLERANCE", "Closure", "MomentModel", "Parts", "Reduced", "as_model"]

Closure = Reduced
"""Another name of `Reduced`, which closures written outside the package may import."""


class MomentModel(MomentSystem):
    """A small system ż = f(z, u) whose state z gives the moments of `swarm` in `kernels`.

    The state holds the population's `size` moving entries, the leaders' states, the time if a law reads it,
    the closure's constants, and the parameters. Build one with `state`, and read it with `moments` or `output`.

    A new closure is a subclass with three methods: `_rate`, `_means` and `from_agents`. Its Jacobians come
    from CasADi, unless it supplies faster ones in `_linearize`.

    Attributes:
        state_size, input_size: The lengths of the state and of the input.
        moving_size: The number of leading entries of the state that move.
        leader_rows, clock_rows, constant_rows, parameter_rows: Where those blocks stand in the state.

    Example:
        A closure that takes all agents to stand at their centroid:

        >>> import numpy as np
        >>> import momentctl as mc
        >>> from momentctl.models import Reduced
        >>> class Point(mc.MomentModel):
        ...     def _rate(self, parts):
        ...         return self.swarm.drift.function(parts.population)
        ...     def _means(self, features, parts):
        ...         return features.function(parts.population), 0.0
        ...     def from_agents(self, agents, weights):
        ...         return Reduced(weights @ agents, np.zeros(0))
        >>> line = mc.Box(-2, 2)
        >>> model = Point(mc.Swarm(line, drift=lambda x: -x), mc.Monomials(line, 1), size=1)
        >>> model.simulate([0, 1], agents=[[0.5], [1.5]]).measure(mc.Centroid()).round(4)
        array([[1.    , 0.3679]])
    """

    @shared_property
    def native_rollout(self) -> Any:
        """The compiled integrator that controllers on this model share, or `None` without a compiler."""
        return compile_rollout(self)

    def simulate(
        self,
        time: ArrayLike,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: Path | ArrayLike | None = None,
        inputs: Inputs | None = None,
        weights: ArrayLike | None = None,
        project: bool = False,
        tolerance: float = TOLERANCE,
    ) -> ModelResponse:
        """Integrate the model, by a method for stiff systems. It raises if the model diverges.

        `time`, `leaders` and `inputs` are as in `Swarm.simulate`; the population is given as in `state`.
        `tolerance` is the local error, relative to the state's scale.
        """
        times = as_times(time)
        drive = Drive(self.swarm, times[0], leaders, inputs)
        start = self.state(
            agents=agents, moments=moments, leaders=drive.start, weights=weights, project=project, time=times[0]
        )
        return simulate_model(self, times, start, drive, as_positive("tolerance", tolerance))

    def equilibrium(
        self,
        *,
        agents: ArrayLike | None = None,
        moments: ArrayLike | None = None,
        leaders: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        time: float | None = None,
    ) -> Equilibrium:
        """Search for a state of rest under constant `inputs`, zero by default, from a start given as in `state`.

        Laws that read the time have no state of rest as such. They are held as they are at `time`.
        """
        if time is None and self.swarm.externals.timed:
            raise InputError("time must be given, as a law reads Time(), got None. Pass the time at which to hold it.")
        time = 0.0 if time is None else time
        start = self.state(agents=agents, moments=moments, leaders=leaders, weights=weights, time=time)
        return find_equilibrium(self, start, inputs)

    def linearize(
        self,
        at: Equilibrium | ArrayLike,
        inputs: ArrayLike | None = None,
        *,
        output: Output | None = None,
        full: bool = False,
        tolerance: float = 1e-7,
        name: str = "model",
    ) -> Any:
        """Return the `control.StateSpace` of small deviations from an equilibrium.

        Args:
            at, inputs: The result of `equilibrium`; or a state `(state_size,)` and an input, zero by default.
            output: What comes before the leaders' positions in the outputs; by default the moments.
            full: Keep every state. By default conserved ones, such as the mass, are dropped, as LQR requires.
            tolerance: The rate that still counts as rest, relative to the model's fastest.
        """
        return control_export.linearize(self, at, inputs, output, full, tolerance, name)

    def to_control(self, *, dt: float | None = None, name: str = "model") -> Any:
        """Return a python-control system over the state, whose outputs are the moments, then the leaders' positions.

        It is a `StateSpace` if the model is linear. With `dt` it is sampled, each input being held that long.
        """
        return control_export.to_control(self, dt, name)

    def save(self, path: PathLike) -> None:
        """Write the model, with its laws, to the .npz file `path`, for `load` to open."""
        save_model(self, path)

    def to_c(self, path: PathLike | None = None, *, name: str = "model") -> str:
        """Return C source that defines `<name>_dynamics` and `<name>_moments`, and write it to `path` if given."""
        return c_export.to_c(self, path, name)


def as_model(value: Any) -> MomentModel:
    """Return the argument `model` if it is one."""
    return as_instance("model", value, MomentModel, "the result of reduce(swarm, kernels)")
