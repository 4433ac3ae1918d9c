"""The loads of an earlier period, for the buses of a grid."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.io import limits
from jaxtopo.io.meters.layout import HEADER_WORDS
from jaxtopo.io.meters.meter_table import MeterTable
from jaxtopo.io.meters.panel import read_panel
from jaxtopo.io.meters.powers import convert_to_kilo, sum_by_bus
from jaxtopo.io.meters.selection import Selection
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source, Table, read_table
from jaxtopo.text import counted, printable

# A wrong prefix is a factor of 1,000; no season or growth comes near its root.
_SUSPECT_FACTOR = 30


@dataclass(frozen=True, eq=False)
class LoadData:
    """Consumption on a regular axis, with a column for every bus of the grid. NaN stands for no value.

    Attributes:
        p_kw: Summed over a bus's meters.
        q_kvar: Likewise; None if the table has none.
        step_minutes: None if the table counts steps.
        notes: Everything that was inferred, dropped, merged or rescaled.
    """

    p_kw: Float[np.ndarray, "times buses"]
    q_kvar: Float[np.ndarray, "times buses"] | None
    step_minutes: float | None
    notes: tuple[str, ...]


def import_loads(
    source: Source,
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
    meter_table: MeterTable | None = None,
) -> LoadData:
    """Read a long table (`time,bus,p_kw,q_kvar`) or a wide one in kW. Headers may give other units.

    A name is that of a bus, of one of its loads, or of a meter of `meter_table`.

    One `options` serves readings and loads, so `start` and `end` do not apply here, and a column that it
    names is used only if the table has it.

    Raises:
        InputError: if the table is unreadable or ambiguous, or has powers at fewer than two times.
    """
    table = read_table(source, header_words=HEADER_WORDS, options=options)
    notes = list(table.notes)
    options = replace(
        options,
        start=None,
        end=None,
        voltage_column=None,
        time_column=_if_present(table, options.time_column),
        bus_column=_if_present(table, options.bus_column),
    )
    names = Selection(grid, ignore_buses, meter_table, table.name, notes)
    axis, panel = read_panel(table, ("p", "q"), options, notes, known=names.knows, select=names.of_loads)
    reported = np.zeros(len(axis.slots), bool)
    for series in panel.values():
        convert_to_kilo(table.name, series, options.power_unit, axis, notes)
    for one in panel["p"]:
        reported |= ~np.isnan(one.values)
    if reported.sum() < 2:
        raise InputError(
            f"{table.name}: there are powers at only {counted(reported.sum(), 'time')}; export more"
        )
    slots, rows = axis.closed_up(reported, notes)
    shape = (len(slots), grid.n_buses)
    limits.check_values(table.name, *shape)
    for one in panel["p"] + panel["q"]:
        one.values = one.values[reported]
    p_kw, q_kvar = (
        sum_by_bus(series, [names.matches[one.tag].bus for one in series], rows, shape)
        for series in panel.values()
    )
    assert p_kw is not None
    _review(p_kw, grid, len(panel["p"]) > len({names.matches[one.tag].bus for one in panel["p"]}), notes)
    return LoadData(p_kw, q_kvar, axis.step_minutes, tuple(dict.fromkeys(map(printable, notes))))


def _if_present(table: Table, header: str | None) -> str | None:
    return header if header is not None and table.find(header) is not None else None


def _review(p_kw: Float[np.ndarray, "times buses"], grid: Grid, summed: bool, notes: list[str]) -> None:
    if summed:
        notes.append("Summed the loads of meters or phases that share a bus.")
    gaps = np.isnan(p_kw).sum(axis=0)
    metered = np.flatnonzero(gaps < len(p_kw))
    if missing := gaps[metered].sum():
        notes.append(f"Gaps take up {missing:,} of the {len(p_kw) * len(metered):,} loads at metered buses.")
    nominal = (np.abs(grid.bus_values("load_kw")) + grid.bus_values("generation_kw"))[metered].sum()
    peak = sum(np.nanmax(np.abs(p_kw[:, bus])) for bus in metered)
    if nominal > 0 and not 1 / _SUSPECT_FACTOR < peak / nominal < _SUSPECT_FACTOR:
        notes.append(
            f"The loads peak at {peak / nominal:.3g} times the grid's nominal load; "
            "if their unit is not kW, give --power-unit."
        )
