"""The sources, branches, shunts and loads that OpenDSS elements amount to."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Load, Supply
from jaxtopo.grid.matrices import self_less_mutual
from jaxtopo.io.grids.imported import STIFF_MVA, WEAK_SOURCE
from jaxtopo.io.grids.notes import located
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL, among_wires, conductors
from jaxtopo.io.grids.opendss.devices import earthing_siemens, modelled, shunt_siemens, with_devices
from jaxtopo.io.grids.opendss.limits import computable
from jaxtopo.io.grids.opendss.loads import load_parts
from jaxtopo.io.grids.opendss.neutrals import IDLE, with_neutrals
from jaxtopo.io.grids.opendss.nodes import renumbered, terminals
from jaxtopo.io.grids.opendss.phases import PHASES, Branch, equivalent_ohms
from jaxtopo.io.grids.opendss.snapshot import INJECTIONS, PASSIVE, TRANSFORMERS, Element, Snapshot
from jaxtopo.io.grids.opendss.sources import combined
from jaxtopo.io.grids.opendss.transformers import Winding, autotransformer, transformer_branches
from jaxtopo.io.grids.wirings import tidy_matrix

_SOLID_OHM = 1e-9


class Circuit:
    """The parts of a grid, before voltage bases are known.

    Attributes:
        sources: The line-to-line kV of each source bus.
        branches: The series elements, disabled and opened ones too.
        powers: For each bus, its `load_kw`, `load_kvar` and `generation_kw`.
        loads: For each bus, the parts of its loads and generators.
        shunts: For each bus, its capacitive susceptance in siemens, summed over the phases.
        admittances: The same shunts among its phases and its neutral.
        earths: For each bus with a neutral that is not node 0, the siemens from that to earth.
        supplies: What lies behind each source bus. This and the loads' models are per unit of 1 kV.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.sources: dict[str, float] = {}
        self.branches: list[Branch] = []
        self.powers: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(float))
        self.loads: dict[str, list[Load]] = defaultdict(list)
        self.shunts: dict[str, float] = defaultdict(float)
        self.admittances: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((4, 4), complex))
        self.supplies: dict[str, Supply] = {}
        self._notes, self._hertz = snapshot.notes, snapshot.hertz
        elements, neutrals = with_neutrals(renumbered(snapshot.elements, snapshot.notes))
        self.earths = dict.fromkeys(neutrals, 0j)
        controls = snapshot.controls.values()
        switched = {(each.get("switchedobj") or "").lower().replace(".", ":", 1) for each in controls}
        self._regulators: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, each in snapshot.controls.items():
            if each["enabled"] and (target := each.get("transformer")):
                self._regulators[target.lower()][name] = each
        self._sources(elements)
        for element in (each for each in elements if each.kind != "vsource"):
            with located(element.name), computable():
                _check_neutral(element)
                if element.kind in INJECTIONS:
                    self._injection(element)
                else:
                    for branch in self._series(element):
                        self.branches.append(
                            replace(branch, switch=True) if element.name in switched else branch
                        )

    def _sources(self, elements: Sequence[Element]) -> None:
        at_bus, used = defaultdict(list), {node for each in elements for end in each.nodes for node in end}
        for each in (each for each in elements if each.kind == "vsource"):
            if each.conducts.all(axis=0).any():
                at_bus[terminals(each)[0][0]].append(each)
            else:
                self._notes.add("Sources that are disabled or opened supply nothing", each.name)
        every = [each for own in at_bus.values() for each in own]
        silent = [each.name for each in every if not math.isclose(each.settings["frequency"], self._hertz)]
        if 0 < len(silent) < len(every):
            raise InputError(
                f"{silent[0]}: its frequency is not the {self._hertz:g} Hz of the circuit; correct it"
            )
        for bus, own in at_bus.items():
            name, (kv, nodes, star, ohms, supply) = own[0].name, combined(bus, own)
            if len(own) > 1:
                self._notes.add("Sources on one bus are one source, named after the first", name)
            # A source bus has all three phases, and its source ends on its neutral.
            lacks = any((bus, node) in used and node not in nodes for node in PHASES)
            weak = abs(equivalent_ohms(ohms, nodes)) * STIFF_MVA > kv**2
            if weak or lacks or (star == EARTH and bus in self.earths):
                self._notes.add(WEAK_SOURCE, name)
                branch = Branch(name, (f"source:{bus}", bus), frozenset(nodes), 0, prior=1.0)
                self.branches.append(branch := _conducting(branch, nodes, nodes, ohms, range(len(nodes))))
                if star == NEUTRAL:
                    branch.coils.weights[1, NEUTRAL] = np.ones(len(nodes))
                bus = branch.ends[0]
            else:
                supply = replace(supply, impedance_ohm=tidy_matrix(among_wires(nodes, ohms)[:-1, :-1]))
            self.sources[bus], self.supplies[bus] = kv, supply

    def _series(self, element: Element) -> Iterator[Branch]:
        nodes = [node for end in element.nodes for node in end if node[1] not in (EARTH, IDLE)]
        one_bus = len({bus for bus, _ in nodes}) <= 1
        # A shunt stays on one bus, or ends on earth or a star point, whatever bus it names for that.
        on_star = {node for _, node in element.nodes[-1]}.isdisjoint((*PHASES, NEUTRAL))
        on_phase = any(node in PHASES for _, node in nodes)
        if (element.kind in PASSIVE and (one_bus or on_star)) or (
            element.kind == "line" and one_bus and not on_phase
        ):
            if nodes and element.conducts.all(axis=0).any():
                self._shunt(element, nodes[0][0], on_phase=on_phase)
        elif not one_bus:
            yield from self._transformer(element) if element.kind in TRANSFORMERS else self._circuits(element)
        elif all(end == element.nodes[0] for end in element.nodes) or not element.conducts.any(axis=1).all():
            self._notes.add("Elements with both ends on one bus are left out", element.name)
        else:
            raise InputError(
                "it joins the phases of one bus to each other or to earth; correct its buses, or model a "
                "shunt as a Reactor"
            )

    def _shunt(self, element: Element, bus: str, *, on_phase: bool) -> None:
        admittance = element.admittance
        if element.kind == "line":
            ohms = _matrices(element)[0]
            series = np.linalg.pinv(ohms if ohms.any() else _SOLID_OHM * np.eye(len(ohms)))
            admittance = np.kron([[1, -1], [-1, 1]], series)
        siemens = shunt_siemens(element, admittance)
        if on_phase:
            self.shunts[bus] += _susceptance(element)
            self.admittances[bus] += siemens
        elif bus in self.earths:
            self.earths[bus] += siemens[-1, -1]

    def _transformer(self, element: Element) -> Iterator[Branch]:
        name, settings, conducts = element.name, element.settings, element.conducts[:, : element.phases]
        if (conducts.any(axis=1) != conducts.all(axis=1)).any():
            raise InputError(
                "it is open on some phases only; model it as a bank of single-phase transformers"
            )
        if len(conducts) > 3:
            raise InputError("it has more than three windings; model it as several transformers")
        if min(settings["kvas"][0], *settings["kvs"], *settings["taps"]) <= 0:
            raise InputError("its kV, kVA and taps must be positive")
        windings = []
        for i, (bus, nodes) in enumerate(terminals(element)):
            kv, tap, delta = settings["kvs"][i], settings["taps"][i], settings["conns"][i] == "delta"
            windings.append(
                Winding(bus, nodes[: element.phases + 1], kv, tap, delta, earthing_siemens(settings, i))
            )
        ratio = settings["frequency_ratio"]
        percent = [
            complex(sum(pair) * (ratio if settings["xrconst"] else 1), x * ratio)
            for pair, x in zip(combinations(settings["%rs"], 2), settings["xscarray"], strict=False)
        ]
        controls = self._regulators[name.partition(":")[2]] | self._regulators[name.replace(":", ".", 1)]
        if element.kind == "autotrans":
            if any(terminals(element)[1][1][element.phases :]):
                raise InputError("its common winding must end on node 0; correct its second bus")
            windings, percent = autotransformer(windings, percent)
        yield from transformer_branches(
            Branch(name, ("", ""), frozenset(), 0, regulator=bool(controls)),
            with_devices(windings, element, controls if element.kind == "transformer" else {}),
            [bool(end.any()) for end in conducts],
            settings["kvas"][0],
            percent,
            settings["leadlag"].lower() in ("lead", "euro"),
            self._notes,
        )

    def _circuits(self, element: Element) -> Iterator[Branch]:
        """A candidate for each pair of buses that the phases of a line, reactor or capacitor join."""
        name, (starts, ends), conducts = (
            element.name,
            element.nodes,
            element.conducts[0] & element.conducts[1],
        )
        circuits: dict[tuple[str, str], list[int]] = defaultdict(list)
        earthed, wires = [], defaultdict[tuple[str, str], list[int]](list)
        for i, ((bus, node), (other, far)) in enumerate(zip(starts, ends, strict=True)):
            if (node in PHASES) != (far in PHASES):
                raise InputError("it joins a phase to a neutral or to earth; correct the nodes of its buses")
            if node == far == EARTH:
                earthed.append(i)
            elif IDLE not in (node, far):
                (circuits if node in PHASES else wires)[bus, other].append(i)
        if len(circuits) > 1:
            self._notes.add("Lines with several circuits are a candidate for each, without coupling", name)
        (ohms, nanofarads), omega = _matrices(element), 2 * math.pi * self._hertz
        for number, buses in enumerate(circuits | wires, start=1):
            live = circuits[buses]
            own = sorted(live + earthed + wires[buses])
            nodes, far_nodes = ([each[i][1] for i in own] for each in (starts, ends))
            closed = bool(conducts[live or own].any())
            if closed and not conducts[live].all():
                self._notes.add(
                    "Candidates that are open on some phases only count as closed on the others", name
                )
            branch = Branch(
                f"{name}:{number}" if number > 1 else name,
                buses,
                frozenset(starts[i][1] for i in live),
                0,
                closed,
                element.settings.get("switch", False),
                omega * (len(live) * self_less_mutual(nanofarads[live][:, live]).real * 1e-9) if live else 0,
            )
            kept = [row for row, i in enumerate(own) if conducts[i] or not closed]
            branch = _conducting(branch, nodes, far_nodes, ohms[own][:, own], kept)
            half = nanofarads[own][:, own][kept][:, kept] * 0.5e-9j * omega
            branch.coils.shunts[:] = [
                among_wires([end[row] for row in kept], half) for end in (nodes, far_nodes)
            ]
            bonded = not closed and bool(conducts[wires[buses]].any())
            yield replace(branch, coils=replace(branch.coils, bonded=True)) if bonded else branch

    def _injection(self, element: Element) -> None:
        (kind, _, own_name), settings = element.name.partition(":"), element.settings
        conducts, (bus, nodes) = element.conducts[0, : element.phases], terminals(element)[0]
        if not conducts.any():
            return
        if kind == "storage":
            self._notes.add("Devices of kinds that are not modelled are left out", element.name)
            return
        if not conducts.all():
            self._notes.add("Loads and generators that are open on some phases count in full", element.name)
        kw, kvar = settings["pmpp" if kind == "pvsystem" else "kw"], settings["kvar"]
        parts = partial(
            load_parts, nodes, element.phases, settings["conn"] == "delta", has_neutral=bus in self.earths
        )
        if kind == "load":
            self.powers[bus]["load_kw"] += kw
            self.powers[bus]["load_kvar"] += kvar
            self.loads[bus] += [modelled(part, element) for part in parts(complex(kw, kvar), own_name)]
        else:
            self.powers[bus]["generation_kw"] += kw
            self.loads[bus] += parts(-kw, "")


def _check_neutral(element: Element) -> None:
    for end in element.nodes if element.kind != "line" else ():
        if len({bus for bus, node in end if node in (*PHASES, NEUTRAL)}) > 1 and any(
            node == NEUTRAL for _, node in end
        ):
            raise InputError(
                "it is on a second circuit of a bus, with the neutral of the first; give each a bus"
            )


def _matrices(element: Element) -> tuple[Complex[np.ndarray, "size size"], Float[np.ndarray, "size size"]]:
    """The series ohms and shunt nanofarads between the conductors."""
    size, settings = len(element.nodes[0]), element.settings
    if element.kind != "line":
        return np.linalg.pinv(-element.admittance[:size, size:]), np.zeros((size, size))
    # The matrices are per unit of the line's own length, whatever units its code has.
    r, x, nanofarads = (
        settings["length"] * np.reshape(settings[f"{key}matrix"], (size, -1)) for key in "rxc"
    )
    ohms = r + 1j * x * settings["frequency_ratio"]
    if element.admittance.size and np.isfinite(ohms).all() and np.linalg.matrix_rank(ohms) == size:
        # At another frequency, the engine also corrects the return through the earth.
        ohms = np.linalg.pinv(-element.admittance[:size, size:])
    return ohms, nanofarads


def _susceptance(shunt: Element) -> float:
    """The reactive power that a shunt injects under balanced voltages of one volt to neutral."""
    nodes = [node for end in shunt.nodes for _, node in end][: len(shunt.admittance)]
    volts = np.array([np.exp(-2j * np.pi * node / 3) * (node in PHASES) for node in nodes])
    return float((volts.conj() @ shunt.admittance @ volts).imag)


def _conducting(
    branch: Branch,
    nodes: list[int],
    far_nodes: list[int],
    ohms: Complex[np.ndarray, "nodes nodes"],
    kept: Sequence[int],
) -> Branch:
    """`branch` with the `kept` conductors of those between these nodes."""
    return replace(branch, ohms=equivalent_ohms(ohms, nodes), coils=conductors(nodes, far_nodes, ohms, kept))
