"""The parallel map, and the same results on one core, two processes and a Dask cluster."""

import json
import os
import socket
import subprocess
import sys
import threading

import joblib
import pandas as pd
import pytest

import geoppp
from geoppp._util import progress
from geoppp._util.threads import parallel_map
from geoppp.cli.regression import on_cluster
from tests.command_line import run_geoppp

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = f"""
import asyncio, sys
from distributed import Worker
async def main():
    async with Worker(sys.argv[1], nthreads=1, death_timeout=60, **{LOOPBACK}) as worker:
        await worker.finished()
asyncio.run(main())
"""


def test_results_come_in_order_with_only_the_maps_own_progress():
    def square(number):
        progress.report("inner")
        return number**2

    seen = []
    with progress.listening(lambda *step: seen.append(step)), joblib.parallel_config(n_jobs=1):
        assert parallel_map(square, iter([3, 1, 2, 0]), "Squaring") == [9, 1, 4, 0]
    assert seen == [("Squaring", done / 4) for done in range(5)]
    assert parallel_map(square, [], "Squaring") == []


def test_short_work_stays_in_this_process():
    assert parallel_map(lambda _: os.getpid(), range(3), "") == [os.getpid()] * 3


def test_an_outer_configuration_is_followed():
    meeting = threading.Barrier(3, timeout=60)  # passed only by three items at once
    with joblib.parallel_config(backend="threading", n_jobs=3):
        assert sorted(parallel_map(lambda _: meeting.wait(), range(3), "")) == [0, 1, 2]


def by_month(city, monkeypatch):
    """Twelve fits with robust errors. The covariate's path is one that only this process knows."""
    monkeypatch.chdir(city)
    return geoppp.fit_groups(
        geoppp.fit_multitype,
        geoppp.read_events("incidents.csv"),
        "offense ~ log(station)",
        by="month(date)",
        covariates={"station": geoppp.Distance("stations.geojson")},
        se="jackknife",
    )


@pytest.fixture(scope="module")
def serial(city):
    with pytest.MonkeyPatch.context() as monkeypatch, joblib.parallel_config(n_jobs=1):
        return by_month(city, monkeypatch)


def assert_same(coefficients, notes, serial):
    assert len(serial.fits) == 12
    pd.testing.assert_frame_equal(coefficients, serial.coefficients, rtol=1e-12, atol=0)
    assert notes == serial.notes


def test_two_processes_give_the_result_of_one(city, monkeypatch, serial):
    with joblib.parallel_config(n_jobs=2):
        assert os.getpid() not in parallel_map(lambda _: os.getpid(), range(2), "")
        groups = by_month(city, monkeypatch)
    assert_same(groups.coefficients, groups.notes, serial)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler with no workers yet, and a function that starts one as a process."""
    distributed = pytest.importorskip("distributed")
    processes = []
    options = {"n_workers": 0, "scheduler_kwargs": {"dashboard": False}, **LOOPBACK}
    with distributed.LocalCluster(protocol="tcp://", **options) as local:

        def start_worker():
            command = [sys.executable, "-c", WORKER, local.scheduler_address]
            processes.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
            return processes[-1]

        yield local, start_worker
        for process in processes:
            process.kill()
            process.wait()


def test_a_dask_cluster_gives_the_local_result_though_a_worker_dies(
    city, monkeypatch, serial, cluster
):
    local, start_worker = cluster
    processes = {process.pid: process for process in (start_worker(), start_worker())}
    killed = []

    def kill_a_busy_worker(label, done):
        if label == "Fitting the groups" and 0 < done < 1 and not killed:
            busy = [each.address for each in local.scheduler.workers.values() if each.processing]
            if busy:
                killed.append(processes[pids[busy[0]]])
                killed[0].kill()

    command = ["multitype", str(city / "incidents.csv"), "--formula", "offense ~ log(station)"]
    command += ["--distance", f"station={city / 'stations.geojson'}", "--se", "jackknife"]
    command += ["--by", "month(date)", "--scheduler", local.scheduler_address, "--json"]
    with local.get_client() as client:
        client.wait_for_workers(2, timeout=120)
        pids = client.run(os.getpid)
        tasks_before = local.scheduler.n_tasks
        printed = json.loads(run_geoppp(*command).stdout)
        assert local.scheduler.n_tasks > tasks_before + 2
        assert_same(pd.DataFrame(printed["coefficients"]), printed["notes"], serial)

        with joblib.parallel_config(backend="dask"), progress.listening(kill_a_busy_worker):
            groups = by_month(city, monkeypatch)
        assert len(killed) == len(client.nthreads()) == 1
        assert_same(groups.coefficients, groups.notes, serial)


def test_a_cluster_that_cannot_work_is_refused(cluster, monkeypatch):
    monkeypatch.setattr("geoppp.cli.regression._PATIENCE", 0.2)
    with pytest.raises(geoppp.InputError, match="has no workers"):
        on_cluster(cluster[0].scheduler_address).__enter__()
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(geoppp.InputError, match="No Dask scheduler answers"):
            on_cluster(f"tcp://127.0.0.1:{deaf.getsockname()[1]}").__enter__()
