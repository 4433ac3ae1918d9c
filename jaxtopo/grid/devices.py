"""What an exact power flow needs to know: how loads answer voltage, sources, neutrals and tap changers."""

import cmath
import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from jaxtopo.errors import InputError

Matrix: TypeAlias = tuple[tuple[complex, ...], ...]

_WINDINGS = ("a", "b", "c", "ab", "ba", "bc", "cb", "ca", "ac")


@dataclass(frozen=True, kw_only=True)
class LoadModel:
    """How a load's power follows v, the voltage across it over its rated voltage. By default it does not.

    Attributes:
        p_shares: The shares (z, i) of its kW at constant impedance and at constant current. It then draws
            z v² + i v + (1 − z − i) vⁿ times its nominal kW.
        q_shares: The same for its kvar.
        exponents: That n, for kW and for kvar.
        rated_pu: Its rated voltage, per unit of its bus's `kv` between phases, or of `kv`/√3 to neutral.
        limits_pu: Three values of v, or None for no limits. The shares hold between the last two, and above
            them it is an impedance. Below, its current falls in a straight line to that of its nominal
            impedance, which it is from the first value down.
        continuous: If false, it draws its nominal power just beyond those two limits, as OpenDSS's models
            3 and 4 do.
    """

    p_shares: tuple[float, float] = (0.0, 0.0)
    q_shares: tuple[float, float] = (0.0, 0.0)
    exponents: tuple[float, float] = (0.0, 0.0)
    rated_pu: float = 1.0
    limits_pu: tuple[float, float, float] | None = None
    continuous: bool = True

    def __post_init__(self) -> None:
        _fix_numbers(self, p_shares=2, q_shares=2, exponents=2, limits_pu=3)
        _require_positive(self, "rated_pu")
        if (limits := self.limits_pu) and not (0 <= limits[0] <= limits[1] <= limits[2] and limits[2]):
            raise InputError(f"limits_pu must rise from zero or more, as 0.5, 0.95, 1.05 do, not {limits}")


@dataclass(frozen=True, kw_only=True)
class Supply:
    """The voltage behind a source bus.

    Attributes:
        voltage_pu: Its magnitude.
        angle_degrees: The angle of phase a.
        impedance_ohm: What lies between it and the bus, for phases a, b and c. None is an ideal source.
        phasors: Factors on that magnitude and angle for phases a, b and c. None is 1, 1∠−120° and 1∠120°.
    """

    voltage_pu: float = 1.0
    angle_degrees: float = 0.0
    impedance_ohm: Matrix | None = None
    phasors: tuple[complex, ...] | None = None

    def __post_init__(self) -> None:
        _require_positive(self, "voltage_pu")
        if not math.isfinite(self.angle_degrees):
            raise InputError(f"angle_degrees must be a finite number, not {self.angle_degrees}")
        fix_matrix(self, "impedance_ohm", 3, 3)
        _fix_numbers(self, complex, phasors=3)


@dataclass(frozen=True)
class Neutral:
    """A wire between the neutrals of a line's buses. Its ohms are referred to the voltage of `from_bus`.

    With z the impedances of all wires with their return through the earth, the line's own `impedance_ohm` is
    then that of the loops through this wire, z_ij − z_in − z_nj + z_nn.

    Attributes:
        ohm: z_nn.
        coupling_ohm: z_in − z_nn for each of `to_phases`: what an ampere that returns through the earth, and
            not through this wire, adds to the drop from that phase to neutral.
        switched: Whether it opens with the line.
    """

    ohm: complex
    coupling_ohm: tuple[complex, ...]
    _: KW_ONLY
    switched: bool = True

    def __post_init__(self) -> None:
        _fix_numbers(self, complex, coupling_ohm=len(self.coupling_ohm))
        fix_ohms(self, "ohm")


@dataclass(frozen=True)
class TapChanger:
    """A tap changer and its control, which holds |V − compensation · I| within a band.

    Attributes:
        phase: The winding that it senses and moves: a phase, or a pair whose first carries the current I.
        target_pu: The middle of the band, per unit of the bus's `kv` for a pair, and else of `kv`/√3.
        band_pu: Its whole width.
        compensation_ohm: The line-drop compensator, in ohms of the line itself.
        ganged: Whether it moves the other phases too.
        at_from_bus: Whether it is on the winding at `from_bus`, and senses that bus, in place of `to_bus`.
        tap: Its recorded position, as the winding's turns over the nominal ones. The wiring includes this.
        step: The change of turns from one position to the next.
        limits: The lowest and the highest position.
        name: What results call it.
    """

    phase: str
    _: KW_ONLY
    target_pu: float = 1.0
    band_pu: float = 2 / 120
    compensation_ohm: complex = 0j
    ganged: bool = False
    at_from_bus: bool = False
    tap: float = 1.0
    step: float = 0.00625
    limits: tuple[float, float] = (0.9, 1.1)
    name: str = ""

    def __post_init__(self) -> None:
        if self.phase not in _WINDINGS:
            raise InputError(f'a tap changer\'s phase must be a, b, c or a pair of them, not "{self.phase}"')
        _require_positive(self, "target_pu", "band_pu", "tap", "step")
        _fix_numbers(self, limits=2)
        if not 0 < self.limits[0] <= self.limits[1]:
            raise InputError(f"limits must be the lowest and the highest tap, as 0.9, 1.1, not {self.limits}")
        if not cmath.isfinite(self.compensation_ohm):
            raise InputError(f"compensation_ohm must be a finite number, not {self.compensation_ohm}")


def fix_matrix(record: object, name: str, rows: int, columns: int, kind: type = complex) -> None:
    """Check a matrix of a frozen record, if it has one, and store it as tuples so that it can be hashed."""
    if (given := getattr(record, name)) is None:
        return
    matrix = tuple(tuple(map(kind, row)) for row in given)
    if [len(row) for row in matrix] != [columns] * rows:
        raise InputError(f"{name} must be {rows} by {columns} for these phases")
    if not all(cmath.isfinite(value) for row in matrix for value in row):
        raise InputError(f"{name} must hold finite numbers")
    object.__setattr__(record, name, matrix)


def fix_shunt(record: object, name: str, phases: int) -> None:
    """As `fix_matrix`, for admittances that may have a last row and column for the neutral."""
    given = getattr(record, name)
    size = phases + (given is not None and len(given) == phases + 1)
    fix_matrix(record, name, size, size)


def fix_ohms(record: object, name: str) -> None:
    """Check the impedance of a wire or an electrode, if a frozen record has one."""
    if (given := getattr(record, name)) is not None:
        if not cmath.isfinite(ohms := complex(given)) or ohms.real < 0:
            raise InputError(f"{name} must be finite, and its resistance cannot be negative, not {given}")
        object.__setattr__(record, name, ohms if ohms.imag else ohms.real)


def _fix_numbers(record: object, kind: type = float, **counts: int) -> None:
    for name, count in counts.items():
        given: Iterable[Any] | None = getattr(record, name)
        if given is not None:
            values = tuple(map(kind, given))
            if len(values) != count or not all(map(cmath.isfinite, values)):
                raise InputError(f"{name} must be {count} finite numbers, not {values}")
            object.__setattr__(record, name, values)


def _require_positive(record: object, *names: str) -> None:
    for name in names:
        if not 0 < (value := getattr(record, name)) < math.inf:
            raise InputError(f"{name} must be a positive number, not {value}")
