"""Two drivers who can only circle a herd take it to (4, 4), as in Ko and Zuazua's guidance by repulsion."""

import sys

import numpy as np

import momentctl as mc


def flee(x, y):
    away = x[:2] - y[:2]
    return 2 * away / (away @ away + 0.01)


def circle(y, u, centroid):
    """A driver keeps its distance from the centroid, and its one input takes it round."""
    e = y[:2] - centroid
    s = e @ e + 1e-4
    return np.append(y[2:], -(2 + 5.5 / s - 10 / s**2) * e + u[0] * np.array([-e[1], e[0]]) - 2 * y[2:])


def squared_distance(x):
    return np.sum((x[:2] - 4) ** 2)


drivers = mc.Leaders(2, circle, states=4, inputs=1, senses=lambda y, x: x[:2], max_input=5)
field = mc.Box([-15, -15], [15, 15])
swarm = mc.Swarm(field, velocity=mc.Box([-5, -5], [5, 5]), drift=lambda x: -2 * x[2:], leader_law=flee, leaders=drivers)
model = mc.reduce(swarm, mc.Legendre(swarm.states, 2), mc.Quadrature(16))
goal = mc.Minimize(mc.Mean(squared_distance), final=True)


def start(seed):
    """Sixteen evaders at rest, about on a grid."""
    grid = np.linspace(-1, 1, 4)
    places = [[a, b] for a in grid for b in grid] + np.random.default_rng(seed).normal(0, 0.05, (16, 2))
    return {"agents": np.hstack([places, 0 * places]), "leaders": [[5, 0], [-5, 0]]}


if __name__ == "__main__":
    duration = 2 if "--quick" in sys.argv else 10
    plan = mc.plan(model, goal, **start(0), duration=duration, steps=4 * duration)  # One step for each sample.
    run = mc.closed_loop(swarm, mc.MPC(model, plan, horizon=12, dt=0.25), **start(0), duration=duration)
    print(f"Mean squared distance from (4, 4): {run.measure(goal.output)[0, -1]:.3f}")
    np.ravel(run.plot())[0].figure.savefig("drivers.png", dpi=100)
