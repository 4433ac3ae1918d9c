"""The command line from cold, and again with its compilation cache filled."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.harness import Rows, timed
from experiments._inputs import Settings


def measure(settings: Settings) -> Rows:
    commands = [
        "--help",
        "simulate --out case",
        "verify case case/readings.csv --loads case/loads.csv",
        "demo",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for index, command in enumerate(settings.size(commands, quick=commands[:2])):
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache{index}"}
            arguments = [sys.executable, "-m", "jaxtopo", *command.split()]
            call = partial(
                subprocess.run, arguments, cwd=folder, env=environment, check=True, capture_output=True
            )
            cold, warm = timed(call)[1], timed(call)[1]
            yield ({"command": command.split()[0], "cold_seconds": cold, "second_run_seconds": warm})
