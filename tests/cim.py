"""Writes small CGMES models. It shares nothing with the reader."""

import io
import zipfile
from xml.sax.saxutils import escape

SPACES = {16: "http://iec.ch/TC57/2013/CIM-schema-cim16#", 100: "http://iec.ch/TC57/CIM100#"}
_PROFILES = {
    16: {
        "EQ": ["EquipmentCore/3/1", "EquipmentShortCircuit/3/1"],
        "SSH": ["SteadyStateHypothesis/1/1"],
        "TP": ["Topology/4/1"],
        "SV": ["StateVariables/4/1"],
    },
    100: {
        "EQ": ["CoreEquipment-EU/3.0"],
        "SSH": ["SteadyStateHypothesis-EU/3.0"],
        "TP": ["Topology-EU/3.0"],
        "SV": ["StateVariables-EU/3.0"],
    },
}
_HYPOTHESIS = {
    *("p", "q", "activePower", "reactivePower", "open", "connected", "inService", "sections", "step"),
    *("controlEnabled", "enabled", "discrete", "targetValue", "targetValueUnitMultiplier", "targetDeadband"),
    *(
        "referencePriority",
        "regulationStatus",
        "regulationTarget",
        "operatingMode",
        "asynchronousMachineType",
    ),
}
_DECLARED_BY = {
    "IdentifiedObject": "name",
    "Equipment": "EquipmentContainer inService normallyInService",
    "ACDCTerminal": "connected sequenceNumber",
    "Conductor": "length",
    "Switch": "open normalOpen retained",
    "RegulatingCondEq": "RegulatingControl",
    "RotatingMachine": "GeneratingUnit ratedS",
    "ShuntCompensator": "sections normalSections maximumSections nomU",
    "TapChanger": "lowStep highStep neutralStep normalStep neutralU ltcFlag TapChangerControl",
    "TransformerEnd": "endNumber rground xground",
    "PhaseTapChangerNonLinear": "voltageStepIncrement",
}
_OWNERS = {key: owner for owner, keys in _DECLARED_BY.items() for key in keys.split()}
_PARENTS = {
    **dict.fromkeys(("ConformLoad", "NonConformLoad", "StationSupply"), "EnergyConsumer"),
    **dict.fromkeys(("RatioTapChangerTablePoint", "PhaseTapChangerTablePoint"), "TapChangerTablePoint"),
    "TapChangerControl": "RegulatingControl",
}
_ENUMERATIONS = {
    "asynchronousMachineType": "AsynchronousMachineKind",
    "operatingMode": "SynchronousMachineOperatingMode",
    "type": "SynchronousMachineKind",
    "connectionKind": "WindingConnection",
    "mode": "RegulatingControlModeKind",
    "phaseConnection": "PhaseShuntConnectionKind",
    "phases": "PhaseCode",
    "targetValueUnitMultiplier": "UnitMultiplier",
}


def _owner(kind, key):
    """The class that declares a property."""
    changer = "TapChanger" in kind and "Table" not in kind
    if key in _OWNERS and not kind.startswith("Sv"):
        return _OWNERS[key]
    if key in ("BaseVoltage", "Terminal", "grounded") and kind == "PowerTransformerEnd":
        return "TransformerEnd"
    if key == "BaseVoltage" and kind not in ("VoltageLevel", "TopologicalNode"):
        return "ConductingEquipment"
    if key in ("step", "controlEnabled") and "Table" not in kind:
        return "TapChanger" if changer else "RegulatingCondEq"
    if key == "TransformerEnd" and kind.startswith("Phase"):
        return "PhaseTapChanger"
    if key in ("xMin", "xMax") and kind != "PhaseTapChangerLinear":
        return "PhaseTapChangerNonLinear"
    if key in ("p", "q") and kind.endswith(("Machine", "Converter")):
        return "RotatingMachine" if kind.endswith("Machine") else "ACDCConverter"
    return kind if key.endswith("Table") or key == "angle" else _PARENTS.get(kind, kind)


class Cim:
    """A model with nodes and breakers if `detailed`, and else with buses and branches.

    `objects` has the class and the properties of each id. A property with a capital refers to another id.
    """

    def __init__(self, version=100, detailed=True):
        self.version, self.detailed, self.objects, self.kv = version, detailed, {}, {}
        self.add("GeographicalRegion", "land")
        self.add("SubGeographicalRegion", "county", Region="land")
        self.add("Substation", "station", Region="county")

    def __getitem__(self, mrid):
        return self.objects[mrid][1]

    def add(self, kind, mrid, **values):
        self.objects[mrid] = kind, {"name": mrid, **values}
        return mrid

    def node(self, mrid, kv=20):
        self.kv[mrid] = kv
        base = self.add("BaseVoltage", f"kv{kv}", nominalVoltage=kv)
        level = self.add("VoltageLevel", f"level{kv}", Substation="station", BaseVoltage=base)
        if self.detailed:
            return self.add("ConnectivityNode", mrid, ConnectivityNodeContainer=level)
        return self.add("TopologicalNode", mrid, ConnectivityNodeContainer=level, BaseVoltage=base)

    def wire(self, kind, mrid, *nodes, **values):
        """Equipment with terminals called `mrid.1` and so on."""
        link, kv = "ConnectivityNode" if self.detailed else "TopologicalNode", self.kv[nodes[0]]
        self.add(kind, mrid, **{"EquipmentContainer": f"level{kv}", "BaseVoltage": f"kv{kv}", **values})
        for number, node in enumerate(nodes, 1):
            own = {"ConductingEquipment": mrid, "sequenceNumber": number, "connected": True, link: node}
            self.add("Terminal", f"{mrid}.{number}", **own)
        return mrid

    def transformer(self, mrid, *ends):
        """Each end is a node and its properties, and is called `mrid.w1` and so on."""
        self.wire("PowerTransformer", mrid, *(node for node, _ in ends), EquipmentContainer="station")
        for i, (node, values) in enumerate(ends, 1):
            own = {"PowerTransformer": mrid, "Terminal": f"{mrid}.{i}", "endNumber": i}
            rated = {"ratedU": self.kv[node], "BaseVoltage": f"kv{self.kv[node]}", **dict.fromkeys("rxgb", 0)}
            self.add("PowerTransformerEnd", f"{mrid}.w{i}", **own, **rated | values)
        return mrid

    def hold(self, mrid, target, multiplier="k"):
        """Make equipment hold the voltage at its terminal."""
        control = {"mode": "voltage", "enabled": True, "discrete": False, "Terminal": f"{mrid}.1"}
        stated = {"targetValue": target, "targetValueUnitMultiplier": multiplier}
        self.add("RegulatingControl", f"{mrid}.control", **control, **stated)
        self[mrid].update(RegulatingControl=f"{mrid}.control", controlEnabled=True)

    def files(self, time="2025-06-16T10:00:00Z", version=1):
        """The text of each profile that has anything to say."""
        bodies = {}
        for mrid, (kind, values) in self.objects.items():
            home = "SV" if kind.startswith("Sv") else "TP" if kind.startswith("Topological") else "EQ"
            parts = {home: []}
            for key, value in values.items():
                varies = key in _HYPOTHESIS and home == "EQ" and "Table" not in kind
                profile = "SSH" if varies else "TP" if key == "TopologicalNode" and home == "EQ" else home
                parts.setdefault(profile, []).append(self._property(kind, key, value))
            for profile, lines in parts.items():
                tag = f'rdf:ID="_{mrid}"' if profile == home else f'rdf:about="#_{mrid}"'
                bodies.setdefault(profile, []).append(f"<cim:{kind} {tag}>\n{''.join(lines)}</cim:{kind}>\n")
        return {name: self._file(name, "".join(body), time, version) for name, body in bodies.items()}

    def _property(self, kind, key, value):
        tag = f"cim:{_owner(kind, key)}.{key}"
        if key[0].isupper():
            return f' <{tag} rdf:resource="#_{value}"/>\n'
        if key in _ENUMERATIONS:
            return f' <{tag} rdf:resource="{SPACES[self.version]}{_ENUMERATIONS[key]}.{value}"/>\n'
        return f" <{tag}>{str(value).lower() if isinstance(value, bool) else escape(str(value))}</{tag}>\n"

    def _file(self, name, body, time, version):
        names = _PROFILES[self.version][name]
        names = (
            [*names, "EquipmentOperation/3/1"]
            if (name, self.version, self.detailed) == ("EQ", 16, True)
            else names
        )
        root = "http://entsoe.eu/CIM/" if self.version == 16 else "http://iec.ch/TC57/ns/CIM/"
        header = [("scenarioTime", time), ("created", time), ("version", version)]
        header += [("modelingAuthoritySet", "urn:test"), *(("profile", root + each) for each in names)]
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
            f'xmlns:cim="{SPACES[self.version]}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">\n'
            f'<md:FullModel rdf:about="urn:uuid:{name}-{time}-{version}">'
            + "".join(f"<md:Model.{key}>{value}</md:Model.{key}>" for key, value in header)
            + f"</md:FullModel>\n{body}</rdf:RDF>\n"
        )


def village(version=100, detailed=True):
    """A ring from `sub` through `mill`, the switch `s` and `farm`, with 400 and 90 kW."""
    model = Cim(version, detailed)
    for name in ("sub", "mill", "yard", "farm"):
        model.node(name)
    model.wire("ExternalNetworkInjection", "grid", "sub", p=0, q=0)
    for name, start, end in (("a", "sub", "mill"), ("b", "yard", "farm"), ("tie", "sub", "farm")):
        model.wire("ACLineSegment", name, start, end, r=0.5, x=0.25, bch=0)
    model.wire("Breaker", "s", "mill", "yard", normalOpen=False, open=False, retained=True)
    model.wire("EnergyConsumer", "saw", "mill", p=0.4, q=0.1)
    model.wire("EnergyConsumer", "dairy", "farm", p=0.09, q=0.02)
    return model


def saved(folder, files):
    """A new folder in this one, with these texts as XML files and these bytes as they are."""
    (folder := folder / str(len(list(folder.iterdir())))).mkdir()
    for name, content in files.items():
        text = isinstance(content, str)
        (folder / (f"{name}.xml" if text else name)).write_bytes(content.encode() if text else content)
    return folder


def zipped(files, method=zipfile.ZIP_DEFLATED):
    """The same as a zip's bytes."""
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            member = zipfile.ZipInfo(f"{name}.xml" if isinstance(data, str) else name)
            archive.writestr(member, data, method)
    return content.getvalue()
