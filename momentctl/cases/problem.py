"""A reference problem, with everything that `plan` needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.models.model import MomentModel
from momentctl.problem.goals import Goal
from momentctl.trajectory import Plan, plan


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A swarm's model, a start and goals.

    Attributes:
        agents, leaders: The start, `(N, states)` and `(count, d)`; `leaders` is `None` for a swarm without any.
        options: Further arguments of `plan` that belong to the problem, such as `effort`.
        target: Samples `(N, d)` of the distribution that is wanted, where that is the goal.

    Example:
        >>> import momentctl as mc
        >>> problem = mc.cases.pen("gate")
        >>> problem.start["agents"].shape, problem.duration
        ((100, 2), 30)
    """

    model: MomentModel
    goals: tuple[Goal, ...]
    agents: Array
    leaders: Array | None
    duration: float
    options: Mapping[str, Any] = field(default_factory=dict)
    target: Array | None = None

    @property
    def swarm(self) -> Swarm:
        """The laws of the agents."""
        return self.model.swarm

    @property
    def start(self) -> dict[str, Any]:
        """The arguments `agents` and `leaders` of `plan`, `closed_loop` and `simulate`."""
        return {"agents": self.agents, "leaders": self.leaders}

    def plan(self, **changes: Any) -> Plan:
        """Return a plan for this problem. `changes` are arguments of `plan`, such as `seed`."""
        return plan(self.model, self.goals, **{**self.start, "duration": self.duration, **self.options, **changes})

    def __repr__(self) -> str:
        return f"Problem({list(self.goals)} for {len(self.agents)} agents within {self.duration:g}, on {self.model!r})"
