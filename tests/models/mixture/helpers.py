import numpy as np

import momentctl as mc

LINE = mc.Box(0, 4)
PLANE = mc.Box([-4, -4], [4, 4])
RING = mc.Box(-np.pi, np.pi, periodic=True)


def mixture(swarm, components):
    kernels = mc.Fourier(swarm.states, 1) if swarm.domain.periodic.any() else mc.Legendre(swarm.states, 2)
    return mc.reduce(swarm, kernels, mc.Mixture(components))


def cloud(center, spread, count=300):
    return np.random.default_rng(0).normal(center, spread, (count, len(center)))


def wind(*velocity):
    return lambda x: np.array(velocity, dtype=float)


def final(run, output):
    return run.measure(output)[..., -1]


def covariance_error(run, truth):
    """Return the mean relative error of the covariance."""
    covariance = truth.measure(mc.Covariance())
    missed = np.linalg.norm(run.measure(mc.Covariance()) - covariance, axis=(0, 1))
    return np.mean(missed / np.linalg.norm(covariance, axis=(0, 1)))


def overall(gaussians):
    """Return the mean and the covariance of a mixture."""
    weights, means, covariances = gaussians
    center = weights @ means
    return center, np.tensordot(weights, covariances, 1) + ((means - center).T * weights) @ (means - center)
