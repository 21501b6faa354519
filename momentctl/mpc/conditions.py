"""A controller's constraints as the `Conditions` of `conditions.c`, and what that finds in words."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from momentctl.core.checks import Array
from momentctl.mpc.signals import Signals
from momentctl.native import Struct, routine
from momentctl.native.evaluator import python_routine
from momentctl.native.laws import law
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.problem.lengths import Lengths
from momentctl.solvers.transcription import Transcription


def conditions_struct(problem: Transcription, traced: bool) -> Struct:
    """Return the `Conditions` of `problem`, which still need their `set_data`. If `traced`, they call no Python."""
    conditions = problem.conditions
    swarm = conditions.swarm
    constraints = []
    first = 0
    for constraint in conditions.constraints:
        distance = None if constraint.soft else constraint.intrusion(swarm.states)
        intrudes = distance and distance.transformed(
            lambda law, *given: law(*given[:2]) < -given[2], [*distance.sizes, 1]
        )
        constraints.append(
            Struct("Constraint", first=first, intrudes=intrudes and law(intrudes, hot=True), share=constraint.share)
        )
        first += constraint.data(swarm, np.zeros(1)).size
    return Struct(
        "Conditions",
        **problem.sizes("Conditions"),
        count=len(constraints),
        width=conditions.data_size // 2,
        context_size=swarm.externals.context_size * conditions.reads_context,
        timed=swarm.externals.timed,
        nodes=problem.intervals + 1,
        zeros=swarm.input_size,
        first_own_row=np.count_nonzero(conditions.owners < len(constraints) - 1),
        constraints=constraints,
        rows=law(conditions.graph),
        margin_shares=problem.margin_shares(),
        scales=_scales(conditions, traced),
    )


def set_data(struct: Struct, conditions: ConstraintSet, signals: Signals) -> None:
    """Give `struct` the paths and the limits of `conditions`."""
    for own, constraint in zip(struct.constraints, conditions.constraints, strict=True):
        own.data = signals(constraint.data_reference(conditions.swarm), struct.nodes)


def already_broken(struct: Struct, conditions: ConstraintSet, time: float, agents: Callable[[], Array]) -> str:
    """Return which hard constraint the plant already breaks, as `struct` has found it at `time`."""
    if broken := conditions.worst(np.array([time]), struct.present[None]):
        return f"{broken.constraint} is already broken, by {broken.amount:.3g}."
    if struct.intruded < 0:
        return ""
    constraint = conditions.constraints[struct.intruded]
    depth = -constraint.clearance(agents(), conditions.swarm.domain, time)
    return f"{constraint!r} for the followers is already broken, by {depth:.3g}."


def _scales(conditions: ConstraintSet, traced: bool) -> Struct:
    swarm = conditions.swarm
    d = swarm.domain.dimension

    def scales(lengths: Lengths) -> list[float]:
        return [lengths.task, lengths.margin, *conditions.scales_for(lengths)]

    def bound(given: list[Array], found: list[Array]) -> Callable[[], None]:
        return lambda: np.copyto(found[0], scales(Lengths(swarm, given[0].reshape(2, d), given[1].item())))

    if not traced:
        return python_routine(bound, [2 * d, 1, 2 + len(conditions.labels)], 2)
    corners = ca.MX.sym("corners", 2 * d)
    spread = ca.MX.sym("spread")
    values = ca.vertcat(*scales(Lengths(swarm, ca.reshape(corners, d, 2).T, spread)))
    return routine(ca.Function("scales", [corners, spread], [ca.densify(values)]))
