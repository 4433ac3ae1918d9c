"""The loads of an earlier period, for the buses of a grid."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io import limits
from jaxtopo.io.meters.cleaning.plausibility import Power, implausible_buses
from jaxtopo.io.meters.cleaning.powers import in_kilo
from jaxtopo.io.meters.cleaning.successions import successions, total_power
from jaxtopo.io.meters.columns.vocabulary import POWERS
from jaxtopo.io.meters.names.meter_table import MeterTable
from jaxtopo.io.meters.names.selection import Selection
from jaxtopo.io.meters.panel import Column, Panel, read_panel
from jaxtopo.io.meters.series import Series
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import Source, Table, source_name
from jaxtopo.support.text import counted, printable


@dataclass(frozen=True, eq=False)
class LoadData:
    """Consumption on a regular axis, with a column for every bus of the grid. NaN stands for no value.

    Attributes:
        p_kw: Summed over a bus's meters.
        q_kvar: Likewise; None if the table has none.
        step_minutes: None if the table counts steps.
        notes: Everything that was inferred, dropped, merged or rescaled.
        set_aside: The mean kW, as read, of each bus that was left blank because its powers are implausible.
        columns: What each column of the table was used as.
    """

    p_kw: Float[np.ndarray, "times buses"]
    q_kvar: Float[np.ndarray, "times buses"] | None
    step_minutes: float | None
    notes: tuple[str, ...]
    set_aside: Mapping[str, float] = field(default_factory=dict)
    columns: tuple[Column, ...] = ()


def import_loads(
    source: Source | Table,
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
    name, notes = source_name(source), list[str]()
    names = Selection(grid, ignore_buses, meter_table, name, notes)
    options = replace(options, start=None, end=None)
    with limits.within_memory(name):
        panel = read_panel(source, POWERS, options, notes, known=names.knows, select=names.of_loads)
        p_kw, q_kvar = (
            [
                Power(one.label, names.matches[one.tag].bus, one.values)
                for one in _counted_once(
                    in_kilo(name, panel.series.pop(kind), options.power_unit, panel.axis, notes)
                )
            ]
            for kind in POWERS
        )
        return _assembled(panel, p_kw, q_kvar, grid, notes)


def _counted_once(series: list[Series]) -> list[Series]:
    """Those that have values, without a meter's total where its three phases have rows too."""
    filled = [one for one in series if not np.isnan(one.values).all()]
    phases = read_phases(one.phase for one in filled)
    present = {(one.tag, phases[one.phase]) for one in filled}
    return [
        one
        for one in filled
        if phases[one.phase] != "abc" or not all((one.tag, phase) in present for phase in "abc")
    ]


def _assembled(
    panel: Panel, p_kw: list[Power], q_kvar: list[Power], grid: Grid, notes: list[str]
) -> LoadData:
    reported = np.zeros(len(panel.axis.slots), bool)
    for one in p_kw:
        reported |= ~np.isnan(one.values)
    if reported.sum() < 2:
        raise InputError(
            f"{panel.name}: there are powers at only {counted(reported.sum(), 'time')}; export more"
        )
    slots, rows = panel.axis.closed_up(reported, notes)
    limits.check_values(panel.name, len(slots), grid.n_buses)
    set_aside = implausible_buses(p_kw, q_kvar, grid, notes)

    def totals(powers: list[Power]) -> Float[np.ndarray, "times buses"]:
        total = np.full((len(slots), grid.n_buses), np.nan, order="F")
        for bus, group in _by_bus(powers).items():
            if grid.bus_names[bus] not in set_aside:
                total[rows, bus] = total_power([one.values for one in group])[reported]
        return total

    active, reactive = totals(p_kw), totals(q_kvar) if q_kvar else None
    notes += _summary(p_kw, active)
    said = tuple(dict.fromkeys(map(printable, notes)))
    return LoadData(active, reactive, panel.axis.step_minutes, said, set_aside, panel.columns)


def _by_bus(powers: list[Power]) -> dict[int, list[Power]]:
    groups = defaultdict(list)
    for one in powers:
        groups[one.bus].append(one)
    return groups


def _summary(p_kw: list[Power], total: Float[np.ndarray, "times buses"]) -> list[str]:
    customers = [
        [[group[i].label for i in order] for order in successions([one.values for one in group])]
        for group in _by_bus(p_kw).values()
    ]
    notes = ["Summed the loads of meters or phases that share a bus."] * any(on[1:] for on in customers)
    if replaced := [" then ".join(labels) for on in customers for labels in on if labels[1:]]:
        notes.append(f"Took meters that report in turn on one bus as one customer: {some(replaced)}.")
    gaps = [missing for column in total.T if (missing := np.isnan(column).sum()) < len(total)]
    if sum(gaps):
        notes.append(f"Gaps take up {sum(gaps):,} of the {len(total) * len(gaps):,} loads at metered buses.")
    return notes
