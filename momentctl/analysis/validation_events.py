"""When the assumptions behind a model broke in a run."""

import numpy as np
from numpy.typing import NDArray

from momentctl.agents.response import AgentResponse
from momentctl.core.checks import Array
from momentctl.core.progress import progress
from momentctl.models.response import ModelResponse
from momentctl.reconstruction.possible import nearest_atoms

EVENTS = {
    "left_domain": "an agent left the domain",
    "left_velocity_box": "an agent's velocity left its box",
    "leader_left_domain": "a leader left the domain",
    "impossible_moments": "the model's moments stopped being those of any distribution on the domain",
    "diverged": "the model diverged",
}
"""The attributes of a `Validation` that hold a time, and what happened then."""

# A distance from the possible moments, in orthonormal kernels, that integration errors cannot explain.
_IMPOSSIBLE = 1e-5


def first_events(truth: AgentResponse, prediction: ModelResponse) -> dict[str, float | None]:
    """Return the first sample time of each of `EVENTS` but a divergence, or `None` if it did not happen."""
    swarm = prediction.model.swarm
    times = truth.time
    too_fast = None
    if swarm.velocity is not None:
        velocities = truth.agents[:, swarm.equations.driven].transpose(2, 0, 1)
        too_fast = _first(times, swarm.velocity.excess(velocities).any(axis=1))
    return {
        "left_domain": _first(times, truth.outside > 0),
        "left_velocity_box": too_fast,
        "leader_left_domain": _first(times, swarm.domain.excess(truth.leaders.transpose(2, 0, 1)).any(axis=1)),
        "impossible_moments": _first_impossible(prediction, truth),
    }


def _first(times: Array, happened: NDArray[np.bool_] | np.bool_) -> float | None:
    return float(times[happened.argmax()]) if happened.any() else None


def _first_impossible(prediction: ModelResponse, truth: AgentResponse) -> float | None:
    """Return the first time at which no distribution on the box of whole states has the model's moments."""
    model = prediction.model
    box = model.swarm.states
    basis = model.kernels.orthonormal
    moments = prediction.measure(basis)
    with progress("Checking the moments", len(prediction.time)) as bar:
        for k, time in enumerate(prediction.time):
            bar.update(1)
            # The closure's own points, or else the agents, often show at no cost that the moments are possible.
            particles = model.particles(prediction.states[:, k])
            points, weights = particles or (truth.agents[:, :, k], None)
            if particles is not None and not box.excess(points).any():
                continue
            inside = np.clip(box.wrap(points), box.lower, box.upper)
            if np.linalg.norm(basis.moments(inside, weights) - moments[:, k]) <= _IMPOSSIBLE:
                continue
            if nearest_atoms(basis, moments[:, k], _IMPOSSIBLE, hints=inside if particles else None).gap > _IMPOSSIBLE:
                return float(time)
    return None
