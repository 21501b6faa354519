"""How the time and the memory of an MPC step grow with the horizon, the leaders, the obstacles and the agents.

Each row follows the figure of eight on 15 projected moments, in closed loop with 100 agents. The memory is that of all
arrays which building the controller and one step take.
"""

import argparse
import os
import tracemalloc
from functools import cache
from time import perf_counter

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

import momentctl as mc  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tables", nargs="*", default=["problem", "agents"], help="problem, agents or both")
parser.add_argument("--quick", action="store_true", help="two steps on six moments, as a smoke test")
ARGUMENTS = parser.parse_args()
if ARGUMENTS.quick:
    os.environ["MOMENTCTL_COMPILE"] = "0"
DEGREE = 2 if ARGUMENTS.quick else 4
STEPS = 2 if ARGUMENTS.quick else 60
TEN = 2 if ARGUMENTS.quick else 10


def eight(t):
    return np.array([0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])


def circle(count, radius):
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


@cache
def projected(leaders):
    """Return the model of the crowd, with the pull of its four leaders shared among `leaders`."""
    swarm = mc.cases.crowd(mc.SingleIntegrator(leaders, max_input=1.5), strength=4 / leaders)
    return mc.reduce(
        swarm, mc.Legendre(swarm.domain, DEGREE), mc.Projection(leader_kernels=mc.Legendre(swarm.domain, 7))
    )


def measure(horizon=20, leaders=4, obstacles=0, steps=STEPS):
    """Return the median and the mean of the steps after the first, and the bytes taken."""
    model = projected(leaders)
    # The discs stand in the way of the leaders, who swing out that far.
    constraints = [mc.Avoid(mc.Ball(center, 0.1), followers=False) for center in circle(obstacles, 1.7)]
    start = {"agents": np.random.default_rng(0).uniform(-1, 1, (100, 2)), "leaders": circle(leaders, 2**0.5)}

    def build():
        return mc.MPC(model, [mc.Track(mc.Centroid(), eight)], horizon=horizon, dt=0.1, constraints=constraints)

    mpc = build()
    times = []
    step = mpc.step

    def timed(*arguments, **options):
        result = step(*arguments, **options)
        times.append(result.seconds)
        return result

    mpc.step = timed
    mc.closed_loop(model.swarm, mpc, **start, duration=0.1 * steps)
    tracemalloc.start()
    build().step(0, **start)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([np.median(times[1:]), np.mean(times[1:]), memory])


def problem_table():
    print("| Horizon | Leaders | Obstacles | Median step | Mean step | Memory |")
    print("| --- " * 6 + "|")
    plain = (20, 4, 0)
    # Each row, and the one that it is compared with.
    rows = {
        plain: None,
        (20 * TEN, 4, 0): plain,
        (20, 4 * TEN, 0): plain,
        (20 * TEN, 4 * TEN, 0): plain,
        (20, 4, 2): None,
        (20, 4, 2 * TEN): (20, 4, 2),
    }
    found = {}
    for row, base in rows.items():
        largest = row[0] > 20 and row[1] > 4
        median, mean, memory = found[row] = measure(*row, steps=min(STEPS, 12) if largest else STEPS)
        cells = [f"{1e3 * median:.3g} ms", f"{1e3 * mean:.3g} ms", f"{memory / 1e6:.3g} MB"]
        if base is not None:
            cells = [f"{cell} ({ratio:.1f}×)" for cell, ratio in zip(cells, found[row] / found[base], strict=True)]
        print("|", " | ".join([*map(str, row), *cells]), "|", flush=True)


def median_step(mpc, **seen):
    times = []
    for k in range(min(STEPS, 21)):
        began = perf_counter()
        mpc.step(0.1 * k, leaders=mc.cases.crowd_corners(), **seen)
        times.append(perf_counter() - began)
    return f"{1e3 * np.median(times):.2g} ms"


def agents_table():
    """These steps follow each other at once, so they find the processor's caches warm."""
    kernels = projected(4).kernels
    models = [projected(4), mc.reduce(projected(4).swarm, kernels, mc.Quadrature())]
    controllers = [mc.MPC(model, [mc.Track(mc.Centroid(), [0, 0])], horizon=20, dt=0.1) for model in models]
    print("| Agents | Projection, moments | Projection, agents | Quadrature, moments | Quadrature, agents |")
    print("| --- " * 5 + "|")
    for count in [100] if ARGUMENTS.quick else [10**k for k in range(2, 7)]:
        agents = np.random.default_rng(0).uniform(-0.3, 0.3, (count, 2))
        agents -= agents.mean(axis=0)
        measurements = [{"moments": kernels.moments(agents)}, {"agents": agents}]
        cells = [median_step(mpc, **seen) for mpc in controllers for seen in measurements]
        print(f"| {count:,} |", " | ".join(cells), "|", flush=True)


for table in ARGUMENTS.tables:
    {"problem": problem_table, "agents": agents_table}[table]()
