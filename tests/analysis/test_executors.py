import logging
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import momentctl as mc
from momentctl.analysis import Scenario, monte_carlo, select_model
from momentctl.core.errors import warn_accuracy
from momentctl.core.tasks import run_tasks

SWARM = mc.Swarm(
    mc.Box(-3, 3),
    interaction=lambda x, y: np.tanh(y - x),
    leader_law=lambda x, y: np.sin(y - x),
    leaders=mc.SingleIntegrator(1),
    noise=0.1,
)


def scenario(rng, hook=lambda: None):
    speed = rng.uniform(0.5, 1)
    agents = rng.uniform(-1.5, 1.5, (60, 1))
    return Scenario(np.linspace(0, 1, 6), agents=agents, leaders=lambda t: hook() or [[speed * t]], seed=3)


def selected(executor, hook=lambda: None):
    rng = np.random.default_rng(0)
    scenarios = [scenario(rng), scenario(rng), scenario(rng, hook)]
    choice = select_model(SWARM, scenarios, mc.Mean(lambda x: x**2), 0.05, executor=executor)
    return choice.trials, choice.model.B.tolist()


def validated(executor, hook=lambda: None):
    model, hooks = mc.reduce(SWARM, mc.Legendre(SWARM.domain, 2), mc.Projection()), iter([None, None, hook, None])
    study = monte_carlo(model, lambda rng: scenario(rng, next(hooks) or (lambda: None)), runs=4, executor=executor)
    return study.errors.tolist(), study.output_errors.tolist(), study.verdicts


@pytest.fixture(scope="module")
def serial():
    return selected(None), validated(None)


def test_a_process_pool_gives_the_serial_results_and_a_dead_worker_is_an_error(serial):
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as pool:
        assert (selected(pool), validated(pool)) == serial
        with pytest.raises(mc.SolverError, match="a worker died"):
            run_tasks(os._exit, [(1,)], pool, "Work")


def test_dask_gives_the_serial_results_though_a_worker_is_killed_midway(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    here = os.getpid()

    def die_once(marker):
        def hook():
            if os.getpid() != here and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), 9)

        return hook

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert selected(client, die_once(tmp_path / "first")) == serial[0]
        assert validated(client.get_executor(), die_once(tmp_path / "second")) == serial[1]
        client.wait_for_workers(2)
        living = set(client.run(os.getpid).values())
    killed = {int((tmp_path / name).read_text()) for name in ("first", "second")}
    assert len(killed) == 2
    assert not killed & living


def test_results_keep_their_order_and_warnings_and_errors_reach_the_caller():
    def task(k):
        if k == 2:
            warn_accuracy("task 2 is rough")
        if k > 3:
            raise mc.SolverError(f"task {k} failed")
        return lambda: k

    with ThreadPoolExecutor(3) as pool:
        for executor in (None, pool):
            with pytest.warns(mc.AccuracyWarning, match="task 2"):
                results = run_tasks(task, [(3,), (2,), (1,)], executor, "Work")
            assert [result() for result in results] == [3, 2, 1]
            with pytest.raises(mc.SolverError, match="task 5"):
                run_tasks(task, [(0,), (5,), (4,)], executor, "Work")
            assert run_tasks(task, [], executor, "Work") == []
        with pytest.raises(mc.InputError, match="must pickle"):
            run_tasks(id, [(threading.Lock(),)], pool, "Work")
    with pytest.raises(mc.InputError, match="executor must be"):
        run_tasks(task, [(0,)], ThreadPoolExecutor, "Work")
