"""The Kalman filter as the user states it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from momentctl.core.checks import Array, as_array, as_count
from momentctl.core.errors import InputError
from momentctl.estimation.estimator import Estimator, Observer
from momentctl.estimation.filtering import FilterObserver
from momentctl.models.model import MomentModel
from momentctl.solvers.transcription import Transcription

# Each particle meets every other, so a step grows with the square of their number.
_MOST_PARTICLES = 5000
# Fewer cannot hold a covariance of eight states, let alone a shape.
_FEWEST_PARTICLES = 20


class KalmanFilter(Estimator):
    """Estimate the population, and some parameters of its laws, from a changing noisy sample or from moments.

    A cloud of particles moves by the agents' own laws. An extended Kalman filter runs on z, the cloud's mean and
    covariance, and on the parameters θ:

        (z, θ) ← (z, θ) + K (z measured − z of the cloud),    K = P Hᵀ (H P Hᵀ + R)⁻¹

    R is the covariance of one agent's features over the number seen. The least affine map then gives the particles
    the corrected z, some are exchanged for agents that were seen, and the closure reduces them. So the filter
    serves every closure. It learns its noise levels from its innovations, and has none to tune.

    Args:
        noise: The sensor's standard deviation: in each position and velocity of an agent, or in each moment. A
            number, or one for each of the `(states,)` or `(M,)` entries.
        parameters: Name → the prior standard deviation of each parameter to be estimated, about its value in the
            model. One number serves for all entries of an array or a curve.
        particles: The size of the cloud.
        seed: Fixes the filter's random choices.

    Example:
        A wind of 0.3 that the model takes to be 0:

        >>> import numpy as np
        >>> import momentctl as mc
        >>> line = mc.Box(-2, 2)
        >>> wind = mc.Parameter("wind", 0.0)
        >>> swarm = mc.Swarm(line, drift=lambda x: wind + 0 * x, input_matrix=1, max_input=1)
        >>> estimator = mc.KalmanFilter(parameters={"wind": 0.5})
        >>> model = mc.reduce(swarm, mc.Legendre(line, 2), mc.Quadrature())
        >>> mpc = mc.MPC(model, [mc.Track(mc.Centroid(), 0)], horizon=5, dt=0.2, estimator=estimator)
        >>> agents = np.linspace(-0.2, 0.2, 200)[:, None]
        >>> run = mc.closed_loop(swarm.replace(parameters={"wind": 0.3}), mpc, agents=agents, duration=4, seen=20)
        >>> print(f"{run.parameters['wind'][-1]:.1f}")
        0.3
    """

    def __init__(
        self,
        noise: ArrayLike = 0,
        parameters: Mapping[str, ArrayLike] | None = None,
        *,
        particles: int = 200,
        seed: int = 0,
    ) -> None:
        self.noise = _deviations("noise", noise)
        if self.noise.ndim > 1:
            raise InputError(f"noise must be a number or a flat list, got shape {self.noise.shape}. Pass deviations.")
        if parameters is not None and not isinstance(parameters, Mapping):
            raise InputError(
                f"parameters must map names to prior standard deviations, got {parameters!r}. "
                "Pass a dict, as in {'gain': 0.5}."
            )
        self._priors = {
            name: _deviations(f"the prior deviation of {name!r}", value).copy()
            for name, value in (parameters or {}).items()
        }
        self.particles = as_count("particles", particles, least=_FEWEST_PARTICLES)
        if self.particles > _MOST_PARTICLES:
            raise InputError(f"particles must be at most {_MOST_PARTICLES}, got {particles}. A few hundred serve.")
        self.seed = as_count("seed", seed, least=0)

    @property
    def parameters(self) -> dict[str, float | Array]:
        """Name → prior standard deviation, in a new dict."""
        return {name: prior.copy() if prior.ndim else float(prior) for name, prior in self._priors.items()}

    def attach(self, problem: Transcription, dt: float, offset_gain: float) -> Observer:
        model = problem.model
        sizes = (model.swarm.states.dimension, model.kernels.size)
        if self.noise.ndim and len(self.noise) not in sizes:
            raise InputError(
                f"noise must be a number, or one for each of the {sizes[0]} states or the {sizes[1]} moments, got "
                f"{len(self.noise)}. Pass one number."
            )
        priors = self._flat_priors(model)
        return FilterObserver(problem, dt, offset_gain, self.noise, priors, self.particles, self.seed)

    def _flat_priors(self, model: MomentModel) -> Array:
        """Return the prior deviation of each entry of the flat parameters: zero for those that are known."""
        externals = model.swarm.externals
        externals.check_names(self._priors, "the parameters of KalmanFilter")
        model.check_adjustable(self._priors)
        priors = np.zeros(len(externals.vector))
        for name, prior in self._priors.items():
            shape = externals.members[name].array.shape
            if prior.shape not in ((), shape):
                raise InputError(
                    f"the prior deviation of {name!r} must be a number or have shape {shape}, got {prior.shape}. "
                    "Pass one number."
                )
            priors[externals.slices[name]] = prior.ravel()
        return np.where(externals.lower < externals.upper, priors, 0)

    def __repr__(self) -> str:
        priors = {name: prior.tolist() for name, prior in self._priors.items()}
        return f"KalmanFilter(noise={self.noise.tolist()}, parameters={priors})"


def _deviations(name: str, value: ArrayLike) -> Array:
    deviations = as_array(name, value)
    if (deviations < 0).any():
        raise InputError(f"{name} must not be negative, got {deviations.tolist()}. Pass a standard deviation.")
    return deviations
