"""Look for other manoeuvres while the controller runs."""

from typing import Any

from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.models.model import MomentModel
from momentctl.problem.objective import Objective
from momentctl.solvers.realtime import StepSolver
from momentctl.solvers.transcription import Solution, Task, Transcription


class Explorer:
    """Stands between a step's task and its local solve."""

    def __init__(self, problem: Transcription, dt: float, seed: int) -> None:
        raise InputError("explore must be False, as the search is not connected yet. Follow a plan instead.")

    def __call__(
        self,
        solve: StepSolver,
        model: MomentModel,
        objective: Objective,
        task: Task,
        guess: Array,
        warm: bool,
        kept: Any,
        until: float,
    ) -> tuple[Solution, Any]:
        """Return the solution of `task`, and what to keep for the next step."""
        return solve(task, guess, warm, until), kept
