"""The command line from cold, and again with its compilation cache filled, over the time of the imports."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.harness import Rows, timed
from experiments._inputs import Settings

_COMMANDS = ["--help", "simulate --out case", "verify case case/readings.csv --loads case/loads.csv", "demo"]


def measure(settings: Settings) -> Rows:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: str, cache: str = "") -> float:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache{cache}"}
            command = [sys.executable, *arguments]
            return timed(
                partial(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)
            )[1]

        imports = min(seconds("-c", "import jax, pandas") for _ in range(3))
        for command in settings.size(_COMMANDS, quick=_COMMANDS[:2]):
            name, *_ = words = command.split()
            cold = seconds("-m", "jaxtopo", *words, cache=name)
            if name == "verify":
                _correct(Path(folder, "case"))
            second = seconds("-m", "jaxtopo", *words, cache=name)
            times = {"cold_seconds": cold, "second_run_seconds": second}
            yield {"command": name, **times, "cold_ratio": cold / imports, "second_ratio": second / imports}


def _correct(case: Path) -> None:
    """Put the true state in the records, and leave out the last four readings."""
    lines, truth, readings = (pd.read_csv(case / f"{name}.csv") for name in ("lines", "truth", "readings"))
    lines.assign(closed=truth.closed.to_numpy()).to_csv(case / "lines.csv", index=False)
    readings.iloc[:-4].to_csv(case / "readings.csv", index=False)
