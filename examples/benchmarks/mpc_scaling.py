"""The time of one MPC step against the number of agents, given the agents or only their moments."""

import sys
from time import perf_counter

import numpy as np

import momentctl as mc

quick = "--quick" in sys.argv
swarm, corners = mc.cases.crowd(), mc.cases.crowd_corners()
kernels = mc.Legendre(swarm.domain, 2 if quick else 4)
hold = [mc.Track(mc.Centroid(), [0, 0])]
controllers = [
    mc.MPC(mc.reduce(swarm, kernels, m), hold, horizon=20, dt=0.1) for m in (mc.Projection(), mc.Quadrature())
]


def median_step(mpc, **seen):
    times = []
    for k in range(3 if quick else 21):
        began = perf_counter()
        mpc.step(0.1 * k, leaders=corners, **seen)
        times.append(perf_counter() - began)
    return f"{1e3 * np.median(times):.1f} ms"


print("| Agents | Projection, moments | Projection, agents | Quadrature, moments | Quadrature, agents |")
print("| --- " * 5 + "|")
for count in [100, 1000] if quick else [10**k for k in range(2, 7)]:
    agents = np.random.default_rng(0).uniform(-0.3, 0.3, (count, 2))
    agents -= agents.mean(axis=0)
    measurements = {"moments": kernels.moments(agents)}, {"agents": agents}
    print(f"| {count:,} |", " | ".join(median_step(mpc, **seen) for mpc in controllers for seen in measurements), "|")
