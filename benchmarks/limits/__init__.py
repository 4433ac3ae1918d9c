"""What it costs to refuse a file that is past a limit, and how the cost grows tenfold below the limits.

Time and peak memory are those of a new process. A refusal includes that process's imports.
For growth it reads a tiny file, which brings the imports in, then a small one and one ten times as large.
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import Rows, Selection
from benchmarks.limits import cgmes, matpower, opendss, tables

_FORMATS = {"matpower": matpower, "cgmes": cgmes, "opendss": opendss, "tables": tables}
_TINY = 10
_PROGRAM = """
import resource, sys, time
began = time.perf_counter()
from jaxtopo.errors import InputError
for path, size in zip(sys.argv[1::2], map(int, sys.argv[2::2])):
    refused = 0
    try:
        {}
    except InputError:
        refused = 1
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, refused)
"""
# A process starts with the peak memory of its parent, so a small one stands between.
_LAUNCH = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


class _Cost(NamedTuple):
    """Since the process began."""

    seconds: float
    peak_gb: float
    refused: bool


def measure(settings: Selection) -> Rows:
    imports = min(_costs("import jax, pandas", "", 0)[0].seconds for _ in range(settings.size(3, quick=1)))
    for name in settings.chosen(_FORMATS, ["opendss"] if settings.quick else _FORMATS):
        files = _FORMATS[name]
        for row, write in files.PAST_LIMITS.items():
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, row))
                ((seconds, peak, refused),) = _costs(files.REFUSE, path, 0)
            yield {"file": row, "refused": refused, "over_imports": seconds / imports, "peak_gb": peak}
        for row, (write, size) in files.GROWING.items():
            arguments, size = list[object](), settings.size(size, quick=10 * _TINY)
            with tempfile.TemporaryDirectory() as folder:
                for own in (_TINY, size, 10 * size):
                    Path(folder, str(own)).mkdir()
                    write(path := Path(folder, str(own), row), own)
                    arguments += path, own
                tiny, small, large = _costs(files.READ, *arguments)
            yield {
                "file": row,
                "refused": large.refused,
                "peak_gb": large.peak_gb,
                "time_x10": (large.seconds - small.seconds) / (small.seconds - tiny.seconds),
                "memory_x10": large.peak_gb / small.peak_gb,
            }


def _costs(statement: str, *paths_and_sizes: object) -> list[_Cost]:
    program = sys.executable, "-c", _PROGRAM.format(statement), *map(str, paths_and_sizes)
    lines = subprocess.check_output([sys.executable, "-c", _LAUNCH, *program]).splitlines()
    unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
    return [
        _Cost(float(time), int(peak) / unit, refused == b"1")
        for time, peak, refused in map(bytes.split, lines)
    ]
