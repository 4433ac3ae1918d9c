"""Buses and candidate lines, as plain records that check themselves."""

import math
from dataclasses import KW_ONLY, dataclass, replace

from jaxtopo.errors import InputError
from jaxtopo.grid.devices import Matrix, Supply, fix_ohms, fix_shunt
from jaxtopo.grid.wiring import Load, Wiring


@dataclass(frozen=True)
class Bus:
    """A place where lines meet. Powers are totals over the phases.

    Attributes:
        name: What lines and readings call it.
        kv: Nominal line-to-line voltage.
        source: Whether a substation holds its voltage.
        load_kw: Nominal consumption; zero for a bus that serves nobody.
        load_kvar: Nominal reactive consumption.
        generation_kw: Installed generation.
        capacitor_kvar: Reactive power that shunts inject at nominal voltage.
        position: Coordinates for maps, in any unit.
        aliases: Other names by which readings may refer to it.
        loads: How its load and generation are spread over the phases; by default evenly.
        shunt_siemens: Its shunts as admittances among phases a, b and c and to neutral, or with a fourth
            row and column for the neutral, to earth. Without it, `capacitor_kvar` is spread evenly.
        supply: What a three-phase power flow puts behind a source; by default an ideal 1 per unit.
        earthing_ohm: What lies between its neutral and earth: 0 if it is solidly earthed, None if not at all.
    """

    name: str
    kv: float
    _: KW_ONLY
    source: bool = False
    load_kw: float = 0.0
    load_kvar: float = 0.0
    generation_kw: float = 0.0
    capacitor_kvar: float = 0.0
    position: tuple[float, float] | None = None
    aliases: tuple[str, ...] = ()
    loads: tuple[Load, ...] = ()
    shunt_siemens: Matrix | None = None
    supply: Supply | None = None
    earthing_ohm: complex | None = 0.0

    def __post_init__(self) -> None:
        _require_name("bus", self.name)
        _require_finite("bus", self, "kv", "load_kw", "load_kvar", "generation_kw", "capacitor_kvar")
        if self.kv <= 0:
            raise InputError(f'bus "{self.name}": kv must be positive, not {self.kv}')
        object.__setattr__(self, "aliases", tuple(self.aliases))
        object.__setattr__(self, "loads", tuple(self.loads))
        fix_shunt(self, "shunt_siemens", 3)
        fix_ohms(self, "earthing_ohm")
        if self.supply and not self.source:
            raise InputError(f'bus "{self.name}" has a supply, but is not a source; mark it as one')
        if self.position is not None:
            object.__setattr__(self, "position", tuple(self.position))


@dataclass(frozen=True)
class Line:
    """A candidate branch: a line, a switch or a transformer, which may be open or closed.

    Attributes:
        name: What results call it.
        from_bus: The name of one end.
        to_bus: The name of the other.
        r_ohm: Series resistance of its single-phase equivalent, at the voltage of `from_bus`. It may be zero.
        x_ohm: Series reactance, likewise.
        switch: Whether it has a switch.
        closed: Its state in the records.
        prior: The probability that it is closed, where the default will not do.
        charging_kvar: Reactive power that its capacitance injects at nominal voltage.
        transformer: Whether its ratio may be off nominal, by a fixed amount that is not known.
        regulator: Whether its taps may also move between readings.
        wiring: The same line phase by phase. Without it, it has three uncoupled phases.
        spread: That of the logarithm of its true impedance over this one, if that is only a guess.
        stated: Whether the records have a state for it. If not, `closed` is only where a search starts.
    """

    name: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    _: KW_ONLY
    switch: bool = False
    closed: bool = True
    prior: float | None = None
    charging_kvar: float = 0.0
    transformer: bool = False
    regulator: bool = False
    wiring: Wiring | None = None
    spread: float | None = None
    stated: bool = True

    def __post_init__(self) -> None:
        _require_name("line", self.name)
        _require_finite("line", self, "r_ohm", "x_ohm", "charging_kvar")
        if self.r_ohm < 0 or self.x_ohm < 0:
            raise InputError(
                f'line "{self.name}": r_ohm and x_ohm cannot be negative, but are {self.r_ohm}, {self.x_ohm}'
            )
        if self.from_bus == self.to_bus:
            raise InputError(f'line "{self.name}" joins bus "{self.from_bus}" to itself')
        if self.spread is not None and not 0 < self.spread < math.inf:
            raise InputError(
                f'line "{self.name}": its impedance\'s spread must be positive, not {self.spread}'
            )
        if self.prior is not None and not 0 <= self.prior <= 1:
            raise InputError(f'line "{self.name}": prior must lie between 0 and 1, not {self.prior}')


def stretched(line: Line, factor: float) -> Line:
    """The same line with that many times its series impedance."""
    wiring = line.wiring
    if wiring:
        ohms = tuple(tuple(factor * entry for entry in row) for row in wiring.impedance_ohm)
        if wire := wiring.neutral:
            coupling = tuple(factor * entry for entry in wire.coupling_ohm)
            wire = replace(wire, ohm=factor * wire.ohm, coupling_ohm=coupling)
        wiring = replace(wiring, impedance_ohm=ohms, neutral=wire)
    return replace(line, r_ohm=factor * line.r_ohm, x_ohm=factor * line.x_ohm, wiring=wiring)


def _require_name(kind: str, name: object) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"a {kind} needs a non-empty string as its name, not {name!r}")


def _require_finite(kind: str, element: Bus | Line, *fields: str) -> None:
    for field in fields:
        value = getattr(element, field)
        if not math.isfinite(value):
            raise InputError(f'{kind} "{element.name}": {field} must be a finite number, not {value}')
