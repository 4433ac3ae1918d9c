"""The two commands with speed targets, with and without our own Threefry and our cache of traces.

All times are CPU seconds, with the compilation cache warm.
"""

import os
import subprocess
import sys
import tempfile
import time

import jax

import jaxtopo as jt
from benchmarks.harness import SEED, Rows
from benchmarks.reference import Reference, unstack
from experiments._inputs import Settings

_WITHOUT = {
    "nothing": "pass",
    "traces": "from jaxtopo.support import traces; traces._folder = lambda: None",
    "threefry": "from jaxtopo.simulation import draws; draws.Part._is_threefry = lambda _: False",
}
_SAMPLES, _NUMPY_RUNS = 50, 500


def measure(settings: Settings) -> Rows:
    runs = settings.size(10_000, quick=20)
    with tempfile.TemporaryDirectory() as folder:

        def seconds(code: str, cache: str = "") -> float:
            environment, before = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{cache}"}, os.times()
            subprocess.run(
                [sys.executable, "-c", code], cwd=folder, env=environment, check=True, capture_output=True
            )
            after = os.times()
            return after.children_user + after.children_system - before.children_user - before.children_system

        def warm(words: str, without: str) -> float:
            code = (
                f"{_WITHOUT[without]}; from jaxtopo.cli import main; raise SystemExit(main({words.split()}))"
            )
            seconds(code, f"cache-{without}")
            return seconds(code, f"cache-{without}")

        seconds("from jaxtopo.cli import main; main(['simulate', '--out', 'case'])", "cache")
        imports = min(seconds("import jax, pandas") for _ in range(3))
        for without in ("nothing", "traces"):
            spent = warm("verify case case/readings.csv --loads case/loads.csv", without)
            yield {
                "command": "verify",
                "without": without,
                "seconds": spent,
                "times_imports": spent / imports,
            }
        numpy = _numpy_seconds(runs)
        for without in _WITHOUT:
            spent = warm(
                f"sweep --methods simplified --runs {runs} --samples {_SAMPLES} --seed {SEED}", without
            )
            yield {"command": "sweep", "without": without, "seconds": spent, "times_numpy": numpy / spent}


def _numpy_seconds(runs: int) -> float:
    """For the solves alone, scaled up from some of the runs."""
    jt.start_up(cache=False)
    grid = jt.feeder("ieee37")
    some = unstack(jt.simulate(jax.random.key(SEED), grid, runs=min(runs, _NUMPY_RUNS), samples=_SAMPLES))
    reference, start = Reference(grid), time.process_time()
    for run in some:
        reference.simplified(run)
    return (time.process_time() - start) * runs / len(some)
