"""One RDF/XML file of a model: its header, and what it states of each object."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote_plus

from jaxtopo.errors import InputError
from jaxtopo.io.grids.cgmes.files import File
from jaxtopo.io.grids.extras import require

OLDEST_CIM = 15
"""Before it, transformers, tap changers and machines were other classes."""

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_STANDARD = re.compile(r"(?i)\{https?://(iec\.ch/TC57/|cim\.ucaiug\.io/|(www\.)?entsoe\.eu/|cim4\.eu/)")
_VERSION = re.compile(r"(?i)iec\.ch/TC57/(?:\d{4}/CIM-schema-)?cim(\d{1,3})\b")
_SOLVED = {
    "SvPowerFlow": "Terminal",
    "SvShuntCompensatorSections": "ShuntCompensator",
    "SvStatus": "ConductingEquipment",
    "SvSwitch": "Switch",
    "SvTapStep": "TapChanger",
    "SvVoltage": "TopologicalNode",
}
"""State variables, and the property that tells whose they are. Their `p` is kept as that one's `Sv.p`."""
_NEVER = datetime.min.replace(tzinfo=UTC)


class Fact(NamedTuple):
    """A property's value. The key lacks its class, since versions of CIM move properties among classes."""

    key: str
    text: str
    profile: "Profile"
    line: int


class Record(NamedTuple):
    """What one file says of one object. `defines` tells an `rdf:ID` from an `rdf:about`."""

    mrid: str
    kind: str
    defines: bool
    line: int
    facts: list[Fact]


@dataclass(eq=False)
class Profile:
    """A parsed file. `header` has the values of its `FullModel`, and `mrid` that one's id."""

    name: str
    cim: int = 100
    mrid: str = ""
    header: dict[str, list[str]] = field(default_factory=dict)
    records: list[Record] = field(default_factory=list)

    def stated(self, key: str) -> str:
        """A value of the header, or else nothing."""
        return " ".join(sorted(self.header.get(key, ())))

    def time(self, key: str) -> datetime:
        """A time in the header, or else the earliest that there is."""
        with suppress(ValueError):
            time = datetime.fromisoformat(self.stated(key))
            return time if time.tzinfo else time.replace(tzinfo=UTC)
        return _NEVER

    @property
    def is_dated(self) -> bool:
        """Whether it tells which moment it describes."""
        return self.time("scenarioTime") != _NEVER


def parse(file: File) -> Profile:
    """A file's content. It is read as a stream, so that only the values take memory."""
    etree, profile = require("lxml.etree"), Profile(file.name)
    try:
        with file.opened() as stream:
            events = etree.iterparse(
                stream, ("start", "end"), remove_comments=True, remove_pis=True, resolve_entities="internal"
            )
            for record in _records(events, profile):
                _keep(record, profile)
    except etree.XMLSyntaxError as error:
        raise InputError(
            f"{file.name} is not well-formed XML ({error.msg}); export it again, "
            "or if it was edited, save it in the encoding that its first line names"
        ) from None
    return profile


def _records(events: Iterator[tuple[str, Any]], profile: Profile) -> Iterator[Record]:
    depth, kind, facts = 0, "", list[Fact]()
    for event, element in events:
        if event == "start":
            if (depth := depth + 1) == 1:
                profile.cim = _version(element, profile)
            elif depth == 2:
                kind, facts = _local(element.tag) or element.tag.rpartition("}")[2], []
            elif depth == 4 and (kind == "DifferenceModel" or _identifier(element)):
                raise InputError(
                    f"{profile.name}, line {element.sourceline}: this {kind} holds other objects, "
                    "which is not read; export the full model as CGMES"
                )
            continue
        if depth == 3:
            target = element.get(f"{_RDF}resource")
            text = (element.text or "").strip() if target is None else _mrid(target)
            if element.tag == f"{_RDF}type":
                kind = text if kind == "Description" else kind
            elif text and (key := _local(element.tag)):
                facts.append(Fact(key, text, profile, element.sourceline))
        elif depth == 2:
            mrid = _identifier(element) or f"{profile.name}:{len(profile.records)}"
            yield Record(mrid, kind, f"{_RDF}ID" in element.attrib, element.sourceline, facts)
        if (depth := depth - 1) and element.getprevious() is not None:
            del element.getparent()[0]


def _keep(record: Record, profile: Profile) -> None:
    if record.kind == "FullModel":
        profile.mrid = record.mrid
        for fact in record.facts:
            profile.header.setdefault(fact.key, []).append(fact.text)
    elif link := _SOLVED.get(record.kind):
        values = [
            fact._replace(key=sys.intern(f"Sv.{fact.key}")) for fact in record.facts if fact.key != link
        ]
        if subject := next((fact.text for fact in record.facts if fact.key == link), None):
            profile.records.append(Record(subject, "", False, record.line, values))
    else:
        profile.records.append(record)


def _version(root: Any, profile: Profile) -> int:
    spaces = " ".join(root.nsmap.values())
    version = max(map(int, _VERSION.findall(spaces)), default=profile.cim)
    if version < OLDEST_CIM:
        raise InputError(
            f"{profile.name} is in CIM{version}, and only CIM{OLDEST_CIM} and later are read; "
            "export it as CGMES 2.4.15 or 3"
        )
    return version


@lru_cache(maxsize=4096)
def _local(tag: str) -> str:
    """A standard class or property without its namespace, and nothing for a vendor's own."""
    return sys.intern(tag.rpartition("}")[2].rpartition(".")[2]) if _STANDARD.match(tag) else ""


def _identifier(element: Any) -> str:
    return _mrid(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about") or "")


def _mrid(reference: str) -> str:
    """The same for `_x`, `#_x`, `urn:uuid:x` and `model.xml#_x`."""
    bare = reference.strip().rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
    return sys.intern(unquote_plus(bare))
