import json
import os
import subprocess
import sys

import numpy as np
import pytest

from jaxtopo import startup
from jaxtopo.support.programs import stored

PROBE = """
import json, jax, threadpoolctl
from jaxtopo.startup import start_up
start_up()
root = jax.jit(jax.numpy.linalg.cholesky)(jax.numpy.eye(2))
threads = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
print(json.dumps([str(root.dtype), jax.device_count(), max(threads, default=1)]))
"""


def test_start_up_sets_precision_devices_threads_and_a_private_cache(python, tmp_path):
    done = python("-c", PROBE)
    assert json.loads(done.stdout) == ["float64", startup.usable_cores(), 1]
    (entry,) = tmp_path.glob("**/jaxtopo/*cholesky*-cache")
    assert entry.parent.stat().st_mode & 0o077 == 0
    # JAX records uses only under a limit.
    assert list(entry.parent.glob("*cholesky*-atime"))


def test_a_program_from_the_cache_loads_in_silence_and_jax_still_warns(python):
    python("-c", PROBE)
    done = python("-c", PROBE + "import logging; logging.getLogger('jax.devices').warning('no GPU')")
    (line,) = done.stderr.splitlines()
    assert line.endswith("no GPU")


def test_a_truncated_entry_is_replaced_in_silence(python, tmp_path):
    python("-c", PROBE)
    (entry,) = tmp_path.glob("**/jaxtopo/*cholesky*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    done = python("-c", PROBE)
    assert (done.returncode, done.stderr) == (0, "") and entry.stat().st_size > 100


def test_a_cache_that_others_could_write_to_is_closed_and_emptied(python, tmp_path):
    (folder := tmp_path / "jaxtopo").mkdir()
    folder.chmod(0o777)
    for name in ("jit_planted-0-cache", "notes.txt"):
        (folder / name).touch()
    python("-c", PROBE, XDG_CACHE_HOME=str(tmp_path))
    assert folder.stat().st_mode & 0o077 == 0
    assert not (folder / "jit_planted-0-cache").exists() and (folder / "notes.txt").exists()


def test_jax_variables_win(python, tmp_path):
    done = python("-c", PROBE, JAX_NUM_CPU_DEVICES="5", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "mine"))
    assert json.loads(done.stdout)[1] == 5
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


def test_a_home_that_cannot_be_written_means_no_cache(python, tmp_path):
    (tmp_path / "file").touch()
    done = python("-c", PROBE, HOME=str(tmp_path / "file"))
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(("quota", "cores"), [("max 100000", 8), ("250000 100000", 3), ("900 10", 8)])
def test_a_containers_quota_limits_the_cores(tmp_path, monkeypatch, quota, cores):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(startup, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert startup.usable_cores() == cores


_STORED = """
import sys
import jax.numpy as jnp
import numpy as np
import jaxtopo as jt
from jaxtopo.support.programs import stored

jt.start_up()

@stored
def solved(matrix, times, more=None):
    print("traced")
    return {"x": times * jnp.linalg.solve(matrix, jnp.ones(2)) + (more(1.0) if more else 0), "times": times}

for arguments in eval(sys.argv[1]):
    print(solved(np.diag([2.0, 4.0]), *arguments))
"""


def test_a_stored_program_is_traced_once_and_again_if_it_is_damaged(tmp_path):
    def lines(calls):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        command = [sys.executable, "-c", _STORED, calls]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True).stdout

    first = lines("[(2,)]")
    assert first.startswith("traced") and "[1. , 0.5]" in first and "'times': 2" in first
    # Another plain value is another program, and users' code is never taken from the disk.
    second = lines("[(2,), (4,), (2, lambda x: x), (2, lambda x: -x)]").splitlines()
    assert second[0] == first.splitlines()[1] and second.count("traced") == 3
    assert "[2., 1.]" in second[2] and "[2. , 1.5]" in second[4] and "[ 0. , -0.5]" in second[6]
    traces = list(tmp_path.glob("trace_*-cache"))
    assert len(traces) == 2
    for trace in traces:
        trace.write_bytes(trace.read_bytes()[:-9])
    assert lines("[(2,)]") == first


def test_a_limit_on_the_cache_holds_for_traces_and_for_entries_from_before_it(python, tmp_path):
    (folder := tmp_path / "cache").mkdir()
    for name in ("jit_old-0-cache", "trace_old-0-cache"):
        (folder / name).write_bytes(bytes(200_000))
    limit = {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_COMPILATION_CACHE_MAX_SIZE": "150000"}
    first, second = (python("-c", _STORED, "[(2,)]", **limit) for _ in range(2))
    assert (first.stderr, second.stderr) == ("", "") and first.stdout == "traced\n" + second.stdout
    assert not list(folder.glob("*old*")) and list(folder.glob("jit_solved*-cache"))


def test_a_prepared_program_is_not_traced_again_and_only_the_latest_are_kept(monkeypatch):
    monkeypatch.setattr("jaxtopo.support.traces._folder", lambda: None)
    sizes = []

    @stored
    def total(values):
        sizes.append(len(values))
        return values.sum()

    total.prepare(np.zeros(3))
    assert (total(np.arange(3.0)), sizes) == (3, [3])
    assert not total.prepare(np.zeros(3))
    for size in (*range(4, 11), 3, 11, 3, 4):
        assert total(np.ones(size)) == size
    assert sizes == [*range(3, 12), 4]


_SWEEPS = """
import json, sys
import jaxtopo as jt
from jaxtopo.sweeps import runner

jt.start_up(cache=sys.argv[1] == "cache")
if sys.argv[2] == "untraced":
    runner.answer = runner._pruned = None
buses = [jt.Bus(name, 4.16, source=name == "a", load_kw=50.0 * (name != "a")) for name in "abc"]
found = []
for r_ohm in (0.5, 0.5000001):
    lines = [jt.Line(ends, *ends, r_ohm, 0.5) for ends in ("ab", "bc", "ca")]
    scenario = jt.Scenario(jt.Grid(buses, lines))
    (result,) = jt.sweep(scenario, "simplified", runs=3, samples=5, seed=int(sys.argv[3]), keep_runs=True)
    found.append(result.per_run["relaxed"].tolist())
print(json.dumps(found))
"""


def test_a_second_sweep_traces_nothing_and_tells_grids_and_seeds_apart(python):
    def relaxed(*arguments):
        done = python("-c", _SWEEPS, *arguments)
        assert done.returncode == 0, done.stderr
        return np.array(json.loads(done.stdout))

    first, second = relaxed("cache", "traced", "1"), relaxed("cache", "untraced", "2")
    assert (first != second).any() and (second[0] != second[1]).any()
    np.testing.assert_allclose(second, relaxed("none", "traced", "2"), rtol=0, atol=1e-12)
