"""Runs the part of an OpenDSS script that defines a circuit.

OpenDSS's own `Compile` would also run commands that write files, open windows and load libraries. So the
script is followed here, and each command that defines something is rebuilt from its words and passed on.
"""

import math
import re
from contextlib import suppress
from pathlib import Path

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.io.grids.imported import Notes, located
from jaxtopo.io.grids.opendss.engine import MODELLED, Engine
from jaxtopo.io.grids.opendss.syntax import Word, expand, find, numbers, split, statements

_OPTIONS = ("defaultbasefrequency", "basefrequency", "earthmodel", "allocationfactors", "cfactors")
_RESHAPING = ("reduce", "remove", "makeposseq", "reconductor", "rephase", "allocateloads", "distribute")
_POWER_DEVICES = ("isource", "vccs", "upfc", "vsconverter", "indmach012", "fault", "gicline", "windgen")
_VARIABLE = re.compile(r"@\w+\b(?!\s*=)")


class Script:
    """Loads a circuit into `engine`, and keeps what the script says of its buses.

    Attributes:
        bases: The line-to-line kV under `Set VoltageBases`.
        fixed_bases: The line-to-line kV that `SetkVBase` gives to single buses.
        positions: The coordinates of buses.
    """

    def __init__(self, engine: Engine, notes: Notes) -> None:
        self.bases: list[float] = []
        self.fixed_bases: dict[str, float] = {}
        self.positions: dict[str, tuple[float, float]] = {}
        self._engine, self._notes = engine, notes
        self._variables: dict[str, str] = {}
        self._defined: set[tuple[str, str]] = set()
        self._running: list[Path] = []
        self._folder = Path()
        self._kind = self._name = ""

    def run(self, path: Path) -> None:
        """Follow one file, and those that it calls."""
        if path.resolve() in self._running:
            raise InputError(f"{path.name} is redirected to from within itself; remove that command")
        self._running.append(path.resolve())
        self._folder = path.parent
        for number, text in statements(path):
            text = _VARIABLE.sub(lambda match: self._variables.get(match[0].lower(), match[0]), text)
            if words := split(f"~ {text[1:]}" if text.startswith("~") else text):
                with located(f"{path.name}, line {number}" if self._running[1:] else f"line {number}"):
                    self._statement(words[0], words[1:])
        self._running.pop()

    def _statement(self, first: Word, words: list[Word]) -> None:
        if first.name:
            target, _, name = first.name.rpartition(".")
            self._define("edit", target, [Word(name, first.raw), *words])
            return
        command = expand(first.value.lower(), self._engine.commands)
        argument = words[0].value if words else ""
        match command:
            case None:
                raise unknown_name("OpenDSS command", first.value[:40], self._engine.commands)
            case "new" | "edit" | "batchedit" | "select" | "open" | "close" | "enable" | "disable":
                if not argument or (command == "new" and "." not in argument):
                    raise InputError(f"{first.value} needs an element, such as Line.name")
                self._define(command, argument.lower(), words[1:])
            case "more" | "m" | "~":
                self._define("edit", "", words)
            case "redirect" | "compile":
                self._call(argument, returns=command == "redirect")
            case "clear" | "clearall":
                self._engine.send("clear")
                self.bases, self.fixed_bases, self.positions = [], {}, {}
                self._defined.clear()
            case "set":
                self._set(words)
            case "cd":
                self._folder = find(self._folder, argument) or self._folder
            case "var":
                self._variables |= {word.name: word.raw for word in words}
            case "setkvbase" if len(words) > 1:
                factor = math.sqrt(3) if words[1].name == "kvln" else 1
                self.fixed_bases |= {
                    argument.lower(): factor * kv for kv in numbers(words[1].value) if kv > 0
                }
            case "buscoords" | "latlongcoords":
                self._coordinates(argument, swap=command == "latlongcoords")
            case "setbusxy":
                self._place(
                    sorted(words, key=lambda word: word.name) if all(w.name for w in words) else words
                )
            case _ if command in _RESHAPING:
                self._notes.add("Commands that rework the circuit were not run", command)

    def _define(self, command: str, target: str, words: list[Word]) -> None:
        """Pass on a command about one object. OpenDSS takes a missing class or name from the last one."""
        kind, name = target.split(".", 1) if "." in target else (self._kind, target or self._name)
        if '"' in name:
            raise InputError(f"the name {name} has a quotation mark in it; remove that")
        self._kind, self._name = ("vsource", "source") if kind == "circuit" else (kind, name)
        if self._kind not in MODELLED:
            if kind in _POWER_DEVICES:
                self._notes.add("Devices of kinds that are not modelled are left out", f"{kind}:{name}")
            elif kind not in self._engine.classes:
                raise unknown_name("OpenDSS class", kind or target, self._engine.classes)
            return
        if command == "new":
            self._defined.add((self._kind, self._name))
        elif command != "batchedit" and name != "*" and (self._kind, self._name) not in self._defined:
            # OpenDSS passes over these, so a misspelt Disable would leave a line closed unnoticed.
            self._notes.add("Commands on elements that are not defined have no effect", f"{kind}:{name}")
            return
        if command in ("new", "edit", "batchedit"):
            self._engine.send(f'{command} "{kind}.{name}" {self._engine.assignments(self._kind, words)}')
        elif command != "select":
            terminal = " ".join(f"{number:g}" for word in words for number in numbers(word.value))
            self._engine.send(f'{command} "{kind}.{name}" {terminal}')

    def _call(self, name: str, *, returns: bool) -> None:
        folder = self._folder
        path = find(folder, name) or find(folder, f"{name}.dss")
        if path is None or not path.is_file():
            raise InputError(f'there is no file "{name}" in {folder}; put it there or correct the name')
        self.run(path)
        self._folder = folder if returns else path.parent

    def _set(self, words: list[Word]) -> None:
        for word in words:
            option = expand(word.name, self._engine.options) if word.name else None
            if option == "voltagebases":
                self.bases = [kv for kv in numbers(word.value) if kv > 0]
            elif option == "datapath":
                self._folder = find(self._folder, word.value) or self._folder
            elif option in _OPTIONS:
                self._engine.send(f"set {option}={word.raw}")

    def _coordinates(self, name: str, *, swap: bool) -> None:
        path = find(self._folder, name)
        if path is None or not path.is_file():
            self._notes.add("Files of bus coordinates were not found", name)
            return
        for _, text in statements(path):
            words = split(text)
            self._place([*words[:1], *words[2:0:-1]] if swap else words)

    def _place(self, words: list[Word]) -> None:
        # Coordinate files carry headings and remarks, which OpenDSS passes over as well.
        with suppress(ValueError):
            bus, x, y = (word.value for word in words[:3])
            if math.isfinite(float(x) + float(y)):
                self.positions[bus.lower()] = float(x), float(y)
