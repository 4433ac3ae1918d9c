"""Reads the elements of a circuit that an OpenDSS engine holds."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxtopo.errors import InputError
from jaxtopo.grid import Load
from jaxtopo.io.grids.imported import Notes, located
from jaxtopo.io.grids.opendss.coils import EARTH, conductors
from jaxtopo.io.grids.opendss.engine import SWITCHGEAR, Engine
from jaxtopo.io.grids.opendss.loads import load_parts
from jaxtopo.io.grids.opendss.phases import PHASES, Branch, equivalent_ohms, phase_conductors, terminal
from jaxtopo.io.grids.opendss.syntax import numbers
from jaxtopo.io.grids.opendss.transformers import Winding, transformer_branches
from jaxtopo.io.grids.wirings import self_less_mutual

STIFF_MVA = 10_000
"""The short-circuit power above which a source counts as ideal: 1 MW moves it by less than 1e-4 per unit."""

_SERIES = ("line", "transformer", "autotrans", "reactor", "capacitor")
_RATINGS = {"generator": "kw", "pvsystem": "pmpp"}
_SINGULAR_LINE = 183


class Circuit:
    """The elements that make a grid.

    Attributes:
        sources: The line-to-line kV of each source bus.
        branches: The series elements, disabled and opened ones too.
        powers: For each bus, its `load_kw`, `load_kvar` and `generation_kw`.
        loads: For each bus, the parts of its loads and generators.
        shunts: For each bus, its capacitive susceptance in siemens, summed over the phases.
    """

    def __init__(self, engine: Engine, notes: Notes) -> None:
        self.sources: dict[str, float] = {}
        self.branches: list[Branch] = []
        self.powers: dict[str, dict[str, Any]] = defaultdict(lambda: defaultdict(float))
        self.loads: dict[str, list[Load]] = defaultdict(list)
        self.shunts: dict[str, float] = defaultdict(float)
        self._dss, self._element, self._notes = engine.dss, engine.dss.CktElement, notes
        if not self._dss.Basic.NumCircuits():
            raise InputError("it defines no circuit; give the master file, the one with New Circuit")

        self._open_conductors: dict[str, list[int]] = {}
        self._earthed = self._neutrals()
        switched, opened, regulated = self._controls()
        closed = {name: self._record_and_close(name) and name not in opened for name in self._each(*_SERIES)}
        try:
            # This turns geometries and sequence values into matrices. So does Solution.BuildYMatrix, but
            # there an incomplete geometry ends the process.
            self._dss.Text.Command("calcvoltagebases")
        except engine.failure as error:
            # A line without impedance has no admittance, but only its impedance is needed.
            if error.args[0] != _SINGULAR_LINE:
                raise
        for name in self._each("vsource"):
            self._source(name)
        for name in self._each(*_SERIES):
            with located(name):
                for branch in self._series(name, closed[name], name in regulated):
                    self.branches.append(replace(branch, switch=True) if name in switched else branch)
        for name in self._each("load", *_RATINGS, "storage"):
            self._injection(name)

    def _each(self, *kinds: str) -> Iterator[str]:
        """Activate each element in turn, by name, since `First` and `Next` skip the disabled."""
        for kind in kinds:
            self._dss.Circuit.SetActiveClass(kind)
            if self._dss.ActiveClass.Count():
                for name in self._dss.ActiveClass.AllNames():
                    self._dss.Circuit.SetActiveElement(f"{kind}.{name}")
                    yield f"{kind}:{name.lower()}"

    def _text(self, name: str) -> str:
        return str(self._dss.Properties.Value(name)).lower()

    def _terminals(self) -> list[tuple[str, list[int]]]:
        count, phases = self._element.NumConductors(), self._element.NumPhases()
        return [terminal(text, count, phases) for text in self._element.BusNames()]

    def _neutrals(self) -> set[tuple[str, int]]:
        """The bus and node of each neutral that a line or reactor leads away, which counts as earthed."""
        return {
            (bus, node)
            for _ in self._each("line", "reactor")
            for bus, nodes in self._terminals()
            for node in nodes
            if node not in PHASES
        }

    def _admittance(self) -> Complex[np.ndarray, "nodes nodes"]:
        flat = np.array(self._element.YPrim())
        flat = flat if np.iscomplexobj(flat) else flat.view(complex)
        return flat.reshape(math.isqrt(flat.size), -1)

    def _controls(self) -> tuple[set[str], set[str], set[str]]:
        """The elements that have switchgear, those that it is about to open, and those with tap control."""
        switched, opened, regulated = set(), set(), set()
        for name in self._each(*SWITCHGEAR):
            target = self._text("switchedobj").replace(".", ":", 1)
            switched.add(target)
            if name.startswith("swtcontrol") and self._element.Enabled() and self._text("action") == "open":
                opened.add(target)
        for _ in self._each("regcontrol"):
            if self._element.Enabled():
                target = self._text("transformer").split(".")[-1]
                regulated |= {f"transformer:{target}", f"autotrans:{target}"}
        return switched, opened, regulated

    def _record_and_close(self, name: str) -> bool:
        """Whether the active element conducts. It is then made to, as an open one has no admittance."""
        element = self._element
        enabled = bool(element.Enabled())
        opened = [end + 1 for end in range(element.NumTerminals()) if element.IsOpen(end + 1, 0)]
        phases = range(1, element.NumPhases() + 1)
        conducting = [not any(element.IsOpen(end, phase) for end in opened) for phase in phases]
        if enabled and any(conducting) and not all(conducting):
            self._notes.add(
                "Candidates that are open on some phases only count as closed on the others", name
            )
            self._open_conductors[name] = [i for i, conducts in enumerate(conducting) if not conducts]
        if not enabled:
            element.Enabled(True)
        for end in opened:
            element.Close(end, 0)
        return enabled and any(conducting)

    def _source(self, name: str) -> None:
        if not self._element.Enabled() or self._element.IsOpen(1, 0):
            self._notes.add("Sources that are disabled or opened supply nothing", name)
            return
        bus, nodes = self._terminals()[0]
        kv = float(self._text("basekv")) * (math.sqrt(3) if len(nodes) == 1 else 1)
        if kv <= 0 or not phase_conductors(nodes):
            raise InputError(f"{name} needs a positive basekv, and a bus1 on node 1, 2 or 3")
        impedance = np.linalg.pinv(self._admittance()[: len(nodes), : len(nodes)])
        ohms = equivalent_ohms(impedance, nodes)
        if abs(ohms) * STIFF_MVA > kv**2:
            self._notes.add("The impedance of a source is a candidate, always closed, from a new bus", name)
            branch = Branch(name, (f"source:{bus}", bus), frozenset(nodes), 0, prior=1.0)
            self.branches.append(self._conducting(branch, nodes, nodes, impedance))
            bus = f"source:{bus}"
        self.sources[bus] = kv

    def _series(self, name: str, closed: bool, regulated: bool) -> Iterator[Branch]:
        kind, terminals = name.partition(":")[0], self._terminals()
        (bus, nodes), (other, far_nodes) = terminals[0], terminals[-1]
        if len({bus for bus, _ in terminals}) == 1:
            if kind not in ("capacitor", "reactor"):
                self._notes.add("Elements with both ends on one bus are left out", name)
            elif closed:
                self.shunts[bus] += self._susceptance([node for _, nodes in terminals for node in nodes])
        elif kind in ("transformer", "autotrans"):
            kva, x = numbers(self._text("kvas"))[0], numbers(self._text("xscarray"))
            template = Branch(name, (bus, other), frozenset(), 0, closed, regulator=regulated)
            windings, leads = [*self._windings(name, terminals)], self._text("leadlag") in ("lead", "euro")
            yield from transformer_branches(template, windings, kva, x, leads, self._notes)
        elif not (live := phase_conductors(nodes)):
            self._notes.add("Elements that join only neutrals are left out", name)
        else:
            branch = Branch(name, (bus, other), frozenset(nodes[i] for i in live), 0, closed)
            if kind == "line":
                yield self._line(branch, nodes, far_nodes)
            else:
                transfer = np.nan_to_num(self._admittance()[: len(nodes), len(nodes) :], posinf=0, neginf=0)
                yield self._conducting(branch, nodes, far_nodes, np.linalg.pinv(-transfer))

    def _conducting(
        self, branch: Branch, nodes: list[int], far_nodes: list[int], ohms: Complex[np.ndarray, "nodes nodes"]
    ) -> Branch:
        """`branch` with conductors between these nodes."""
        opened = self._open_conductors.get(branch.name, ()) if branch.closed else ()
        coils = conductors(nodes, far_nodes, ohms, [i for i in range(len(nodes)) if i not in opened])
        return replace(branch, ohms=equivalent_ohms(ohms, nodes), coils=coils)

    def _windings(self, name: str, terminals: list[tuple[str, list[int]]]) -> Iterator[Winding]:
        kind, _, own_name = name.partition(":")
        kv, r, taps = (numbers(self._text(key)) for key in ("kvs", "%rs", "taps"))
        connections, phases = re.findall(r"\w+", self._text("conns")), self._element.NumPhases()
        for i, (bus, stated) in enumerate(terminals):
            nodes = [EARTH if (bus, node) in self._earthed else node for node in stated[: phases + 1]]
            winding = Winding(bus, nodes, kv[i], r[i], taps[i], connections[i] == "delta")
            if kind == "transformer" and not winding.delta and nodes[-1] not in (EARTH, *PHASES):
                transformers = self._dss.Transformers
                transformers.Name(own_name)
                transformers.Wdg(i + 1)
                if transformers.Rneut() >= 0:
                    winding = replace(winding, earthing_ohm=transformers.Rneut() + 1j * transformers.Xneut())
            yield winding

    def _line(self, branch: Branch, nodes: list[int], far_nodes: list[int]) -> Branch:
        lines, live = self._dss.Lines, phase_conductors(nodes)
        lines.Name(branch.name.partition(":")[2])
        # The matrices are per unit of the line's own length, whatever units its code has.
        r, x, nanofarads = (
            lines.Length() * np.reshape(matrix(), (len(nodes), -1))
            for matrix in (lines.RMatrix, lines.XMatrix, lines.CMatrix)
        )
        hertz = self._dss.Solution.Frequency()
        capacitance = len(live) * self_less_mutual(nanofarads[np.ix_(live, live)]).real * 1e-9
        return replace(
            self._conducting(branch, nodes, far_nodes, r + 1j * x * hertz / float(self._text("basefreq"))),
            siemens=2 * math.pi * hertz * capacitance,
            switch=bool(lines.IsSwitch()),
        )

    def _susceptance(self, nodes: list[int]) -> float:
        """The reactive power that a shunt injects under balanced voltages of one volt to neutral."""
        admittance = self._admittance()
        volts = np.array([np.exp(-2j * np.pi * node / 3) * (node in PHASES) for node in nodes])
        volts = volts[: len(admittance)]
        return float((volts.conj() @ admittance @ volts).imag)

    def _injection(self, name: str) -> None:
        if not self._element.Enabled():
            return
        (kind, _, own_name), (bus, nodes) = name.partition(":"), self._terminals()[0]
        if kind == "storage":
            self._notes.add("Devices of kinds that are not modelled are left out", name)
            return
        kw = float(self._text(_RATINGS.get(kind, "kw")))
        if kind == "load":
            self.powers[bus]["load_kw"] += kw
            self.powers[bus]["load_kvar"] += float(self._text("kvar"))
        else:
            self.powers[bus]["generation_kw"] += kw
        phases, delta = self._element.NumPhases(), self._text("conn") == "delta"
        with located(name):
            self.loads[bus] += load_parts(nodes, phases, delta, kw, own_name if kind == "load" else "")
