"""The whole command for 10,000 `simplified` runs on IEEE 37, cache warm, beside NumPy's solves alone."""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, timed
from benchmarks.reference import Reference, unstack
from experiments._inputs import Settings

_SAMPLES = 50
_NUMPY_RUNS = 1000
"""NumPy solves only this many of the runs, and its time is scaled up."""


def measure(settings: Settings) -> Rows:
    jt.start_up(cache=False)
    grid, runs = jt.feeder("ieee37"), settings.size(10_000, quick=20)
    some = unstack(jt.simulate(jax.random.key(SEED), grid, runs=min(runs, _NUMPY_RUNS), samples=_SAMPLES))
    reference, start = Reference(grid), time.process_time()
    for run in some:
        reference.simplified(run)
    # NumPy keeps to one core, so on an idle machine this is its wall time too.
    numpy_seconds = (time.process_time() - start) * runs / len(some)

    words = f"sweep --json --methods simplified --runs {runs} --samples {_SAMPLES} --seed {SEED}".split()
    with tempfile.TemporaryDirectory() as cache:

        def command() -> bytes:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            arguments = [sys.executable, "-m", "jaxtopo", *words]
            return subprocess.run(arguments, env=environment, check=True, capture_output=True).stdout

        for state in ("cold", "warm", "warm"):
            before = _children_seconds()
            output, seconds = timed(command)
            cpu_seconds = _children_seconds() - before
            yield {
                "cache": state,
                "seconds": seconds,
                "cpu_seconds": cpu_seconds,
                "solve_seconds": json.loads(output)["results"][0]["solve_seconds"],
                "numpy_seconds": numpy_seconds,
                "times_numpy": numpy_seconds / seconds,
                "times_numpy_by_cpu": numpy_seconds / cpu_seconds,
            }


def _children_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system
