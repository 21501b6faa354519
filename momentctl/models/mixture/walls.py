"""What walls do to a component.

A component meets each convex piece of a wall as the plane that touches the piece nearest to its mean. So it sees
which side of a thin wall it is on. Let μ be the mean's distance from that plane, s the standard deviation across
it, and z = μ/s. Left alone, the component's agents at the plane would move at v = s ż, their diffusion included.
The wall stops those that press on it, which adds a mean velocity F along the normal, all of it at the plane:

    F = c(z)/(1 + z²) · max(−v, 0),    μ̇ += F,    d(s²)/dt −= 2μF.

Then s ż = (1 − c) v. The factor c(z) = exp(−a (z⁴ − 1)) is fixed by the two equilibria that are known. The
exponential law of a wind against a wall has z = 1, so c(1) = 1. The uniform law between two walls has z = √3,
and each wall takes back half of the diffusion if c(√3) = 2/3.
"""

from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.kernels.outputs import region_distance
from momentctl.models.mixture.components import Gaussian
from momentctl.models.mixture.layout import Layout
from momentctl.models.mixture.terms import Items, Term

Distance = Callable[[ca.SX], ca.SX]

_DECAY = np.log(3 / 2) / 8
# A component without spread is stopped over this share of the domain's least half width.
_LAYER = 1e-3
# Agents with inertia lose their speed into a wall at once. The component's mean does so this many times faster
# than it covers its own spread.
_IMPACT = 2.0


def wall_distances(swarm: Swarm) -> list[Distance]:
    """Return the signed distance of a position from each convex solid: the walls' pieces and a closed box's faces."""
    box = swarm.domain
    pieces = [piece for wall in swarm.walls for piece in wall.convex_pieces()]
    distances: list[Distance] = [partial(region_distance, piece, box) for piece in pieces]
    for axis in np.flatnonzero(~box.periodic).tolist() if swarm.closed else []:
        distances.append(lambda x, axis=axis: x[axis] - box.lower[axis])  # type: ignore[misc]
        distances.append(lambda x, axis=axis: box.upper[axis] - x[axis])  # type: ignore[misc]
    return distances


def touching_planes(swarm: Swarm) -> ca.Function:
    """Return position → the distances `(1, W)` from the W convex solids, and the normals `(d, W)` that lead out."""
    x = ca.SX.sym("x", swarm.domain.dimension)
    distances = ca.vertcat(*(distance(x) for distance in wall_distances(swarm)))
    return ca.Function("planes", [x], [distances.T, ca.jacobian(distances, x).T])


class WallTerm:
    """What the walls of `swarm` add to the rates, given those without walls."""

    def __init__(self, swarm: Swarm, layout: Layout) -> None:
        self._layout = layout
        self._layer = _LAYER * swarm.domain.half_widths.min()
        self._inertial = swarm.velocity is not None
        entries, component = layout.symbolic("component")
        rate_entries, rate = layout.symbolic("rate")
        distances, normals = touching_planes(swarm)(component.mean[: swarm.domain.dimension])
        velocity = ca.SX(layout.axes, 1)
        slope = ca.SX(layout.axes, layout.axes)
        for k in range(distances.numel()):
            push, gradient = self._reaction(component, rate, distances[k], normals[:, k])
            velocity += push
            slope += gradient
        # The source of this term is the free rates and then the components.
        items = Items(
            np.hstack([layout.components, layout.size + layout.components]), layout.components, np.ones(layout.count)
        )
        inputs = ca.vertcat(rate_entries, entries)
        self._term = Term(inputs, component.carried(velocity, slope).entries, items, layout.size, 2 * layout.size)

    def __call__(self, source: ca.MX, rates: ca.MX) -> ca.MX:
        """Return the rates with walls."""
        return rates + self._term(ca.vertcat(rates, source))

    def linearize(self, source: ca.MX, rates: ca.MX, jacobian: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return the rates with walls and their Jacobian, from those without."""
        size = self._layout.size
        added, slopes = self._term.linearize(ca.vertcat(rates, source))
        width = self._layout.components.shape[1]
        by_rates = ca.project(slopes[:, :size], ca.diagcat(*[ca.Sparsity.dense(width, width)] * self._layout.count))
        by_components = ca.horzcat(slopes[:, size:], ca.MX.zeros(size, jacobian.size2() - size))
        return rates + added, jacobian + by_components + by_rates @ jacobian

    def _reaction(self, component: Gaussian, rate: Gaussian, distance: ca.SX, normal: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the mean `(n,)` and the slope `(n, n)` of the field by which one plane acts on a component."""
        d = normal.numel()
        n = component.mean.numel()
        across = ca.vertcat(normal, ca.SX(n - d, 1))
        variance = ca.fmax(ca.bilin(component.covariance, across, across), 0) + self._layer**2
        deviation = ca.sqrt(variance)
        z = ca.fmax(distance / deviation, 0)
        # A mean inside the solid is pushed out ever harder, which holds it in a wedge.
        pressed = ca.exp(-_DECAY * (z**4 - 1)) / (1 + z**2) + (z - distance / deviation) ** 2
        # Below z = 1 the agents at the wall are taken to lie up to half a deviation off, so that noise frees them.
        lever = z + ca.fmax(1 - z, 0) ** 2 / 2
        spreading = ca.bilin(rate.covariance, across, across) / (2 * deviation)
        approach = ca.fmax(lever * spreading - ca.dot(across, rate.mean), 0)
        push = pressed * approach * across
        slope = ca.SX(n, n)
        if self._inertial:
            along = ca.vertcat(ca.SX(d, 1), normal, ca.SX(n - 2 * d, 1))
            impacts = _IMPACT * pressed * approach / deviation
            push += (impacts * approach + pressed * ca.fmax(-ca.dot(along, rate.mean), 0)) * along
            slope -= impacts * along @ along.T
        # A push that acts at the plane, at −μ from the mean, has the covariance −μ·push with the distance.
        return push, slope - push @ across.T * z / deviation
