"""Plan a crowd's way round an obstacle, replay the plan on the agents, and then follow it by MPC."""

import sys

import numpy as np

import momentctl as mc

quick = "--quick" in sys.argv
swarm = mc.cases.crowd()
model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2 if quick else 4), mc.Quadrature())
crowd = np.random.default_rng(0).normal(-1.1, 0.1, (100 if quick else 1000, 2))
start = {"agents": crowd, "leaders": 0.6 * mc.cases.crowd_corners() - 1.1, "duration": 6}

disc, target = mc.Ball([0, 0], 0.35), mc.Reach(mc.Centroid(), [1.1, 1.1])
constraints = [mc.Avoid(disc), mc.Separation(0.3)]
plan = mc.plan(model, [target], **start, constraints=constraints, steps=15 if quick else 30)
print(plan)

options = {"horizon": 20, "dt": 0.1, "constraints": constraints}
runs = {
    "Open loop": swarm.simulate(np.linspace(0, 6, 301), agents=crowd, leaders=plan),
    "MPC on the plan": mc.closed_loop(swarm, mc.MPC(model, plan, **options), **start),
}
if not quick:
    runs["MPC on the target"] = mc.closed_loop(swarm, mc.MPC(model, [target], **options), **start)
for name, run in runs.items():
    miss = np.linalg.norm(run.measure(mc.Centroid())[:, -1] - 1.1)
    share = max(disc.contains(agents.T).mean() for agents in run.agents.T)
    check = mc.check_path(swarm, mc.Waypoints(run.time, run.leaders, smooth=False), np.linspace(0, 6, 601), constraints)
    print(
        f"{name}: misses by {miss:.4f}, at most {share:.1%} in the disc, {len(check.violations)} leader limits broken"
    )
plan.plot()[0].figure.savefig("detour.png", dpi=110)
