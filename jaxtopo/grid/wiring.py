"""What a three-phase model adds to buses and lines: which phases they have, and how those are joined."""

import cmath
import math
from dataclasses import KW_ONLY, dataclass

from jaxtopo.errors import InputError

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
    """

    phase: str
    kw: float
    name: str = ""

    def __post_init__(self) -> None:
        if self.phase not in CONNECTIONS:
            raise InputError(f'a load\'s phase must be one of {", ".join(CONNECTIONS)}, not "{self.phase}"')
        if not 0 <= self.kw < math.inf:
            raise InputError(f"a load's kw is its size, and must be finite and not negative, not {self.kw}")


@dataclass(frozen=True)
class Wiring:
    """A line phase by phase: V_to = ratio · V_from − impedance · I_to, with any neutral eliminated.

    Voltages are from line to neutral, per unit of each bus's own base, and I_to flows into `to_bus`.

    Attributes:
        from_phases: The phases that it takes from `from_bus`, such as `"abc"` or `"ca"`.
        to_phases: Those that it gives to `to_bus`.
        impedance_ohm: A row and a column for each of `to_phases`, referred to the voltage of `from_bus`.
        ratio: A row for each of `to_phases` and a column for each of `from_phases`. None joins them in order.
            A delta-wye transformer has rows such as (1, -1, 0)/√3, and a centre tap has (1,) and (-1,).
    """

    from_phases: str
    to_phases: str
    impedance_ohm: tuple[tuple[complex, ...], ...]
    _: KW_ONLY
    ratio: tuple[tuple[float, ...], ...] | None = None

    def __post_init__(self) -> None:
        for phases in (self.from_phases, self.to_phases):
            if not phases or len(set(phases)) < len(phases) or not set(phases) <= set(PHASES):
                raise InputError(f'phases must be some of a, b and c, each at most once, not "{phases}"')
        rows, columns = len(self.to_phases), len(self.from_phases)
        if self.ratio is None and rows != columns:
            raise InputError(f'joining phases "{self.from_phases}" to "{self.to_phases}" takes a ratio')
        for name, kind, width in (("impedance_ohm", complex, rows), ("ratio", float, columns)):
            if (given := getattr(self, name)) is None:
                continue
            matrix = tuple(tuple(map(kind, row)) for row in given)
            if [len(row) for row in matrix] != [width] * rows:
                raise InputError(f"{name} must be {rows} by {width} for these phases")
            if not all(cmath.isfinite(value) for row in matrix for value in row):
                raise InputError(f"{name} must hold finite numbers")
            object.__setattr__(self, name, matrix)
