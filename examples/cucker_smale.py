"""Lead a noisy Cucker–Smale flock round a bend, with two leaders whose inputs are accelerations."""

import os
import sys

import numpy as np

import momentctl as mc

if quick := "--quick" in sys.argv:
    os.environ["MOMENTCTL_COMPILE"] = "0"  # A few steps take less time than compiling them.


def align(x, y):  # Each state is a position and then a velocity.
    offset = y[:2] - x[:2]
    return (y[2:] - x[2:] + 0.2 * offset) / np.sqrt(1 + np.sum(offset**2))


def course(t):
    return [6 * np.sin(t / 6), 6 - 6 * np.cos(t / 6)]


sky = mc.Box([-10, -5], [10, 17])
leaders = mc.DoubleIntegrator(2, max_input=2)
swarm = mc.Swarm(
    sky, velocity=mc.Box([-4, -4], [4, 4]), interaction=align, leader_law=align, leaders=leaders, noise=0.1
)
model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Mixture(3))

mpc = mc.MPC(model, [mc.Track(mc.Centroid(), course)], horizon=15, dt=0.2, effort=1e-2)
birds = np.random.default_rng(0).normal([0, 0, 1, 0], 0.5, (50 if quick else 500, 4))
run = mc.closed_loop(swarm, mpc, agents=birds, leaders=[[1, 1], [1, -1]], duration=1 if quick else 25)
print(run)
print("Mean velocity at the end:", run.measure(mc.Mean(lambda x: x[2:]))[:, -1].round(2))
run.plot()[0].figure.savefig("cucker_smale.png", dpi=110)
