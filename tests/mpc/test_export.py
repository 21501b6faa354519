"""The exported controller, built alone: against Python's inputs, on bad input, and on simulated agents."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import momentctl as mc
from examples import ducks
from tests.mpc.exported import SECONDS, STRICT, build, running
from tests.mpc.test_saving import START, controller, inputs, measurements
from tests.mpc.test_steering import duck_model
from tests.native.compilers import needs_gcc

pytestmark = [needs_gcc, pytest.mark.usefixtures("no_compiler")]
GCC = ["gcc", "-O1"]
CLANG = ["clang", "-O1"] if shutil.which("clang") else [sys.executable, "-m", "ziglang", "cc", "-O1"]
SANITIZED = ["gcc", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


@pytest.mark.parametrize(("kind", "command"), [("projected", CLANG), ("constrained", GCC), ("filtered", SANITIZED)])
def test_it_gives_the_inputs_of_python(kind, command, tmp_path):
    mpc = controller(kind)
    measured = measurements(mpc, 12)
    with running(build(mpc, tmp_path, command)) as robot:
        statuses, found = zip(*(robot.step(*each) for each in measured[:10]), strict=True)
        np.testing.assert_allclose(found, inputs(mpc, measured[:10]), atol=1e-6)
        assert set(statuses) == {0}
        mpc.update(0, reference=[-1, 0], parameters={"gain": 1.4})
        assert robot.ask("reference", 0, 2, [-1, 0])[0] == robot.ask("gain", 0, 1, 1.4)[0] == 0
        assert robot.ask("reference", 5, 2, [0, 0])[0] == robot.ask("reference", 0, 2, [np.nan, 0])[0] == -6
        assert robot.ask("gain", 0, 1, -1)[0] == robot.ask("grain", 0, 1, 1)[0] == -7
        np.testing.assert_allclose(
            [robot.step(*each)[1] for each in measured[10:]], inputs(mpc, measured[10:]), atol=1e-6
        )
        assert command is SANITIZED or 0 < robot.stack < 1
        check_bad_input(robot, *measured[-1], filtered=kind == "filtered")


def check_bad_input(robot, t, agents, leaders, filtered):
    """Each gets its status, and an input within the limits of 1.5 and of 0.8 in a step."""
    wild = np.vstack([agents, [1e9, 0]])
    broken = np.vstack([agents, [np.inf if filtered else np.nan, 0]])
    last = robot.step(t + 0.2, agents, leaders)[1]
    for k, (expected, word, *numbers) in enumerate(
        [
            (4, "step", len(wild), wild, leaders),
            (4, "step", len(agents), 1e300 * agents, leaders),
            (0, "step", 0, leaders),
            (-3, "step", len(broken), broken, leaders),
            (-4, "step", len(agents), agents, np.inf * np.ones_like(leaders)),
            (-2, "step", -1, leaders),
            (-1, "step", len(agents), agents, leaders),
            (3, "stop", 0),
        ]
    ):
        status, found = robot.ask(word, np.nan if expected == -1 else t + 0.2 * (k + 2), *numbers)
        assert status == expected
        assert np.abs(found).max() <= 1.5 and np.abs(found - last).max() <= 0.8 + 1e-9
        last = found
    assert np.abs(last).max() < 1e-3
    assert robot.step(t + 2, agents, leaders)[0] in (0, 1)


def test_it_pens_the_readmes_flock_within_a_megabyte(tmp_path, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", "1")
    problem = mc.cases.pen("gate", noise=0.1)
    mpc = mc.MPC(
        problem.model, problem.plan(), horizon=20, dt=0.25, estimator=mc.KalmanFilter(parameters={"fear": 0.5})
    )
    plant = problem.swarm.replace(parameters={"fear": 1.2})
    rng = np.random.default_rng(0)
    agents, dogs = problem.agents, np.array(problem.leaders, dtype=float)
    with running(build(mpc, tmp_path, GCC)) as robot:
        for t in np.arange(0, 45, 0.25):
            seen = rng.permutation(agents)[:50]
            found = robot.step(t, seen, dogs)[1]
            if t < 2.5:
                np.testing.assert_allclose(found, mpc.step(t, agents=seen, leaders=dogs).input, atol=1e-6)
            run = plant.advance([t, t + 0.25], agents, dogs, found, rng)
            agents, dogs = run.agents[..., -1], run.leader_states[..., -1]
    assert problem.goals[0].region.contains(agents).mean() >= 0.95
    assert robot.stack < 1
    assert sum(map(int, re.findall(r"(?:MEMORY|STACK)_BYTES (\d+)", (tmp_path / "herd.h").read_text()))) < 1e6


def test_it_pens_the_farms_ducks_by_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("MOMENTCTL_COMPILE", "1")
    model = duck_model()
    farm = ducks.Farm(1)
    plan = mc.plan(
        model, mc.Gather(mc.Box(*ducks.PEN), 0.9), agents=farm.ducks, leaders=farm.robots, duration=90, time_limit=30
    )
    mpc = mc.MPC(model, plan, horizon=20, dt=0.1, delay=2, estimator=mc.KalmanFilter(noise=0.1), max_blind=2)
    with running(build(mpc, tmp_path, GCC)) as robot:
        for t in 0.1 * np.arange(1200):
            seen = farm.camera()
            status, found = robot.step(t, seen, farm.robots)
            assert status >= 0
            if t < 1:
                np.testing.assert_allclose(found, mpc.step(t, agents=seen, leaders=farm.robots).input, atol=1e-6)
            farm.step(found)
            if farm.penned >= 0.9:
                break
    assert farm.penned >= 0.9 and farm.clearance > 0 and robot.stack < 1


def test_the_example_runs_under_any_name_and_the_library_has_no_variables(tmp_path):
    # The step's own C has a function take_step.
    controller("projected").to_c(tmp_path / "new" / "firmware", name="take")
    folder = tmp_path / "new" / "firmware"
    assert {path.name for path in folder.iterdir()} == {"take.c", "take.h", "main.c", "CMakeLists.txt"}

    def run(*command):
        return subprocess.run(command, cwd=folder, check=True, timeout=SECONDS, capture_output=True, text=True).stdout

    run("gcc", *STRICT, "-c", "take.c")
    run("gcc", *STRICT, "main.c", "take.o", "-lm", "-o", "example")
    log = np.loadtxt(run("./example").splitlines(), delimiter=",", skiprows=1)
    assert log.shape == (10, 6) and (log[:, 1] == 0).all() and log[:, 2:].any()
    symbols = [line.split()[-2:] for line in run("nm", "take.o").splitlines()]
    assert not [name for kind, name in symbols if kind in "BbDdC" or "alloc" in name]
    assert all(name.startswith("take_") for kind, name in symbols if kind in "TR")


# Robots and a crowd that the guide's loop drives for twelve samples, with one frame lost.
ROBOTS = """
static double robots[4] = {0, 0.5, 0, -0.5}, crowd[6] = {0.3, 0, -0.1, 0.2, 0.4, -0.3};
static int samples;
int read_camera(double *seen, int most) {
  for (int i = 0; i < 6 && i < most; i++) seen[i] = crowd[i];
  return samples == 5 ? 0 : 3;
}
void read_robots(double *read) { for (int i = 0; i < 4; i++) read[i] = robots[i]; }
int is_running(void) { return samples++ < 12; }
void drive(const double *sent) {
  for (int i = 0; i < 6; i++) crowd[i] += 0.1 * (robots[i % 2] + robots[2 + i % 2] - 2 * crowd[i]);
  for (int i = 0; i < 4; i++) robots[i] += 0.1 * sent[i];
  fprintf(stderr, "%g\\n", sent[0]);
}
"""


def test_the_guides_loop_drives_stops_and_is_read_back(tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs" / "guides" / "robot.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", guide, re.DOTALL)), names)
    Path("loop.c").write_text(re.findall(r"```c\n(.*?)```", guide, re.DOTALL)[0] + ROBOTS, "utf-8")
    subprocess.run(["gcc", *STRICT, "-Ifirmware", "loop.c", "firmware/herd.c", "-lm"], check=True, timeout=SECONDS)
    printed = subprocess.run(["./a.out"], check=True, timeout=SECONDS, capture_output=True, text=True)
    Path("log").write_text(printed.stdout, "utf-8")
    sent = np.array([line.split()[2:6] for line in printed.stdout.splitlines()], dtype=float)
    np.testing.assert_allclose(names["replayed"]("log").inputs.T[:11], sent[:11], atol=1e-6)
    assert abs(sent[-1, 0]) > 0.05 > 10 * abs(float(printed.stderr.split()[-1]))


def test_what_needs_python_is_refused(tmp_path):
    mpc = controller("exploring")
    with pytest.raises(mc.InputError, match="explore=True"):
        mpc.to_c(tmp_path)
    with pytest.raises(mc.InputError, match="ipopt"):
        mc.MPC(mpc.model, mpc.goals, horizon=2, dt=0.1, solver="ipopt").to_c(tmp_path)
    with pytest.raises(mc.InputError, match="identifier"):
        mpc.to_c(tmp_path, name="../herd")
    assert not list(tmp_path.iterdir())
    assert mpc.step(0, **START).status == "solved"
