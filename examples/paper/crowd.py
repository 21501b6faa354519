"""The paper's second example: pedestrians who follow four leaders, in 36 monomial moments.

Run as `python examples/paper/crowd.py [--quick]`. The figures are saved in the current folder.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import momentctl as mc

QUICK = "--quick" in sys.argv
AGENTS = 30 if QUICK else 1000
DEGREE = 2 if QUICK else 7
CELLS = 8 if QUICK else 40

swarm = mc.cases.crowd()
path = mc.cases.crowd_path
kernels = mc.Monomials(swarm.domain, DEGREE)
time = np.linspace(0, 1.5, 4) if QUICK else np.linspace(0, 10, 101)
truth = swarm.simulate(time, agents=np.random.default_rng(0).uniform(-1.5, 1.5, (AGENTS, 2)), leaders=path)
run = mc.validate(mc.reduce(swarm, kernels), time, leaders=path, truth=truth)
print(run, run.bound, sep="\n")

# The same model in orthonormal coordinates, where every direction of the span counts alike.
orthonormal = mc.validate(mc.reduce(swarm, mc.Legendre(swarm.domain, DEGREE)), time, leaders=path, truth=truth)
print(f"largest moment error: {run.error.max():.2g} in monomials, {orthonormal.error.max():.2g} in Legendre kernels")
covariance = run.outputs[1]
print("last variances:", covariance.true[..., -1].diagonal(), "predicted:", covariance.predicted[..., -1].diagonal())


def sample(t):
    """Return the index of the sample time nearest to `t`."""
    return int(np.abs(time - t).argmin())


def save(figure, name):
    if not QUICK:
        figure.savefig(f"paper_crowd_{name}.png", dpi=68)
    plt.close(figure)


def plot_snapshots():
    figure, axes = plt.subplots(1, 4, figsize=(12, 3.3), sharey=True, layout="constrained")
    for ax, k in zip(axes, map(sample, (0, 1.5, 5, 10)), strict=True):
        ax.plot(*truth.agents[::50, :, : k + 1].transpose(1, 2, 0), "C0--", lw=0.5)
        ax.plot(*truth.agents[:, :, k].T, "C0s", ms=1)
        ax.plot(*truth.leaders[:, :, : k + 1].transpose(1, 2, 0), "k", lw=0.8)
        ax.plot(*truth.leaders[:, :, k].T, "k*", ms=9)
        ax.set(title=f"t = {time[k]:g}", xlabel="x", xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
    axes[0].set_ylabel("y")
    save(figure, "agents")


def plot_moments():
    figure, axes = plt.subplots(-(-kernels.size // 6), 6, figsize=(12, 9), sharex=True, layout="constrained")
    for ax, index, true, predicted in zip(
        axes.flat, kernels.indices, run.moments.true, run.moments.predicted, strict=True
    ):
        ax.plot(time, predicted, "C1", time, true, "k--", lw=1)
        ax.set_title(f"m({index[0]}, {index[1]})", fontsize="small")
        ax.tick_params(labelsize="x-small")
    axes.flat[0].set_ylim(0, 2)
    figure.supxlabel("time (agents dashed)")
    save(figure, "moments")


def plot_reconstructions():
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for row, k in zip(axes, map(sample, (1.5, 10)), strict=True):
        sources = {"true moments": run.moments.true, "the model's moments": run.moments.predicted}
        for ax, (name, moments) in zip(row, sources.items(), strict=False):
            density = mc.reconstruct(kernels, moments[:, k], mc.TotalVariation(), cells=CELLS)
            density.plot(ax).set_title(f"{name}, t = {time[k]:g}")
        image = row[2].hist2d(*truth.agents[:, :, k].T, bins=CELLS, range=[(-2, 2)] * 2, density=True, cmap="Blues")[3]
        row[2].set(title=f"agents, t = {time[k]:g}", xlabel="x", ylabel="y", aspect="equal")
        figure.colorbar(image, label="density")
    save(figure, "reconstructions")


plot_snapshots()
plot_moments()
plot_reconstructions()
