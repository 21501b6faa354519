"""The paper's baseline: the density of endlessly many agents on a line, by the Lax–Friedrichs scheme."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.agents.drive import Drive, Inputs, Path
from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array, as_count, as_instance, as_number, as_times, as_vector, check_memory
from momentctl.core.domains import Box
from momentctl.core.errors import InputError, SolverError, warn_accuracy
from momentctl.core.progress import progress
from momentctl.kernels.outputs import Output, as_output
from momentctl.plotting.density import plot_density, plot_density_history

MAX_CELLS = 5000
_MAX_STEPS = 1e8
_COURANT = 0.9


class VlasovSnapshot(NamedTuple):
    """The `mass` `(P,)` in cells with centres `points` `(P, 1)` at one time."""

    domain: Box
    points: Array
    mass: Array

    def plot(self, ax: Any = None) -> Any:
        """Draw the density, and return the axes drawn on."""
        edges = np.linspace(self.domain.lower[0], self.domain.upper[0], len(self.mass) + 1)
        return plot_density(ax, [edges], self.mass / np.diff(edges))

    def __repr__(self) -> str:
        return f"VlasovSnapshot({len(self.mass)} cells on {self.domain}, centroid {self.mass @ self.points[:, 0]:.6g})"


@dataclass(frozen=True, eq=False, repr=False)
class VlasovResponse:
    """A density over time.

    Attributes:
        domain: The swarm's interval.
        time: `(T,)`.
        points: The cells' centres, `(P, 1)`.
        mass: The share of the population in each cell, `(P, T)`.
        leaders: The leaders' positions, `(count, 1, T)`.
    """

    domain: Box
    time: Array
    points: Array
    mass: Array
    leaders: Array

    def at(self, time: float) -> VlasovSnapshot:
        """Return the density at `time`, which must be one of the sample times."""
        distances = np.abs(self.time - as_number("time", time))
        if distances.min() > 1e-9 * np.ptp(self.time):
            raise InputError(
                f"time must be a sample time, got {time:g}. The nearest is {self.time[distances.argmin()]:.12g}."
            )
        return VlasovSnapshot(self.domain, self.points, self.mass[:, distances.argmin()])

    def measure(self, output: Output) -> Array:
        """Return `output` of the density, with time as the last axis."""
        output, cells = as_output(output), self.points[:, :, None]
        return np.concatenate([output.of_history(cells, self.domain, mass) for mass in self.mass.T], axis=-1)

    def plot(self, ax: Any = None) -> Any:
        """Draw the density against time, and return the axes drawn on."""
        width = 2 * self.domain.half_widths[0] / len(self.points)
        return plot_density_history(ax, self.time, self.points[:, 0], self.mass / width)

    def __repr__(self) -> str:
        return (
            f"VlasovResponse({len(self.points)} cells on {self.domain}, t from {self.time[0]:g} to "
            f"{self.time[-1]:g} in {len(self.time)} samples)"
        )


def solve_vlasov(
    swarm: Swarm,
    time: ArrayLike,
    *,
    agents: ArrayLike | None = None,
    mass: ArrayLike | None = None,
    leaders: Path | ArrayLike | None = None,
    inputs: Inputs | None = None,
    cells: int | None = None,
) -> VlasovResponse:
    """Solve ∂ρ/∂t + ∂(ρv)/∂x = (σ²/2) ∂²ρ/∂x² in one dimension, where v is the velocity that ρ gives an agent.

    The scheme is of first order: it adds the diffusion max|v|·Δx/2. Ends that are not periodic are walls.

    Args:
        swarm: A swarm on an interval, with any terms.
        time: Increasing sample times `(T,)`.
        agents: Start from the histogram of these, `(N, 1)`.
        mass: Or start from this mass in each cell, `(P,)`, which is scaled to sum to 1.
        leaders, inputs: As for `Swarm.simulate`.
        cells: The number P of cells: by default 200, or as many as `mass` has.
    """
    box = as_instance("swarm", swarm, Swarm, "Swarm(Box(lower, upper), ...)").domain
    if box.dimension != 1:
        raise InputError(f"swarm must live on one axis, got {box.dimension}. Use swarm.simulate instead.")
    if swarm.states is not box or swarm.geometry or swarm.externals.inputs or swarm.externals.timed:
        raise InputError("swarm must have no velocity, traits, walls, Input or Time. Use swarm.simulate instead.")
    times, start = as_times(time), _start(box, agents, mass, cells)
    check_memory(f"{len(start)} cells at {len(times)} times", len(start) * len(times), "Ask for fewer times.")
    points = box.lower + 2 * box.half_widths * (np.arange(len(start))[:, None] + 0.5) / len(start)
    drive = Drive(swarm, times[0], leaders, inputs)
    history, states = _march(swarm, drive, times, points, start)
    return VlasovResponse(box, times, points, history, drive.histories(times, states)[0][:, :1])


def _start(box: Box, agents: ArrayLike | None, mass: ArrayLike | None, cells: int | None) -> Array:
    if (agents is None) == (mass is None):
        raise InputError("Exactly one of agents and mass must be given. Pass agents=, or the mass in each cell.")
    if cells is None:
        cells = 200 if mass is None else len(np.atleast_1d(np.asarray(mass, dtype=object)))
    if as_count("cells", cells, least=3) > MAX_CELLS:
        raise InputError(f"cells must be at most {MAX_CELLS}, got {cells}. Pass fewer.")
    if agents is not None:
        positions = np.clip(box.wrap(box.inside("agents", agents)), box.lower, box.upper)
        return np.histogram(positions, cells, (box.lower[0], box.upper[0]))[0] / len(positions)
    shares = as_vector("mass", np.asarray(mass), cells)
    if shares.min() < 0 or shares.sum() == 0:
        raise InputError(f"mass must be non-negative and not all zero, got a least of {shares.min():g}. Clip it.")
    return shares / shares.sum()


def _march(swarm: Swarm, drive: Drive, times: Array, points: Array, mass: Array) -> tuple[Array, Array]:
    """Return the mass `(P, T)` and the leaders' flat states `(n, T)`, in steps that keep the mass positive."""
    team, box, width = swarm.team, swarm.domain, points[1, 0] - points[0, 0]
    pairs = None if swarm.interaction is None else swarm.interaction(points[:, None], points[None])[..., 0]
    diffusion = 0.0 if swarm.noise is None else float((swarm.noise**2).sum() / 2)
    longest = min(drive.max_step(times), np.ptp(times) / 200 if team.count else np.inf)

    def leader_rate(t: float, states: Array) -> Array:
        return team.graph(states.reshape(team.count, -1), drive.input(t)[: team.input_size].reshape(team.count, -1))

    t, states, blocked = times[0], drive.start.ravel(), 0.0
    history = []
    with np.errstate(all="ignore"), progress("The density", np.ptp(times)) as bar:
        for end in times:
            while t < end:
                states = drive.states(t, states)
                velocity = swarm.field(points, states[team.position_rows], drive.input(t)[team.input_size :])[:, 0]
                if pairs is not None:
                    velocity = velocity + pairs @ mass
                spread = np.abs(velocity).max() + 2 * diffusion / width
                if not spread * np.ptp(times) < _MAX_STEPS * width:
                    raise SolverError(f"The density's speed is NaN or too high at t = {t:.4g}. Check the laws.")
                step = min(_COURANT * width / spread, longest, end - t)
                # Each cell sends this much to the right and to the left: the Lax–Friedrichs flux, split.
                right, left = (step / width * mass * (spread + sign * velocity) / 2 for sign in (1, -1))
                if not box.periodic[0]:
                    outward = np.maximum([-velocity[0], velocity[-1]], 0) + 10 * diffusion / box.half_widths[0]
                    blocked += step / width * outward @ mass[[0, -1]]
                    right[-1] = left[0] = 0
                mass = mass - right - left + np.roll(right, 1) + np.roll(left, -1)
                if team.count and drive.path is None:
                    halfway = states + step / 2 * leader_rate(t, states).ravel()
                    states = states + step * leader_rate(t + step / 2, halfway).ravel()
                t = end if step == end - t else t + step
                bar.update(step)
            history.append(np.append(mass, states))
    if blocked > 0.02:
        warn_accuracy(f"The density presses on the ends of {box}, which hold it but not the agents. Enlarge the Box.")
    columns = np.column_stack(history)
    return columns[: len(mass)], columns[len(mass) :]
