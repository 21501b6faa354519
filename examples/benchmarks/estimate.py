"""Compare `estimate_error` with the true error over seeded scenarios, and time both as the agents multiply.

Run as `python examples/benchmarks/estimate.py [--quick] [--rows] [--no-timing]`; `--rows` prints every comparison.
"""

import sys
import warnings
from time import perf_counter

import numpy as np

import momentctl as mc
from momentctl import cases

QUICK = "--quick" in sys.argv


def blobs(rng, box, count):
    """One to three groups of random size and place, in the middle three quarters of `box`."""
    groups = rng.integers(1, 4)
    which = rng.integers(groups, size=count)
    centers = rng.uniform(-0.4, 0.4, (groups, box.dimension))
    widths = rng.uniform(0.1, 0.35, (groups, box.dimension))
    return box.center + box.half_widths * (centers[which] + widths[which] * rng.uniform(-1, 1, (count, box.dimension)))


def wander(rng, box, start):
    """A path on which each leader sways about its `start`, by a random share of the box."""
    sway = rng.uniform(-0.2, 0.2, np.shape(start)) * box.half_widths
    speed = rng.uniform(0.4, 1.4, np.shape(start))
    return lambda t: start + sway * np.sin(speed * t)


def street():
    """Walkers on 200 by 30 m, far from the origin, who keep their distance and follow two guides."""
    return mc.Swarm(
        mc.Box([5000, 800], [5200, 830]),
        interaction=lambda x, y: 0.8 * np.exp(-np.sum((x - y) ** 2) / 200) * (x - y),
        leader_law=lambda x, y: 3 * (y - x) / np.sqrt(60 + np.sum((x - y) ** 2)),
        leaders=mc.SingleIntegrator(2),
    )


def mill():
    """Agents in three dimensions that circle in a quartic well and attract each other."""
    return mc.Swarm(
        mc.Box([-2] * 3, [2] * 3),
        drift=lambda x: np.array([-x[1], x[0], np.sin(x[0]) / 2]) - 0.4 * x * np.sum(x**2),
        interaction=lambda x, y: (y - x) / (1 + np.sum((x - y) ** 2)),
    )


# Each law: its swarm, the duration, the number of agents, and where the leaders start.
LAWS = {
    "line": (cases.line(), 1 if QUICK else 5, 150 if QUICK else 1500, None),
    "Kuramoto with a pacemaker": (cases.kuramoto(1.5, pacemaker=0.7), 3, 1000, [[1.0]]),
    "double well, noise": (mc.Swarm(mc.Box(-2.5, 2.5), drift=lambda x: x - x**3, noise=0.4), 3, 20000, None),
    "crowd": (cases.crowd(), 4, 1000, cases.crowd_corners()),
    "street": (street(), 10, 1000, [[5070, 812], [5130, 818]]),
    "mill in 3-D": (mill(), 3, 1000, None),
    "Kuramoto, noise": (cases.kuramoto(2, noise=0.5), 3, 3000, None),
    "street, noise": (street().replace(noise=0.7), 10, 2000, [[5070, 812], [5130, 818]]),
    "opinions, noise": (cases.opinions(), 10, 1500, None),
    "shepherding, noise": (cases.shepherding(), 10, 50, mc.Box([-25, -25], [25, 25]).sample(10)),
}


def comparisons(name, seed):
    """Yield the closure, the output, the true largest error and the estimate, for one random scenario."""
    swarm, duration, count, start = LAWS[name]
    box = swarm.domain
    rng = np.random.default_rng([seed, list(LAWS).index(name)])
    leaders = None if start is None else wander(rng, box, np.array(start))
    scenario = mc.Scenario(np.linspace(0, duration, 41), agents=blobs(rng, box, count), leaders=leaders, seed=seed)
    truth = swarm.simulate(**scenario.arguments, seed=seed)
    family = mc.Fourier if box.periodic.any() else mc.Legendre
    kernels = family(box, int(rng.integers(2, (10, 7, 5)[box.dimension - 1])))
    share = mc.Share(mc.Ball(box.center, box.half_widths.min() / 2))
    outputs = [kernels, share] + ([] if box.periodic.any() else [mc.Centroid(), mc.Covariance()])
    for method in [mc.Projection()] + [mc.Quadrature()] * (swarm.noise is None):
        output = outputs[rng.integers(len(outputs))]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.AccuracyWarning)  # poor models are part of the study
            model = mc.reduce(swarm, kernels, method)
            try:
                difference = model.simulate(**scenario.arguments).measure(output) - truth.measure(output)
            except mc.SolverError:
                continue  # the estimate sees a divergence as well, which would be a free hit
        true = np.linalg.norm(difference.reshape(-1, len(truth.time)), axis=0).max()
        yield method, output, true, mc.estimate_error(model, output, **scenario.arguments)


def accuracy(names, seeds, verbose):
    print("| Law | Estimates | Within a factor 3 | Estimate / true error | Trusted | Trusted but not within |")
    print("| --- | --- | --- | --- | --- | --- |")
    everything = []
    for name in names:
        rows = []
        for seed in range(seeds):
            for method, output, true, estimate in comparisons(name, seed):
                rows.append((estimate.largest / true, estimate.trusted))
                if verbose:
                    print(
                        f"{seed} {method} {output!r:.12} {true:.1e} {estimate.largest:.1e} ± {estimate.uncertainty:.1e}"
                    )
        summarize(name, rows)
        everything += rows
    summarize("all", everything)


def summarize(name, rows):
    ratio, trusted = np.array(rows).T
    within = np.abs(np.log(ratio)) <= np.log(3)
    span = f"{ratio.min():.2g} to {ratio.max():.2g}"
    print(f"| {name} | {len(rows)} | {within.sum()} | {span} | {trusted.sum():.0f} | {trusted[~within].sum():.0f} |")


def cost(counts, duration):
    print("\n| Crowd | Agents | Simulating them | Estimate |\n| --- | --- | --- | --- |")
    for label, swarm in {"no noise": cases.crowd(), "noise": cases.crowd().replace(noise=0.1)}.items():
        model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2 if QUICK else 4))
        for count in counts:
            agents = np.random.default_rng(0).uniform(-1.5, 1.5, (count, 2))
            scenario = mc.Scenario(np.linspace(0, duration, 21), agents=agents, leaders=cases.crowd_path)
            start = perf_counter()
            swarm.simulate(**scenario.arguments)
            middle = perf_counter()
            mc.estimate_error(model, mc.Covariance(), **scenario.arguments)
            print(f"| {label} | {count:,} | {middle - start:.2f} s | {perf_counter() - middle:.2f} s |")


if __name__ == "__main__":
    accuracy(list(LAWS)[:1] if QUICK else LAWS, 1 if QUICK else 6, "--rows" in sys.argv)
    if "--no-timing" not in sys.argv:
        cost([20] if QUICK else [1000, 10_000, 100_000], 0.1 if QUICK else 2)
