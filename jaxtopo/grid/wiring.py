"""What a three-phase model adds to buses and lines: which phases they have, and how those are joined."""

import math
from dataclasses import KW_ONLY, dataclass

from jaxtopo.errors import InputError
from jaxtopo.grid.devices import LoadModel, Matrix, Neutral, TapChanger, fix_matrix, fix_shunt

PHASES = "abc"
"""A bus's conductors. The two legs of a centre-tapped secondary are two of them, as in OpenDSS."""

CONNECTIONS = ("a", "b", "c", "ab", "bc", "ca", "abc")
"""Where a load or a meter hangs: from a phase to neutral, between two phases, or on all three alike."""


@dataclass(frozen=True)
class Load:
    """A part of a bus's load or generation, and the phases that it is connected to.

    Attributes:
        phase: One of `"a"`, `"b"`, `"c"`, `"ab"`, `"bc"`, `"ca"` and `"abc"`.
        kw: Its nominal size. The bus's totals are shared out in proportion to these.
        name: What readings may call a meter at it. The parts of one load have the same name.
        kvar: Its nominal reactive consumption. What the parts lack of the bus's total goes by their `kw`.
        generator: Whether it gives `kw` in place of taking it.
        model: How its power follows its voltage; None for constant power.
        earthed: Whether its current returns to earth, past a neutral that is not solidly earthed.
    """

    phase: str
    kw: float
    name: str = ""
    _: KW_ONLY
    kvar: float = 0.0
    generator: bool = False
    model: LoadModel | None = None
    earthed: bool = False

    def __post_init__(self) -> None:
        if self.phase not in CONNECTIONS:
            raise InputError(f'a load\'s phase must be one of {", ".join(CONNECTIONS)}, not "{self.phase}"')
        if not 0 <= self.kw < math.inf:
            raise InputError(f"a load's kw is its size, and must be finite and not negative, not {self.kw}")
        if not math.isfinite(self.kvar):
            raise InputError(f"a load's kvar must be a finite number, not {self.kvar}")


@dataclass(frozen=True)
class Wiring:
    """A line phase by phase: V_to = ratio · V_from − impedance · I_to.

    Voltages are from line to neutral, per unit of each bus's own base, and I_to flows into `to_bus`.
    The last three attributes matter only where a bus's neutral is not solidly earthed.

    Attributes:
        from_phases: The phases that it takes from `from_bus`, such as `"abc"` or `"ca"`.
        to_phases: Those that it gives to `to_bus`.
        impedance_ohm: A row and a column for each of `to_phases`, referred to the voltage of `from_bus`.
        ratio: A row for each of `to_phases` and a column for each of `from_phases`. None joins them in order.
            A delta-wye transformer has rows such as (1, -1, 0)/√3, and a centre tap has (1,) and (-1,).
        from_shunt_siemens: The admittances among `from_phases` and to neutral while it is closed: charging,
            or a magnetizing branch. With a last row and column for the neutral, they are to earth.
            Without this and the next, `charging_kvar` is spread evenly.
        to_shunt_siemens: The same among `to_phases`, at the voltage of `to_bus`.
        floating: Whether it leaves `to_phases` without a path to earth, as a delta winding does.
        tap_changers: Those of a regulator, with their settings.
        neutral: Its neutral wire. Without one, it does not join the neutrals of its buses.
        from_earthed: Whether its voltages at `from_bus` are to earth, and its currents return there, as do
            those of a line without a neutral wire or of a winding with an earthed star point.
        to_earthed: The same at `to_bus`.
    """

    from_phases: str
    to_phases: str
    impedance_ohm: Matrix
    _: KW_ONLY
    ratio: tuple[tuple[float, ...], ...] | None = None
    from_shunt_siemens: Matrix | None = None
    to_shunt_siemens: Matrix | None = None
    floating: bool = False
    tap_changers: tuple[TapChanger, ...] = ()
    neutral: Neutral | None = None
    from_earthed: bool = False
    to_earthed: bool = False

    def __post_init__(self) -> None:
        for phases in (self.from_phases, self.to_phases):
            if not phases or len(set(phases)) < len(phases) or not set(phases) <= set(PHASES):
                raise InputError(f'phases must be some of a, b and c, each at most once, not "{phases}"')
        rows, columns = len(self.to_phases), len(self.from_phases)
        if self.ratio is None and rows != columns:
            raise InputError(f'joining phases "{self.from_phases}" to "{self.to_phases}" takes a ratio')
        fix_matrix(self, "impedance_ohm", rows, rows)
        fix_matrix(self, "ratio", rows, columns, float)
        fix_shunt(self, "from_shunt_siemens", columns)
        fix_shunt(self, "to_shunt_siemens", rows)
        if self.neutral and len(self.neutral.coupling_ohm) != rows:
            raise InputError(f'a neutral\'s coupling_ohm needs one number for each of "{self.to_phases}"')
        if self.floating and rows < 2:
            raise InputError("a floating winding needs at least two phases at to_bus")
        object.__setattr__(self, "tap_changers", tuple(self.tap_changers))
        for changer in self.tap_changers:
            phases = self.from_phases if changer.at_from_bus else self.to_phases
            if not set(changer.phase) <= set(phases):
                raise InputError(f'a tap changer is on "{changer.phase}", but the line has only "{phases}"')
