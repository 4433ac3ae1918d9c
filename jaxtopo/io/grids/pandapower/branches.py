"""The candidates of a pandapower net: lines, transformers, impedances and bus-to-bus switches."""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.pandapower.options import Options
from jaxtopo.io.grids.pandapower.transformers import SIDES, tapped, three_windings, two_windings
from jaxtopo.io.grids.rows import Row, Tables, rows
from jaxtopo.io.grids.sequences import Series, Siemens

SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_RATED_CELSIUS, _PER_KELVIN = 20, 0.004


def add_branches(draft: Draft, net: Tables, options: Options, controlled: Collection[str]) -> None:
    """Add every series element, in service or not. `controlled` names those whose taps move."""
    couplers, switches = [], defaultdict(list)
    for row in rows(net, "switch"):
        if (kind := row.cells.get("et")) == "b":
            couplers.append(row)
        elif isinstance(kind, str) and kind in SWITCHED:
            switches[f"{SWITCHED[kind]}:{row.whole('element')}"].append(row)
        else:
            raise InputError(f'switch {row.index}: et is "{kind}"; it must be "b", "l", "t" or "t3"')

    for row in rows(net, "line"):
        ends = row.bus("from_bus", draft.kv), row.bus("to_bus", draft.kv)
        per_kelvin = row.number("alpha", 0 if "alpha" in net["line"] else _PER_KELVIN)
        series = _line(row, options, per_kelvin, (draft.kv[ends[0]] / draft.kv[ends[1]]) ** 2)
        draft.add_line(row.name, ends, series, **_state(row, switches.pop(row.name, [])))
    for table, add in (("trafo", _add_trafo), ("trafo3w", _add_trafo3w)):
        for row in rows(net, table):
            moves = row.name in controlled or row.flag("oltc")
            add(draft, *tapped(net, row, draft.notes), switches.pop(row.name, []), moves, options)
    for row in rows(net, "impedance"):
        _add_impedance(draft, row)
    r_over_x = options.switch_rx_ratio
    for row in couplers:
        series = Series(row.number("z_ohm", 0) * (complex(r_over_x, 1) / math.sqrt(r_over_x**2 + 1)))
        ends = row.bus("bus", draft.kv), row.bus("element", draft.kv)
        draft.add_branch(row.name, ends, series, **_state(row, [row]))
    draft.notes.about(
        "Switches of elements that the net does not have are left out",
        (row.name for each in switches.values() for row in each),
    )


def _state(row: Row, switches: list[Row]) -> dict[str, Any]:
    closed = row.in_service and all(switch.flag("closed", True) for switch in switches)
    return {"switch": bool(switches), "closed": closed}


def _line(row: Row, options: Options, per_kelvin: float, base_ratio: float) -> Series:
    km, parallel = row.number("length_km"), row.positive("parallel", 1)
    warming = (
        row.number("temperature_degree_celsius", _RATED_CELSIUS) - _RATED_CELSIUS
        if options.line_temperature
        else 0
    )
    r = row.number("r_ohm_per_km") * (1 + per_kelvin * warming)
    zero = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0))
    nanofarads, microsiemens = row.number("c_nf_per_km", 0), row.number("g_us_per_km", 0)
    half = Siemens(
        *(
            complex(g * 1e-6, 2 * math.pi * options.hertz * c * 1e-9) * km * parallel / 2
            for g, c in (
                (microsiemens, nanofarads),
                (row.number("g0_us_per_km", 0), row.number("c0_nf_per_km", nanofarads)),
            )
        )
    )
    ohms = complex(r, row.number("x_ohm_per_km")) * km / parallel
    return Series(ohms, zero * km / parallel, shunts=(half, Siemens(*(each * base_ratio for each in half))))


def _add_impedance(draft: Draft, row: Row) -> None:
    ends, mva = (row.bus("from_bus", draft.kv), row.bus("to_bus", draft.kv)), row.positive("sn_mva")
    forward = complex(row.number("rft_pu"), row.number("xft_pu"))
    backward = complex(row.number("rtf_pu", forward.real), row.number("xtf_pu", forward.imag))
    if not cmath.isclose(forward, backward, rel_tol=1e-6):
        raise InputError(
            f"impedance {row.index}: it differs by direction, which cannot be read; "
            "make rtf_pu and xtf_pu equal to rft_pu and xft_pu"
        )
    zero = complex(row.number("rft0_pu", 0), row.number("xft0_pu", 0))
    if forward and not zero:
        draft.phase_notes.add(
            "Impedances without rft0_pu and xft0_pu have no coupling between phases", row.name
        )
    start, end = (_shunt(row, side, mva / draft.kv[bus] ** 2) for side, bus in zip("ft", ends, strict=True))
    ohms, zero_ohms = (each * draft.kv[ends[0]] ** 2 / mva for each in (forward, zero or forward))
    series = Series(ohms, zero_ohms, shunts=(start, end))
    draft.add_branch(row.name, ends, series, closed=row.in_service)


def _shunt(row: Row, side: str, base: float) -> Siemens:
    g, b = row.number(f"g{side}_pu", 0), row.number(f"b{side}_pu", 0)
    zero = complex(row.number(f"g{side}0_pu", g), row.number(f"b{side}0_pu", b))
    return Siemens(complex(g, b) * base, zero * base)


def _add_trafo(
    draft: Draft, row: Row, turns: dict[str, complex], switches: list[Row], moves: bool, options: Options
) -> None:
    high, low = row.bus("hv_bus", draft.kv), row.bus("lv_bus", draft.kv)
    series, ohms = two_windings(row, turns, draft.kv[high], draft.kv[low], options, draft.phase_notes)
    state = _state(row, switches)
    draft.add_branch(row.name, (high, low), series, ohms, transformer=True, regulator=moves, **state)


def _add_trafo3w(
    draft: Draft, row: Row, turns: dict[str, complex], switches: list[Row], moves: bool, options: Options
) -> None:
    buses = {side: row.bus(f"{side}_bus", draft.kv) for side in SIDES}
    windings = three_windings(
        row, turns, {side: draft.kv[bus] for side, bus in buses.items()}, options, draft.notes
    )
    draft.add_bus(row.name, draft.kv[buses["hv"]])
    draft.phase_notes.add("Three-winding transformers are taken as earthed wyes, with their shifts", row.name)
    for side, (series, ohms) in zip(SIDES, windings, strict=True):
        draft.add_branch(
            f"{row.name}:{side}",
            (buses[side], row.name),
            series,
            ohms,
            transformer=True,
            regulator=moves and side == row.cells.get("tap_side", "hv"),
            **_state(row, [each for each in switches if each.bus("bus", draft.kv) == buses[side]]),
        )
