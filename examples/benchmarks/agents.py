"""What simulating the agents costs: in short runs at a fence, by each sum, and beside a model.

Run it with OPENBLAS_NUM_THREADS=1, on Linux or macOS; `--quick` is a smoke run at small sizes.
"""

import resource
import sys
from time import perf_counter

import numpy as np

import momentctl as mc
from momentctl.dynamics.sums.checked import SUM_TOLERANCE, CheckedSum

SWARM = mc.cases.crowd()
SAMPLE_TIME = 0.25


def crowd(count):
    return np.random.default_rng(0).uniform(-1.5, 1.5, (count, 2))


def timed(function, *arguments, repeats=1, **keywords):
    """Return the result of a call, and the median of its seconds."""
    seconds = []
    for _ in range(repeats):
        start = perf_counter()
        result = function(*arguments, **keywords)
        seconds.append(perf_counter() - start)
    return result, np.median(seconds)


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


def fence(counts, samples):
    swarm = mc.cases.pen("gate", noise=0.1).swarm
    for count in counts:
        seconds = timed(drive, swarm, count, samples, repeats=3)[1] / samples
        print(f"{count} noisy sheep at a fence, for {SAMPLE_TIME}: {1e3 * seconds:.2g} ms")


def one_sum(count):
    agents = crowd(count)
    exact, direct_time = timed(SWARM.direct_sum, agents, repeats=5)
    fast = CheckedSum(SWARM.direct_sum, SWARM.domain, count, "fast", SUM_TOLERANCE)
    total, fast_time = timed(fast, agents, repeats=21)
    error = np.linalg.norm(total - exact) / np.linalg.norm(exact)
    print(f"One sum over {count} agents: direct {1e3 * direct_time:.3g} ms", end="; ")
    print(f"{fast.report.method} {1e3 * fast_time:.3g} ms with its check, at a relative error of {error:.1e}")


def beside_a_model(counts, degree, end):
    model = mc.reduce(SWARM, mc.Legendre(SWARM.domain, degree), mc.Quadrature())
    time = np.linspace(0, end, 21)
    model.simulate(time[:2], agents=crowd(10), leaders=mc.cases.crowd_path)  # Builds its functions.
    for count in counts:
        given = {"agents": crowd(count), "leaders": mc.cases.crowd_path}
        agent_time, model_time = (timed(each.simulate, time, **given)[1] for each in (SWARM, model))
        print(
            f"{count} agents to t = {end}: {agent_time:.2f} s; on {model.nodes} nodes: {model_time:.2f} s", flush=True
        )


def peak_memory(count):
    SWARM.simulate([0, 0.01, 0.02], agents=crowd(count), leaders=mc.cases.crowd_corners())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"After {count} agents to t = 0.02, this process has held at most {peak / 1e9:.2f} GB")


if "--quick" in sys.argv:
    fence([20], samples=2)
    one_sum(3000)
    beside_a_model([100], degree=2, end=0.2)
    peak_memory(10**4)
else:
    fence([100, 500, 2000], samples=60)
    one_sum(10**4)
    beside_a_model([10**3, 10**4, 10**5], degree=4, end=10)
    peak_memory(10**6)
