"""Runs an OpenDSS script, without what reaches beyond the circuit.

OpenDSS's own `Compile` would also run commands that write files, open windows and load libraries. So the
script is followed here, and each command that may change the circuit is rebuilt from its words and passed on.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.io.grids.notes import Notes, located
from jaxtopo.io.grids.opendss.engine import ESSENTIAL, MODELLED, Engine
from jaxtopo.io.grids.opendss.limits import MAX_ITERATIONS, Budget, check_line
from jaxtopo.io.grids.opendss.syntax import Word, expand, find, numbers, split, statements

_ON_OBJECTS = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
_PASSED = ("reconductor", "remove", "reset", "setloadandgenkv", "makebuslist", "reprocessbuses")
_SOLVING = (
    *("solve", "solveall", "calcvoltagebases", "allocateloads", "init", "_initsnap", "_solvenocontrol"),
    *("_samplecontrols", "_docontrolactions", "_solvedirect", "_solvepflow"),
)
# Reduce would leave the lines that it merges as open candidates, and Estimate writes a file.
_RESHAPING = ("reduce", "estimate")
_HARMLESS = re.compile(
    r"save|show|plot|dump|//|help|quit|\?|next|panel|sample|about|setkvbase|buildy|get|export\w*|f\w+edit"
    r"|\w*(voltages|currents|powers|losses|classes|curves)|totals|capacity|[yz]sc\w*|var\w+|interpolate|alignfile"
    r"|top|rotate|\w+diff|summary|distribute|di_plot|comparecases|visualize|closedi|doscmd|_showcontrolqueue"
    r"|\w+busmarkers?|uuids|cvrtloadshapes|rephase|updatestorage|pstcalc|relcalc|cleanup|finishtimestep|nodelist"
    r"|(dis)?connect|calc(incmatrix\w*|laplacian)|refine_buslevels|allp[cd]eatbus|gis\w*|comhelp|wait|abort"
)
"""The commands that report, write files or move drawings, and leave the network as it is."""
_SAVE_FIRST = "remove it, or run Save Circuit in OpenDSS and give the saved master"
_OPTIONS = (
    *("defaultbasefrequency", "basefrequency", "frequency", "earthmodel", "cktmodel", "voltagebases"),
    *("allocationfactors", "cfactors", "numallociterations", "loadmult", "genmult", "loadmodel"),
    *("year", "%growth"),
    *("controlmode", "maxcontroliter", "maxiterations", "tolerance", "algorithm"),
)
_NEWER_OPTIONS = re.compile(
    r"allow\w+|gis\w+|ncim\w+|ignoregenqlimits|\w*linkbranches|coverage|num_subcircuits"
)
"""Those of other versions of OpenDSS, for its windows and solvers."""
_COUNTS = ("numallociterations", "maxcontroliter", "maxiterations")
_CHANGING = {"longlinecorrection": ("y", "t"), "reduceoption": ("b", "l")}
"""Options, and how those of their values start that give another network: yes; break loops, laterals."""
_INJECTING = ("isource", "vccs", "indmach012", "windgen")
_UNKNOWN_BRANCHES = ("upfc", "vsconverter", "gicline", "gicsource", "gictransformer")
_VARIABLE = re.compile(r"""(?<!\w)@[^\s.^,|\])}"']+""")


@dataclass
class Buses:
    """What a script says of its buses. The engine keeps this only for those that are energized.

    Attributes:
        bases: The line-to-line kV under `Set VoltageBases`.
        fixed_bases: The line-to-line kV that `SetkVBase` gives to single buses.
        positions: Their coordinates.
    """

    bases: list[float] = field(default_factory=list)
    fixed_bases: dict[str, float] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)


class Script:
    """Loads a circuit into `engine`, and keeps what the script says of its `buses`.

    `mark` is told of each line before it is run.
    """

    def __init__(self, engine: Engine, notes: Notes, mark: Callable[[str], object], *, solves: bool) -> None:
        self._mark, self._budget = mark, Budget()
        self._engine, self._notes, self._solves = engine, notes, solves
        self._variables: dict[str, str] = {}
        self._running: list[Path] = []
        self._folder = Path()
        self._clear()

    def _clear(self) -> None:
        self._engine.send("clear")
        self.buses = Buses()
        self._defined: set[str] = set()
        self._kind, self._ignoring, self._snapshot, self._duplicates = "", False, True, False

    def run(self, path: Path) -> None:
        """Follow one file, and those that it calls."""
        if path.resolve() in self._running:
            raise InputError(f"{path.name} is redirected to from within itself; remove that command")
        self._budget.spend(path, len(self._running))
        self._running.append(path.resolve())
        self._folder = path.parent
        prefix = f"{path.name}, " if self._running[1:] else ""
        for number, text in statements(path, self._notes):
            self._line = f"{prefix}line {number}"
            with located(self._line):
                check_line(len(text) + sum(len(self._value(each)) for each in _VARIABLE.finditer(text)))
                if words := split(f"~ {text[1:]}" if text.startswith("~") else text):
                    self._mark(self._line)
                    first, *words = (Word(name, _VARIABLE.sub(self._value, value)) for name, value in words)
                    self._statement(first, words)
        self._running.pop()

    def _value(self, variable: re.Match[str]) -> str:
        return self._variables.get(variable[0].lower(), variable[0])

    def _statement(self, first: Word, words: list[Word]) -> None:
        if first.name:
            target, _, name = first.name.rpartition(".")
            if target:
                self._on_object("select", target, [])
            self._more([Word(name, first.value), *words])
            return
        command = expand(first.value.lower(), self._engine.commands)
        argument = words[0].value if words else ""
        match command:
            case None:
                raise unknown_name("OpenDSS command", first.value[:40], self._engine.commands)
            case _ if command in _ON_OBJECTS:
                if not argument:
                    raise InputError(f"{first.value} needs an element, such as Line.name")
                self._on_object(command, argument, words[1:])
            case "more" | "m" | "~":
                self._more(words)
            case "?" | "dump" if "." in argument:
                self._on_object(
                    "select", (argument.rpartition(".")[0] if command == "?" else argument).lower(), []
                )
            case "redirect" | "compile":
                folder = self._folder
                self.run(path := self._file(argument, ".dss"))
                self._folder = folder if command == "redirect" else path.parent
            case "clear" | "clearall":
                self._clear()
            case "set":
                self._set(words)
            case _ if command in _SOLVING:
                self._set(words if command == "solve" else [])
                self._solve(command)
            case _ if command in _PASSED:
                self._engine.send(" ".join([command, *map(str, words)]))
            case "cd":
                self._folder = find(self._folder, argument) or self._folder
            case "var":
                self._variables |= dict(words)
            case "setkvbase" if len(words) > 1:
                factor = math.sqrt(3) if words[1].name == "kvln" else 1
                self.buses.fixed_bases |= {
                    argument.lower(): factor * kv for kv in numbers(words[1].value) if kv > 0
                }
            case "buscoords" | "latlongcoords":
                self._coordinates(argument, swap=command == "latlongcoords")
            case "setbusxy":
                self._place(sorted(words) if all(word.name for word in words) else words)
            case _ if command in _RESHAPING:
                self._notes.add("Commands that rework the circuit were not run", command)
            case _ if not _HARMLESS.fullmatch(command):
                raise InputError(
                    f"the command {first.value} changes the circuit, and is not run; {_SAVE_FIRST}"
                )

    def _on_object(self, command: str, target: str, words: list[Word]) -> None:
        """Pass on a command about one object. OpenDSS takes a missing class from the last one."""
        kind, name = target.split(".", 1) if "." in target else (self._kind, target)
        # BatchEdit takes a pattern, in which \D is not \d.
        kind, name = kind.lower(), name if command == "batchedit" else name.lower()
        target, label = str(Word("", f"{kind}.{name}")), f"{kind}:{name}"
        if (command, kind) == ("new", "circuit"):
            kind, label = "vsource", "vsource:source"
        elif kind == "circuit":
            self._notes.add("Edits of the circuit have no effect; edit Vsource.source", label)
            self._ignoring = True
            return
        self._kind, self._ignoring = kind, kind not in MODELLED
        if kind in _UNKNOWN_BRANCHES and command == "new":
            raise InputError(f"{label} changes the network in a way that is not modelled; remove it")
        if kind in _INJECTING:
            self._notes.add("Devices of kinds that are not modelled are left out", label)
        elif kind not in self._engine.classes:
            raise unknown_name("OpenDSS class", kind or name, self._engine.classes)
        if self._ignoring:
            return
        again = command == "new" and label in self._defined and not target.startswith("circuit")
        if again and not self._duplicates:
            self._notes.add("Elements that are defined twice are edited the second time", label)
            command = "edit"
        elif again:
            self._notes.add("Elements that repeat a name get a number after it", label)
            self._on_object(command, f"{kind}.{name}#{len(self._defined)}", words)
            return
        elif command == "new":
            self._defined.add(label)
        elif command != "batchedit" and name != "*" and label not in self._defined:
            # OpenDSS passes over these, so a misspelt Disable would leave a line closed unnoticed.
            self._notes.add("Commands on elements that are not defined have no effect", label)
            self._ignoring = command != "edit"
            self._engine.send(f"edit {target}")
            return
        if command in ("new", "edit", "batchedit"):
            self._assign(f"{command} {target}", kind, words)
        else:
            self._engine.send(" ".join([command, target, *(str(Word("", word.value)) for word in words)]))

    def _more(self, words: list[Word]) -> None:
        """Edit the object that the engine has active."""
        kind = self._engine.dss.ActiveClass.ActiveClassName().lower()
        if kind in MODELLED and not self._ignoring:
            self._assign("~", kind, words)

    def _assign(self, command: str, kind: str, words: list[Word]) -> None:
        read = [*takewhile(lambda word: word.value, words)]
        if any(word.value for word in words[len(read) :]):
            self._notes.add("As in OpenDSS, what follows an empty value is not read", self._line)
        refused: list[str] = []
        settings = [self._with_path(word) for word in self._engine.assignments(kind, read, refused)]
        try:
            self._engine.send(" ".join([command, *map(str, settings)]))
        except InputError:
            if kind in ESSENTIAL or not self._engine.dss.Basic.NumCircuits():
                raise
            # The engine stops at the first fault, and the state of a switch may come after that.
            for word in settings:
                try:
                    self._engine.send(f"{re.sub('^new', 'edit', command)} {word}")
                except InputError:
                    refused.append(word.name)
        self._notes.about(
            "Settings that the OpenDSS engine refuses are left out", (f"{self._line}: {x}" for x in refused)
        )

    def _with_path(self, word: Word) -> Word:
        """Point an array such as `(file=kvar.txt)` at its file."""
        if not re.match(r"(?i)(file|dbl\w*|sng\w*)\s*=", word.value):
            return word
        (form, name), *rest = split(word.value)
        self._budget.spend(path := self._file(name), 0)
        return Word(word.name, " ".join(map(str, [Word(form, str(path)), *rest])))

    def _file(self, name: str, suffix: str = "") -> Path:
        path = find(self._folder, name) or find(self._folder, name + suffix)
        if path is None or not path.is_file():
            raise InputError(f'there is no file "{name}" in {self._folder}; put it there or correct the name')
        return path

    def _set(self, words: list[Word]) -> None:
        options, position = self._engine.options, -1
        for name, value in words:
            option = expand(name, options) if name else options[(position + 1) % len(options)]
            if option is None and _NEWER_OPTIONS.fullmatch(name):
                continue
            if option is None:
                raise unknown_name("OpenDSS option", name[:40], options)
            position = options.index(option)
            if value.lower().startswith(_CHANGING.get(option, ())):
                raise InputError(f"{option}={value} changes the network, and is not applied; remove it")
            if option in _COUNTS and not (value.isdecimal() and float(value) <= MAX_ITERATIONS):
                value = str(MAX_ITERATIONS)
            if option in _OPTIONS:
                self._engine.send(f"set {Word(option, value)}")
            if option == "voltagebases":
                self.buses.bases = [float(kv) for kv in self._engine.dss.Settings.VoltageBases() if kv > 0]
            elif option == "datapath":
                self._folder = find(self._folder, value) or self._folder
            elif option in ("object", "element"):
                self._on_object("select", value.lower(), [])
            elif option in ("class", "type"):
                self._kind = value.lower()
            elif option == "allowduplicates":
                self._duplicates = value.lower().startswith(("y", "t"))
            elif option == "mode":
                # Other modes write files or take hours. Setting any mode resets the controls.
                self._snapshot = value.lower().startswith("s")
                self._engine.send("set mode=snapshot")

    def _solve(self, command: str) -> None:
        """Solve, since that is when controls move switches, capacitors and taps."""
        if not self._solves:
            self._notes.add("The OpenDSS engine crashed on this script, so it was read without solving")
        elif not self._snapshot and command != "calcvoltagebases":
            self._notes.add("Only snapshots are solved, so controls did not act in the others", self._line)
        else:
            try:
                self._engine.send("solve" if command == "solveall" else command)
                if command == "solve" and not self._engine.dss.Solution.Converged():
                    raise InputError("it did not converge")
            except InputError as error:
                if command != "calcvoltagebases":
                    self._notes.add(
                        f"A solution failed, so controls may not have acted ({error})", self._line
                    )

    def _coordinates(self, name: str, *, swap: bool) -> None:
        path = find(self._folder, name)
        if path is None or not path.is_file():
            self._notes.add("Files of bus coordinates were not found", name)
            return
        self._budget.spend(path, 0)
        for _, text in statements(path, self._notes):
            words = split(text)
            self._place([*words[:1], *words[2:0:-1]] if swap else words)

    def _place(self, words: list[Word]) -> None:
        # Coordinate files carry headings and remarks, which OpenDSS passes over as well.
        with suppress(ValueError):
            bus, x, y = (word.value for word in words[:3])
            if math.isfinite(float(x) + float(y)):
                self.buses.positions[bus.lower()] = float(x), float(y)
