"""CGMES models."""

import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

from jaxtopo.io.grids.cgmes.files import MAX_BYTES, MAX_FILES, MAX_NESTED_BYTES

READ = REFUSE = "from jaxtopo.io.grids import import_grid; import_grid(path)"

_HEAD = '<r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns="http://iec.ch/TC57/CIM100#">'
_MIB = 2**20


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


PAST_LIMITS = {
    "many_files.zip": _many_files,
    "one_large_file.zip": _one_large_file,
    "much_xml.zip": _much_xml,
    "nested_zips.zip": _nested_zips,
}
GROWING = {"buses.xml": (_feeder, 1000)}
