"""`verify` on many networks: whole commands, over the time to import JAX and pandas."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import jaxtopo as jt
from benchmarks.harness import Rows, Selection, timed
from benchmarks.utility import write_utility
from jaxtopo.constants import DECISIVE

_ROWS = ("streets", "spain")


def measure(settings: Selection) -> Rows:
    with tempfile.TemporaryDirectory() as scratch:
        folder, rows = Path(scratch), settings.chosen(_ROWS, settings.size(_ROWS, quick=_ROWS[:1]))
        imports, verify = import_seconds(), "verify grid.dss exports/*.parquet --meter-table meters.csv"

        def run(row: str, utility: str, flags: str) -> dict[str, Any]:
            answer, seconds, peak = run_command(folder / utility, f"{verify} {flags}", folder / "cache")
            size = {
                "networks": len(answer["networks"]),
                "meters": sum(one["meters"] for one in answer["networks"]),
            }
            cost = {"seconds": seconds, "imports": seconds / imports, "peak_gb": peak}
            return {"row": row} | size | cost | scored(answer, folder / utility)

        if "streets" in rows:
            # The data has only 52 such feeders.
            many = settings.size(60, quick=2)
            for count in (many, max(many // 10, 2)):
                if not (folder / str(count)).exists():
                    write_utility(folder / str(count), wanted=lambda meters: 10 <= meters <= 50, most=count)
            yield run("from an empty cache", str(many), "--out run")
            yield run("the same command again", str(many), "--out run")
            yield (two := run("compiled, two workers", str(many), "--workers 2"))
            one = run("one worker on one core", str(many), "--workers 1")
            yield one | {"time_ratio": one["seconds"] / two["seconds"]}
            yield (few := run("a tenth of the networks", str(count), "--workers 2"))
            yield {
                "row": "ten times the networks",
                "time_ratio": two["seconds"] / few["seconds"],
                "memory_ratio": two["peak_gb"] / few["peak_gb"],
            }
        if "spain" in rows:
            write_utility(folder / "spain")
            found = run("Spain", "spain", "--check phases --out run --report run.html")
            yield found | {"report_mb": (folder / "spain/run.html").stat().st_size / 1e6}


def import_seconds() -> float:
    """Those of importing JAX and pandas."""
    return timed(lambda: subprocess.run([sys.executable, "-c", "import jax, pandas"], check=True), 3)[1]


def run_command(utility: Path, flags: str, cache: Path) -> tuple[dict[str, Any], float, float]:
    """Its answer, its seconds, and the most memory that all its processes held together, in GB."""
    words = f"-m jaxtopo {flags} --json".split()
    environment, began, peak = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}, time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        command = psutil.Popen([sys.executable, *words], cwd=utility, env=environment, stdout=output)
        if "--workers 1" in flags:
            command.cpu_affinity(command.cpu_affinity()[:1])
        while command.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(
                    peak, sum(one.memory_info().rss for one in (command, *command.children(recursive=True)))
                )
            time.sleep(0.2)
        seconds = time.perf_counter() - began
        if command.returncode:
            raise jt.InputError(f"{flags} ended with status {command.returncode}")
        output.seek(0)
        return json.load(output), seconds, peak / 1e9


def scored(answer: dict[str, Any], utility: Path) -> dict[str, Any]:
    """The verdicts on the lines on loops and on the meters, and the worklist, against the truth."""
    truth = pd.read_csv(utility / "truth.csv", index_col="line")["closed"]
    lines = pd.DataFrame(answer["lines"]).set_index("name")
    right = 1 - np.abs(lines["probability"][truth.index] - truth)
    wrong = (lines["recorded"] != truth.reindex(lines.index).fillna(lines["recorded"])).to_dict()
    found = {
        "not_good": sum(one["fit"] != "good" for one in answer["networks"]),
        "false_switchings": sum(
            "topology changed" in " ".join(one["warnings"]) for one in answer["networks"]
        ),
        "lines": len(truth),
        "in_groups": len({name for group in answer["groups"] for name in group["lines"]}),
        "decided": int(((right >= DECISIVE) | (right <= 1 - DECISIVE)).sum()),
        "wrong": int((right <= 1 - DECISIVE).sum()),
    }
    if "meters" not in answer:
        return found
    meters = pd.DataFrame(answer["meters"]).set_index("name")
    true, sure = (
        pd.read_csv(utility / "true_meters.csv", index_col="meter")["phase"][meters.index],
        meters["verdict"] != "undetermined",
    )
    misfiled, work = meters["recorded_phase"] != true, answer["worklist"]
    wrong |= (misfiled & (meters["phase"] == true)).to_dict()
    return found | {
        "meter_verdicts": int(sure.sum()),
        "wrong_meters": int((sure & (meters["phase"] != true)).sum()),
        "wrong_phases": int(misfiled.sum()),
        "phases_found": int((misfiled & sure & (meters["phase"] == true)).sum()),
        "findings": len(work),
        "expected_false": work[-1]["expected_false"] if work else 0,
        "false": sum(not any(map(wrong.get, one["name"].split(", "))) for one in work),
    }
