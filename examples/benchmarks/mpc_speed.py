"""Steer 1,000 agents along a figure of eight, with momentctl and with its peers, on one thread each.

A step is timed from the measured agents to the input. do-mpc comes with `pip install ".[benchmark]"`.
"""

import argparse
import os
from functools import partial
from importlib.util import find_spec
from time import perf_counter
from unittest.mock import patch

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import peers  # noqa: E402

import momentctl as mc  # noqa: E402

SWARM = mc.cases.crowd()
ROOM = SWARM.domain
QUICK_ROWS = ["momentctl, neither", "do-mpc", "fatrop"]


def eight(t):
    return np.array([0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])


def ours(model, compiler=True, **options):
    with patch.dict(os.environ, {} if compiler else {"MOMENTCTL_COMPILE": "0"}):
        goals = [mc.Track(mc.Centroid(), eight)]
        mpc = mc.MPC(model, goals, horizon=peers.HORIZON, dt=peers.DT, effort=peers.EFFORT, **options)
    return lambda t, agents, leaders: mpc.step(t, agents=agents, leaders=leaders).input


def peer(build):
    def controller(model):
        step = build(model, model.output(mc.Centroid()), eight)
        return lambda t, agents, leaders: step(t, model.state(agents, leaders))

    return controller


def run(build, degree, steps):
    """Return the set-up time, the step times, and the centroid's error after each step."""
    model = mc.reduce(SWARM, mc.Legendre(ROOM, degree), mc.Projection(leader_kernels=mc.Legendre(ROOM, 7)))
    began = perf_counter()
    controller = build(model)
    set_up, times, errors = perf_counter() - began, [], []
    agents, leaders = np.random.default_rng(0).uniform(-1.5, 1.5, (1000, 2)), mc.cases.crowd_corners()
    for t in peers.DT * np.arange(steps):
        began = perf_counter()
        inputs = controller(t, agents, leaders)
        times.append(perf_counter() - began)
        moved = SWARM.simulate([t, t + peers.DT], agents=agents, leaders=leaders, inputs=inputs, tolerance=1e-5)
        agents, leaders = moved.agents[..., -1], np.clip(moved.leaders[..., -1], ROOM.lower, ROOM.upper)
        errors.append(np.linalg.norm(agents.mean(axis=0) - eight(t + peers.DT)))
    return set_up, np.array(times), np.array(errors)


def rms(errors):
    return f"{np.sqrt(np.mean(errors**2)):.4f}" if len(errors) else "-"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two steps on six moments, as a smoke test")
    parser.add_argument("--degrees", type=int, nargs="+", default=[4, 7], help="4 gives 15 moments and 7 gives 36")
    parser.add_argument("--skip", nargs="+", default=[], help="controllers to leave out")
    arguments = parser.parse_args()
    # The controller, and its steps on the small and on the large model. Slow ones stop at t = 3.
    rows = {
        "momentctl": (ours, 100, 100),
        "momentctl, no offset": (lambda model: ours(model, offset_gain=0), 100, 100),
        "momentctl, no compiler": (lambda model: ours(model, compiler=False), 100, 100),
        "momentctl, neither": (lambda model: ours(model, compiler=False, offset_gain=0), 100, 100),
        "do-mpc": (peer(peers.do_mpc), 100, 30),
        "fatrop": (peer(peers.fatrop), 100, 30),
        "fatrop, implicit Euler": (peer(partial(peers.fatrop, slopes=peers.IMPLICIT_EULER)), 100, 30),
        "python-control": (peer(peers.python_control), 30, 3),
    }
    if find_spec("do_mpc") is None:
        arguments.skip.append("do-mpc")
        print("do-mpc is not installed, and is left out.")
    print("| Moments | Controller | Set-up | Median step | Worst step | Ratio | RMS, t 2 to 3 | RMS, t 2 to 10 |")
    print("| --- " * 8 + "|")
    for degree in [2] if arguments.quick else arguments.degrees:
        base = None
        for name, (build, *counts) in rows.items():
            if name in arguments.skip or (arguments.quick and name not in QUICK_ROWS):
                continue
            set_up, times, errors = run(build, degree, 2 if arguments.quick else counts[degree > 4])
            base = base or np.median(times)
            cells = [(degree + 1) * (degree + 2) // 2, name, f"{set_up:.1f} s", f"{1e3 * np.median(times):,.1f} ms"]
            cells += [f"{1e3 * times.max():,.0f} ms", f"{np.median(times) / base:,.0f}", rms(errors[19:30])]
            print("|", " | ".join(map(str, [*cells, rms(errors[19:] if len(errors) == 100 else [])])), "|", flush=True)


if __name__ == "__main__":
    main()
