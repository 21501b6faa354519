"""Measure the mixture closure against simulated agents and closed forms, and time it beside nodes.

Run as `python examples/benchmarks/mixture.py [accuracy] [variations] [closed] [speed] [--quick]`. With no name, all
of them run. Each prints a Markdown table.
"""

import os
import sys
from functools import partial
from time import perf_counter
from timeit import repeat

import numpy as np

import momentctl as mc
from momentctl import cases

QUICK = "--quick" in sys.argv
COUNTS = (2,) if QUICK else (1, 4, 6, 8)
SEEDS = (1,) if QUICK else (1, 2, 3)
AGENTS = 100 if QUICK else 3000


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "| --- " * len(names) + "|")


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def mixture(swarm, count):
    kernels = mc.Fourier(swarm.states, 1) if swarm.domain.periodic.any() else mc.Legendre(swarm.states, 2)
    return mc.reduce(swarm, kernels, mc.Mixture(count))


def predictions():
    """Yield each case's name, swarm, scenario, and the agents' time step."""
    time = np.linspace(0, 2 if QUICK else 30, 61)
    flocks = {"Flock": {}} if QUICK else {"Flock": {}, "With inertia": {"inertia": True}, "At a fence": {"fence": True}}
    for name, options in flocks.items():
        agents = cases.noisy_flock_agents(AGENTS, "inertia" in options)
        yield (
            name,
            cases.noisy_flock(**options),
            {"time": time, "agents": agents, "leaders": cases.noisy_flock_path},
            0.1,
        )
    if not QUICK:
        agents = np.random.default_rng(0).uniform(-1.5, 1.5, (AGENTS, 2))
        scenario = {"time": np.linspace(0, 5, 51), "agents": agents, "leaders": cases.crowd_path}
        yield "Crowd, σ = 0.3", cases.crowd().replace(noise=0.3), scenario, 0.01


def errors(run, truth):
    """Return the mean relative error of the covariance, and the largest error of the centroid."""
    covariance = truth.measure(mc.Covariance())
    missed = np.linalg.norm(run.measure(mc.Covariance()) - covariance, axis=(0, 1))
    shift = np.linalg.norm(run.measure(mc.Centroid()) - truth.measure(mc.Centroid()), axis=0)
    return np.mean(missed / np.linalg.norm(covariance, axis=(0, 1))), shift.max()


def summary(pairs):
    covariance, centroid = np.array([errors(*pair) for pair in pairs]).T
    return f"{covariance.min():.1%} to {covariance.max():.1%}; {centroid.max():.3f}"


def accuracy():
    header("Covariance; centroid", *(f"K = {count}" for count in COUNTS), "The agents, with another seed")
    for name, swarm, scenario, step in predictions():
        truths = [swarm.simulate(**scenario, seed=seed, step=step) for seed in SEEDS]
        runs = [mixture(swarm, count).simulate(**scenario) for count in COUNTS]
        cells = [summary((run, truth) for truth in truths) for run in runs]
        row(name, *cells, summary(zip(truths, truths[1:] + truths[:1], strict=True)))


def drawn_start(rng, center, spread):
    """Return agents in a slanted ellipse, in a square, or in two unequal groups."""
    shape = rng.integers(3)
    if shape == 0:
        offsets = rng.normal(size=(AGENTS, 2)) @ [[1.2, 0.5], [0, 0.5]]
    elif shape == 1:
        offsets = rng.uniform(-1.7, 1.7, (AGENTS, 2))
    else:
        offsets = rng.normal(0, 0.4, (AGENTS, 2)) + np.where(rng.random((AGENTS, 1)) < 0.3, [0.5, 1.2], [-0.2, -0.5])
    return center + spread * offsets


def drawn_flock(kind, rng):
    """Return a flock and its scenario, with each constant of the laws and the path off by up to a factor of 1.4."""
    cohesion, core, fear, reach, noise, weave, pace = 1.4 ** rng.uniform(-1, 1, 7)
    inertia = kind == "With inertia"

    def gather(x, y):
        squared = np.sum((x - y)[:2] ** 2)
        pull = 0.4 * cohesion * (y - x)[:2] * (1 - 3 * core / (1 + squared)) / np.sqrt(1 + squared / 4)
        return pull + (y - x)[2:] / (1 + squared / 4) if inertia else pull

    def flee(x, dog):
        squared = np.sum((x[:2] - dog[:2]) ** 2)
        return 2 * fear * np.exp(-squared / (32 * reach)) * (x[:2] - dog[:2]) / np.sqrt(1 + squared)

    def path(t):
        return [[2 + 0.5 * t, 15 + 3 * weave * np.sin(0.5 * pace * t)], [3 + 0.5 * t, 12 - 2 * np.sin(0.4 * t)]]

    swarm = cases.noisy_flock(inertia, fence=kind == "At a fence")
    swarm = swarm.replace(interaction=gather, leader_law=flee, noise=0.3 * noise)
    agents = drawn_start(rng, [10, 15], 1.5)
    if inertia:
        agents = np.hstack([agents, rng.normal(0, 0.1, agents.shape)])
    if kind == "At a solid wall":
        wall = mc.Polygon([[-5, 17], [60, 17 + rng.uniform(-2, 2)], [60, 40], [-5, 40]])
        swarm = swarm.replace(walls=[wall])
        agents = agents[~wall.contains(agents)]
    return swarm, {"time": np.linspace(0, 2 if QUICK else 30, 61), "agents": agents, "leaders": path, "step": 0.1}


def drawn_crowd(_, rng):
    """Return the paper's crowd with another noise, start and pace of its leaders."""
    noise, pace = 1.4 ** rng.uniform(-1, 1, 2)
    agents = drawn_start(rng, [0, 0], 0.7).clip(-1.9, 1.9)
    scenario = {"time": np.linspace(0, 5, 51), "agents": agents, "leaders": lambda t: cases.crowd_path(pace * t)}
    return cases.crowd().replace(noise=0.3 * noise), scenario | {"step": 0.01}


def variations():
    header("Other laws, starts and paths", *(f"K = {count}" for count in COUNTS), "The agents, with another seed")
    kinds = dict.fromkeys(["Flock", "With inertia", "At a fence", "At a solid wall"], drawn_flock)
    for kind, draw in {"Flock": drawn_flock}.items() if QUICK else (kinds | {"Crowd": drawn_crowd}).items():
        columns = []
        for seed in range(1 if QUICK else 6):
            swarm, scenario = draw(kind, np.random.default_rng(seed))
            step = scenario.pop("step")
            truth, again = (swarm.simulate(**scenario, step=step, seed=2 * seed + k) for k in (0, 1))
            runs = [mixture(swarm, count).simulate(**scenario, tolerance=1e-6) for count in COUNTS]
            columns.append([(run, truth) for run in (*runs, again)])
        row(kind, *map(summary, zip(*columns, strict=True)))


def closed():
    header("Closed form", "Exact", *(f"K = {count}" for count in COUNTS))
    rng = np.random.default_rng(0)
    line = mc.Box(0, 4)
    blob = rng.normal(1, 0.2, (1000, 1))

    def compare(name, exact, swarm, agents, duration, read):
        runs = [mixture(swarm, count).simulate([0, duration], agents=agents) for count in COUNTS]
        row(name, f"{exact:.4f}", *(f"{read(run):.4f}" for run in runs))

    def last(output):
        return lambda run: run.measure(output)[..., -1].item()

    wind = mc.Swarm(line, drift=lambda x: -np.ones(1), noise=0.5, closed=True)
    compare("Wind against a wall: mean distance", 0.5**2 / 2, wind, blob, 8, last(mc.Centroid()))
    if QUICK:
        return
    compare("The same: variance", 0.5**4 / 4, wind, blob, 8, last(mc.Covariance()))
    compare("Closed box: variance", 4**2 / 12, mc.Swarm(line, noise=1, closed=True), blob, 60, last(mc.Covariance()))
    pulled = mc.Swarm(line, drift=lambda x: 2 - x, noise=0.5)
    variance = 0.5**2 / 2 + (blob.var() - 0.5**2 / 2) * np.exp(-2)
    compare("Affine law: variance at t = 1", variance, pulled, blob, 1, last(mc.Covariance()))

    plane = mc.Box([-4, -4], [4, 4])
    birds = rng.normal(0.1, 0.5, (500, 4))
    flock = mc.Swarm(plane, velocity=plane, interaction=lambda x, y: (y - x)[2:] / (1 + np.sum((x - y)[:2] ** 2)))
    compare("Cucker–Smale: mean velocity", birds[:, 2].mean(), flock, birds, 10, last(mc.Mean(lambda x: x[2])))
    kuramoto()


def kuramoto():
    counts = (6, 8, 12, 16)
    header("Kuramoto's order parameter, γ = 0.5", "Exact", *(f"K = {count}" for count in counts))
    coupling = mc.Parameter("coupling", 2.0)
    swarm = mc.Swarm(
        mc.Box(-np.pi, np.pi, periodic=True),
        traits=mc.Box(-400, 400),
        drift=lambda x: x[1:],
        interaction=lambda x, y: coupling * np.sin(y[:1] - x[:1]),
    )
    frequencies = 0.5 * np.tan(np.pi * ((np.arange(1000) + 0.5) / 1000 - 0.5))
    agents = np.column_stack([np.random.default_rng(0).normal(0, 0.5, 1000), frequencies])
    phasor = mc.Mean(lambda x: [np.cos(x[0]), np.sin(x[0])])
    models = [mixture(swarm, count) for count in counts]
    for value in (1.5, 2, 4):
        changed = [model.replace(parameters={"coupling": value}) for model in models]
        runs = [model.simulate(np.linspace(0, 20, 41), agents=agents, tolerance=1e-6) for model in changed]
        orders = [np.hypot(*run.measure(phasor))[20:].mean() for run in runs]
        row(f"Coupling {value}", f"{np.sqrt(1 - 1 / value):.3f}", *(f"{order:.3f}" for order in orders))


def ellipse(t):
    turn = np.array([[np.cos(0.3 * t), -np.sin(0.3 * t)], [np.sin(0.3 * t), np.cos(0.3 * t)]])
    return turn @ np.diag([0.04, 0.008]) @ turn.T


def speed():
    """Hold the crowd in a turning ellipse. Nodes cannot model the noise, so their model leaves it out."""
    header("Turning ellipse, σ = 0.1", "Covariance RMS", "Centroid RMS", "Set-up", "Median step")
    plant = cases.crowd().replace(noise=0.1)
    kernels = mc.Legendre(plant.domain, 4)
    goals = [
        mc.Track(mc.Centroid(), lambda t: [0.5 * np.sin(0.4 * t), 0.3 * np.sin(0.8 * t)]),
        mc.Track(mc.Covariance(), ellipse, weight=25),
    ]
    start = {
        "agents": np.random.default_rng(0).uniform(-1.5, 1.5, (min(AGENTS, 1000), 2)),
        "leaders": cases.crowd_corners(),
    }
    medians = []
    for swarm, method in ((cases.crowd(), mc.Quadrature(15)), (plant, mc.Mixture(4))):
        began = perf_counter()
        mpc = mc.MPC(mc.reduce(swarm, kernels, method), goals, horizon=4 if QUICK else 20, dt=0.1, effort=1e-4)
        setup = perf_counter() - began
        run = mc.closed_loop(plant, mpc, **start, duration=0.3 if QUICK else 10)
        after = 0 if QUICK else 2
        medians.append(np.median(run.step_times))
        tracking = (f"{run.rms(1, after=after, relative=True):.1%}", f"{run.rms(0, after=after):.4f}")
        row(f"`{method!r}`", *tracking, f"{setup:.1f} s", f"{1e3 * medians[-1]:.2f} ms")
    print(f"\nA step on the mixture takes {medians[1] / medians[0]:.1f} times as long.")

    wind = mc.Parameter("wind", [0.0, 0.0])
    model = mc.reduce(plant.replace(drift=lambda x: wind + 0 * x), kernels, mc.Mixture(4))
    mpc = mc.MPC(model, goals, horizon=4, dt=0.1)
    for name, change in {"model.replace": model.replace, "mpc.update": mpc.update}.items():
        seconds = np.median(repeat(partial(change, parameters={"wind": [0.1, 0]}), number=1, repeat=50))
        print(f"Changing a parameter by {name} takes {1e3 * seconds:.2f} ms.")


if __name__ == "__main__":
    if QUICK:
        os.environ["MOMENTCTL_COMPILE"] = "0"
    parts = (accuracy, variations, closed, speed)
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
