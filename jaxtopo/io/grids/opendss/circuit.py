"""The sources, branches, shunts and loads that OpenDSS elements amount to."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Load, Supply
from jaxtopo.io.grids.imported import STIFF_MVA, WEAK_SOURCE
from jaxtopo.io.grids.notes import located
from jaxtopo.io.grids.opendss.coils import EARTH, among_phases, conductors
from jaxtopo.io.grids.opendss.devices import modelled, shunt_siemens, supply, with_devices
from jaxtopo.io.grids.opendss.loads import load_parts
from jaxtopo.io.grids.opendss.nodes import renumbered, terminals
from jaxtopo.io.grids.opendss.phases import PHASES, Branch, equivalent_ohms, phase_conductors
from jaxtopo.io.grids.opendss.snapshot import INJECTIONS, PASSIVE, TRANSFORMERS, Element, Snapshot
from jaxtopo.io.grids.opendss.transformers import Winding, transformer_branches
from jaxtopo.io.grids.wirings import self_less_mutual


class Circuit:
    """The parts of a grid, before voltage bases are known.

    Attributes:
        sources: The line-to-line kV of each source bus.
        branches: The series elements, disabled and opened ones too.
        powers: For each bus, its `load_kw`, `load_kvar` and `generation_kw`.
        loads: For each bus, the parts of its loads and generators.
        shunts: For each bus, its capacitive susceptance in siemens, summed over the phases.
        admittances: The same shunts among its phases.
        supplies: What lies behind each source bus. This and the loads' models are per unit of 1 kV.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self.sources: dict[str, float] = {}
        self.branches: list[Branch] = []
        self.powers: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(float))
        self.loads: dict[str, list[Load]] = defaultdict(list)
        self.shunts: dict[str, float] = defaultdict(float)
        self.admittances: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((3, 3), complex))
        self.supplies: dict[str, Supply] = {}
        self._notes, self._hertz = snapshot.notes, snapshot.hertz
        elements, controls = renumbered(snapshot.elements, snapshot.notes), snapshot.controls.values()
        # A neutral that a line or reactor leads away counts as earthed.
        wires = (end for each in elements if each.kind in ("line", "reactor") for end in each.nodes)
        self._earthed = {node for end in wires for node in end if node[1] not in PHASES}
        switched = {(each.get("switchedobj") or "").lower().replace(".", ":", 1) for each in controls}
        self._regulators: dict[str, dict[str, Any]] = defaultdict(dict)
        for name, each in snapshot.controls.items():
            if each["enabled"] and (target := each.get("transformer")):
                self._regulators[target.lower()][name] = each
        for element in elements:
            with located(element.name):
                if element.kind == "vsource":
                    self._source(element)
                elif element.kind in INJECTIONS:
                    self._injection(element)
                else:
                    for branch in self._series(element):
                        self.branches.append(
                            replace(branch, switch=True) if element.name in switched else branch
                        )

    def _source(self, element: Element) -> None:
        name, ((bus, nodes), (_, far_nodes)) = element.name, terminals(element)
        if not element.conducts[0].all():
            self._notes.add("Sources that are disabled or opened supply nothing", name)
            return
        kv = element.settings["basekv"] * (math.sqrt(3) if len(nodes) == 1 else 1)
        if kv <= 0 or not phase_conductors(nodes):
            raise InputError("it needs a positive basekv, and a bus1 that is not earthed")
        if phase_conductors(far_nodes):
            self._notes.add("Sources between two buses are taken as from bus1 to earth", name)
        impedance = np.linalg.pinv(element.admittance[: len(nodes), : len(nodes)])
        if weak := abs(equivalent_ohms(impedance, nodes)) * STIFF_MVA > kv**2:
            self._notes.add(WEAK_SOURCE, name)
            branch = Branch(name, (f"source:{bus}", bus), frozenset(nodes), 0, prior=1.0)
            self.branches.append(_conducting(branch, nodes, nodes, impedance, range(len(nodes))))
            bus = f"source:{bus}"
        self.sources[bus] = kv
        if element.settings["pu"] > 0:
            self.supplies[bus] = supply(element, nodes, kv, None if weak else impedance)

    def _series(self, element: Element) -> Iterator[Branch]:
        ends = terminals(element)
        bus, one_bus = ends[0][0], len({bus for bus, _ in ends}) == 1
        # A shunt stays on one bus, or ends on earth or a neutral, whatever bus it names for that.
        if element.kind in PASSIVE and (one_bus or not phase_conductors(ends[-1][1])):
            if element.conducts.all(axis=0).any():
                self.shunts[bus] += _susceptance(element)
                self.admittances[bus] += shunt_siemens(element, self._earthed)
        elif one_bus:
            self._notes.add("Elements with both ends on one bus are left out", element.name)
        elif element.kind in TRANSFORMERS:
            yield from self._transformer(element)
        else:
            yield from self._circuits(element)

    def _transformer(self, element: Element) -> Iterator[Branch]:
        name, settings, conducts = element.name, element.settings, element.conducts[:, : element.phases]
        if (conducts.any(axis=1) != conducts.all(axis=1)).any():
            self._notes.add("Transformers that are open on some phases only count as closed", name)
        windings = []
        for i, (bus, stated) in enumerate(terminals(element)):
            nodes = [EARTH if (bus, node) in self._earthed else node for node in stated[: element.phases + 1]]
            kv, r_percent, tap, connection = (settings[key][i] for key in ("kvs", "%rs", "taps", "conns"))
            winding = Winding(bus, nodes, kv, r_percent, tap, connection == "delta")
            own_neutral = "rneut" in settings and not winding.delta and nodes[-1] not in (EARTH, *PHASES)
            if own_neutral and settings["rneut"][i] >= 0:
                winding = replace(winding, earthing_ohm=complex(settings["rneut"][i], settings["xneut"][i]))
            windings.append(winding)
        controls = self._regulators[name.partition(":")[2]] | self._regulators[name.replace(":", ".", 1)]
        yield from transformer_branches(
            Branch(name, ("", ""), frozenset(), 0, regulator=bool(controls)),
            with_devices(windings, element, controls),
            [bool(end.any()) for end in conducts],
            settings["kvas"][0],
            settings["xscarray"],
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
        neutrals: list[int] = []
        for i, ((bus, node), (other, _)) in enumerate(zip(starts, ends, strict=True)):
            (circuits[bus, other] if node in PHASES else neutrals).append(i)
        if not circuits:
            self._notes.add("Elements that join only neutrals are left out", name)
        elif len(circuits) > 1:
            self._notes.add("Lines with several circuits are a candidate for each, without coupling", name)
        ohms, nanofarads = _matrices(element, self._hertz)
        omega = 2 * math.pi * self._hertz
        for number, (buses, live) in enumerate(circuits.items(), start=1):
            own = sorted(live + neutrals)
            nodes, far_nodes = ([each[i][1] for i in own] for each in (starts, ends))
            closed = bool(conducts[live].any())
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
                omega * (len(live) * self_less_mutual(nanofarads[live][:, live]).real * 1e-9),
            )
            kept = [row for row, i in enumerate(own) if conducts[i] or not closed]
            branch = _conducting(branch, nodes, far_nodes, ohms[own][:, own], kept)
            half = nanofarads[own][:, own][kept][:, kept] * 0.5e-9j * omega
            branch.coils.shunts[:] = [
                among_phases([end[row] for row in kept], half) for end in (nodes, far_nodes)
            ]
            yield branch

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
        delta = settings["conn"] == "delta"
        if kind == "load":
            self.powers[bus]["load_kw"] += kw
            self.powers[bus]["load_kvar"] += kvar
            parts = load_parts(nodes, element.phases, delta, complex(kw, kvar), own_name)
            self.loads[bus] += [modelled(part, element) for part in parts]
        else:
            self.powers[bus]["generation_kw"] += kw
            self.loads[bus] += load_parts(nodes, element.phases, delta, -kw, "")


def _matrices(
    element: Element, hertz: float
) -> tuple[Complex[np.ndarray, "size size"], Float[np.ndarray, "size size"]]:
    """The series ohms and shunt nanofarads between the conductors."""
    size, settings = len(element.nodes[0]), element.settings
    if element.kind != "line":
        return np.linalg.pinv(-element.admittance[:size, size:]), np.zeros((size, size))
    # The matrices are per unit of the line's own length, whatever units its code has.
    r, x, nanofarads = (
        settings["length"] * np.reshape(settings[f"{key}matrix"], (size, -1)) for key in "rxc"
    )
    return r + 1j * x * hertz / settings["basefreq"], nanofarads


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
