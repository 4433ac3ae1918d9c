"""What a MATPOWER file costs: to refuse past the limits, and to read as it grows tenfold below them.

Times are of the processor. That of a refusal is over that of importing JAX and pandas.
"""

import io
import resource
import struct
import subprocess
import sys
import tempfile
import time
import tracemalloc
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.io import savemat

from benchmarks.harness import Rows, Selection, isolated
from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.matpower.limits import MAX_BYTES
from jaxtopo.io.grids.matpower.script import read_case

_BUS = "{} 1 0.1 0.02 0 0 1 1 0 20 1 1.1 0.9"
_BRANCH = "{} {} 0.01 0.02 0 0 0 0 0 0 1 -360 360"


def _feeder(buses: int) -> str:
    bus = "".join(f"{_BUS.format(i + 1)};\n" for i in range(buses))
    branch = "".join(f"{_BRANCH.format(i // 2, i)};\n" for i in range(2, buses + 1))
    rest = "mpc.baseMVA = 10; mpc.bus(1, 2) = 3; mpc.gen = [1 0 0 9 -9 1 10 1 9 0];\n"
    return f"mpc.bus = [\n{bus}];\nmpc.branch = [\n{branch}];\n{rest}"


def _mat(variables: dict[str, object]) -> bytes:
    savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def _packed_mat(size: int) -> bytes:
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(size // 32)) for _ in range(32 * 32)) + packer.flush()
    return _mat({})[:128] + struct.pack("=2I", 15, len(packed)) + packed


def _claiming_mat(size: int) -> bytes:
    content = _mat({"x": np.array([[1.0, "a"]], dtype=object)})
    return content[:160] + struct.pack("=2i", size, 30) + content[168:]


# Each makes a file from the most bytes that are allowed.
_REFUSED: dict[str, Callable[[int], str | bytes]] = {
    "bytes": lambda size: "%" * (size + 1),
    "comments": lambda size: "%{\n" * (size // 3),
    "brackets": lambda size: "x = [\n" * (size // 6),
    "open_matrix": lambda size: "x = [\n" + f"{_BUS.format(1)};\n" * (size // 40),
    "statements": lambda size: "x = 1;\n" * (size // 7),
    "range": lambda size: f"x = 1:{size}e3;",
    "index": lambda size: f"x({size}, {size}) = 1;",
    "doubling": lambda _: "x = 1;" + "x = [x x];\n" * 60,
    "copies": lambda size: "x = ones(1000);" + "".join(f"x{i} = x;\n" for i in range(size // 1000)),
    "mat_packed": _packed_mat,
    "mat_claim": _claiming_mat,
}
# Each makes one from a number of rows.
_GROWING: dict[str, Callable[[int], str | bytes]] = {
    "buses": _feeder,
    "edits": lambda n: _feeder(n) + "".join(f"mpc.bus({i + 1}, 3) = 1;\n" for i in range(n)),
    "added_rows": lambda n: _feeder(3) + "x = [];\n" + "x(end + 1, :) = 1:13;\n" * n,
    "unclosed_comments": lambda n: "%{\n" * 20 * n,
    "unclosed_brackets": lambda n: "x = [\n" * 4 * n,
    "mat_buses": lambda n: _mat({"mpc": read_case(_feeder(n))}),
}


def measure(settings: Selection) -> Rows:
    known = _REFUSED | _GROWING
    imports = min(_import_seconds() for _ in range(settings.size(3, quick=1)))
    for name in settings.chosen(known, known):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / ("case.mat" if name.startswith("mat") else "case.m")
            if name in _REFUSED:
                isolated(_write, path, name, settings.size(MAX_BYTES, quick=2**17))
                (seconds, refused), peak = isolated(_read, path)
                yield {"row": name, "refused": refused, "over_imports": seconds / imports, "peak_gb": peak}
            else:
                (small, large), _ = isolated(_costs, path, name, settings.size(1000, quick=10))
                yield {"row": name, "time_ratio": large[0] / small[0], "memory_ratio": large[1] / small[1]}


def _import_seconds() -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-c", "import jax, pandas"], check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _write(path: Path, name: str, size: int) -> None:
    content = (_REFUSED | _GROWING)[name](size)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def _read(path: Path) -> tuple[float, bool]:
    start, refused = time.process_time(), False
    try:
        import_grid(path)
    except InputError:
        refused = True
    return time.process_time() - start, refused


def _costs(path: Path, name: str, rows: int) -> list[tuple[float, int]]:
    """The seconds and the most bytes allocated, for so many rows and for ten times as many."""
    costs = []
    for size in (rows, 10 * rows):
        _write(path, name, size)
        seconds = min(_read(path)[0] for _ in range(2))
        tracemalloc.start()
        _read(path)
        costs.append((seconds, tracemalloc.get_traced_memory()[1]))
        tracemalloc.stop()
    return costs
