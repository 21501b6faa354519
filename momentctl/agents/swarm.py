"""A population, stated by the laws of one agent."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.leaders import Leaders, Team, as_limit
from momentctl.agents.response import AgentResponse
from momentctl.agents.simulation import simulate_agents
from momentctl.agents.sums.checked import SUM_TOLERANCE, SUMMATIONS
from momentctl.agents.sums.direct import DirectSum
from momentctl.core.checks import Array, as_array, as_choice, as_count, as_instance, as_positive, as_times, as_vector
from momentctl.core.domains import Box, as_domain
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.core.grids import even_grid
from momentctl.core.immutable import Immutable
from momentctl.core.tracing import Law, check_finite, trace


class Swarm(Immutable):
    """Agents with dxᵢ = [f(xᵢ) + (1/N) Σⱼ g(xᵢ, xⱼ) + Σⱼ η(xᵢ, yⱼ) + h(xᵢ, Y) + G u] dt + σ dWᵢ.

    Every term is optional. A law takes single points `(d,)` and returns `(d,)`. On a periodic axis it sees
    x inside the box, and the copy of each other point that is nearest to x.

    Args:
        domain: The box that the agents are expected to stay in. Nothing holds them there.
        drift: f(x).
        interaction: g(x, y), the effect on x of another agent at y.
        leader_law: η(x, y), the effect on x of one leader at y.
        leader_field: h(x, ys), the effect on x of all leaders at `ys` `(count, d)`.
        input_matrix: G `(d, k)`, for an input u `(k,)` common to all agents.
        noise: σ: a number, one for each axis, or a matrix `(d, k)`.
        leaders: The leaders' dynamics and limits.
        max_input: The limit on each component of the common input.
    """

    def __init__(
        self,
        domain: Box,
        *,
        drift: Law | None = None,
        interaction: Law | None = None,
        leader_law: Law | None = None,
        leader_field: Law | None = None,
        input_matrix: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        leaders: Leaders | None = None,
        max_input: ArrayLike = np.inf,
    ) -> None:
        self.domain = as_domain(domain)
        d = domain.dimension
        if leaders is not None:
            as_instance("leaders", leaders, Leaders, "SingleIntegrator(count); positions go to simulate")
        elif leader_law is not None or leader_field is not None:
            raise InputError("leaders must be given with a leader law, got None. Pass leaders=SingleIntegrator(count).")
        self.leaders = leaders
        self.team = Team(leaders, d)
        self.drift = self._law("drift", drift)
        self.interaction = self._law("interaction", interaction, (d,))
        self.leader_law = self._law("leader_law", leader_law, (d,))
        self.leader_field = self._law("leader_field", leader_field, (self.team.count, d))
        self.input_matrix = np.zeros((d, 0)) if input_matrix is None else _matrix("input_matrix", input_matrix, d)
        self.noise = _noise(noise, d)
        common = self.input_matrix.shape[1]
        self.max_input = as_vector("max_input", as_limit("max_input", max_input), common, spread=True, finite=False)
        self.input_size = self.team.input_size + common

    def _law(self, name: str, law: Law | None, *other: tuple[int, ...]) -> Graph | None:
        if law is None:
            return None
        box, d = self.domain, self.domain.dimension
        graph = trace(name, law, [(d,), *other], d)
        if box.periodic.any():
            x, *rest = graph.symbols()
            inside = box.nearest_image(x)
            near = [ca.vertcat(*(box.nearest_image(y, inside) for y in ca.vertsplit(ys, d))) for ys in rest]
            graph = Graph.of([x, *rest], graph.function(inside, *near))
        points = np.vstack([box.sample(500), even_grid(box, 3 if d <= 4 else 1)])
        others = [box.sample(len(points) * size // d, seed=1).reshape(len(points), -1) for size in graph.sizes[1:]]
        check_finite(name, graph, points, *others)
        if name == "interaction":
            check_finite(name, graph, points, points)
        return graph

    def replace(self, **changes: Any) -> "Swarm":
        """Return a swarm like this one but for `changes`, which are arguments of `Swarm`."""
        names = ("domain", "drift", "interaction", "leader_law", "leader_field", "noise", "leaders")
        kept = {name: getattr(self, name) for name in names}
        if self.input_matrix.size and "input_matrix" not in changes:
            kept |= {"input_matrix": self.input_matrix, "max_input": self.max_input}
        return Swarm(**(kept | changes))

    @cached_property
    def field(self) -> Graph:
        """Every deterministic term but the interaction, of x, the flat leader positions and the common input."""
        d = self.domain.dimension
        x, ys = ca.SX.sym("x", d), ca.SX.sym("ys", self.team.count * d)
        u = ca.SX.sym("u", self.input_matrix.shape[1])
        velocity = ca.SX(ca.DM(self.input_matrix)) @ u if u.numel() else ca.SX.zeros(d)
        if self.drift is not None:
            velocity += self.drift.function(x)
        if self.leader_law is not None:
            velocity += sum(self.leader_law.function(x, y) for y in ca.vertsplit(ys, d))
        if self.leader_field is not None:
            velocity += self.leader_field.function(x, ys)
        return Graph.of([x, ys, u], velocity)

    @cached_property
    def direct_sum(self) -> DirectSum | None:
        """The interaction summed over every pair, or `None` if there is no interaction."""
        return None if self.interaction is None else DirectSum(self.interaction)

    @property
    def input_limits(self) -> Array:
        """The limit on each entry of the input vector, `(inputs,)`."""
        return np.append(np.tile(self.team.max_input, self.team.count), self.max_input)

    @property
    def input_names(self) -> list[str]:
        """A name for each entry of the input vector: leader by leader, then the common input."""
        own = [f"u{j}_{i}" for j in range(self.team.count) for i in range(self.team.inputs)]
        return own + [f"common{i}" for i in range(len(self.max_input))]

    def simulate(
        self,
        time: ArrayLike,
        *,
        agents: ArrayLike,
        leaders: Path | ArrayLike | None = None,
        inputs: Inputs | None = None,
        seed: int = 0,
        tolerance: float = 1e-7,
        step: float | None = None,
        summation: str = "auto",
        sum_tolerance: float = SUM_TOLERANCE,
    ) -> AgentResponse:
        """Simulate every agent: the ground truth that models and controllers are judged on.

        Args:
            time: Increasing sample times `(T,)`; the run starts at the first.
            agents: Start positions `(N, d)`, inside the domain.
            leaders: A path `t → (count, d)`, or start states `(count, states)` that `inputs` then drive.
            inputs: A function `t → (inputs,)` or a constant; zero if left out. With a path, the common input.
            seed: Fixes the noise.
            tolerance: The local error of a run without noise, relative to the crowd's size.
            step: The time step of a run with noise; by default a tenth of the laws' fastest time scale.
            summation: "direct" sums the interaction over every pair. "fast" takes time near linear in N,
                unless it cannot keep `sum_tolerance`. "auto" is direct up to 2,000 agents, and then fast.
            sum_tolerance: The relative error allowed in a fast sum, which is checked at every evaluation.
        """
        times = as_times(time)
        return simulate_agents(
            self,
            times,
            self.domain.inside("agents", agents),
            Drive(self, times[0], leaders, inputs),
            np.random.default_rng(as_count("seed", seed, least=0)),
            as_positive("tolerance", tolerance),
            None if step is None else as_positive("step", step),
            as_choice("summation", summation, SUMMATIONS),
            as_positive("sum_tolerance", sum_tolerance),
        )

    def __repr__(self) -> str:
        laws = [
            name
            for name in ("drift", "interaction", "leader_law", "leader_field", "noise")
            if getattr(self, name) is not None
        ]
        terms = ", ".join(laws + ["input_matrix"] * bool(self.input_matrix.size)) or "no terms"
        return f"Swarm({self.domain}: {terms}; {self.leaders or 'no leaders'})"


def _matrix(name: str, value: ArrayLike, rows: int) -> Array:
    matrix = as_array(name, value)
    if matrix.ndim < 2 and (matrix.size == rows or rows == 1):
        matrix = matrix.reshape(rows, -1)
    if matrix.ndim != 2 or len(matrix) != rows or matrix.size == 0:
        raise InputError(f"{name} must have shape ({rows}, k), got {matrix.shape}. Pass one row for each axis.")
    return matrix


def _noise(value: ArrayLike | None, dimension: int) -> Array | None:
    if value is None or not (noise := as_array("noise", value)).any():
        return None
    if noise.ndim >= 2:
        return _matrix("noise", noise, dimension)
    if (noise < 0).any():
        raise InputError(f"noise must not be negative, got {noise.tolist()}. Pass the standard deviation σ.")
    return np.diag(as_vector("noise", noise, dimension, spread=True))
