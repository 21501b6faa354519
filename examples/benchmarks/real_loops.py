"""MPC in loops that are not ideal: a partial, noisy, late or lost view, and a long run.

Every error is that of 1,000 simulated agents. Name the parts to run, or none for all.
"""

import argparse
import gc
import os
import sys

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

import momentctl as mc  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help="ellipse, long")
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--quick", action="store_true", help="a few steps of each, uncompiled, as a smoke test")
arguments = parser.parse_args()
QUICK = arguments.quick
if QUICK:
    os.environ["MOMENTCTL_COMPILE"] = "0"

SWARM = mc.cases.crowd(strength=mc.Parameter("strength", 1.0))
STRONGER = SWARM.replace(parameters={"strength": 1.2})
ROOM = SWARM.domain
CORNERS = mc.cases.crowd_corners()
KERNELS = mc.Legendre(ROOM, 2 if QUICK else 4)
NODES = mc.reduce(SWARM, KERNELS, mc.Quadrature())
AGENTS = 30 if QUICK else 1000
DT = 0.1
HORIZON = 3 if QUICK else 20
DURATION = 2 * DT if QUICK else 10
SETTLED = 0 if QUICK else 2
PRIOR = {"strength": 0.3}


def turning(t):
    turn = np.array([[np.cos(0.3 * t), -np.sin(0.3 * t)], [np.sin(0.3 * t), np.cos(0.3 * t)]])
    return turn @ np.diag([0.04, 0.008]) @ turn.T


ELLIPSE = [
    mc.Track(mc.Centroid(), lambda t: [0.5 * np.sin(0.4 * t), 0.3 * np.sin(0.8 * t)]),
    mc.Track(mc.Covariance(), turning, weight=25),
]


def controller(**options):
    return mc.MPC(NODES, ELLIPSE, horizon=HORIZON, dt=DT, effort=1e-4, **options)


def loop(plant, mpc, seed, **sensor):
    crowd = np.random.default_rng(seed).uniform(-1.5, 1.5, (AGENTS, 2))
    return mc.closed_loop(plant, mpc, agents=crowd, leaders=CORNERS, duration=DURATION, seed=seed, **sensor)


def span(values, style):
    return f"{min(values):{style}} to {max(values):{style}}"


def ellipse():
    """Print the range of the errors over the seeds, from t = 2 on."""
    sample = {"seen": 100}
    rows = {
        "100 seen, no filter": (STRONGER, {}, sample),
        "100 seen": (STRONGER, {"estimator": mc.KalmanFilter(0, PRIOR)}, sample),
        "100 seen, noise 0.05": (
            STRONGER,
            {"estimator": mc.KalmanFilter(0.05, PRIOR)},
            {**sample, "measurement_noise": 0.05},
        ),
        "100 seen, every fifth lost": (
            STRONGER,
            {"estimator": mc.KalmanFilter(0, PRIOR)},
            {**sample, "lost": lambda t: round(t / DT) % 5 == 4},
        ),
        "Full view, delay 3": (STRONGER, {"estimator": mc.KalmanFilter(0, PRIOR), "delay": 3}, {}),
        "Full view, delay 3, true laws, no filter": (SWARM, {"delay": 3}, {}),
    }
    print("| Measurement | Centroid | Covariance | Strength found |\n| --- | --- | --- | --- |")
    for name, (plant, options, sensor) in rows.items():
        mpc = controller(**options)
        runs = [loop(plant, mpc, seed, **sensor) for seed in range(1 if QUICK else arguments.seeds)]
        centroid = span([run.rms(0, after=SETTLED) for run in runs], ".4f")
        covariance = span([run.rms(1, after=SETTLED, relative=True) for run in runs], ".1%")
        found = span([run.parameters["strength"][-1] for run in runs], ".3f") if "estimator" in options else ""
        print(f"| {name} | {centroid} | {covariance} | {found} |", flush=True)


def long():
    """Print the errors and the memory over each fifth of 10,000 filtered steps, with 100 of 300 agents seen."""
    mpc = controller(estimator=mc.KalmanFilter(0.02, PRIOR))
    rng = np.random.default_rng(0)
    agents = rng.uniform(-1.5, 1.5, (min(AGENTS, 300), 2))
    leaders = CORNERS
    part = 1 if QUICK else 2000
    errors = np.zeros((part, 2))
    print("| Steps | Centroid | Covariance | Strength | Python's memory blocks |\n| --- | --- | --- | --- | --- |")
    for k in range(5 * part):
        t = k * DT
        seen = rng.permutation(agents)[:100]
        step = mpc.step(t, agents=seen + rng.normal(0, 0.02, seen.shape), leaders=leaders)
        errors[k % part, 0] = np.linalg.norm(agents.mean(axis=0) - ELLIPSE[0].reference(t))
        errors[k % part, 1] = np.linalg.norm(np.cov(agents.T, bias=True) - turning(t)) / np.linalg.norm(turning(t))
        moved = STRONGER.advance([t, t + DT], agents, leaders, step.input, rng, tolerance=1e-4)
        agents = moved.agents[..., -1]
        leaders = moved.leader_states[..., -1]
        if (k + 1) % part == 0:
            start = round(SETTLED / DT) if k < part else 0
            centroid, covariance = np.sqrt(np.mean(errors[start:] ** 2, axis=0))
            gc.collect()
            cells = f"{centroid:.4f} | {covariance:.1%} | {step.parameters['strength']:.3f}"
            print(f"| {k + 1:,} | {cells} | {sys.getallocatedblocks():,} |", flush=True)


PARTS = {part.__name__: part for part in (ellipse, long)}
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"parts must be among {list(PARTS)}, got {sorted(unknown)}")
for name in arguments.parts or PARTS:
    PARTS[name]()
    print()
