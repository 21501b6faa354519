"""Time a controller's steps on one thread: free, constrained, filtered, at scale, among walls and under a deadline.

python examples/benchmarks/steps.py [case ...] [--quick]

A step is timed from the measured agents to the input, between simulations of the agents, so it finds the processor's
caches as it would in use. Each case runs three times, and each step counts with its least time.
"""

import argparse
import os
from functools import partial
from time import perf_counter
from typing import NamedTuple

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

import momentctl as mc  # noqa: E402

CROWD = mc.cases.crowd()
CORNERS = mc.cases.crowd_corners()
DISC = mc.Ball([0, 0], 0.35)
TARGET = mc.Reach(mc.Centroid(), [1.1, 1.1])


class Size(NamedTuple):
    """The number of agents, the degree of the kernels, and the share of each run's duration."""

    agents: int = 1000
    degree: int = 4
    share: float = 1.0


SMALL = Size(agents=20, degree=2, share=0.02)


class TimedMPC(mc.MPC):
    """A controller that keeps the time of each step."""

    def __init__(self, *arguments, **options):
        began = perf_counter()
        super().__init__(*arguments, **options)
        self.set_up = perf_counter() - began
        self.times = []

    def step(self, *arguments, **options):
        began = perf_counter()
        result = super().step(*arguments, **options)
        self.times.append(perf_counter() - began)
        return result

    def report(self, quality):
        return {"set-up": self.set_up, "times": self.times, "quality": quality}


def figure_of_eight(t):
    return np.array([0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])


def projected(degree):
    leader_kernels = mc.Legendre(CROWD.domain, 7)
    return mc.reduce(CROWD, mc.Legendre(CROWD.domain, degree), mc.Projection(leader_kernels=leader_kernels))


def detour_start(size):
    agents = np.random.default_rng(0).normal(-1.1, 0.1, (size.agents, 2))
    return {"agents": agents, "leaders": 0.6 * CORNERS - 1.1, "duration": 6 * size.share}


def nodes(size):
    return mc.reduce(CROWD, mc.Legendre(CROWD.domain, size.degree), mc.Quadrature())


def most_inside(regions, run):
    return max(region.contains(agents.T).mean() for region in regions for agents in run.agents.T)


def eight(size, extra_degree=0, horizon=20):
    goal = mc.Track(mc.Centroid(), figure_of_eight)
    mpc = TimedMPC(projected(size.degree + extra_degree), [goal], horizon=horizon, dt=0.1)
    agents = np.random.default_rng(0).uniform(-1.5, 1.5, (size.agents, 2))
    run = mc.closed_loop(CROWD, mpc, agents=agents, leaders=CORNERS, duration=10 * size.share)
    return mpc.report(f"RMS {run.rms(after=2 * size.share):.4f}")


def detour(size, followed=False, deadline=None):
    constraints = [mc.Avoid(DISC), mc.Separation(0.3)]
    model = nodes(size)
    goals = mc.plan(model, [TARGET], **detour_start(size), constraints=constraints) if followed else [TARGET]
    mpc = TimedMPC(model, goals, horizon=20, dt=0.1, constraints=constraints, deadline=deadline)
    run = mc.closed_loop(CROWD, mpc, **detour_start(size))
    miss = np.linalg.norm(run.agents[..., -1].mean(axis=0) - 1.1)
    path = mc.Waypoints(run.time, run.leaders, smooth=False)
    broken = len(mc.check_path(CROWD, path, np.linspace(0, run.time[-1], 601), constraints).violations)
    inside = most_inside([DISC], run)
    return mpc.report(
        f"misses by {miss:.4f}, {inside:.1%} inside, {broken} limits broken, {len(run.timed_out)} cut short"
    )


def filtered(size):
    """The README's controller: it sees 50 of 500 sheep, which fear the dogs less than it thinks."""
    problem = mc.cases.pen("gate", noise=0.1)
    swarm = problem.swarm
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 3), mc.Mixture(4))
    agents = np.random.default_rng(0).normal(0, 0.35, (size.agents // 2, 2))
    start = {"agents": agents, "leaders": [[2, 0.7], [2, -0.7]], "duration": 35}
    found = mc.plan(model, problem.goals, **start)
    mpc = TimedMPC(model, found, horizon=20, dt=0.25, estimator=mc.KalmanFilter(parameters={"fear": 0.5}))
    run = mc.closed_loop(swarm.replace(parameters={"fear": 1.2}), mpc, **start, seen=50)
    return mpc.report(f"{problem.goals[0].region.contains(run.agents[..., -1]).mean():.1%} penned")


def many(size):
    """Forty leaders, over a horizon of 200."""
    swarm = mc.cases.crowd(mc.SingleIntegrator(40, max_input=1.5), strength=0.1)
    closure = mc.Projection(leader_kernels=mc.Legendre(swarm.domain, 7))
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, size.degree), closure)
    mpc = TimedMPC(model, [mc.Track(mc.Centroid(), figure_of_eight)], horizon=200, dt=0.1)
    angles = 2 * np.pi * (np.arange(40) + 0.5) / 40
    leaders = np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)])
    agents = np.random.default_rng(0).uniform(-1, 1, (size.agents // 10, 2))
    return mpc.report(f"RMS {mc.closed_loop(swarm, mpc, agents=agents, leaders=leaders, duration=2).rms(after=1):.4f}")


def pen(size):
    """Two dogs drive a flock at a fence. Tracking the centroid does not find the gate, so the rows bind for good."""
    gate = mc.cases.pen("gate")
    swarm = gate.swarm.replace(walls=[])
    fence = gate.swarm.walls
    model = mc.reduce(swarm, gate.model.kernels, mc.Quadrature())
    options = {"horizon": 20, "dt": 0.25, "constraints": [mc.Avoid(part) for part in fence], "on_failure": "fallback"}
    mpc = TimedMPC(model, [mc.Track(mc.Centroid(), [6, 0])], **options)
    run = mc.closed_loop(swarm, mpc, agents=gate.agents, leaders=[[-2, 0.7], [-2, -0.7]], duration=8 * size.share)
    return mpc.report(f"RMS {run.rms():.2f}, {most_inside(fence, run):.1%} inside")


def million(size):
    mpc = TimedMPC(projected(size.degree), [mc.Track(mc.Centroid(), [0, 0])], horizon=20, dt=0.1)
    agents = np.random.default_rng(0).uniform(-0.3, 0.3, (1000 * size.agents, 2))
    for k in range(max(round(30 * size.share), 2)):
        step = mpc.step(0.1 * k, agents=agents, leaders=CORNERS)
    return mpc.report(f"last input {np.linalg.norm(step.input):.4f}")


def clover(size, corners):
    """Two dogs take noisy sheep past a wall with four lobes."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = 1.5 + 0.225 * np.cos(4 * angles)
    wall = mc.Polygon(np.column_stack([3 + radii * np.cos(angles), 1.5 + radii * np.sin(angles)]))
    problem = mc.cases.pen(noise=0.1)
    swarm = problem.swarm.replace(walls=[wall])
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Mixture(2))
    mpc = TimedMPC(model, [mc.Track(mc.Centroid(), [8, 0])], horizon=20, dt=0.25)
    run = mc.closed_loop(swarm, mpc, agents=problem.agents, leaders=[[-2, 0.7], [-2, -0.7]], duration=8 * size.share)
    return mpc.report(f"RMS {run.rms():.2f}")


def deadline(size):
    """Follow the detour's plan with half the time that such a step usually takes."""
    return detour(size, followed=True, deadline=np.median(detour(size, followed=True)["times"]) / 2)


CASES = {
    "eight": eight,
    "eight36": partial(eight, extra_degree=3),
    "horizon200": partial(eight, horizon=200),
    "many": many,
    "million": million,
    "detour": detour,
    "followed": partial(detour, followed=True),
    "deadline": deadline,
    "pen": pen,
    "filtered": filtered,
    "corners8": partial(clover, corners=8),
    "corners1000": partial(clover, corners=1000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few steps of small models, as a smoke test")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    # Building is to include compiling, but for what an earlier case has compiled.
    os.environ["MOMENTCTL_COMPILE" if options.quick else "MOMENTCTL_CACHE"] = "0"
    print("| Case | Building | Median | Mean | Worst | Result |\n" + "| --- " * 6 + "|")
    for case in options.cases or (["eight", "detour", "pen", "million"] if options.quick else CASES):
        rounds = [CASES[case](SMALL)] if options.quick else [CASES[case](Size()) for _ in range(3)]
        times = 1e3 * np.min([each["times"] for each in rounds], axis=0)
        cells = " | ".join(f"{statistic(times):.3g} ms" for statistic in (np.median, np.mean, np.max))
        print(f"| {case} | {rounds[0]['set-up']:.1f} s | {cells} | {rounds[0]['quality']} |", flush=True)
