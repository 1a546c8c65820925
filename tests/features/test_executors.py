import asyncio
import os
import signal
import socket
import threading

import numpy as np
import pytest
from builders import fit, source

from spridge_exp.features import executors

distributed = pytest.importorskip("distributed")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "threads_per_worker": 1,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},  # its health page, on a free port
}


def ocean(folder, **settings):
    size = {"synthetic_steps": 900, "synthetic_cells": 300, "local_wind": True}
    return source("wind", cache=folder, **size, **settings)


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return ocean(tmp_path_factory.mktemp("local")).load(0, 0)


def assert_same_fit(data, local):
    np.testing.assert_array_equal(data.X_train, local.X_train)
    np.testing.assert_array_equal(data.X_test, local.X_test)
    found, expected = fit(data), fit(local)
    assert found.log_evidence_ == pytest.approx(expected.log_evidence_, abs=1e-6)
    np.testing.assert_allclose(found.predict(data.X_test), expected.predict(local.X_test), 1e-6)


def test_a_cluster_gives_the_same_fit(cluster, local, tmp_path):
    assert_same_fit(ocean(tmp_path, scheduler=cluster.scheduler_address).load(0, 0), local)
    done = set(cluster.scheduler.task_prefixes)
    assert {"fill_strips", "search", "write_rows", "statistics"} <= done


def test_a_cluster_pools_swell_alike(cluster, tmp_path):
    known = cluster.scheduler.task_prefixes.get("write_rows")
    before = known.state_counts["memory"] if known else 0
    first, second = (
        source("swell", cache=tmp_path / name, synthetic_steps=400, scheduler=scheduler).load(0, 0)
        for name, scheduler in (("here", None), ("there", cluster.scheduler_address))
    )
    np.testing.assert_array_equal(first.X_train, second.X_train)
    assert cluster.scheduler.task_prefixes["write_rows"].state_counts["memory"] > before


def test_a_worker_killed_on_the_way_changes_nothing(cluster, local, tmp_path):
    pids = {nanny.worker_address: nanny.pid for nanny in cluster.workers.values()}
    killed = []

    class Kill(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing" and "_search" in key and not killed:
                killed.append(pids[cluster.scheduler.tasks[key].processing_on.address])
                os.kill(killed[0], signal.SIGKILL)

    cluster.scheduler.add_plugin(Kill(), name="kill")
    data = ocean(tmp_path, scheduler=cluster.scheduler_address).load(0, 0)
    assert killed
    assert_same_fit(data, local)


def test_workers_that_cannot_see_the_files_are_named(cluster, tmp_path):
    with (
        pytest.raises(ValueError, match=r"cannot see .*elsewhere"),
        executors.start_executor(cluster.scheduler_address, [tmp_path / "elsewhere"]),
    ):
        pass


def test_a_cluster_without_workers_does_not_hang(tmp_path, limits):
    limits.patience_seconds = 0.3
    with (
        distributed.LocalCluster(n_workers=0, **LOOPBACK) as empty,
        pytest.raises(ValueError, match="has had no worker"),
    ):
        ocean(tmp_path, scheduler=empty.scheduler_address).check()


@pytest.mark.parametrize("state", ["closed", "silent"])
def test_an_address_without_a_scheduler_is_refused_before_any_job(tmp_path, limits, state):
    limits.connect_seconds = 0.3
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if state == "silent":
            reserved.listen()
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ValueError, match=f"data.scheduler={address} must be the address"):
            ocean(tmp_path, scheduler=address).check()


def test_a_timeout_within_a_task_is_its_error(cluster):
    def task(_):
        raise TimeoutError("a slow disk")

    with (
        pytest.raises(TimeoutError, match="a slow disk"),
        executors.start_executor(cluster.scheduler_address) as workers,
    ):
        list(workers.map(task, [0]))


def test_a_slow_transfer_is_not_started_over(cluster, monkeypatch):
    transfers = []

    async def slowly(keys):
        transfers.append(keys)
        await asyncio.sleep(1.2 if len(transfers) == 1 else 0)
        return await cluster.scheduler.gather(keys)

    monkeypatch.setitem(cluster.scheduler.handlers, "gather", slowly)
    with executors.start_executor(cluster.scheduler_address) as workers:
        assert list(workers.map(abs, [-1])) == [1]
    assert len(transfers) == 1


def test_a_scheduler_that_falls_silent_is_given_up(cluster, limits):
    thawed = threading.Event()

    def freeze_and_map():
        with executors.start_executor(cluster.scheduler_address) as workers:
            limits.patience_seconds = 0.3
            cluster.loop.add_callback(thawed.wait, 60)
            list(workers.map(abs, [-1]))

    try:
        with pytest.raises(ValueError, match="has not answered"):
            freeze_and_map()
    finally:
        thawed.set()


def test_a_scheduler_that_ends_is_named(limits):
    limits.connect_seconds = 2  # the first connection must succeed

    def end_and_map(cluster):
        with executors.start_executor(cluster.scheduler_address) as workers:
            cluster.close()
            list(workers.map(abs, [-1]))

    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as own,
        pytest.raises(ValueError, match="has gone away"),
    ):
        end_and_map(own)
