"""Models that PowSyBl exports, judged by its own power flow on the network that it exported."""

import io
import re
import zipfile

import pandas as pd
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from tests.shunt_oracle import power_flow

powsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore:Column .* is deprecated")

LEVELS = {"grid": 110.0, "yard": 20.0, "mill": 20.0, "farm": 21.0, "shop": 0.4, "east": 20.0, "works": 10.0}


def network(detailed):
    """A substation with two transformers, and a ring through mill and farm with a switch at the mill."""
    net, used = powsybl.network.create_empty("demo"), dict.fromkeys(LEVELS, 1)
    net.create_substations(id=["sub", "town", "country"])
    net.create_voltage_levels(
        id=list(LEVELS),
        substation_id=["sub", "sub", "town", "country", "country", "sub", "sub"],
        nominal_v=list(LEVELS.values()),
        topology_kind=["NODE_BREAKER" if detailed else "BUS_BREAKER"] * len(LEVELS),
    )
    if not detailed:
        net.create_buses(id=[f"{name}0" for name in LEVELS] + ["mill1"], voltage_level_id=[*LEVELS, "mill"])

    def at(level, side="", node=0):
        if not detailed:
            return {f"voltage_level{side}_id": level, f"bus{side}_id": f"{level}{node}"}
        used[level] += 1
        net.create_internal_connections(voltage_level_id=level, node1=node, node2=used[level])
        return {f"voltage_level{side}_id": level, f"node{side}": used[level]}

    sides = {"node1": 0, "node2": 1} if detailed else {"bus1_id": "mill0", "bus2_id": "mill1"}
    net.create_switches(
        id="s", name="Coupler", voltage_level_id="mill", kind="BREAKER", open=False, retained=True, **sides
    )
    limits = {"min_p": -99, "max_p": 99, "target_q": 0}
    net.create_generators(
        id="infeed", **at("grid"), **limits, target_p=0, target_v=113.3, voltage_regulator_on=True
    )
    net.create_generators(id="pv", **at("farm"), **limits, target_p=0.8, voltage_regulator_on=False)
    for level, node, mw in (
        ("mill", 1, 2),
        ("farm", 0, 1.5),
        ("shop", 0, 0.3),
        ("east", 0, 5),
        ("works", 0, 3),
    ):
        net.create_loads(id=f"{level}_load", **at(level, node=node), p0=mw, q0=mw / 3)
    for name, start, node, end in (
        ("a", "yard", 0, "mill"),
        ("b", "mill", 1, "farm"),
        ("tie", "yard", 0, "farm"),
    ):
        shunts = (
            {"g1": 1e-6, "b1": 2e-4, "g2": 1e-6, "b2": 2e-4}
            if name == "a"
            else dict.fromkeys(("g1", "b1", "g2", "b2"), 0)
        )
        net.create_lines(id=name, **at(start, 1, node), **at(end, 2), r=0.9, x=0.5, **shunts)
    net.create_2_windings_transformers(
        id="main", **at("grid", 1), **at("yard", 2), rated_u1=115, rated_u2=21, r=0.1, x=2, g=1e-5, b=-2e-4
    )
    net.create_2_windings_transformers(
        id="up", **at("shop", 1), **at("farm", 2), rated_u1=0.41, rated_u2=20, r=7, x=25, g=0, b=0
    )
    net.create_3_windings_transformers(
        id="three", rated_u0=110, **at("grid", 1), **at("east", 2), **at("works", 3), rated_u1=110,
        rated_u2=21, rated_u3=10.5, r1=1, x1=30, g1=1e-6, b1=-1e-5, r2=1, x2=-2, g2=0, b2=0, r3=2, x3=20,
        g3=0, b3=0,
    )  # fmt: skip
    changer = {
        "tap": 2,
        "low_tap": 0,
        "oltc": True,
        "regulating": True,
        "target_v": 20.4,
        "target_deadband": 0.4,
    }
    net.create_ratio_tap_changers(
        pd.DataFrame(changer | {"regulated_side": "TWO"}, index=pd.Index(["main"], name="id")),
        pd.DataFrame(
            {"rho": [0.98, 1, 1.03], "r": 0.0, "x": [0, 0, 5.0], "g": 0.0, "b": 0.0},
            index=pd.Index(["main"] * 3, name="id"),
        ),
    )
    net.create_shunt_compensators(
        pd.DataFrame(
            {**at("mill"), "model_type": "LINEAR", "section_count": 2}, index=pd.Index(["bank"], name="id")
        ),
        pd.DataFrame(
            {"g_per_section": 0.0, "b_per_section": 1e-3, "max_section_count": 3},
            index=pd.Index(["bank"], name="id"),
        ),
    )
    return net


def profiles(net, version="16"):
    packed = net.save_to_binary_buffer("CGMES", {"iidm.export.cgmes.cim-version": version})
    with zipfile.ZipFile(packed) as archive:
        return {
            name.removesuffix(".xml").rpartition("_")[2]: archive.read(name).decode()
            for name in archive.namelist()
        }


def saved(folder, files):
    for name, text in files.items():
        (folder / f"{name}.xml").write_text(text, encoding="utf-8")
    return folder


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.fixture(scope="module")
def files():
    return profiles(network(True))


@pytest.mark.parametrize(
    ("detailed", "version", "opened"),
    [
        (True, "16", "switch:Coupler"),
        (True, "100", "line:tie"),
        (False, "16", "line:tie"),
        (False, "100", "switch:Coupler"),
        (True, "100", None),
    ],
)
def test_states_and_voltages_are_powsybls(tmp_path, detailed, version, opened):
    net = network(detailed)
    if opened == "switch:Coupler":
        net.update_switches(id="s", open=True)
    elif opened and not detailed:
        net.update_lines(id="tie", connected2=False)
    exported = profiles(net, version)
    if opened == "line:tie" and detailed:
        exported["SSH"] = re.sub(
            r'(?s)(about="#_tie_\w*2".*?connected>)true', r"\1false", exported["SSH"], count=1
        )
        net.remove_elements("tie")
    grid = import_grid(saved(tmp_path, exported)).grid
    assert [line.name for line in grid.lines if not line.closed] == [opened] * bool(opened)
    assert [line.name for line in grid.lines if line.switch or line.regulator] == [
        "switch:Coupler",
        "transformer:main",
    ]
    assert (grid.n_buses, grid.n_loops) == (9, 1)

    exact = {"slackBusSelectionMode": "NAME", "slackBusesIds": "grid", "newtonRaphsonConvEpsPerEq": "1e-10"}
    parameters = powsybl.loadflow.Parameters(distributed_slack=False, provider_parameters=exact)
    assert powsybl.loadflow.run_ac(net, parameters)[0].status.name == "CONVERGED"
    theirs, ours = net.get_buses()["v_mag"], power_flow(grid)
    metered = {load.name: bus for bus in grid.buses for load in bus.loads}
    for name, place in net.get_loads()["bus_id"].items():
        assert abs(ours[metered[name].name, "a"]) * metered[name].kv == pytest.approx(theirs[place], rel=1e-7)


def test_a_zip_of_zips_is_the_same_model_as_its_folder(tmp_path, files):
    inner = {f"model/{name}.zip": zipped({f"{name}.XML": text}) for name, text in files.items()}
    (tmp_path / "export.dat").write_bytes(zipped(inner | {"readme.xml": "<note/>"}))
    assert import_grid(tmp_path / "export.dat") == import_grid(saved(tmp_path, files))


def recast(files, name, kind, **values):
    """The files with a generator or load made into another class."""
    fields = "".join(f"<cim:{kind}.{key}>{value}</cim:{kind}.{key}>" for key, value in values.items())

    def other(found):
        shared = re.findall(r".*<cim:(?:IdentifiedObject|Equipment|RegulatingCondEq)\..*", found[0])
        return f"<cim:{kind} {found[2]}>{''.join(shared)}{fields}</cim:{kind}>"

    element = rf'(?s)<cim:(SynchronousMachine|EnergyConsumer) (rdf:\w+="#?_{name}")>.*?</cim:\1>'
    return {profile: re.sub(element, other, text) for profile, text in files.items()}


def external(files, name):
    limits = {"minP": -9, "maxP": 9, "minQ": -9, "maxQ": 9, "governorSCD": 0}
    return recast(files, name, "ExternalNetworkInjection", p=0, q=0, referencePriority=0, **limits)


def test_an_external_network_is_the_source_and_a_stand_in_is_noted(tmp_path, files):
    def source(files):
        imported = import_grid(saved(tmp_path, files))
        noted = [note.rpartition(" ")[2] for note in imported.notes if "as sources" in note]
        return [bus.kv for bus in imported.grid.buses if bus.source], noted

    assert source(files) == ([110], ['"infeed".'])
    assert source(external(files, "pv")) == ([21], [])
    files = recast(files, "infeed", "EnergySource", activePower=0, reactivePower=0)
    assert source(files) == ([110], ['"infeed".'])
    files = {name: text.replace("EnergySource", "Unknown") for name, text in files.items()}
    for name in ("mill_load", "east_load"):
        files = recast(files, name, "EnergySource", activePower=0, reactivePower=0)
    with pytest.raises(InputError, match=r'any of ".*_load", ".*_load" could be the source'):
        source(files)


def test_equipment_alone_is_read_with_a_note(tmp_path, files):
    imported = import_grid(saved(tmp_path, external(files, "infeed")) / "EQ.xml")
    assert (imported.grid.n_lines, "Without an SSH profile" in imported.notes[0]) == (9, True)


def test_what_powsybl_passes_over_is_noted(tmp_path, files):
    assert not any("has left out" in note for note in import_grid(saved(tmp_path, files)).notes)
    note = import_grid(saved(tmp_path, recast(files, "mill_load", "Windmill"))).notes[0]
    assert note.endswith('does not know: "Windmill:mill_load".')


def test_a_line_to_another_operator_ends_in_a_load(tmp_path):
    net = network(False)
    net.create_boundary_lines(
        id="out", voltage_level_id="grid", bus_id="grid0", r=1, x=9, g=0, b=0, p0=4, q0=1
    )
    files = profiles(net)
    node = re.search(r'(?s)<cim:TopologicalNode rdf:ID="_out.*?</cim:TopologicalNode>', files["TP"])[0]
    head = files["TP"].partition("</md:FullModel>")[0] + "</md:FullModel>"
    point = '<cim:ConnectivityNode rdf:ID="_x"><cim:IdentifiedObject.name>X1</cim:IdentifiedObject.name>'
    point += '<cim:ConnectivityNode.ConnectivityNodeContainer rdf:resource="#_border"/>'
    point += "<entsoe:ConnectivityNode.boundaryPoint>true</entsoe:ConnectivityNode.boundaryPoint>"
    link = '<cim:ConnectivityNode rdf:about="#_x">'
    link += '<cim:ConnectivityNode.TopologicalNode rdf:resource="#_out_ACLS_TN"/>'
    for profile, body in (("EquipmentBoundaryOperation", point), ("TopologyBoundary", node + link)):
        header = head.replace("Topology/", f"{profile}/").replace("TOPOLOGY", profile)
        files[profile] = f"{header}{body}</cim:ConnectivityNode></rdf:RDF>"
    files["TP"] = files["TP"].replace(node, "")
    imported = import_grid(saved(tmp_path, files))
    grid = imported.grid
    line, bus = grid.lines[grid.line_index("line:out")], grid.buses[grid.bus_index("boundary:out_NODE")]
    assert (line.x_ohm, line.to_bus, bus.load_kw) == (9, bus.name, 4000)
    assert not any("has left out" in note for note in imported.notes)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda files: {"SSH": files["SSH"]}, r"no equipment \(EQ\) profile"),
        (lambda files: {"EQ": files["EQ"][:-900]}, "PowSyBl cannot read it"),
        (lambda files: {"EQ": files["EQ"].replace("<cim:Breaker ", "<cim:TransformerTank ")}, "IEC 61968"),
        (
            lambda files: {name: text.replace("SynchronousMachine", "Other") for name, text in files.items()},
            "no source",
        ),
    ],
)
def test_bad_models_name_the_cause(tmp_path, files, edit, message):
    with pytest.raises(InputError, match=message):
        import_grid(saved(tmp_path, edit(files)))


@pytest.mark.parametrize(
    ("content", "message"),
    [(zipped({"a.xml": "<a/>"}), "no CGMES model"), (b"PK\x03\x04", "cannot be unpacked")],
)
def test_other_zips_are_refused(tmp_path, content, message):
    (tmp_path / "grid.zip").write_bytes(content)
    with pytest.raises(InputError, match=message):
        import_grid(tmp_path / "grid.zip")
