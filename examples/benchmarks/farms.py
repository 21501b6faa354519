"""Herd plants that are written apart from the package: the ducks of a farm, and scattered targets.

python examples/benchmarks/farms.py [part ...] [--seeds 10] [--explore]

One plan, from the start of seed 0, serves all seeds. With --explore there is no plan.
"""

import argparse
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

import momentctl as mc

sys.path.append(str(Path(__file__).parents[1]))
import ducks
import farm
import targets


def planned(model, goal, **task):
    """Return what the controller is given: a plan, which is the best attempt if none holds; or the goal itself."""
    if options.explore:
        return goal
    began = time.perf_counter()
    try:
        plan, verdict = mc.plan(model, goal, **task, time_limit=60), "holds"
    except mc.InfeasibleError as error:
        plan, verdict = error.best, "is INFEASIBLE"
    print(f"  the plan {verdict}, after {time.perf_counter() - began:.0f} s")
    return plan


def summary(times):
    finished = np.isfinite(times).sum()
    return f"{finished} of {len(times)} finish, at a median of {np.median(times):.1f} s: {np.round(times).tolist()}"


def step_times(seconds):
    return f"a step takes {1e3 * np.mean(seconds):.1f} ms on average, and at most {1e3 * max(seconds):.0f} ms"


@cache
def learnt():
    return farm.learnt_swarm(options.recordings)


def pen_ducks(duration, **layout):
    swarm = farm.form(layout.get("pond", ducks.POND), layout.get("fences", ducks.FENCES))
    swarm = swarm.replace(parameters=learnt().parameters, noise=learnt().noise)
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Mixture(6))
    first = ducks.Farm(0, **layout)
    goal = mc.Gather(mc.Box(*layout.get("pen", ducks.PEN)), share=0.9)
    task = planned(model, goal, agents=first.ducks, leaders=first.robots, duration=duration)
    mpc = farm.controller(model, task, explore=options.explore)
    times, seconds, clearances = [], [], []
    for seed in range(options.seeds):
        plant = ducks.Farm(seed, **layout)
        times.append(np.inf)
        mpc.reset()
        for step in farm.drive(plant, mpc, duration):
            seconds.append(step.seconds)
            if plant.penned >= 0.9:
                times[-1] = step.time + ducks.DT
                break
        clearances.append(plant.clearance)
    print(f"  {summary(times)}; the robots keep {min(clearances):.2f} from the walls; {step_times(seconds)}")


def finish(plant, herders, duration=60):
    """Return when 99% of the targets are in the goal, if the velocities are `herders(t, plant)`."""
    for t in np.arange(0, duration, targets.DT):
        plant.step(herders(t, plant))
        if plant.penned >= 0.99:
            return t + targets.DT
    return np.inf


def target_model(herders):
    def flee(x, y):
        r = np.sqrt(np.sum((x - y) ** 2) + 1e-6)
        return 3 * np.maximum(2.5 - r, 0) * (x - y) / r

    box = mc.Box([-targets.HALF_WIDTH] * 2, [targets.HALF_WIDTH] * 2)
    team = mc.SingleIntegrator(herders, targets.TOP_SPEED)
    swarm = mc.Swarm(box, leader_law=flee, noise=np.sqrt(2), leaders=team, closed=True)
    return mc.reduce(swarm, mc.Legendre(box, 2), mc.Mixture(6))


GOAL = mc.Gather(mc.Ball([0, 0], targets.GOAL_RADIUS), share=0.99)


def herd_targets(count, herders):
    """Print the times of the controller and of the published rule, and return how many of the former are finite."""
    print(f"{count} targets, {herders} herders")
    model = target_model(herders)
    first = targets.Targets(0, count, herders)
    task = planned(model, GOAL, agents=first.targets, leaders=first.herders, duration=60)
    mpc = mc.MPC(model, task, horizon=10, dt=targets.DT, explore=options.explore)
    seconds = []

    def ours(t, plant):
        step = mpc.step(t, agents=plant.targets, leaders=plant.herders)
        seconds.append(step.seconds)
        return step.input

    for name, rule in (("published rule", lambda t, plant: plant.published_rule()), ("momentctl", ours)):
        times = [finish(targets.Targets(seed, count, herders), rule) for seed in range(options.seeds)]
        print(f"  {name}: {summary(times)}", flush=True)
    print(f"  {step_times(seconds)}")
    return np.isfinite(times).sum()


def fewest():
    """Take herders away from 200 targets until fewer than eight drives in ten finish."""
    herders = 13
    while herd_targets(200, herders) >= 0.8 * options.seeds:
        herders -= 1


def scaling():
    """Time a step for several sizes. A deadline keeps the first step from tuning."""
    for count, herders in [(50, 5)] if options.quick else [(50, 5), (100, 10), (200, 10), (100, 20), (200, 20)]:
        plant = targets.Targets(0, count, herders)
        mpc = mc.MPC(target_model(herders), GOAL, horizon=10, dt=targets.DT, explore=True, deadline=10)
        steps = []
        for t in targets.DT * np.arange(100):
            steps.append(mpc.step(t, agents=plant.targets, leaders=plant.herders))
            plant.step(steps[-1].input)
        print(f"{count} targets, {herders} herders: {step_times([step.seconds for step in steps[1:]])}")


# A pen whose gate faces away from the flock, with a narrow passage behind it.
CORRIDOR = {
    "pond": ((20, 6), 2.5),
    "pen": ((12, 16), (19, 21)),
    "fences": [
        ((11.9, 15.9), (19.1, 16.1)),
        ((11.9, 20.9), (19.1, 21.1)),
        ((11.9, 16), (12.1, 21)),
        ((18.9, 16), (19.1, 17.3)),
        ((18.9, 19.8), (19.1, 21)),
    ],
}
PARTS = {
    "farm": lambda: pen_ducks(90),
    "groups": lambda: pen_ducks(180, groups=ducks.THREE_GROUPS),
    "corridor": lambda: pen_ducks(150, **CORRIDOR),
    "corner": lambda: pen_ducks(150, groups=[(3, 3)], robots=[(10, 6, 3), (8, 10, 3)]),
    "targets": lambda: [herd_targets(*sizes) for sizes in [(7, 2), (200, 20), (200, 14)]],
    "fewest": fewest,
    "scaling": scaling,
}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"some of {list(PARTS)}")
parser.add_argument("--seeds", type=int, default=10)
parser.add_argument("--recordings", type=int, default=100, help="the seed of the first of the four")
parser.add_argument("--explore", action="store_true")
parser.add_argument("--quick", action="store_true")
options = parser.parse_args()
for name in options.parts or (["scaling"] if options.quick else PARTS):
    print(name, flush=True)
    PARTS[name]()
