"""Choose the cheapest model of a crowd, estimate its error on a new path, and validate it on random starts.

Run as `python examples/choose_model.py [--quick]`.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import momentctl as mc

quick = "--quick" in sys.argv
swarm = mc.cases.crowd()
time = np.linspace(0, 0.1, 3) if quick else np.linspace(0, 5, 51)
count = 30 if quick else 500


def draw(rng):
    """A crowd of random size and place, which the leaders take along."""
    agents = rng.uniform(-0.3, 0.3, 2) + rng.uniform(0.6, 1.4, 2) * rng.uniform(-1, 1, (count, 2))
    return mc.Scenario(time, agents=agents, leaders=mc.cases.crowd_path)


rng = np.random.default_rng(0)
scenarios = [draw(rng) for _ in range(3)]  # The last is held out, as a check.
outputs = [mc.Centroid(), mc.Covariance()]
choice = mc.select_model(swarm, scenarios, outputs, tolerance=[0.01, 0.005], closures="quadrature" if quick else None)
print(choice)


def squeeze(t):
    """A path that no scenario had: the leaders close in from above and below."""
    return mc.cases.crowd_corners() * [1, 1 - 0.1 * t]


estimate = mc.estimate_error(choice.model, mc.Covariance(), time, agents=draw(rng).agents, leaders=squeeze)
print(estimate)

study = mc.monte_carlo(choice.model, draw, runs=2 if quick else 12, seed=1, outputs=outputs)
print(study)

figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for result, ax in zip((choice, estimate, study), axes, strict=True):
    result.plot(ax)
figure.savefig("choose_model.png", dpi=85)
