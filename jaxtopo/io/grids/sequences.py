"""Three-phase elements as most tools state them: by their positive and zero sequence."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Supply, Wiring
from jaxtopo.grid.devices import Matrix
from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.wirings import VectorGroup, sequence_matrix, tidy_matrix


class Siemens(NamedTuple):
    """A shunt's admittance for each phase, at the voltage of its own bus."""

    positive: complex = 0j
    zero: complex = 0j

    def matrix(self) -> Matrix | None:
        """The same among phases a, b and c; None if there is none."""
        return tidy_matrix(sequence_matrix(*self)) if any(self) else None


@dataclass(frozen=True)
class Series:
    """An ideal ratio at the first bus and then an impedance, with a shunt at each bus.

    Attributes:
        ohms: The impedance per unit of the second bus, times the square of the first one's kV.
        zero_ohms: The same for the zero sequence; None where the model does not state it.
        ratio: The second bus's voltage over the first one's without load, both per unit.
        windings: As in `VectorGroup`. A line is `("yn", "yn")`.
    """

    ohms: complex
    zero_ohms: complex | None = None
    ratio: complex = 1
    shunts: tuple[Siemens, Siemens] = (Siemens(), Siemens())
    windings: tuple[str, str] = ("yn", "yn")

    @property
    def group(self) -> VectorGroup:
        """Its windings and its phase shift."""
        return VectorGroup(*self.windings, -math.degrees(cmath.phase(self.ratio)))

    def wiring(self) -> Wiring:
        """The same phase by phase. Without `zero_ohms`, the phases are not coupled."""
        zero = self.ohms if self.zero_ohms is None else self.zero_ohms
        start, end = (shunt.matrix() for shunt in self.shunts)
        wiring = self.group.wiring(self.ohms, zero, abs(self.ratio))
        return replace(wiring, from_shunt_siemens=start, to_shunt_siemens=end)


def in_parallel(sources: Mapping[str, tuple[Supply, Series]]) -> tuple[Supply, Series]:
    """The one voltage and impedance that act as these sources of one bus do, which are given by name."""
    supplies, impedances = zip(*sources.values(), strict=True)
    if len(sources) == 1:
        return supplies[0], impedances[0]
    zero = parallel([each.ohms if each.zero_ohms is None else each.zero_ohms for each in impedances])
    series = Series(parallel([each.ohms for each in impedances]), zero)
    if ideal := {name: supply for name, (supply, each) in sources.items() if not each.ohms}:
        if len(set(ideal.values())) > 1:
            raise InputError(f"{some(ideal)} hold one bus at different voltages; keep one of them")
        return next(iter(ideal.values())), series
    voltage = series.ohms * sum(
        cmath.rect(supply.voltage_pu, math.radians(supply.angle_degrees)) / each.ohms
        for supply, each in sources.values()
    )
    return Supply(voltage_pu=abs(voltage), angle_degrees=math.degrees(cmath.phase(voltage))), series


def parallel(ohms: Sequence[complex]) -> complex:
    """The impedance of these side by side."""
    return 1 / sum(1 / each for each in ohms) if all(ohms) else 0j


def usual_windings(name: str, lag_degrees: float, phase_notes: Notes) -> tuple[str, str]:
    """Dyn for a shift that is an odd multiple of 30°, and otherwise YNyn."""
    first = "d" if round(lag_degrees / 30) % 2 else "yn"
    phase_notes.add(f"Transformers without a known vector group are taken as {first.upper()}yn", name)
    return first, "yn"


def with_real_part(total: float, real: float) -> complex:
    """The impedance or admittance with this magnitude and this real part, which the magnitude is at least."""
    return complex(real, math.copysign(math.sqrt(max(total**2 - real**2, 0)), total))


def star(z12: complex, z13: complex, z23: complex) -> tuple[complex, complex, complex]:
    """The impedance from each of three windings to a star point, given those between pairs."""
    first = (z12 + z13 - z23) / 2
    return first, z12 - first, z13 - first


def passive_star(name: str, z12: complex, z13: complex, z23: complex, notes: Notes) -> Sequence[complex]:
    """A star for the single-phase equivalent.

    The exact star often has one leg that is slightly negative. The star point is then moved to that leg's
    end, which keeps the paths that power takes from the first winding.
    """
    first = star(z12, z13, z23)[0]
    shared = complex(
        max(0.0, min(first.real, z12.real, z13.real)), max(0.0, min(first.imag, z12.imag, z13.imag))
    )
    notes.add("Three-winding transformers become three candidates around a new bus", name)
    if shared != first:
        notes.add("In the single-phase equivalent, a star point is moved to the end of a negative leg", name)
    return shared, z12 - shared, z13 - shared
