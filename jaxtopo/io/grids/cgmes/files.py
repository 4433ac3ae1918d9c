"""The XML files of a CGMES model, as a PowSyBl network."""

import io
import logging
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.notes import Notes

SUFFIXES = (".xml", ".rdf", ".zip")
MAX_BYTES = 2**31
"""Far more than the XML of any one operator's grid. A zip with more is refused before it is unpacked."""

_HEADER_BYTES = 2**14
_CIM = re.compile(rb"(?i)xmlns:\w+\s*=\s*.https?://iec\.ch/TC57/")
_BY_PHASE = re.compile(
    rb"<\w+:(ACLineSegmentPhase|PerLength(Phase|Sequence)Impedance|WireSpacingInfo|TransformerTank)\s"
)
_ID = rb"""\s*=\s*["'](?:\#|urn:uuid:)?_?([^"']+)"""
_TERMINAL = re.compile(rb"<\w+:Terminal\.ConductingEquipment\s+rdf:resource" + _ID)
_OBJECT = re.compile(rb"<\w+:(\w+)\s+rdf:(?:ID|about)" + _ID)
_PLACES = ("BusbarSection", "Junction")
_PARAMETERS = {
    # PowSyBl keeps no connectivity node's name or id, but for this.
    "iidm.import.cgmes.create-busbar-section-for-every-connectivity-node": "true",
    "iidm.import.cgmes.cgm-with-subnetworks": "false",
    # These balance a solved state, and are no loads.
    "iidm.import.cgmes.convert-sv-injections": "false",
}


def holds_cim(folder: Path) -> bool:
    """Whether a folder has CIM files, zipped or not."""
    return any(_profiles(folder))


def load_network(path: Path, notes: Notes) -> Any:
    """The network in a zip, a folder or one XML file."""
    profiles = dict.fromkeys(_profiles(path))
    if not profiles:
        raise InputError("it holds no CGMES model, which is XML in a namespace of iec.ch/TC57")
    powsybl = _powsybl()
    if found := next(filter(None, map(_BY_PHASE.search, profiles)), None):
        raise InputError(
            f"it has a {found[1].decode()}, so it is CIM for distribution (IEC 61968) and not CGMES; "
            "export it as CGMES, or convert it to OpenDSS, as CIMHub does"
        )
    if not (equipment := _equipment(profiles)):
        raise InputError(
            "it has no equipment (EQ) profile; give the folder or zip with all of the model's files"
        )
    if not any(b"SteadyStateHypothesis" in each[:_HEADER_BYTES] for each in profiles):
        notes.add(
            "Without an SSH profile, switches and taps are in normal positions and loads may be missing; "
            "give the folder or zip with all of the model's files"
        )
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for number, content in enumerate(profiles):
            packed.writestr(f"model_{number}.xml", content)
    try:
        network = powsybl.network.load_from_binary_buffer(archive, _PARAMETERS)
    except powsybl.PyPowsyblError as error:
        raise InputError(
            f"PowSyBl cannot read it ({' '.join(str(error).split())}); "
            "give one model of CGMES 2.4.15 or 3, with its boundary files"
        ) from None
    known = {*network.get_identifiables().index, *network.get_elements_properties()["value"]}
    notes.about(
        "PowSyBl has left out equipment that is incomplete, or of a kind that it does not know",
        (f"{kind}:{mrid}" for mrid, kind in equipment.items() if mrid not in known and kind not in _PLACES),
    )
    return network


def _powsybl() -> ModuleType:
    # Importing it logs a warning on optimization, which is not used.
    logger = logging.getLogger("powsybl")
    logger.addHandler(quiet := logging.NullHandler())
    try:
        return require("pypowsybl")
    finally:
        logger.removeHandler(quiet)


def _equipment(profiles: Collection[bytes]) -> dict[str, str]:
    """The class of everything that has a terminal, by its id."""
    wired = {mrid for each in profiles for mrid in _TERMINAL.findall(each)}
    defined = (found for each in profiles for found in _OBJECT.findall(each))
    # The SSH profile may call anything `Equipment`.
    typed = ((kind, mrid) for kind, mrid in defined if mrid in wired and kind != b"Equipment")
    return {mrid.decode(errors="replace"): kind.decode() for kind, mrid in typed}


def _profiles(path: Path) -> Iterator[bytes]:
    """The content of each CIM file. Models are often a zip of zips, with one profile in each."""
    files = (
        [each for each in sorted(path.iterdir()) if each.suffix.lower() in SUFFIXES]
        if path.is_dir()
        else [path]
    )
    pending, unpacked = [each.read_bytes() for each in files if each.is_file()], 0
    while pending:
        if not (content := pending.pop(0)).startswith(b"PK"):
            if _CIM.search(content[:_HEADER_BYTES]):
                yield content
            continue
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = [each for each in archive.infolist() if each.filename.lower().endswith(SUFFIXES)]
                if (unpacked := unpacked + sum(each.file_size for each in members)) > MAX_BYTES:
                    raise InputError(
                        f"it unpacks to more than {MAX_BYTES >> 30} GiB; export a part of the grid"
                    )
                pending += map(archive.read, members)
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise InputError(
                f"a zip cannot be unpacked ({error}); unpack it yourself, and give the folder"
            ) from None
