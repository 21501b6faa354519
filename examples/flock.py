"""From recordings to a herded flock: read drives, learn, check the forecast, reduce, plan and herd.

Run as `python examples/flock.py [drive.csv ...] [--quick]`. Each table needs a column `role` that says who is a
sheep and who the dog. The last drive checks what the others teach, and a lone one is cut in two. Without a file, the
script records some drives of a made-up flock. The figure goes to flock.png.
"""

import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import momentctl as mc
from momentctl.cases.learning import sheep_laws
from momentctl.tables import write_tracks

quick = "--quick" in sys.argv
files = [name for name in sys.argv[1:] if name != "--quick"]
field = mc.Box([-60, -60], [140, 90])
swarm = sheep_laws(field, leaders=("dog",))

# 1. Read the drives.
made_up = {"attraction": [-0.5, 0.7, 0.5, 0.2, 0, 0], "alignment": [2, 1.5, 0.5, 0, 0, 0], "dog": [1, 0.5, 0, 0, 0, 0]}
truth = swarm.replace(noise=0.4, parameters={**made_up, "friction": 0.5})


def record(path, seed):
    """Write a drive in which the dog weaves behind twelve sheep, and each position is 1 cm off."""
    rng = np.random.default_rng(seed)
    time = np.arange(0, 12 if quick else 40, 0.2)
    flock = np.hstack([rng.normal(0, 1.5, (12, 2)), np.zeros((12, 2))])

    def dog(t):
        return [[-7 + 0.8 * t + 2 * np.sin(0.4 * t), 4 * np.sin(0.5 * t + 2 * seed)]]

    run = truth.simulate(time, agents=flock, leaders=dog, seed=seed, step=0.1)
    positions = rng.normal(np.concatenate([run.positions, run.leaders]), 0.01)
    write_tracks(path, time, positions, extra={"role": 12 * ["sheep"] + ["dog"]})
    return path


with tempfile.TemporaryDirectory() as folder:
    paths = files or [record(Path(folder, f"drive{seed}.csv"), seed) for seed in range(2 if quick else 5)]
    drives = [mc.read_tracks(path).select(axes="xy") for path in paths]
if len(drives) == 1:
    (whole,) = drives
    halves = np.array_split(np.arange(len(whole.time)), 2)
    roles = whole.extra["role"]
    drives = [mc.Tracks(whole.time[k], whole.ids, whole.positions[..., k], {"role": roles[:, k]}) for k in halves]
sheep = [drive.select(role="sheep") for drive in drives]
dogs = [drive.select(role="dog") for drive in drives]

# 2. Learn from all drives but the last.
laws = mc.learn(swarm, sheep[:-1], dogs[:-1])
print(laws)

# 3. Check the forecast on the last.
forecast = laws.forecast(sheep[-1], dogs[-1], horizon=4)
print(forecast)

# 4. Reduce the learnt swarm to one Gaussian.
model = mc.reduce(laws.swarm, mc.Legendre(laws.swarm.states, 2), mc.Mixture(1))

# 5. Plan a drive from where the last one began to a pen that lies off to one side.
flock = sheep[-1].at(sheep[-1].time[0])
start = {"agents": np.hstack([flock, np.zeros_like(flock)]), "leaders": dogs[-1].at(dogs[-1].time[0])}
pen = mc.Ball(flock.mean(axis=0) + ([4, 2] if quick else [12, 12]), 6)
duration = 8 if quick else 40
plan = mc.plan(model, [mc.Gather(pen, share=0.8)], **start, duration=duration, steps=8 if quick else 30)

# 6. Herd. Only the made-up flock has true laws to be herded by. For a real one, the learnt laws stand in.
mpc = mc.MPC(model, plan, horizon=10, dt=0.5)
run = mc.closed_loop(laws.swarm if files else truth, mpc, **start, duration=duration)
penned = pen.contains(run.agents[:, :2, -1]).mean()
print(f"{penned:.0%} of the sheep are in the pen, simulated by their {'learnt' if files else 'true'} laws")

figure, axes = plt.subplot_mosaic("abcd;eeff", figsize=(10, 5.6), height_ratios=[2, 3], layout="constrained")
laws.plot([axes[name] for name in "abcd"])
forecast.plot(axes["e"])
scene = axes["f"]
for track in run.agents:
    scene.plot(*track[:2], color="C0", lw=0.4, alpha=0.6)
scene.plot(*run.agents[:, :2, -1].T, "o", color="C0", ms=3, label="sheep")
scene.plot(*run.leaders[0], color="C3", label="dog")
scene.fill(*pen.outline().T, color="C2", alpha=0.2, label="pen")
scene.set(xlabel="x (m)", ylabel="y (m)")
scene.set_aspect("equal", adjustable="datalim")
scene.legend(fontsize="small", frameon=False)
figure.savefig("flock.png", dpi=80)
