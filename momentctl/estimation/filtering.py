"""Lay the Kalman filter out for `filter.c`, and read its particles and their uncertainty."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from momentctl.agents.swarm import Swarm
from momentctl.clouds.clustering import MOST_CLUSTERED
from momentctl.core.checks import Array
from momentctl.core.errors import InputError
from momentctl.core.graph import Graph
from momentctl.dynamics.crowd import crowd_struct
from momentctl.dynamics.walls.sliding import layer_width
from momentctl.estimation.embedding import Embedding
from momentctl.estimation.estimator import Observer, Past, Population
from momentctl.estimation.moments import MomentSample
from momentctl.estimation.sensor import Measurement, Reading, Sensor
from momentctl.estimation.uncertainty import Uncertainty
from momentctl.models.model import MomentModel
from momentctl.native import Hook, Struct
from momentctl.native.laws import law
from momentctl.native.workspace import kept
from momentctl.solvers.transcription import Transcription

# At the start of a run, a reading may be this many of the sensor's deviations outside the box or inside a wall.
_SLACK = 6.0
# The particles are carried over at most this many horizons between two steps.
_LONGEST_GAP = 10
# The Jacobian is taken on this many particles.
_FEW = 32
# A sighting far from the cloud is believed if it is near one of this many such before it.
_SUSPECTS = 8


class FilterObserver(Observer):
    """A `KalmanFilter` attached to `problem`. `priors` `(p,)` are the flat parameters' deviations, or zero."""

    rides_over_losses = True
    learns = True

    def __init__(
        self, problem: Transcription, dt: float, offset_gain: float, noise: Array, priors: Array, count: int, seed: int
    ) -> None:
        swarm = problem.model.swarm
        n = swarm.states.dimension
        self._noise = noise
        self._seed = seed
        self._most_reduced = count
        # One number is the noise of positions and velocities. Traits are read exactly, so a species stays one.
        deviations = (
            noise if noise.shape == (n,) else (noise.ndim == 0) * noise.max() * (np.arange(n) < swarm.moving_states)
        )
        super().__init__(problem, Sensor(problem.model, dt, _SLACK * deviations, gaps=True), offset_gain)
        self._names = [name for name, entries in swarm.externals.slices.items() if priors[entries].any()]
        self._estimated = estimated = np.flatnonzero(priors)
        self._embedding = embedding = Embedding(swarm.states, swarm.moving_states)

        k = embedding.size
        total = 2 * k + len(estimated)
        sizes = {"count": count, "width": n, "size": k}
        belief = sizes | {"total": total, "parameter_count": len(priors)}
        shared = {"leader_size": swarm.team.state_size, "context_size": swarm.externals.context_size}
        bounds = np.array([swarm.externals.lower[estimated], swarm.externals.upper[estimated]])
        of_leaders = _laws_of_leaders(swarm, estimated)
        self.struct.filter = Struct(
            "Filter",
            **sizes,
            **shared,
            **of_leaders,
            estimated=len(estimated),
            seed=seed % 2**63,
            longest_span=_LONGEST_GAP * problem.steps * dt,
            memory=Struct("Belief", **belief, pieces=1),
            last=Struct("Belief", **belief),
            groups=Struct(
                "Groups", memory=Struct("GroupMemory", dimension=swarm.domain.dimension, most_suspects=_SUSPECTS)
            ),
            cloud=embedding.struct(),
            transition=Struct(
                "Transition",
                **shared,
                width=n,
                few=min(_FEW, count),
                known=k + len(estimated),
                dt=dt,
                estimated=estimated,
                priors=priors[estimated],
                upper=bounds[1],
                crowd=crowd_struct(swarm.equations, count, swarm.externals.timed, hot=True),
                cloud=embedding.struct(),
                slide=law(_sliding(swarm), hot=True) if swarm.geometry else None,
            ),
            sample=Struct(
                "Sample",
                **sizes,
                most_sighted=MOST_CLUSTERED,
                moments=Hook(lambda: self._moments.answer(self.struct.filter.sample, self.sensor.moments)),
                noise=deviations,
                draws=np.linalg.qr(np.random.default_rng(seed).normal(size=(count, n)))[0] * np.sqrt(count),
                cloud=embedding.struct(),
            ),
            update=Struct(
                "Update",
                total=total,
                capacity=max(k, swarm.team.state_size * bool(of_leaders)),
                estimated=estimated,
                bounds=bounds,
                greatest=np.concatenate([np.ones(k), priors[estimated] ** 2, np.ones(k)]),
            ),
        )

    @cached_property
    def _moments(self) -> MomentSample:
        return MomentSample(self.model.swarm, self._embedding, self.model.kernels, self._noise, self._seed)

    def load(self, measurement: Measurement) -> None:
        super().load(measurement)
        if self._noise.ndim and self.sensor.measured.count:
            _check_noise(self._noise, self.sensor.struct.width, "state of an agent")
        if self._noise.ndim and self.sensor.moments is not None:
            _check_noise(self._noise, len(self.sensor.moments), "moment")

    def cloud(self) -> tuple[Array, Uncertainty]:
        swarm = self.model.swarm
        belief = self.struct.filter.memory
        embedding = self._embedding
        variances = np.maximum(belief.covariance.diagonal(), 0)
        # The cosine and the sine of a periodic axis add up to one variance along the circle.
        positions = embedding.incidence[:, : swarm.domain.dimension]
        of_means = variances[: embedding.mean_size] @ positions[: embedding.mean_size]
        of_products = positions.T @ embedding.matrix(variances[: embedding.size]) @ positions
        deviations = np.zeros(len(belief.parameters))
        deviations[self._estimated] = np.sqrt(variances[embedding.size : -embedding.size])
        named = swarm.externals.unpack(deviations)
        widths = swarm.domain.half_widths
        return swarm.states.wrap(belief.particles.copy()), Uncertainty(
            centroid=widths * np.sqrt(of_means),
            covariance=widths * widths[:, None] * np.sqrt(of_products),
            parameters={name: named[name] for name in self._names},
        )

    def _population(self, model: MomentModel, time: float, reading: Reading, past: Past | None) -> Population:
        particles = self.cloud()[0]
        reduced = model.close(np.clip(particles, *model.swarm.states.bounds), None, None, project=True)
        parameters = self.struct.filter.memory.parameters.copy()
        return self._with_belief(Population(reduced, parameters, particles, clipped=bool(self.struct.clipped)))

    def _with_belief(self, population: Population) -> Population:
        belief = {name: array.copy() for name, array in kept(self.struct.filter).items()}
        return population._replace(uncertainty=self.cloud()[1], belief=belief)

    def _remember_population(self, population: Population) -> None:
        super()._remember_population(population)
        for name, array in kept(self.struct.filter).items():
            array[...] = population.belief[name]


def _sliding(swarm: Swarm) -> Graph:
    """Return (a state, its rate, the crowd's spread) → the rate without its part into a wall."""
    return swarm.equations.slide.transformed(
        lambda slide, x, rate, spread: slide(x, rate, layer_width(swarm.geometry, spread))
    )


def _laws_of_leaders(swarm: Swarm, estimated: Array) -> dict[str, Any]:
    """Return the fields of `Filter` for the Jacobian of the leaders' rate in the parameters, if those enter it."""
    equations = swarm.equations
    leaders, applied, sensed, context = equations.leader_rate.symbols()
    by_context = ca.SX.sym("by_context", equations.sensed_size, context.numel())
    rate = equations.leader_rate.function(leaders, applied, sensed, context)
    x, *rest = equations.sensing.symbols()
    sensing = ca.jacobian(equations.sensing.function(x, *rest), rest[-1])
    chained = ca.jacobian(rate, sensed) @ ca.project(by_context, sensing.sparsity())
    jacobian = (ca.jacobian(rate, context) + chained)[:, estimated.tolist()]
    if len(estimated) == 0 or jacobian.nnz() == 0:
        return {}
    return {
        "sensing_size": sensing.numel(),
        "sensing_slopes": law(Graph.of([x, *rest], sensing)),
        "leader_slopes": law(Graph.of([leaders, applied, sensed, context, ca.vec(by_context)], jacobian.T)),
    }


def _check_noise(noise: Array, size: int, entry: str) -> None:
    if len(noise) != size:
        raise InputError(
            f"the noise of KalmanFilter must be a number or one for each {entry}, {size} in all, got {len(noise)}. "
            "Pass one number."
        )
