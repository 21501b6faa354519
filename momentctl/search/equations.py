"""Everything that a roll-out on weighted points evaluates, as graphs."""

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.immutable import Immutable
from momentctl.core.operations import OPERATIONS
from momentctl.native.laws import in_range
from momentctl.problem.constraint_set import ConstraintSet
from momentctl.search.course import Course
from momentctl.search.steering import CLEARANCE, OPTIONS, channel_count, pursuit_law

# The laws are probed at this many points, for their symmetry and for the precision that they need.
_PROBES = 200
# A law's range is taken to be at least this share of the domain.
_SHORTEST_RANGE = 1e-7
# Single precision is twice as fast. It serves if it resolves this share of the domain, and of the laws' values.
_RESOLUTION = 1e-4
# The walls' layer, and the least push of a wall that counts as an impact, in the leaders' clearances.
_LAYER = 5.0
_LEAST_PUSH = 0.02
# The operations of `posts.c` for each pair of a point and a leader.
_CHOOSING = 60


class RolloutLaws(Immutable):
    """The laws of `swarm`, those that steer on `course`, and the outputs and the rows of `conditions`.

    Attributes:
        graphs: By the names under which `rollouts.c` calls them.
        channels: The length of a manoeuvre's knot.
        reciprocal: Whether the interaction has g(x, y) = −g(y, x).
        dtype: The precision of the roll-outs.
    """

    def __init__(self, swarm: Swarm, conditions: ConstraintSet, course: Course | None = None) -> None:
        self.course = course or Course(swarm)
        self.swarm = swarm
        self.conditions = conditions
        features, combine = _observation(swarm, conditions)
        equations = swarm.equations
        x, _, *rest = equations.rate.symbols()
        nothing = Graph.of([x, ca.SX.sym("y", x.numel()), *rest[1:]], ca.SX(0, 1))
        self.graphs = steering_graphs(self.course) | {
            "rate": equations.present_rate,
            "pair_term": equations.pair_term or nothing,
            "sensing": equations.sensing,
            "leader_rate": equations.leader_rate,
            "kick": _kick(swarm),
            "features": features,
            "combine": combine,
            "rows": conditions.graph,
        }
        self.channels = channel_count(swarm)
        self.reciprocal = _is_reciprocal(swarm)
        self.dtype = np.float32 if _single_suffices(swarm) else np.float64

    def is_affine(self) -> bool:
        """Return whether the laws, the outputs and the rows are all affine, which makes every task convex."""
        # How many leading arguments of each graph vary. The others are the context, a length or data.
        varying = {
            "rate": 4,
            "pair_term": 3,
            "sensing": 3,
            "leader_rate": 3,
            "confine": 2,
            "features": 1,
            "combine": 2,
            "rows": 3,
        }
        for name in varying:
            symbols = self.graphs[name].symbols()
            if not ca.is_linear(self.graphs[name].function(*symbols), ca.vertcat(*symbols[: varying[name]])):
                return False
        # An exit has no slope that would show it, and a response may have none.
        return not self.swarm.exits and self.swarm.equations.additive

    def operations(self, points: int, substeps: int, posts: bool = False) -> int:
        """Return roughly how many arithmetic operations one interval takes for one sample."""
        size = {name: graph.work for name, graph in self.graphs.items()}
        pairs = points * (points - 1) // 2 if self.reciprocal else points**2
        rates = points * (size["rate"] + size["sensing"]) + pairs * size["pair_term"] + size["leader_rate"]
        motion = substeps * (2 * rates + points * (size["confine"] + size["kick"]))
        leaders = self.swarm.team.count
        reading = points * size["features"]
        if posts:
            reading = (points + 2 * leaders) * size["survey"] + leaders * (points * _CHOOSING + 4 * size["confine"])
        return motion + reading + leaders * size["pursue"] + size["combine"] + 2 * size["rows"]


def steering_graphs(course: Course) -> dict[str, Graph]:
    """Return the graphs that one decision on `course` needs."""
    return {"pursue": pursuit_law(course), "survey": course.survey, "confine": _confinement(course.swarm)}


def _kick(swarm: Swarm) -> Graph:
    """Return (a point's state, its Brownian increments, common inputs, context) → what the noise adds to the state."""
    equations = swarm.equations
    x, *rest = equations.noise.symbols()
    noise = equations.noise_matrix(x, *rest)
    increments = ca.SX.sym("increments", noise.shape[1])
    return Graph.of([x, increments, *rest], equations.exits.unless_left(x, noise @ increments))


def _confinement(swarm: Swarm) -> Graph:
    """Return (a point's state, its state after a free step, options) → its state after that step along the walls."""
    d = swarm.domain.dimension
    start, end, _ = swarm.equations.confine.symbols()
    options = ca.SX.sym("options", OPTIONS)
    kept = swarm.equations.confine.function(start, end, _LAYER * options[CLEARANCE])
    if swarm.velocity is None or not swarm.geometry:
        return Graph.of([start, end, options], kept)
    # Contact is inelastic: the wall takes the part of the velocity that opposes its push.
    push = kept[:d] - end[:d]
    normal = push / ca.sqrt(ca.sumsqr(push) + (_LEAST_PUSH * options[CLEARANCE]) ** 2)
    kept[d : 2 * d] -= normal * ca.fmin(ca.dot(normal, end[d : 2 * d]), 0)
    return Graph.of([start, end, options], kept)


def _observation(swarm: Swarm, conditions: ConstraintSet) -> tuple[Graph, Graph]:
    """Return a point's state → the features of all outputs, and (their means, leaders' states) → w."""
    box = swarm.states
    point = ca.SX.sym("point", box.dimension)
    state = swarm.equations.exits.rested(box.nearest_image(point))
    features = [output.features(box).function(state) for output in conditions.outputs]
    means = [ca.SX.sym("means", each.numel()) for each in features]
    values = [output.combine(mean, box) for output, mean in zip(conditions.outputs, means, strict=True)]
    leaders = ca.SX.sym("leaders", swarm.team.state_size)
    nothing = ca.SX(0, 1)
    return (
        Graph.of([point], ca.vertcat(nothing, *features)),
        Graph.of([ca.vertcat(nothing, *means), leaders], ca.vertcat(*values, leaders)),
    )


def _probe(swarm: Swarm, nearest: float) -> tuple[Array, Array, Array, Array, Array]:
    """Return points, others from the share `nearest` of the box away, leaders' states, common inputs and contexts."""
    rng = np.random.default_rng(0)
    team = swarm.team
    points = swarm.states.sample(_PROBES)
    others = points + (swarm.states.sample(_PROBES, seed=1) - points) * np.geomspace(nearest, 1, _PROBES)[:, None]
    leaders = np.zeros((_PROBES, team.count, team.states))
    leaders[..., : team.dimension] = others[:, None, : team.dimension]
    lower, upper = swarm.input_bounds[:, team.input_size :]
    common = np.clip(rng.normal(size=(_PROBES, len(lower))), lower, upper)
    # A parameter that is zero now may be changed later, and must not hide a term until then.
    context = swarm.context(0.0) * rng.uniform(0.9, 1, (_PROBES, swarm.externals.context_size))
    context = np.where(context == 0, rng.uniform(size=context.shape), context)
    return points, others, leaders.reshape(_PROBES, -1), common, context


def _is_reciprocal(swarm: Swarm) -> bool:
    if (pair := swarm.equations.pair_term) is None or swarm.exits:
        return False
    points, others, _, common, context = _probe(swarm, _SHORTEST_RANGE)
    forth = pair(points, others, common, context)
    back = pair(others, points, common, context)
    return bool(np.abs(forth + back).max() <= 1e-9 * np.abs(forth).max())


def _single_suffices(swarm: Swarm) -> bool:
    box = swarm.states
    if np.finfo(np.float32).eps * (np.abs(box.center) / box.half_widths).max() > _RESOLUTION / 10:
        return False
    # Fourth powers of lengths occur in costs, and must stay far from the ends of the range.
    if not 1e-4 < box.half_widths.min() <= box.half_widths.max() < 1e5:
        return False
    points, others, leaders, common, context = _probe(swarm, _RESOLUTION**0.5)
    equations = swarm.equations
    crowd = np.zeros((len(points), 0))
    probed: list[tuple[Graph, tuple[Array, ...]]] = []
    if equations.sensed_size:
        probed.append((equations.sensing, (points, leaders, common, context)))
    if (pair := equations.pair_term) is not None:
        probed.append((pair, (points, others, common, context)))
        crowd = (pair(points, others, common, context) + pair(points, points, common, context)) / 2
    probed.append((equations.rate, (points, crowd * (swarm.response is not None), leaders, common, context)))
    for graph, arguments in probed:
        exact = graph(*arguments)
        with np.errstate(all="ignore"):
            single = _in_single_precision(graph, arguments)
        if not np.abs(single - exact).mean() <= _RESOLUTION * np.abs(exact).mean():
            return False
    return True


def _in_single_precision(graph: Graph, arguments: tuple[Array, ...]) -> Array:
    results = graph.run(
        [each.T.astype(np.float32) for each in arguments],
        lambda value: np.float32(in_range(value, np.float32)),
        lambda name, values: OPERATIONS[name].numpy(*values).astype(np.float32),
    )
    return np.column_stack(np.broadcast_arrays(*results, arguments[0][:, 0])[:-1])
