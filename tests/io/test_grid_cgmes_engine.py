"""Seeded models, solved by PowSyBl and by our power flow.

PowSyBl passes over some of CGMES. It gets those parts in an equivalent form that it reads, such as a breaker
for a fuse, or a disconnected terminal for equipment that is out of service.
"""

import cmath
import io
import itertools
import math
import random

import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.io.grids import import_grid
from tests.cim import Cim, saved, zipped
from tests.shunt_oracle import power_flow

powsybl = pytest.importorskip("pypowsybl")
pytestmark = pytest.mark.filterwarnings("ignore:Column .* is deprecated")

SWITCHES = ["Breaker", "Disconnector", "LoadBreakSwitch", "Switch", "ProtectedSwitch"]
OTHER_SWITCHES = ["Fuse", "Jumper", "Recloser", "Sectionaliser", "DisconnectingCircuitBreaker", "Cut"]
SHIFTERS = [f"PhaseTapChanger{each}" for each in ("Linear", "Symmetrical", "Asymmetrical", "Tabular")]
STEPS = {"lowStep": 1, "highStep": 9, "neutralStep": 5, "normalStep": 5, "ltcFlag": True}


class Generated:
    """The same seed gives the same network, as it is or in the `plain` form."""

    def __init__(self, seed, plain, exponents=False):
        self.rng, self.plain, self.exponents = random.Random(seed), plain, exponents
        self.cim, self.ids, self.open = Cim((16, 100)[seed % 2], seed % 4 < 2), itertools.count(), set()
        self.supply()
        medium = [self.cim.node("yard", 20)]
        self.two_windings("top", "yard", 30, SHIFTERS[seed // 2 % 4])
        self.three_windings()
        for kind in self.rng.sample(SWITCHES + OTHER_SWITCHES, 4):
            start = self.rng.choice([each for each in medium if self.cim.kv[each] == 20])
            medium.append(self.cim.node(self.name("bay"), 20))
            self.switch(kind, start, medium[-1])
            medium.append(self.cim.node(self.name("end"), self.rng.choice([20, 20, 21])))
            self.line(medium[-2], medium[-1])
        for closed in (True, False, False):
            self.line(*self.rng.sample(medium[2::2], 2), closed)
        self.switch(self.rng.choice(SWITCHES), medium[1], medium[3], closed=False)
        self.two_windings(self.rng.choice(medium), self.cim.node("street", 0.4), 2)
        for node in [*medium, "street", "east", "works"]:
            size = 0.2 if node == "street" else 1
            self.cim.wire("EnergyConsumer", f"probe-{node}", node, p=0.1 * size, q=0.02 * size)
            self.load(node, size)
            self.generator(node, size)
        for kind in ("LinearShuntCompensator", "NonlinearShuntCompensator", "EquivalentShunt"):
            self.shunt(kind, self.rng.choice(medium))

    def name(self, kind):
        return f"{kind}{next(self.ids)}"

    def either(self, kind, plain):
        return plain if self.plain else kind

    def turn_off(self, mrid, terminals=1):
        by_terminal, which = self.rng.random() < 0.5, self.rng.randint(1, terminals)
        if by_terminal or self.plain:
            self.cim[f"{mrid}.{which}"]["connected"] = False
        else:
            self.cim[mrid]["inService"] = False

    def supply(self):
        limits = {
            "referencePriority": 1,
            "minP": -999,
            "maxP": 999,
            "minQ": -999,
            "maxQ": 999,
            "governorSCD": 0,
        }
        self.cim.wire("ExternalNetworkInjection", "grid", self.cim.node("top", 110), p=0, q=0, **limits)
        kv, (multiplier, factor) = self.rng.uniform(108, 115), self.rng.choice([("none", 1e3), ("M", 1e-3)])
        self.cim.hold("grid", *self.either((kv * factor, multiplier), (kv, "k")))

    def line(self, start, end, closed=True):
        kind = self.rng.choice(["ACLineSegment"] * 3 + ["SeriesCompensator", "EquivalentBranch"])
        values = {"r": self.rng.uniform(0.1, 1), "x": self.rng.uniform(0.1, 1)}
        if kind == "ACLineSegment":
            # PowSyBl charges a line that is open at one end, and a candidate is open at both.
            values |= {"bch": closed * self.rng.uniform(0, 4e-4), "gch": closed * 1e-6, "r0": 3, "x0": 2}
        mrid = self.cim.wire(kind, self.name("line"), start, end, **values)
        if not closed:
            self.turn_off(mrid, 2)
            self.open.add(f"line:{mrid}")

    def switch(self, kind, start, end, closed=True):
        kind = self.either(kind, "Breaker") if kind in OTHER_SWITCHES else kind
        normal, by_state = self.rng.random() < 0.5, self.rng.random() < 0.5
        state = {"normalOpen": normal, "open": not closed and by_state, "retained": True}
        mrid = self.cim.wire(kind, self.name("switch"), start, end, **state)
        if not closed:
            self.open.add(f"switch:{mrid}")
            if not by_state:
                self.turn_off(mrid, 2)

    def winding(self, node, mva, share=1.0, core=True):
        kv = self.cim.kv[node] * self.rng.uniform(0.98, 1.04)
        base = kv**2 / mva
        ohms = {"r": share * self.rng.uniform(0.003, 0.01) * base, "x": share * 0.08 * base}
        return {"ratedU": kv, **ohms, "g": core * 0.001 / base, "b": core * -0.004 / base}

    def two_windings(self, high, low, mva, shifter=None):
        nodes, carrier = self.rng.sample([high, low], 2), self.rng.randrange(2)
        ends = [self.winding(node, mva, i == carrier, i == carrier == 0) for i, node in enumerate(nodes)]
        ends[nodes.index(high)].update(connectionKind="D", phaseAngleClock=0)
        ends[nodes.index(low)].update(connectionKind="Yn", phaseAngleClock=self.rng.choice([1, 5, 11]))
        mrid = self.cim.transformer(self.name("transformer"), *zip(nodes, ends, strict=True))
        self.ratio_changer(f"{mrid}.w{self.rng.randint(1, 2)}")
        if shifter:
            self.phase_changer(shifter, f"{mrid}.w{carrier + 1}")

    def three_windings(self):
        nodes = "top", self.cim.node("east", 30), self.cim.node("works", 10)
        ends = [self.winding(node, 20, share) for node, share in zip(nodes, (1, -0.1, 0.7), strict=True)]
        if self.rng.random() < 0.5:
            for end, kind, clock in zip(ends, ("Yn", "Yn", "D"), (0, 0, 5), strict=True):
                end.update(connectionKind=kind, phaseAngleClock=clock)
        self.cim.transformer("three", *zip(nodes, ends, strict=True))
        self.ratio_changer(f"three.w{self.rng.randint(1, 3)}")

    def table(self, kind, **ranges):
        table = self.cim.add(f"{kind}Table", self.name("table"))
        ranges = {"ratio": (0.97, 1.03), **dict.fromkeys("rxgb", (-9, 9)), **ranges}
        for step in range(1, 10):
            values = {key: self.rng.uniform(*limits) for key, limits in ranges.items()}
            self.cim.add(
                f"{kind}TablePoint", self.name("point"), step=step, **values, **{f"{kind}Table": table}
            )
        return {f"{kind}Table": table}

    def changer(self, kind, end, **values):
        step, solved = self.rng.randint(1, 9), self.rng.random() < 0.3 and not self.plain
        mrid = self.cim.add(kind, self.name("changer"), TransformerEnd=end, **STEPS, **values)
        self.cim[mrid]["neutralU"] = self.cim[end]["ratedU"]
        if solved:
            self.cim.add("SvTapStep", f"{mrid}.solved", TapChanger=mrid, position=step)
        else:
            self.cim[mrid].update(step=step, controlEnabled=False)

    def ratio_changer(self, end):
        table = self.table("RatioTapChanger") if self.rng.random() < 0.5 else {}
        self.changer("RatioTapChanger", end, stepVoltageIncrement=self.rng.uniform(-1, 1), **table)

    def phase_changer(self, kind, end):
        limits = {"xMin": self.cim[end]["x"], "xMax": 1.3 * self.cim[end]["x"]}
        values = {
            "Linear": {"stepPhaseShiftIncrement": 2, **limits},
            "Symmetrical": {"voltageStepIncrement": 3, **limits},
            "Asymmetrical": {"voltageStepIncrement": 1.5, "windingConnectionAngle": 60, **limits},
        }.get(kind.removeprefix("PhaseTapChanger"))
        self.changer(kind, end, **values or self.table("PhaseTapChanger", angle=(-9, 9)))

    def inject(self, kind, node, p, q, **values):
        mrid, how = self.cim.wire(kind, self.name("plant"), node, **values), self.rng.random()
        if how < 0.25 and not self.plain:
            self.cim.add("SvPowerFlow", f"{mrid}.solved", Terminal=f"{mrid}.1", p=p, q=q)
        else:
            keys = ("activePower", "reactivePower") if kind == "EnergySource" else "pq"
            self.cim[mrid].update(zip(keys, (p, q), strict=True))
        if kind == "AsynchronousMachine":
            self.cim[mrid].update(
                asynchronousMachineType="motor" if p > 0 else "generator", controlEnabled=False
            )
        if how > 0.85:
            self.turn_off(mrid)
        return mrid

    def load(self, node, size):
        kinds = ["EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply"]
        kind = self.rng.choice([*kinds, "AsynchronousMachine", "EquivalentInjection", "StaticVarCompensator"])
        p, q = size * self.rng.uniform(0.1, 0.8), size * self.rng.uniform(-0.1, 0.3)
        if kind == "StaticVarCompensator":
            self.inject(self.either(kind, "EnergyConsumer"), node, 0, q)
            return
        mrid = self.inject(kind, node, p, q)
        shares = {
            f"{x}Constant{y}": self.rng.random() for x in "pq" for y in ("Impedance", "Current", "Power")
        }
        if kind in kinds[:3]:
            exponents = {"exponentModel": self.exponents, "pVoltageExponent": 1.4, "qVoltageExponent": 2.7}
            response = self.cim.add("LoadResponseCharacteristic", f"{mrid}.response", **exponents, **shares)
            self.cim[mrid]["LoadResponse"] = response

    def generator(self, node, size):
        others = ["PowerElectronicsConnection", "VsConverter", "CsConverter"]
        kind = self.rng.choice(["SynchronousMachine", "AsynchronousMachine", "EnergySource", *others])
        kind = self.either(kind, "EnergySource") if kind in others else kind
        mrid = self.inject(kind, node, -size * self.rng.uniform(0.1, 0.5), 0)
        if kind == "SynchronousMachine":
            unit = self.cim.add(
                "GeneratingUnit", f"{mrid}.unit", initialP=0, minOperatingP=0, maxOperatingP=1
            )
            self.cim[mrid].update(GeneratingUnit=unit, minQ=-1, maxQ=1, ratedS=1, type="generator")
            self.cim[mrid].update(operatingMode="generator", referencePriority=0, controlEnabled=False)

    def shunt(self, kind, node):
        sections = {"sections": self.rng.randint(0, 3), "normalSections": 1, "maximumSections": 3, "nomU": 20}
        sections["controlEnabled"] = False
        b = self.rng.uniform(-1e-3, 1e-3)
        values = {
            "EquivalentShunt": {"b": b, "g": 1e-5},
            "LinearShuntCompensator": {"bPerSection": b, "gPerSection": 1e-5, **sections},
        }.get(kind, sections)
        mrid = self.cim.wire(kind, self.name("shunt"), node, **values)
        for number in (1, 2, 3) if kind.startswith("Nonlinear") else ():
            point = {"sectionNumber": number, "b": b * number, "g": 1e-5, kind: mrid}
            self.cim.add(f"{kind}Point", self.name("point"), **point)


def solved_by_powsybl(files):
    """The voltage in kV at each load whose name starts with `probe-`."""
    net = powsybl.network.load_from_binary_buffer(io.BytesIO(zipped(files)))
    exact = {"slackBusSelectionMode": "NAME", "slackBusesIds": "level110", "useLoadModel": "true"}
    exact |= {"newtonRaphsonConvEpsPerEq": "1e-10", "maxNewtonRaphsonIterations": "30"}
    parameters = powsybl.loadflow.Parameters(distributed_slack=False, provider_parameters=exact)
    assert powsybl.loadflow.run_ac(net, parameters)[0].status.name == "CONVERGED"
    buses, loads = net.get_buses(), net.get_loads()["bus_id"]
    probes = {name.removeprefix("probe-"): bus for name, bus in loads.items() if name.startswith("probe-")}
    return {
        node: cmath.rect(buses["v_mag"][bus], math.radians(buses["v_angle"][bus]))
        for node, bus in probes.items()
    }


def require_agreement(grid, ours, theirs):
    assert len(theirs) == 12
    for node, kv in theirs.items():
        ratio = ours(node) * grid.buses[grid.bus_index(node)].kv / kv
        # PowSyBl leaves out the clock numbers.
        assert abs(ratio) == pytest.approx(1, abs=1e-7), node
        assert math.remainder(math.degrees(cmath.phase(ratio)), 30) == pytest.approx(0, abs=1e-5), node


@pytest.mark.parametrize("seed", range(16))
def test_random_models_have_powsybls_states_and_voltages(tmp_path, seed):
    model = Generated(seed, plain=False)
    grid = import_grid(saved(tmp_path, model.cim.files())).grid
    assert {line.name for line in grid.lines if not line.closed} == model.open
    volts = power_flow(grid)
    require_agreement(
        grid, lambda node: volts[node, "a"], solved_by_powsybl(Generated(seed, True).cim.files())
    )


def test_the_three_phase_flow_has_them_too_with_exponential_loads(tmp_path):
    grid = import_grid(saved(tmp_path, Generated(24, False, exponents=True).cim.files())).grid
    volts = np.asarray(jt.three_phase_flow(grid, grid.recorded).voltage_pu).reshape(-1, 3)[:, 0]
    # PowSyBl's solution with such loads does not balance, so it gets their powers at our voltages.
    plain = Generated(24, True).cim
    responsive = [mrid for mrid, (_, values) in plain.objects.items() if "LoadResponse" in values]
    for mrid in responsive:
        v = abs(volts[grid.bus_index(plain[f"{mrid}.1"]["ConnectivityNode"])])
        plain[mrid].update(p=plain[mrid]["p"] * v**1.4, q=plain[mrid]["q"] * v**2.7)
        del plain[mrid]["LoadResponse"]
    assert responsive
    require_agreement(grid, lambda node: volts[grid.bus_index(node)], solved_by_powsybl(plain.files()))
