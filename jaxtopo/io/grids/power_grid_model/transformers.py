"""power-grid-model's transformers, at their present taps."""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.rows import Row
from jaxtopo.io.grids.sequences import Series, Siemens, passive_star, star, with_real_part

_CONNECTIONS = ("y", "yn", "d", "z", "zn")
_ZIGZAG = 0.1
"""Its figure for the zero sequence of an earthed zigzag, over the positive one."""
_NEARLY_IDEAL = 1e-12j


class _Winding(NamedTuple):
    bus_kv: float
    kv: float
    connection: str = "yn"
    earthing_ohm: complex = 0j


def two_windings(row: Row, kv: Sequence[float], flipped: bool) -> Series:
    """A `transformer` between buses of these voltages, from its `to_node` if it is `flipped`."""
    mva = row.positive("sn") / 1e6
    windings = [_winding(row, i, side, kv[i]) for i, side in enumerate(("from", "to"))]
    leakage = with_real_part(_at_tap(row, "uk") / mva, _at_tap(row, "pk") / 1e6 / mva**2)
    first, second = reversed(windings) if flipped else windings
    return _series(first, second, leakage, _core(row, mva), row.number("clock") * (-1 if flipped else 1))


def three_windings(
    row: Row, kv: Sequence[float], inward: Sequence[bool], notes: Notes
) -> Iterator[tuple[Series, complex]]:
    """The legs of a star, from their buses if `inward` as the first is, and the ohms of their equivalents."""
    mva = {side: row.positive(f"sn_{side}") / 1e6 for side in "123"}
    least = {pair: min(mva[side] for side in pair) for pair in ("12", "13", "23")}
    # It makes stars of the magnitudes and of the resistances, not of the complex impedances.
    magnitudes = star(*(_at_tap(row, f"uk_{pair}") / each for pair, each in least.items()))
    resistances = star(*(_at_tap(row, f"pk_{pair}") / 1e6 / each**2 for pair, each in least.items()))
    z1, z2, z3 = (with_real_part(z.real, r.real) for z, r in zip(magnitudes, resistances, strict=True))
    first, *others = (_winding(row, i, side, kv[i]) for i, side in enumerate("123"))
    point = _Winding(first.bus_kv, first.kv)
    equivalents = passive_star(row.name, z1 + z2, z1 + z3, z2 + z3, notes)
    yield (
        _series(first._replace(connection="yn"), point, z1, _core(row, mva["1"]), 0),
        equivalents[0] * first.kv**2,
    )
    point = point._replace(connection=first.connection)
    for winding, leakage, equivalent, pair, from_bus in zip(
        others, (z2, z3), equivalents[1:], ("12", "13"), inward[1:], strict=True
    ):
        clock = row.number(f"clock_{pair}")
        if from_bus:
            yield _series(winding, point, leakage, Siemens(), -clock), equivalent * winding.kv**2
        else:
            series = _series(point, winding, leakage, Siemens(), clock)
            yield series, equivalent * (winding.kv * first.bus_kv / winding.bus_kv) ** 2


def _position(row: Row) -> float:
    position = row.number("tap_pos", row.number("tap_nom", 0))
    return sorted([row.number("tap_min"), position, row.number("tap_max")])[1]


def _at_tap(row: Row, column: str) -> float:
    """A value that runs in straight lines from the nominal tap to the two last ones."""
    rated = row.number(column)
    points = {row.number(f"tap_{end}"): row.number(f"{column}_{end}", rated) for end in ("min", "max")}
    taps, values = zip(*sorted((points | {row.number("tap_nom", 0): rated}).items()), strict=True)
    return float(np.interp(_position(row), taps, values))


def _winding(row: Row, index: int, side: str, bus_kv: float) -> _Winding:
    steps = (_position(row) - row.number("tap_nom", 0)) * (row.number("tap_side") == index)
    steps *= 1 if row.number("tap_max") > row.number("tap_min") else -1
    return _Winding(
        bus_kv,
        (row.positive(f"u{index + 1}") + steps * row.number("tap_size")) / 1000,
        row.choice(f"winding_{side}", _CONNECTIONS),
        complex(row.number(f"r_grounding_{side}", 0), row.number(f"x_grounding_{side}", 0)),
    )


def _core(row: Row, mva: float) -> Siemens:
    """The magnetizing admittance at 1 kV."""
    current, watts = row.number("i0"), row.number("p0")
    zero = row.number("i0_zero_sequence", current), row.number("p0_zero_sequence", watts)
    return Siemens(*(with_real_part(i * mva, p / 1e6).conjugate() for i, p in ((current, watts), zero)))


def _series(first: _Winding, second: _Winding, leakage: complex, core: Siemens, clock: float) -> Series:
    """With `leakage` and `core` as at 1 kV. The zero sequence is worked out so too."""
    leakage = leakage or _NEARLY_IDEAL
    near, far = (3 * each.earthing_ohm / each.kv**2 for each in (first, second))
    connections = first.connection, second.connection

    def to_earth(own: str, other: str, earthing: complex) -> complex:
        winding = {"zn": 1 / (_ZIGZAG * leakage), "yn": core.zero + (other == "d") / leakage}.get(own, 0)
        return winding / (1 + winding * earthing)

    if connections == ("yn", "yn"):
        zero, shunts = leakage + near + far, (core.zero / 2, core.zero / 2)
    else:
        # What earths the second winding is the impedance that its bus sees behind it.
        behind = to_earth(*connections[::-1], far)
        zero, shunts = 1 / behind if behind else 0, (to_earth(*connections, near), 0j)
        connections = connections if behind else (first.connection, second.connection.removesuffix("n"))
    start, end = (
        Siemens(core.positive / 2 / each.kv**2, shunt / each.kv**2)
        for each, shunt in zip((first, second), shunts, strict=True)
    )
    kv = second.kv * first.bus_kv / second.bus_kv
    ratio = cmath.rect(kv / first.kv, -clock * math.pi / 6)
    return Series(leakage * kv**2, zero * kv**2, ratio, (start, end), connections)
