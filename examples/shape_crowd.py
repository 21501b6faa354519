"""Hold a crowd in a turning ellipse while it travels: with a right model, a wrong one, few seen, and a filter."""

import sys

import numpy as np

import momentctl as mc

quick = "--quick" in sys.argv


def ellipse(t):
    turn = np.array([[np.cos(0.3 * t), -np.sin(0.3 * t)], [np.sin(0.3 * t), np.cos(0.3 * t)]])
    return turn @ np.diag([0.04, 0.008]) @ turn.T


swarm = mc.cases.crowd(strength=mc.Parameter("strength", 1.0))
stronger = swarm.replace(parameters={"strength": 1.2})
model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2 if quick else 4), mc.Quadrature())
goals = [
    mc.Track(mc.Centroid(), lambda t: [0.5 * np.sin(0.4 * t), 0.3 * np.sin(0.8 * t)]),
    mc.Track(mc.Covariance(), ellipse, weight=25),
]
settings = {"horizon": 20, "dt": 0.1, "effort": 1e-4}
mpc = mc.MPC(model, goals, **settings)
filtered = mc.MPC(model, goals, **settings, estimator=mc.KalmanFilter(parameters={"strength": 0.3}))
crowd = np.random.default_rng(0).uniform(-1.5, 1.5, (120 if quick else 1000, 2))
start = {"agents": crowd, "leaders": mc.cases.crowd_corners(), "duration": 2.2 if quick else 10}

runs = {
    "As modelled": mc.closed_loop(swarm, mpc, **start),
    "Leaders 20% stronger": mc.closed_loop(stronger, mpc, **start),
    "100 agents seen": mc.closed_loop(swarm, mpc, **start, seen=100),
    "Both": mc.closed_loop(stronger, mpc, **start, seen=100),
    "Both, with a filter": mc.closed_loop(stronger, filtered, **start, seen=100),
}
for name, run in runs.items():
    errors = f"centroid RMS {run.rms(0, after=2):.2g}, covariance RMS {run.rms(1, after=2, relative=True):.2%}"
    print(f"{name}: {errors}, median step {1e3 * np.median(run.step_times):.1f} ms")
print(runs["Both, with a filter"].estimates.parameters["strength"])
scene, _, spread, _ = runs["As modelled"].plot()
spread.set_ylim(-0.03, 0.06)  # The crowd starts twenty times as spread out, which would flatten the rest.
scene.figure.savefig("shape_crowd.png", dpi=110)
