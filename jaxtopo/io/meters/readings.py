"""A meter export as per-unit voltages, and powers where it has them, for the meters of a grid."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Shaped

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io import limits
from jaxtopo.io.meters.cleaning.bases import infer_bases
from jaxtopo.io.meters.cleaning.faults import Faults, implausible, usual_level
from jaxtopo.io.meters.cleaning.merging import average_phases, join_replaced
from jaxtopo.io.meters.cleaning.plausibility import Power, implausible_buses
from jaxtopo.io.meters.cleaning.powers import in_kilo
from jaxtopo.io.meters.cleaning.sharing import attach_powers, share_among_meters
from jaxtopo.io.meters.cleaning.successions import total_power
from jaxtopo.io.meters.columns.vocabulary import POWERS, Kind
from jaxtopo.io.meters.names.channels import Channel, Owner, as_channels
from jaxtopo.io.meters.names.meter_table import MeterTable
from jaxtopo.io.meters.names.selection import Selection
from jaxtopo.io.meters.names.single_phase import settle_single_phase
from jaxtopo.io.meters.panel import Column, Panel, read_panel
from jaxtopo.io.meters.series import Series
from jaxtopo.io.meters.times.axis import iso_or_step, shift_at
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.io.tables import Source, Table, source_name
from jaxtopo.measurements.meter import Meter
from jaxtopo.support.text import counted, printable

if TYPE_CHECKING:
    from jaxtopo.measurements.readings import Readings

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
        bases: For each column, the reading that was one per unit.
        utc_offset_minutes: Of `times`, if the table or `timezone` says.
        columns: What each column of the table was used as.
        channels: For each column that is one of several of a meter, the meter's name and its own label.
        set_aside: The mean kW, as read, of each bus whose powers were left out as implausible.
        shifts: From each of these times on, the table's own stamps are so many minutes ahead of `times`.
        dead_buses: Those at which every voltage reads zero at the end.
    """

    times: Shaped[np.ndarray, " times"]
    step_minutes: float | None
    voltage_pu: Float[np.ndarray, "times meters"]
    p_kw: Float[np.ndarray, "times meters"] | None
    q_kvar: Float[np.ndarray, "times meters"] | None
    notes: tuple[str, ...]
    meters: tuple[Meter, ...]
    bases: tuple[float, ...] = ()
    utc_offset_minutes: float | None = None
    columns: tuple[Column, ...] = ()
    set_aside: Mapping[str, float] = field(default_factory=dict)
    channels: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    shifts: tuple[tuple[np.datetime64, float], ...] = ()
    dead_buses: tuple[str, ...] = ()

    @property
    def readings(self) -> "Readings":
        """A column for each of `meters`, as `FieldLikelihood` takes them with its argument `meters`."""
        from jaxtopo.measurements.readings import as_measured

        return as_measured(self.voltage_pu, self.p_kw, self.q_kvar)

    def stamp(self, row: int) -> str | float:
        """One of `times`, as the table has it: in ISO 8601 or as a step."""
        return iso_or_step(self.times[row], self.utc_offset_minutes, shift_at(self.shifts, self.times[row]))

    def by_bus(self, grid: Grid) -> "Readings":
        """A column for each bus, with the mean of its meters' voltages and the sum of their powers."""
        from jaxtopo.measurements.readings import as_measured

        voltage = np.full((len(self.times), grid.n_buses), np.nan)
        for bus, series in self._on_buses(grid, self.voltage_pu).items():
            voltage[:, bus] = np.mean(series, axis=0)
        p_kw, q_kvar = self.bus_powers(grid)
        return as_measured(voltage, p_kw, q_kvar)

    def bus_powers(self, grid: Grid) -> list[Float[np.ndarray, "times buses"] | None]:
        """The totals of kW and of kvar; NaN where one of a bus's customers has a gap, or none has powers."""
        totals = [
            None if one is None else np.full((len(one), grid.n_buses), np.nan)
            for one in (self.p_kw, self.q_kvar)
        ]
        for total, power in zip(totals, (self.p_kw, self.q_kvar), strict=True):
            if total is not None and power is not None:
                for bus, series in self._on_buses(grid, power).items():
                    total[:, bus] = total_power(series)
        return totals

    def _on_buses(self, grid: Grid, values: np.ndarray) -> dict[int, list[Float[np.ndarray, " times"]]]:
        found: dict[int, list[np.ndarray]] = {}
        for meter, series in zip(self.meters, values.T, strict=True):
            if not np.isnan(series).all():
                found.setdefault(grid.bus_index(meter.bus), []).append(series)
        return found


def import_readings(
    source: Source | Table,
    grid: Grid,
    options: TableOptions = INFER,
    *,
    ignore_buses: Collection[str] = (),
    base_volts: Mapping[str, float] = MappingProxyType({}),
    meter_table: MeterTable | None = None,
    continuing: bool = False,
    known_minutes: float | None = None,
) -> MeterData:
    """Read a wide or long table of voltages, and clean it as docs/readings.md describes.

    Args:
        source: A file or a data frame.
        grid: The buses to match.
        options: What settles ambiguity.
        ignore_buses: Buses that exist but are not energised. Their readings are dropped with a note.
        base_volts: The line-to-neutral base by bus name, where it is not `kv` over the root of three.
        meter_table: Where the meters hang. Without it, readings are named by bus or by load.
        continuing: Whether these follow earlier readings, so that however few will do.
        known_minutes: The step of those, which late readings at scattered times would not show.

    Raises:
        InputError: if the table is unreadable or ambiguous, or has readings at fewer than 6 times.
    """
    name, notes = source_name(source), list[str]()
    names = Selection(grid, ignore_buses, meter_table, name, notes)
    with limits.within_memory(name):
        panel = read_panel(
            source,
            ("voltage", *POWERS),
            options,
            notes,
            known=names.knows,
            known_minutes=known_minutes,
            select=names.of_readings,
        )
        for kind in POWERS:
            panel.series[kind] = in_kilo(name, panel.series[kind], options.power_unit, panel.axis, notes)
        relabelled = meter_table.channels if meter_table else {}
        found = as_channels(panel.series, names.matches, relabelled, grid, notes)
        if not found["voltage"]:
            raise InputError(f"{name}: every voltage is blank or zero; check --voltage-column")
        _note_silent(panel.series["voltage"], found, meter_table, notes)
        dead, live = (
            {names.matches[one.tag].bus for one in panel.series["voltage"] if one.dead == state}
            for state in (True, False)
        )
        # From here on the channels alone hold the values, which are let go as they are assembled.
        panel.series.clear()
        set_aside = _drop_implausible_powers(found, grid, notes)
        channels = _cleaned(name, found, grid, base_volts, options, notes)
        data = _assembled(
            panel, _in_order(channels, meter_table), grid, meter_table, set_aside, notes, continuing
        )
        return replace(data, dead_buses=tuple(grid.bus_names[bus] for bus in sorted(dead - live)))


def _drop_implausible_powers(
    found: dict[Kind, list[Channel]], grid: Grid, notes: list[str]
) -> dict[str, float]:
    powers = [[Power(one.label, one.owner.bus, one.values[kind]) for one in found[kind]] for kind in POWERS]
    set_aside = implausible_buses(powers[0], powers[1], grid, notes) if any(powers) else {}
    for kind in POWERS:
        found[kind] = [one for one in found[kind] if grid.bus_names[one.owner.bus] not in set_aside]
    return set_aside


def _cleaned(
    name: str,
    found: dict[Kind, list[Channel]],
    grid: Grid,
    base_volts: Mapping[str, float],
    options: TableOptions,
    notes: list[str],
) -> list[Channel]:
    channels = _in_per_unit(name, found.pop("voltage"), grid, base_volts, options, notes)
    settle_single_phase(channels, found, grid, notes)
    channels = _without_aliens(name, channels, grid, notes)
    channels, bus_totals = attach_powers(channels, {kind: found.pop(kind) for kind in POWERS})
    _blank_faults(channels, grid, notes)
    channels = [channel for channel in channels if channel.values]
    if not grid.has_phases:
        channels = average_phases(channels, grid, notes)
    return share_among_meters(join_replaced(channels, notes), bus_totals, grid.has_phases, notes)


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
        channel.base = float(base)
    return channels


def _without_aliens(name: str, channels: list[Channel], grid: Grid, notes: list[str]) -> list[Channel]:
    faults = Faults(grid, channels)
    alien = [channel for i, channel in enumerate(channels) if faults.is_alien(i)]
    if alien:
        first = alien[0].voltage
        cause = (
            f'"{alien[0].label}" runs from {np.nanmin(first):.3f} to {np.nanmax(first):.3f} per unit. '
            "Check the unit, the transformer ratio, and whether these are voltages"
        )
        if len(alien) == len(channels):
            raise InputError(printable(f"{name}: no meter's voltages are plausible: {cause}"))
        labels = some((channel.label for channel in alien), 20)
        notes.append(f"Set aside the voltages of {labels} as implausible beside their neighbours': {cause}.")
    set_aside = set(alien)
    return [channel for channel in channels if channel not in set_aside]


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


def _assembled(
    panel: Panel,
    channels: list[Channel],
    grid: Grid,
    meter_table: MeterTable | None,
    set_aside: dict[str, float],
    notes: list[str],
    continuing: bool,
) -> MeterData:
    name, axis = panel.name, panel.axis
    voltages = [channel.voltage for channel in channels if "voltage" in channel.values]
    reported = np.zeros(len(axis.slots), bool)
    for values in voltages:
        reported |= ~np.isnan(values)
    if reported.sum() < (1 if continuing else MIN_READINGS):
        raise InputError(
            f"{name}: there are voltages at only {counted(reported.sum(), 'time')}, and at least "
            f"{MIN_READINGS} are needed; export a longer period, or widen --start and --end"
        )
    slots, rows = axis.closed_up(reported, notes)
    limits.check_values(name, len(slots), len(channels))
    possible = len(slots) * len(voltages)
    if gaps := possible - sum(np.count_nonzero(~np.isnan(values)) for values in voltages):
        notes.append(f"Gaps take up {gaps:,} of the {possible:,} voltages at metered buses.")

    del voltages, values
    arrays: dict[Kind, Float[np.ndarray, "times meters"]] = {}
    for kind in ("voltage", *POWERS):
        if any(kind in channel.values for channel in channels):
            arrays[kind] = np.empty((len(slots), len(channels)), order="F")
            for column, channel in zip(arrays[kind].T, channels, strict=True):
                column[:] = np.nan
                column[rows] = channel.values.pop(kind)[reported] if kind in channel.values else np.nan
    meters, uses, owned = [], Counter[str](), Counter(channel.owner for channel in channels)
    labels, listed = {}, {one.name: one for one in meter_table.meters} if meter_table else {}
    for channel in channels:
        uses[channel.name] += 1
        title = channel.name if uses[channel.name] == 1 else f"{channel.name} ({uses[channel.name]})"
        filed = listed.get(channel.owner.name) or Meter(title, title)
        meters.append(replace(filed, name=title, bus=grid.bus_names[channel.owner.bus], phase=channel.phase))
        if owned[channel.owner] > 1 and (channel.owner.is_meter or title.endswith(f" {channel.stated}")):
            labels[title] = channel.owner.name, channel.stated
    return MeterData(
        axis.times(slots),
        axis.step_minutes,
        arrays["voltage"],
        arrays.get("p"),
        arrays.get("q"),
        tuple(dict.fromkeys(map(printable, notes))),
        tuple(meters),
        tuple(channel.base for channel in channels),
        None if axis.offset is None else axis.offset / 60,
        panel.columns,
        set_aside,
        labels,
        tuple((axis.times(np.array([slot]))[0], seconds / 60) for slot, seconds in axis.shifts),
    )
