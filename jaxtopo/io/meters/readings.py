"""A meter export as per-unit voltages, and powers where it has them, for the meters of a grid."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from jaxtyping import Float, Shaped

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io import limits
from jaxtopo.io.meters.bases import infer_bases
from jaxtopo.io.meters.channels import Channel, Owner, as_channels
from jaxtopo.io.meters.faults import Faults, implausible, usual_level
from jaxtopo.io.meters.layout import HEADER_WORDS
from jaxtopo.io.meters.merging import average_phases, join_replaced
from jaxtopo.io.meters.meter_table import MeterTable
from jaxtopo.io.meters.panel import Series, read_panel
from jaxtopo.io.meters.powers import convert_to_kilo
from jaxtopo.io.meters.quantities import POWERS, Kind
from jaxtopo.io.meters.selection import Selection
from jaxtopo.io.meters.sharing import attach_powers, share_among_meters
from jaxtopo.io.meters.times.axis import Axis
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source, read_table
from jaxtopo.meter import Meter
from jaxtopo.text import counted, printable

MIN_READINGS = 6


@dataclass(frozen=True, eq=False)
class MeterData:
    """Readings with a column for each meter, and for each phase of one that has several.

    NaN stands for no reading.

    Attributes:
        times: `datetime64` on the clock of the first reading, or step numbers. They are one step apart,
            except where a long gap was closed up.
        step_minutes: None if the table counts steps.
        voltage_pu: Magnitudes; all NaN for a meter that has only powers.
        p_kw: Consumption; None if the table has none.
        q_kvar: Likewise.
        notes: Everything that was inferred, dropped, merged or rescaled.
        meters: Where each column was taken, in the order of the meter table or else of the buses.
    """

    times: Shaped[np.ndarray, " times"]
    step_minutes: float | None
    voltage_pu: Float[np.ndarray, "times meters"]
    p_kw: Float[np.ndarray, "times meters"] | None
    q_kvar: Float[np.ndarray, "times meters"] | None
    notes: tuple[str, ...]
    meters: tuple[Meter, ...]


def import_readings(
    source: Source,
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
    base_volts: Mapping[str, float] = MappingProxyType({}),
    meter_table: MeterTable | None = None,
) -> MeterData:
    """Read a wide or long table of voltages, and clean it as docs/readings.md describes.

    Args:
        source: A file or a data frame.
        grid: The buses to match.
        options: What settles ambiguity.
        ignore_buses: Buses that exist but are not energised. Their readings are dropped with a note.
        base_volts: The line-to-neutral base by bus name, where it is not `kv` over the root of three.
        meter_table: Where the meters hang. Without it, readings are named by bus or by load.

    Raises:
        InputError: if the table is unreadable or ambiguous, or has readings at fewer than 6 times.
    """
    table = read_table(source, header_words=HEADER_WORDS, options=options)
    name, notes = table.name, list(table.notes)
    names = Selection(grid, ignore_buses, meter_table, name, notes)
    axis, panel = read_panel(
        table, ("voltage", *POWERS), options, notes, known=names.knows, select=names.of_readings
    )
    del table
    for kind in POWERS:
        convert_to_kilo(name, panel[kind], options.power_unit, axis, notes)
    found = as_channels(panel, names.matches, grid, notes)
    if not found["voltage"]:
        raise InputError(f"{name}: every voltage is blank or zero; check --voltage-column")
    _note_silent(panel["voltage"], found, meter_table, notes)
    del panel

    channels = _in_per_unit(name, found.pop("voltage"), grid, base_volts, options, notes)
    channels, bus_totals = attach_powers(channels, found)
    _blank_faults(channels, grid, notes)
    channels = [channel for channel in channels if channel.values]
    if not grid.has_phases:
        channels = average_phases(channels, grid, notes)
    channels = share_among_meters(join_replaced(channels, notes), bus_totals, grid.has_phases, notes)
    return _assembled(name, _in_order(channels, meter_table), grid, axis, notes)


def _note_silent(
    voltages: list[Series], found: dict[Kind, list[Channel]], meter_table: MeterTable | None, notes: list[str]
) -> None:
    channels = [channel for of_kind in found.values() for channel in of_kind]
    if meter_table:
        heard = {channel.owner.name for channel in channels if channel.owner.is_meter}
        if silent := [meter.name for meter in meter_table.meters if meter.name not in heard]:
            notes.append(
                f"Found no readings for {counted(len(silent), 'meter')} of the table: {some(silent)}."
            )
    else:
        heard = {channel.label for channel in channels}
        if silent := [one.label for one in voltages if one.label not in heard]:
            notes.append(f"Dropped {some(silent)}, with no voltages.")


def _in_per_unit(
    name: str,
    channels: list[Channel],
    grid: Grid,
    base_volts: Mapping[str, float],
    options: TableOptions,
    notes: list[str],
) -> list[Channel]:
    levels = np.array([usual_level(channel.voltage) for channel in channels])
    bases = infer_bases(name, channels, grid, levels, base_volts, options, notes)
    kept = [entry for entry in zip(channels, levels, bases, strict=True) if not np.isnan(entry[2])]
    wild = [np.flatnonzero(implausible(channel.voltage, level)) for channel, level, _ in kept]
    channels = [channel for channel, _, _ in kept]
    _blank(channels, wild, "implausible reading", notes)
    for channel, _, base in kept:
        channel.values["voltage"] /= base
    return channels


def _blank_faults(channels: list[Channel], grid: Grid, notes: list[str]) -> None:
    metered = [channel for channel in channels if "voltage" in channel.values]
    faults = Faults(grid, metered)
    # Spikes go first, or a peer's spike would pass for movement that a calm meter missed.
    _blank(metered, [faults.spikes(i) for i in range(len(metered))], "spike", notes)
    _blank(metered, [faults.stuck(i) for i in range(len(metered))], "stuck reading", notes)
    for channel in metered:
        if np.isnan(channel.voltage).all():
            del channel.values["voltage"]


def _blank(channels: list[Channel], times: list[np.ndarray], noun: str, notes: list[str]) -> None:
    for channel, faulty in zip(channels, times, strict=True):
        channel.voltage[faulty] = np.nan
    if labels := [channel.label for channel, faulty in zip(channels, times, strict=True) if len(faulty)]:
        notes.append(f"Dropped {counted(sum(map(len, times)), noun)} of {some(labels)}.")


def _in_order(channels: list[Channel], meter_table: MeterTable | None) -> list[Channel]:
    """As in the meter table, or else as the buses are, so that the order of a file's rows never matters."""
    rows = {meter.name: row for row, meter in enumerate(meter_table.meters if meter_table else ())}

    def place(channel: Channel) -> tuple[int, Owner, str]:
        owner = channel.owner
        return rows.get(owner.name, len(rows)) if owner.is_meter else len(rows), owner, channel.stated

    return sorted(channels, key=place)


def _assembled(name: str, channels: list[Channel], grid: Grid, axis: Axis, notes: list[str]) -> MeterData:
    voltages = [channel.voltage for channel in channels if "voltage" in channel.values]
    reported = np.zeros(len(axis.slots), bool)
    for values in voltages:
        reported |= ~np.isnan(values)
    if reported.sum() < MIN_READINGS:
        raise InputError(
            f"{name}: there are voltages at only {counted(reported.sum(), 'time')}, and at least "
            f"{MIN_READINGS} are needed; export a longer period, or widen --start and --end"
        )
    slots, rows = axis.closed_up(reported, notes)
    limits.check_values(name, len(slots), len(channels))
    possible = len(slots) * len(voltages)
    if gaps := possible - sum(np.count_nonzero(~np.isnan(values)) for values in voltages):
        notes.append(f"Gaps take up {gaps:,} of the {possible:,} voltages at metered buses.")

    arrays: dict[Kind, Float[np.ndarray, "times meters"]] = {}
    meters, uses = [], Counter[str]()
    for column, channel in enumerate(channels):
        for kind, values in channel.values.items():
            if kind not in arrays:
                arrays[kind] = np.full((len(slots), len(channels)), np.nan, order="F")
            arrays[kind][rows, column] = values[reported]
        uses[channel.name] += 1
        title = channel.name if uses[channel.name] == 1 else f"{channel.name} ({uses[channel.name]})"
        meters.append(Meter(title, grid.bus_names[channel.owner.bus], channel.phase))
    said = tuple(dict.fromkeys(map(printable, notes)))
    times, p_kw, q_kvar = axis.times(slots), arrays.get("p"), arrays.get("q")
    return MeterData(times, axis.step_minutes, arrays["voltage"], p_kw, q_kvar, said, tuple(meters))
