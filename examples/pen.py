"""Two dogs start on the wrong side of a noisy flock, and take it through a gate into a pen."""

# fmt: off
import numpy as np

import momentctl as mc

fear = mc.Parameter("fear", 1.5)

def huddle(x, y):  # How a sheep at x moves because of a sheep at y,
    return 0.5 * (y - x) * (1 - 3 / (1 + 4 * np.sum((x - y) ** 2)))

def flee(x, y):  # and because of a dog at y.
    r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
    return fear * np.exp(-r) * (x - y) / r

field = mc.Box([-8, -8], [10, 8])
fence = [mc.Box([2.8, -9], [3.2, 1.5]), mc.Box([2.8, 4.5], [3.2, 9])]
dogs = mc.SingleIntegrator(2, max_input=2)
swarm = mc.Swarm(field, interaction=huddle, leader_law=flee, noise=0.1, walls=fence, leaders=dogs)
model = mc.reduce(swarm, mc.Legendre(field, 3), mc.Mixture(4))  # Four Gaussians stand for the flock.

start = {"agents": np.random.default_rng(0).normal(0, 0.35, (500, 2)), "leaders": [[2, 0.7], [2, -0.7]]}
plan = mc.plan(model, [mc.Gather(mc.Ball([6, 0], 1.5))], **start, duration=35)

# The real sheep are bolder than the model's, and only 50 of them are seen at a time.
mpc = mc.MPC(model, plan, horizon=20, dt=0.25, estimator=mc.KalmanFilter(parameters={"fear": 0.5}))
run = mc.closed_loop(swarm.replace(parameters={"fear": 1.2}), mpc, **start, duration=35, seen=50)
print(run)
run.animate("pen.gif", frames=71, fps=10)
