"""What a CGMES model past a limit costs beside the imports, and how the cost of one within them grows."""

import subprocess
import sys
import tempfile
import time
import uuid
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import Rows, Selection, isolated, peak_gb
from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.cgmes.files import MAX_BYTES, MAX_FILES, MAX_NESTED_BYTES

_HEAD = '<r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns="http://iec.ch/TC57/CIM100#">'
_IMPORTS = "import time, jax, pandas; print(time.process_time())"
_MIB = 2**20


def measure(settings: Selection) -> Rows:
    imports = float(subprocess.run([sys.executable, "-c", _IMPORTS], capture_output=True, check=True).stdout)
    with tempfile.TemporaryDirectory() as folder:
        for name, write in [*_REFUSED.items()][: settings.size(len(_REFUSED), quick=1)]:
            isolated(write, path := Path(folder) / f"{name}.zip")
            (_, seconds, refused), peak = isolated(_read, path)
            yield {"row": name, "refused": refused, "over_imports": seconds / imports, "peak_gb": peak}
            path.unlink()
        costs = []
        for buses in (small := settings.size(3000, quick=30), 10 * small):
            isolated(_feeder, path := Path(folder) / "feeder.xml", buses)
            (before, seconds, refused), peak = isolated(_read, path)
            costs.append((seconds, max(peak - before, 1e-6)))
            yield {
                "row": f"{buses} buses",
                "refused": refused,
                "over_imports": seconds / imports,
                "peak_gb": peak,
                "xml_mb": path.stat().st_size / 1e6,
                "time_growth": costs[-1][0] / costs[0][0],
                "memory_growth": costs[-1][1] / costs[0][1],
            }


def _read(path: Path) -> tuple[float, float, bool]:
    """The memory before, the CPU seconds, and whether it was refused."""
    before, start = peak_gb(), time.process_time()
    try:
        import_grid(path)
    except InputError:
        return before, time.process_time() - start, True
    return before, time.process_time() - start, False


def _padded(path: Path, members: int, mib: int, filler: bytes, method: int = zipfile.ZIP_DEFLATED) -> None:
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for number in range(members):
            with archive.open(f"{number}.xml", "w", force_zip64=True) as member:
                member.write(_HEAD.encode())
                for _ in range(mib):
                    member.write(filler * (_MIB // len(filler)))


def _many_files(path: Path) -> None:
    _padded(path, 10 * MAX_FILES, 0, b" ")


def _one_large_file(path: Path) -> None:
    _padded(path, 1, MAX_BYTES // _MIB - 1, b" ")


def _much_xml(path: Path) -> None:
    _padded(path, MAX_BYTES // _MIB // 3 + 1, 3, b"<a/>")


def _nested_zips(path: Path) -> None:
    _padded(path, 1, MAX_NESTED_BYTES // _MIB // 2 - 1, b" ", zipfile.ZIP_STORED)
    inner = path.read_bytes()
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(3):
            archive.writestr(f"{number}.zip", inner)


_REFUSED: dict[str, Callable[[Path], None]] = {
    "many files": _many_files,
    "one large file": _one_large_file,
    "much XML": _much_xml,
    "nested zips": _nested_zips,
}


def _feeder(path: Path, buses: int) -> None:
    with path.open("w") as file:
        file.writelines([_HEAD, *_objects(buses), "</r:RDF>"])


def _objects(buses: int) -> Iterator[str]:
    """A binary tree with a load at each bus, and a switch for every tenth line."""
    yield _object("BaseVoltage", "kv", nominalVoltage=20)
    yield from _equipment("ExternalNetworkInjection", "grid", [0])
    for bus in range(buses):
        yield _object("ConnectivityNode", f"node {bus}")
        yield from _equipment("EnergyConsumer", f"load {bus}", [bus], p=0.01, q=0.002)
        if bus % 10:
            yield from _equipment("ACLineSegment", f"line {bus}", [bus // 2, bus], r=0.1, x=0.1, bch=1e-6)
        elif bus:
            yield from _equipment("Breaker", f"switch {bus}", [bus // 2, bus], open="false")


def _equipment(kind: str, name: str, buses: list[int], **values: object) -> Iterator[str]:
    yield _object(kind, name, BaseVoltage="kv", **values)
    for number, bus in enumerate(buses, 1):
        links = {"ConductingEquipment": name, "ConnectivityNode": f"node {bus}"}
        yield _object("Terminal", f"{name}:{number}", sequenceNumber=number, connected="true", **links)


def _object(kind: str, name: str, **values: object) -> str:
    def mrid(name: object) -> uuid.UUID:
        return uuid.uuid5(uuid.NAMESPACE_OID, str(name))

    properties = (
        f'<{kind}.{key} r:resource="#_{mrid(value)}"/>'
        if key[0].isupper()
        else f"<{kind}.{key}>{value}</{kind}.{key}>"
        for key, value in {"name": name, **values}.items()
    )
    return f'<{kind} r:ID="_{mrid(name)}">{"".join(properties)}</{kind}>\n'
