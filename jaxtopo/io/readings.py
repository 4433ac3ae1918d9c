"""A meter export as per-unit voltages, and powers where it has them, for the buses of a grid."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from jaxtyping import Float, Shaped

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io import limits
from jaxtopo.io.bases import infer_bases
from jaxtopo.io.cells import counted
from jaxtopo.io.faults import Faults, implausible
from jaxtopo.io.layout import HEADER_WORDS
from jaxtopo.io.matching import BusMatcher
from jaxtopo.io.merging import merge_meters
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.panel import Series, read_panel
from jaxtopo.io.powers import convert_to_kilo, sum_by_bus
from jaxtopo.io.tables import Source, read_table
from jaxtopo.text import printable

MIN_READINGS = 6


@dataclass(frozen=True, eq=False)
class MeterData:
    """Readings with a column for every bus of the grid, in its order. NaN stands for no reading.

    Attributes:
        times: `datetime64` on the clock of the first reading, or step numbers. They are one step apart,
            except where a long gap was closed up.
        step_minutes: None if the table counts steps.
        voltage_pu: Magnitudes.
        p_kw: Consumption, summed over a bus's meters; None if the table has none.
        q_kvar: Likewise.
        notes: Everything that was inferred, dropped, merged or rescaled.
    """

    times: Shaped[np.ndarray, " times"]
    step_minutes: float | None
    voltage_pu: Float[np.ndarray, "times buses"]
    p_kw: Float[np.ndarray, "times buses"] | None
    q_kvar: Float[np.ndarray, "times buses"] | None
    notes: tuple[str, ...]


def import_readings(
    source: Source,
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
    base_volts: Mapping[str, float] = MappingProxyType({}),
) -> MeterData:
    """Read a wide or long table of voltages, and clean it as docs/readings.md describes.

    Args:
        source: A file or a data frame.
        grid: The buses to match.
        options: What settles ambiguity.
        ignore_buses: Buses that exist but are not energised. Their readings are dropped with a note.
        base_volts: The line-to-neutral base by bus name, where it is not `kv` over the root of three.

    Raises:
        InputError: if the table is unreadable or ambiguous, or has readings at fewer than 6 times.
    """
    table = read_table(source, header_words=HEADER_WORDS, options=options)
    name, notes = table.name, list(table.notes)
    matcher = BusMatcher(grid, ignore_buses, name, notes)
    axis, panel = read_panel(
        table, ("voltage", "p", "q"), options, notes, known=matcher.knows, select=matcher.select
    )
    del table

    meters = _in_per_unit(name, panel["voltage"], grid, matcher, base_volts, options, notes)
    buses = np.array([matcher.index(meter.bus) for meter in meters])
    _blank_faults(meters, Faults(grid, buses, [meter.values for meter in meters]), notes)
    voltages = _by_bus(meters, buses, grid, notes)

    reported = np.zeros(len(axis.slots), bool)
    for values in voltages.values():
        reported |= ~np.isnan(values)
    if reported.sum() < MIN_READINGS:
        raise InputError(
            f"{name}: there are voltages at only {counted(reported.sum(), 'time')}, and at least "
            f"{MIN_READINGS} are needed; export a longer period, or widen --start and --end"
        )
    slots, rows = axis.closed_up(reported, notes)
    shape = (len(slots), grid.n_buses)
    limits.check_values(name, *shape)
    voltage_pu = np.full(shape, np.nan, order="F")
    for bus, values in voltages.items():
        voltage_pu[rows, bus] = values[reported]
    if gaps := sum(np.isnan(voltage_pu[:, bus]).sum() for bus in voltages):
        notes.append(
            f"Gaps take up {gaps:,} of the {len(slots) * len(voltages):,} voltages at metered buses."
        )

    powers = []
    for series in (panel["p"], panel["q"]):
        convert_to_kilo(name, series, options.power_unit, axis, notes)
        for one in series:
            one.values = one.values[reported]
        powers.append(sum_by_bus(series, [matcher.index(one.bus) for one in series], rows, shape))
    p_kw, q_kvar = powers
    said = tuple(dict.fromkeys(map(printable, notes)))
    return MeterData(axis.times(slots), axis.step_minutes, voltage_pu, p_kw, q_kvar, said)


def _in_per_unit(
    name: str,
    series: list[Series],
    grid: Grid,
    matcher: BusMatcher,
    base_volts: Mapping[str, float],
    options: TableOptions,
    notes: list[str],
) -> list[Series]:
    meters = [meter for meter in series if not np.isnan(meter.values).all()]
    if not meters:
        raise InputError(f"{name}: every voltage is blank or zero; check --voltage-column")
    if silent := [meter.label for meter in series if np.isnan(meter.values).all()]:
        notes.append(f"Dropped {some(silent)}, with no voltages.")
    levels = np.array([np.nanquantile(meter.values, 0.5, method="lower") for meter in meters])
    buses = [grid.buses[matcher.index(meter.bus)] for meter in meters]
    bases = infer_bases(name, meters, buses, levels, base_volts, options, notes)
    kept = [entry for entry in zip(meters, levels, bases, strict=True) if not np.isnan(entry[2])]
    wild = [np.flatnonzero(implausible(meter.values, level)) for meter, level, _ in kept]
    meters = [meter for meter, _, _ in kept]
    _blank(meters, wild, "implausible reading", notes)
    for meter, _, base in kept:
        meter.values /= base
    return meters


def _blank_faults(meters: list[Series], faults: Faults, notes: list[str]) -> None:
    # Spikes go first, or a peer's spike would pass for movement that a calm meter missed.
    _blank(meters, [faults.spikes(i) for i in range(len(meters))], "spike", notes)
    _blank(meters, [faults.stuck(i) for i in range(len(meters))], "stuck reading", notes)


def _blank(meters: list[Series], times: list[np.ndarray], noun: str, notes: list[str]) -> None:
    for meter, faulty in zip(meters, times, strict=True):
        meter.values[faulty] = np.nan
    if labels := [meter.label for meter, faulty in zip(meters, times, strict=True) if len(faulty)]:
        notes.append(f"Dropped {counted(sum(map(len, times)), noun)} of {some(labels)}.")


def _by_bus(meters: list[Series], buses: np.ndarray, grid: Grid, notes: list[str]) -> dict[int, np.ndarray]:
    groups = defaultdict(list)
    for meter, bus in zip(meters, buses.tolist(), strict=True):
        if not np.isnan(meter.values).all():
            groups[bus].append(meter.values)
    if shared := [grid.bus_names[bus] for bus, group in groups.items() if len(group) > 1]:
        notes.append(f"Averaged the several meters or phases at bus {some(shared)}.")
    everyone = [meter.values for meter in meters]
    return {bus: merge_meters(group, everyone) for bus, group in groups.items()}
