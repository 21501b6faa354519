"""From what a user measures to the model's state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_points
from momentctl.core.evaluator import Evaluator
from momentctl.models.model import SPAN_TOLERANCE
from momentctl.solvers.transcription import Transcription


class Measurement(NamedTuple):
    """The model's state, the observed vector w, and by how much w differs from the state's own."""

    state: Array
    observed: Array
    offset: Array
    outside: int
    mismatch: float


class Sensor:
    """Reads measurements for `problem`. Outputs that the kernels do not span are taken from the agents directly."""

    def __init__(self, problem: Transcription) -> None:
        self._model, self._conditions, self._observe = problem.model, problem.conditions, Evaluator(problem.observe)
        outputs = problem.conditions.outputs
        self._unspanned = tuple(output for output in outputs if self._model.kernels.span_error(output) > SPAN_TOLERANCE)

    def read(
        self,
        agents: ArrayLike | None,
        moments: ArrayLike | None,
        leaders: ArrayLike | None,
        weights: ArrayLike | None,
        expected: Array | None,
    ) -> Measurement:
        """Return the measurement, given the leaders' `expected` states, or `None` at the start of a run.

        At the start all must be inside the domain. Later, agents outside are counted, and the model sees them
        on its edge.
        """
        model, box, outside = self._model, self._model.domain, 0
        states = model.swarm.team.as_states(leaders, expected)
        if expected is None and len(states):
            box.inside("leaders", states[:, : box.dimension])
        points = inside = None
        if agents is not None:
            points = box.inside("agents", agents) if expected is None else as_points("agents", agents, box.dimension)
            outside = int(np.count_nonzero(box.excess(points)))
            inside = np.clip(box.wrap(points), box.lower, box.upper) if outside else points
        closure = model.close(inside, moments, weights, project=True)
        state = np.concatenate([closure.population, states.ravel(), closure.constants])
        (modelled,) = self._observe(state)
        observed = modelled.copy()
        if points is not None:
            for output in self._conditions.outputs if outside else self._unspanned:
                value = output.of_history(box.wrap(points)[:, :, None], box, weights)
                observed[self._conditions.entries(output)] = value.ravel()
        return Measurement(state, observed, observed - modelled, outside, closure.mismatch)
