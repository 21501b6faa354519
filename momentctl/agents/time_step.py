"""Decide whether a run takes fixed steps, and choose their length."""

import numpy as np

from momentctl.agents.base import SwarmBase
from momentctl.agents.laws import leader_box
from momentctl.core.checks import Array

_SAMPLES = 2000
# Heun's error in a variance is about 0.3% at this many steps in the laws' fastest time scale.
_STEPS_PER_TIME_SCALE = 10
# The fastest time scale is this quantile of the samples, so that a kink or a narrow peak does not set it.
_QUANTILE = 0.995
# Interacting pairs are drawn this close, as a share of a random pair's distance: most laws are steepest nearby.
_NEARNESS = 0.05
# In one step the noise spreads over this share of the box's half width, if that is at most ten times more work.
_SPREAD = 0.02
_MOST_REFINEMENT = 10
# With walls or inertia the noise matters even where the laws are constant, and never spreads more than this.
_MOST_SPREAD = 0.05
# The default step stands for this tolerance, and shrinks with a tighter one as the steps under error control do.
_TOLERANCE_OF_DEFAULT = 1e-5
_REFINEMENT_POWER = 1 / 5
# Constant laws ask for no steps at all. This many in a unit of time keep the step finite.
_LEAST_FREQUENCY = 1e-12


def takes_fixed_steps(swarm: SwarmBase) -> bool:
    """Tell whether error control is of no use: with noise, or where impacts on walls make velocities jump."""
    return swarm.diffusion is not None or (swarm.velocity is not None and bool(swarm.equations.walls))


def diffusion_of(swarm: SwarmBase) -> Array:
    """Return σ on the whole state, `(n, k)`, with k = 0 if there is no noise."""
    return np.zeros((swarm.states.dimension, 0)) if swarm.diffusion is None else swarm.diffusion


def refinement(swarm: SwarmBase, tolerance: float) -> float:
    """Return the share of the default step that a run takes. Only without noise does `tolerance` shorten it."""
    if swarm.diffusion is not None:
        return 1.0
    return min(1.0, (tolerance / _TOLERANCE_OF_DEFAULT) ** _REFINEMENT_POWER)


def default_step(swarm: SwarmBase, common: Array | None = None, times: Array | None = None) -> float:
    """Return a tenth of the laws' fastest time scale, or less if the noise or the walls need that.

    The laws are sampled over the box, at the `common` inputs `(K, m)` and `times` `(K,)` that the run will meet.
    """
    equations = swarm.equations
    box = swarm.states
    team = swarm.team
    turns = np.arange(_SAMPLES)
    if common is None or times is None:
        common = np.zeros((1, swarm.input_size - team.input_size))
        times = np.zeros(1)
    contexts = np.array([swarm.externals.context(t) for t in times])
    given = (common[turns % len(times)], contexts[turns % len(times)])

    points = box.sample(_SAMPLES)
    positions = swarm.domain.sample(_SAMPLES * team.count, seed=1)
    leaders = leader_box(swarm.domain, swarm.velocity, team.states).sample(len(positions), seed=1)
    leaders[:, : team.dimension] = positions
    leaders = leaders.reshape(_SAMPLES, -1)
    jacobians = [equations.own_rate.jacobian(points, leaders, *given)]
    if equations.pair_rate is not None:
        near = points + _NEARNESS * (box.sample(_SAMPLES, seed=2) - points)
        jacobians.append(equations.pair_rate.jacobian(points, near, *given))
    slopes = sum(_frequencies(swarm, jacobian) for jacobian in jacobians)

    # All of these are steps per unit of time.
    for_laws = _STEPS_PER_TIME_SCALE * np.nanquantile(slopes, _QUANTILE)
    spreading = np.max(np.linalg.norm(diffusion_of(swarm), axis=1) / box.half_widths) ** 2
    needed = [for_laws, min(spreading / _SPREAD**2, _MOST_REFINEMENT * for_laws)]
    if equations.walls or equations.inertia:
        needed.append(spreading / _MOST_SPREAD**2)
    if equations.walls:
        speeds = np.linalg.norm(equations.own_rate(points, leaders, *given)[:, : team.dimension], axis=1)
        # The median, since few agents are ever at the top speed that the box allows.
        needed.append(np.nanmedian(speeds) / equations.collider.stride)
    return float(1 / max(*needed, _LEAST_FREQUENCY))


def _frequencies(swarm: SwarmBase, jacobian: Array) -> Array:
    """Return the inverse time scale `(P,)` of each flat Jacobian `(P, n·n)` of a whole state's rate."""
    size = swarm.states.dimension
    driven = swarm.equations.driven
    forces = jacobian.reshape(-1, size, size)[:, driven]
    damping = np.linalg.norm(forces[:, :, driven], axis=(1, 2))
    # With inertia, a force that grows by k with the position is a spring of frequency √k.
    stiffness = np.linalg.norm(forces[:, :, : driven.start], axis=(1, 2))
    return damping + np.sqrt(stiffness)
