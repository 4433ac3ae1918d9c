"""What each class of CGMES becomes."""

import numpy as np
import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from tests.cim import saved, village

pytest.importorskip("lxml")


@pytest.fixture
def load(tmp_path):
    def load(model, without=()):
        files = {name: text for name, text in model.files().items() if name not in without}
        return import_grid(saved(tmp_path, files))

    return load


def bus(imported, name):
    return imported.grid.buses[imported.grid.bus_index(name)]


def line(imported, name):
    return imported.grid.lines[imported.grid.line_index(name)]


def opened(imported):
    return [each.name for each in imported.grid.lines if not each.closed]


def sources(imported):
    return {b.name: b.supply.voltage_pu if b.supply else 1 for b in imported.grid.buses if b.source}


def recast(model, mrid, kind):
    model.objects[mrid] = kind, model[mrid]


def without_source():
    model = village()
    del model.objects["grid"], model.objects["grid.1"]
    return model


@pytest.mark.parametrize(
    "kind",
    [
        "Switch",
        "ProtectedSwitch",
        "Breaker",
        "DisconnectingCircuitBreaker",
        "LoadBreakSwitch",
        "Recloser",
        "Disconnector",
        "GroundDisconnector",
        "Sectionaliser",
        "Fuse",
        "Jumper",
        "Cut",
    ],
)
def test_every_kind_of_switch_has_its_state(load, kind):
    model = village()
    recast(model, "s", kind)
    assert (line(load(model), "switch:s").switch, opened(load(model))) == (True, [])
    model["s"]["open"] = True
    assert opened(load(model)) == ["switch:s"]


@pytest.mark.parametrize("key", ["inService", "normallyInService", "networkAnalysisEnabled"])
def test_what_is_out_of_service_is_open_or_gone(load, key):
    model = village()
    model.wire("ExternalNetworkInjection", "backup", "farm")
    model.wire("LinearShuntCompensator", "bank", "farm", sections=1, bPerSection=1e-3)
    model.wire(
        "SynchronousMachine", "diesel", "farm", p=-1, GeneratingUnit=model.add("GeneratingUnit", "unit")
    )
    model.wire("Windmill", "unknown", "farm")
    model.transformer("t", ("sub", {"x": 1}), ("yard", {}))
    for mrid in ("tie", "s", "saw", "backup", "bank", "unit", "unknown", "t"):
        model[mrid][key] = False
    imported = load(model)
    assert (opened(imported), sources(imported)) == (["line:tie", "switch:s", "transformer:t"], {"sub": 1})
    farm = bus(imported, "farm")
    assert (bus(imported, "mill").load_kw, farm.capacitor_kvar, farm.generation_kw) == (0, 0, 0)


def test_states_come_from_ssh_then_sv_then_eq(load):
    model = village(detailed=False)
    model["saw"].update(pfixed=0.1, qfixed=0)
    model["tie"].update(normallyInService=False, inService=True)
    model.wire("LinearShuntCompensator", "bank", "farm", sections=3, normalSections=1, bPerSection=1e-3)
    model.add("SvPowerFlow", "v1", Terminal="saw.1", p=0.3, q=0)
    model.add("SvShuntCompensatorSections", "v2", ShuntCompensator="bank", sections=2)
    model.add("SvSwitch", "v3", Switch="s", open=True)
    model.add("SvStatus", "v4", ConductingEquipment="b", inService=False)
    model.add("SvStatus", "v5", ConductingEquipment="tie", inService=True)
    model.add("SvVoltage", "v6", TopologicalNode="sub", v=20.4, angle=0)
    model.hold("grid", 20.6)

    def state(*without):
        imported = load(model, without)
        powers = bus(imported, "mill").load_kw, bus(imported, "farm").capacitor_kvar
        return pytest.approx((*powers, sources(imported)["sub"])), opened(imported)

    assert state() == ((400, 1200, 1.03), [])
    assert state("SSH") == ((300, 800, 1.02), ["line:b", "switch:s"])
    assert state("SSH", "SV") == ((100, 400, 1), ["line:tie"])
    assert 'count as zero: "dairy".' in " ".join(load(model, ["SSH"]).notes)


def test_a_solved_load_draws_its_power_at_the_solved_voltage(load):
    model = village(detailed=False)
    model["saw"]["LoadResponse"] = model.add("LoadResponseCharacteristic", "heat", pConstantImpedance=1)
    model.add("SvPowerFlow", "v1", Terminal="saw.1", p=0.3, q=0)
    model.add("SvVoltage", "v2", TopologicalNode="mill", v=19, angle=0)
    assert bus(load(model, ["SSH"]), "mill").loads[0].model.rated_pu == 0.95


@pytest.mark.parametrize("is_open", [False, True])
def test_without_ssh_the_topology_profile_tells_a_switchs_state(load, is_open):
    model = village()
    model["s"].update(normalOpen=not is_open, retained=False)
    for node in ("mill", "yard"):
        model[node]["TopologicalNode"] = model.add("TopologicalNode", f"t-{node if is_open else ''}")
    assert opened(load(model, ["SSH"])) == ["switch:s"] * is_open
    assert opened(load(model, ["SSH", "TP"])) == ["switch:s"] * (not is_open)


def test_a_terminal_with_only_a_topological_node_meets_the_others(load):
    model = village()
    del model["saw.1"]["ConnectivityNode"]
    model["saw.1"]["TopologicalNode"] = model["mill"]["TopologicalNode"] = model.add("TopologicalNode", "t")
    assert bus(load(model), "mill").load_kw == 400


def test_nodes_along_a_line_take_the_voltage_of_their_neighbours(load):
    model = village()
    model["yard"]["ConnectivityNodeContainer"] = model.add("Line", "feeder")
    for mrid in ("b", "s"):
        del model[mrid]["BaseVoltage"], model[mrid]["EquipmentContainer"]
    assert bus(load(model), "yard").kv == 20


@pytest.mark.parametrize("unit", ["PhotoVoltaicUnit", "PowerElectronicsWindUnit", "BatteryUnit"])
def test_an_inverter_gives_or_draws_its_power(load, unit):
    model = village()
    model.wire("PowerElectronicsConnection", "roof", "yard", p=-0.2, q=0, PowerElectronicsUnit="unit")
    model.add(unit, "unit", maxP=0.25)
    assert bus(load(model), "yard").generation_kw == 200
    assert bus(load(model, ["SSH"]), "yard").generation_kw == 250 * (unit != "BatteryUnit")
    model["roof"].update(p=0.1, q=0.05)
    yard = bus(load(model), "yard")
    assert (yard.generation_kw, yard.load_kw, yard.load_kvar) == (0, 100, 50)


@pytest.mark.parametrize(
    ("target", "multiplier"), [(20600, "none"), (20.6, "k"), (0.0206, "M"), (2.06e7, "m"), (20.6, "none")]
)
def test_a_target_voltage_counts_with_its_multiplier(load, target, multiplier):
    model = village()
    model.hold("grid", target, multiplier)
    assert sources(load(model)) == {"sub": pytest.approx(1.03)}
    model["grid.control"]["enabled"] = False
    assert sources(load(model)) == {"sub": 1}


def test_stand_ins_for_an_external_network(load):
    model = without_source()
    for name, node, mw in (("small", "mill", 1), ("large", "farm", 5)):
        unit = model.add("GeneratingUnit", f"{name}-unit", maxOperatingP=mw)
        model.hold(model.wire("SynchronousMachine", name, node, p=-1, q=0, GeneratingUnit=unit), 20.2)
    assert sources(load(model)) == {"farm": pytest.approx(1.01)}
    model.wire("EquivalentInjection", "above", "sub", regulationStatus=True, regulationTarget=21)
    assert sources(load(model)) == {"sub": 1.05}
    assert load(model).notes[0].endswith('count as sources: "above".')
    model["small"]["referencePriority"] = 1
    assert sources(load(model)) == {"mill": pytest.approx(1.01)}


def test_an_energy_source_stands_behind_its_impedance(load):
    model = without_source()
    model.wire("EnergySource", "above", "sub", voltageMagnitude=21, voltageAngle=np.pi / 6, r=0.1, x=1)
    imported = load(model)
    assert (sources(imported), line(imported, "source:above").x_ohm) == ({"source:above": 1.05}, 1)
    assert bus(imported, "source:above").supply.angle_degrees == pytest.approx(30)


def test_two_possible_sources_are_refused(load):
    model = without_source()
    with pytest.raises(InputError, match="no source"):
        load(model)
    for node in ("sub", "farm"):
        model.wire("EnergySource", f"at-{node}", node, activePower=0)
    with pytest.raises(InputError, match='any of "at-sub", "at-farm" could be the source'):
        load(model)


def test_a_cut_and_a_clamp_split_their_line(load):
    model = village()
    model["tie"]["length"] = 10
    near, far, tee = map(model.node, ("near", "far", "tee"))
    model.wire("Cut", "cut", near, far, ACLineSegment="tie", lengthFromTerminal1=7, open=True)
    model.wire("Clamp", "clamp", tee, ACLineSegment="tie", lengthFromTerminal1=2)
    imported = load(model)
    pieces = [line(imported, f"line:tie:{i}") for i in (1, 2, 3)]
    assert [(each.from_bus, each.to_bus) for each in pieces] == [("sub", tee), (tee, near), (far, "farm")]
    assert ([each.r_ohm for each in pieces], opened(imported)) == (
        pytest.approx([0.1, 0.25, 0.15]),
        ["switch:cut"],
    )


def test_the_exchange_at_a_boundary_goes_once_the_neighbour_is_there(tmp_path):
    ours, theirs = village(), village()
    theirs.objects = {}
    for model, node, mw in ((ours, "farm", 2), (theirs, theirs.node("abroad"), -1.9)):
        model.add("BoundaryPoint", "point", ConnectivityNode=model.node("X1"))
        model.wire("ACLineSegment", f"to-{node}", node, "X1", r=1, x=1)
        model.wire("EquivalentInjection", f"for-{node}", "X1", p=mw, q=0)
    assert bus(import_grid(saved(tmp_path, ours.files())), "boundary:X1").load_kw == 2000
    both = ours.files() | {f"their-{name}": text for name, text in theirs.files(version=2).items()}
    imported = import_grid(saved(tmp_path, both))
    assert (bus(imported, "boundary:X1").load_kw, line(imported, "line:to-abroad").to_bus) == (
        0,
        "boundary:X1",
    )


def test_repeated_names_give_way_to_ids(load):
    model = village()
    model["a"]["name"] = model["b"]["name"] = model["mill"]["name"] = "Mühle & Co"
    imported = load(model)
    assert (line(imported, "line:a").to_bus, bus(imported, "Mühle & Co").aliases) == ("Mühle & Co", ("mill",))


def test_a_switch_to_nowhere_is_left_out(load):
    model = village()
    model.wire("Disconnector", "spare", "sub", "sub")
    del model["spare.2"]["ConnectivityNode"]
    assert load(model).notes == ('Equipment that lacks a terminal on a node is left out: "spare".',)


def tapped(model, kind="RatioTapChanger", **values):
    model.transformer("t", ("sub", {"x": 1}), (model.node("street", 0.4), {}))
    steps = {"lowStep": 1, "highStep": 5, "neutralStep": 3, "step": 3, "stepVoltageIncrement": 2.5}
    model.add(kind, "taps", TransformerEnd="t.w1", **steps | values)
    return model


def test_a_regulator_has_a_control_that_is_on(load):
    model = tapped(village(), TapChangerControl="control", controlEnabled=True, ltcFlag=True)
    model.add("TapChangerControl", "control", enabled=True)
    assert line(load(model), "transformer:t").regulator
    model["control"]["enabled"] = False
    assert not line(load(model), "transformer:t").regulator
    assert line(load(model, ["SSH"]), "transformer:t").regulator


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: recast(m, "saw", "Windmill"), r'EQ.xml, line \d+: Windmill "saw": this class .* not read'),
        (lambda m: m.add("TransformerTank", "tank"), 'TransformerTank "tank": .*IEC 61968'),
        (lambda m: m.add("EnergyConsumerPhase", "one"), "EnergyConsumerPhase .*IEC 61968"),
        (lambda m: m.add("TransformerMeshImpedance", "mesh"), "TransformerMeshImpedance"),
        (lambda m: m.wire("EquivalentBranch", "e", "sub", "farm", r=1, x=1, x21=2), "x21 makes it differ"),
        (lambda m: tapped(m, "PhaseTapChangerMagic"), "PhaseTapChangerMagic .* not read"),
        (lambda m: tapped(m, "PhaseTapChangerTabular"), "no point for its step"),
        (lambda m: tapped(m, step=9), "SSH.xml.* its step is 9, but its steps are 1 to 5"),
        (lambda m: tapped(m)["t.w2"].update(ratedU=400), "ratedU is 400 kV, on a bus of 0.4 kV"),
        (lambda m: tapped(m)["t.w2"].update(connectionKind="I"), "connectionKind I"),
        (lambda m: tapped(m)["t.2"].update(phases="AN"), "only the phases a"),
        (lambda m: m["saw.1"].update(phases="s12"), "phases s12"),
        (lambda m: m.hold("grid", 20600), "targetValue is 20600 with the multiplier k"),
        (lambda m: m["kv20"].update(nominalVoltage=20000), "in volts"),
        (lambda m: m.wire("LinearShuntCompensator", "c", "sub", sections=-1), "-1 of its sections"),
        (lambda m: tapped(m)["t.w2"].update(phaseAngleClock=150), "phaseAngleClock is 150"),
        (lambda m: m["a"].pop("x"), 'ACLineSegment "a": x is missing'),
        (lambda m: m["a"].update(r0=2), "x0 is missing"),
        (lambda m: m["a"].update(r="0,5"), 'r is "0,5"; .* decimal point'),
        (lambda m: m["s"].update(open="yes"), 'open is "yes"'),
        (lambda m: m["saw"].update(LoadResponse="gone"), 'LoadResponse "gone" is in none of the files'),
        (lambda m: m.objects.pop("a.2"), "1 terminals in place of 2"),
        (lambda m: m["a.2"].pop("ConnectivityNode"), r"on no node; .*\(TP\)"),
    ],
)
def test_what_cannot_be_read_right_is_refused_by_name(load, edit, message):
    edit(model := village())
    with pytest.raises(InputError, match=message):
        load(model)
