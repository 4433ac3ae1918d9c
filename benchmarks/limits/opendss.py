"""OpenDSS scripts."""

import os
from pathlib import Path

from jaxtopo.io.grids.opendss.limits import MAX_BYTES, MAX_LINE

READ = REFUSE = "from jaxtopo.io.grids import import_grid; import_grid(path)"

_HEAD = "New Circuit.c bus1=b0 basekv=20\n"


def _sparse(path: Path) -> None:
    path.write_text(_HEAD)
    os.truncate(path, MAX_BYTES + 1)


def _doubling_files(path: Path) -> None:
    for level in range(40):
        path.with_name(f"{level}.dss").write_text(f"Redirect {level + 1}.dss\n" * 2)
    path.with_name("40.dss").write_text("! nothing\n")
    path.write_text(f"{_HEAD}Redirect 0.dss\n")


def _feeder(path: Path, buses: int) -> None:
    lines = (
        f"New Line.l{i} b{i // 2} b{i} length=0.01\nNew Load.d{i} bus1=b{i} kv=20 kw=1\n"
        for i in range(1, buses)
    )
    path.write_text(_HEAD + "".join(lines))


PAST_LIMITS = {
    "bytes.dss": _sparse,
    "line.dss": lambda path: path.write_text(_HEAD + "New Line.l rmatrix=[" + "1 " * 50 * MAX_LINE),
    "redirects.dss": _doubling_files,
    "phases.dss": lambda path: path.write_text(_HEAD + "New Line.l phases=100000"),
}
GROWING = {"buses.dss": (_feeder, 800)}
