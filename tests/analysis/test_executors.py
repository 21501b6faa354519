import logging
import os
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

import momentctl as mc
from momentctl.analysis import Scenario, monte_carlo, select_model
from momentctl.core.errors import warn_accuracy
from momentctl.core.tasks import run_tasks

pytestmark = pytest.mark.usefixtures("no_compiler")

# Seconds that one wait may take. Each takes a few on an idle machine.
LIMIT = 60

SWARM = mc.Swarm(
    mc.Box(-3, 3),
    interaction=lambda x, y: np.tanh(y - x),
    leader_law=lambda x, y: np.sin(y - x),
    leaders=mc.SingleIntegrator(1),
    noise=0.1,
)


def in_time(function, *arguments):
    """Return what `function` does, or raise a TimeoutError. Its thread cannot keep the interpreter from exiting."""
    future = Future()

    def call():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    return future.result(timeout=LIMIT)


def scenario(rng, hook=lambda: None):
    speed = rng.uniform(0.5, 1)
    agents = rng.uniform(-1.5, 1.5, (30, 1))
    return Scenario(np.linspace(0, 0.5, 4), agents=agents, leaders=lambda t: hook() or [[speed * t]], seed=3)


def selected(executor, hook=lambda: None):
    rng = np.random.default_rng(0)
    scenarios = [scenario(rng), scenario(rng), scenario(rng, hook)]
    choice = select_model(
        SWARM, scenarios, mc.Mean(lambda x: x**2), 0.05, max_states=4, closures="weighted", executor=executor
    )
    return choice.trials, choice.model.B.tolist()


def validated(executor, hook=lambda: None):
    model = mc.reduce(SWARM, mc.Legendre(SWARM.domain, 2), mc.Projection())
    hooks = iter([None, None, hook, None])
    study = monte_carlo(model, lambda rng: scenario(rng, next(hooks) or (lambda: None)), runs=4, executor=executor)
    return study.errors.tolist(), study.output_errors.tolist(), study.verdicts


@pytest.fixture(scope="module")
def serial():
    return selected(None), validated(None)


def test_a_process_pool_gives_the_serial_results_and_a_dead_worker_is_an_error(serial):
    pool = ProcessPoolExecutor(2, mp_context=get_context("spawn"))
    try:
        assert (in_time(selected, pool), in_time(validated, pool)) == serial
        with pytest.raises(mc.SolverError, match="a worker died"):
            in_time(run_tasks, os._exit, [(1,)], pool, "Work")
    finally:
        # Leaving a `with` block would wait without limit for a worker that is stuck.
        for process in list(pool._processes.values()):
            process.kill()
        in_time(pool.shutdown)


@pytest.fixture
def dask(tmp_path):
    """A client and its three workers' processes. Nothing restarts a worker, so no test can wait for that."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with ExitStack() as stack:
        cluster = in_time(lambda: distributed.LocalCluster(n_workers=0, **options))
        stack.callback(cluster.close, timeout=LIMIT)
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1", f"--local-directory={tmp_path}"]
        workers = []
        for _ in range(3):
            worker = subprocess.Popen(command, cwd=Path(mc.__file__).parents[1], stderr=subprocess.DEVNULL)
            stack.callback(worker.wait, timeout=LIMIT)
            stack.callback(worker.kill)
            workers.append(worker)
        client = distributed.Client(cluster, timeout=LIMIT)
        stack.callback(client.close, timeout=LIMIT)
        yield client, workers


def test_dask_gives_the_serial_results_though_a_worker_is_killed_midway(serial, dask, tmp_path):
    client, workers = dask
    here = os.getpid()

    def die_once(marker):
        def hook():
            if os.getpid() != here and not marker.exists():
                marker.write_text(str(os.getpid()))
                os.kill(os.getpid(), 9)

        return hook

    assert in_time(selected, client, die_once(tmp_path / "first")) == serial[0]
    assert in_time(validated, client.get_executor(), die_once(tmp_path / "second")) == serial[1]
    killed = {int((tmp_path / name).read_text()) for name in ("first", "second")}
    assert len(killed) == 2
    assert [worker.wait(timeout=LIMIT) != 0 for worker in workers if worker.pid in killed] == [True, True]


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
                results = in_time(run_tasks, task, [(3,), (2,), (1,)], executor, "Work")
            assert [result() for result in results] == [3, 2, 1]
            with pytest.raises(mc.SolverError, match="task 5"):
                in_time(run_tasks, task, [(0,), (5,), (4,)], executor, "Work")
            assert in_time(run_tasks, task, [], executor, "Work") == []
        with pytest.raises(mc.InputError, match="must pickle"):
            in_time(run_tasks, id, [(threading.Lock(),)], pool, "Work")
    with pytest.raises(mc.InputError, match="executor must be"):
        run_tasks(task, [(0,)], ThreadPoolExecutor, "Work")
