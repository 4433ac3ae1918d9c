"""Wirings from the forms in which models state them: matrices, sequence values and vector groups."""

import math
import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Wiring
from jaxtopo.grid.devices import Matrix
from jaxtopo.grid.wiring import PHASES

DIGITS = 10
"""What is kept of a computed matrix: far more than any record holds, and short of its rounding errors."""


def tidy_wiring(
    from_phases: str,
    to_phases: str,
    impedance_ohm: Complex[np.ndarray, "to to"],
    ratio: Float[np.ndarray, "to from"],
    *,
    floating: bool = False,
) -> Wiring:
    """A wiring without rounding errors, and without a ratio if it only joins one phase to another."""
    ratio, impedance = _rounded(ratio), np.array(tidy_matrix(impedance_ohm))
    order = ratio.argmax(axis=0)
    if not np.array_equal(ratio[order], np.eye(len(to_phases))):
        return Wiring(from_phases, to_phases, impedance.tolist(), ratio=ratio.tolist(), floating=floating)
    return Wiring(from_phases, "".join(to_phases[i] for i in order), impedance[order][:, order].tolist())


def tidy_matrix(matrix: Complex[np.ndarray, "rows columns"]) -> Matrix:
    """A computed matrix without its rounding errors."""
    parts = _rounded(np.concatenate([matrix.real, matrix.imag]))
    return tuple(map(tuple, (parts[: len(matrix)] + 1j * parts[len(matrix) :]).tolist()))


def tidy(value: float) -> float:
    """A computed number without its rounding errors."""
    return float(f"{value:.{DIGITS}g}")


def _rounded(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    rows = matrix.tolist()
    largest = max(abs(value) for row in rows for value in row)
    if not math.isfinite(sum(map(sum, rows))):
        raise InputError("an impedance or a ratio is not a finite number; check the lengths and ratings")
    places = DIGITS - math.ceil(math.log10(largest)) if largest else 0
    return np.array([[round(value, places) + 0.0 for value in row] for row in rows])


def sequence_matrix(positive: complex, zero: complex, phases: int = 3) -> Complex[np.ndarray, "to to"]:
    """The impedances of some phases of a transposed line."""
    return positive * np.eye(phases, dtype=complex) + (zero - positive) / 3


def line_wiring(positive: complex, zero: complex, from_phases: str = PHASES, to_phases: str = "") -> Wiring:
    """A transposed line with these sequence impedances in ohms."""
    n = len(from_phases)
    return tidy_wiring(from_phases, to_phases or from_phases, sequence_matrix(positive, zero, n), np.eye(n))


@dataclass(frozen=True)
class VectorGroup:
    """How a three-phase transformer is connected.

    Attributes:
        first: The winding at `from_bus`: `"d"`, `"y"` or `"z"`, and then `"n"` if its neutral is earthed.
        second: The winding at `to_bus`.
        lag_degrees: By how much the second lags the first.
    """

    first: str
    second: str
    lag_degrees: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "VectorGroup":
        """The group written as `Dyn5`. Without a clock number it has no lag."""
        found = re.fullmatch(r"(d|[yz]n?)(d|[yz]n?)(0?\d|1[01])?", re.sub(r"[\s-]", "", text.lower()))
        if not found:
            raise InputError(f'"{text}" is not a vector group; write one such as Dyn5, YNyn0 or Yd11')
        return cls(found[1], found[2], 30.0 * int(found[3] or 0))

    @property
    def earths_first(self) -> bool:
        """Whether it is a path to earth at `from_bus`, which a `Wiring` cannot hold."""
        return self.first == "zn" or (self.first, self.second) == ("yn", "d")

    def wiring(self, positive: complex, zero: complex, magnitude: float = 1.0) -> Wiring:
        """The transformer with these sequence impedances in ohms, and this ratio per unit.

        The negative sequence leads by as much as the positive one lags, which makes the ratio real.
        """
        lag = math.radians(self.lag_degrees)
        steps = np.subtract.outer(np.arange(3), np.arange(3))
        ratio = 2 / 3 * np.cos(lag + 2 * np.pi / 3 * steps)
        if self.first == self.second == "yn":
            # Clock numbers 2, 6 and 10 come from reversed windings, which reverse the zero sequence too.
            ratio += (-1 if round(self.lag_degrees / 30) % 4 == 2 else 1) / 3
        impedance = sequence_matrix(positive, zero if self.second.endswith("n") else 0)
        return tidy_wiring(
            PHASES, PHASES, impedance, magnitude * ratio, floating=not self.second.endswith("n")
        )
