"""Uneven clocks, lying sensors, late inputs and deadlines."""

import datetime
import gc
import os
import signal
from itertools import count

import numpy as np
import pytest

import momentctl as mc
from momentctl.solvers.step import StepSolver

pytestmark = pytest.mark.usefixtures("no_compiler")

ROOM = mc.Box([-2, -2], [2, 2])
CROWD = np.random.default_rng(0).normal(0, 0.2, (100, 2))
CROWD -= CROWD.mean(axis=0)
PAIR = np.array([[0.0, 0.3], [0.0, -0.3]])
START = {"agents": CROWD, "leaders": PAIR}
FEW = np.linspace(-0.3, 0.3, 7)[:, None]


def attracted(leaders, method=None):
    swarm = mc.Swarm(ROOM, leader_law=lambda x, y: y - x, leaders=leaders)
    return mc.reduce(swarm, mc.Legendre(ROOM, 2), method or mc.Projection())


def controller(model, target=(1.5, 0), **options):
    return mc.MPC(model, mc.Track(mc.Centroid(), target), **({"horizon": 6, "dt": 0.1} | options))


@pytest.fixture(scope="module")
def free():
    return attracted(mc.SingleIntegrator(2, max_input=1.5))


@pytest.fixture(scope="module")
def slewed():
    return attracted(mc.SingleIntegrator(2, max_input=1.5, max_input_rate=1))


@pytest.mark.parametrize("seed", range(3))
def test_rate_limits_hold_in_the_time_that_elapsed(slewed, seed):
    gaps = np.random.default_rng(seed).choice([0.02, 0.02, 0.1, 0.23], 10)
    mpc = controller(slewed)
    inputs = np.array([mpc.step(t, **START).input for t in np.cumsum([0, *gaps])])
    assert (np.abs(np.diff(inputs, axis=0)) <= gaps[:, None] + 1e-12).all()
    # The target is far, so the limit is also used to the full.
    np.testing.assert_allclose(np.diff(inputs[:4, 0]), gaps[:3], atol=1e-6)


def test_the_rate_limit_starts_from_the_input_that_really_acted(slewed):
    mpc = controller(slewed)
    assert mpc.step(0, **START, applied=[[0.5, 0], [0.5, 0]]).input[0] == pytest.approx(0.6)
    assert mpc.step(0.1, **START, applied=[-0.4, 0, -0.4, 0]).input[0] == pytest.approx(-0.3)
    assert np.abs(mpc.step(0.2, **START, applied=[9, 0, 9, 0]).input).max() <= 1.5
    with pytest.raises(mc.InputError, match=r"applied must have shape \(4,\)"):
        mpc.step(0.3, **START, applied=[1, 0])


def test_an_actuator_that_does_not_obey_is_not_mistaken_for_a_disturbance(pushed):
    told, untold = (mc.MPC(pushed, mc.Track(mc.Centroid(), 0.1), horizon=3, dt=0.2) for _ in range(2))
    first = told.step(0, agents=FEW).input
    untold.step(0, agents=FEW)
    assert told.step(0.2, agents=FEW, applied=0).input == pytest.approx(first, abs=0.01)
    assert untold.step(0.2, agents=FEW).input > 1.5 * first


def test_a_repeated_stamp_restarts_says_so_and_keeps_the_limit_if_told_the_input(slewed):
    mpc = controller(slewed)
    steps = [mpc.step(0.1 * k, **START) for k in range(10)]
    assert steps[-1].input[0] == pytest.approx(1)
    assert not any(step.restarted for step in steps)
    again = mpc.step(steps[-1].time, **START, applied=steps[-1].input)
    assert again.restarted
    assert "restarted" in repr(again)
    np.testing.assert_allclose(again.input, steps[-1].input, atol=1e-12)
    assert mpc.step(steps[-1].time, **START).input[0] == pytest.approx(0.1)


def test_a_restart_with_a_stray_agent_is_flagged_under_fallback_and_refused_otherwise(free):
    stray = {"agents": np.vstack([CROWD, [-2.01, 0]]), "leaders": PAIR}
    lenient, strict = (controller(free, on_failure=way) for way in ("fallback", "raise"))
    lenient.step(0, **START)
    step = lenient.step(0, **stray)
    assert (step.restarted, step.outside) == (True, 1)
    strict.step(0, **START)
    with pytest.raises(mc.InputError, match="outside"):
        strict.step(0, **stray)


def test_unmeasured_leader_states_follow_the_time_that_elapsed():
    mpc = controller(attracted(mc.DoubleIntegrator(2, max_input=1)))
    steps = [mpc.step(0.02 * k, **START) for k in range(6)]
    speed = 0.02 * sum(step.input[0] for step in steps[:-1])
    assert speed > 0.05
    assert steps[-1].prediction.leader_states[0, 2, 0] == pytest.approx(speed)


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (mc.Separation(0.7), "Separation"),
        (mc.Avoid(mc.Ball([0, 0.45], 0.2), followers=False), "for leader 0"),
        (mc.Limit(mc.LeaderPositions(), upper=0.25), "Limit"),
    ],
    ids=repr,
)
def test_leaders_that_break_a_constraint_now_are_not_called_solved(free, constraint, message):
    step = controller(free, constraints=constraint).step(0, **START)
    assert (step.status, step.success) == ("violated", False)
    assert message in step.failure


def test_a_soft_constraint_may_be_broken(free):
    assert controller(free, constraints=mc.Separation(0.7, soft=True)).step(0, **START).success


def test_a_tail_inside_an_obstacle_is_not_called_solved(pushed):
    # Four agents in a hundred are too few to break the bound on the centroid and the covariance.
    crowd = np.append(np.full(96, -0.5), np.full(4, 1.05))[:, None]
    mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), -0.5), horizon=3, dt=0.2, constraints=mc.Avoid(mc.Box(1, 1.5)))
    assert mpc.step(0, agents=crowd).status == "violated"
    mpc.reset()
    assert mpc.step(0, agents=np.minimum(crowd, 0.95)).status == "solved"


def disturbance(model, spoil, **options):
    """Return how far a crowd at rest on its target moves after `spoil` has changed one measurement, and that step."""
    mpc = controller(model, (0, 0), **options)
    agents = CROWD
    leaders = PAIR
    steps = []
    farthest = 0
    for k in range(9):
        seen = {"agents": agents, "leaders": leaders}
        steps.append(mpc.step(0.1 * k, **(spoil(**seen) if k == 2 else seen)))
        moved = model.swarm.simulate([0, 0.1], agents=agents, leaders=leaders, inputs=steps[-1].input, tolerance=1e-5)
        agents = moved.agents[..., -1]
        leaders = moved.leaders[..., -1]
        farthest = max(farthest, np.linalg.norm(agents.mean(axis=0)))
    return farthest, steps[2]


def first_at(points, value):
    return np.vstack([[value, points[0, 1]], points[1:]])


@pytest.fixture(scope="module")
def harm_at_the_edge(free):
    harm, _ = disturbance(free, lambda agents, leaders: {"agents": first_at(agents, -2), "leaders": leaders})
    assert 0.002 < harm < 0.02
    return harm


@pytest.mark.parametrize("value", [-3, -999, -1e300])
def test_a_wild_agent_does_no_more_harm_than_one_at_the_edge(free, harm_at_the_edge, value):
    harm, step = disturbance(free, lambda agents, leaders: {"agents": first_at(agents, value), "leaders": leaders})
    assert harm <= harm_at_the_edge + 1e-12
    assert step.outside == 1


@pytest.mark.parametrize("method", [mc.Projection(), mc.Quadrature()], ids=repr)
def test_moments_with_a_wild_agent_in_them_are_not_believed(harm_at_the_edge, method):
    model = attracted(mc.SingleIntegrator(2, max_input=1.5), method)
    harm, step = disturbance(
        model, lambda agents, leaders: {"moments": model.kernels.moments(first_at(agents, -999)), "leaders": leaders}
    )
    assert harm <= harm_at_the_edge
    assert step.lost
    assert "moments" in step.failure


def test_a_wild_leader_is_not_believed(free, harm_at_the_edge):
    harm, step = disturbance(free, lambda agents, leaders: {"agents": agents, "leaders": first_at(leaders, -999)})
    assert harm <= harm_at_the_edge
    assert not step.success
    assert "leader 0" in step.failure


def test_a_wild_velocity_is_not_believed_and_a_sensor_that_stays_wild_is_reported():
    mpc = controller(attracted(mc.DoubleIntegrator(2, max_input=1)), (0, 0), horizon=3)
    mpc.step(0, **START)
    wild = {"agents": CROWD, "leaders": np.hstack([PAIR, [[0, 0], [-999, 0]]])}
    for k in range(1, 4):
        step = mpc.step(0.1 * k, **wild)
        assert np.abs(step.input).max() < 1e-6
        assert "leader 1" in step.failure
    with pytest.raises(mc.InputError, match="4 in a row"):
        mpc.step(0.4, **wild)


def test_a_crowd_that_has_really_strayed_keeps_its_centroid(free):
    mpc = controller(free)
    mpc.step(0, **START)
    step = mpc.step(0.1, agents=CROWD + np.array([2.1, 0]), leaders=PAIR)
    assert step.outside > 50
    assert step.prediction.measure(mc.Centroid())[0, 0] == pytest.approx(2.1, abs=0.003)


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 101)])
def test_masked_agents_are_left_out(free, weights):
    agents = np.ma.masked_array(CROWD - 1.3, np.zeros((100, 2), bool))
    agents[50:, 1] = np.ma.masked
    agents.data[50:] = 0
    step = controller(free).step(0, agents=agents, leaders=PAIR, weights=weights)
    kept = np.average(CROWD[:50] - 1.3, axis=0, weights=None if weights is None else weights[:50])
    np.testing.assert_allclose(step.prediction.measure(mc.Centroid())[:, 0], kept)


def test_a_wholly_masked_measurement_is_lost_and_a_masked_leader_is_predicted(free):
    mpc = controller(free)
    hidden = {"agents": np.ma.masked_all((100, 2)), "leaders": np.ma.masked_array(0 * PAIR, True)}
    with pytest.raises(mc.InputError, match="masked"):
        mpc.step(0, agents=hidden["agents"], leaders=PAIR)
    first = mpc.step(0, **START)
    second = mpc.step(0.1, **hidden)
    assert second.lost
    np.testing.assert_allclose(second.prediction.states[:, 0], first.prediction.states[:, 1])


def test_a_large_sample_is_checked_to_its_last_row(free):
    mpc = controller(free)
    agents = np.tile(CROWD, (701, 1))
    np.testing.assert_allclose(mpc.step(0, agents=agents, leaders=PAIR).input, mpc.step(0, **START).input, atol=1e-8)
    for row in (12345, -1):
        agents[row, 1] = 2.5
        assert mpc.step(1 + abs(row) % 7 * (row < 0), agents=agents, leaders=PAIR).outside == 1
        agents[row, 1] = np.nan
        with pytest.raises(mc.InputError, match="finite"):
            mpc.step(5, agents=agents, leaders=PAIR)
        agents[row, 1] = 0


def test_durations_are_seconds_and_dates_are_refused(free):
    import pandas as pd

    path = np.array([[0, 1, 0.5], [0, 0, 0]])
    plain = controller(free, ([0, 1, 2], path))
    typed = controller(free, (pd.to_timedelta([0, 1, 2], unit="s"), path), dt=np.timedelta64(100, "ms"))
    step = typed.step(datetime.timedelta(milliseconds=300), **START)
    assert (typed.dt, step.time) == pytest.approx((0.1, 0.3))
    np.testing.assert_allclose(step.input, plain.step(0.3, **START).input)
    with pytest.raises(mc.InputError, match="t must"):
        typed.step(np.datetime64("2024-01-01"), **START)


@pytest.mark.skipif(os.name == "nt", reason="needs an interval timer")
@pytest.mark.parametrize("through", ["step", "block"])
def test_ctrl_c_inside_ipopt_is_not_taken_for_a_failure(free, through, monkeypatch):
    mpc = controller(free, solver="ipopt", on_failure="fallback", horizon=4)
    mpc.step(0, **START)
    block = mpc.to_control()
    measured = np.append(free.kernels.moments(CROWD), PAIR)
    act = {"step": lambda t: mpc.step(t, **START), "block": lambda t: block.output(t, [0], measured)}[through]
    # IPOPT takes most of a step, so most of these land in it. The handler is the one that Ctrl-C has.
    previous = signal.signal(signal.SIGVTALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    try:
        for k, delay in enumerate([0.004, 0.009, 0.015]):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_VIRTUAL, delay)
                for j in range(50):
                    act(0.1 * (1 + 50 * k + j))
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def test_a_fallback_keeps_the_rate_limit(slewed, monkeypatch):
    mpc = controller(slewed, on_failure="fallback", solver="ipopt")
    first = mpc.step(0, **START)

    def fail(*arguments):
        raise mc.SolverError("no luck")

    monkeypatch.setattr(StepSolver, "result", fail)
    step = mpc.step(0.06, **START)
    assert (step.status, step.failure) == ("fallback", "no luck")
    assert step.input[0] == pytest.approx(first.input[0] + 0.06)


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delayed_controller_acts_as_a_prompt_one_started_that_much_later(pushed, delay):
    goal = mc.Track(mc.Centroid(), lambda t: 0.5 * np.sin(t))
    late = mc.closed_loop(pushed.swarm, mc.MPC(pushed, goal, horizon=5, dt=0.2, delay=delay), agents=FEW, duration=3)
    shifted = mc.Track(mc.Centroid(), lambda t: 0.5 * np.sin(t + 0.2 * delay))
    prompt = mc.closed_loop(pushed.swarm, mc.MPC(pushed, shifted, horizon=5, dt=0.2), agents=FEW, duration=3)
    assert not late.inputs[:, :delay].any()
    np.testing.assert_allclose(late.inputs[:, delay:-1], prompt.inputs[:, : -delay - 1], atol=1e-6)


def test_the_offset_removes_a_wind_under_a_delay_and_ignoring_the_delay_does_harm(pushed):
    windy = pushed.swarm.replace(drift=lambda x: 0.3)

    def error(**options):
        mpc = mc.MPC(pushed, mc.Track(mc.Centroid(), 0.5), horizon=5, dt=0.2, **options)
        return mc.closed_loop(windy, mpc, agents=FEW, duration=6, delay=3).rms(after=4)

    assert error(delay=3, offset_gain=0) == pytest.approx(0.3 * 0.2 * 4, rel=0.1)
    assert error(delay=3) < 0.01
    assert error() > 0.1


def ticking(tick):
    """Return a clock that advances by `tick` each time that it is read."""
    readings = count()
    return lambda: tick * next(readings)


def test_a_deadline_that_is_met_changes_nothing(free):
    step = controller(free, deadline=1, clock=ticking(1e-6)).step(0, **START)
    assert (step.status, step.timed_out, step.failure) == ("solved", False, "")
    np.testing.assert_array_equal(step.input, controller(free).step(0, **START).input)
    assert gc.isenabled()


def test_time_spent_before_the_solve_counts_and_the_late_step_keeps_to_the_last_plan(free):
    now = [0.0]
    slow = [False]

    def target(t):
        now[0] += 0.01 * slow[0]
        # This cannot be traced, so it is called within the step.
        return [1.5, 0 * int(t)]

    mpc = controller(free, target, deadline=0.01, clock=lambda: now[0])
    first = mpc.step(0, **START)
    slow[0] = True
    late = mpc.step(0.1, agents=CROWD + 0.5, leaders=PAIR)
    assert (first.timed_out, late.timed_out, late.status) == (False, True, "solved")
    assert "deadline" in late.failure
    assert late.seconds == pytest.approx(0.06)
    np.testing.assert_allclose(late.input, first.prediction.inputs[:, 1])


def test_a_step_out_of_time_is_not_called_solved_if_its_plan_breaks_a_constraint(free):
    # The leaders stand still in the first guess, and the crowd that they draw then crosses the limit.
    limit = mc.Limit(mc.Centroid(), upper=[0.2, np.inf])
    step = controller(free, constraints=limit, deadline=1, clock=ticking(1)).step(
        0, agents=CROWD, leaders=np.add(PAIR, [0.4, 0])
    )
    assert (step.status, step.timed_out) == ("violated", True)
    assert "will be broken" in step.failure


def test_hard_constraints_hold_on_the_agents_when_steps_are_cut_short(free):
    constraints = [mc.Avoid(mc.Ball([0.6, 0.25], 0.2), followers=False), mc.Separation(0.4)]
    # Now and then the machine stalls for longer than the deadline, at any point of a step. Most steps are hit.
    readings = iter(np.cumsum(2.0 * (np.random.default_rng(0).random(10**4) < 0.08)))
    mpc = controller(free, (1.2, 0), constraints=constraints, deadline=1, clock=lambda: next(readings))
    run = mc.closed_loop(free.swarm, mpc, **START, duration=3)
    assert len(run.timed_out) >= 15
    assert f"{len(run.timed_out)} steps ran out of time" in repr(run)
    assert run.rms(after=2.5) < 0.1
    path = mc.Waypoints(run.time, run.leaders, smooth=False)
    assert mc.check_path(free.swarm, path, np.linspace(0, 3, 301), constraints)
