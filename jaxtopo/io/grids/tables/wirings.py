"""The columns of the table of lines that give each line its impedance and its phases."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.grid import Line, Wiring
from jaxtopo.grid.matrices import self_less_mutual
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.tables.cells import matrix_text, read_matrix
from jaxtopo.io.grids.tables.columns import Columns
from jaxtopo.io.grids.wirings import DIGITS, VectorGroup, line_wiring
from jaxtopo.io.phases import read_phases

Spellings = Mapping[str, str | None]


@dataclass(frozen=True)
class WiringCells:
    """One row of those columns, in which blank numbers are NaN."""

    r_ohm: float
    x_ohm: float
    phases: str = ""
    to_phases: str = ""
    r0_ohm: float = math.nan
    x0_ohm: float = math.nan
    vector_group: str = ""
    r_matrix_ohm: str = ""
    x_matrix_ohm: str = ""
    ratio_matrix: str = ""

    @property
    def filled(self) -> dict[str, str | float]:
        """The cells that are not blank."""
        cells = vars(self).items()
        return {key: cell for key, cell in cells if (cell if isinstance(cell, str) else not math.isnan(cell))}

    def read(self, spellings: Spellings) -> tuple[complex, Wiring | None]:
        """The impedance of the single-phase equivalent, and the wiring if the row says anything of it."""
        self._check()
        ohms = complex(self.r_ohm, self.x_ohm)
        if set(self.filled) == {"r_ohm", "x_ohm"}:
            return ohms, None
        starts = self._phases("phases", spellings) or PHASES
        ends = self._phases("to_phases", spellings) or starts
        n, zero = len(ends), ohms if math.isnan(self.r0_ohm) else complex(self.r0_ohm, self.x0_ohm)
        if self.vector_group:
            if starts != PHASES or ends != PHASES:
                raise InputError("a vector_group takes phases abc; for other windings, give a ratio_matrix")
            return ohms, VectorGroup.parse(self.vector_group).wiring(ohms, zero)
        if n != len(starts) and not self.ratio_matrix:
            raise InputError(f'"{starts}" and "{ends}" differ in number; correct one, or give a ratio_matrix')

        if self.r_matrix_ohm:
            r, x = (
                read_matrix(key, getattr(self, key), (n, n), symmetric=True)
                for key in ("r_matrix_ohm", "x_matrix_ohm")
            )
            impedance = r + 1j * x
        else:
            impedance = np.array(line_wiring(ohms, zero, ends).impedance_ohm)
        if math.isnan(self.r_ohm) or (n < len(PHASES) and not self.r_matrix_ohm):
            ohms = len(PHASES) * self_less_mutual(impedance) / n
        ratio = None
        if self.ratio_matrix:
            ratio = read_matrix("ratio_matrix", self.ratio_matrix, (n, len(starts))).tolist()
        return ohms, Wiring(starts, ends, impedance.tolist(), ratio=ratio)

    def _check(self) -> None:
        filled = self.filled
        for pair in (("r_ohm", "x_ohm"), ("r0_ohm", "x0_ohm"), ("r_matrix_ohm", "x_matrix_ohm")):
            if (pair[0] in filled) != (pair[1] in filled):
                raise InputError(f"{pair[0]} and {pair[1]} go together; fill in both, or neither")
        for one, other in _RIVALS:
            if one in filled and other in filled:
                raise InputError(f"{one} and {other} state the same thing; leave one of them blank")
        if min(self.r0_ohm, self.x0_ohm) < 0:
            raise InputError("r0_ohm and x0_ohm cannot be negative; correct them, or leave both blank")

    def _phases(self, key: str, spellings: Spellings) -> str:
        text = getattr(self, key)
        letters = re.sub(r"[\W_]+|n$", "", text.casefold())
        # Other spellings name a set of phases, and a lone digit could as well count them.
        if self.to_phases or self.r_matrix_ohm or self.ratio_matrix or re.fullmatch(r"\d([.,]0*)?", text):
            phases = letters if set(letters) <= set(PHASES) and len(set(letters)) == len(letters) else None
        else:
            phases = spellings.get(text, text)
        if phases is None:
            raise InputError(f'{key} is "{text}"; write the phases in letters, such as "abc", "ca" or "b"')
        return phases


# A table with none of these more likely has its ohms under another header than has none.
_IN_PLACE_OF_OHMS = ("r_matrix_ohm", "length_km", "length_m", "cable")
_RIVALS = (("r0_ohm", "r_matrix_ohm"), ("vector_group", "r_matrix_ohm"), ("vector_group", "ratio_matrix"))
WIRING_COLUMNS = tuple(field.name for field in fields(WiringCells))


def read_wiring_cells(columns: Columns) -> tuple[list[WiringCells], Spellings]:
    """The cells of each row, and what the column `phases` means by each of its texts."""

    def cells(key: str, kind: object) -> list:
        required = key in ("r_ohm", "x_ohm") and not any(map(columns.has, (key, *_IN_PLACE_OF_OHMS)))
        return columns.text(key) if kind is str else columns.numbers(key, None if required else math.nan)

    by_column = [cells(field.name, field.type) for field in fields(WiringCells)]
    return [WiringCells(*row) for row in zip(*by_column, strict=True)], read_phases(columns.text("phases"))


def wiring_cells(line: Line) -> WiringCells:
    """The plainest cells that read back as exactly this line."""
    if (wiring := line.wiring) is None:
        return WiringCells(line.r_ohm, line.x_ohm)
    ends = "" if wiring.to_phases == wiring.from_phases else wiring.to_phases
    shared = line.r_ohm, line.x_ohm, wiring.from_phases, ends
    impedance = np.array(wiring.impedance_ohm)
    if (wiring.from_phases, wiring.ratio) == (PHASES, None):
        zero = impedance[0].sum()
        # The matrix was rounded, and its last digits are no part of the zero sequence.
        r0, x0 = (float(f"{part:.{DIGITS - 2}g}") for part in (zero.real, zero.imag))
        plain = WiringCells(*shared, r0, x0)
        if min(r0, x0) >= 0 and plain.read({})[1] == Wiring(PHASES, wiring.to_phases, wiring.impedance_ohm):
            return plain
    return WiringCells(
        *shared,
        r_matrix_ohm=matrix_text(impedance.real, symmetric=True),
        x_matrix_ohm=matrix_text(impedance.imag, symmetric=True),
        ratio_matrix=matrix_text(np.array(wiring.ratio)) if wiring.ratio else "",
    )
