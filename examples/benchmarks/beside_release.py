"""Time today's code beside a release, in turn and in one run, on one thread.

The release is unpacked from git. Each case runs in a fresh process for each version. A step is timed from the measured
agents to the input, between simulations of the agents, so it finds the processor's caches cold as it would in use.
Only the case "warm" takes its steps one after another.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

RELEASE = "220749c"
ROOT = Path(__file__).parents[2]

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402

import momentctl as mc  # noqa: E402

CROWD = mc.cases.crowd()
CORNERS = mc.cases.crowd_corners()
DISC = mc.Ball([0, 0], 0.35)
TARGET = mc.Reach(mc.Centroid(), [1.1, 1.1])


class TimedMPC(mc.MPC):
    """A controller that keeps the time of each step."""

    def __init__(self, *arguments, **options):
        began = perf_counter()
        super().__init__(*arguments, **options)
        self.set_up = perf_counter() - began
        self.times = []

    def step(self, *arguments, **options):
        began = perf_counter()
        result = super().step(*arguments, **options)
        self.times.append(perf_counter() - began)
        return result

    def report(self, quality):
        return {"set-up": self.set_up, "times": self.times, "quality": quality}


def figure_of_eight(t):
    return np.array([0.7 * np.sin(0.6 * t), 0.5 * np.sin(1.2 * t)])


def projected(degree):
    leader_kernels = mc.Legendre(CROWD.domain, 7)
    return mc.reduce(CROWD, mc.Legendre(CROWD.domain, degree), mc.Projection(leader_kernels=leader_kernels))


def detour_start(size):
    agents = np.random.default_rng(size.seed).normal(-1.1, 0.1, (size.agents, 2))
    return {"agents": agents, "leaders": 0.6 * CORNERS - 1.1, "duration": 6 * size.share}


def nodes(size):
    return mc.reduce(CROWD, mc.Legendre(CROWD.domain, size.degree), mc.Quadrature())


def shared_plan(name, *arguments, **options):
    """Return the plan that the first version to ask for it has made, so that both follow the same."""
    if "SHARED_PLANS" not in os.environ:
        return mc.plan(*arguments, **options)
    path = Path(os.environ["SHARED_PLANS"], f"{name}.npz")
    if not path.exists():
        mc.plan(*arguments, **options).save(path)
    return mc.load(path)


def most_inside(regions, run):
    return max(region.contains(agents.T).mean() for region in regions for agents in run.agents.T)


def eight(size, extra_degree=0, horizon=20, warm=False):
    goal = mc.Track(mc.Centroid(), figure_of_eight)
    mpc = TimedMPC(projected(size.degree + extra_degree), [goal], horizon=horizon, dt=0.1)
    agents = np.random.default_rng(size.seed).uniform(-1.5, 1.5, (size.agents, 2))
    run = mc.closed_loop(CROWD, mpc, agents=agents, leaders=CORNERS, duration=10 * size.share)
    if warm:
        # The same steps again, with no simulation between them.
        mpc.reset()
        mpc.times.clear()
        for k, t in enumerate(run.time[:-1].tolist()):
            mpc.step(t, agents=run.agents[..., k].copy(), leaders=run.leaders[..., k].copy())
    return mpc.report(f"RMS {run.rms(after=2 * size.share):.4f}")


def detour(size, constrained=True, followed=False, deadline=None):
    constraints = [mc.Avoid(DISC), mc.Separation(0.3)] if constrained else []
    model = nodes(size)
    goals = (
        shared_plan("detour", model, [TARGET], **detour_start(size), constraints=constraints) if followed else [TARGET]
    )
    mpc = TimedMPC(model, goals, horizon=20, dt=0.1, constraints=constraints, deadline=deadline)
    run = mc.closed_loop(CROWD, mpc, **detour_start(size))
    quality = f"RMS {run.rms():.2f}, misses by {np.linalg.norm(run.agents[..., -1].mean(axis=0) - 1.1):.4f}"
    if constrained:
        path = mc.Waypoints(run.time, run.leaders, smooth=False)
        check = mc.check_path(CROWD, path, np.linspace(0, run.time[-1], 601), constraints)
        quality += f", {most_inside([DISC], run):.1%} inside, {len(check.violations)} limits broken"
    return mpc.report(quality)


def filtered(size):
    """The README's controller: it sees 50 of 500 sheep, which fear the dogs less than it thinks."""
    problem = mc.cases.pen("gate", noise=0.1)
    swarm = problem.swarm
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, 3), mc.Mixture(4))
    agents = np.random.default_rng(size.seed).normal(0, 0.35, (size.agents // 2, 2))
    start = {"agents": agents, "leaders": [[2, 0.7], [2, -0.7]], "duration": 35}
    found = shared_plan("filtered", model, list(problem.goals), **start)
    mpc = TimedMPC(model, found, horizon=20, dt=0.25, estimator=mc.KalmanFilter(parameters={"fear": 0.5}))
    run = mc.closed_loop(swarm.replace(parameters={"fear": 1.2}), mpc, **start, seen=50)
    return mpc.report(f"{problem.goals[0].region.contains(run.agents[..., -1]).mean():.1%} penned")


def many(size):
    """Forty leaders, over a horizon of 200."""
    swarm = mc.cases.crowd(mc.SingleIntegrator(40, max_input=1.5), strength=0.1)
    closure = mc.Projection(leader_kernels=mc.Legendre(swarm.domain, 7))
    model = mc.reduce(swarm, mc.Legendre(swarm.domain, size.degree), closure)
    mpc = TimedMPC(model, [mc.Track(mc.Centroid(), figure_of_eight)], horizon=200, dt=0.1)
    angles = 2 * np.pi * (np.arange(40) + 0.5) / 40
    leaders = np.sqrt(2) * np.column_stack([np.cos(angles), np.sin(angles)])
    agents = np.random.default_rng(size.seed).uniform(-1, 1, (size.agents // 10, 2))
    return mpc.report(f"RMS {mc.closed_loop(swarm, mpc, agents=agents, leaders=leaders, duration=2).rms(after=1):.4f}")


def pen(size):
    """Two dogs drive a flock at a fence. Tracking the centroid does not find the gate, so the rows bind for good."""

    def huddle(x, y):
        return 0.5 * (y - x) * (1 - 3 / (1 + 4 * np.sum((x - y) ** 2)))

    def flee(x, y):
        r = np.sqrt(np.sum((x - y) ** 2) + 0.01)
        return 1.5 * np.exp(-r) * (x - y) / r

    field = mc.Box([-8, -8], [10, 8])
    swarm = mc.Swarm(field, interaction=huddle, leader_law=flee, leaders=mc.SingleIntegrator(2, max_input=2))
    fence = [mc.Box([2.8, -8], [3.2, 1.5]), mc.Box([2.8, 4.5], [3.2, 8])]
    model = mc.reduce(swarm, mc.Legendre(field, 3), mc.Quadrature())
    options = {"horizon": 20, "dt": 0.25, "constraints": [mc.Avoid(part) for part in fence], "on_failure": "fallback"}
    mpc = TimedMPC(model, [mc.Track(mc.Centroid(), [6, 0])], **options)
    agents = np.random.default_rng(size.seed).normal(0, 0.35, (100, 2))
    run = mc.closed_loop(swarm, mpc, agents=agents, leaders=[[-2, 0.7], [-2, -0.7]], duration=8 * size.share)
    return mpc.report(f"RMS {run.rms():.2f}, {most_inside(fence, run):.1%} inside")


def million(size):
    mpc = TimedMPC(projected(size.degree), [mc.Track(mc.Centroid(), [0, 0])], horizon=20, dt=0.1)
    agents = np.random.default_rng(size.seed).uniform(-0.3, 0.3, (1000 * size.agents, 2))
    for k in range(max(round(30 * size.share), 2)):
        step = mpc.step(0.1 * k, agents=agents, leaders=CORNERS)
    return mpc.report(f"last input {np.linalg.norm(step.input):.4f}")


def plan(size):
    """The whole call, with compiling, search, polish and replay."""
    model = nodes(size)
    start = detour_start(size) | {"duration": 6}
    began = perf_counter()
    found = mc.plan(model, [TARGET], **start, constraints=[mc.Avoid(DISC), mc.Separation(0.3)])
    seconds = perf_counter() - began
    quality = f"cost {found.cost:.4f}, {most_inside([DISC], found.replay):.1%} inside, optimal {found.optimal}"
    return {"times": [seconds], "quality": quality}


def simulate(size):
    """The first call, with compiling."""
    agents = np.random.default_rng(size.seed).uniform(-1.5, 1.5, (size.agents, 2))
    began = perf_counter()
    run = CROWD.simulate(np.linspace(0, 10 * size.share, 101), agents=agents, leaders=mc.cases.crowd_path)
    seconds = perf_counter() - began
    return {"times": [seconds], "quality": f"ends at {run.agents[..., -1].mean(axis=0).round(5).tolist()}"}


def noisy(size):
    """The README's flock, driven at its fence sample after sample, as a closed loop simulates it."""
    swarm = mc.cases.pen("gate", noise=0.1).swarm
    rng = np.random.default_rng(size.seed)
    agents, dogs, times = rng.normal(0, 0.35, (size.agents // 2, 2)), np.array([[-2, 0.7], [-2, -0.7]]), []
    for t in np.arange(0, 20 * size.share, 0.25):
        began = perf_counter()
        run = swarm.advance([t, t + 0.25], agents, dogs, np.array([0.2, 0, 0.2, 0]), rng)
        times.append(perf_counter() - began)
        agents, dogs = run.agents[..., -1], run.leader_states[..., -1]
    return {"times": times, "quality": f"ends at {agents.mean(axis=0).round(2).tolist()}"}


def herd(size):
    """Plans through the gate under noise, of which only the first compiles."""
    problem = mc.cases.pen("gate", noise=0.1)
    times = []
    for seed in range(size.seed, size.seed + 5):
        began = perf_counter()
        found = problem.plan(seed=seed)
        times.append(perf_counter() - began)
    return {"times": times, "quality": f"last cost {found.cost:.1f}"}


CASES = {
    "eight": eight,
    "warm": partial(eight, warm=True),
    "eight36": partial(eight, extra_degree=3),
    "horizon200": partial(eight, horizon=200),
    "free": partial(detour, constrained=False),
    "detour": detour,
    "followed": partial(detour, followed=True),
    "filtered": filtered,
    "many": many,
    "pen": pen,
    "million": million,
    "plan": plan,
    "simulate": simulate,
    "noisy": noisy,
    "herd": herd,
}
QUICK_CASES = ["eight", "detour", "pen", "million"]


def unpack_release(release, folder):
    """Return whether the release could be written to `folder`. A shallow clone or an archive does not hold it."""
    try:
        archive = subprocess.run(["git", "archive", release, "momentctl"], cwd=ROOT, capture_output=True, timeout=60)
    except OSError:
        return False
    if archive.returncode:
        return False
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            target = Path(folder, member.name)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(tar.extractfile(member).read())
    return True


def measure(source, cases, arguments):
    """Return the results of `cases`, from a fresh process that imports momentctl from the folder `source`."""
    command = [sys.executable, __file__, *cases, "--worker", f"--seed={arguments.seed}", f"--agents={arguments.agents}"]
    command += ["--quick"] if arguments.quick else []
    environment = os.environ | {"PYTHONPATH": str(source)}
    if arguments.quick or arguments.no_compiler:
        environment["MOMENTCTL_COMPILE"] = "0"
    result = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, timeout=1800, check=True)
    imported, results = json.loads(result.stdout)
    assert Path(imported).resolve().is_relative_to(Path(source).resolve()), f"{imported} is not in {source}"
    return results


def quickest(results):
    """Return the first of `results` with each step's least time. All do the same work, but a machine's speed drifts."""
    return results[0] | {"times": np.min([result["times"] for result in results], axis=0)}


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def print_rows(case, results, release):
    statistics = {name: [f(result["times"]) for f in (np.median, np.mean, np.max)] for name, result in results.items()}
    for name, result in results.items():
        cells = [duration(value) for value in statistics[name]]
        if name == "today" and release in results:
            ratios = np.divide(statistics[release], statistics[name])
            cells = [f"{cell} ({ratio:.1f}×)" for cell, ratio in zip(cells, ratios, strict=True)]
        set_up = duration(result["set-up"]) if "set-up" in result else ""
        print("|", " | ".join([case, name, set_up, *cells, result["quality"]]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few steps of small models, as a smoke test")
    parser.add_argument("--no-compiler", action="store_true", help="run both versions without a C compiler")
    parser.add_argument("--release", default=RELEASE, help="its commit; by default that of the last")
    parser.add_argument("--rounds", type=int, default=3, help="how often the two versions take turns")
    parser.add_argument("--seed", type=int, default=0, help="of the agents' start")
    parser.add_argument("--agents", type=int, default=1000, help="fewer are quicker to simulate without a compiler")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    cases = arguments.cases or (QUICK_CASES if arguments.quick else list(CASES))
    if arguments.worker:
        size = (
            {"agents": 20, "degree": 2, "share": 0.02}
            if arguments.quick
            else {"agents": arguments.agents, "degree": 4, "share": 1}
        )
        print(
            json.dumps([mc.__file__, [CASES[case](argparse.Namespace(**size, seed=arguments.seed)) for case in cases]])
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SHARED_PLANS"] = folder
        sources = {arguments.release: folder, "today": ROOT}
        if not unpack_release(arguments.release, folder):
            print(f"git does not have {arguments.release} here, so today's code runs alone.")
            del sources[arguments.release]
        print("| Case | Code | Set-up | Median | Mean | Worst | Result |")
        print("| --- " * 7 + "|")
        for group in [cases] if arguments.quick else [[case] for case in cases]:
            rounds = [
                {name: measure(source, group, arguments) for name, source in sources.items()}
                for _ in range(1 if arguments.quick else arguments.rounds)
            ]
            for index, case in enumerate(group):
                print_rows(
                    case,
                    {name: quickest([each[name][index] for each in rounds]) for name in sources},
                    arguments.release,
                )


if __name__ == "__main__":
    main()
