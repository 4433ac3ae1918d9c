"""Real processes, on loopback, against a sweep on one device."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.startup import join_processes

SWEEP = "sweep --meters field --methods random variance-tree --samples 6 --seed 3 --json"


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(devices, *flags):
            process = subprocess.Popen(
                [sys.executable, "-m", "jaxtopo", *SWEEP.split(), *map(str, flags)],
                env=os.environ
                | {
                    "JAX_PLATFORMS": "cpu",
                    "JAX_NUM_CPU_DEVICES": str(devices),
                    "XDG_CACHE_HOME": str(tmp_path),
                },
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def pair():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id"


def test_a_sweep_killed_on_three_devices_is_finished_by_two_unequal_processes(
    start, scenario, small, tmp_path
):
    out, unused = tmp_path / "out", tmp_path / "unused"
    killed = start(3, "--runs", 10**6, "--chunk-size", 5, "--out", out)
    while len(list(out.glob("samples-6/from-*"))) < 2:
        assert killed.poll() is None, killed.stderr.read()
        time.sleep(0.01)
    killed.kill()
    killed.wait()
    before = {path: path.read_bytes() for path in out.glob("samples-6/from-*")}
    runs = 5 * len(before) + 11

    flags = "--runs", runs, "--chunk-size", 7, *pair()
    processes = [start(1, *flags, 0, "--out", out), start(2, *flags, 1, "--out", unused)]
    outputs = [process.communicate(timeout=400) for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    assert outputs[0][0] == outputs[1][0]
    assert not unused.exists()
    assert all(path.read_bytes() == content for path, content in before.items())
    assert len(list(out.glob("samples-6/from-*"))) == len(before) + 2

    settings = small | {"methods": ["random", "variance-tree"], "runs": runs, "keep_runs": True}
    alone, stored = jt.sweep(scenario, **settings), jt.sweep(scenario, out=out, **settings)
    for expected, read, printed in zip(alone, stored, json.loads(outputs[0][0])["results"], strict=True):
        np.testing.assert_equal(read.per_run, expected.per_run)
        assert printed["mean_line_errors"] == expected.mean_line_errors


@pytest.mark.parametrize(("runs", "message"), [(6, "different settings"), (5, "no sweep.json")])
def test_bad_input_in_one_process_ends_both(start, tmp_path, runs, message):
    (tmp_path / "results.json").touch()
    flags = "--out", tmp_path, *pair()
    for process in [start(1, *flags, 0, "--runs", 5), start(1, *flags, 1, "--runs", runs)]:
        stdout, stderr = process.communicate(timeout=400)
        assert (process.returncode, stdout) == (2, "")
        assert message in stderr


@pytest.mark.parametrize(
    ("host", "given", "environment", "expected"),
    [
        ("127.0.0.1", (), None, [1]),
        ("localhost", (2, 3), None, [2, 3]),
        ("127.0.0.1", (), "CUDA_VISIBLE_DEVICES", None),
        ("node.invalid", (), None, None),
        ("node.invalid", (0,), None, [0]),
    ],
)
def test_processes_that_share_a_host_take_a_gpu_each(host, given, environment, expected, monkeypatch):
    for name in ("CUDA_VISIBLE_DEVICES", "JAX_LOCAL_DEVICE_IDS"):
        monkeypatch.delenv(name, raising=False)
    if environment:
        monkeypatch.setenv(environment, "0")
    with patch("jax.distributed.initialize", autospec=True) as initialize, patch("jax.config.update"):
        join_processes(f"{host}:7700", 2, 1, given)
    assert initialize.call_args.kwargs["local_device_ids"] == expected
