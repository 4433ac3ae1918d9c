"""The same work in other processes: of this machine, and of a Dask cluster on the loopback address."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import psutil
import pytest

import jaxtopo as jt
from jaxtopo.workers import Stopped, on_this_machine
from tests.fleet import streets


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    streets.write(folder := tmp_path_factory.mktemp("utility"))
    return folder


def verify(folder, **more):
    return jt.verify(folder, folder / "exports", meter_table=folder / "meters.csv", **more)


def until(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never happened")


@pytest.fixture(scope="module")
def killed(folder):
    """The folder of a command that was killed after its first network."""
    words = "-m jaxtopo verify . exports --meter-table meters.csv --workers 1 --out run"
    with subprocess.Popen([sys.executable, *words.split()], cwd=folder, stderr=subprocess.DEVNULL) as command:
        until(lambda: any(folder.glob("run/networks/*.json")))
        family = psutil.Process(command.pid).children(recursive=True)
        listening = [port for one in (psutil.Process(command.pid), *family) for port in one.net_connections()]
        command.kill()
    assert listening == []
    until(lambda: not any(one.is_running() and one.status() != psutil.STATUS_ZOMBIE for one in family))
    return folder / "run"


@pytest.fixture(scope="module")
def resumed(folder, killed):
    before = {path: path.stat().st_ino for path in killed.glob("networks/*.json")}
    result = verify(folder, out=killed, workers=2)
    assert before == {path: path.stat().st_ino for path in before} and len(before) < 3
    return result


def test_a_killed_run_goes_on(resumed, killed):
    assert set(resumed.worklist["name"]) == {"ol2", "ol9", "pl7", "pl9"}
    assert not list(killed.glob(".jaxtopo-sorting*"))


def test_a_crash_or_a_time_out_costs_one_call(folder):
    with on_this_machine(1) as workers:
        for call, message in (((None, os._exit, 1), "crashed"), ((0.1, time.sleep, 99), "timed out")):
            with pytest.raises(Stopped, match=message):
                workers.call(*call)
        assert workers.call(None, abs, -2) == 2


def test_a_network_that_times_out_stops_no_other(folder, resumed, killed):
    lost, *_ = killed.glob("networks/*.json")
    name = json.loads(lost.read_text())["network"]
    lost.write_text("{")
    statuses = {one.name: one.status for one in verify(folder, out=killed, timeout=0.01).networks}
    assert statuses == dict.fromkeys(["ns", "os", "ps"], "ok") | {name: "timed out"}


def test_a_cluster_that_loses_a_worker_gives_the_same_answers(folder, resumed, tmp_path):
    distributed = pytest.importorskip("distributed")
    quiet = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(n_workers=0, scheduler_port=0, **quiet))
        words = f"-m distributed.cli.dask_worker {cluster.scheduler_address} --nthreads 1 --host 127.0.0.1"
        words += " --no-dashboard --dashboard-address 127.0.0.1:0"
        workers = {}
        for name, nanny in (("stays", "--nanny"), ("dies", "--no-nanny")):
            workers[name] = subprocess.Popen(
                [sys.executable, *words.split(), nanny, "--name", name], cwd=tmp_path
            )
            stack.callback(workers[name].wait)
            stack.callback(workers[name].terminate)
        until(lambda: len(cluster.scheduler.workers) == 2)
        running = stack.enter_context(ThreadPoolExecutor(1)).submit(
            verify, folder, scheduler=cluster.scheduler_address
        )
        until(psutil.Process(workers["dies"].pid).children)
        assert not running.done()
        workers["dies"].kill()
        pd.testing.assert_frame_equal(running.result().lines, resumed.lines)
