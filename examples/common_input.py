"""Steer particles out of one well and into the other with one force that acts on all: the bilinear model."""

import numpy as np

import momentctl as mc

line = mc.Box(-2.2, 2.2)
swarm = mc.Swarm(line, drift=lambda x: x - x**3, noise=0.3, input_matrix=[[1.0]], max_input=1.5)
model = mc.reduce(swarm, mc.Legendre(line, 20))
print(model, f"with A {model.A.shape} and Lambda {model.Lambda.shape}")

course = mc.Waypoints([0, 1, 5, 8], [-1, -1, 1, 1], smooth=False)
mpc = mc.MPC(model, [mc.Track(mc.Centroid(), course)], horizon=15, dt=0.1)

particles = np.random.default_rng(0).normal(-1, 0.15, (1000, 1))
run = mc.closed_loop(swarm, mpc, agents=particles, duration=8)
print(run)
print(f"{np.mean(run.agents[:, 0, -1] > 0):.0%} of the particles end in the right well")
run.plot()[0].figure.savefig("common_input.png", dpi=110)
