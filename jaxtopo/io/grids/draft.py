"""A grid that is being put together from a model that states its elements by their sequence values."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Line, Load, LoadModel, Supply
from jaxtopo.io.grids.imported import STIFF_MVA, UNEARTHED, WEAK_SOURCE, ImportedGrid, assemble, passive
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.sequences import Series, Siemens, usual_windings

LOW_VOLTAGE_KV = 1.0
ZERO_SEQUENCE_LOW_VOLTAGE = 4
"""Z0 / Z1 where the current of all three phases returns through a neutral like one of them."""
ZERO_SEQUENCE = 3
"""Z0 / Z1 where it returns through screens or the earth: a usual figure for planning."""

Powers = Mapping[str, complex]
"""The kW + j kvar on each connection, such as `"abc"` or `"bc"`."""


class Draft:
    """Takes buses first and then what is connected to them, and makes the grid of it all.

    Attributes:
        kv: The nominal voltage of each bus so far.
        notes: What was assumed, merged or dropped.
        phase_notes: What was assumed about single phases.
    """

    def __init__(self) -> None:
        self.kv: dict[str, float] = {}
        self.notes, self.phase_notes = Notes(), Notes()
        self._fields: dict[str, dict[str, Any]] = {}
        self._names: dict[str, str] = {}
        self._shunts: dict[str, Siemens] = defaultdict(Siemens)
        self._lines: list[Line] = []
        self._out_of_service: set[str] = set()

    def add_bus(
        self, name: str, kv: float, label: str = "", *, in_service: bool = True, **fields: Any
    ) -> None:
        """Add a bus with these fields of `Bus`. Its `label` becomes an alias, unless that could mislead."""
        if name in self.kv:
            raise InputError(f'each bus needs a name of its own, but "{name}" repeats')
        self.kv[name], self._names[name] = Bus(name, kv).kv, label.strip()
        self._fields[name] = defaultdict(float, {"loads": (), "aliases": (), **fields})
        if not in_service:
            self._out_of_service.add(name)

    def add_source(self, name: str, bus: str, supply: Supply, impedance: Series | None = None) -> None:
        """Hold a bus's voltage, or that behind an impedance. Join the sources of a bus by `in_parallel`."""
        if impedance and abs(impedance.ohms) * STIFF_MVA > 1.001 * self.kv[bus] ** 2:
            self.notes.add(WEAK_SOURCE, name)
            self.add_bus(name, self.kv[bus])
            self.add_branch(name, (name, bus), impedance, prior=1.0)
            bus = name
        elif impedance:
            supply = replace(supply, impedance_ohm=impedance.wiring().impedance_ohm)
        fields = {"source": True, "supply": None if supply == Supply() else supply}
        if "source" in self._fields[bus] and self._fields[bus].get("supply") != fields["supply"]:
            raise InputError(f'{name}: another source holds bus "{bus}" at another voltage; keep one of them')
        self._fields[bus] |= fields

    def add_load(self, bus: str, kva: Powers, name: str = "", model: LoadModel | None = None) -> None:
        """Add what a load draws."""
        fields, total = self._fields[bus], sum(kva.values())
        fields["load_kw"] += total.real
        fields["load_kvar"] += total.imag
        fields["loads"] += tuple(
            Load(phase, abs(each.real), name, kvar=each.imag, generator=each.real < 0, model=model)
            for phase, each in kva.items()
            if each
        )

    def add_generator(
        self, name: str, bus: str, kva: Powers, *, holds_voltage: bool = False, model: LoadModel | None = None
    ) -> None:
        """Add what a generator gives."""
        if holds_voltage:
            self.notes.add("Generators count as injections, without their voltage control", name)
        elif any(each.imag for each in kva.values()):
            self.notes.add("The reactive power of generators is left out", name)
        kw = {phase: each.real for phase, each in kva.items() if each.real}
        self._fields[bus]["generation_kw"] += sum(kw.values())
        self._fields[bus]["loads"] += tuple(
            Load(at, abs(each), generator=each > 0, model=model) for at, each in kw.items()
        )

    def add_shunt(self, name: str, bus: str, kva: complex, zero_kva: complex | None = None) -> None:
        """Add an admittance that draws `kva` at nominal voltage. By default it is an earthed wye."""
        if kva.real:
            self.notes.add("The active power of shunts is left out of the single-phase equivalent", name)
        self._fields[bus]["capacitor_kvar"] -= kva.imag
        added = (
            each.conjugate() / 1000 / self.kv[bus] ** 2
            for each in (kva, kva if zero_kva is None else zero_kva)
        )
        self._shunts[bus] = Siemens(*map(sum, zip(self._shunts[bus], added, strict=True)))

    def add_line(self, name: str, ends: tuple[str, str], series: Series, **fields: Any) -> None:
        """As `add_branch`, with a usual zero sequence if it has none."""
        if series.ohms and not series.zero_ohms:
            times = ZERO_SEQUENCE_LOW_VOLTAGE if self.kv[ends[0]] <= LOW_VOLTAGE_KV else ZERO_SEQUENCE
            self.phase_notes.add(
                f"Lines without a zero sequence get {times} times their r and x for it", name
            )
            series = replace(series, zero_ohms=times * series.ohms)
        self.add_branch(name, ends, series, **fields)

    def add_pi(
        self,
        name: str,
        ends: tuple[str, str],
        ohms: complex,
        siemens: complex,
        tap: float,
        lag_degrees: float,
        **fields: Any,
    ) -> None:
        """Add a line or transformer of which only the positive sequence is known.

        It steps down by `tap` per unit and then is a π, whose values are referred to the first bus's kV.
        """
        if tap <= 0:
            raise InputError(f"{name}: its ratio must be positive, not {tap:g}")
        start, end = siemens / 2 / tap**2, siemens / 2 * (self.kv[ends[0]] / self.kv[ends[1]]) ** 2
        series = Series(
            ohms,
            None,
            cmath.rect(1 / tap, -math.radians(lag_degrees)),
            (Siemens(start, start), Siemens(end, end)),
        )
        if series.ratio == 1 and self.kv[ends[0]] == self.kv[ends[1]] and not fields.get("transformer"):
            self.add_line(name, ends, series, **fields)
        else:
            self.add_branch(
                name,
                ends,
                replace(series, windings=usual_windings(name, lag_degrees, self.phase_notes)),
                **fields,
            )

    def add_branch(
        self, name: str, ends: tuple[str, str], series: Series, ohms: complex | None = None, **fields: Any
    ) -> None:
        """Add a candidate with these fields of `Line`, and with `ohms` if its equivalent is to differ."""
        if ends[0] == ends[1]:
            self.notes.add("Elements with both ends on one bus are left out", name)
            return
        if series.group.earths_first:
            self.phase_notes.add(UNEARTHED, name)
        kvar = sum(
            1000 * y.positive.imag * self.kv[bus] ** 2 for y, bus in zip(series.shunts, ends, strict=True)
        )
        fields.setdefault("transformer", self.kv[ends[0]] != self.kv[ends[1]] or series.ratio != 1)
        fields.setdefault("wiring", series.wiring())
        equivalent = passive(name, series.ohms if ohms is None else ohms, self.notes)
        self._lines.append(Line(name, *ends, *equivalent, charging_kvar=max(kvar, 0.0), **fields))

    def finish(self) -> ImportedGrid:
        """The grid of all that a source can reach."""
        for bus, alias in self._aliases().items():
            self._fields[bus]["aliases"] += (alias,)
        for bus, shunt in self._shunts.items():
            if shunt.positive.real or shunt.positive != shunt.zero:
                self._fields[bus]["shunt_siemens"] = shunt.matrix()
        buses = [Bus(name, kv, **self._fields[name]) for name, kv in self.kv.items()]
        imported = assemble(buses, self._lines, self.notes, self._out_of_service)
        return replace(imported, phase_notes=tuple(self.phase_notes))

    def _aliases(self) -> dict[str, str]:
        counts = Counter(self._names.values())
        usable = {
            bus: name for bus, name in self._names.items() if name not in ("", bus) and counts[name] == 1
        }
        if any(name in self.kv for name in usable.values()):
            # With names counted from 1, keeping only the last would hide that all others are one bus off.
            self.notes.add(
                "Some buses are named with the index of another, so a number always means the index"
            )
            return {bus: name for bus, name in usable.items() if not (name.isdigit() or name in self.kv)}
        return usable
