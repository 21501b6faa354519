"""Herding in closed loop, on simulated agents: exploring, following a plan, dodging a disc, keeping off a fence.

python examples/benchmarks/closed_loops.py [case ...] [--seeds 10] [--quick]
"""

import argparse

import numpy as np

import momentctl as mc

PEN = mc.Ball([6, 0], 1.5)
WEAKER = {"fear": 1.2}


def penned(run):
    """Return whether 95% of the flock ends in the pen, and a line about the run."""
    shares = np.array([PEN.contains(agents).mean() for agents in run.agents.transpose(2, 0, 1)])
    first = f"95% from t = {run.time[np.argmax(shares >= 0.95)]:g}" if shares.max() >= 0.95 else "never 95%"
    changes = np.linalg.norm(np.diff(run.inputs, axis=1), axis=0).sum()
    steps = f"mean step {1e3 * run.step_times.mean():.1f} ms"
    return shares[-1] >= 0.95, f"{shares[-1]:.1%} penned, {first}, inputs change by {changes:.0f} in all, {steps}"


def explore(seed, quick):
    """The dogs start on the wrong side, and the controller has no plan."""
    problem = mc.cases.pen("wrong side", seed=seed)
    mpc = mc.MPC(problem.model, problem.goals, horizon=40, dt=0.25, explore=True, seed=seed)
    return penned(mc.closed_loop(problem.swarm, mpc, **problem.start, duration=0.5 if quick else 35))


def sample(seed, quick):
    """The same with a second goal, so that each step samples waypoints in place of a steering law."""
    problem = mc.cases.pen("wrong side", seed=seed)
    goals = [*problem.goals, mc.Track(mc.Centroid(), [6, 0], weight=0.1)]
    mpc = mc.MPC(problem.model, goals, horizon=40, dt=0.25, explore=True, seed=seed)
    return penned(mc.closed_loop(problem.swarm, mpc, **problem.start, duration=0.5 if quick else 35))


def filtered(seed, quick):
    """Follow the gate's plan, seeing 50 of 500 noisy sheep. A Kalman filter finds the dogs 20% weaker."""
    problem = mc.cases.pen("gate", noise=0.1)
    start = {"agents": np.random.default_rng(seed).normal(0, 0.35, (500, 2)), "leaders": problem.leaders}
    plan = mc.plan(problem.model, problem.goals, **start, duration=35, seed=seed)
    mpc = mc.MPC(problem.model, plan, horizon=20, dt=0.25, estimator=mc.KalmanFilter(parameters={"fear": 0.5}))
    run = mc.closed_loop(problem.swarm.replace(parameters=WEAKER), mpc, **start, duration=35, seen=50, seed=seed)
    done, line = penned(run)
    fear = run.parameters["fear"][-1]
    return done and abs(fear / WEAKER["fear"] - 1) <= 0.1, f"{line}, fear {fear:.3f}"


def disc(seed, quick):
    """A disc sets off at t = 2, unannounced, through a crowd that holds its place. Seed 0 meets it head on."""
    rng = np.random.default_rng(seed)
    angle, miss, speed = rng.uniform([0, -0.2, 0.4], [2 * np.pi, 0.2, 0.8]) if seed else (0, 0, 0.5)
    heading = np.array([np.cos(angle), np.sin(angle)])
    cart = mc.Avoid(mc.Ball(-1.6 * heading + miss * heading[::-1] * [-1, 1], 0.35))

    def path(t):
        return speed * max(t - 2, 0) * heading

    swarm = mc.cases.crowd()
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 4), mc.Quadrature())
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [0, 0])], horizon=20, dt=0.1, constraints=[cart])
    agents, leaders, inside = rng.normal(0, 0.15, (300, 2)), 0.6 * mc.cases.crowd_corners(), 0.0
    for k in range(130):
        time = 0.1 * (k + np.linspace(0, 1, 5))
        if k == 20:
            mpc.update(cart, path=path)
        step = mpc.step(time[0], agents=agents, leaders=leaders)
        run = swarm.advance(time, agents, leaders, step.input, rng)
        inside = max(inside, *(cart.region.contains(run.agents[..., i] - path(t)).mean() for i, t in enumerate(time)))
        agents, leaders = run.agents[..., -1], run.leader_states[..., -1]
    offset = np.linalg.norm(agents.mean(axis=0))
    return inside <= 0.01 and offset <= 0.02, f"at most {inside:.1%} inside, back within {offset:.1g}"


def fence(seed, quick):
    """The dogs press the flock towards a fence that it must avoid. Tracking the centroid does not find the gate."""
    gate = mc.cases.pen("gate", seed=seed)
    swarm = gate.swarm.replace(walls=[])
    model = mc.reduce(swarm, gate.model.kernels, mc.Quadrature())
    options = {"constraints": [mc.Avoid(part) for part in gate.swarm.walls], "on_failure": "fallback"}
    mpc = mc.MPC(model, [mc.Track(mc.Centroid(), [6, 0])], horizon=20, dt=0.25, **options)
    run = mc.closed_loop(swarm, mpc, agents=gate.agents, leaders=[[-2, 0.7], [-2, -0.7]], duration=20)
    unsolved = sum(status != "solved" for status in run.status)
    return not unsolved, f"{unsolved} steps not solved, the centroid ends at {run.agents[:, 0, -1].mean():.2f}"


CASES = {"explore": explore, "sample": sample, "filter": filtered, "disc": disc, "fence": fence}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {list(CASES)}; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for name in ["explore"] if options.quick else options.cases or CASES:
        successes, seeds = 0, 1 if options.quick else options.seeds
        for seed in range(seeds):
            try:
                done, line = CASES[name](seed, options.quick)
            except mc.SolverError as error:
                done, line = False, str(error)
            successes += done
            print(f"{name}, seed {seed}: {line}{'' if done else '  MISSED'}", flush=True)
        print(f"{name}: {successes} of {seeds}")
