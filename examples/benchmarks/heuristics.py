"""Turn off one heuristic of the planner or the solvers at a time, on the cases where it acts.

python examples/benchmarks/heuristics.py [heuristic ...] [--seeds 10] [--quick]
"""

import argparse
import re
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import closed_loops
import herding
import numpy as np
from laws import drivers, evacuation

import momentctl as mc
from momentctl.cases.problem import Problem
from momentctl.native import workspace


def detour():
    """Return the task of leading the paper's crowd round a disc, with unicycles and on six nodes."""
    swarm = mc.cases.crowd(mc.Unicycle(4, [1.5, 3]))
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 2), mc.Quadrature())
    agents = np.random.default_rng(0).normal(-1.1, 0.1, (200, 2))
    options = {"constraints": [mc.Avoid(mc.Ball([0, 0], 0.35)), mc.Separation(0.3)], "steps": 15}
    goals = (mc.Reach(mc.Centroid(), [1.1, 1.1]),)
    return Problem(model, goals, agents, 0.6 * mc.cases.crowd_corners() - 1.1, 6, options)


def arrived(problem, plan):
    miss = np.linalg.norm(herding.final_agents(problem, plan).mean(axis=0) - 1.1)
    return miss < 0.02 and plan.agreed, {"miss": miss, "error of the model": plan.error}


def held(problem, plan):
    """One draw of the noise tells plans apart too poorly, so this replays each open loop under eight."""
    start = {"agents": problem.agents, "leaders": plan, "step": 0.1}
    ends = [problem.swarm.simulate([0, plan.duration], **start, seed=1000 + k).agents[..., -1] for k in range(8)]
    share = np.mean([problem.goals[0].region.contains(agents).mean() >= 0.95 for agents in ends])
    return share == 1, {"share of replays that hold": share, "with feedback": plan.needs_feedback}


def obstacle():
    """Return the task of pulling a crowd past a disc, by a law that is fast against the steps."""
    room = mc.Box([-2, -2], [2, 2])
    swarm = mc.Swarm(room, leader_law=lambda x, y: 3 * (y - x), leaders=mc.SingleIntegrator(1, max_input=1.5))
    agents = np.random.default_rng(0).normal([-1, 0.1], 0.05, (20, 2))
    options = {"constraints": [mc.Avoid(mc.Ball([0, 0], 0.3))], "steps": 10, "effort": 0.01}
    goals = (mc.Track(mc.Centroid(), [1, 0]),)
    return Problem(mc.reduce(swarm, mc.Legendre(room, 2)), goals, agents, np.array([[-1, 0.1]]), 2, options)


def optimal(problem, plan):
    return plan.optimal, {"cost": plan.cost}


def driven(problem, plan):
    distance = plan.measure(drivers.goal.output)[0, -1]
    return distance < 0.6, {"mean squared distance": distance}


def hall():
    return Problem(evacuation.model, (mc.Gather(evacuation.DOOR),), **evacuation.start(0), duration=30)


def emptied(problem, plan):
    left = plan.measure(mc.Share(evacuation.DOOR))[0]
    return left[-1] > 0.949, {"time until 95% are out": plan.time[(left > 0.949).argmax()]}


herding.CASES["drivers"] = (lambda: Problem(drivers.model, (drivers.goal,), **drivers.start(0), duration=10), driven)
herding.CASES["hall"] = (hall, emptied)
herding.CASES["obstacle"] = (obstacle, optimal)
herding.CASES["zigzag-optimal"] = (herding.CASES["zigzag"][0], optimal)
herding.CASES["detour"] = (detour, arrived)
herding.CASES["wrong-side-held"] = (herding.CASES["wrong-side-noisy"][0], held)
LOOPS = closed_loops.CASES

# For each heuristic: what is replaced, by what, and the cases.
HEURISTICS = {
    "routes": ("search.tournament.Tournament._with_routes", lambda self, sampler, islands: islands, ["veldman-4"]),
    "fewer": ("trajectory.confirmation._HARD_DRAWS", 0, ["wrong-side-noisy"]),
    "states": ("solvers.gauss_newton._STATE_DAMPING", 0.0, ["veldman-4"]),
    "contact": ("search.sampler._CONTACT_PRICE", 0.0, ["zigzag-optimal"]),
    "stand-off": ("trajectory.polish._STAND_OFFS", (0,), ["wrong-side-held"]),
    "reserve": ("problem.gathering._RESERVE", 0.0, ["opinions"]),
    "grid": ("search.tournament._MOST_REFINEMENT", 1, ["veldman-2"]),
    "swinging": ("dynamics.leaders.Team.swings", False, ["drivers"]),
    "waiting": ("problem.gathering._waiting", lambda swarm: 0.0, ["hall"]),
    "formation": ("trajectory.polish._STIFFNESSES", (), ["detour"]),
    "glance": ("trajectory.planner.Planner._meets_goals", lambda self, local: False, ["synchronisation"]),
    "refinement": ("REFINEMENT", 1.0, ["obstacle"]),
    "avert": ("LOST_RESERVE", 1e300, ["fence"]),
    "sidesteps": ("SIDESTEP_SIZE", 0.0, ["disc"]),
    "hysteresis": ("mpc.exploring._CLEARLY_BETTER", 0.0, ["sample"]),
}


def replaced(target, stand_in):
    """Return a context in which a name in the package's Python, or a constant of its C, is `stand_in`."""
    if not target.isupper():
        return patch(f"momentctl.{target}", stand_in)
    original = workspace.program_source
    defined = rf"(?m)(?<=^#define {target} ).*"
    return patch.object(workspace, "program_source", lambda name: re.sub(defined, repr(stand_in), original(name)))


def run(case, label, seeds):
    if case not in LOOPS:
        herding.report(label, [herding.trial(case, seed) for seed in seeds])
        return
    failed = []
    for seed in seeds:
        try:
            passed, line = LOOPS[case](seed, False)
        except mc.SolverError as error:
            passed, line = False, str(error)
        print(f"  seed {seed}: {line}")
        failed += [seed] * (not passed)
    print(f"{label}: {len(seeds) - len(failed)} of {len(seeds)} pass (failed: {failed})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(HEURISTICS)}")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(HEURISTICS):
        parser.error(f"unknown heuristics {sorted(unknown)}")
    warnings.simplefilter("ignore", mc.AccuracyWarning)
    for name in options.names or (["refinement"] if options.quick else HEURISTICS):
        target, stand_in, cases = HEURISTICS[name]
        for case in cases:
            for word, setting in (("with", nullcontext()), ("without", replaced(target, stand_in))):
                with setting:
                    run(case, f"{case} {word} {name}", range(1 if options.quick else options.seeds))
