"""Measure accuracy against cost for each closure, and for a random subsample with as many states.

Run as `python examples/benchmarks/closures.py [--quick]`. It prints a Markdown table.
The error is ‖m̄ − m‖/‖m‖ against the agents. A subsample's is the median over nine draws. The time is
that of building a model and running it once, any pilot run included.
"""

import sys
from time import perf_counter

import numpy as np

import momentctl as mc
from momentctl import cases


def studies(quick):
    """Yield each case's name, swarm, kernels, node counts and scenario."""

    def scenario(duration, low, high, shape, leaders=None):
        agents = np.random.default_rng(0).uniform(low, high, shape)
        return {"time": np.linspace(0, duration, 101), "agents": agents, "leaders": leaders}

    crowd = cases.crowd()
    line = cases.line()
    phases = cases.kuramoto(coupling=2, noise=1)
    if quick:
        yield "Line", line, mc.Monomials(line.domain, 4), [5], scenario(1, -1.5, 1.5, (100, 1))
        return
    led = scenario(10, -1.5, 1.5, (1000, 2), cases.crowd_path)
    yield "Crowd", crowd, mc.Legendre(crowd.domain, 7), [18, 36], led
    yield "Line", line, mc.Monomials(line.domain, 14), [15], scenario(100, -1.5, 1.5, (1000, 1))
    yield "Noisy phases", phases, mc.Fourier(phases.domain, 7), [15], scenario(5, -2, 2, (20_000, 1))


def subsample(scenario, count, seed):
    return scenario | {"agents": np.random.default_rng(seed).choice(scenario["agents"], count, replace=False)}


def contenders(swarm, kernels, node_counts, scenario, draws):
    """Yield each contender's name, its states, and a function that gives its runs."""

    def model(method):
        return [mc.reduce(swarm, kernels, method).simulate(**scenario)]

    def weighted():
        # The weight comes from a cheap pilot run, never from the run that judges the model.
        if swarm.noise is None:
            (pilot,) = model(mc.Quadrature())
        else:
            pilot = swarm.simulate(**subsample(scenario, 100, 0), seed=1)
        return model(mc.Projection(weight=pilot))

    yield "projection", kernels.size, lambda: model(mc.Projection())
    yield "weighted projection", kernels.size, weighted
    for n in node_counts:
        states = n * swarm.domain.dimension
        if swarm.noise is None:
            yield f"quadrature, {n} nodes", states, lambda n=n: model(mc.Quadrature(n))
        samples = [subsample(scenario, n, seed) for seed in range(draws)]
        yield f"{n} random agents", states, lambda s=samples: [swarm.simulate(**v, seed=k) for k, v in enumerate(s, 1)]


def main(quick):
    print("| Case | Model | States | Largest error | Mean error | Time |\n" + "| --- " * 6 + "|")
    for case, swarm, kernels, node_counts, scenario in studies(quick):
        start = perf_counter()
        truth = swarm.simulate(**scenario).measure(kernels)
        seconds = perf_counter() - start
        agents = scenario["agents"]
        print(f"| {case} | all {len(agents):,} agents | {agents.size:,} | | | {seconds:.2f} s |")
        for name, states, simulate in contenders(swarm, kernels, node_counts, scenario, 1 if quick else 9):
            start = perf_counter()
            runs = simulate()
            seconds = (perf_counter() - start) / len(runs)
            errors = np.linalg.norm([run.measure(kernels) - truth for run in runs], axis=1)
            errors /= np.linalg.norm(truth, axis=0)
            largest = np.median(errors.max(axis=1))
            mean = np.median(errors.mean(axis=1))
            print(f"| {case} | {name} | {states} | {largest:.2g} | {mean:.2g} | {seconds:.2f} s |")


if __name__ == "__main__":
    main("--quick" in sys.argv)
