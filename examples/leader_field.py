"""Leaders whose effects do not add up: each agent heads for a blend of them that favours the nearest."""

import sys

import numpy as np

import momentctl as mc


def nearest(x, ys):
    favour = 1 / (2 + np.sum((ys - x) ** 2, axis=1))
    return 2 * (favour @ ys / favour.sum() - x)


quick = "--quick" in sys.argv
room = mc.Box([-2, -2], [2, 2])
swarm = mc.Swarm(room, leader_field=nearest, noise=0.2, leaders=mc.SingleIntegrator(3, max_input=1.5))
model = mc.reduce(swarm, mc.Legendre(room, 3 if quick else 5))

leaders = np.array([[0.8, 0], [-0.4, 0.7], [-0.4, -0.7]])
print(model, f"with C(Y) {model.C(leaders).shape}")

circle = mc.Track(mc.Centroid(), lambda t: [0.6 * np.sin(0.7 * t), 0.6 * (1 - np.cos(0.7 * t)) - 0.3])
mpc = mc.MPC(model, [circle], horizon=15, dt=0.1)
crowd = np.random.default_rng(0).uniform(-1.5, 1.5, (1000, 2))
run = mc.closed_loop(swarm, mpc, agents=crowd, leaders=leaders, duration=3 if quick else 9)
print(run)
run.plot()[0].figure.savefig("leader_field.png", dpi=110)
