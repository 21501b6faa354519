"""Bring a herd across a field as fast as three unicycles can, each limited in speed and turn rate."""

import sys

import numpy as np

import momentctl as mc


def jostle(x, y):
    return 2 * np.exp(-np.sum((x - y) ** 2) / 20) * (x - y)


def follow(x, y):
    return 0.8 * (y - x) / np.sqrt(1 + np.sum((x - y) ** 2) / 100)


quick = "--quick" in sys.argv
field = mc.Box([0, 0], [60, 40])
swarm = mc.Swarm(field, interaction=jostle, leader_law=follow, leaders=mc.Unicycle(3, max_input=[4, 0.8]))
model = mc.reduce(swarm, mc.Legendre(field, 2 if quick else 3), mc.Quadrature())

herd = np.random.default_rng(0).normal([12, 10], 1.5, (60 if quick else 1000, 2))
leaders = [[8, 10, np.pi], [14, 14, np.pi / 2], [14, 6, -np.pi / 2]]  # x, y, heading: facing away from the herd
goal = mc.Reach(mc.Centroid(), [48, 30])
limits, steps = [mc.Separation(3)], 10 if quick else 30
plan = mc.plan(model, goal, agents=herd, leaders=leaders, duration=30, least_time=True, constraints=limits, steps=steps)

print(plan)
print(f"{plan.duration:.2f} s; the straight line at top speed would take {np.hypot(36, 20) / 4:.2f} s")
plan.plot()[0].figure.savefig("least_time.png", dpi=110)
