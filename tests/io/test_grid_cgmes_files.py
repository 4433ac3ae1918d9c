"""CGMES exports as they come: packed, repeated, dated, re-encoded, too large or broken."""

import random
import re
import zipfile

import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.cgmes import files as limits
from tests.cim import SPACES, saved, village, zipped

pytest.importorskip("lxml")

EARLY, LATE = "2025-06-16T11:00:00+02:00", "2025-06-16T10:00:00Z"


@pytest.fixture
def load(tmp_path):
    return lambda files: import_grid(saved(tmp_path, files))


def named():
    model = village(16, detailed=False)
    model["mill"]["name"] = "Mühle"
    return model


def each(edit):
    return lambda files: {name: edit(text) for name, text in files.items()}


def encoded(codec, label=None):
    return lambda files: {
        f"{k}.xml": v.replace("UTF-8", label or codec).encode(codec) for k, v in files.items()
    }


FORMS = {
    "zip": lambda files: {"a.zip": zipped(files | {"__MACOSX/._EQ.xml": b"\0\5"})},
    "zip of zips": lambda files: {"a.ZIP": zipped({f"in/{k}.zip": zipped({k: v}) for k, v in files.items()})},
    "zip beside files": lambda files: (
        files | {"a.zip": zipped(each(lambda t: t.replace("\n", "\r\n"))(files))}
    ),
    "urn:uuid": each(lambda text: re.sub(r'"#?_', '"urn:uuid:', text).replace("rdf:ID", "rdf:about")),
    "mixed ids": each(lambda text: text.replace('resource="#_', 'resource="urn:uuid:')),
    "other prefixes": each(lambda text: re.sub(r"\b(cim|rdf)(?=[:=])", r"\1x", text)),
    "default namespace": each(lambda text: text.replace("xmlns:cim", "xmlns").replace("cim:", "")),
    "descriptions": each(
        lambda text: re.sub(
            r"(?s)<cim:(\w+) (rdf:\w+=\S+)>(.*?)</cim:\1>",
            rf'<rdf:Description \2>\3<rdf:type rdf:resource="{SPACES[16]}\1"/></rdf:Description>',
            text,
        )
    ),
    "cim16 of 2012": each(lambda text: text.replace("2013", "2012").replace("ACDCTerminal", "Terminal")),
    "cim15": each(lambda text: text.replace("2013/CIM-schema-cim16", "2010/CIM-schema-cim15")),
    "cim18": each(lambda text: text.replace(SPACES[16], "https://cim.ucaiug.io/ns#")),
    "no headers": each(lambda text: re.sub("<md:FullModel.*FullModel>", "", text)),
    "comments and padding": each(lambda text: text.replace(">0.5<", "><!-- Ω -->\n 0.5 <")),
    "capitals": each(lambda text: text.replace(">true<", ">True<").replace(">false<", ">0<")),
    "a vendor's own": each(
        lambda text: text.replace(
            "</cim:ACLineSegment>", '<v:A.r xmlns:v="urn:v">9</v:A.r></cim:ACLineSegment>'
        )
    ),
    "utf-8 with a mark": encoded("utf-8-sig", "UTF-8"),
    "utf-16": encoded("utf-16"),
    "utf-16 that claims utf-8": encoded("utf-16", "UTF-8"),
    "latin-1": encoded("iso-8859-1"),
    "windows-1250": encoded("windows-1250"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_the_same_model(load, form):
    clean = load(files := named().files())
    assert (clean.grid.buses[1].name, clean.grid.buses[1].load_kw, clean.notes) == ("Mühle", 400, ())
    assert load(FORMS[form](files)) == clean


def test_one_file_is_read_whatever_its_suffix(tmp_path):
    folder = saved(tmp_path, {"export.dat": zipped(files := village().files()), "EQ": files["EQ"]})
    assert import_grid(folder / "export.dat").grid.buses[1].load_kw == 400
    assert "switches are in their normal positions" in import_grid(folder / "EQ.xml").notes[0]


def switched():
    model = village()
    model["s"]["open"], model["saw"]["p"] = True, 0.9
    return model


def state(imported):
    return [line.name for line in imported.grid.lines if not line.closed], imported.grid.buses[1].load_kw


@pytest.mark.parametrize(("old", "new"), ["ab", "ba"])
@pytest.mark.parametrize("later", [{"time": LATE}, {"time": EARLY, "version": 10}])
def test_the_latest_moment_or_version_holds(load, old, new, later):
    model = village()
    model["tie"]["inService"] = False
    before = model.files(EARLY, 9)
    imported = load({"EQ": before["EQ"], old: before["SSH"], new: switched().files(**later)["SSH"]})
    assert state(imported) == (["switch:s"], 900)
    assert re.fullmatch(rf'{new}.xml \(2025.*\) is the latest .* left out: "{old}.xml".', imported.notes[0])


def test_a_later_equipment_profile_replaces_the_earlier(load):
    model = village()
    model.objects = {mrid: each for mrid, each in model.objects.items() if not mrid.startswith("tie")}
    imported = load({"old": village().files(EARLY)["EQ"], **model.files(LATE)})
    assert [line.name for line in imported.grid.lines] == ["line:a", "line:b", "switch:s"]


def test_a_later_file_with_only_the_changes_goes_on_top(load):
    changes = switched()
    changes.objects = {"s": changes.objects["s"]}
    imported = load(village().files(EARLY) | {"changes": changes.files(LATE)["SSH"]})
    assert (state(imported), "overrides" in imported.notes[0]) == ((["switch:s"], 400), True)


def test_feeders_that_were_exported_apart_are_joined(load):
    other = village()
    other.objects = {}
    other.wire("ACLineSegment", "spur", other.node("farm"), other.node("barn"), r=1, x=1)
    files = village().files(EARLY) | {f"spur-{name}": text for name, text in other.files(LATE).items()}
    assert (load(files).grid.n_lines, load(files).notes) == (5, ())


def rival(edit=str):
    return lambda files: files | {"other": edit(switched().files()["SSH"])}


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (rival(), 'SSH.xml and other.xml have the same header, but differ in what they say of "s"'),
        (rival(lambda text: text.replace("uuid:SSH", "uuid:2")), "other.xml, and no header tells which"),
        (rival(lambda text: re.sub("<md:FullModel.*FullModel>", "", text)), "no header tells which"),
        (lambda files: {"SSH": files["SSH"]}, r"no equipment \(EQ\) profile"),
        (lambda files: files | {"SSH": files["SSH"][:-90]}, r"SSH.xml is not well-formed XML \(.*line \d+"),
        (
            lambda files: encoded("cp1252", "UTF-8")(named().files()),
            "TP.xml is not .* encoding that its first",
        ),
        (each(lambda text: text.replace("CIM100", "2009/CIM-schema-cim14")), "EQ.xml is in CIM14"),
        (
            rival(lambda text: re.sub(r"(?s)<md:F.*(?=</rdf:RDF)", DIFFERENCE, text)),
            "other.xml, line 3: this DifferenceModel",
        ),
        (lambda files: {"a.zip": zipped({"a": "<a/>"})}, "no buses.csv"),
        (lambda files: {"a.zip": b"PK\x03\x04"}, "a.zip cannot be unpacked"),
        (lambda files: {"a.zip": zipped({"EQ": files["EQ"] + " " * 2**23})}, "over 200 times its size"),
        (lambda files: {"a.zip": zipped(files, zipfile.ZIP_BZIP2)}, "other than deflate"),
    ],
)
def test_bad_exports_name_the_cause(load, edit, message):
    with pytest.raises(InputError, match=message):
        load(edit(village().files()))


DIFFERENCE = (
    '<md:DifferenceModel><md:forwardDifferences rdf:parseType="Statements">'
    '<rdf:Description rdf:about="#_s"/></md:forwardDifferences></md:DifferenceModel>'
)


def test_an_entity_cannot_read_another_file(tmp_path, load):
    (private := tmp_path / "private.txt").write_text("hidden")
    files, entity = village().files(), f'<!DOCTYPE a [<!ENTITY e SYSTEM "{private.as_uri()}">]>'
    files["EQ"] = files["EQ"].replace("?>", f"?>{entity}").replace(">mill<", ">&e;<")
    with pytest.raises(InputError, match="not well-formed"):
        load(files)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("MAX_BYTES", "MiB of XML"),
        ("MAX_NESTED_BYTES", "zips within zips"),
        ("MAX_FILES", "more than 2 files"),
    ],
)
def test_limits_hold_within_nested_zips(load, monkeypatch, limit, message):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match=message):
        load({"a.zip": zipped({"b.zip": zipped(village().files())})})


ODD = [
    "",
    "0",
    "-1",
    "1e308",
    "1e-308",
    "-1e200",
    "NaN",
    "inf",
    "true",
    "false",
    "x",
    "2.5",
    "#_sub",
    "9" * 400,
]


def rich():
    model = village()
    end = {"connectionKind": "Yn", "phaseAngleClock": 0, "x": 1, "r0": 1, "x0": 1, "rground": 1}
    model.transformer("t", ("sub", end), (model.node("east", 10), end), (model.node("street", 0.4), end))
    model.transformer("u", ("farm", end | {"connectionKind": "D"}), ("east", end))
    steps = {"lowStep": 1, "highStep": 5, "neutralStep": 3, "step": 4}
    model.add("RatioTapChanger", "r", TransformerEnd="t.w1", stepVoltageIncrement=1, **steps)
    shift = {"voltageStepIncrement": 1, "windingConnectionAngle": 90, "xMin": 1, "xMax": 2}
    model.add("PhaseTapChangerAsymmetrical", "p", TransformerEnd="u.w1", **shift, **steps)
    model.wire("LinearShuntCompensator", "bank", "farm", sections=1, bPerSection=1e-3)
    model.wire("Clamp", "clamp", model.node("tee"), ACLineSegment="tie", lengthFromTerminal1=2)
    model.add("SvPowerFlow", "flow", Terminal="saw.1", p=0.3, q=0)
    model.hold("grid", 20.6)
    model["tie"]["length"] = 5
    return model.files()


def mutated(text, rng):
    lines, at = text.split("\n"), rng.randrange(2, text.count("\n") - 1)
    other, value = rng.choice(lines), r'(?<=>)[^<]+(?=<)|(?<==")[^"]*'
    lines[at] = rng.choice(
        [
            "",
            other,
            re.sub(value, rng.choice(ODD), lines[at]),
            re.sub(value, rng.choice(ODD), lines[at]),
            re.sub('"#?_[^"]*', rng.choice(re.findall('"#_[^"]*', text)), lines[at]),
        ]
    )
    if rng.random() < 0.15:
        one, another = rng.choices(re.findall(r"<cim:(\w+) ", text), k=2)
        return re.sub(rf"cim:{one}(?=[ >])", f"cim:{another}", text, count=2)
    return "\n".join(lines)


def test_any_damage_gives_a_grid_or_an_input_error(tmp_path):
    clean, outcomes = rich(), set()
    for seed in range(300):
        rng, files = random.Random(seed), dict(clean)
        for name in rng.choices(["EQ", "EQ", "SSH"], k=rng.randint(1, 3)):
            files[name] = mutated(files[name], rng)
        if seed % 5 == 0:
            packed = bytearray(
                zipped({"b.zip": zipped(clean)}, zipfile.ZIP_STORED) if seed % 2 else zipped(clean)
            )
            packed[-rng.randint(1, rng.choice([200, len(packed)]))] = rng.randrange(256)
            files = {"a.zip": bytes(packed)}
        try:
            outcomes.add(type(import_grid(saved(tmp_path, files))).__name__)
        except InputError:
            outcomes.add("InputError")
    assert outcomes == {"ImportedGrid", "InputError"}
