"""The circuit that a script leaves behind, copied out of the engine as plain data."""

import json
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from jaxtopo.errors import InputError
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.opendss.engine import CONTROLS, Engine, private_engine
from jaxtopo.io.grids.opendss.script import Buses, Script

TRANSFORMERS = ("transformer", "autotrans")
PASSIVE = ("reactor", "capacitor", "fault")
SERIES = ("line", *TRANSFORMERS, *PASSIVE)
INJECTIONS = ("load", "generator", "pvsystem", "storage")

Node = tuple[str, int]
"""A bus, and the number of one of its nodes."""

_ALL_IN_LOWER_CASE = 1 | 128
"""The engine's flags for JSON: `Full` and `LowercaseKeys`."""
_INFINITE = re.compile(r"(?i)(?<=[:,\[ ])[+-]?(?:inf\w*|nan)(?=\s*[,\]}])")
_NUMBERS = {
    *("basekv", "pu", "angle", "frequency", "kv", "kw", "kvar", "pmpp", "vlowpu", "vminpu", "vmaxpu"),
    *(
        "cvrwatts",
        "cvrvars",
        "kvs",
        "kvas",
        "taps",
        "%rs",
        "xscarray",
        "rneut",
        "xneut",
        "%imag",
        "%noloadloss",
    ),
    *("ppm_antifloat", "mintap", "maxtap", "vreg", "band", "ptratio", "ctprim", "r", "x", "zipv"),
}
"""The settings that are computed with."""
_SINGULAR_LINE = 183
_TRIPPED = re.compile(r"(?i)element=(fuse|recloser|relay)\.([^,]+), action=.*(?:blown|opened)")


class Element(NamedTuple):
    """A source, a series element, a shunt, a load or a generator.

    Attributes:
        name: Its class and name, as in `line:sw7`.
        nodes: The node of each conductor at each terminal.
        conducts: Which of those are closed. None is if the element is disabled.
        settings: Its properties, under their names in lower case.
        admittance: In siemens, for sources, passive elements, and lines that are stated for another
            frequency. A series element counts as closed.
    """

    name: str
    phases: int
    nodes: list[list[Node]]
    conducts: Bool[np.ndarray, "terminals conductors"]
    settings: dict[str, Any]
    admittance: Complex[np.ndarray, "nodes nodes"]

    @property
    def kind(self) -> str:
        """Its class."""
        return self.name.partition(":")[0]

    def renamed(self, names: Mapping[Node, Node]) -> "Element":
        """The same element, with some of its nodes under other names."""
        return self._replace(nodes=[[names.get(node, node) for node in end] for end in self.nodes])


class Snapshot(NamedTuple):
    """The elements, the settings of each enabled or disabled control by name, and what is said of buses."""

    elements: list[Element]
    controls: dict[str, dict[str, Any]]
    buses: Buses
    hertz: float
    notes: Notes


def take_snapshot(path: Path, progress: Path | None = None) -> Snapshot:
    """Run a script. This is for a process of its own, since the engine may crash.

    After a crash, give a file for its `progress`. Nothing is then solved, and each place is added to that
    file before it is run.
    """
    # The engine's package would import pandas, which takes longer than most scripts do.
    sys.modules.setdefault("pandas", None)  # type: ignore[arg-type]
    notes = Notes()
    with private_engine() as engine, Path(progress or os.devnull).open("a", 1, "utf-8", "replace") as log:
        mark = (lambda place: log.write(f"\n{place}")) if progress else (lambda _: 0)
        script, dss = Script(engine, notes, mark, solves=not progress), engine.dss
        script.run(path)
        mark("building the circuit")
        if not dss.Basic.NumCircuits():
            raise InputError("it defines no circuit; give the master file, the one with New Circuit")
        for option, neutral in (("LoadMult", 1), ("GenMult", 1), ("Year", 0)):
            if (value := getattr(dss.Solution, option)()) != neutral:
                notes.add(
                    f"Loads and generators are taken at their own ratings, without the {option} of {value:g}"
                )
        _operate_switches(dss, notes)
        elements = _elements(engine, notes)
        return Snapshot(elements, _settings(dss, *CONTROLS), script.buses, dss.Solution.Frequency(), notes)


def _each(dss: Any, *kinds: str) -> Iterator[str]:
    """Activate each element in turn, by name, since `First` and `Next` skip the disabled."""
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.Circuit.SetActiveElement(f"{kind}.{name}")
            yield f"{kind}:{name.lower()}"


def _settings(dss: Any, *kinds: str) -> dict[str, dict[str, Any]]:
    found = {}
    for kind in kinds:
        dss.Circuit.SetActiveClass(kind)
        # The engine writes what is not finite as null, or in words that JSON lacks.
        text = _INFINITE.sub("null", dss.ActiveClass.ToJSON(_ALL_IN_LOWER_CASE))
        for each in json.loads(text, strict=False):
            found[name := f"{kind}:{each['Name'].lower()}"] = each
            for key in sorted(each.keys() & _NUMBERS):
                if each[key] is None or (isinstance(each[key], list) and None in each[key]):
                    raise InputError(f"{name}: its {key} is not a finite number; correct its ratings")
    return found


def _operate_switches(dss: Any, notes: Notes) -> None:
    """Let each SwtControl do what it would at the next solution. Other controls depend on the load."""
    tripped = _TRIPPED.findall("\n".join(dss.Solution.EventLog()).lower())
    notes.about(
        "Protection that tripped when the script solved has opened its element", map(":".join, tripped)
    )
    if not dss.SwtControls.Count() or dss.Solution.ControlMode() < 0:
        return
    others = [name for name in _each(dss, *set(CONTROLS) - {"swtcontrol"}) if dss.CktElement.Enabled()]
    for enabled in (False, True):
        for name in others:
            dss.Circuit.SetActiveElement(name.replace(":", ".", 1))
            dss.CktElement.Enabled(enabled)
        if not enabled:
            dss.Solution.SampleControlDevices()
            dss.CtrlQueue.DoAllQueue()


def _elements(engine: Engine, notes: Notes) -> list[Element]:
    """Record each element's state, and then close it, as an open one has no admittance."""
    dss, active, hertz = engine.dss, engine.dss.CktElement, engine.dss.Solution.Frequency()
    disabled = set()
    for name in _each(dss, *SERIES):
        if not active.Enabled():
            disabled.add(name)
            active.Enabled(True)
    for _ in _each(dss, "energymeter"):
        # One that is misplaced would stop the next commands.
        active.Enabled(False)
    engine.send("reprocessbuses")

    elements = {}
    for name in _each(dss, "vsource", *SERIES, *INJECTIONS):
        if not active.Enabled():
            if name.startswith("vsource"):
                notes.add("Sources that are disabled or opened supply nothing", name)
            continue
        buses, order = [text.lower().partition(".")[0] for text in active.BusNames()], active.NodeOrder()
        numbers = np.reshape(order, (len(buses), -1))
        if name.startswith("autotrans"):
            # Its series winding ends on the nodes of the second bus, but its ratings are to earth.
            numbers[0, active.NumPhases() :] = 0
        nodes = [[(bus, number) for number in row] for bus, row in zip(buses, numbers.tolist(), strict=True)]
        conducts = np.full(numbers.shape, name not in disabled)
        for end, row in enumerate(conducts, start=1):
            for conductor in range(1, len(row) + 1) if active.IsOpen(end, 0) else ():
                row[conductor - 1] &= not active.IsOpen(end, conductor)
                if buses[0] != buses[-1] and numbers[-1].any():
                    active.Close(end, conductor)
        elements[name] = Element(name, active.NumPhases(), nodes, conducts, {}, np.zeros((0, 0), complex))

    try:
        # This turns geometries and sequence values into matrices. So does Solution.BuildYMatrix, but
        # there an incomplete geometry ends the process.
        dss.Text.Command("calcvoltagebases")
    except engine.failure as error:
        # A line without impedance has no admittance, but only its impedance is needed.
        if error.args[0] != _SINGULAR_LINE:
            raise
    # For reactors and capacitors the engine would list matrices from memory that is not theirs.
    for name, settings in _settings(dss, "vsource", *TRANSFORMERS, *INJECTIONS).items():
        with suppress(KeyError):
            elements[name].settings.update(settings)
    for name in filter(elements.__contains__, _each(dss, *INJECTIONS)):
        # JSON rounds these otherwise, and the fingerprint in a sweep folder sees every digit.
        for key in elements[name].settings.keys() & {"kw", "kvar", "pmpp"}:
            elements[name].settings[key] = float(dss.Properties.Value(key))
    for name, settings in _lines(dss):
        elements[name].settings.update(settings)
    for name, element in elements.items():
        ratio = element.settings["frequency_ratio"] = hertz / (element.settings.get("basefreq") or hertz)
        if element.kind in ("vsource", *PASSIVE) or (element.kind == "line" and ratio != 1):
            dss.Circuit.SetActiveElement(name.replace(":", ".", 1))
            flat = np.nan_to_num(active.YPrim(), posinf=0, neginf=0)
            flat = flat if np.iscomplexobj(flat) else flat.view(complex)
            elements[name] = element._replace(admittance=flat.reshape(math.isqrt(flat.size), -1).T)
    return list(elements.values())


def _lines(dss: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Only what is needed, as most elements are lines. Matrices are flat, and per unit of `length`."""
    for line in dss.Lines:
        matrices = {"rmatrix": line.RMatrix(), "xmatrix": line.XMatrix(), "cmatrix": line.CMatrix()}
        settings = {"length": line.Length(), "switch": bool(line.IsSwitch()), **matrices}
        yield f"line:{line.Name().lower()}", settings | {"basefreq": float(dss.Properties.Value("basefreq"))}
