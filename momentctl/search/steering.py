"""A manoeuvre, and the pursuit that turns a leader's waypoint into its input.

A manoeuvre is a flat vector. First come its knots, equally spaced in time, each with a waypoint `(d,)` for every
leader and then the common inputs. Then come its options: `FOLLOW`, `LOOKAHEAD`, `PACE` and `CLEARANCE`.
Leader j heads for

    waypointⱼ(t) + follow · centroid(t).

Pushing a flock from behind is unstable, so inputs that are sampled directly lose it. Waypoints that move with the
centroid keep it in hand. If the constants of `Posts` follow the options, that law gives the waypoints instead.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from momentctl.agents.swarm import Swarm
from momentctl.core.checks import Array
from momentctl.core.graph import Graph
from momentctl.core.regions.base import TINY
from momentctl.dynamics.leaders import Team
from momentctl.dynamics.walls.planes import region_planes
from momentctl.problem.leader_limits import leader_room
from momentctl.problem.lengths import Lengths
from momentctl.search.course import Course

FOLLOW = 0
"""The option that is 1 if the waypoints move with the centroid, and 0 if they are fixed to the ground."""
LOOKAHEAD = 1
"""The time within which a leader tries to reach its waypoint."""
PACE = 2
"""The share of the task's duration that the manoeuvre takes."""
CLEARANCE = 3
"""The distance that leaders aim to keep from the domain's edge and from walls."""
OPTIONS = 4

# The clearance, as a share of the room. It is twelve times the margin that a hard constraint aims for.
_CLEARANCE = 0.006
# A unicycle needs one Gauss–Newton step to gain speed before turning has any effect.
_NEWTON_STEPS = 2
# The Levenberg term of those steps, relative to the curvature.
_DAMPING = 1e-4
# They start from this share of the largest inputs.
_SLOW = 0.1
# A leader heads for this share of a limit on its velocity, which leaves the margin of that constraint.
_FULL_SPEED = 0.995


def clearance_within(room: float) -> float:
    """Return the `CLEARANCE` for manoeuvres in a `room` of that half width."""
    return _CLEARANCE * room


def task_clearance(lengths: Lengths) -> float:
    """Return the `CLEARANCE` for a task of these `lengths`, which leaves the narrowest gap open."""
    return clearance_within(min(lengths.room, 2 * lengths.wall_margin))


def least_lookahead(team: Team, dt: float) -> float:
    """Return the shortest `LOOKAHEAD` for inputs that are held for `dt`. A leader with inertia needs two steps."""
    return dt * (1 if team.states == team.dimension else 2)


def channel_count(swarm: Swarm) -> int:
    """Return the length of one knot."""
    team = swarm.team
    return team.count * team.dimension + swarm.input_size - team.input_size


def resting_knot(swarm: Swarm) -> Array:
    """Return the knot of a law of posts, which has no waypoints and leaves the common inputs at rest."""
    return np.append(np.zeros(len(swarm.team.position_rows)), swarm.rest[swarm.team.input_size :])


def knot_weights(knots: int, phases: Array) -> tuple[NDArray[np.intc], Array]:
    """Return the knot before each of `phases` in [0, 1], and the weight of the knot after it."""
    position = np.clip(phases, 0, 1) * (knots - 1)
    before = np.minimum(position.astype(np.intc), knots - 2)
    return before, position - before


def interpolate(knots: Array, phases: Array) -> Array:
    """Return `knots` `(..., K, channels)` at `phases` `(T,)` in [0, 1], as `(..., T, channels)`."""
    before, weight = knot_weights(knots.shape[-2], phases)
    return knots[..., before, :] + weight[:, None] * (knots[..., before + 1, :] - knots[..., before, :])


def pursuit_law(course: Course) -> Graph:
    """Return the input of one leader, which keeps the limits on its size and on its rate.

    The arguments are its waypoint, the options, the centroid, its state, all leaders' states, its previous input, the
    time since that, the common inputs and the context.
    """
    swarm = course.swarm
    team = swarm.team
    d = team.dimension
    shared = (swarm.input_size - team.input_size, swarm.externals.context_size)
    symbols = [
        ca.SX.sym("argument", size) for size in (d, OPTIONS, d, team.states, team.state_size, team.inputs, 1, *shared)
    ]
    waypoint, options, centroid, state, leaders, previous, elapsed, common, context = symbols
    if not team.count:
        return Graph.of(symbols, previous)
    # The law knows the crowd by its centroid alone, and takes the leaders to sense it there.
    crowd = ca.vertcat(centroid, ca.DM(swarm.states.center[d:]))
    sensing = swarm.fenced.equations.sensing.function

    def rate(state: ca.SX, held: ca.SX) -> ca.SX:
        states = ca.repmat(state, team.count)
        sensed = sensing(crowd, states, common, context)
        return team.rate(states, ca.repmat(held, team.count), common, context, sensed)[: team.states]

    # The leader itself is among the others, and has no effect there.
    others = ca.vertsplit(leaders[team.position_rows.tolist(), 0], d) if course.spacing else []
    wanted = _pursue(course, state, waypoint, options, others, rate)
    for i, slew in enumerate(team.max_input_rate):
        if np.isfinite(slew):
            wanted[i] = _clip(wanted[i], previous[i] - slew * elapsed, previous[i] + slew * elapsed)
    # The limits on the size win over those on the rate.
    return Graph.of(symbols, _clip(wanted, *team.input_limits) if np.isfinite(team.max_input_rate).any() else wanted)


def _pursue(
    course: Course, state: ca.SX, waypoint: ca.SX, options: ca.SX, others: list[ca.SX], rate: Callable[..., ca.SX]
) -> ca.SX:
    """Return the input that, held for the lookahead, brings one leader nearest to `waypoint`.

    This is a velocity command for a single integrator, a PD law with a damping ratio of 0.7 for a double integrator,
    and pure pursuit for a unicycle. The leader keeps clear of the places `others`, and moves at `rate(state, input)`.
    """
    swarm = course.swarm
    team = swarm.team
    d = team.dimension
    lookahead = options[LOOKAHEAD]
    clearance = options[CLEARANCE]
    held = ca.SX.sym("held", team.inputs)

    # The midpoint rule is exact for single and double integrators.
    end = (state + lookahead * rate(state + lookahead / 2 * rate(state, held), held))[:d]
    slopes = ca.jacobian(end, held)
    linear = not ca.depends_on(slopes, held)
    # At rest a unicycle's turn rate has no effect, so the iteration starts from a slow motion. One that cannot reverse
    # keeps that much in every step, and so turns on the spot towards a waypoint behind it. At its waypoint it rests.
    away = ca.fmin(ca.sumsqr(waypoint - state[:d]) / ca.fmax(clearance**2, TINY), 1)
    slow = (0.0 if linear else _SLOW * away) * ca.DM(np.where(np.isfinite(team.max_input), team.max_input, 1))
    least, most = team.input_limits
    moving = (slow - np.where(least >= 0, 0, np.inf), np.where(most <= 0, 0, np.inf) - slow)

    def approach(inputs: ca.SX, target: ca.SX) -> ca.SX:
        for _ in range(1 if linear else _NEWTON_STEPS):
            inputs = _clip(inputs, *moving)
            reached, jacobian = ca.substitute([end, slopes], [held], [inputs])
            curvature = jacobian.T @ jacobian
            ridge = _DAMPING * (ca.diag(curvature) + _DAMPING * ca.trace(curvature)) + 1e-20
            step = _solve(curvature + ca.diag(ridge), jacobian.T @ (target - reached))
            inputs = _clip(inputs + step, least, most)
        return inputs

    lower, upper = leader_room(swarm)
    lower = clearance + np.maximum(lower, team.state_limits[0, :d])
    upper = -clearance + np.minimum(upper, team.state_limits[1, :d])
    target = _clip(waypoint, lower, upper)
    if team.has_velocities and np.isfinite(team.state_limits[:, d:]).any():
        # It looks no farther than it may go in that time, and so keeps to its limits on the velocity.
        way = target - state[:d]
        fastest = ca.if_else(way > 0, ca.DM(team.state_limits[1, d:]), ca.DM(-team.state_limits[0, d:]))
        target = state[:d] + way / ca.fmax(ca.mmax(ca.fabs(way) / ca.fmax(_FULL_SPEED * lookahead * fastest, TINY)), 1)
    inputs = approach(ca.SX(slow), target)
    if not (swarm.walls or course.closed or others):
        return inputs
    reached = ca.substitute(end, held, inputs)
    for plane in _planes(course, others):
        gap, normal = plane(state[:d], reached)
        reached = reached + normal * ca.fmax(clearance - gap, 0)
    inputs = approach(inputs, reached)
    velocity = rate(state, held)[:d]
    if linear or not ca.depends_on(velocity, held):
        return inputs
    # An arc may touch a plane that its end is clear of. So a barrier function limits the present approach too.
    for plane in _planes(course, others):
        gap, normal = plane(state[:d], state[:d])
        leaving = ca.dot(normal, velocity)
        speed, slope = ca.substitute([leaving, ca.gradient(leaving, held)], [held], [inputs])
        excess = ca.fmax(-speed - ca.fmax(gap - clearance / 2, 0) / lookahead, 0)
        inputs = _clip(inputs + excess * slope / (ca.sumsqr(slope) + _DAMPING**2), least, most)
    return inputs


def _planes(course: Course, others: list[ca.SX]) -> Iterator[Callable[[ca.SX, ca.SX], tuple[ca.SX, ca.SX]]]:
    """Yield functions (start, end) → how far a leader's disc at the end is beyond a plane, and that plane's normal.

    One plane is halfway to each of `others`, and one touches each convex piece of wall nearest to the start. A move
    that ends beyond them all crosses no wall, however thin that is.
    """
    swarm = course.swarm

    def halfway(other: ca.SX, start: ca.SX, end: ca.SX) -> tuple[ca.SX, ca.SX]:
        away = start - swarm.domain.nearest_image(other, start)
        distance = ca.sqrt(ca.sumsqr(away) + TINY)
        return (distance - course.spacing) / 2 + ca.dot(away, end - start) / distance, away / distance

    def touching(plane: ca.Function, start: ca.SX, end: ca.SX) -> tuple[ca.SX, ca.SX]:
        gap, normal = plane(start, end)
        return gap - swarm.team.radius, normal

    yield from (partial(halfway, other) for other in others)
    for wall in (*swarm.walls, *course.closed):
        yield from (partial(touching, plane) for plane in region_planes(wall, swarm.domain))


def _solve(matrix: ca.SX, vector: ca.SX) -> ca.SX:
    """Solve a positive definite system. Unlike CasADi's inverse by minors, LDLᵀ stays in the range of a float."""
    return ca.ldl_solve(vector, *ca.ldl(ca.sparsify(matrix), False))


def _clip(value: ca.SX, lower: Any, upper: Any) -> ca.SX:
    return ca.fmin(ca.fmax(value, lower), upper) if value.numel() else value
