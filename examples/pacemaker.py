"""Synchronise noisy Kuramoto oscillators to a beat, with one pacemaker whose frequency is the input."""

import sys

import numpy as np

import momentctl as mc

swarm = mc.cases.kuramoto(coupling=0.2, pacemaker=1.5, noise=0.2)
circle = swarm.domain
model = mc.reduce(swarm, mc.Fourier(circle, 12), mc.Projection(leader_kernels=mc.Fourier(circle, 1)))


def phasor(x):
    return [np.cos(x), np.sin(x)]


order = mc.Mean(phasor)
beat = mc.Track(order, lambda t: [np.cos(t), np.sin(t)])
mpc = mc.MPC(model, [beat], horizon=15, dt=0.1)

phases = circle.sample(100 if "--quick" in sys.argv else 1000)
run = mc.closed_loop(swarm, mpc, agents=phases, leaders=[[0]], duration=12)
print(run)
print("Order parameter: {:.2f} at first, {:.2f} at last".format(*np.hypot(*run.measure(order))[[0, -1]]))
run.plot()[0].figure.savefig("pacemaker.png", dpi=110)
