"""Design an LQR with python-control on a linearised model, and judge it on the agents."""

import control
import matplotlib.pyplot as plt
import numpy as np

import momentctl as mc

room = mc.Box([-2, -2], [2, 2])
swarm = mc.Swarm(
    room,
    interaction=lambda x, y: 0.5 * (y - x),
    leader_law=lambda x, y: (y - x) / (1 + 0.1 * np.sum((y - x) ** 2)),
    leaders=mc.SingleIntegrator(1),
    noise=0.3,
)
model = mc.reduce(swarm, mc.Legendre(room, 4))
target = np.array([0.5, 0.3])

rest = model.equilibrium(agents=np.random.default_rng(0).normal(target, 0.2, (300, 2)), leaders=[target])
system = model.linearize(rest, output=mc.Centroid())
centroid = system.C[:2]
gain, _, _ = control.lqr(system, 20 * centroid.T @ centroid, np.eye(2))

errors = {}
_, ax = plt.subplots(figsize=(6.4, 3.4), layout="constrained")
for name, feedback in {"LQR": gain, "leader parked at the target": 0 * gain}.items():
    agents = np.random.default_rng(1).normal([-0.5, -0.4], 0.2, (300, 2))
    leaders = [target]
    distances = [np.linalg.norm(agents.mean(axis=0) - target)]
    for k in range(15):
        u = -feedback @ rest.deviation(model.state(agents=agents, leaders=leaders))
        moved = swarm.simulate([0, 0.1], agents=agents, leaders=leaders, inputs=u, seed=k)
        agents = moved.agents[..., -1]
        leaders = moved.leaders[..., -1]
        distances.append(np.linalg.norm(agents.mean(axis=0) - target))
    ax.plot(0.1 * np.arange(16), distances, label=name)
    errors[name] = distances[-1]
    print(f"{name}: the agents' centroid is {errors[name]:.3f} from the target at t = 1.5")
ax.set(xlabel="time", ylabel="centroid's distance from the target", ylim=(0, None))
ax.legend()
ax.figure.savefig("lqr.png", dpi=110)
assert errors["LQR"] < errors["leader parked at the target"] / 3
