"""What simulating the agents costs: in one run, in many short ones, at walls, and after a change of parameter.

Run it with OPENBLAS_NUM_THREADS=1; `--quick` is a smoke run at small sizes.
"""

import argparse
from time import perf_counter

import numpy as np

import momentctl as mc

FEAR = mc.Parameter("fear", 1.5)
FENCE = [mc.Box([2.8, -9], [3.2, 1.5]), mc.Box([2.8, 4.5], [3.2, 9])]
SAMPLE_TIME = 0.25


def huddle(x, y):
    return 0.5 * (y - x) * (1 - 3 / (1 + 4 * np.sum((x - y) ** 2)))


def flee(x, y):
    r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
    return FEAR * np.exp(-r) * (x - y) / r


def seconds(function, *arguments, **keywords):
    start = perf_counter()
    function(*arguments, **keywords)
    return perf_counter() - start


def crowd(count, end):
    swarm = mc.cases.crowd()
    time = np.linspace(0, end, round(10 * end) + 1)
    given = {"agents": np.random.default_rng(0).uniform(-1.5, 1.5, (count, 2)), "leaders": mc.cases.crowd_path}
    first = seconds(swarm.simulate, time, **given)
    again = seconds(swarm.simulate, time, **given)
    print(f"{count} agents of the crowd to t = {end}: {first:.2f} s the first time, then {again:.2f} s")


def drive(swarm, count, samples):
    """Let two dogs push a flock towards the fence, one sample after another as in a closed loop."""
    rng = np.random.default_rng(0)
    agents = rng.normal([1, 0], 0.35, (count, 2))
    leaders = np.array([[-0.5, 0.7], [-0.5, -0.7]])
    for k in range(samples):
        inputs = np.tile([0.3 * (leaders[0, 0] < 1.8), 0], 2)
        run = swarm.advance(SAMPLE_TIME * np.array([k, k + 1]), agents, leaders, inputs, rng)
        agents = run.agents[:, :, -1]
        leaders = run.leader_states[:, :, -1]


def pen(counts, samples):
    field = mc.Box([-8, -8], [10, 8])
    swarm = mc.Swarm(field, interaction=huddle, leader_law=flee, leaders=mc.SingleIntegrator(2))
    change = np.median([seconds(swarm.replace, parameters={"fear": 1.2}) for _ in range(101)])
    print(f"Changing a parameter: {1e3 * change:.2f} ms")
    print(f"A flock driven against a fence, milliseconds for each sample of {SAMPLE_TIME}, once compiled")
    print(f"{'agents':>7} {'noise':>6} {'no fence':>9} {'fence':>7}")
    for noise in (0, 0.1):
        variants = [swarm.replace(noise=noise, walls=walls) for walls in ([], FENCE)]
        for count in counts:
            for variant in variants:
                drive(variant, count, 1)
            free, fenced = (1e3 * seconds(drive, variant, count, samples) / samples for variant in variants)
            print(f"{count:7} {noise:6} {free:9.2f} {fenced:7.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, for a smoke run")
    if parser.parse_args().quick:
        crowd(50, end=0.1)
        pen([20], samples=2)
    else:
        crowd(1000, end=10)
        pen([100, 500, 2000], samples=60)
