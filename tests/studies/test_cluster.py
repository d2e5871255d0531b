"""A real scheduler and two worker processes, which these tests start on the loopback address."""

import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import tiemb_jax as tj
from tests.scenes import line_model, line_truth
from tiemb_jax._studies import cluster as cluster_module

distributed = pytest.importorskip("distributed")


def study(model=None, **options):
    return tj.montecarlo(model or line_model(), line_truth(), **options).costs


def local_cluster(workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def cluster():
    study(runs=1)  # The workers then find the filter compiled.
    with local_cluster(2) as cluster:
        yield cluster


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return result


@pytest.mark.slow
def test_a_failure_on_a_worker_reaches_the_user(cluster):
    blinding = tj.changed(line_model(), {"signal.amplitude": 1e30})
    with pytest.warns(tj.TrackingWarning, match=r"At frame \d+.* of run 0, a component was ended"):
        study(runs=1, world=blinding, cluster=cluster.scheduler_address)


@pytest.mark.slow
def test_runs_equal_the_local_ones_when_a_worker_is_killed_part_way(cluster, tmp_path):
    processes = {nanny.worker_address: nanny.pid for nanny in cluster.workers.values()}
    assert len({*processes.values(), os.getpid()}) == 3

    def busy():
        return [address for address, w in list(cluster.scheduler.workers.items()) if w.processing]

    with ThreadPoolExecutor(1) as thread:
        result = thread.submit(
            study, runs=150, cluster=cluster.scheduler_address, checkpoint=tmp_path
        )
        wait_until(lambda: any(tmp_path.glob("runs-*")) or result.done())
        victim = wait_until(busy)[0]
        os.kill(processes[victim], 9)
        assert not result.done()
        np.testing.assert_array_equal(result.result(300), study(runs=150))
    assert victim not in cluster.scheduler.workers


def test_a_scheduler_that_stops_gives_a_message():
    with ThreadPoolExecutor(1) as thread:
        with local_cluster(0) as empty:
            result = thread.submit(study, runs=1, cluster=empty.scheduler_address)
            wait_until(lambda: empty.scheduler.tasks or result.done())
        with pytest.raises(tj.InputError, match="Lost the scheduler"):
            result.result(120)


def test_a_port_with_no_scheduler_gives_a_message(monkeypatch):
    monkeypatch.setattr(cluster_module, "_SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(tj.InputError, match="Cannot reach a Dask scheduler"):
            study(runs=1, cluster=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
