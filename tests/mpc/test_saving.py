"""A saved controller goes on as the one that was never stopped, and a damaged file is refused."""

import numpy as np
import pytest

import momentctl as mc
from tests.scripts import run

pytestmark = pytest.mark.usefixtures("no_compiler")
ROOM = mc.Box([-2, -2], [2, 2])
START = {"agents": np.random.default_rng(0).normal(0, 0.2, (40, 2)), "leaders": [[0, 0.5], [0, -0.5]]}


def swarm():
    gain = mc.Parameter("gain", 1.0, lower=0)
    return mc.Swarm(ROOM, leader_law=lambda x, y: gain * (y - x), leaders=mc.SingleIntegrator(2, 1.5, max_input_rate=4))


def circling(t):
    return np.array([np.sin(t), np.cos(t) - 1])


def controller(kind):
    """Return one of several controllers, which between them have every goal, constraint, closure and setting."""
    closure = {"projected": mc.Projection(), "filtered": mc.Mixture(2)}.get(kind, mc.Quadrature())
    model = mc.reduce(swarm(), mc.Legendre(ROOM, 2), closure)
    sideways = mc.Mean(lambda x: x[1] ** 2)
    options = {"horizon": 6, "dt": 0.2}
    if kind == "projected":
        goals = [mc.Track(mc.Centroid(), circling), mc.Track(model.kernels, mc.Distribution(START["agents"]), 0.01)]
        return mc.MPC(model, goals, **options, smoothness=0.01, delay=1, max_blind=1)
    if kind == "constrained":
        goals = [mc.Reach(mc.Centroid(), ([0, 2], [[0, 1], [0, 0.2]])), mc.Minimize(sideways, 0.1)]
        passing = mc.Waypoints([0, 1, 3], [[0, -0.1, 0], [0, 0.1, 0.3]])
        constraints = [
            mc.Avoid(mc.Ball([1, 0.8], 0.2), passing),
            mc.Separation(0.4),
            mc.Limit(sideways, upper=0.2, soft=True),
        ]
        return mc.MPC(model, goals, **options, constraints=constraints, on_failure="fallback")
    if kind == "filtered":
        estimator = mc.KalmanFilter(0.01, {"gain": 0.3}, particles=50, seed=2**70)
        return mc.MPC(model, mc.Track(mc.Centroid(), [1, 0.5]), **options, estimator=estimator)
    if kind == "exploring":
        return mc.MPC(model, mc.Track(mc.Centroid(), [1, 0.5]), **options, explore=True)
    plan = mc.plan(model, [mc.Gather(mc.Ball([1.2, 0], 0.5))], **START, duration=3, steps=10)
    return mc.MPC(model, plan, **options)


def measurements(mpc, steps):
    """Return the times, agents and leaders of a closed loop on a plant that differs from the model."""
    run = mc.closed_loop(swarm().replace(parameters={"gain": 0.8}), mpc, **START, duration=steps * mpc.dt)
    mpc.reset()
    return [(t, run.agents[..., k].copy(), run.leader_states[..., k].copy()) for k, t in enumerate(run.time[:steps])]


def inputs(mpc, measured):
    return np.array([mpc.step(t, agents=agents, leaders=leaders).input for t, agents, leaders in measured])


@pytest.mark.parametrize("kind", ["projected", "constrained", "filtered", "exploring", "planned"])
def test_a_loaded_controller_goes_on_with_the_same_inputs(kind, tmp_path):
    mpc = controller(kind)
    measured = measurements(mpc, 6)
    inputs(mpc, measured[:3])
    mpc.update(effort=0.02, parameters={"gain": 0.9})
    mpc.save(tmp_path / "mpc.npz")
    loaded = mc.load(tmp_path / "mpc.npz")
    np.testing.assert_allclose(inputs(loaded, measured[3:]), inputs(mpc, measured[3:]), atol=1e-9)
    loaded.save(tmp_path / "again.npz")


def test_it_resumes_in_a_new_process(tmp_path):
    mpc = controller("filtered")
    inputs(mpc, measurements(mpc, 3))
    mpc.save(tmp_path / "mpc.npz")
    (tmp_path / "resume.py").write_text("import momentctl as mc; print(*mc.load('mpc.npz').step(0.6).input)")
    np.testing.assert_allclose(
        np.array(run(tmp_path, "resume.py").split(), dtype=float), mpc.step(0.6).input, atol=1e-9
    )


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("oldest", 50.0),
        ("suspect_count", 9.0),
        ("pieces", -1.0),
        ("covariance", np.nan),
        ("particles", 1e200),
        ("sent", None),
    ],
)
def test_a_damaged_memory_is_refused(entry, value, tmp_path):
    mpc = controller("filtered")
    mpc.step(0, **START)
    mpc.save(tmp_path / "mpc.npz")
    arrays = dict(np.load(tmp_path / "mpc.npz"))
    (name,) = (name for name in arrays if name.startswith("memory") and name.endswith(f"memory/{entry}"))
    arrays[name] = np.zeros(99) if value is None else np.full_like(arrays[name], value)
    np.savez(tmp_path / "mpc.npz", **arrays)
    with pytest.raises(mc.InputError, match=entry):
        mc.load(tmp_path / "mpc.npz")


def test_a_reference_that_cannot_be_traced_is_refused_with_the_remedy(tmp_path):
    mpc = controller("constrained")
    mpc.update(0, reference=lambda t: [[0, 0], [1, 0]][int(t > 1)])
    for write in (mpc.save, mpc.to_c):
        with pytest.raises(mc.InputError, match="samples"):
            write(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_learnt_laws_keep_their_errors_and_forecasts(tmp_path):
    noisy = mc.Swarm(ROOM, drift=lambda x: -mc.Parameter("pull", 0.5) * x, noise=0.05)
    run = noisy.simulate(np.linspace(0, 4, 41), agents=4 * START["agents"][:8].clip(-0.4, 0.4), seed=0)
    tracks = mc.Tracks(run.time, list("abcdefgh"), run.agents)
    learnt = mc.learn(noisy.replace(parameters={"pull": 0.2}), tracks)
    learnt.save(tmp_path / "laws.npz")
    loaded = mc.load(tmp_path / "laws.npz")
    assert (repr(loaded), loaded.values, loaded.errors) == (repr(learnt), learnt.values, learnt.errors)
    np.testing.assert_allclose(*(each.forecast(tracks, horizon=0.5).positions for each in (loaded, learnt)))
