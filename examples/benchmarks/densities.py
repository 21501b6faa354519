"""Measure how far densities from a model's moments lie from its agents, in the Wasserstein-1 distance.

Run as `python examples/benchmarks/densities.py [--quick]`. It prints a Markdown table.
"""

import sys

import numpy as np

import momentctl as mc

QUICK = "--quick" in sys.argv
TIME = [0, 3] if QUICK else [0, 3, 100]

swarm = mc.cases.line()
agents = np.random.default_rng(0).uniform(-1.5, 1.5, (100 if QUICK else 10_000, 1))
truth = swarm.simulate(TIME, agents=agents).agents
families = [
    mc.Monomials(swarm.domain, 4 if QUICK else 14),
    mc.Gaussians(swarm.domain, np.linspace(-1.5, 1.5, 2 if QUICK else 7), 2 / 3),
]
methods = [mc.MaxEntropy()] if QUICK else [mc.MaxEntropy(), mc.TotalVariation()]

print("| Kernels | Method |", *(f"t = {t} |" for t in TIME[1:]))
print("| --- " * (1 + len(TIME)) + "|")
for kernels in families:
    moments = mc.reduce(swarm, kernels).simulate(TIME, agents=agents).moments
    for method in methods:
        densities = {k: mc.reconstruct(kernels, moments[:, k], method) for k in range(1, len(TIME))}
        distances = [mc.wasserstein(density, truth[:, :, k]) for k, density in densities.items()]
        print(f"| {type(kernels).__name__} | {method} |", *(f"{distance:.2g} |" for distance in distances))
