"""What the table of lines leaves blank: impedances from cable types or as guesses, and unknown states."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

from jaxtopo.constants import CONSTANTS
from jaxtopo.errors import InputError
from jaxtopo.grid import Bus, Line
from jaxtopo.grid.graph import first_tree
from jaxtopo.io.grids.notes import Notes, located
from jaxtopo.io.grids.tables.columns import Columns
from jaxtopo.io.grids.tables.wirings import WiringCells
from jaxtopo.io.options import TableOptions
from jaxtopo.io.tables import Source

CABLES = "cables.csv"
_PER_KM = ("r_ohm_per_km", "x_ohm_per_km", "r0_ohm_per_km", "x0_ohm_per_km")
_TYPE = ("std_type", "type", "cable_type", "linecode", "conductor")
LENGTH_HEADERS = {
    "length_km": (),
    "length_m": (),
    "cable": _TYPE,
    "impedance_spread": (),
    **dict.fromkeys(_PER_KM, ()),
}
"""Those of the table of lines that are read here."""

# Where no line of the grid gives a hint: 95 mm² of aluminium, in km below 1 kV and above; and 630 kVA at 4%.
_USUAL_PER_KM, _USUAL_KM, _TRANSFORMER_PER_MVA = 0.32 + 0.1j, (0.03, 0.5), (0.01 + 0.039j) / 0.63
_USUAL_X_OVER_R = 0.5


class Filled(NamedTuple):
    """A row with its impedance, and the spread of that if it is no record."""

    cells: WiringCells
    spread: float | None


def with_impedances(
    rows: Sequence[WiringCells],
    columns: Columns,
    kv: Sequence[tuple[float, float]],
    cables: Source | None,
    options: TableOptions,
    notes: Notes,
) -> list[Filled]:
    """A blank one is its length times its cable's, and else a guess from the other lines of its voltage."""
    spreads = [None if math.isnan(one) else one for one in columns.numbers("impedance_spread", math.nan)]
    if not any(map(_lacks, rows)):
        return [*map(Filled, rows, spreads)]
    names, types, switch = columns.text("line"), columns.text("cable"), columns.flags("switch", False)
    km = np.fmin(
        columns.numbers("length_km", math.nan), np.divide(columns.numbers("length_m", math.nan), 1000)
    )
    per_km = np.transpose([columns.numbers(key, math.nan) for key in _PER_KM])
    blank = [_lacks(row) and math.isnan(row.r_ohm) and math.isnan(row.x_ohm) for row in rows]
    wanted = [index for index in np.flatnonzero(blank & np.isnan(per_km[:, 0])).tolist() if types[index]]
    known = _cable_types(cables, options, notes) if wanted else {}
    for index in wanted:
        per_km[index] = known.get(_plain(types[index]), np.nan)
        if np.isnan(per_km[index, 0]):
            notes.add(
                f"These cable types are neither in {CABLES} nor, if it is installed, among pandapower's",
                types[index],
            )
    rows = list(rows)
    for index in np.flatnonzero(blank & np.isfinite(km * per_km[:, 0])).tolist():
        rows[index] = _scaled(rows[index], km[index] * per_km[index])

    typical: dict[float, list[tuple[complex, float]]] = defaultdict(list)
    for row, (start, end), length, is_switch in zip(rows, kv, km, switch, strict=True):
        if row.r_ohm > 0 and row.x_ohm >= 0 and start == end and not is_switch:
            typical[start].append((complex(row.r_ohm, row.x_ohm), length))
    usual = {level: _usual(typical[level], level) for level, _ in set(kv)}
    found = []
    for index, (row, spread) in enumerate(zip(rows, spreads, strict=True)):
        with located(columns.place(index)):
            if km[index] < 0:
                raise InputError("its length is negative; correct it, or leave it blank")
        if _lacks(row):
            (start, end), (line, cable, length) = kv[index], usual[kv[index][0]]
            if not math.isnan(per_km[index, 0]):
                cable, line = complex(*per_km[index, :2]), length * complex(*per_km[index, :2])
            guess = km[index] * cable if km[index] >= 0 else line * (not switch[index])
            guess = guess if start == end else _TRANSFORMER_PER_MVA * start**2
            row, spread = _guessed(row, guess), spread or CONSTANTS.guess_spread
            notes.add("Blank impedances are guessed, and verify fits them", names[index])
        found.append(Filled(row, spread))
    return found


def _lacks(row: WiringCells) -> bool:
    return not (row.r_matrix_ohm or row.x_matrix_ohm) and math.isnan(row.r_ohm + row.x_ohm)


def _scaled(row: WiringCells, ohms: np.ndarray) -> WiringCells:
    r, x, r0, x0 = ohms.tolist()
    if np.isfinite(ohms).all() and "r0_ohm" not in row.filled:
        row = replace(row, r0_ohm=r0, x0_ohm=x0)
    return replace(row, r_ohm=r, x_ohm=x)


def _guessed(row: WiringCells, guess: complex) -> WiringCells:
    """One of the two parts may be known."""
    if not math.isnan(row.r_ohm):
        return replace(row, x_ohm=row.r_ohm * _USUAL_X_OVER_R)
    if not math.isnan(row.x_ohm):
        return replace(
            row,
            r_ohm=row.x_ohm / _USUAL_X_OVER_R
            if guess.real >= guess.imag
            else row.x_ohm * guess.real / guess.imag,
        )
    return replace(
        row, r_ohm=guess.real, x_ohm=guess.real * _USUAL_X_OVER_R if math.isnan(guess.imag) else guess.imag
    )


def _usual(lines: list[tuple[complex, float]], kv: float) -> tuple[complex, complex, float]:
    """The median impedance of a line, that of a km, and the median length."""

    def median(values: list[complex], default: complex) -> complex:
        return complex(np.median(np.real(values)), np.median(np.imag(values))) if values else default

    length = median([km for _, km in lines if km > 0], _USUAL_KM[kv >= 1]).real
    cable = median([ohm / km for ohm, km in lines if km > 0], _USUAL_PER_KM)
    return median([ohm for ohm, _ in lines], length * cable), cable, length


def _cable_types(cables: Source | None, options: TableOptions, notes: Notes) -> Mapping[str, Sequence[float]]:
    """The user's come before pandapower's."""
    found = {}
    if find_spec("pandapower"):
        from pandapower.std_types import basic_line_std_types

        found = {
            name: [own.get(key, math.nan) for key in _PER_KM] for name, own in basic_line_std_types().items()
        }
    if cables is not None:
        table = Columns(
            cables, "cable", {"cable": (*_TYPE, "name"), **dict.fromkeys(_PER_KM, ())}, options, notes
        )
        numbers = [table.numbers(key, None if key == _PER_KM[0] else math.nan) for key in _PER_KM]
        found |= dict(zip(table.unique_names("cable"), map(list, zip(*numbers, strict=True)), strict=True))
    return {_plain(name): ohms for name, ohms in found.items()}


def _plain(name: str) -> str:
    return "".join(name.casefold().split())


def with_states(buses: Sequence[Bus], lines: Sequence[Line], notes: Notes) -> list[Line]:
    """Of the lines whose state is not `stated`, those start closed that a tree needs."""
    if not (unknown := [line.name for line in lines if not line.stated]):
        return list(lines)
    notes.about("Lines with no recorded state are as likely open as closed", unknown)
    index = {bus.name: len(buses) if bus.source else number for number, bus in enumerate(buses)}
    ends = np.array([(index[line.from_bus], index[line.to_bus]) for line in lines])
    order = [
        i
        for stated in (True, False)
        for i, line in enumerate(lines)
        if line.stated == stated and (line.closed or not stated)
    ]
    tree = set(first_tree(ends, np.array(order), len(buses) + 1).tolist())
    return [
        line
        if line.stated
        else replace(line, closed=number in tree, prior=0.5 if line.prior is None else line.prior)
        for number, line in enumerate(lines)
    ]
