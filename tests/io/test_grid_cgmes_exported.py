"""Models that PowSyBl exports, judged by its own power flow on the network that it exported."""

import re
import zipfile

import pandas as pd
import pytest

from jaxtopo.io.grids import import_grid
from tests.cim import saved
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
    grid = import_grid(saved(tmp_path, files)).grid
    line, bus = grid.lines[grid.line_index("line:out")], grid.buses[grid.bus_index("boundary:out_NODE")]
    assert (line.x_ohm, line.to_bus, bus.load_kw) == (9, bus.name, 4000)
