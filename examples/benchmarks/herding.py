"""Plan the herding and shaping cases with no guess, and judge each plan by a simulation of its own.

python examples/benchmarks/herding.py [case ...] [--seeds 10] [--layouts] [--flown] [--weights] [--warm]

A time is that of `plan` in a fresh process, so it includes every compilation.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import momentctl as mc
from momentctl import cases

sys.path.append(str(Path(__file__).parents[1]))
import sheep

PUBLISHED = {2: 57.606, 4: 236.391}
FENCES = {
    2: [((-2, 2), (1, 0.5), 0.3), ((-2, -2), (1, -0.5), 0.3), ((2.75, 2), (2.75, -2), 0.3)],
    4: [((0, -3), (1, 1.5), 0.3), ((-3, -2.5), (3, -1.5), 0.2)],
}


def final_agents(problem, plan):
    """Play the plan afresh, with noise that it has not seen, and with its feedback only if it says that it needs it."""
    swarm = problem.swarm
    if not plan.needs_feedback:
        drive = {"leaders": plan} if swarm.team.count else {"inputs": plan.input}
        return swarm.simulate([0, plan.duration], agents=problem.agents, seed=1000, **drive).agents[..., -1]
    rng = np.random.default_rng(1000)
    agents = problem.agents
    leaders = plan.states(0)
    held = 0.0
    for t in plan.feedback.dt * np.arange(len(plan.feedback.schedule)):
        held = plan.feedback.input(t, None, leaders, held, agents=agents)
        run = swarm.advance([t, t + plan.feedback.dt], agents, leaders, held, rng)
        agents = run.agents[..., -1]
        leaders = run.leader_states[..., -1]
    return agents


def gathered(problem, plan):
    region = problem.goals[0].region
    share = region.contains(final_agents(problem, plan)[:, : region.dimension]).mean()
    return share >= 0.95, {"inside": share, "with feedback": plan.needs_feedback}


def calmness(plan):
    """Return the leaders' travel in all and in the last quarter, and Σ‖Δu‖ of inputs sampled every 0.5 s."""
    strides = np.linalg.norm(np.diff(plan.leaders), axis=1).sum(axis=0)
    inputs = np.array([plan.input(t) for t in np.arange(0, plan.duration, 0.5)])
    changes = np.diff(inputs.reshape(len(inputs), len(plan.leaders), -1), axis=0)
    return {
        "travel": strides.sum(),
        "last quarter": strides[plan.time[:-1] >= 0.75 * plan.duration].sum(),
        "changes": np.linalg.norm(changes, axis=2).sum(),
        "met at": plan.report.met_at[0],
    }


def flown(problem, plan):
    """Follow the plan by MPC, for half as long again, on noisy sheep that fear the dogs 20% less than it thinks."""
    swarm = problem.swarm
    pen = problem.goals[0].region

    def blocked(points):
        return np.any([~swarm.domain.contains(points), *(wall.contains(points) for wall in swarm.walls)], axis=0)

    # Each plan meets other noise.
    plant = sheep.Meadow(problem.agents, plan.states(0), blocked, seed=round(1e6 * plan.cost))
    mpc = mc.MPC(problem.model, plan, horizon=20, dt=0.25, on_failure="fallback")
    for t in np.arange(0, 1.5 * plan.duration, 0.25):
        plant.advance(mpc.step(t, agents=plant.sheep, leaders=plant.dogs).input, 0.25)
    share = pen.contains(plant.sheep).mean()
    middle = np.linalg.norm(plan.measure(mc.Centroid())[:, -1] - pen.center)
    return share >= 0.95, {"optimal": plan.optimal, "inside": share, **calmness(plan), "off the middle": middle}


def synchronised(problem, plan):
    order = abs(np.exp(1j * final_agents(problem, plan)[:, 0]).mean())
    return order >= 0.9997, {"order parameter": order}


def shaped(path_by_hand):
    """Return a judge that compares Wasserstein-1 distances from the target: the plan's, and that of a path by hand."""

    def judge(problem, plan):
        path = mc.Waypoints(*path_by_hand(problem.leaders), smooth=False)
        by_hand = problem.swarm.simulate([0, problem.duration], agents=problem.agents, leaders=path).agents[..., -1]
        tables = [cdist(agents, problem.target) for agents in (final_agents(problem, plan), by_hand)]
        ours, theirs = (table[linear_sum_assignment(table)].mean() for table in tables)
        return ours < theirs, {"distance": ours, "by hand": theirs}

    return judge


def to_the_centre(leaders):
    return [0, 2], np.stack([leaders, 0 * leaders], axis=-1)


def apart(leaders):
    ends = np.array([[1.5, 0], [-1.5, 0]])
    return [0, 0.7, 6], np.stack([leaders, ends / 2, ends], axis=-1)


def played(level):
    """Return a judge that integrates Veldman's equations, written out here, step by step of the plan."""
    home = np.array([2, -1])

    def rate(t, state, u):
        x, v = state[:28].reshape(2, 7, 2)
        d = x[:, None] - x
        squared = np.sum(d**2, axis=2, keepdims=True) + np.eye(7)[..., None]
        force = -v / 3 + np.sum(-2 * d * (1 - 1 / (3 * np.sqrt(7) * squared)) - (v[:, None] - v), axis=1) / 6
        away = x - state[28:30]
        force += 4 * np.exp(-8 * np.sum(away**2, axis=1, keepdims=True)) * away
        for start, end, width in FENCES[level]:
            along = np.subtract(end, start)
            away = x - start - np.outer(np.clip((x - start) @ along / (along @ along), 0, 1), along)
            force += 10 * np.exp(-np.sum(away**2, axis=1, keepdims=True) / width**2) * away
        return np.concatenate([v.ravel(), force.ravel(), 0.4 * u, [np.sum((x - home) ** 2) / 7 + u @ u]])

    def judge(problem, plan):
        state = np.concatenate([problem.agents[:, :2].ravel(), np.zeros(14), problem.leaders[0], [0]])
        for start, end, u in zip(plan.time[:-1], plan.time[1:], plan.inputs.T, strict=False):
            state = solve_ivp(rate, (start, end), state, "DOP853", args=(u,), rtol=1e-9, atol=1e-9).y[:, -1]
        x, v = state[:28].reshape(2, 7, 2)
        farthest = np.linalg.norm(x - home, axis=1).max()
        passed = state[-1] < PUBLISHED[level] and farthest <= 0.4 and np.abs(plan.inputs).max() <= 1
        return passed, {"cost": state[-1], "farthest": farthest, "final speed": np.linalg.norm(v, axis=1).max()}

    return judge


def layout(pen, dogs, flock=(0, 0), duration=40, **changes):
    """Return the pen problem with another pen, start and swarm."""
    problem = cases.pen()
    swarm = problem.swarm.replace(**changes)
    model = mc.reduce(swarm, problem.model.kernels, mc.Quadrature())
    start = {"agents": problem.agents + flock, "leaders": np.array(dogs, dtype=float), "duration": duration}
    return replace(problem, model=model, goals=(mc.Gather(pen),), **start)


TABLE = {
    "wrong-side": (lambda: cases.pen("wrong side"), gathered),
    "gate": (lambda: cases.pen("gate"), gathered),
    "narrow-gate": (lambda: cases.pen("narrow gate"), gathered),
    "wrong-side-noisy": (lambda: cases.pen("wrong side", noise=0.1), gathered),
    "gate-noisy": (lambda: cases.pen("gate", noise=0.1), gathered),
    "narrow-gate-noisy": (lambda: cases.pen("narrow gate", noise=0.1), gathered),
    "veldman-2": (lambda: cases.veldman(2), played(2)),
    "veldman-4": (lambda: cases.veldman(4), played(4)),
    "ring": (cases.ring, shaped(to_the_centre)),
    "split": (cases.split, shaped(apart)),
    "opinions": (cases.opinion_leader, gathered),
    "synchronisation": (cases.synchronisation, synchronised),
}
PEN = mc.Ball([6, 0], 1.5)
DOGS = [[2, 0.7], [2, -0.7]]
GATE = [mc.Box([2.8, -9], [3.2, 1.5]), mc.Box([2.8, 4.5], [3.2, 9])]
MIRRORED = [mc.Box([-1.2, -9], [-0.8, -4.5]), mc.Box([-1.2, -1.5], [-0.8, 9])]
SLANTED = [mc.Polygon([[1.5, -3], [1.6, -3], [4.6, 3], [4.5, 3]])]
YARD = [mc.Polygon([[3, -2], [7, -2], [7, -1.8], [3.2, -1.8], [3.2, 1.8], [7, 1.8], [7, 2], [3, 2]])]
ZIGZAG = [mc.Box([-2.2, -9], [-1.8, 2]), mc.Box([2.8, -2], [3.2, 9])]
LAYOUTS = {
    "mirrored": lambda: layout(mc.Ball([-4, 0], 1.5), [[0, 0.7], [0, -0.7]], (2, 0), 30, walls=MIRRORED),
    "slanted": lambda: layout(PEN, [[-2, 0], [0, 2]], walls=SLANTED),
    "yard": lambda: layout(mc.Box([3.2, -1.8], [6.5, 1.8]), DOGS, duration=60, walls=YARD),
    "zigzag": lambda: layout(PEN, [[-4, 1], [-4, -1]], (-5.5, 0), 70, walls=ZIGZAG),
    "corner": lambda: layout(mc.Box([7, 5], [10, 8]), DOGS, closed=True),
    "one-dog": lambda: layout(PEN, DOGS[:1], duration=60, walls=GATE, leaders=mc.SingleIntegrator(1, 2)),
    "unicycles": lambda: layout(PEN, DOGS, walls=GATE, leaders=mc.Unicycle(2, [2, 2])),
    "inert-dogs": lambda: layout(PEN, DOGS, walls=GATE, leaders=mc.DoubleIntegrator(2, 1.5, max_input_rate=3)),
}


def large_gate():
    return replace(cases.pen("gate"), agents=np.random.default_rng(0).normal(0, 0.35, (200, 2)), duration=35)


CASES = TABLE | {name: (build, gathered) for name, build in (LAYOUTS | {"gate-200": large_gate}).items()}


def trial(name, seed, judge=None, **changes):
    """Return whether the plan passes, its time, and its figures."""
    build, own_judge = CASES[name]
    judge = judge or own_judge
    problem = build()
    began = time.perf_counter()
    try:
        plan = problem.plan(seed=seed, **changes)
    except mc.InfeasibleError as error:
        return False, time.perf_counter() - began, judge(problem, error.best)[1]
    seconds = time.perf_counter() - began
    passed, figures = judge(problem, plan)
    return passed, seconds, figures


def weights(seeds):
    """Print how the gate's plan answers to the weights of its inputs, and to `least_time`."""
    settings = [
        {},
        *({"effort": value} for value in (0.01, 0.1, 1)),
        *({"smoothness": value} for value in (0.1, 1, 10)),
    ]
    for changes in [*settings, {"least_time": True}]:
        trials = [
            trial("gate-200", seed, lambda _, plan: (not plan.misses, calmness(plan)), **changes) for seed in seeds
        ]
        report(changes or "default", trials)


def report(name, results):
    passed, seconds, figures = zip(*results, strict=True)
    failed = [seed for seed, good in enumerate(passed) if not good]
    columns = {key: [float(each[key]) for each in figures] for key in figures[0]}
    steered = sum(columns.pop("with feedback", []))
    ranges = [f"{key} {min(row):.5g} to {max(row):.5g}, mean {np.mean(row):.4g}" for key, row in columns.items()]
    ranges += [f"{steered:g} with feedback"] * bool(steered)
    timing = f"median {np.median(seconds):.1f} s, worst {max(seconds):.1f} s"
    print(f"{name}: {sum(passed)} of {len(passed)} pass (failed: {failed}); {timing}; {'; '.join(ranges)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--layouts", action="store_true", help="other layouts and leaders, in place of the table")
    parser.add_argument("--flown", action="store_true", help="judge by MPC on a plant that is written apart")
    parser.add_argument("--weights", action="store_true", help="vary the weights, in place of the table")
    parser.add_argument("--warm", action="store_true", help="one process, in which only the first seed compiles")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"unknown cases {sorted(unknown)}")
    names = options.names or (["wrong-side"] if options.quick else LAYOUTS if options.layouts else TABLE)
    seeds = range(1 if options.quick else options.seeds)
    judge = flown if options.flown else None
    if options.weights:
        sys.exit(weights(seeds))
    for name in names:
        if options.warm or options.quick:
            report(name, [trial(name, seed, judge) for seed in seeds])
        else:
            with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
                report(name, list(pool.map(partial(trial, name, judge=judge), seeds)))
