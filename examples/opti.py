"""Use `model.dynamics` in a CasADi Opti problem of your own, and judge the answer on the agents."""

import casadi as ca
import numpy as np

import momentctl as mc

line = mc.Box(-3, 3)
swarm = mc.Swarm(
    line,
    interaction=lambda x, y: 0.3 * np.exp(-((x - y) ** 2)) * (x - y),
    leader_law=lambda x, y: np.tanh(y - x),
    leaders=mc.SingleIntegrator(1),
)
model = mc.reduce(swarm, mc.Legendre(line, 5), mc.Quadrature(nodes=4))
agents = np.random.default_rng(0).uniform(-1.5, -0.5, (300, 1))
leaders = [[-1.0]]
start = model.state(agents=agents, leaders=leaders)
target = 1.0
steps = 20
dt = 0.2

opti = ca.Opti()
x = opti.variable(model.state_size, steps + 1)
u = opti.variable(model.input_size, steps)
opti.subject_to(x[:, 0] == start)
for k in range(steps):  # The implicit midpoint rule.
    opti.subject_to(x[:, k + 1] == x[:, k] + dt * model.dynamics((x[:, k] + x[:, k + 1]) / 2, u[:, k]))
opti.subject_to(opti.bounded(-1.5, u, 1.5))
opti.subject_to(model.output(mc.Centroid())(x[:, -1]) == target)
opti.minimize(ca.sumsqr(u))
opti.set_initial(x, np.tile(start[:, None], steps + 1))
opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})

inputs = opti.solve().value(u)
time = np.linspace(0, steps * dt, steps + 1)
path = mc.Waypoints(time, (np.append(0, dt * np.cumsum(inputs)) + leaders)[:, None], smooth=False)
run = swarm.simulate(time, agents=agents, leaders=path)
miss = abs(run.agents[:, 0, -1].mean() - target)
print(f"The agents' centroid ends {miss:.1e} from the target")
run.plot().figure.savefig("opti.png", dpi=100)
assert miss < 5e-3
