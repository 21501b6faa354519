"""Sort a mixed herd with one leader, whom the goats follow and the sheep flee."""

import os
import sys

import numpy as np

import momentctl as mc

if quick := "--quick" in sys.argv:
    os.environ["MOMENTCTL_COMPILE"] = "0"  # A few steps take less time than compiling them.


def answer(x, y):  # x[2] is the species: 0 for a sheep and 1 for a goat.
    offset = y - x[:2]
    return (2 * x[2] - 1) * offset * np.exp(-np.sum(offset**2) / 8)


def keep_to_own_kind(x, y):
    return np.where(x[2] == y[2], y[:2] - x[:2], 0)


field = mc.Box([-6, -6], [6, 6])
laws = {"interaction": keep_to_own_kind, "leader_law": answer, "noise": 0.15}
swarm = mc.Swarm(field, traits=mc.Box(0, 1), leaders=mc.SingleIntegrator(1, max_input=1.5), **laws)
model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Mixture(4))

# Each species is half of the herd, so these are the goats' centroid and then the sheep's.
centroids = mc.Mean(lambda x: 2 * np.concatenate([x[2] * x[:2], (1 - x[2]) * x[:2]]))
mpc = mc.MPC(model, [mc.Track(centroids, [3, 1, -2.5, -2])], horizon=20, dt=0.25, effort=1e-2)
count = 40 if quick else 400
herd = np.column_stack([np.random.default_rng(0).normal(0, 0.5, (count, 2)), np.arange(count) % 2])
run = mc.closed_loop(swarm, mpc, agents=herd, leaders=[[0, 2]], duration=1 if quick else 20)
print("Goats at {}, sheep at {}".format(*run.measure(centroids)[:, -1].reshape(2, 2).round(2)))
run.plot()[0].figure.savefig("two_species.png", dpi=110)
